"""How long a trial must last to confirm advice, and how long a log must be to decide on it."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from dsr_logs.advice.findings import NEGLIGIBLE, Gain
from dsr_logs.advice.gain.held_out import HeldOutResult
from dsr_logs.fitting.checking.check import Evidence
from dsr_logs.reading.time_cells.stamps import SECOND

# A two-sided test at 5%, with a power of 80%.
_CRITICAL_VALUE = ndtri(0.975)
_QUANTILES = _CRITICAL_VALUE + ndtri(0.8)
_SHORTEST = 10
# A log that has not decided needs a margin that is narrower by at least this factor.
_LEAST_NARROWING = 1.5


class Trial(NamedTuple):
    """A trial's length, and whether it tests the wait and not the gain. `days` is None with nothing to confirm."""

    days: int | None = None
    of_wait: bool = False


def plan_trial(evidence: Evidence, outcome: HeldOutResult) -> Trial:
    """The trial that would confirm the outcome, if days vary as the log's did.

    Where the gain rests on an assumed γ, a shorter wait comes first.
    """
    log = evidence.log
    paying = evidence.paying
    _, days = np.unique(evidence.day.pooled_number[paying], return_inverse=True)
    stays = np.nan_to_num(log.finished - log.arrived)[paying] / SECOND
    if outcome.gain.assumed and outcome.waits and outcome.waits.stay.high < stays.mean():
        by_day = np.bincount(days, stays) / np.bincount(days)
        return Trial(days=_days(by_day.std(ddof=1), stays.mean() - outcome.waits.stay.estimate), of_wait=True)
    if outcome.gain.low > 0:
        revenues = np.bincount(days, evidence.payments[paying])
        return Trial(_days(revenues.std(ddof=1), outcome.gain.estimate * revenues.mean()))
    return Trial()


def _days(deviation: float, change: float) -> int:
    """The days of a trial that would show this `change` in a daily figure with this standard `deviation`."""
    each_way = 2 * (_QUANTILES * deviation / change) ** 2
    # The added day makes up for estimating the spread from the trial itself.
    return max(2 * math.ceil(each_way + 1), _SHORTEST)


def days_to_decide(gain: Gain, days: int) -> int | None:
    """The length of log that would show a gain, or that it is negligible, four times in five if the estimate is right.

    This is None if the log does so already, or if the answer depends on an assumed γ, which no further days settle.
    """
    gains = gain.by_gamma or (gain,)
    if gain.low > 0 or gain.high <= NEGLIGIBLE or len({own.estimate > NEGLIGIBLE / 2 for own in gains}) > 1:
        return None
    margins = [(own.high - own.low) / 2 / max(own.estimate, NEGLIGIBLE - own.estimate) for own in gains]
    needed = days * max(max(margins) * _QUANTILES / _CRITICAL_VALUE, _LEAST_NARROWING) ** 2
    return int(float(f"{needed:.2g}"))
