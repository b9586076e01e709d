"""The native vector environment of `DSR-v0`."""

from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from dsr_gym.environments.episodes import CurrentScenario, Episodes
from dsr_gym.environments.reseeding import Reseedable
from dsr_gym.environments.scenario_source import Changes, Scenarios
from dsr_gym.environments.time_limits import TimeLimitWatch
from dsr_gym.rendering.viewer import RENDER_FPS
from dsr_gym.scenario.definition import Scenario
from dsr_gym.scenario.observations import action_space
from dsr_gym.simulation.dynamics import ARRIVED, HORIZON, JOINED, N_FLAGS, PERIOD, TERMINATED
from dsr_gym.support.arrays import Array, Bools, Ints, Observations
from dsr_gym.support.errors import whole_number
from dsr_gym.support.read_only import ReadOnly


class DSRVectorEnv(Reseedable, VectorEnv[Observations, Ints, Array]):
    """Parallel `DSREnv` environments, stepped in one compiled call. The results are those of a `SyncVectorEnv`.

    Args:
        num_envs: the number of parallel environments.
        scenario, reward, render_mode, max_queue, pad, changes: as for `DSREnv`, but without `"human"` rendering.
        autoreset_mode: when an environment whose episode has ended restarts: in the next step, which ignores its action
            (`"NextStep"`); in the same one (`"SameStep"`); or only by `reset` (`"Disabled"`).
        max_episode_steps: truncates episodes, and so skips their refunds. `horizon` gives a shorter problem.

    Example:
        >>> import gymnasium as gym
        >>> envs = gym.make_vec("dsr_gym:DSR-v0", num_envs=1024, scenario="food-court")
        >>> observations, infos = envs.reset(seed=0)
        >>> observations.shape
        (1024, 12)
    """

    metadata: dict[str, Any] = {  # noqa: RUF012
        "autoreset_mode": AutoresetMode.NEXT_STEP,
        "render_modes": ["ansi", "rgb_array"],
        "render_fps": RENDER_FPS,
    }
    scenario = CurrentScenario()
    render_mode: Any = ReadOnly[str | None]()
    num_envs: Any = ReadOnly[int]()
    autoreset_mode = ReadOnly(AutoresetMode)

    def __init__(
        self,
        num_envs: int = 1,
        scenario: Scenarios = "bistros",
        reward: str = "net",
        render_mode: str | None = None,
        *,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        max_episode_steps: int | None = None,
        max_queue: int | None = None,
        pad: bool = False,
        **changes: Unpack[Changes],
    ) -> None:
        if render_mode == "human":
            raise ValueError("a vector environment renders 'ansi' or 'rgb_array', not 'human'")
        self._num_envs = whole_number("num_envs", num_envs, 1)
        self._render_mode = render_mode
        self._autoreset_mode = _read_mode(autoreset_mode)
        self.metadata = self.metadata | {"autoreset_mode": self._autoreset_mode}
        # As in `gym.make`, -1 is no limit.
        unlimited = max_episode_steps is None or max_episode_steps == -1
        self._time_limit = None if unlimited else whole_number("max_episode_steps", max_episode_steps, 1)
        self._episodes = Episodes(scenario, self.num_envs, reward, render_mode, max_queue, changes, pad)
        self._simulator = self._episodes.simulator
        self._time_limit_watch = TimeLimitWatch(self._simulator)
        self.single_observation_space = self._episodes.starts.observation_space()
        self.single_action_space = action_space(self._simulator.n_services)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._everyone = np.ones(self.num_envs, dtype=bool)
        self._steps_taken = np.zeros(self.num_envs, dtype=np.int64)
        next_step = self._autoreset_mode == AutoresetMode.NEXT_STEP
        self._kernel_can_restart = unlimited and next_step and not self._episodes.calls_function
        # Those of the last step, in which TERMINATED marks every environment that waits for its restart.
        self._flags: Bools | None = None

    @property
    def scenarios(self) -> list[Scenario]:
        """The current scenario of each environment."""
        return self._episodes.scenarios

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observations, dict[str, Any]]:
        """Begin episodes, and return the observations and the infos.

        Args:
            seed: a seed for each environment, or one number s, which seeds them with s, s + 1, and so on.
            options: those of `DSREnv.reset`, and `reset_mask`: a bool for each environment, to reset only some.
        """
        start = self._episodes.starts.read(options, also_known=("reset_mask",))
        chosen = self._chosen((options or {}).get("reset_mask", self._everyone))
        seeds = self._seeds(seed)
        if chosen[0]:
            self._time_limit_watch.before_reset()
        super().reset(seed=seeds[0])
        self._seed_if_unseeded()
        seeded = chosen & np.array([s is not None for s in seeds])

        nothing = np.zeros((N_FLAGS, self.num_envs), dtype=bool)
        flags = nothing if self._flags is None else self._flags
        elapsed = self._simulator.clock[PERIOD] / self._simulator.clock[HORIZON]
        observations = np.column_stack([self._simulator.queues, elapsed, flags[JOINED]]).astype(np.float32, order="C")
        with self._episodes.seeds_restored_on_error():
            self._simulator.seed([s for s, on in zip(seeds, seeded, strict=True) if on and s is not None], seeded)
            self._episodes.begin(chosen, observations, start)
        if chosen[0]:
            self._time_limit_watch.after_reset()
        self._flags = flags & ~chosen
        self._steps_taken[chosen] = 0
        return observations, _info(nothing, np.zeros_like(self._simulator.queues), chosen)

    def _chosen(self, mask: Any) -> Bools:
        """The environments that a checked `reset_mask` chooses."""
        chosen = np.array(mask)
        if chosen.dtype != bool or chosen.shape != (self.num_envs,):
            raise ValueError(f"reset_mask must be a bool array of shape ({self.num_envs},)")
        if self._flags is None and not chosen.all():
            raise ResetNeeded("the first reset() must reset every environment")
        return chosen

    def _seeds(self, seed: int | Sequence[int | None] | None) -> Sequence[int | None]:
        """A checked seed, or None, for each environment."""
        if seed is None:
            return [None] * self.num_envs
        if not isinstance(seed, Sequence) and np.ndim(seed) == 0:
            first = whole_number("seed", seed)
            return range(first, first + self.num_envs)
        seeds = [None if s is None else whole_number("seed", s) for s in np.asarray(seed, dtype=object)]
        if len(seeds) != self.num_envs:
            raise ValueError(f"give one seed, or one per environment ({self.num_envs}), not {len(seeds)}")
        return seeds

    def step(self, actions: Ints) -> tuple[Observations, Array, Array, Array, dict[str, Any]]:
        """Play one period of every environment, and return what `DSREnv.step` does, as arrays.

        Args:
            actions: an integer for each environment: the service to recommend, from 1, or 0 for none.
        """
        if self._flags is None:
            raise ResetNeeded("call reset() before step()")
        actions = self._simulator.check_actions(actions)
        if not self._kernel_can_restart or self._episodes.watched:
            return self._step_and_restart(actions, self._flags[TERMINATED])
        observations, rewards, flags, completed = self._simulator.step(actions)
        self._flags = flags.copy()
        truncated = np.zeros(self._num_envs, np.bool_)
        return observations, rewards, flags[TERMINATED], truncated, _info(flags, completed, self._everyone)

    def _step_and_restart(
        self, actions: Ints, waiting: Bools
    ) -> tuple[Observations, Array, Array, Array, dict[str, Any]]:
        """Play a period where the kernel alone is not enough. The `waiting` environments have ended their episodes."""
        if self._autoreset_mode == AutoresetMode.DISABLED and waiting.any():
            raise ResetNeeded(
                f'the episode of environment {waiting.argmax()} is over; call reset(options={{"reset_mask": ...}})'
            )
        observations, rewards, flags, completed = self._episodes.step(actions, waiting)
        terminated = flags[TERMINATED]
        truncated = self._count_steps(waiting)
        ended = terminated | truncated
        final = {}
        if self._time_limit and (cut_short := truncated & ~terminated).any():
            self._time_limit_watch.warn(self._time_limit, self._simulator.clock.item(HORIZON, cut_short.argmax()))
        self._flags = flags.copy()
        self._flags[TERMINATED] = ended
        if self._autoreset_mode == AutoresetMode.SAME_STEP and ended.any():
            final = _final_info(observations, flags, completed, ended)
            self._episodes.begin(ended, observations)
            flags[:TERMINATED, ended] = False
            completed[ended] = 0
            self._flags[:, ended] = False
            self._steps_taken[ended] = 0
        return observations, rewards, terminated, truncated, final | _info(flags, completed, self._everyone)

    def _count_steps(self, restarted: Bools) -> Bools:
        """Count a step, and return which environments have reached the time limit."""
        if self._time_limit is None:
            return np.zeros(self._num_envs, np.bool_)
        self._steps_taken += 1
        self._steps_taken[restarted] = 0
        return self._steps_taken >= self._time_limit

    def action_masks(self) -> Bools:
        """A row for each environment, as from `DSREnv.action_masks`."""
        return self._simulator.action_masks()

    def render(self) -> tuple[Any, ...] | None:
        """Return a string or a picture for each environment, or None without a `render_mode`."""
        return tuple(viewer.render() for viewer in self._episodes.viewers) or None


