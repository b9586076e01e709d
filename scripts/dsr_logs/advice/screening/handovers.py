"""Whether customers go on from one service to another: arrivals then follow finishes more often than by chance."""

import itertools

import numpy as np
import pandas as pd
from scipy.special import bdtr

from dsr_gym.support.arrays import Floats
from dsr_logs.fitting.checking.check import Evidence
from dsr_logs.fitting.estimating.capacities import Stays
from dsr_logs.reading.time_cells.stamps import DAY, HOUR, SECOND

# How long the way to the next step may take, in milliseconds.
_WINDOWS = SECOND * np.array([1, 10, 60, 300, 1200, 3600])
_MINUTE_WINDOW = 2
_STANDARD_ERRORS = 4.5
_STANDARD_ERRORS_IF_FED = 2.5
# Steps must follow this share of all finishes, and add this much to the arrivals that chance would give.
_LEAST_SHARE = 0.1
_LEAST_RISE = 0.05
# A service that is fed by another has this share of its customers, and breaks the pattern on few days.
_LEAST_FED = 0.25
_MOST_FED = 1.05
_DAYS_PER_EXCEPTION = 5
_CHANCE_OF_FED = 0.005


def has_steps(evidence: Evidence, served: pd.DataFrame, busiest: list[int]) -> bool | None:
    """Whether the services are steps of one visit; None if the log cannot tell.

    Chance is what the same finishes would give on the next day, or an hour earlier.
    """
    log = evidence.log
    day = evidence.day
    days = np.unique(day.number[day.inside])
    arrivals = (day.number * DAY + day.since)[day.inside]
    next_day = np.roll(days, -1)[np.searchsorted(days, served["day"])]
    midnights = np.array([served["day"] * DAY, next_day * DAY, served["day"] * DAY - HOUR])
    finishes = midnights + (served["since"] + served["stay"]).to_numpy()
    own_arrivals = [np.sort(arrivals[log.service[day.inside] == j]) for j in range(len(log.names))]
    own_finishes = [finishes[:, served["service"] == j] for j in range(len(log.names))]

    elsewhere = _count_pairs(finishes, np.sort(arrivals)) - sum(map(_count_pairs, own_finishes, own_arrivals))
    handovers, noise = _beyond_chance(elsewhere, _STANDARD_ERRORS)
    by_pair = 0.0
    any_fed = False
    for j, k in itertools.permutations(busiest, 2):
        is_fed = _may_feed(evidence.stays[j], evidence.stays[k])
        standard_errors = _STANDARD_ERRORS_IF_FED if is_fed else _STANDARD_ERRORS
        excess, _ = _beyond_chance(_count_pairs(own_finishes[j], own_arrivals[k]), standard_errors)
        by_pair += excess
        any_fed |= is_fed
    if max(handovers, by_pair) > _LEAST_SHARE * len(served):
        return True
    return None if any_fed or len(days) == 1 or _STANDARD_ERRORS * noise >= len(served) else False


def _may_feed(first: Stays, second: Stays) -> bool:
    """Whether, on nearly every day, no more have ever come to the second service than have finished at the first.

    Steps show this however long the way between them is, but so does a service that opens late.
    """
    share = len(second.start) / len(first.start)
    if not _LEAST_FED <= share <= _MOST_FED:
        return False
    finishes = np.sort(first.number * DAY + first.since + first.end - first.start)
    arrivals = np.sort(second.number * DAY + second.since)
    midnights = arrivals // DAY * DAY
    come = np.arange(1, len(arrivals) + 1) - np.searchsorted(arrivals, midnights)
    finished = np.searchsorted(finishes, arrivals, side="right") - np.searchsorted(finishes, midnights)
    days = len(np.unique(midnights))
    exceptions = len(np.unique(midnights[come > finished]))
    # By the ballot theorem, a day of two unrelated streams is an exception with the probability `share`.
    return exceptions <= days / _DAYS_PER_EXCEPTION and bdtr(exceptions, days, min(share, 1)) < _CHANCE_OF_FED


def _count_pairs(finishes: Floats, arrivals: Floats) -> Floats:
    """The arrivals within each window after a finish, and those within it before; for each row of `finishes`."""
    moments = finishes[:, None, :]
    earlier = np.searchsorted(arrivals, moments).sum(axis=2)
    after = np.searchsorted(arrivals, moments + _WINDOWS[:, None], side="right").sum(axis=2) - earlier
    windows_before = np.maximum(_WINDOWS, _WINDOWS[_MINUTE_WINDOW])
    before = earlier - np.searchsorted(arrivals, moments - windows_before[:, None]).sum(axis=2)
    return np.array([after, before], dtype=float)


def _beyond_chance(counts: Floats, standard_errors: float) -> tuple[float, float]:
    """How many more arrivals clearly follow a finish than chance explains, and the noise of that within a minute."""
    after, before = counts[:, 0]
    after_by_chance, before_by_chance = counts[:, 1:]
    # On a busy day there are more arrivals on both sides of a finish. Fewer before it say nothing of those after it.
    on_next_day, on_same_day = after_by_chance * np.maximum((before + 1) / (before_by_chance + 1), 1)
    # The same day has the same rounding of its clock, but only a short window can ignore its rise and fall.
    expected = np.maximum(on_next_day, on_same_day * (_WINDOWS[_MINUTE_WINDOW] >= _WINDOWS))
    noise = np.sqrt(after + 3 * expected + 1)
    is_clear = after - expected > np.maximum(standard_errors * noise, _LEAST_RISE * expected)
    return float(np.max((after - expected) * is_clear)), float(noise[_MINUTE_WINDOW])
