"""The LP by pricing its only joint constraint, one recommendation a period.

At given prices each service is a small dynamic program, and their values prove an upper bound. Each choice is
softened, and the softness falls as the gap does. First, backward passes alternate with forward ones that set each
period's price so that its demand fits. Where that stalls, L-BFGS-B minimises the softened bound, which is smooth.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np
import scipy

from dsr_baselines.dynamic_programs.queue_cutoffs import common_cutoff
from dsr_baselines.dynamic_programs.single_service import TINY, ServicePrograms
from dsr_baselines.lp.solution import cutoff_share, relative_gap, rounded_up
from dsr_gym.simulation.model_arrays import ModelArrays
from dsr_gym.support.arrays import Floats

_PASSES_IN_A_ROUND = 4
# Clearing has stalled when this many rounds leave this share of the gap.
_PATIENCE = 2
_STALLED = 0.8
# The softness at the start, as a share of the largest expected payment of a customer who has arrived.
_FIRST_SOFTNESS = 0.3
# The sweeps for the first minimisation, and how many more each later one gets.
_FIRST_BUDGET = 30
_BUDGET_STEP = 15


def decompose(model: ModelArrays, tolerance: float, max_sweeps: int) -> tuple[float, float, Floats, Floats]:
    """Solve the LP by decomposition. Returns the best value, bound, prices and θ found."""
    search = _Search(model, tolerance)
    gaps = [math.inf] * _PATIENCE
    while search.open(max_sweeps) and search.gap < _STALLED * gaps[-_PATIENCE]:
        gaps.append(search.gap)
        search.clear(min(_PASSES_IN_A_ROUND, max_sweeps - search.sweeps))
    search.softness = max(search.softness, 2 * search.gap * search.per_arrival)
    for budget in itertools.count(_FIRST_BUDGET, _BUDGET_STEP):
        if not search.open(max_sweeps):
            break
        search.minimise(min(budget, max_sweeps - search.sweeps))
    return search.value, search.bound, search.best_prices, search.theta


class _Search:
    """The current prices and softness, and the best solution and bound so far."""

    def __init__(self, model: ModelArrays, tolerance: float) -> None:
        self._model = model
        self._tolerance = tolerance
        self.sweeps = 0
        top, self._loss = common_cutoff(model, cutoff_share(tolerance))
        self._full = ServicePrograms(model, top)
        self._gains = self._full.empty()
        self.prices = np.zeros(model.horizon)
        self.bound = math.inf
        self.softness = _FIRST_SOFTNESS * float(model.expected_rewards.table.max() / max(model.arrival.max(), TINY))
        self._prove()
        self.theta = self._gains.copy()
        self.value, self.prices = self._full.allocate(self.prices, self.theta, self.softness)
        self._prove()

    @property
    def gap(self) -> float:
        return relative_gap(self.value, self.bound)

    @property
    def per_arrival(self) -> float:
        """A typical revenue for each arriving customer, which sets the scale of the softness."""
        return max(self.value, self.bound / 100) / max(self._model.arrival.sum(), TINY)

    def open(self, max_sweeps: int) -> bool:
        """Whether the gap is still above the tolerance, and sweeps are left."""
        return self.gap > self._tolerance and self.sweeps < max_sweeps

    def clear(self, passes: int) -> None:
        """Set the prices at which demand fits, this many times over, and then prove a bound."""
        short = self._shortened()
        for _ in range(passes):
            self.prices = self._allocate(short)
            self._soften(factor=0.85, share=0.3)
        self.sweeps += passes
        self._prove()

    def minimise(self, budget: int) -> None:
        """Minimise the softened bound in about `budget` sweeps, and take a solution and a bound from its prices."""
        short = self._shortened()
        self.prices, used = soft_prices(short, self.prices, self.softness, self.per_arrival, budget)
        self.sweeps += used
        self._allocate(short)
        self._prove()
        self._soften(factor=0.25, share=0.5)

    def _shortened(self) -> ServicePrograms:
        """The programs for the search, without the long queues that are seldom worth their price.

        The bound never leaves those out.
        """
        slack = self._tolerance * self.per_arrival / 100
        return ServicePrograms(self._model, useful_top(self._model, self._gains, self.prices, slack))

    def _allocate(self, programs: ServicePrograms) -> Floats:
        """Make a feasible solution from the prices, and return those that cleared."""
        theta = programs.empty()
        programs.backward(self.prices, theta, self.softness)
        value, cleared = programs.allocate(self.prices, theta, self.softness)
        if value > self.value:
            self.value = value
            self.theta = theta
        return cleared

    def _prove(self) -> None:
        """Compute the bound that the current prices prove, and keep it if it is the best."""
        bound = rounded_up(self._full.backward(self.prices, self._gains) + self._loss, len(self.prices))
        if bound < self.bound:
            self.bound = bound
            self.best_prices = self.prices

    def _soften(self, factor: float, share: float) -> None:
        """Multiply the softness by `factor`, but take it no lower than `share` of the gap for each arrival."""
        # A gap far above the softness comes from unfinished search, which less softness would only slow.
        self.softness = max(self.softness * factor, min(self.softness, share * self.gap * self.per_arrival))


def useful_top(model: ModelArrays, gains: Floats, prices: Floats, slack: float) -> int:
    """One more than the longest queue at which a recommendation beats its price by `slack`."""
    hurdles = prices + slack * model.arrival
    beats_price = gains.max(axis=2) > hurdles[:, None]
    useful = np.flatnonzero(beats_price.any(axis=0))
    return int(max(useful.max(initial=0), model.initial.max())) + 1


def soft_prices(
    programs: ServicePrograms, prices: Floats, softness: float, unit: float, budget: int
) -> tuple[Floats, int]:
    """Better prices at this softness, and the number of sweeps used."""
    gains = programs.empty()

    def soft_bound(prices: Floats) -> tuple[float, Floats]:
        return programs.backward(prices, gains, softness), 1 - programs.demand(prices, gains, softness)

    return descend(soft_bound, prices, programs.model.arrival, unit, budget)


def descend(
    objective: Callable[[Floats], tuple[float, Floats]], prices: Floats, arrival: Floats, unit: float, budget: int
) -> tuple[Floats, int]:
    """Lower a smooth function of prices ≥ 0 in about `budget` evaluations; `unit` is a typical revenue."""
    # Curvature falls as 1/λ, and this scaling evens it out.
    scale = np.sqrt(arrival) * unit

    def scaled(point: Floats) -> tuple[float, Floats]:
        value, slope = objective(point * scale)
        return value / unit, slope * scale / unit

    start = np.divide(prices, scale, out=np.zeros(len(prices)), where=scale > 0)
    point, _, report = scipy.optimize.fmin_l_bfgs_b(
        scaled, start, bounds=[(0, None)] * len(start), factr=0, pgtol=0, maxfun=budget, maxiter=budget
    )
    return np.maximum(point, 0) * scale, report["funcalls"]