def _read_mode(mode: AutoresetMode | str) -> AutoresetMode:
    try:
        return AutoresetMode(mode)
    except ValueError:
        known = ", ".join(repr(each.value) for each in AutoresetMode)
        raise ValueError(f"autoreset_mode must be one of {known}, not {mode!r}") from None


def masked_info(values: Mapping[str, Array], present: Bools) -> dict[str, Any]:
    """The infos of some environments, as Gymnasium joins them: zeros for the others, and a mask beside each key."""
    info = {}
    for key, value in values.items():
        info[key] = np.zeros_like(value)
        info[f"_{key}"] = present.copy()
        info[key][present] = value[present]
    return info


def _final_info(observations: Observations, flags: Bools, completed: Ints, ended: Bools) -> dict[str, Any]:
    """The last observations and infos of the episodes that have ended, for a restart in the same step."""
    finals = np.full(len(ended), None, dtype=object)
    finals[ended] = np.fromiter(observations[ended], dtype=object)
    last = masked_info({"arrived": flags[ARRIVED], "joined": flags[JOINED], "completed": completed}, ended)
    return {"final_obs": finals, "_final_obs": ended.copy(), "final_info": last, "_final_info": ended.copy()}


def _info(flags: Bools, completed: Ints, present: Bools) -> dict[str, Any]:
    return {
        "arrived": flags[ARRIVED],
        "_arrived": present.copy(),
        "joined": flags[JOINED],
        "_joined": present.copy(),
        "completed": completed,
        "_completed": present.copy(),
    }
