"""Which services a rule can count on, and when. The scenario has all of them open all day, and the business may not."""

import itertools

import numpy as np
import pandas as pd

from dsr_gym.support.arrays import Bools, Ints
from dsr_logs.fitting.checking.check import Evidence

_FEWEST_SERVED = 15
# A service counts as closed only where it had nobody while its group had this share of its customers.
_LONG_ABSENCE = 0.25
_SIGNIFICANCE = 1e-4


def _counts(evidence: Evidence, labels: Ints) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Two tables by service and label: the service's own customers, and the label's share of its group's."""
    log = evidence.log
    rows = evidence.day.inside & (log.service >= 0)
    own = pd.crosstab(log.service[rows], labels[rows]).reindex(range(len(log.names)), fill_value=0).set_axis(log.names)
    group = own.groupby(log.group_of).transform("sum")
    return own, group.div(group.sum(axis=1).clip(lower=1), axis=0)


def little_known(evidence: Evidence) -> set[str]:
    """The services that served few customers, and fewer than half of their group's average."""
    log = evidence.log
    served = pd.Series(np.bincount(log.service[evidence.paying], minlength=len(log.names)), log.names)
    usual = served.groupby(log.group_of).transform("mean")
    return set(served.index[served < np.minimum(usual / 2, _FEWEST_SERVED)])


def closed_on_some_days(evidence: Evidence) -> set[str]:
    """The services that had nobody on many more days than chance explains."""
    own, shares = _counts(evidence, evidence.day.pooled_number)
    chance_of_nobody = (1 - shares).pow(own.sum(axis=1), axis=0)
    missed = (shares * ((own == 0) - chance_of_nobody)).sum(axis=1)
    return set(own.index[(missed > _LONG_ABSENCE) & (own.sum(axis=1) >= _FEWEST_SERVED)])


def open_in_parts(evidence: Evidence, periods: Ints) -> dict[str, Bools]:
    """Whether each service is open in each part of the day. The parts begin at these periods."""
    own_table, share_table = _counts(evidence, np.searchsorted(periods, evidence.day.slot, side="right") - 1)
    all_parts = range(len(periods))
    own = own_table.reindex(columns=all_parts, fill_value=0).to_numpy()
    shares = share_table.reindex(columns=all_parts, fill_value=0).to_numpy()
    is_open = np.ones(own.shape, bool)
    for j, customers in enumerate(own):
        for empty, run in itertools.groupby(all_parts, (customers == 0).__getitem__):
            parts = list(run)
            missed = min(shares[j, parts].sum(), 1)
            if empty and missed >= _LONG_ABSENCE and (1 - missed) ** customers.sum() < _SIGNIFICANCE:
                is_open[j, parts] = False
    return dict(zip(evidence.log.names, is_open, strict=True))
