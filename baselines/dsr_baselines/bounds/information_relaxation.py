"""One sample of the information relaxation behind the hindsight bound.

Each sample reveals all joining draws and capacities, and charges for that knowledge with a value function for each
service. Whatever those are, the charge has mean zero for any real policy, so the mean over samples bounds the optimum.
Within a sample, the rule of one recommendation a period is priced again; any prices keep it valid.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dsr_baselines.dynamic_programs.queue_cutoffs import common_cutoff
from dsr_baselines.dynamic_programs.single_service import TINY, ServicePrograms
from dsr_baselines.lp.decomposition import descend, soft_prices, useful_top
from dsr_baselines.lp.solution import LPSolution, rounded_up
from dsr_gym.simulation.model_arrays import ModelArrays
from dsr_gym.simulation.parameters import Parameters
from dsr_gym.support.arrays import Floats, Ints, frozen
from dsr_gym.support.kernels.compilation import kernel

# The softness of each round of a sample's search, as a share of a typical revenue.
_SOFTNESS = (0.1, 0.02, 0.004)
# The share of the optimum that the cut-off may lose, which is added to every sample.
_CUTOFF_LOSS = 1e-7
_SWEEPS_FOR_THE_PENALTY = 40
# The search leaves out long queues that do not beat their price by this share of a typical revenue.
_SLACK = 1e-3
# Less probability is dropped, because subnormal numbers are slow.
_LEAST_MASS = 1e-100


class _Future(NamedTuple):
    """What one sample reveals: each period's joining draw, (T,), and capacities, (T, n)."""

    draws: Floats
    capacities: Ints


class _Penalty(NamedTuple):
    """The charge for knowing the future, by period, queue length and kind."""

    gains: Floats
    rents: Floats


