"""Step 1 of the scheme: the rounded and truncated problem, the paper's DSR-M."""

import math
from dataclasses import dataclass

import numpy as np

from dsr_gym import Scenario
from dsr_gym.simulation.model_arrays import ModelArrays
from dsr_gym.support import limits
from dsr_gym.support.arrays import Floats, Ints

# This share of a step keeps a value that lies on the grid from falling a step by rounding error.
_ALLOWANCE = 1e-9


@dataclass(frozen=True)
class RoundedProblem:
    """The paper's DSR-M for one scenario.

    Attributes:
        model: the rounded problem, whose kinds are the paper's service types.
        caps: each type's ⌈Λ⌉, the queue length from which it is not recommended.
        share: the share of the optimum that the paper's lemmas prove for the rounded optimum with these caps.
    """

    model: ModelArrays
    caps: Ints
    share: float


def round_scenario(scenario: Scenario, accuracy: float, coarsening: float = 1.0) -> RoundedProblem:
    """Round at the paper's ε = `accuracy`, on grids whose steps are `coarsening` times the paper's."""
    horizon = scenario.horizon
    gamma = scenario.gamma or math.e
    revenue = np.array([service.revenue for service in scenario.services])
    join = np.array([service.join_prob for service in scenario.services])
    rate = np.array([service.mean_capacity for service in scenario.services])
    step = accuracy * coarsening
    rate_step = step / math.log(horizon / accuracy)

    lower_bound = max(scenario.arrival_prob) * float((revenue * join * rate).max())
    low_revenue = step_1a_round_revenues(revenue, step, accuracy * lower_bound / horizon)
    low_rate = step_1b_round_service_rates(rate, horizon, rate_step)
    caps = step_1c_truncate_queues(low_rate, horizon, gamma, accuracy)
    low_join = step_1d_round_joining_probabilities(join, horizon, step)
    # A service that earns nothing only adds states.
    caps[(low_revenue == 0) | (low_join == 0)] = 0

    # The paper's β: the least ratio of rounded to true joining probability below the caps.
    used = caps > 0
    drift = (caps[used] - 1) * (1 / low_rate[used] - 1 / rate[used])
    beta = float((low_join[used] / join[used] * gamma**-drift).min(initial=1.0))
    share = (1 - 2 * accuracy) * (1 - rate_step) * (1 - accuracy) * beta if coarsening == 1 else 0.0

    rounded = Scenario.from_arrays(
        horizon=horizon,
        arrival_prob=scenario.arrival_prob,
        gamma=gamma,
        revenue=low_revenue,
        join_prob=low_join,
        service_prob=low_rate,
        name=f"{scenario.name} (rounded)",
    )
    model = ModelArrays(rounded)
    _, first_of_kind = np.unique(model.kind, return_index=True)
    return RoundedProblem(model=model, caps=caps[first_of_kind], share=share)


def step_1a_round_revenues(revenue: Floats, step: float, negligible: float) -> Floats:
    """Round revenues down to a grid that runs from the largest to its first point at or below `negligible`."""
    if negligible == 0:
        return np.zeros_like(revenue)
    largest = float(revenue.max())
    lowest = round_down(np.array([negligible]), largest, step)[0]
    # A scenario takes no smaller revenue. That is still no more than the true one, and nearer to it.
    low = np.maximum(round_down(revenue, largest, step), np.minimum(revenue, limits.MIN_REVENUE))
    return np.where(revenue >= lowest, low, 0.0)


def step_1b_round_service_rates(rate: Floats, horizon: int, step: float) -> Floats:
    return round_down(rate, 1 / horizon, step)


def step_1c_truncate_queues(rate: Floats, horizon: int, gamma: float, accuracy: float) -> Ints:
    """The caps ⌈Λ⌉ for rounded service rates. No queue can exceed the horizon, so no cap does."""
    rate_step = accuracy / math.log(horizon / accuracy)
    thresholds = rate * (1 + rate_step) * np.log(horizon / (rate * accuracy)) / math.log(gamma)
    return np.minimum(np.ceil(thresholds), horizon).astype(np.int64)


def step_1d_round_joining_probabilities(join: Floats, horizon: int, step: float) -> Floats:
    return round_down(join, 1 / horizon, step)


def round_down(values: Floats, anchor: float, step: float) -> Floats:
    """Round down to the grid anchor·(1 + step)^m, for every integer m; 0 stays 0."""
    positive = np.where(values > 0, values, anchor)
    powers = np.floor(np.log(positive / anchor) / math.log1p(step) + _ALLOWANCE)
    low = np.minimum(anchor * np.exp(powers * math.log1p(step)), values)
    # A grid point can be too small for a float.
    return np.where(low > 0, low, values)
