"""A scenario's parameters as numbers that follow the plain observation."""

from functools import lru_cache
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from dsr_gym.scenario.definition import Scenario
from dsr_gym.scenario.lookup import ScenarioLike, load_scenario
from dsr_gym.scenario.observations import ELAPSED_COLUMN, read_observation
from dsr_gym.simulation.batch import Simulator
from dsr_gym.simulation.model_arrays import ModelArrays
from dsr_gym.simulation.stack import ScenarioStack, StackedScenario
from dsr_gym.support import limits
from dsr_gym.support.arrays import Array, Ints, Observations
from dsr_gym.wrappers.simulator_features import SimulatorFeatures

CURVE_LENGTH = 8
# The place of T among the features that never change.
_HORIZON = 0


def with_scenario(observation: ArrayLike, scenario: ScenarioLike) -> Observations:
    """Append the scenario's parameters to observations, to play a policy that was trained with `ObserveScenario`.

    After the plain observation come λ now, the mean λ of the periods that are left, and T. Then each service has ten
    numbers: r, ξ, and a(0) to a(7).

    Args:
        observation: one observation of shape (n + 2,), or a batch of shape (batch, n + 2).
        scenario: the scenario that the observation comes from.
    """
    scenario = load_scenario(scenario)
    read_observation(observation, scenario.n_services, scenario.horizon)
    plain = np.asarray(observation, dtype=np.float32)
    batch = np.atleast_2d(plain)
    extended = _extended(batch, _stacked_features(scenario), np.zeros(len(batch), int))
    return extended.reshape(*plain.shape[:-1], -1)


class ScenarioFeatures(SimulatorFeatures):
    """`with_scenario` for a simulator."""

    def __init__(self, simulator: Simulator) -> None:
        super().__init__(simulator)
        simulator.stack.add(_features)

    def space(self, plain_space: Any) -> "spaces.Space[Any]":
        return extended_space(plain_space)

    def of_rows(self, observations: Observations, rows: Ints) -> Observations:
        return _extended(observations, self._simulator.stack.arrays, rows)


def extended_space(plain_space: Any) -> "spaces.Space[Any]":
    """The space of an observation from `with_scenario`."""
    each_service = [limits.MAX_REVENUE, limits.MAX_CAPACITY, *[1] * CURVE_LENGTH]
    n_services = len(plain_space.high) - 2
    high = np.r_[plain_space.high, 1, 1, limits.MAX_HORIZON, each_service * n_services]
    return spaces.Box(0, high.astype(np.float32), dtype=np.float32)


def arrival_outlook(model: ModelArrays) -> Array:
    """λ now and its mean over the periods that are left, for each period and the end, (T + 1, 2)."""
    by_period = np.zeros((model.horizon + 1, 2), np.float32)
    by_period[:-1, 0] = model.arrival
    by_period[:-1, 1] = np.cumsum(model.arrival[::-1])[::-1] / np.arange(model.horizon, 0, -1)
    return by_period


def _extended(observations: Observations, stacked: dict[str, Array], rows: Ints) -> Observations:
    constant = stacked["constant_features"].take(rows, axis=0)
    periods = np.rint(observations[:, ELAPSED_COLUMN].astype(float) * constant[:, _HORIZON]).astype(np.int64)
    return np.hstack([observations, stacked["period_features"][rows, periods], constant])


def _features(model: ModelArrays) -> dict[str, Array]:
    """A scenario's features: those for each period, and those that never change, which begin with T."""
    services = np.column_stack([model.revenue, model.rate, model.joining(CURVE_LENGTH).T])[model.kind]
    constant = np.append(model.horizon, services).astype(np.float32)
    return {"period_features": arrival_outlook(model), "constant_features": constant}


@lru_cache(maxsize=2048)
def _stacked_features(scenario: Scenario) -> dict[str, Array]:
    return ScenarioStack([_features], [StackedScenario(scenario)]).arrays