class InformationRelaxation:
    """The problem with the future revealed, under the penalty of the LP's value functions at this `softness`.

    Attributes:
        rents: what a service's value function collects in each period and state, before moving on.
        ceiling: a value that no sample exceeds.
    """

    def __init__(self, model: ModelArrays, lp: LPSolution, softness: float) -> None:
        self.model = model
        self.prices = np.array(lp.prices)
        self.top, loss = common_cutoff(model, _CUTOFF_LOSS)
        self.unit = lp.upper_bound / max(model.arrival.sum(), TINY)
        programs = ServicePrograms(model, self.top)
        softness = softness * self.unit
        prices = self.prices
        if softness:
            prices, _ = soft_prices(programs, prices, softness, self.unit, _SWEEPS_FOR_THE_PENALTY)
        self.gains = programs.empty()
        self.base = programs.backward(prices, self.gains, softness) - prices.sum() + loss
        # At prices higher by half the band, no path earns more than its rents, whatever is drawn.
        self.ceiling_prices = prices + softness * model.arrival / 2
        self.ceiling = rounded_up(self.base + self.ceiling_prices.sum(), model.horizon)
        if not softness:
            self.ceiling = min(self.ceiling, lp.upper_bound)
        self.rents = np.empty_like(self.gains)
        for t, band in enumerate(np.maximum(softness * model.arrival, TINY)):
            surplus = np.maximum(self.gains[t] - prices[t], 0)
            inside = np.minimum(surplus, band)
            self.rents[t] = surplus - inside * (1 - 0.5 * inside / band)
        self.short = min(useful_top(model, self.gains, self.prices, _SLACK * self.unit) + 1, self.top)

    def sample(self, rng: np.random.Generator, sweeps: int) -> float:
        """Draw a future, spend about `sweeps` passes on its prices, and return its bound."""
        model = self.model
        penalty = _Penalty(self.gains, self.rents)
        joining_draws = rng.random(model.horizon)
        capacity_draws = rng.random((model.horizon, model.n_services))
        future = _Future(joining_draws, _capacities(model.parameters, capacity_draws))

        def relaxed(top: int, softness: float) -> Callable[[Floats], tuple[float, Floats]]:
            cut = model.parameters._replace(join=frozen(model.joining(top)))
            # Only the softened search needs θ of every period, for its slope.
            theta = np.empty((model.horizon if softness else 1, top, model.n_services))

            def bound(prices: Floats) -> tuple[float, Floats]:
                value = _best_paths(cut, future, penalty, prices, softness, theta) + prices.sum()
                if not softness:
                    return value, prices
                return value, 1 - _demand(cut, future, theta)

            return bound

        prices = self.prices
        for softness in _SOFTNESS if sweeps and self.unit else ():
            soft = relaxed(self.short, softness * self.unit)
            prices, _ = descend(soft, prices, model.arrival, self.unit, max(sweeps // len(_SOFTNESS), 1))
        # The search may leave long queues out; the value that counts may not.
        full_bound = relaxed(self.top, 0.0)
        value, _ = full_bound(prices)
        return min(rounded_up(self.base + value, model.horizon), self.ceiling)


@kernel
def _capacities(model: Parameters, draws: Floats) -> Ints:
    """Turn uniform draws into capacities, by period and service."""
    kind = model.kind
    at_least = model.at_least
    sizes = np.zeros(draws.shape, np.int32)
    for t in range(len(draws)):
        for j in range(len(kind)):
            while draws[t, j] < at_least[sizes[t, j] + 1, kind[j]]:
                sizes[t, j] += 1
    return sizes


@kernel
def _best_paths(
    model: Parameters, future: _Future, penalty: _Penalty, prices: Floats, softness: float, theta: Floats
) -> float:
    """The total value of the services' best penalised paths. Fills in `theta`.

    Summed along a path, the penalty leaves only these terms.
    """
    arrival = model.arrival
    join = model.join
    kind = model.kind
    initial = model.initial
    draws = future.draws
    capacities = future.capacities
    gains = penalty.gains
    rents = penalty.rents
    top = len(join)
    n = len(kind)
    value = np.zeros((top + 1, n))
    after = np.zeros((top + 1, n))
    for t in range(len(arrival) - 1, -1, -1):
        for q in range(top + 1):
            for j in range(n):
                after[q, j] = value[np.uint64(max(q - capacities[t, j], 0)), j]
        band = max(softness * arrival[t], TINY)
        row = min(t, len(theta) - 1)
        slope = 1 / band
        chance = arrival[t]
        draw = draws[t]
        price = prices[t]
        for q in range(top):
            for j in range(n):
                k = np.uint64(kind[j])
                gain = gains[t, q, k]
                joins = draw < chance * join[q, k]
                surplus = max(gain - price + joins * (after[q + 1, j] - after[q, j]), 0.0)
                inside = min(surplus, band)
                theta[row, q, j] = inside * slope
                value[q, j] = after[q, j] - rents[t, q, k] + surplus - inside * (1 - 0.5 * inside * slope)
        for j in range(n):
            value[top, j] = after[top, j]
    total = 0.0
    for j in range(n):
        total += value[initial[kind[j]], j]
    return total


@kernel
def _demand(model: Parameters, future: _Future, theta: Floats) -> Floats:
    """The expected number of recommendations in each period of this future, under θ."""
    arrival = model.arrival
    join = model.join
    kind = model.kind
    initial = model.initial
    draws = future.draws
    capacities = future.capacities
    top = len(join)
    n = len(kind)
    pmf = np.zeros((top + 1, n))
    demand = np.zeros(len(arrival))
    for j in range(n):
        pmf[initial[kind[j]], j] = 1.0
    for t in range(len(arrival)):
        total = 0.0
        chance = arrival[t]
        draw = draws[t]
        for q in range(top - 1, -1, -1):
            for j in range(n):
                asked = pmf[q, j] * theta[t, q, j]
                total += asked
                moved = asked * (draw < chance * join[q, np.uint64(kind[j])])
                pmf[q + 1, j] += moved
                pmf[q, j] = pmf[q, j] - moved if pmf[q, j] - moved > _LEAST_MASS else 0.0
        demand[t] = total
        for j in range(n):
            if capacities[t, j]:
                for q in range(1, top + 1):
                    mass = pmf[q, j]
                    pmf[q, j] = 0.0
                    pmf[max(q - capacities[t, j], 0), j] += mass
    return demand
