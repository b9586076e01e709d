"""Passes over time for services taken one at a time, each kind in its own column.

Queues run from 0 to `top`, and nothing is recommended at `top`. Prices and gains are per period.
"""

from typing import NamedTuple, Self

import numpy as np

from dsr_gym.simulation.model_arrays import ModelArrays
from dsr_gym.support.arrays import Floats, Ints, frozen
from dsr_gym.support.kernels.compilation import in_place_kernel, kernel, kernel_part

# It stands in for 0 where that would be divided by, or have its logarithm taken.
TINY = 1e-300
# Less probability is dropped, because subnormal numbers are a hundred times slower.
_LEAST_MASS = 1e-200
# The search for a period's clearing price.
_MOST_NEWTON_STEPS = 60
_DEMAND_TOLERANCE = 1e-10


class CutModel(NamedTuple):
    """Part of `Parameters`, with `join` for exactly the lengths below `top`, and the expected rewards."""

    arrival: Floats
    join: Floats
    capacity: Floats
    sizes: Ints
    members: Floats
    reward: Floats

    def of_kinds(self, kinds: Ints) -> Self:
        """The model with a column for each of these kinds, which may repeat."""
        return self._replace(
            join=self.join.take(kinds, axis=1),
            capacity=frozen(self.capacity.take(kinds, axis=1)),
            members=self.members[kinds],
            reward=frozen(self.reward[:, : len(self.join)].take(kinds, axis=2)),
        )


class ServicePrograms:
    """The dynamic program of each kind of service on its own, when every recommendation has a price.

    Totals and demand count `members` services of each kind, by default all.
    """

    def __init__(self, model: ModelArrays, top: int, members: Ints | None = None) -> None:
        self.model = model
        self.top = top
        self.cut = CutModel(
            arrival=model.arrival,
            join=model.joining(top),
            capacity=model.capacity,
            sizes=model.sizes,
            members=(model.count if members is None else members).astype(float),
            reward=model.expected_rewards.table,
        )

    def empty(self) -> Floats:
        """An array by period, queue length below `top` and kind."""
        return np.empty((self.model.horizon, self.top, len(self.model.kinds)))

    def backward(self, prices: Floats, gains: Floats, softness: float = 0.0) -> float:
        """Solve every service's dynamic program when a recommendation costs `prices`, and fill in `gains`.

        Returns the services' values plus the prices: with no softness, a bound on the LP cut off at `top`.
        With softness τ, recommending with probability θ costs a further λ·τ·θ²/2.
        """
        return self._total(_first_values(self.cut, prices, softness, gains), prices)

    def capped_bound(self, prices: Floats, caps: Ints) -> float:
        """What `prices` prove if each kind earns nothing from its cap on. Curves must not rise."""
        below_cap = np.arange(self.top)[:, None] < caps
        capped = self.cut._replace(reward=frozen(np.where(below_cap, self.cut.reward[:, : self.top], 0.0)))
        return self._total(_first_values(capped, prices, 0.0, self.empty()), prices)

    def values(self, prices: Floats, lenient_caps: Ints | None = None) -> Floats:
        """Each kind's own value at these prices, (K,). From a lenient cap on, customers pay and leave no queue."""
        cut = self.cut
        if lenient_caps is not None:
            cut = cut._replace(join=np.where(np.arange(self.top)[:, None] < lenient_caps, cut.join, 0.0))
        return self._at_initial_queues(_first_values(cut, prices, 0.0, self.empty()))

    def _total(self, values: Floats, prices: Floats) -> float:
        """The value of all members from their initial queues, plus the prices."""
        return float(self._at_initial_queues(values) @ self.cut.members + prices.sum())

    def _at_initial_queues(self, values: Floats) -> Floats:
        return values[self.model.initial, np.arange(len(self.model.kinds))]

    def demand(self, prices: Floats, gains: Floats, softness: float) -> Floats:
        """The expected number of recommendations in each period when every service answers the prices."""
        return _demand(self.cut, self._first_pmf(), prices, softness, gains)

    def allocate(self, prices: Floats, gains: Floats, softness: float) -> tuple[float, Floats]:
        """Turn `gains` in place into a feasible θ, moving each period's price until its demand fits.

        Returns the solution's value, and the prices that cleared.
        """
        cleared = prices.copy()
        return self._play(cleared, softness, gains), cleared

    def repair(self, theta: Floats) -> float:
        """Scale θ down in place in the periods where it recommends more than once. Returns its value."""
        return self._play(np.empty(0), 0.0, theta)

    def occupancy(self, theta: Floats) -> Floats:
        """The distribution of each kind's queue under a feasible θ, (T + 1, top + 1, K)."""
        pmfs = np.empty((self.model.horizon + 1, self.top + 1, len(self.model.kinds)))
        self._play(np.empty(0), 0.0, theta.copy(), pmfs)
        return pmfs

    def _play(self, prices: Floats, softness: float, theta: Floats, pmfs: Floats | None = None) -> float:
        pmf = self._first_pmf()
        pmfs = np.empty((0, 0, 0)) if pmfs is None else pmfs
        return _forward(self.cut, pmf, np.empty_like(pmf), prices, softness, theta, pmfs)

    def _first_pmf(self) -> Floats:
        pmf = np.zeros((self.top + 1, len(self.model.kinds)))
        pmf[self.model.initial, np.arange(pmf.shape[1])] = 1
        return pmf


