"""`ObserveScenario`, `ObserveServices` and `RecordTotals` for the native `VecEnv`."""

from collections.abc import Callable
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from dsr_agents.environments.sb3_vec_env import NativeVecEnv
from dsr_gym.simulation.batch import Simulator
from dsr_gym.support.arrays import Observations
from dsr_gym.wrappers.scenario_features import ScenarioFeatures
from dsr_gym.wrappers.service_features import ServiceFeatures
from dsr_gym.wrappers.simulator_features import SimulatorFeatures, require_plain
from dsr_gym.wrappers.wrapped import episodes_inside, get_tally


class _VecObserve(VecEnvWrapper):
    """A wrapper that replaces each observation, final ones included, with what `_features_of` makes of it."""

    _features_of: Callable[[Simulator], SimulatorFeatures]

    def __init__(self, venv: VecEnv) -> None:
        self._features = self._features_of(episodes_inside(venv, NativeVecEnv, self).simulator)
        # VecNormalize changes the observations, and leaves their space as it is.
        if getattr(venv, "norm_obs", False):
            raise TypeError("the scenario's parameters follow the plain observation; wrap this before VecNormalize")
        require_plain(venv.observation_space, venv.unwrapped.observation_space)
        super().__init__(venv, self._features.space(venv.observation_space))

    def reset(self) -> Any:
        return self._features.now(np.asarray(self.venv.reset()))

    def step_wait(self) -> VecEnvStepReturn:
        rows_before = self._features.rows()
        observations, rewards, dones, infos = self.venv.step_wait()
        if (ended := np.flatnonzero(dones)).size:
            plain = np.stack([infos[index]["terminal_observation"] for index in ended])
            for index, final in zip(ended, self._features.one_by_one(plain, rows_before[ended]), strict=True):
                infos[index]["terminal_observation"] = final
        return self._features.now(np.asarray(observations)), rewards, dones, infos


class VecObserveScenario(_VecObserve):
    """Appends each environment's scenario's parameters to its observation, as `dsr_gym.with_scenario` describes.

    Args:
        venv: an environment from `make_vec_env`, which may be wrapped already.
    """

    _features_of = ScenarioFeatures


class VecObserveServices(_VecObserve):
    """Makes each observation a dictionary with a row for each service, as `dsr_gym.by_service` describes.

    Args:
        venv: an environment from `make_vec_env`, which may be wrapped already.
    """

    _features_of = ServiceFeatures


class VecRecordTotals(VecEnvWrapper):
    """Adds `totals` to the last `info` of an episode, as `dsr_gym.RecordTotals` does.

    Args:
        venv: an environment from `make_vec_env`, which may be wrapped already.
    """

    def __init__(self, venv: VecEnv) -> None:
        self._tally = get_tally(venv, NativeVecEnv, self)
        super().__init__(venv)

    def reset(self) -> Observations:
        return np.asarray(self.venv.reset())

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, dones, infos = self.venv.step_wait()
        if dones.any():
            totals = self._tally.totals(previous=True)
            for index in np.flatnonzero(dones):
                infos[index]["totals"] = {name: total[index].item() for name, total in totals.items()}
        return observations, rewards, dones, infos
