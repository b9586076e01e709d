"""Where an environment's scenarios come from: one, a list, or a function that draws them."""

from collections.abc import Callable, Sequence
from typing import Any, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from dsr_gym.scenario.definition import Scenario
from dsr_gym.scenario.lookup import ScenarioLike, load_scenario
from dsr_gym.scenario.variation import VARIABLES
from dsr_gym.support.errors import ScenarioError
from dsr_gym.support.wording import counted, suggestion

Scenarios = ScenarioLike | Sequence[ScenarioLike] | Callable[[np.random.Generator], ScenarioLike]


class Changes(TypedDict, total=False):
    """The keywords of `Scenario.vary`."""

    horizon: int | None
    gamma: float | None
    arrival_prob: ArrayLike | None
    demand: float | None
    speed: float | None


class ScenarioSource:
    """The scenarios that an environment was given, and the check of any further one.

    Attributes:
        function: the user's, if scenarios are drawn by one.
        listed: the scenarios to choose from. For a function, one sample, which shows the number of services.
        n_services: the number that the spaces have room for.
    """

    def __init__(self, given: Scenarios, changes: Changes, pad: bool) -> None:
        for keyword in changes:
            if keyword not in VARIABLES:
                known = ("scenario", "reward", "render_mode", "max_queue", "pad", *VARIABLES)
                # In Python's own words: TorchRL tries keywords of its own, and looks for these in the error.
                raise TypeError(f"DSR-v0 got an unexpected keyword argument {keyword!r}; {suggestion(keyword, known)}")
        if not isinstance(pad, bool | np.bool_):
            raise ValueError(f"pad must be True or False, not {pad!r:.60}; it pads to the largest scenario of the list")
        if pad and callable(given):
            raise ScenarioError("pad=True needs a list of scenarios, since a function does not tell its largest one")
        self._changes = changes
        self._pad = pad
        self.function = given if callable(given) else None
        sample: Any = given(np.random.default_rng(0)) if callable(given) else given
        is_list = isinstance(given, list | tuple)
        scenarios = [load_scenario(each) for each in (sample if is_list else [sample])]
        if not scenarios:
            raise ScenarioError("the list of scenarios is empty")
        self._widest = max(scenarios, key=lambda scenario: scenario.n_services) if pad else scenarios[0]
        self.n_services = self._widest.n_services
        self.listed = [self.admit(scenario) for scenario in scenarios]

    def admit(self, given: ScenarioLike) -> Scenario:
        """The scenario with the environment's changes, if it fits the spaces."""
        scenario = load_scenario(given)
        if self._pad and scenario.n_services > self.n_services:
            raise ScenarioError(
                f"this environment is padded to {counted(self.n_services, 'service')}, but {scenario.name!r} has "
                f"{scenario.n_services:,}; put it in the list when you make the environment"
            )
        if not self._pad and scenario.n_services != self.n_services:
            raise ScenarioError(
                f"the scenarios of one environment must have the same number of services, but {self._widest.name!r} "
                f"has {counted(self.n_services, 'service')} and {scenario.name!r} has {scenario.n_services:,}; "
                "to mix sizes, give them all in a list, with pad=True"
            )
        try:
            return scenario.vary(**self._changes) if self._changes else scenario
        except ScenarioError as error:
            raise ScenarioError(f"{scenario.name}: {error}") from None
