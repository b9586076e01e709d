"""What all three environment classes share: which scenarios are played, and how episodes begin."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from dsr_gym.environments.scenario_source import Changes, Scenarios, ScenarioSource
from dsr_gym.environments.starts import USUAL_START, Start, Starts
from dsr_gym.rendering.viewer import Viewer
from dsr_gym.scenario.definition import Scenario
from dsr_gym.scenario.lookup import load_scenario
from dsr_gym.scenario.moments import Moment
from dsr_gym.simulation.batch import Simulator, StepResult
from dsr_gym.simulation.dynamics import ARRIVED, EPISODE, JOINED, ROW, SEED
from dsr_gym.simulation.stack import StackedScenario
from dsr_gym.simulation.tally import Tally
from dsr_gym.support import limits
from dsr_gym.support.arrays import Bools, Ints, Observations
from dsr_gym.support.errors import InputWarning

# Starts whose queues are all up to this long have the same tables.
_SHORT_QUEUE = 4


class Episodes:
    """The episodes of a batch of environments, which it begins and plays.

    Attributes:
        calls_function: whether a user's function draws the scenarios, so that the kernels cannot begin an episode.
        watched: whether a step must go through `step` here. Otherwise the simulator's own is enough, and faster.
    """

    def __init__(
        self,
        scenario: Scenarios,
        num_envs: int,
        reward: str,
        render_mode: str | None,
        max_queue: int | None,
        changes: Changes,
        pad: bool,
    ) -> None:
        self._source = ScenarioSource(scenario, changes, pad)
        self.calls_function = self._source.function is not None
        self.starts = Starts(self._source, max_queue)
        self.simulator = Simulator(self._source.listed, num_envs, reward, draws=not self.calls_function)
        self.viewers = [] if render_mode is None else [Viewer(render_mode) for _ in range(num_envs)]
        self.watched = bool(self.viewers)
        self._may_outgrow_space = False
        self._warned_of_space = False
        self._tally: Tally | None = None

    @property
    def scenarios(self) -> list[Scenario]:
        entries = self.simulator.stack.entries
        return [entries[row].scenario for row in self.simulator.clock[ROW].tolist()]

    def keep_tally(self) -> Tally:
        """Count the customers from now on. Here, no wrapper can hide a step or a reset."""
        self._tally = self._tally or Tally(self.simulator.queues)
        self.watched = True
        return self._tally

    @contextmanager
    def seeds_restored_on_error(self) -> Iterator[None]:
        """Put the seeds back if the block raises. A drawn scenario can be refused only once its seed is set."""
        seeds = self.simulator.clock[SEED : EPISODE + 1]
        before = seeds.copy()
        try:
            yield
        except Exception:
            seeds[:] = before
            raise

    def begin(self, chosen: Bools, observations: Observations, start: Start = USUAL_START) -> None:
        """Begin the next episode of the chosen environments, and rewrite their rows of `observations`."""
        assigned = self.calls_function or start.scenario is not None or start.is_placed
        moments = self._assign_scenarios(chosen, start) if assigned else {}
        self.simulator.reset(chosen, observations, assigned)
        for index, moment in moments.items():
            self.simulator.place(index, moment.period, moment.queues, observations)
        if self._tally:
            self._tally.begin(chosen, self.simulator.queues)
        if self.viewers:
            for index in np.flatnonzero(chosen).tolist():
                self._begin_viewing(index, moments[index].period if index in moments else 0)

    def step(self, actions: Ints, restarting: Bools | None = None) -> StepResult:
        """Play a period. The environments that are `restarting` begin their next episode instead."""
        if restarting is not None and np.count_nonzero(restarting):
            self.simulator.check_range(actions)
            if self.calls_function:
                self._assign_scenarios(restarting, USUAL_START)
            self.simulator.end(restarting)
        observations, rewards, flags, completed = self.simulator.step(actions)
        if self._tally:
            self._tally.record(flags[ARRIVED], flags[JOINED], completed)
            if restarting is not None:
                self._tally.begin(restarting, self.simulator.queues)
        for index, viewer in enumerate(self.viewers):
            if restarting is not None and restarting[index]:
                self._begin_viewing(index, 0)
            else:
                n = self.simulator.scenario_of(index).n_services
                action = int(actions[index]) if actions[index] <= n else 0
                viewer.record(action, flags[ARRIVED, index], flags[JOINED, index], completed[index, :n])
        if self._may_outgrow_space and (self.simulator.queues > self.starts.longest).any():
            self._may_outgrow_space = False
            self._warned_of_space = True
            message = "a queue has grown past the observation space; make the environment with a larger max_queue"
            warnings.warn(message, InputWarning, stacklevel=3)
        return observations, rewards, flags, completed

    def _begin_viewing(self, index: int, period: int) -> None:
        scenario = self.simulator.scenario_of(index)
        self.viewers[index].begin(scenario, period, self.simulator.queues[index, : scenario.n_services].copy())

    def _assign_scenarios(self, chosen: Bools, start: Start) -> dict[int, Moment]:
        """Assign the next scenarios, or raise and change nothing. Returns where each episode starts, if it was told."""
        indices = np.flatnonzero(chosen).tolist()
        scenarios = [start.scenario] * len(indices) if start.scenario else self._draw_scenarios(chosen)
        if not start.is_placed:
            if not self.starts.fit_any_scenario:
                for scenario in set(scenarios):
                    self._check_start(scenario, start)
            self.simulator.assign(chosen, [StackedScenario(scenario) for scenario in scenarios])
            return {}
        moments = {scenario: self._check_start(scenario, start) for scenario in set(scenarios)}
        covering = {scenario: StackedScenario(scenario, _longest_start(moment)) for scenario, moment in moments.items()}
        self.simulator.assign(chosen, [covering[scenario] for scenario in scenarios])
        return {index: moments[scenario] for index, scenario in zip(indices, scenarios, strict=True)}

    def _draw_scenarios(self, chosen: Bools) -> list[Scenario]:
        if draw := self._source.function:
            words = self.simulator.words_for_next_episodes(chosen)
            return [self._source.admit(draw(np.random.default_rng(word))) for word in words]
        return self.simulator.next_scenarios(chosen)

    def _check_start(self, scenario: Scenario, start: Start) -> Moment:
        """The checked moment of a start. If its queues could outgrow the space, the steps are watched from now on."""
        moment = self.starts.moment(scenario, start)
        periods_left = scenario.horizon - moment.period
        longest = self.starts.longest[: scenario.n_services]
        if not self._warned_of_space and (moment.queues + periods_left > longest).any():
            self._may_outgrow_space = True
            self.watched = True
        return moment


def _longest_start(moment: Moment) -> int:
    """The queue length that the tables for this start must cover.

    Placed queues may be longer than the scenario's own tables cover. Rounding up lets many starts share theirs.
    """
    return min(1 << max(int(moment.queues.max()), _SHORT_QUEUE).bit_length(), limits.MAX_QUEUE)


class CurrentScenario:
    """The `scenario` of an environment with `_episodes`. It refuses a new value, which would not be played."""

    def __get__(self, env: Any, owner: type | None = None) -> Scenario:
        if env is None:
            return self  # type: ignore[return-value]
        if "_episodes" not in vars(env):
            return env._given_scenario
        first, *others = env._episodes.simulator.scenarios_in_play()
        if any(other != first for other in others):
            raise AttributeError("the environments play different scenarios; `scenarios` has that of each")
        return first

    def __set__(self, env: Any, value: Any) -> None:
        """Refuse another scenario. A subclass may still store what it was given."""
        if "_episodes" not in vars(env):
            env._given_scenario = value
        elif load_scenario(value) != self.__get__(env):
            raise AttributeError(
                f"the scenario of a {type(env).__name__} cannot be changed; make a new one, or reset it with "
                'options={"scenario": ...}'
            )