def _first_values(model: CutModel, prices: Floats, softness: float, gains: Floats) -> Floats:
    """Each kind's value at the start, by queue length."""
    value, after = np.zeros((2, len(model.join) + 1, len(model.members)))
    _backward(model, prices, softness, gains, value, after)
    return value


@kernel_part
def step_back(model: CutModel, t: int, value: Floats, after: Floats, gain: Floats) -> None:
    """Fill in the value `after` the customer's choice, and period t's `gain`, from the next period's `value`."""
    arrival = model.arrival
    join = model.join
    capacity = model.capacity
    sizes = model.sizes
    reward = model.reward
    top, kinds = join.shape
    for i in range(after.size):
        after.flat[i] = 0.0
    for size in sizes:
        for q in range(top + 1):
            left = np.uint64(max(q - size, 0))
            for k in range(kinds):
                after[q, k] += capacity[np.uint64(size), k] * value[left, k]
    chance = arrival[t]
    now = reward[t]
    for q in range(top):
        for k in range(kinds):
            gain[q, k] = now[q, k] + chance * join[q, k] * (after[q + 1, k] - after[q, k])


@in_place_kernel
def _backward(model: CutModel, prices: Floats, softness: float, gains: Floats, value: Floats, after: Floats) -> None:
    top, kinds = model.join.shape
    for t in range(len(model.arrival) - 1, -1, -1):
        price = prices[t]
        gain = gains[t]
        step_back(model, t, value, after, gain)
        band = max(softness * model.arrival[t], TINY)
        slope = 1 / band
        for q in range(top):
            for k in range(kinds):
                surplus = max(gain[q, k] - price, 0.0)
                inside = min(surplus, band)
                value[q, k] = after[q, k] + surplus - inside + 0.5 * inside * (inside * slope)
        for k in range(kinds):
            value[top, k] = after[top, k]


@kernel_part
def _move(pmf: Floats, joins: Floats, capacity: Floats, sizes: Ints) -> None:
    """Move `pmf` through one period of the flow constraints.

    `joins` (top + 1, K) holds the joining mass, and is overwritten.
    """
    top = len(pmf) - 1
    kinds = pmf.shape[1]
    for k in range(kinds):
        joins[top, k] = 0.0
    for q in range(top, 0, -1):
        for k in range(kinds):
            joins[q, k] = pmf[q, k] - joins[q, k] + joins[q - 1, k]
    for k in range(kinds):
        joins[0, k] = pmf[0, k] - joins[0, k]
    for q in range(top + 1):
        for k in range(kinds):
            joins[q, k] = joins[q, k] if joins[q, k] > _LEAST_MASS else 0.0
            pmf[q, k] = 0.0
    for size in sizes:
        for q in range(top + 1):
            left = np.uint64(max(q - size, 0))
            for k in range(kinds):
                pmf[left, k] += capacity[np.uint64(size), k] * joins[q, k]


