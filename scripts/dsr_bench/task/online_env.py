"""A learner's environment, in which each episode is run once and its actions are recorded."""

import os
import warnings
from collections.abc import Callable

import numpy as np
from gymnasium.error import ResetNeeded

from dsr_bench.task.budget import MAX_RUNNING_PROGRESS, BudgetExhausted
from dsr_bench.task.envs import ResetResult, StepResult, TaskEnv
from dsr_gym import DSREnv, Scenario
from dsr_gym.support import limits

_BYTES_PER_ACTION = 2
# A learner that keeps stepping after so many `BudgetExhausted` errors must be catching them.
_ERROR_COUNT_FOR_WARNING = 10


class EpisodeRecorder:
    """Runs the episodes with the seeds `first_seed`, `first_seed + 1`, …, and records the learner's actions.

    Attributes:
        actions: by episode and period; 0 for a period that was not run.
        episode_lengths: the number of periods that were run of each episode.
    """

    def __init__(
        self, scenario: Scenario, episode_count: int, first_seed: int, progress: Callable[[float], None] | None = None
    ) -> None:
        action_count = episode_count * scenario.horizon
        description = f"the actions of {episode_count:,} episodes"
        limits.check_table(description, action_count, _BYTES_PER_ACTION, "fewer episodes")
        self.actions = np.zeros((episode_count, scenario.horizon), np.int16)
        self.episode_lengths = np.zeros(episode_count, np.int64)
        self._env = DSREnv(scenario)
        self._first_seed = first_seed
        self._progress = progress
        self._episode_index = 0
        self._has_reset = False
        self._pid = os.getpid()
        self._budget_error_count = 0

    def create_env(self) -> TaskEnv:
        """Create the learner's environment. `reset` ignores its seed, and a step past the last episode raises."""
        return TaskEnv(self._env, lambda seed: self._reset(), lambda action: self._step(action))

    def _check_process(self) -> None:
        if os.getpid() != self._pid:
            raise RuntimeError("a learner's environment cannot be used in another process; use it as it is")

    def _reset(self) -> ResetResult:
        """Start the next episode. One without any step has revealed nothing, and is started again."""
        self._check_process()
        episode_count = len(self.episode_lengths)
        if self._episode_index < episode_count and self.episode_lengths[self._episode_index]:
            self._episode_index += 1
            if self._progress:
                self._progress(min(self._episode_index / episode_count, MAX_RUNNING_PROGRESS))
        self._has_reset = True
        return self._env.reset(seed=self._first_seed + self._episode_index)

    def _step(self, action: int) -> StepResult:
        self._check_process()
        if not self._has_reset:
            raise ResetNeeded("call reset() before step()")
        index = self._episode_index
        episode_count, horizon = self.actions.shape
        if index == episode_count or self.episode_lengths[-1] == horizon:
            self._budget_error_count += 1
            if self._budget_error_count == _ERROR_COUNT_FOR_WARNING:
                warnings.warn("a learner steps past its budget; a bare `except:` keeps it from ending", stacklevel=4)
            raise BudgetExhausted
        result = self._env.step(action)
        self.actions[index, self.episode_lengths[index]] = action
        self.episode_lengths[index] += 1
        return result
