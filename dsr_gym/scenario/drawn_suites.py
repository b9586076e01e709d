"""Suites of random scenarios. Draw 0 of each is the test set, and every other draw is for tuning."""

import json
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

from dsr_gym.scenario.definition import Scenario
from dsr_gym.scenario.random_instances import random_scenario
from dsr_gym.support.errors import ScenarioError, whole_number
from dsr_gym.support.wording import suggestion

_NAME = re.compile(r"(?P<suite>.+)-(?P<draw>0|[1-9][0-9]{0,8})-(?P<number>0[1-9]|[1-9][0-9]{1,8})")
# Each number then fits one word of a generator's seed.
_LARGEST_NUMBER = 999_999_999
# A fourth word sets the seed apart from those of every draw. NumPy would take a 0 there for no word at all.
_FOR_TRAINING = 1
# Rounding hides the last digits, in which processors differ.
_DECIMALS = 4


@dataclass(frozen=True, kw_only=True)
class DrawnSuite:
    """All that defines a suite. Changing its recipes or its seed changes the scenarios of every draw.

    Attributes:
        recipes: each draws one scenario with the generator that it is given, and they take turns.
        size: the number of scenarios in a draw.
        seed: sets its random numbers apart from those of every other suite.
        episodes: how many a policy plays on each scenario. Their noise should be small beside the spread between those.
    """

    recipes: Sequence[Callable[[np.random.Generator], Scenario]]
    size: int
    seed: int
    episodes: int = 1000


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """A recipe that draws a scenario's size and load between two limits, and then the scenario.

    Attributes:
        most_states: the most combinations that the queues of a herding scenario may form.
    """

    services: tuple[int, int]
    periods: tuple[int, int]
    load: tuple[float, float]
    herding: bool = False
    most_states: float = math.inf

    def __call__(self, rng: np.random.Generator) -> Scenario:
        n_services = int(rng.integers(*self.services, endpoint=True))
        horizon = int(rng.integers(*self.periods, endpoint=True))
        load = _log_uniform(*self.load, rng)
        while True:
            scenario = random_scenario(n_services, horizon, int(rng.integers(2**63)), load=load, herding=self.herding)
            if math.prod(len(service.join_curve or [0]) for service in scenario.services) <= self.most_states:
                return scenario


@dataclass(frozen=True, kw_only=True)
class LargeRecipe:
    """A recipe that draws 20 to 200 services, with 6 to 10 periods for each.

    In a shorter horizon, hardly any queue would form.
    """

    load: tuple[float, float]
    general: bool = False
    herding: bool = False

    def __call__(self, rng: np.random.Generator) -> Scenario:
        n_services = round(_log_uniform(20, 200, rng))
        horizon = int(rng.integers(6 * n_services, 10 * n_services, endpoint=True))
        load = _log_uniform(*self.load, rng)
        seed = int(rng.integers(2**63))
        return random_scenario(n_services, horizon, seed, load=load, general=self.general, herding=self.herding)


def _log_uniform(low: float, high: float, rng: np.random.Generator) -> float:
    return math.exp(rng.uniform(np.log(low), np.log(high)))


DRAWN_SUITES = {
    "random-standard": DrawnSuite(
        recipes=[Recipe(services=(4, 8), periods=(40, 120), load=(0.5, 1.5))], size=20, seed=0
    ),
    "random-herding": DrawnSuite(
        # With so few states, an exact optimum takes seconds.
        recipes=[Recipe(services=(6, 9), periods=(40, 120), load=(0.15, 0.3), herding=True, most_states=500_000)],
        size=20,
        seed=1,
    ),
    "large-standard": DrawnSuite(
        recipes=[LargeRecipe(load=(0.5, 1.5)), LargeRecipe(load=(0.5, 1.5), general=True)],
        size=20,
        seed=2,
        episodes=100,
    ),
    "large-herding": DrawnSuite(recipes=[LargeRecipe(load=(0.06, 0.25), herding=True)], size=20, seed=3, episodes=100),
}


