"""Wrappers that let a policy see the scenario that it is playing."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space

from dsr_gym.environments.single import DSREnv
from dsr_gym.environments.vector import DSRVectorEnv
from dsr_gym.simulation.batch import Simulator
from dsr_gym.support.arrays import Observations
from dsr_gym.wrappers.scenario_features import ScenarioFeatures
from dsr_gym.wrappers.service_features import ServiceFeatures
from dsr_gym.wrappers.simulator_features import SimulatorFeatures, require_plain
from dsr_gym.wrappers.wrapped import episodes_inside


class _Observe(gym.ObservationWrapper[Any, int, Observations], gym.utils.RecordConstructorArgs):
    """The base of the wrappers that give a single environment's observations the features of `_features_of`."""

    _features_of: Callable[[Simulator], SimulatorFeatures]

    def __init__(self, env: gym.Env[Observations, int]) -> None:
        self._features = self._features_of(episodes_inside(env, DSREnv, self).simulator)
        require_plain(env.observation_space, env.unwrapped.observation_space)
        gym.utils.RecordConstructorArgs.__init__(self)
        super().__init__(env)
        self.observation_space = self._features.space(env.observation_space)

    def observation(self, observation: Observations) -> Any:
        return self._features.one_by_one(observation[None], self._features.rows())[0]


class _VectorObserve(VectorWrapper):
    """The base of the wrappers that give a vector environment's observations the features of `_features_of`."""

    _features_of: Callable[[Simulator], SimulatorFeatures]

    def __init__(self, env: VectorEnv[Any, Any, Any]) -> None:
        self._features = self._features_of(episodes_inside(env, DSRVectorEnv, self).simulator)
        require_plain(env.single_observation_space, env.unwrapped.single_observation_space)
        super().__init__(env)
        self.single_observation_space = self._features.space(env.single_observation_space)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        observations, info = self.env.reset(seed=seed, options=options)
        return self._features.now(observations), info

    def step(self, actions: Any) -> tuple[Any, ...]:
        rows_before = self._features.rows()
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        if "final_obs" in info:
            ended = np.flatnonzero(info["_final_obs"])
            finals = self._features.one_by_one(np.stack(info["final_obs"][ended]), rows_before[ended])
            for index, final in zip(ended, finals, strict=True):
                info["final_obs"][index] = final
        return self._features.now(observations), rewards, terminated, truncated, info


class ObserveScenario(_Observe):
    """Appends the current scenario's parameters to each observation, as `with_scenario` describes.

    Args:
        env: a `DSR-v0` environment, which may be wrapped already.
    """

    _features_of = ScenarioFeatures


class VectorObserveScenario(_VectorObserve):
    """`ObserveScenario` for the native vector environment, in any autoreset mode.

    Args:
        env: an environment from `gym.make_vec("DSR-v0", ...)`, which may be wrapped already.
    """

    _features_of = ScenarioFeatures


class ObserveServices(_Observe):
    """Makes each observation a dictionary with a row for each service, as `by_service` describes.

    Args:
        env: a `DSR-v0` environment, which may be wrapped already.
    """

    _features_of = ServiceFeatures


class VectorObserveServices(_VectorObserve):
    """`ObserveServices` for the native vector environment, in any autoreset mode.

    Args:
        env: an environment from `gym.make_vec("DSR-v0", ...)`, which may be wrapped already.
    """

    _features_of = ServiceFeatures
