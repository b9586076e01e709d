"""When no service is dearer than another: because the user says so, or because the log cannot show it."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from dsr_gym import Scenario
from dsr_logs.customers.customer_log import CustomerLog
from dsr_logs.fitting.checking.check import Evidence

_SIGNIFICANCE = 0.01


def _prices(log: CustomerLog) -> pd.DataFrame:
    """Each row's group, service and price; the price is NaN for one who did not join."""
    groups = np.array([log.group_of(name) for name in (*log.names, "")], dtype=object)[log.service]
    paid = np.where(log.joined & (log.service >= 0), log.revenue, np.nan)
    return pd.DataFrame({"group": groups, "service": log.service, "price": paid})


def at_one_price(log: CustomerLog) -> CustomerLog:
    """The log in which every customer pays the mean price of the group."""
    return replace(log, revenue=_prices(log).groupby("group")["price"].transform("mean").to_numpy())


def with_trusted_prices(evidence: Evidence) -> Scenario:
    """The scenario to plan in. A group's services get one price if an analysis of variance cannot tell theirs apart.

    A plan would otherwise crowd the service whose customers happened to pay most.
    """
    common = {}
    for group, rows in _prices(evidence.log)[evidence.day.inside].dropna().groupby("group"):
        means = rows.groupby("service")["price"].transform("mean")
        services = rows["service"].nunique()
        between = ((means - means.mean()) ** 2).sum()
        within = ((rows["price"] - means) ** 2).sum()
        freedom_between = services - 1
        freedom_within = len(rows) - services
        if min(freedom_between, freedom_within) > 0 and rows["price"].nunique() > 1 and within > 0:
            ratio = (between / freedom_between) / (within / freedom_within)
            if fdtrc(freedom_between, freedom_within, ratio) > _SIGNIFICANCE:
                common[group] = float(means.mean())
    log = evidence.log
    scenario = evidence.scenario
    priced = [replace(s, revenue=common.get(log.group_of(s.name or ""), s.revenue)) for s in scenario.services]
    return replace(scenario, services=tuple(priced))
