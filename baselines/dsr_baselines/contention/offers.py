"""The offers that each service must beat to be recommended, and the gains that follow from them.

A service's *offer* in a period is the largest gain among the other services, or 0 if none is positive. Its distribution
is held as a few equally likely values, each the mean of a slice of the sorted sample.
"""

from typing import NamedTuple

import numpy as np

from dsr_baselines.dynamic_programs.single_service import CutModel, ServicePrograms, step_back
from dsr_baselines.policies.price_index import IndexTable
from dsr_gym.simulation.model_arrays import ModelArrays
from dsr_gym.support.arrays import Array, Floats, Ints, frozen
from dsr_gym.support.kernels.compilation import in_place_kernel

SLICES = 8
# Identical services must be able to take different roles, such as keeping a crowd or staying empty. So this many get a
# column beside that of their kind, or as many as fit in this many cells.
_MOST_TWINS = 32
_CELLS_FOR_TWINS = 4_000_000
# An action that no episode takes.
_NEVER_LEADING = -1


class Adjustment(NamedTuple):
    """How a round turns the offers that it saw into new ones.

    Attributes:
        spread: multiplies their distances from their mean.
        markup: then multiplies them.
        step: the share of the way that the old offers move towards them.
    """

    spread: float
    markup: float
    step: float


class Leaders(NamedTuple):
    """The outcome of one period in each of B episodes.

    Attributes:
        actions: the service with the largest positive gain, from 1, or 0; (B,).
        gains: the largest gains, and then the second largest, none below 0; (2·B,).
    """

    actions: Ints
    gains: Floats


class Offers:
    """The offers by period, slice and column. They begin as the LP's prices."""

    def __init__(self, model: ModelArrays, top: int, prices: Floats) -> None:
        twins = min(_MOST_TWINS, _CELLS_FOR_TWINS // (model.horizon * top))
        self._first, column = _columns(model, twins)
        self._column = frozen(column)
        self._cut = ServicePrograms(model, top).cut.of_kinds(model.kind[self._first])
        self.values = np.empty((model.horizon, SLICES, len(self._first)), np.float32)
        self.values[:] = prices[:, None, None]

    def learn(self, period: int, leaders: Leaders, adjustment: Adjustment) -> None:
        """Move one period's offers towards those that the episodes held. Their number must divide into the slices."""
        order = leaders.gains.argsort()
        _learn(leaders, order, self._first, adjustment, np.empty((2, SLICES)), self.values[period])

    def index(self) -> IndexTable:
        """Solve each column's dynamic program against its offers."""
        top, columns = self._cut.join.shape
        gains = np.zeros((len(self.values) + 1, top + 1, columns))
        value, after = np.zeros((2, top + 1, columns))
        _backward(self._cut, self.values, gains, value, after)
        return IndexTable.of(gains, self._column)


def _columns(model: ModelArrays, twins: int) -> tuple[Ints, Ints]:
    """The first service of each column, and each service's column. A kind's last column takes all that are left."""
    seen = np.zeros_like(model.count)
    rank = np.empty_like(model.kind)
    for service, kind in enumerate(model.kind):
        rank[service] = seen[kind]
        seen[kind] += 1
    # The second member of every kind comes before any third.
    by_rank = np.argsort(rank, kind="stable")
    separate = by_rank[rank[by_rank] > 0][:twins]
    last_rank = np.bincount(model.kind[separate], minlength=len(seen))
    labels = model.kind * (twins + 1) + np.minimum(rank, last_rank[model.kind])
    _, first, column = np.unique(labels, return_index=True, return_inverse=True)
    return first, column


@in_place_kernel
def find_leaders(index: IndexTable, period: int, queues: Ints, leaders: Leaders) -> None:
    """Fill in `leaders` from each episode's queues. No queue may be longer than the table."""
    gains = index.gains[period]
    column = index.column
    episodes = len(queues)
    for b in range(episodes):
        best = second = 0.0
        action = 0
        for j in range(len(column)):
            gain = gains[np.uint64(queues[b, j]), np.uint64(column[j])]
            if gain > second:
                second = min(gain, best)
                if gain > best:
                    best = gain
                    action = j + 1
        leaders.actions[b] = action
        leaders.gains[b] = best
        leaders.gains[episodes + b] = second


@in_place_kernel
def _learn(leaders: Leaders, order: Ints, first: Ints, adjustment: Adjustment, room: Floats, offers: Array) -> None:
    """Move `offers` towards those that the leaders made. `order` sorts their gains, and `room` is working space."""
    spread = adjustment.spread
    markup = adjustment.markup
    step = adjustment.step
    # Most services never lead, and those all face the same offers.
    of_others = room[0]
    own = room[1]
    _slice_means(leaders, order, _NEVER_LEADING, of_others)
    for column in range(len(first)):
        action = first[column] + 1
        wins = 0
        for chosen in leaders.actions:
            wins += chosen == action
        if wins:
            _slice_means(leaders, order, action, own)
        seen = own if wins else of_others
        mean = 0.0
        for offer in seen:
            mean += offer / SLICES
        for i in range(SLICES):
            target = markup * (mean + spread * (seen[i] - mean))
            offers[i, column] += step * (target - offers[i, column])


@in_place_kernel
def _slice_means(leaders: Leaders, order: Ints, action: int, means: Floats) -> None:
    """Fill in the `means` of the slices of one service's offers.

    Its offer is the second largest gain where it led, and the largest elsewhere.
    """
    episodes = len(leaders.actions)
    size = episodes // SLICES
    total = 0.0
    count = 0
    filled = 0
    for entry in order:
        is_second = entry >= episodes
        counts = is_second == (leaders.actions[np.uint64(entry - episodes * is_second)] == action)
        total += counts * leaders.gains[np.uint64(entry)]
        count += counts
        if count == size:
            means[filled] = total / size
            filled += 1
            total = 0.0
            count = 0


@in_place_kernel
def _backward(model: CutModel, offers: Array, gains: Floats, value: Floats, after: Floats) -> None:
    """Fill in `gains` by backward induction. A period adds the mean amount by which the gain beats the offer."""
    top, columns = model.join.shape
    for t in range(len(model.arrival) - 1, -1, -1):
        gain = gains[t]
        step_back(model, t, value, after, gain)
        for q in range(top + 1):
            for k in range(columns):
                value[q, k] = after[q, k]
        for q in range(top):
            for i in range(SLICES):
                for k in range(columns):
                    value[q, k] += max(gain[q, k] - offers[t, i, k], 0.0) / SLICES
