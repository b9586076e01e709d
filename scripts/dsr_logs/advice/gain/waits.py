"""The customers' time under a rule. Only less queueing counts as a saving, and a shorter service does not."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dsr_gym.support.arrays import Array, Floats
from dsr_logs.advice.findings import Interval
from dsr_logs.advice.gain.folds import ratio_of_folds
from dsr_logs.fitting.checking.check import Evidence, FitCheck
from dsr_logs.fitting.estimating.capacities import time_at_each_level
from dsr_logs.reading.time_cells.stamps import SECOND

# The rows of the time spent: in the log, in its replay, with the fold's own rule, and with the advised one.
_LOGGED, _REPLAYED, _HELD_OUT, _ADVISED = range(4)


class Waits(NamedTuple):
    """Means in seconds, with the rule: `stay` as it is promised, its part `queueing`, and the change in the rest."""

    stay: Interval
    queueing: Interval
    service_change: float


def logged_queueing(evidence: Evidence) -> float:
    """The mean seconds for which a customer of the log was there while all of the service's servers were taken."""
    return _queueing(evidence, [(own.start, own.ends) for own in evidence.stays]) / SECOND / evidence.paying.sum()


def _queueing(evidence: Evidence, spans: Sequence[tuple[Array, Array]]) -> float:
    """All time that customers spent beyond their pool's servers. `spans` has each pool's starts and ends."""
    names = [service.name for service in evidence.scenario.services]
    beyond = [
        time_at_each_level(*own)[names.count(name) :] for name, own in zip(evidence.log.names, spans, strict=False)
    ]
    return float(sum(time @ np.arange(len(time)) for time in beyond))


def time_spent(fold: Evidence, checks: Sequence[FitCheck]) -> Floats:
    """A row of the fold's whole stays and one of its queueing: in the log, and then in each of these replays."""
    # The model counts whole periods, so the log's queueing is compared with it in those.
    logged = _queueing(fold, [(own.first, own.last + 1) for own in fold.stays]) * fold.day.period / SECOND
    simulated = fold.paying.sum() * np.array([(check.stay.simulated, check._queueing) for check in checks])
    return np.vstack([(fold.paying.sum() * checks[0].stay.logged, logged), simulated]).T


def measure_waits(evidence: Evidence, by_fold: Floats) -> Waits | None:
    """The mean stay and queueing with the rule; None if the log or its replay has no queueing to compare with.

    `by_fold` is `time_spent` for the replay of the log, for the fold's own rule, and for the advised one.
    """
    stays, queueing = by_fold.transpose(1, 2, 0)
    has_baselines = all(spent[row].any() for spent in (stays, queueing) for row in (_LOGGED, _REPLAYED))
    if not (np.isfinite(by_fold).all() and has_baselines):
        return None
    customers = evidence.paying.sum()
    stay_today = stays[_LOGGED].sum() / customers
    service_today = stay_today - logged_queueing(evidence)
    stay = _with_rule(stays, stay_today)
    queue = _with_rule(queueing, stay_today - service_today)
    promised = {end: max(getattr(stay, end), service_today + getattr(queue, end)) for end in Interval.model_fields}
    service = (stays - queueing).sum(axis=1) / customers
    return Waits(stay=Interval(**promised), queueing=queue, service_change=service[_HELD_OUT] - service[_REPLAYED])


def _with_rule(spent: Floats, today: float) -> Interval:
    """The mean time `today`, scaled by the change that the folds' rules make to the time `spent`.

    Rules that earn alike can differ much in their waits, so the interval also spans that of the advised rule.
    """
    held_out = [ratio_of_folds(spent[_HELD_OUT], spent[baseline]) for baseline in (_LOGGED, _REPLAYED)]
    advised = [ratio_of_folds(spent[_ADVISED], spent[baseline]) for baseline in (_LOGGED, _REPLAYED)]
    low = min(ratio.low for ratio in held_out + advised)
    high = max(ratio.high for ratio in held_out + advised)
    # A change counts only as far as it shows both beside the log and beside its replay.
    change = np.median([1, *(ratio.estimate for ratio in held_out)])
    return Interval(estimate=today * change, low=today * max(low, 0), high=today * high)
