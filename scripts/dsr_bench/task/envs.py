"""The Gymnasium environments of a task: `DSR-v0` without access to its scenario."""

from collections.abc import Callable, Iterable, Sequence
from multiprocessing.context import get_spawning_popen
from typing import Any, Self

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv

from dsr_gym import DSREnv, DSRVectorEnv, Scenario
from dsr_gym.support.arrays import Array, Bools, Floats, Ints, Observations, frozen
from dsr_gym.wrappers.wrapped import EnvProxy

ResetResult = tuple[Observations, dict[str, Any]]
StepResult = tuple[Observations, float, bool, bool, dict[str, Any]]
SeedMap = Callable[[int | None], int | None]


class UncopyableEnv(EnvProxy):
    """An environment that cannot be copied, since a copy would reveal its future random numbers."""

    _factory: Callable[[], object] | None = None

    def set_factory(self, factory: Callable[[], object]) -> Self:
        """Set the function that creates a replacement in a process that is being spawned."""
        self._factory = factory
        return self

    def __reduce_ex__(self, protocol: object) -> tuple[Any, ...]:
        if self._factory and get_spawning_popen():
            return self._factory, ()
        hint = "; pass the task, or task.env, and create a new one there" if self._factory else ""
        raise TypeError(f"an environment with a budget cannot be copied or pickled{hint}")


def check_reset_options(options: dict[str, Any] | None) -> None:
    """Raise `ValueError` if `options` choose the initial state of an episode."""
    if forbidden := {"period", "queues", "scenario"} & set(options or ()):
        raise ValueError(f"a learner or a trainer cannot choose the {min(forbidden)} of an episode")


def get_revenues(scenario: Scenario) -> Floats:
    return frozen(np.array([service.revenue for service in scenario.services], dtype=float))


class TaskEnv(UncopyableEnv, gym.Env[Observations, int]):
    """The observations, `"net"` rewards and info of `DSR-v0`.

    Args:
        env: the underlying environment, which no attribute refers to.
        reset, step: closures that run it. A bound method would expose its owner.

    Attributes:
        revenue: r, for each service.
        horizon: T.
    """

    def __init__(
        self, env: DSREnv, reset: Callable[[int | None], ResetResult], step: Callable[[int], StepResult]
    ) -> None:
        EnvProxy.__init__(self, env)
        self.observation_space = env.observation_space
        self.action_space = env.action_space
        self.revenue = get_revenues(env.scenario)
        self.horizon = env.scenario.horizon
        self._reset = reset
        self._step = step

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> ResetResult:
        check_reset_options(options)
        seed = None if seed is None else int(seed)
        # This seeds `np_random` for wrappers. The episode does not draw from it.
        super().reset(seed=seed)
        return self._reset(seed)

    def step(self, action: int) -> StepResult:
        return self._step(action)

    def action_masks(self) -> Bools:
        """Return the mask for MaskablePPO. Every action is valid."""
        return np.ones(len(self.revenue) + 1, dtype=bool)

    def render(self) -> None:
        gym.logger.warn("this environment renders nothing, since the image would show the scenario")


class TaskVectorEnv(UncopyableEnv, VectorEnv[Observations, Ints, Array]):
    """The vector version of `TaskEnv`.

    Args:
        env: the underlying environment.
        count_steps: called with `num_envs` before each step returns.
        map_seed: maps each seed into the range for training.
    """

    def __init__(self, env: DSRVectorEnv, count_steps: Callable[[int], None], map_seed: SeedMap) -> None:
        EnvProxy.__init__(self, env)
        self.num_envs = env.num_envs
        self.autoreset_mode = env.autoreset_mode
        self.metadata = env.metadata | {"render_modes": []}
        self.single_observation_space = env.single_observation_space
        self.single_action_space = env.single_action_space
        self.observation_space = env.observation_space
        self.action_space = env.action_space
        self._count_steps = count_steps
        self._map_seed = map_seed
        self._reset: Callable[..., ResetResult] = lambda seeds, options: env.reset(seed=seeds, options=options)
        self._step: Callable[[Ints], Any] = lambda actions: env.step(actions)
        self.action_masks: Callable[[], Bools] = lambda: env.action_masks()

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> ResetResult:
        check_reset_options(options)
        if isinstance(seed, Iterable):
            seeds = list(seed)
            result = self._reset(list(map(self._map_seed, seeds)), options)
            seed = seeds[0]
        else:
            result = self._reset(self._map_seed(seed), options)
        # This seeds `np_random` for wrappers. The episodes do not draw from it.
        super().reset(seed=None if seed is None else int(seed))
        return result

    def step(self, actions: Ints) -> tuple[Observations, Array, Array, Array, dict[str, Any]]:
        result = self._step(actions)
        self._count_steps(self.num_envs)
        return result
