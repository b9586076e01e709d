"""`DSR-v0` as a native stable-baselines3 `VecEnv`."""

import time
from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np
from gymnasium.error import ResetNeeded
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from dsr_gym import Scenario
from dsr_gym.environments.episodes import CurrentScenario, Episodes
from dsr_gym.environments.scenario_source import Changes, Scenarios
from dsr_gym.scenario.observations import action_space
from dsr_gym.simulation.dynamics import ARRIVED, JOINED, TERMINATED
from dsr_gym.simulation.seed_ranges import Purpose, derive_seed
from dsr_gym.support.arrays import Array, Bools, Ints, Observations
from dsr_gym.support.errors import whole_number
from dsr_gym.support.read_only import ReadOnly


def make_vec_env(
    scenario: Scenarios = "bistros",
    n_envs: int = 256,
    seed: int | None = 0,
    *,
    reward: str = "net",
    render_mode: str | None = None,
    max_queue: int | None = None,
    pad: bool = False,
    **changes: Unpack[Changes],
) -> VecEnv:
    """Make a stable-baselines3 `VecEnv` of parallel `DSR-v0` environments, which are stepped in one compiled call.

    Every seed, also one that a model sets later, is mapped into a range kept for training: runs seeded 0 and
    1 share no episode with each other, or with `evaluate`. The last info of an episode holds `episode`, as
    from SB3's `Monitor`. `set_options` gives the options of the next `reset`.

    Args:
        scenario, reward, render_mode, max_queue, pad, changes: as for `DSREnv`.
        n_envs: the number of parallel environments.
        seed: the random seed for the episodes.

    Example:
        >>> from stable_baselines3 import PPO
        >>> model = PPO("MlpPolicy", make_vec_env("bistros", n_envs=16), n_steps=16, gamma=1.0).learn(256)
    """
    env = NativeVecEnv(scenario, whole_number("n_envs", n_envs, 1), reward, render_mode, max_queue, pad, **changes)
    env.seed(seed)
    return env


class BatchedVecEnv(VecEnv):
    """What a `VecEnv` needs when its environments are not separate objects."""

    render_mode: Any = None

    def close(self) -> None:
        """Do nothing, as nothing is held open."""

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        raise AttributeError(f"cannot set {attr_name!r}: the environments share one fixed model; make a new VecEnv")

    def env_method(self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any) -> list[Any]:
        if method_name != "action_masks" or not hasattr(self, method_name):
            raise AttributeError(f"cannot call {method_name!r}: the parallel environments are not separate objects")
        return list(getattr(self, method_name)()[list(self._get_indices(indices))])

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]


