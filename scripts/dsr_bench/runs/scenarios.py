"""The scenarios of a run, each under a unique name: those that were requested, or a study's variations of them."""

import itertools
import math
import numbers
import os
from collections.abc import Iterable, Mapping
from typing import Any

from dsr_bench.statistics.ranking import ScenarioEntry
from dsr_bench.statistics.records import format_values
from dsr_gym import Scenario, ScenarioError
from dsr_gym.scenario.drawn_suites import DRAWN_SUITES
from dsr_gym.scenario.lookup import load_scenarios
from dsr_gym.scenario.variation import VARIABLES
from dsr_gym.support.errors import whole_number
from dsr_gym.support.option_names import option
from dsr_gym.support.wording import suggestion

# Even a small scenario takes a second or two, and the report has a section for each.
MAX_VARIATION_COUNT = 2000


def load_entries(scenarios: Any, vary: Mapping[str, Iterable[float]] | None, draw: int = 0) -> list[ScenarioEntry]:
    """Load the scenarios; with `vary`, each at every combination of its values. Raise if any is invalid."""
    by_name = _load_by_name(scenarios, whole_number(option("draw"), draw))
    if not vary:
        return [ScenarioEntry(name, scenario) for name, scenario in by_name.items()]
    values = {variable: _check_values(variable, requested) for variable, requested in vary.items()}
    sizes = [len(by_name), *map(len, values.values())]
    if math.prod(sizes) > MAX_VARIATION_COUNT:
        raise ValueError(
            f"this study has {math.prod(sizes):,} combinations of scenarios and values "
            f"({' × '.join(f'{size:,}' for size in sizes)}), and the limit is {MAX_VARIATION_COUNT:,}; "
            "vary fewer values, or split the study into several"
        )
    grid = [dict(zip(values, point, strict=True)) for point in itertools.product(*values.values())]
    return [_create_variation(name, scenario, point) for name, scenario in by_name.items() for point in grid]


def _load_by_name(scenarios: Any, draw: int) -> dict[str, Scenario]:
    """Load the scenarios. Different scenarios with one name are numbered."""
    sources = [scenarios] if isinstance(scenarios, str | os.PathLike | Mapping | Scenario) else list(scenarios)
    if draw and not any(isinstance(source, str) and source in DRAWN_SUITES for source in sources):
        raise ValueError(f"{option('draw')} is only for the suites {', '.join(DRAWN_SUITES)}")
    by_name: dict[str, Scenario] = {}
    for scenario in dict.fromkeys(loaded for source in sources for loaded in load_scenarios(source, draw)):
        name = scenario.name
        number = 1
        while name in by_name:
            number += 1
            name = f"{scenario.name} ({number})"
        by_name[name] = scenario
    return by_name


def _check_values(variable: str, requested: Any) -> list[float]:
    """Return the distinct values of a variable in ascending order."""
    if variable not in VARIABLES:
        raise ValueError(f"cannot vary {variable!r}; {suggestion(variable, VARIABLES)}")
    is_iterable = isinstance(requested, Iterable) and not isinstance(requested, str)
    values = list(itertools.islice(requested, MAX_VARIATION_COUNT + 1)) if is_iterable else [requested]
    if len(values) > MAX_VARIATION_COUNT:
        raise ValueError(
            f"{variable} has too many values: the limit of a study is {MAX_VARIATION_COUNT:,} combinations"
        )
    if not values or any(isinstance(value, bool) or not isinstance(value, numbers.Real) for value in values):
        raise ValueError(f"to vary {variable}, give a list of one or more numbers, not {requested!r:.60}")
    floats = map(float, values)
    return sorted({int(value) if variable == "horizon" and value.is_integer() else value for value in floats})


def _create_variation(name: str, scenario: Scenario, point: dict[str, Any]) -> ScenarioEntry:
    label = f"{name} ({format_values(point)})"
    try:
        return ScenarioEntry(name=label, scenario=scenario.vary(**point), varied_from=name, varied=point)
    except ScenarioError as error:
        raise ScenarioError(f"{label}: {error}") from None
