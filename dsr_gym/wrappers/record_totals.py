"""Wrappers that add an episode's totals to its last `info`."""

from typing import Any

import gymnasium as gym
from gymnasium.vector import VectorEnv, VectorWrapper

from dsr_gym.environments.single import DSREnv
from dsr_gym.environments.vector import DSRVectorEnv, masked_info
from dsr_gym.wrappers.wrapped import get_tally


class RecordTotals(gym.Wrapper[Any, int, Any, int], gym.utils.RecordConstructorArgs):
    """Adds `totals` to the last `info` of an episode: `arrived`, `joined`, `served`, `refunded` and `mean_wait`.

    Initial customers do not count. The wait is in periods, over all who joined: 0 for one who is served at once, and
    up to the end for one who is refunded.

    Args:
        env: a `DSR-v0` environment, which may be wrapped already.
    """

    def __init__(self, env: gym.Env[Any, int]) -> None:
        self._tally = get_tally(env, DSREnv, self)
        gym.utils.RecordConstructorArgs.__init__(self)
        super().__init__(env)

    def step(self, action: int) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        if terminated or truncated:
            info["totals"] = {name: total.item() for name, total in self._tally.totals().items()}
        return observation, reward, terminated, truncated, info


class VectorRecordTotals(VectorWrapper):
    """`RecordTotals` for the native vector environment. With same-step resets, the totals are in `final_info`.

    Args:
        env: an environment from `gym.make_vec("DSR-v0", ...)`, which may be wrapped already.
    """

    def __init__(self, env: VectorEnv[Any, Any, Any]) -> None:
        self._tally = get_tally(env, DSRVectorEnv, self)
        super().__init__(env)

    def step(self, actions: Any) -> tuple[Any, ...]:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        if (ended := terminated | truncated).any():
            totals = self._tally.totals(previous="final_info" in info)
            info.get("final_info", info).update(totals=masked_info(totals, ended), _totals=ended)
        return observations, rewards, terminated, truncated, info