def draw_suite(name: str, draw: int = 0) -> list[Scenario]:
    """Draw twenty independent scenarios.

    Args:
        name: `"random-standard"`, where a queue puts customers off, or `"random-herding"`, where a short one attracts.
            Both are small enough for an exact optimum. `"large-standard"` and `"large-herding"` are their counterparts
            with 20 to 200 services.
        draw: 0 is the published test set, which is the same in every release. Use any other draw for tuning.

    Example:
        >>> draw_suite("random-herding", draw=1)[0].name
        'random-herding-1-01'
    """
    _require_suite(name)
    return list(_suite(name, _whole_number("draw", draw, least=0)))


def training_scenarios(name: str, count: int = 1000, seed: int = 0) -> list[Scenario]:
    """Draw scenarios to train one agent on. They follow a suite's recipe, and are in none of its draws.

    Args:
        name: a suite, as for `draw_suite`.
        count: how many to draw. A longer list begins with the shorter one.
        seed: another seed gives other scenarios.

    Example:
        >>> [scenario.name for scenario in training_scenarios("random-standard", count=2)]
        ['random-standard-training-0-1', 'random-standard-training-0-2']
    """
    _require_suite(name)
    count = _whole_number("count", count, least=1)
    seed = _whole_number("seed", seed, least=0)
    suite = DRAWN_SUITES[name]
    return [
        _drawn(suite, number, [suite.seed, seed, number, _FOR_TRAINING], f"{name}-training-{seed}-{number}")
        for number in range(1, count + 1)
    ]


def _require_suite(name: object) -> None:
    if not isinstance(name, str) or name not in DRAWN_SUITES:
        raise ScenarioError(f"{name!r} is not a drawn suite; {suggestion(name, DRAWN_SUITES)}")


def _whole_number(argument: str, value: object, least: int) -> int:
    try:
        return whole_number(argument, value, least, _LARGEST_NUMBER)
    except ValueError as error:
        raise ScenarioError(str(error)) from None


def drawn_scenario(name: str) -> Scenario | None:
    """The scenario that a name such as `random-herding-0-07` stands for; None for any other name."""
    parts = _NAME.fullmatch(name)
    if not parts:
        return None
    suite = parts["suite"]
    number = int(parts["number"])
    if suite not in DRAWN_SUITES or number > DRAWN_SUITES[suite].size:
        return None
    return _suite(suite, int(parts["draw"]))[number - 1]


def draw_of(scenario: Scenario) -> str:
    """A scenario's suite and draw, as in `random-herding, draw 0`; empty if it is in no drawn suite."""
    if drawn_scenario(scenario.name) != scenario:
        return ""
    suite, draw, _ = scenario.name.rsplit("-", 2)
    return f"{suite}, draw {draw}"


def drawn_suite_of(scenario: Scenario) -> DrawnSuite | None:
    """The drawn suite that a scenario is in, if any."""
    return DRAWN_SUITES[scenario.name.rsplit("-", 2)[0]] if draw_of(scenario) else None


@lru_cache(maxsize=16)
def _suite(name: str, draw: int) -> tuple[Scenario, ...]:
    if draw:
        return tuple(from_recipe(name, draw, number) for number in range(1, DRAWN_SUITES[name].size + 1))
    lines = stored_test_set(name).read_text("utf-8").splitlines()
    return tuple(Scenario.from_dict(json.loads(line)) for line in lines)


def stored_test_set(name: str) -> Path:
    """The file of a suite's draw 0. It is stored, as NumPy does not promise the same numbers in later versions."""
    return Path(__file__).with_name("test_sets") / f"{name}.jsonl"


def from_recipe(name: str, draw: int, number: int) -> Scenario:
    """Draw the scenario with this number, from 1, even if its draw is stored."""
    suite = DRAWN_SUITES[name]
    return _drawn(suite, number, [suite.seed, draw, number], f"{name}-{draw}-{number:02}")


def _drawn(suite: DrawnSuite, number: int, seeds: list[int], name: str) -> Scenario:
    recipe = suite.recipes[(number - 1) % len(suite.recipes)]
    scenario = recipe(np.random.default_rng(seeds))
    data = json.loads(json.dumps(scenario.to_dict()), parse_float=lambda text: round(float(text), _DECIMALS))
    for service in data["services"]:
        if pmf := service.get("capacity_pmf"):
            pmf[0] = round(1 - sum(pmf[1:]), _DECIMALS)
    return Scenario.from_dict(data | {"name": name})
