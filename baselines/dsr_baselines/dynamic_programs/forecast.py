"""Guessing how narrow a bracket will get, so that a hopeless search ends early. No bound depends on it.

On random scenarios, the number of digits that the two programs share grows by about the same factor with each doubling
of the states.
"""

import math
from collections.abc import Sequence

import numpy as np

_DOUBLINGS_LOOKED_BACK = 4
_LEAST_PACE = 0.05
# With both, few searches on random scenarios do better than their forecast.
_GENEROUS_PACE = 1.5
_GENEROUS_LEAP = 0.25
# These keep the logarithms and the exponentials finite.
_NARROWEST_GAP = 1e-16
_WIDEST_GAP = 1e3
_MOST_DIGITS = 100


def forecast_gap(rounds: Sequence[tuple[int, float]], states: int) -> float:
    """A generous guess of the gap at `states`, from each round's states and gap so far."""
    log_digits = [(size, _log_digits(gap)) for size, gap in rounds]
    growth = _GENEROUS_PACE * max(_pace(log_digits), _LEAST_PACE) * _doublings_left(rounds, states) + _GENEROUS_LEAP
    _, latest = log_digits[-1]
    digits = min(math.exp(latest + growth), _MOST_DIGITS)
    return 1 / math.expm1(digits)


def forecast_bound(rounds: Sequence[tuple[int, float]], states: int) -> float:
    """A guess of the upper program's value at `states`. Each doubling takes less off it than those before."""
    _, latest = rounds[-1]
    return latest + _pace(rounds) / 2 * _doublings_left(rounds, states)


def _log_digits(gap: float) -> float:
    """The logarithm of the number of digits, to base e, that two values with this gap share."""
    gap = min(max(gap, _NARROWEST_GAP), _WIDEST_GAP)
    return math.log(math.log1p(1 / gap))


def _pace(rounds: Sequence[tuple[int, float]]) -> float:
    """The recent change for each doubling of the states."""
    doublings = [math.log2(size) for size, _ in rounds]
    figures = [figure for _, figure in rounds]
    earlier = np.interp(doublings[-1] - _DOUBLINGS_LOOKED_BACK, doublings, figures)
    return float(figures[-1] - earlier) / _DOUBLINGS_LOOKED_BACK


def _doublings_left(rounds: Sequence[tuple[int, float]], states: int) -> float:
    latest_states, _ = rounds[-1]
    return max(math.log2(states / latest_states), 0)
