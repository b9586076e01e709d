"""The options of `reset`: where an episode starts, and on which scenario."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from dsr_gym.environments.scenario_source import ScenarioSource
from dsr_gym.scenario.definition import Scenario
from dsr_gym.scenario.moments import Moment, check_moment
from dsr_gym.scenario.observations import longest_queues, space_for_queues
from dsr_gym.support import limits
from dsr_gym.support.errors import InputWarning, whole_number
from dsr_gym.support.wording import suggestion

OPTIONS = ("period", "queues", "scenario")


class Start(NamedTuple):
    """The start that a user asked for; None for each part that they left open."""

    scenario: Scenario | None = None
    period: Any = None
    queues: Any = None

    @property
    def is_placed(self) -> bool:
        return self.period is not None or self.queues is not None


USUAL_START = Start()


class Starts:
    """The starts that an environment allows: those within the space that it declares.

    Attributes:
        longest: the space's bound on each queue.
        fit_any_scenario: whether no scenario's own episodes can exceed that bound.
    """

    def __init__(self, source: ScenarioSource, max_queue: int | None) -> None:
        self._source = source
        self._ignored = set[object]()
        self.longest = np.zeros(source.n_services, np.int64)
        for scenario in source.listed:
            own = self.longest[: scenario.n_services]
            np.maximum(own, longest_queues(scenario), out=own)
        if max_queue is not None:
            self.longest = np.maximum(self.longest, whole_number("max_queue", max_queue, 1, limits.MAX_EXACT_COUNT))
        elif source.function:
            self.longest[:] = limits.MAX_EXACT_COUNT
        self.fit_any_scenario = bool(self.longest.min() >= limits.MAX_EXACT_COUNT)

    def observation_space(self) -> "spaces.Space[Any]":
        return space_for_queues(self.longest)

    def read(self, options: Mapping[str, Any] | None, also_known: tuple[str, ...] = ()) -> Start:
        """The checked start that the options of `reset` ask for.

        It must fit every scenario that may be drawn, so that no error depends on the seed.
        """
        if options is None:
            return USUAL_START
        if not isinstance(options, Mapping):
            raise ValueError(f"options must be a dict, not {options!r:.60}")
        for key in options.keys() - {*OPTIONS, *also_known, *self._ignored}:
            # Wrappers pass options of their own, so this cannot be an error.
            message = f"reset ignores the option {key!r}, which is not one of DSR-v0's; {suggestion(key, OPTIONS)}"
            warnings.warn(message, InputWarning, stacklevel=3)
            self._ignored.add(key)
        other = None if options.get("scenario") is None else self._source.admit(options["scenario"])
        start = Start(scenario=other, period=options.get("period"), queues=options.get("queues"))
        if other:
            self.moment(other, start)
        elif start.is_placed and not self._source.function:
            for scenario in self._source.listed:
                self.moment(scenario, start)
        return start

    def moment(self, scenario: Scenario, start: Start) -> Moment:
        """The moment at which a start puts this scenario, if its queues are inside the space."""
        period = 1 if start.period is None else start.period
        moment = check_moment(scenario.horizon, scenario.initial_queues, period, start.queues)
        if (outside := np.flatnonzero(moment.queues > self.longest[: scenario.n_services])).size:
            service = outside[0]
            raise ValueError(
                f"a queue of {moment.queues[service]:,} at service {service + 1} is outside the observation space, "
                f"which ends at {self.longest[service]:,}; widen it by making the environment with "
                f"max_queue={moment.queues.max() + scenario.horizon - moment.period}"
            )
        return moment
