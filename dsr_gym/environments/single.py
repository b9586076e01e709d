"""The single environment of `DSR-v0`."""

import operator
from collections.abc import Mapping
from typing import Any, Unpack

import gymnasium as gym
import numpy as np
from gymnasium.error import ResetNeeded

from dsr_gym.environments.episodes import CurrentScenario, Episodes
from dsr_gym.environments.reseeding import Reseedable
from dsr_gym.environments.scenario_source import Changes, Scenarios
from dsr_gym.environments.time_limits import TimeLimitWatch
from dsr_gym.rendering.viewer import RENDER_FPS, RENDER_MODES
from dsr_gym.scenario.observations import action_space
from dsr_gym.support.arrays import Bools, Observations
from dsr_gym.support.errors import ScenarioError, whole_number
from dsr_gym.support.read_only import ReadOnly

_BOOLS = (bool, np.bool_)


class DSREnv(Reseedable, gym.Env[Observations, int]):
    """The environment `DSR-v0`, in which an agent recommends one of n services in each period.

    In each period a customer may arrive, is shown the recommended service and joins it with a probability
    that depends on its queue. Then every service serves up to its random capacity, first come first served.

    Action: `Discrete(n + 1)`. 0 recommends nothing, j recommends service j to the customer, if one comes.

    Observation: float32, shape `(n + 2,)`. The queue lengths, the share of the horizon elapsed, and 1 if a
    customer joined in the previous period.

    Reward: `"net"` pays r on joining and refunds the unserved in the last step. `"completion"` pays r on
    service. `"expected"` pays r·λ·a(q)·κ, which has the same mean return with less noise. Initial customers
    bring nothing.

    End: `terminated` after exactly T steps, never `truncated`.

    Info: `arrived` and `joined` (bool), and `completed` (int32 per service, initial customers included).

    One seed gives the same arrivals, joining draws and capacities whatever the actions are.

    Copies: a deep copy or a pickle in mid-episode has the same future. Assigning a generator to `np_random` gives it a
    future of its own from the next step on. Only a seed is taken from that generator, so drawing from it, or setting
    its state in place, changes no episode. `scenario` and `render_mode` cannot be reassigned, here or on a policy.

    Space: it ends at each initial queue plus T. A start outside it is refused. A queue that outgrows it later gets a
    warning, and is still observed as it is. A function of scenarios is called once when the environment is made, and
    its space allows any queue unless `max_queue` is given.

    Warnings: there is one for an unknown option of `reset`, such as a wrapper's. There is also one if three episodes in
    a row are cut short after the same number of periods, or twelve after one period, which checkers also play.

    Args:
        scenario: a built-in name, a path, a dict or a `Scenario`. With a list of them, or a function from a NumPy
            generator to one, each episode draws its own. Or one dict of all these arguments, as RLlib passes it.
        reward: `"net"`, `"completion"` or `"expected"`.
        render_mode: `"ansi"`, `"rgb_array"`, `"human"` (the terminal) or None.
        max_queue: widens the observation space to queues of this length.
        pad: lets the scenarios of a list differ in size, by filling each up with services that nobody joins.
        changes: the keywords of `Scenario.vary`, for every scenario that is played.

    Example:
        >>> import gymnasium as gym
        >>> env = gym.make("dsr_gym:DSR-v0", scenario="bistros")
        >>> observation, info = env.reset(seed=0)
        >>> observation.tolist()
        [0.0, 0.0, 0.0, 0.0, 0.0, 0.0]
        >>> observation, reward, terminated, truncated, info = env.step(1)
    """

    metadata: dict[str, Any] = {"render_modes": RENDER_MODES, "render_fps": RENDER_FPS}  # noqa: RUF012
    scenario = CurrentScenario()
    render_mode: Any = ReadOnly[str | None]()

    def __init__(
        self,
        scenario: Scenarios = "bistros",
        reward: str = "net",
        render_mode: str | None = None,
        *,
        max_queue: int | None = None,
        pad: bool = False,
        **changes: Unpack[Changes],
    ) -> None:
        if isinstance(scenario, Mapping) and _holds_arguments(scenario):
            if (reward, render_mode, max_queue, pad, changes) != ("net", None, None, False, {}):
                raise TypeError("give the arguments in one dict or one by one, not both")
            DSREnv.__init__(self, **{"scenario": "bistros", **scenario})
            return
        self._render_mode = render_mode
        self._episodes = Episodes(scenario, 1, reward, render_mode, max_queue, changes, pad)
        self._simulator = self._episodes.simulator
        self._time_limit_watch = TimeLimitWatch(self._simulator)
        self.observation_space = self._episodes.starts.observation_space()
        self.action_space = action_space(self._simulator.n_services)
        self._action = np.zeros(1, dtype=np.int64)
        self._itself = np.ones(1, dtype=bool)
        self._begun = False
        self._running = False

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observations, dict[str, Any]]:
        """Begin an episode, and return its first observation and an info.

        Args:
            seed: decides this episode and all later ones; None goes on to the next.
            options: for this episode alone: `period` (from 1) and `queues` to start from, whose customers count as
                initial ones, and another `scenario`.
        """
        start = self._episodes.starts.read(options)
        if seed is not None:
            seed = whole_number("seed", seed)
        self._time_limit_watch.before_reset()
        super().reset(seed=seed)
        if seed is None:
            self._seed_if_unseeded()
        n = self._simulator.n_services
        observations = np.empty((1, n + 2), dtype=np.float32)
        with self._episodes.seeds_restored_on_error():
            if seed is not None:
                self._simulator.seed([seed])
            self._episodes.begin(self._itself, observations, start)
        self._time_limit_watch.after_reset()
        self._seeded = True
        self._begun = True
        self._running = True
        return observations[0], {"arrived": False, "joined": False, "completed": np.zeros(n, dtype=np.int32)}

    def step(self, action: int) -> tuple[Observations, float, bool, bool, dict[str, Any]]:
        """Play one period, and return the observation, reward, terminated, truncated and info.

        Args:
            action: the service to recommend, from 1; or 0 for none.
        """
        if not self._running:
            raise ResetNeeded("the episode is over; call reset()" if self._begun else "call reset() before step()")
        try:
            if isinstance(action, _BOOLS):
                raise TypeError
            self._action[0] = operator.index(action)
        except (TypeError, OverflowError):
            last = self._simulator.n_services
            raise ValueError(f"an action is an integer from 0 to {last}, not {action!r}") from None
        stepper = self._episodes if self._episodes.watched else self._simulator
        observations, rewards, flags, completed = stepper.step(self._action)
        (arrived,), (joined,), (terminated,) = flags.tolist()
        self._running = not terminated
        info = {"arrived": arrived, "joined": joined, "completed": completed[0]}
        return observations[0], rewards.item(), terminated, False, info

    def action_masks(self) -> Bools:
        """A bool for each action, which is false for the services that `pad=True` has added. MaskablePPO asks this."""
        return self._simulator.action_masks()[0]

    def render(self) -> Any:
        """The queues as `render_mode` asks: a string, a picture as an array, or None after printing them."""
        if self.render_mode is None:
            gym.logger.warn(f"render() needs a render_mode: one of {', '.join(RENDER_MODES)}")
            return None
        return self._episodes.viewers[0].render()


def _holds_arguments(given: Mapping[str, Any]) -> bool:
    """Whether a dict holds the environment's arguments, and not a scenario."""
    if "scenario" in given or "services" in given:
        return "scenario" in given
    # With a horizon, say, this may as well be a scenario that lacks its services.
    if given.keys() - {"reward", "render_mode", "max_queue", "pad", "demand", "speed"}:
        raise ScenarioError("a dict needs the key 'services' to be a scenario, or 'scenario' to hold the arguments")
    return True