class NativeVecEnv(BatchedVecEnv):
    """Parallel `DSR-v0` environments. One whose episode ends restarts in the same step, as SB3 expects."""

    scenario = CurrentScenario()
    render_mode = ReadOnly[str | None]()
    num_envs: Any = ReadOnly[int]()

    def __init__(
        self,
        scenario: Scenarios,
        n_envs: int,
        reward: str,
        render_mode: str | None = None,
        max_queue: int | None = None,
        pad: bool = False,
        **changes: Unpack[Changes],
    ) -> None:
        if render_mode not in (None, "rgb_array"):
            raise ValueError(f"render_mode must be 'rgb_array' or None, not {render_mode!r}")
        self._render_mode = render_mode
        self._episodes = Episodes(scenario, n_envs, reward, render_mode, max_queue, changes, pad)
        self._simulator = self._episodes.simulator
        self._returns = np.zeros(n_envs)
        self._lengths = np.zeros(n_envs, dtype=np.int64)
        self._actions: Ints | None = None
        self._running = False
        self._created = time.time()
        actions = action_space(self._simulator.n_services)
        super().__init__(n_envs, self._episodes.starts.observation_space(), actions)

    @property
    def scenarios(self) -> list[Scenario]:
        """The current scenario of each environment."""
        return self._episodes.scenarios

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        if attr_name != "scenario":
            return super().get_attr(attr_name, indices)
        scenarios = self.scenarios
        return [scenarios[index] for index in self._get_indices(indices)]

    def action_masks(self) -> Bools:
        """A row for each environment, as from `DSREnv.action_masks`."""
        return self._simulator.action_masks()

    def seed(self, seed: int | None = None) -> Sequence[int | None]:
        """Seed the next reset. Returns the seeds under which single environments play the same episodes."""
        chosen = int(np.random.default_rng().integers(2**63)) if seed is None else seed
        return super().seed(derive_seed(chosen, Purpose.TRAINING))

    def reset(self) -> Observations:
        starts = [(chosen, self._episodes.starts.read(options)) for options, chosen in self._take_options()]
        if self._seeds[0] is not None:
            self._simulator.seed(seed or 0 for seed in self._seeds)
            self._reset_seeds()
        observations = np.empty((self.num_envs, self._simulator.n_services + 2), dtype=np.float32)
        self._running = False
        for chosen, start in starts:
            self._episodes.begin(chosen, observations, start)
        self._running = True
        self._returns[:] = self._lengths[:] = 0
        self.reset_infos[:] = [self._reset_info() for _ in range(self.num_envs)]
        return observations

    def _reset_info(self) -> dict[str, Any]:
        return {"arrived": False, "joined": False, "completed": np.zeros(self._simulator.n_services, dtype=np.int32)}

    def _take_options(self) -> list[tuple[dict[str, Any], Bools]]:
        """Each dict that `set_options` gave, with the environments that got it. It counts for one reset."""
        given = self._options
        self._reset_options()
        if len(given) != self.num_envs:
            raise ValueError(f"give one dict of options, or one per environment ({self.num_envs}), not {len(given)}")
        identities = np.array([id(options) if options else 0 for options in given])
        _, firsts = np.unique(identities, return_index=True)
        return [(given[first], identities == identities[first]) for first in sorted(firsts)]

    def step_async(self, actions: Array) -> None:
        if not self._running:
            raise ResetNeeded("call reset() before step()")
        self._actions = self._simulator.check_actions(actions)

    def step_wait(self) -> VecEnvStepReturn:
        actions = self._actions
        self._actions = None
        if actions is None:
            raise ResetNeeded("call step_async() before step_wait()")
        observations, rewards, flags, completed = self._episodes.step(actions)
        self._returns += rewards
        self._lengths += 1
        infos: list[dict[str, Any]] = [
            {"arrived": arrived, "joined": joined, "completed": served, "TimeLimit.truncated": False}
            for arrived, joined, served in zip(flags[ARRIVED].tolist(), flags[JOINED].tolist(), completed, strict=True)
        ]
        dones = flags[TERMINATED]
        if dones.any():
            seconds = round(time.time() - self._created, 6)
            for b in np.flatnonzero(dones).tolist():
                infos[b]["terminal_observation"] = observations[b].copy()
                infos[b]["episode"] = {"r": self._returns[b].item(), "l": self._lengths[b].item(), "t": seconds}
                self.reset_infos[b] = self._reset_info()
            self._returns[dones] = self._lengths[dones] = 0
            # If a user's function fails to give a scenario, the finished environments must not be stepped on.
            self._running = False
            self._episodes.begin(dones, observations)
            self._running = True
        return observations, rewards.astype(np.float32), dones, infos

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        """Claim to be wrapped in a `Monitor`.

        Only then does SB3's `evaluate_policy` read `info["episode"]`, and not rewards that a wrapper has scaled.
        """
        return [wrapper_class is Monitor for _ in self._get_indices(indices)]

    def get_images(self) -> list[Array | None]:
        return [viewer.render() for viewer in self._episodes.viewers] or [None] * self.num_envs

    def snapshot(self) -> dict[str, Array]:
        return self._simulator.snapshot()

    def restore(self, saved: Mapping[str, Array]) -> None:
        self._simulator.restore(saved)
        self._running = True