@kernel
def _demand(model: CutModel, pmf: Floats, prices: Floats, softness: float, gains: Floats) -> Floats:
    arrival = model.arrival
    join = model.join
    capacity = model.capacity
    sizes = model.sizes
    count = model.members
    top, kinds = join.shape
    demand = np.zeros(len(arrival))
    joins = np.empty(pmf.shape)
    asked = np.empty(kinds)
    for t in range(len(arrival)):
        chance = arrival[t]
        price = prices[t]
        gain = gains[t]
        slope = 1 / max(softness * chance, TINY)
        asked[:] = 0.0
        for q in range(top):
            for k in range(kinds):
                mass = pmf[q, k] * min(max(gain[q, k] - price, 0.0) * slope, 1.0)
                asked[k] += mass
                joins[q, k] = mass * chance * join[q, k]
        for k in range(kinds):
            demand[t] += count[k] * asked[k]
        _move(pmf, joins, capacity, sizes)
    return demand


@kernel_part
def _clearing_price(pmf: Floats, count: Floats, gain: Floats, price: float, band: float) -> float:
    """The price, at least 0, at which one recommendation is demanded: Newton's steps inside a bracket."""
    low = 0.0
    high = 0.0
    tried_zero = False
    for each in gain.flat:
        high = max(high, each)
    for _ in range(_MOST_NEWTON_STEPS):
        excess = -1.0
        slope = 0.0
        for q in range(len(gain)):
            for k in range(len(count)):
                surplus = gain[q, k] - price
                mass = pmf[q, k] * count[k] / band
                excess += mass * min(max(surplus, 0.0), band)
                slope += mass * ((surplus > 0) & (surplus < band))
        if abs(excess) < _DEMAND_TOLERANCE or (price == 0 and excess < 0):
            break
        low, high = (price, high) if excess > 0 else (low, price)
        tried_zero |= price == 0
        price = price + excess / max(slope, TINY)
        if not low < price < high:
            price = 0.0 if low == 0 and not tried_zero else (low + high) / 2
    return price


@in_place_kernel
def _forward(
    model: CutModel, pmf: Floats, joins: Floats, prices: Floats, softness: float, theta: Floats, pmfs: Floats
) -> float:
    """Make θ feasible and return its value. Given prices, `theta` comes in holding gains. `pmfs` may be empty."""
    arrival = model.arrival
    join = model.join
    capacity = model.capacity
    sizes = model.sizes
    count = model.members
    reward = model.reward
    top, kinds = join.shape
    value = 0.0
    for t in range(len(arrival)):
        now = theta[t]
        if len(pmfs):
            _copy(pmf, pmfs[t])
        if len(prices):
            band = max(softness * arrival[t], TINY)
            prices[t] = _clearing_price(pmf, count, now, prices[t], band)
            for q in range(top):
                for k in range(kinds):
                    now[q, k] = min(max(now[q, k] - prices[t], 0.0) / band, 1.0)
        total = 0.0
        for q in range(top):
            for k in range(kinds):
                total += count[k] * pmf[q, k] * now[q, k]
        scale = 1 / max(total, 1.0)
        for q in range(top):
            for k in range(kinds):
                now[q, k] *= scale
                mass = pmf[q, k] * now[q, k]
                value += count[k] * mass * reward[t, q, k]
                joins[q, k] = mass * arrival[t] * join[q, k]
        _move(pmf, joins, capacity, sizes)
    if len(pmfs):
        _copy(pmf, pmfs[-1])
    return value


@kernel_part
def _copy(source: Floats, result: Floats) -> None:
    """Copy an array. Assigning one to another takes three seconds to compile, for the sake of its error message."""
    for i in range(source.size):
        result.flat[i] = source.flat[i]
