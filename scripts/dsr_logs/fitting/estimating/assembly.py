"""From the estimates of a fit to its scenario."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from dsr_gym.scenario.definition import Scenario
from dsr_gym.scenario.routing import Routing
from dsr_gym.support.wording import counted
from dsr_logs.customers.customer_log import CustomerLog
from dsr_logs.fitting.estimating.arrivals import Arrivals, Day
from dsr_logs.fitting.estimating.demand import Demand
from dsr_logs.fitting.estimating.estimates import Estimate, ServiceFit
from dsr_logs.fitting.estimating.joining_model import Joining
from dsr_logs.fitting.estimating.notes import Notes
from dsr_logs.fitting.estimating.revenues import estimate_revenues
from dsr_logs.fitting.estimating.speeds import Speed
from dsr_logs.reading.time_cells.stamps import DAY, SECOND
from dsr_logs.reading.values import word_key
from dsr_logs.wording import listed, time_span

_FEW_ROWS = 30
_LEAST_GAMMA = 1 + 1e-12
_PMF_DECIMALS = 12


def service_fits(
    log: CustomerLog, day: Day, speeds: Sequence[Speed], joining: Joining, notes: Notes
) -> tuple[ServiceFit, ...]:
    """Gather each service's estimates, and note those that rest on few rows."""
    log = log.only(day.inside)
    revenues = estimate_revenues(log, notes)
    rows = np.bincount(log.service[log.service >= 0], minlength=len(log.names)).tolist()
    few = [count < _FEW_ROWS for count in rows]
    notes.about(f"with fewer than {_FEW_ROWS} rows, these estimates are unreliable", few, caution=True)
    _note_names(log, notes)
    return tuple(
        ServiceFit(
            name=name,
            rows=rows[j],
            revenue=revenues[j],
            rate=speeds[j].rate,
            joining=joining.chances[j],
            servers=speeds[j].servers,
        )
        for j, name in enumerate(log.names)
    )


def _note_names(log: CustomerLog, notes: Notes) -> None:
    """Note the services whose names may be misspellings of one another, and the unused columns."""
    # A name that occurs in several groups carries its group in brackets, and a misspelling of it does not.
    groups = [log.group_of(name) for name in log.names]
    keys = [
        (word_key(name.removesuffix(f" ({group})")).rstrip("."), word_key(group).rstrip("."))
        for name, group in zip(log.names, groups, strict=True)
    ]
    spellings = Counter(keys)
    notes.about(
        "these differ only in case or spelling, and are kept apart; spell them alike to merge them",
        [spellings[key] > 1 for key in keys],
    )
    if log.unused:
        notes.add(f"columns left unused: {listed(log.unused)}")


def as_scenario(
    name: str,
    log: CustomerLog,
    day: Day,
    horizon: int,
    arrivals: Arrivals,
    demand: Demand,
    services: Sequence[ServiceFit],
    speeds: Sequence[Speed],
    gamma: Estimate | None,
) -> Scenario:
    """The scenario of these estimates. Periods of `horizon` beyond the day's own have no arrivals."""
    description = f"Fitted to {counted(int(day.inside.sum()), 'customer')} over {counted(arrivals.days, 'day')}: "
    description += f"{day.hours} in periods of {day.period / SECOND:g} s"
    if overtime := horizon - day.horizon:
        description += f", and {time_span(overtime * day.period / SECOND)} more to serve the last"
    return Scenario(
        name=name,
        description=f"{description}.",
        horizon=horizon,
        arrival_prob=list(map(_rounded, np.pad(arrivals.rate, (0, overtime)))),
        gamma=max(float(f"{gamma.value:.10g}"), _LEAST_GAMMA) if gamma else None,
        services=[_entry(service, speed, gamma) for service, speed in zip(services, speeds, strict=True)],
        routing=_routing(log, day, demand, horizon),
    )


def _entry(fitted: ServiceFit, speed: Speed, gamma: Estimate | None) -> dict[str, Any]:
    """One service, as the scenario file has it."""
    entry: dict[str, Any] = {"name": fitted.name, "revenue": _rounded(fitted.revenue.value), "count": fitted.servers}
    chances = [_rounded(estimate.value) for estimate in fitted.joining]
    entry |= {"join_prob": chances[0]} if gamma else {"join_curve": chances}
    if speed.pmf is None:
        return entry | {"service_prob": _rounded(fitted.rate.value)}
    return entry | {"capacity_pmf": np.round(speed.pmf, _PMF_DECIMALS)}


def _routing(log: CustomerLog, day: Day, demand: Demand, horizon: int) -> Routing:
    periods = np.diff(np.r_[demand.edges[:-1], horizon])
    *sent, unsent = (tuple(map(_rounded, column)) for column in demand.customers.T.tolist())
    return Routing(
        periods=tuple(periods.tolist()),
        sent=tuple(zip(log.names, sent, strict=True)),
        unsent=unsent,
        opens=day.opens % DAY / SECOND,
        seconds=day.period / SECOND,
        groups=tuple(log.groups.items()),
    )


def _rounded(value: float) -> float:
    return float(f"{value:.6g}")
