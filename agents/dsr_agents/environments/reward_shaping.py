"""One scenario as training sees it: environments spread over the horizon, and rewards near zero."""

from collections.abc import Mapping

import numpy as np
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from dsr_agents.environments.sb3_vec_env import NativeVecEnv
from dsr_agents.networks.actor_critic import reward_unit
from dsr_baselines.accounting.lp_values import LPValues
from dsr_gym import Scenario
from dsr_gym.scenario.observations import ELAPSED_COLUMN
from dsr_gym.simulation.dynamics import PERIOD
from dsr_gym.simulation.model_arrays import model_of
from dsr_gym.support.arrays import Array, Ints, Observations

_BINS = 100
# The running means follow about this many rewards in each bin.
_MEMORY = 4000


class ShapedVecEnv(NativeVecEnv):
    """Environments whose rewards are scaled, and centred on their running mean at that time of the episode.

    What is subtracted depends on the period alone, so the best policy stays the same. Without it, the values
    of a long episode would dwarf the differences between actions. With a `guide`, the reward is minus its regret.
    """

    def __init__(self, scenario: Scenario, n_envs: int, reward: str, guide: LPValues | None) -> None:
        super().__init__(scenario, n_envs, reward)
        self._guide = guide
        self._horizon = scenario.horizon
        self._unit = reward_unit(model_of(scenario))
        self._means = np.zeros(min(_BINS, scenario.horizon))
        self._counts = np.zeros_like(self._means)

    def reset(self) -> Observations:
        """Start each environment's first episode at a period of its own, so that every rollout sees all of them."""
        observations = super().reset()
        periods = np.arange(self.num_envs) * self._horizon // self.num_envs
        self._simulator.clock[PERIOD] = periods
        observations[:, ELAPSED_COLUMN] = periods / self._horizon
        return observations

    def step_wait(self) -> VecEnvStepReturn:
        period = self._simulator.clock[PERIOD].copy()
        queues = self._simulator.queues.copy()
        actions = self._actions
        observations, rewards, dones, infos = super().step_wait()
        if self._guide and actions is not None:
            rewards = -self._guide.regrets(period, queues, actions).total
        bins = period * len(self._means) // self._horizon
        self._update_means(bins, rewards)
        shaped = (rewards - self._means[bins]) / self._unit
        return observations, shaped.astype(np.float32), dones, infos

    def _update_means(self, bins: Ints, rewards: Array) -> None:
        counts = np.bincount(bins, minlength=len(self._means))
        self._counts = np.minimum(self._counts, _MEMORY) + counts
        excess = np.bincount(bins, rewards, len(self._means)) - counts * self._means
        self._means += excess / np.maximum(self._counts, 1)

    def snapshot(self) -> dict[str, Array]:
        return {"means": self._means, "counts": self._counts, **super().snapshot()}

    def restore(self, saved: Mapping[str, Array]) -> None:
        super().restore(saved)
        self._means[:] = saved["means"]
        self._counts[:] = saved["counts"]
