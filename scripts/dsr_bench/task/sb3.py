"""A task's stable-baselines3 environment and checkpoint callback."""

from collections.abc import Callable, Sequence

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from dsr_agents.environments.sb3_vec_env import BatchedVecEnv
from dsr_bench.task.envs import SeedMap, UncopyableEnv, check_reset_options
from dsr_gym.support.arrays import Array, Bools, Observations
from dsr_gym.wrappers.wrapped import EnvProxy


class TaskVecEnv(UncopyableEnv, BatchedVecEnv):
    """A `VecEnv` without access to its scenario. The arguments are those of `TaskVectorEnv`."""

    def __init__(self, env: VecEnv, count_steps: Callable[[int], None], map_seed: SeedMap) -> None:
        EnvProxy.__init__(self, env)
        BatchedVecEnv.__init__(self, env.num_envs, env.observation_space, env.action_space)
        self._count_steps = count_steps
        self._seed: Callable[[int], object] = lambda seed: env.seed(map_seed(seed))
        self._reset: Callable[[], object] = lambda: env.reset()
        self._step_async: Callable[[Array], None] = lambda actions: env.step_async(actions)
        self._step_wait: Callable[[], VecEnvStepReturn] = lambda: env.step_wait()
        self._get_masks: Callable[[], list[Bools]] = lambda: env.env_method("action_masks")
        # The underlying environment updates this list in place.
        self.reset_infos = env.reset_infos

    def seed(self, seed: int | None = None) -> Sequence[int | None]:
        if seed is None:
            return [None] * self.num_envs
        self._seed(seed)
        return range(seed, seed + self.num_envs)

    def reset(self) -> Observations:
        all_options = self._options
        self._reset_options()
        for options in all_options:
            check_reset_options(options)
        return np.asarray(self._reset())

    def step_async(self, actions: Array) -> None:
        self._step_async(actions)

    def step_wait(self) -> VecEnvStepReturn:
        result = self._step_wait()
        self._count_steps(self.num_envs)
        return result

    def action_masks(self) -> Bools:
        return np.array(self._get_masks())

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        """Report a `Monitor` and no other wrapper, since the last info of an episode holds `episode`."""
        return [wrapper_class is Monitor for _ in self._get_indices(indices)]


class CurveCallback(BaseCallback):
    """Calls `checkpoint` with the model before each rollout, when it has learned from all steps so far."""

    def __init__(self, checkpoint: Callable[[object], None]) -> None:
        super().__init__()
        self._checkpoint = checkpoint

    def _on_rollout_start(self) -> None:
        self._checkpoint(self.model)

    def _on_step(self) -> bool:
        return True
