"""Many scenarios as a general agent trains on them."""

from collections.abc import Callable, Mapping

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from dsr_agents.environments.sb3_vec_env import BatchedVecEnv
from dsr_agents.networks.congestion_features import congestion_features
from dsr_agents.networks.scenario_tables import feature_arrays, tables_from
from dsr_agents.networks.shortlist_features import LENGTH
from dsr_agents.networks.shortlist_view import Sight, view
from dsr_gym import Scenario
from dsr_gym.simulation.batch import Simulator
from dsr_gym.simulation.dynamics import PERIOD, ROW, TERMINATED
from dsr_gym.simulation.stack import StackedScenario
from dsr_gym.simulation.step_model import expected_reward_arrays
from dsr_gym.support.arrays import Array, Bools, Observations

GROUP = 32
# Makes a reward relative to the group's mean one relative to the other members', in halves of the typical revenue.
_REWARD_SCALE = 2 * GROUP / (GROUP - 1)


class ShortlistVecEnv(BatchedVecEnv):
    """Groups of environments, each on a scenario that is replaced after one episode. Actions are shortlist entries.

    A group shares its random numbers, and each member's reward is taken relative to that of the others. They do
    not depend on its actions, so this removes the scenario's level and much of the luck, and adds no bias.
    An observation is a shortlist, followed by the critic's features relative to those of the group.

    The episodes are numbered from 0. `episode` gives the scenario and the seed for a number, and no scenario has more
    services than the `widest`.
    """

    def __init__(
        self,
        episode: Callable[[int], tuple[Scenario, int]],
        widest: Scenario,
        n_envs: int,
        reward: str,
        sight: Sight,
    ) -> None:
        if n_envs % GROUP:
            raise ValueError(f"n_envs must be a multiple of {GROUP} for a general agent, not {n_envs}")
        self._episode = episode
        self._sight = sight
        self._simulator = Simulator([widest], n_envs, reward, draws=False)
        self._simulator.stack.add(expected_reward_arrays)
        self._simulator.stack.add(feature_arrays)
        self._numbers = np.arange(n_envs // GROUP)
        self._listed = np.zeros((n_envs, LENGTH + 1), dtype=np.int64)
        observations = self.reset()
        super().__init__(n_envs, spaces.Box(-np.inf, np.inf, observations.shape[1:]), spaces.Discrete(LENGTH + 1))

    def _begin(self, groups: Bools) -> None:
        """Start these groups on the episodes that have their numbers."""
        scenarios, seeds = zip(*map(self._episode, self._numbers[groups].tolist()), strict=True)
        members = groups.repeat(GROUP)
        self._simulator.assign(members, [entry for entry in map(StackedScenario, scenarios) for _ in range(GROUP)])
        self._simulator.seed((seed for seed in seeds for _ in range(GROUP)), members)
        self._simulator.reset(members)
        self._tables = tables_from(self._simulator.stack.arrays)

    def _observe(self) -> Observations:
        clock = self._simulator.clock
        state = self._tables, clock[ROW], clock[PERIOD], self._simulator.queues
        seen = view(*state, self._sight)
        self._listed[:, 1:] = seen.actions
        for_critic = np.hstack([congestion_features(*state), seen.crowd_sums])
        return np.hstack([seen.features, _relative(for_critic)])

    def reset(self) -> Observations:
        self._begin(np.ones(len(self._numbers), bool))
        return self._observe()

    def step_async(self, actions: Array) -> None:
        self._actions = self._listed[np.arange(self.num_envs), actions]

    def step_wait(self) -> VecEnvStepReturn:
        _, earned, flags, _ = self._simulator.step(self._actions)
        units = self._tables.unit[self._simulator.clock[ROW]]
        rewards = _relative(earned / units) * _REWARD_SCALE
        if (ended := flags[TERMINATED, ::GROUP]).any():
            self._numbers[ended] = self._numbers.max() + 1 + np.arange(ended.sum())
            self._begin(ended)
        return self._observe(), rewards.astype(np.float32), flags[TERMINATED], [{} for _ in range(self.num_envs)]

    def _parts(self, state: Mapping[str, Array]) -> dict[str, Array]:
        """Views of each group's part of the simulator's state, without the services that pad it."""
        streams = state["streams"].reshape(2, self.num_envs, -1)
        parts: dict[str, Array] = {}
        for g in range(len(self._numbers)):
            own = slice(g * GROUP, (g + 1) * GROUP)
            n = self._simulator.scenario_of(g * GROUP).n_services
            parts |= {f"{g}.clock": state["clock"][:, own], f"{g}.streams": streams[:, own, :n]}
            parts |= {f"{g}.{key}": state[key][own, :n] for key in ("queues", "backlog")}
        return parts

    def snapshot(self) -> dict[str, Array]:
        parts = self._parts(self._simulator.snapshot())
        return {"numbers": self._numbers} | {key: part.reshape(len(part), -1).copy() for key, part in parts.items()}

    def restore(self, saved: Mapping[str, Array]) -> None:
        self._numbers[:] = saved["numbers"]
        self.reset()
        state = {key: part.copy() for key, part in self._simulator.snapshot().items()}
        for key, part in self._parts(state).items():
            part[:] = saved[key].reshape(part.shape)
        self._simulator.restore(state)
        self._observe()


def _relative(values: Array) -> Array:
    """Each environment's values minus the mean of its group."""
    by_group = values.reshape(-1, GROUP, *values.shape[1:])
    return (by_group - by_group.mean(axis=1, keepdims=True)).reshape(values.shape)
