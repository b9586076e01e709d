"""Scenarios and one form of reward, as the compiled dynamics take them."""

import numpy as np

from dsr_gym.simulation.dynamics import INCREMENT, REWARDS, THRESHOLD, StepModel
from dsr_gym.simulation.model_arrays import ModelArrays
from dsr_gym.simulation.stack import Describe, ScenarioStack
from dsr_gym.support import limits
from dsr_gym.support.arrays import Array, Floats, Ints, aligned, frozen
from dsr_gym.support.kernels.compilation import in_place_kernel
from dsr_gym.support.wording import suggestion

# The capacities of this many services are drawn in one run, which fits the fastest cache.
_RUN = 1024


def describers_for(reward: str) -> list[Describe]:
    """The functions that give the arrays which this form of reward needs."""
    if reward not in REWARDS:
        raise ValueError(f"unknown reward {reward!r}; {suggestion(reward, REWARDS)}")
    return [dynamics_arrays, expected_reward_arrays] if reward == "expected" else [dynamics_arrays]


def dynamics_arrays(model: ModelArrays) -> dict[str, Array]:
    """One scenario's rows of the tables in `StepModel`, apart from the expected rewards."""
    return {
        "sizes": np.array([model.horizon, len(model.join) - 1, model.n_services], np.int64),
        "arrival": model.arrival,
        "join": model.join,
        "kind": model.kind,
        "revenue": model.revenue[model.kind],
        "initial": model.initial[model.kind],
        "capacities": _capacity_steps(model),
    }


def expected_reward_arrays(model: ModelArrays) -> dict[str, Array]:
    return {"expected_reward": model.expected_rewards.table}


def _capacity_steps(model: ModelArrays) -> Array:
    """Each service's capacity distribution as a staircase over a 32-bit draw: thresholds and increments."""
    levels = max(*(model.capacity[1:] > 0).sum(axis=0).tolist(), 1)
    limits.check_table("the capacity distributions", levels * max(model.n_services, _RUN))
    steps = np.zeros((2, levels, model.n_services), dtype=np.uint32)
    _fill_steps(model.capacity, model.at_least, model.kind, steps)
    return steps


@in_place_kernel
def _fill_steps(capacity: Floats, at_least: Floats, kind: Ints, steps: Array) -> None:
    for j in range(len(kind)):
        level = 0
        last_size = 0
        for size in range(1, len(capacity)):
            if capacity[size, kind[j]] > 0:
                steps[THRESHOLD, level, j] = max(round(at_least[size, kind[j]] * 2.0**32), 1) - 1
                steps[INCREMENT, level, j] = size - last_size
                level = level + 1
                last_size = size


def step_model_of(stack: ScenarioStack, reward: str, listed: Ints, rows: Ints) -> StepModel:
    """The model for environments that play these `rows` of the stack now, and draw their next ones from `listed`."""
    # Read-only views have one type for the compiler, whether or not the stack owns the arrays.
    arrays = {"expected_reward": np.zeros((1, 1, 1, 1))} | stack.arrays
    tables = {name: frozen(array.view()) for name, array in arrays.items() if name in StepModel._fields}
    used = np.flatnonzero(np.bincount(np.concatenate([listed, rows])))
    capacities = tables["capacities"][used]
    # A level that no scenario in use has would only cost time.
    levels = max(int(capacities[:, INCREMENT].any(axis=(0, 2)).sum()), 1)
    n = capacities.shape[3]
    shared = bool((capacities == capacities[0]).all())
    in_a_run = max(1, min(len(rows), _RUN // n))
    if shared:
        rows = rows[:in_a_run]
    limits.check_table("the capacity distributions of the parallel environments", levels * len(rows) * n)
    side_by_side = tables["capacities"][rows, :, :levels].transpose(1, 2, 0, 3).reshape(2, levels, -1)
    return StepModel(
        reward_form=REWARDS.index(reward),
        any_initial=bool(tables["initial"][used].any()),
        shared_capacities=shared,
        listed=listed,
        capacity_steps=aligned(side_by_side),
        draw_room=aligned(np.zeros(in_a_run * n, np.uint32)),
        **tables,
    )
