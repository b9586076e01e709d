"""The argument of a trainer."""

import os
import tempfile
import uuid
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv

from dsr_bench.task.budget import SharedCounter, StepBudget
from dsr_bench.task.envs import StepResult, TaskEnv, TaskVectorEnv, get_revenues
from dsr_bench.task.seeding import GeneratorSource
from dsr_gym import DSREnv, DSRVectorEnv, InputWarning, Scenario, load_scenario
from dsr_gym.scenario.lookup import ScenarioLike
from dsr_gym.simulation.seed_ranges import Purpose, derive_seed
from dsr_gym.support.errors import require_extra, whole_number

if TYPE_CHECKING:
    from stable_baselines3.common.callbacks import BaseCallback
    from stable_baselines3.common.vec_env import VecEnv

CheckpointHandler = Callable[[object, int], None]
"""Evaluates a checkpoint. Its arguments are the policy and the steps used so far."""

# The number of seeds that follow any derived seed within the range of its purpose.
_SEED_RANGE_SIZE = 2**58
_CHECKPOINT_COUNT = 10


class TrainingTask:
    """A simulator of one scenario and a budget of steps, without the scenario itself.

    The leaderboard passes one to each trainer. Create your own to debug a trainer. All of its environments give the
    observations, `info` and `"net"` rewards of `DSR-v0`, and none runs an episode on which a policy is evaluated.
    It can be sent to other processes of this machine, whose steps count against the same budget.

    Args:
        scenario: a built-in name, a path, a dict or a `Scenario`.
        steps: the budget, for all environments together.
        seed: the index of the training seed, as in a row's `training_seeds`.
        progress: called periodically with the fraction of the budget that is used.
        folder: the training's directory; by default a new temporary one.
        run_id: the training's identifier; by default a random one.

    Attributes:
        steps: the budget.
        seed: a 32-bit seed for the algorithm. It differs between scenarios, so that they are independent trials.
        revenue: what a customer pays at each service.
        horizon: the number of steps in an episode.
        run_id: a string that is unique within the output directory and safe in a path, for TensorBoard or W&B.

    Example:
        >>> task = TrainingTask("bistros", steps=1000)
        >>> envs = task.vector_env(8)
        >>> observations, infos = envs.reset()
        >>> observations, rewards, terminated, truncated, infos = envs.step(envs.action_space.sample())
        >>> task.steps_used
        8
    """

    def __init__(
        self,
        scenario: ScenarioLike,
        steps: int,
        seed: int = 0,
        progress: Callable[[float], None] | None = None,
        *,
        folder: Path | None = None,
        run_id: str | None = None,
        _on_checkpoint: CheckpointHandler | None = None,
        _scratch_directory: Path | None = None,
    ) -> None:
        loaded = load_scenario(scenario)
        self.steps = whole_number("steps", steps, 1)
        self.revenue = get_revenues(loaded)
        self.horizon = loaded.horizon
        self.run_id = run_id or uuid.uuid4().hex
        entropy = np.random.SeedSequence([whole_number("seed", seed), int(loaded.fingerprint, 16)])
        # Half the range, so that an algorithm can add an offset.
        self.seed = int(entropy.generate_state(1)[0]) // 2
        self._directory = folder
        self._budget = StepBudget(self.steps, SharedCounter.create(_scratch_directory), progress)
        self._create_env = partial(_create_env, loaded)
        self._first_seed = derive_seed(self.seed, Purpose.TRAINING)
        self._generators = GeneratorSource(self.seed)
        self._on_checkpoint = _on_checkpoint
        self._checkpoint_pid = os.getpid() if _on_checkpoint else None
        self._last_checkpoint_steps = 0

    @property
    def folder(self) -> Path:
        """The directory for the training's own files. It is empty at first, and never deleted or replaced."""
        self._directory = self._directory or Path(tempfile.mkdtemp(prefix="dsr-training-"))
        return self._directory

    @property
    def steps_used(self) -> int:
        """The steps so far. One step of a vector environment consumes `num_envs` steps."""
        return self._budget.steps_used

    def env(self) -> gym.Env[Any, Any]:
        """Create a Gymnasium environment."""
        env = self._create_env(DSREnv)
        env.np_random = self._generators.spawn_generator()
        count_steps = self._budget.count_steps

        def step(action: int) -> StepResult:
            result = env.step(action)
            count_steps(1)
            return result

        return TaskEnv(env, lambda seed: env.reset(seed=self._map_seed(seed)), step).set_factory(partial(self.env))

    def vector_env(
        self, num_envs: int = 1, autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP
    ) -> VectorEnv[Any, Any, Any]:
        """Create a Gymnasium vector environment, which is the fastest of the three.

        Args:
            num_envs: the number of parallel environments.
            autoreset_mode: as for `DSRVectorEnv`. With `"NextStep"`, the step that only resets an episode counts too.
        """
        env = self._create_env(DSRVectorEnv, num_envs=num_envs, autoreset_mode=autoreset_mode)
        env.np_random = self._generators.spawn_generator()
        task_env = TaskVectorEnv(env, self._budget.count_steps, self._map_seed)
        return task_env.set_factory(partial(self.vector_env, num_envs, autoreset_mode))

    def sb3_env(self, n_envs: int = 1) -> "VecEnv":
        """Create a stable-baselines3 `VecEnv`.

        Args:
            n_envs: the number of parallel environments.
        """
        require_extra("train", "stable_baselines3")
        from dsr_agents import make_vec_env
        from dsr_bench.task.sb3 import TaskVecEnv

        seed = int(self._generators.generator.integers(_SEED_RANGE_SIZE))
        env = self._create_env(make_vec_env, n_envs=n_envs, seed=seed)
        return TaskVecEnv(env, self._budget.count_steps, self._map_seed).set_factory(partial(self.sb3_env, n_envs))

    def checkpoint(self, policy: object) -> None:
        """Add a point to the learning curve, if another tenth of the budget has been used since the last one.

        Otherwise this returns at once, so call it as often as you like. It evaluates a copy of the policy, costs no
        steps, and restores the random generators. On a task that you have created yourself, it does nothing.

        Args:
            policy: the current policy, in the form in which the trainer would return it.
        """
        steps_used = self.steps_used
        if self._checkpoint_pid is None or _CHECKPOINT_COUNT * (steps_used - self._last_checkpoint_steps) < self.steps:
            return
        self._last_checkpoint_steps = steps_used
        if self._on_checkpoint and self._checkpoint_pid == os.getpid():
            self._on_checkpoint(policy, steps_used)
        else:
            message = "a checkpoint was skipped: only the trainer's own process can call task.checkpoint"
            warnings.warn(message, InputWarning, stacklevel=2)

    def sb3_callback(self) -> "BaseCallback":
        """Create a stable-baselines3 callback that calls `checkpoint` with the model before each rollout."""
        require_extra("train", "stable_baselines3")
        from dsr_bench.task.sb3 import CurveCallback

        return CurveCallback(self.checkpoint)

    def _close(self) -> None:
        """End the training. Raise `OverBudget` if it was stopped."""
        self._checkpoint_pid = None
        self._budget.close()

    def _map_seed(self, seed: int | None) -> int | None:
        """Map a trainer's seed into the range for training, which contains no evaluation episode."""
        return None if seed is None else self._first_seed + whole_number("seed", seed) % _SEED_RANGE_SIZE

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_on_checkpoint": None}

    def __copy__(self) -> Self:
        """Return the task itself, since there is only one budget."""
        return self

    def __deepcopy__(self, memo: object) -> Self:
        return self


def _create_env(scenario: Scenario, env_factory: Callable[..., Any], **arguments: Any) -> Any:
    return env_factory(scenario=scenario, **arguments)
