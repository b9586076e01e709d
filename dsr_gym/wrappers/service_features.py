"""An observation with a row for each service, which one network can read whatever their number."""

from functools import lru_cache
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from dsr_gym.scenario.definition import Scenario
from dsr_gym.scenario.lookup import ScenarioLike, load_scenario
from dsr_gym.scenario.observations import ELAPSED_COLUMN, JOINED_COLUMN, QUEUE_COLUMNS, read_observation
from dsr_gym.simulation.batch import Simulator
from dsr_gym.simulation.dynamics import LAST_LENGTH, N_PERIODS, N_SERVICES
from dsr_gym.simulation.model_arrays import ModelArrays
from dsr_gym.simulation.stack import ScenarioStack, StackedScenario
from dsr_gym.simulation.step_model import dynamics_arrays
from dsr_gym.support import limits
from dsr_gym.support.arrays import Array, Floats, Ints, Observations, frozen
from dsr_gym.support.kernels.compilation import in_place_kernel
from dsr_gym.wrappers.scenario_features import CURVE_LENGTH, arrival_outlook
from dsr_gym.wrappers.simulator_features import SimulatorFeatures

# Users' trained agents depend on the order of both.
SERVICE_FEATURES = (
    "queue",
    "join_prob",
    "revenue",
    "mean_capacity",
    "service_prob",
    *(f"join_prob_at_{length}" for length in range(CURVE_LENGTH)),
)
"""The names of the columns of `observation["services"]`, in their order."""
SHARED_FEATURES = ("elapsed", "periods_left", "arrival_prob", "mean_arrival_prob", "joined")
"""The names of the entries of `observation["shared"]`, in their order."""

_QUEUE = SERVICE_FEATURES.index("queue")
_JOIN_PROB = SERVICE_FEATURES.index("join_prob")


def by_service(observation: ArrayLike, scenario: ScenarioLike) -> dict[str, Array]:
    """Turn plain observations into the dictionary of `ObserveServices`, to play a policy that was trained with it.

    `"services"` has a row for each service, with the columns `SERVICE_FEATURES`. `"shared"` has the entries
    `SHARED_FEATURES`. `"mask"` has a bool for each action, and is false only for a service that `pad=True` has added.

    Args:
        observation: one observation of shape (n + 2,), or a batch of shape (batch, n + 2).
        scenario: the scenario that the observation comes from.

    Example:
        >>> seen = by_service(load_scenario("bistros").observation(queues=[2, 0, 1, 0]), "bistros")
        >>> seen["services"][:, SERVICE_FEATURES.index("queue")].tolist()
        [2.0, 0.0, 1.0, 0.0]
    """
    scenario = load_scenario(scenario)
    is_single = read_observation(observation, scenario.n_services, scenario.horizon).single
    batch = np.atleast_2d(np.asarray(observation, dtype=np.float32))
    seen = _by_service(batch, _stacked_features(scenario), np.zeros(len(batch), np.int64))
    return {key: values[0] for key, values in seen.items()} if is_single else seen


class ServiceFeatures(SimulatorFeatures):
    """`by_service` for a simulator."""

    def __init__(self, simulator: Simulator) -> None:
        super().__init__(simulator)
        simulator.stack.add(_features)

    def space(self, plain_space: Any) -> spaces.Dict:
        return services_space(plain_space.high[QUEUE_COLUMNS])

    def of_rows(self, observations: Observations, rows: Ints) -> dict[str, Array]:
        return _by_service(observations, self._simulator.stack.arrays, rows)


def services_space(longest_queues: Array) -> spaces.Dict:
    """The space of one observation, given the bound on each queue."""
    highest = {"revenue": limits.MAX_REVENUE, "mean_capacity": limits.MAX_CAPACITY, "periods_left": limits.MAX_HORIZON}
    services = np.tile([highest.get(name, 1) for name in SERVICE_FEATURES], (len(longest_queues), 1))
    services[:, _QUEUE] = longest_queues
    shared = np.array([highest.get(name, 1) for name in SHARED_FEATURES])
    return spaces.Dict(
        {
            "services": spaces.Box(0, services.astype(np.float32), dtype=np.float32),
            "shared": spaces.Box(0, shared.astype(np.float32), dtype=np.float32),
            "mask": spaces.Box(0, 1, (len(longest_queues) + 1,), dtype=np.bool_),
        }
    )


def _by_service(observations: Observations, stacked: dict[str, Array], rows: Ints) -> dict[str, Array]:
    sizes = stacked["sizes"][rows]
    services = stacked["service_features"].take(rows, axis=0)
    # Read-only views have one type for the compiler, whether or not the stack owns the arrays.
    join = frozen(stacked["join"].view())
    kind = frozen(stacked["kind"].view())
    _fill_queues(np.ascontiguousarray(observations, np.float32), rows, sizes, join, kind, services)

    elapsed = observations[:, ELAPSED_COLUMN]
    periods = np.rint(elapsed.astype(float) * sizes[:, N_PERIODS]).astype(np.int64)
    arrivals = stacked["period_features"][rows, periods]
    shared = np.column_stack([elapsed, sizes[:, N_PERIODS] - periods, arrivals, observations[:, JOINED_COLUMN]])
    mask = np.arange(services.shape[1] + 1) <= sizes[:, N_SERVICES, None]
    return {"mask": mask, "services": services, "shared": shared.astype(np.float32)}


@in_place_kernel
def _fill_queues(
    observations: Observations, rows: Ints, sizes: Ints, join: Floats, kind: Ints, services: Array
) -> None:
    """Write the two columns that change. The table already has their values for an empty queue."""
    for b in range(len(observations)):
        for j in range(sizes[b, N_SERVICES]):
            if observations[b, j] > 0:
                length = min(int(observations[b, j]), sizes[b, LAST_LENGTH])
                services[b, j, _QUEUE] = observations[b, j]
                services[b, j, _JOIN_PROB] = join[rows[b], length, kind[rows[b], j]]


def _features(model: ModelArrays) -> dict[str, Array]:
    """A scenario's features: those of each service at an empty queue, and those for each period."""
    columns = {
        "queue": np.zeros(len(model.kinds)),
        "join_prob": model.join[0],
        "revenue": model.revenue,
        "mean_capacity": model.rate,
        "service_prob": model.at_least[1],
    }
    columns |= {f"join_prob_at_{length}": chances for length, chances in enumerate(model.joining(CURVE_LENGTH))}
    by_kind = np.column_stack([columns[name] for name in SERVICE_FEATURES])
    return {"service_features": by_kind[model.kind].astype(np.float32), "period_features": arrival_outlook(model)}


@lru_cache(maxsize=64)
def _stacked_features(scenario: Scenario) -> dict[str, Array]:
    return ScenarioStack([dynamics_arrays, _features], [StackedScenario(scenario)]).arrays
