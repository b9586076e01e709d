"""Passes over time for services taken one at a time, when a recommendation's price depends on the demand signal.

Arrays are by level, queue length and kind, and prices by period and level. In a period the customer chooses and the
signal may fall; then the services work and the signal rises; and then it decays.
"""

import numpy as np

from dsr_baselines.bounds.demand_signal import MOST_COUNTED, STRIDE, Signal
from dsr_baselines.dynamic_programs.single_service import TINY, CutModel, ServicePrograms
from dsr_gym.simulation.model_arrays import ModelArrays
from dsr_gym.support.arrays import Array, Floats, Ints
from dsr_gym.support.kernels.compilation import in_place_kernel, kernel_part

# The parts of the kernels' working space, `room`.
_BEFORE_DECAY = 0
_GIVEN_CAPACITY = 1
_BEFORE_SERVICE = 2
_PARTS_OF_ROOM = 3
# Less probability is dropped, because subnormal numbers are a hundred times slower.
_LEAST_MASS = 1e-200


class SignalPrograms:
    """The dynamic programs of these `kinds`, for queues up to `top`."""

    def __init__(self, model: ModelArrays, signal: Signal, top: int, kinds: Ints) -> None:
        self._cut = ServicePrograms(model, top).cut.of_kinds(kinds)
        self._signal = signal.of_kinds(kinds)
        self._start = (signal.start, model.initial[kinds], np.arange(len(kinds)))
        self._shape = (signal.levels, top + 1, len(kinds))

    def choices(self, periods: int) -> Array:
        """An array for the chance θ of a recommendation, by period and state."""
        return np.zeros((periods, *self._shape), np.float32)

    def backward(self, prices: Floats, softness: float = 0.0, theta: Array | None = None) -> Floats:
        """The value of all members of each kind. Fills in `theta`; `softness` is as in `ServicePrograms`."""
        value = np.zeros(self._shape)
        room = np.zeros((_PARTS_OF_ROOM, *self._shape))
        _backward(self._cut, self._signal, prices, softness, self.choices(1) if theta is None else theta, value, room)
        return self._cut.members * value[self._start]

    def forward(self, theta: Array) -> tuple[Floats, Floats]:
        """The chance of each level, and the expected recommendations at it, by period and level."""
        pmf = np.zeros(self._shape)
        room = np.zeros((_PARTS_OF_ROOM, *self._shape))
        pmf[self._start] = 1
        chances, demand = np.zeros((2, len(theta), self._signal.levels))
        _forward(self._cut, self._signal, theta, pmf, room, chances, demand)
        return chances, demand


@in_place_kernel
def _backward(
    model: CutModel, signal: Signal, prices: Floats, softness: float, theta: Array, value: Floats, room: Floats
) -> None:
    """Fill in the first period's `value`, and `theta`. If that has only one period, each period overwrites it."""
    join = model.join
    reward = model.reward
    top, kinds = join.shape
    after = room[_BEFORE_SERVICE]
    for t in range(len(prices) - 1, -1, -1):
        _before_service(model, signal, t, value, room)
        chance = model.arrival[t]
        falling = signal.falling[t]
        choice = theta[min(t, len(theta) - 1)]
        band = max(softness * chance, TINY)
        slope = 1 / band
        for level in range(len(value)):
            fallen = after[max(level - STRIDE, 0)]
            same = after[level]
            price = prices[t, level]
            now = value[level]
            chosen = choice[level]
            for q in range(top + 1):
                for k in range(kinds):
                    now[q, k] = falling * fallen[q, k] + (1 - falling) * same[q, k]
            for q in range(top):
                for k in range(kinds):
                    # One draw decides both whether the customer joins and whether the signal falls.
                    joins = chance * join[q, k]
                    both = min(joins, falling)
                    change = both * (fallen[q + 1, k] - fallen[q, k]) + (joins - both) * (same[q + 1, k] - same[q, k])
                    surplus = max(reward[t, q, k] + change - price, 0.0)
                    inside = min(surplus, band)
                    chosen[q, k] = inside * slope
                    now[q, k] += surplus - inside + 0.5 * inside * (inside * slope)


