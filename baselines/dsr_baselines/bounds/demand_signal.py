"""A signal of how many services want a customer, which no policy can influence.

It is a level on a short ladder. It falls when a customer comes who would join almost anywhere, and rises with each
*watched* service that has a positive capacity, whether or not anyone waits there. Then it decays towards the middle.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from dsr_baselines.lp.solution import LPSolution
from dsr_gym.simulation.model_arrays import model_of
from dsr_gym.support.arrays import Bools, Floats, Ints

# One customer moves the signal by this many levels, and it counts at most this many services in a period.
STRIDE = 2
MOST_COUNTED = 4
# A customer lowers the signal if they would join a queue with this joining probability.
_WILLING = 0.9
# The share of its distance from the middle that the signal keeps in a period.
_MEMORY = 0.88
# A service is watched in the periods where the LP gives it a queue with this probability.
_BUSY = 0.5
# The ladder's reach on each side, in standard deviations of the signal.
_REACH = 2.3


class Signal(NamedTuple):
    """The signal's dynamics, as each kind of service sees them.

    Attributes:
        start: the first level.
        falling: the chance that it falls, (T,). It does so if the period's joining draw is below this.
        rises: the distribution of the number of services counted, by period, whether the kind's own capacity is
            positive, number and kind; (T, 2, MOST_COUNTED + 1, K).
        lower, weight: a level decays to `lower`, or to the level above that with the chance `weight`; (T, levels).
    """

    start: int
    falling: Floats
    rises: Floats
    lower: Ints
    weight: Floats

    @property
    def levels(self) -> int:
        return int(self.lower.shape[1])

    def of_kinds(self, kinds: Ints) -> Self:
        return self._replace(rises=self.rises.take(kinds, axis=3))


def signal_for(lp: LPSolution) -> Signal:
    """The signal that watches the services which the LP keeps busy."""
    model = model_of(lp.scenario)
    ends_empty = lp._occupancy_by_kind()[1:, 0]
    watched = ends_empty < 1 - _BUSY
    rises = _rises(watched, watched * model.at_least[1], model.count)
    falling = _WILLING * model.arrival

    # Any kind's view gives the distribution of the number counted, once its own capacity is averaged out.
    works = model.at_least[1, 0]
    if_idle = rises[:, 0, :, 0]
    if_working = rises[:, 1, :, 0]
    chances = (1 - works) * if_idle + works * if_working
    numbers = np.arange(MOST_COUNTED + 1)
    mean = chances @ numbers
    variance = (chances * (numbers - mean[:, None]) ** 2).sum(axis=1) + falling * (1 - falling)
    deviation = math.sqrt(variance.mean() / (1 - _MEMORY**2))
    middle = math.ceil(STRIDE * _REACH * deviation) + 1
    distances = np.arange(-middle, middle + 1)
    drift = STRIDE * (mean - falling)
    decayed = (middle + _MEMORY * (distances - drift[:, None])).clip(0, 2 * middle)
    lower = np.minimum(decayed.astype(np.int64), 2 * middle - 1)
    return Signal(start=middle, falling=falling, rises=rises, lower=lower, weight=decayed - lower)


def _rises(watched: Bools, counted: Floats, members: Ints) -> Floats:
    """Compute `Signal.rises` from the chance that one service of each kind is `counted` in each period, (T, K)."""
    horizon, kinds = counted.shape
    others = np.zeros((horizon, MOST_COUNTED + 1, kinds))
    others[:, 0] = 1
    for kind in np.flatnonzero(watched.any(axis=0)):
        chance = counted[:, [kind]]
        # A kind's own column leaves out one of its members, whose capacity is given.
        others = _with_one_more(others, chance * (np.arange(kinds) != kind))
        for _ in range(members[kind] - 1):
            others = _with_one_more(others, chance)
    return np.stack([others, _with_one_more(others, watched)], axis=1)


def _with_one_more(numbers: Floats, chance: Floats | Bools) -> Floats:
    """The distribution of the number, when it grows by one with this chance. The last number stands for all larger."""
    moved = numbers[:, :-1] * chance[:, None]
    grown = numbers.copy()
    grown[:, :-1] -= moved
    grown[:, 1:] += moved
    return grown