@kernel_part
def _before_service(model: CutModel, signal: Signal, t: int, value: Floats, room: Floats) -> None:
    """Take the next period's `value` back through the decay and the service, into the last part of `room`."""
    levels, lengths, kinds = value.shape
    decayed = room[_BEFORE_DECAY]
    given_capacity = room[_GIVEN_CAPACITY]
    after = room[_BEFORE_SERVICE]
    for level in range(levels):
        weight = signal.weight[t, level]
        lower = signal.lower[t, level]
        result = decayed[level].flat
        below = value[lower].flat
        above = value[lower + 1].flat
        for i in range(lengths * kinds):
            result[i] = (1 - weight) * below[i] + weight * above[i]
    for level in range(levels):
        for works in range(2):
            _clear(given_capacity[works])
            for number in range(MOST_COUNTED + 1):
                risen = decayed[min(level + STRIDE * number, levels - 1)]
                _add_shifted(given_capacity[works], signal.rises[t, works, number], risen, 0)
        _clear(after[level])
        for size in model.sizes:
            _add_shifted(after[level], model.capacity[size], given_capacity[min(size, 1)], size)


@in_place_kernel
def _forward(
    model: CutModel, signal: Signal, theta: Array, pmf: Floats, room: Floats, chances: Floats, demand: Floats
) -> None:
    """Play θ from `pmf`, and add up each level's `chances` and `demand` in each period."""
    join = model.join
    members = model.members
    top, kinds = join.shape
    after = room[_BEFORE_SERVICE]
    asked = room[_GIVEN_CAPACITY, 0, 0]
    for t in range(len(theta)):
        chance = model.arrival[t]
        falling = signal.falling[t]
        _clear(after)
        for level in range(len(pmf)):
            fallen = after[max(level - STRIDE, 0)]
            same = after[level]
            now = pmf[level]
            chosen = theta[t, level]
            for q in range(top + 1):
                chances[t, level] += now[q, 0]
            _clear(asked)
            for q in range(top):
                for k in range(kinds):
                    asked[k] += now[q, k] * chosen[q, k]
            for k in range(kinds):
                demand[t, level] += members[k] * asked[k]
            _add_choice(fallen, now, chosen, join, chance, 0.0, falling)
            _add_choice(same, now, chosen, join, chance, falling, 1.0)
        _after_service(model, signal, t, pmf, room)


@kernel_part
def _add_choice(
    result: Floats, pmf: Floats, theta: Array, join: Floats, arrival: float, low: float, high: float
) -> None:
    """Add the queues that follow from a joining draw between `low` and `high`."""
    top, kinds = join.shape
    for q in range(top + 1):
        for k in range(kinds):
            result[q, k] += (high - low) * pmf[q, k]
    for q in range(top):
        for k in range(kinds):
            joined = pmf[q, k] * theta[q, k] * (min(max(arrival * join[q, k], low), high) - low)
            result[q, k] -= joined
            result[q + 1, k] += joined


@kernel_part
def _after_service(model: CutModel, signal: Signal, t: int, pmf: Floats, room: Floats) -> None:
    """Take the distribution in the last part of `room` through the service and the decay, into `pmf`."""
    levels, lengths, kinds = pmf.shape
    risen = room[_BEFORE_DECAY]
    given_capacity = room[_GIVEN_CAPACITY]
    after = room[_BEFORE_SERVICE]
    _clear(risen)
    for level in range(levels):
        _clear(given_capacity[:2])
        for size in model.sizes:
            served = given_capacity[min(size, 1)]
            chance = model.capacity[size]
            waiting = after[level]
            for q in range(lengths):
                left = np.uint64(max(q - size, 0))
                for k in range(kinds):
                    served[left, k] += chance[k] * waiting[q, k]
        for works in range(2):
            for number in range(MOST_COUNTED + 1):
                higher = risen[min(level + STRIDE * number, levels - 1)]
                _add_shifted(higher, signal.rises[t, works, number], given_capacity[works], 0)
    _clear(pmf)
    for level in range(levels):
        weight = signal.weight[t, level]
        lower = signal.lower[t, level]
        masses = risen[level].flat
        below = pmf[lower].flat
        above = pmf[lower + 1].flat
        for i in range(lengths * kinds):
            mass = masses[i] if masses[i] > _LEAST_MASS else 0.0
            below[i] += (1 - weight) * mass
            above[i] += weight * mass


@kernel_part
def _add_shifted(result: Floats, chance: Floats, source: Floats, shift: int) -> None:
    """Add each kind's `chance` times the `source` at a queue that is shorter by `shift`."""
    for q in range(len(result)):
        left = np.uint64(max(q - shift, 0))
        for k in range(len(chance)):
            result[q, k] += chance[k] * source[left, k]


@kernel_part
def _clear(array: Floats) -> None:
    for i in range(array.size):
        array.flat[i] = 0.0
