"""Finding a scenario: built in, in a file, or already in memory."""

import itertools
import json
import os
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

from dsr_gym.scenario.definition import Scenario
from dsr_gym.scenario.drawn_suites import DRAWN_SUITES, draw_suite, drawn_scenario
from dsr_gym.support import limits
from dsr_gym.support.errors import ScenarioError, warn_of_shadowed_path
from dsr_gym.support.safe_writing import PathLike
from dsr_gym.support.text.text_decoding import read_text
from dsr_gym.support.wording import suggestion

ScenarioLike = Scenario | PathLike | Mapping[str, Any]

SUITES = ("standard", "herding", "all", *DRAWN_SUITES)

_FOLDER = Path(__file__).with_name("suite")


def scenario_names(suite: str = "all") -> list[str]:
    """The names of the built-in scenarios.

    Args:
        suite: `"standard"`, whose joining curves never rise; `"herding"`, where they do; or `"all"` for both.
            For a suite that `draw_suite` takes, these are the names in draw 0.
    """
    if suite not in SUITES:
        raise ScenarioError(f"{suite!r} is not a suite; {suggestion(suite, SUITES)}")
    if suite in DRAWN_SUITES:
        return [scenario.name for scenario in draw_suite(suite)]
    names = sorted(path.stem for path in _FOLDER.glob("*.json"))
    return [name for name in names if suite == "all" or suite == suite_of(_built_in(name))]


def suite_of(scenario: Scenario) -> str:
    """`"herding"` if some joining curve rises, and otherwise `"standard"`."""
    curves = (service.join_curve or () for service in scenario.services)
    rises = any(later > earlier for curve in curves for earlier, later in itertools.pairwise(curve))
    return "herding" if rises else "standard"


def load_scenarios(source: ScenarioLike, draw: int = 0) -> list[Scenario]:
    """The scenarios of a suite, or else the one that `load_scenario` gives."""
    if isinstance(source, str) and source in SUITES:
        _warn_of_file(source, "suite")
        return draw_suite(source, draw) if source in DRAWN_SUITES else list(map(_built_in, scenario_names(source)))
    if isinstance(source, str) and source not in scenario_names() and not drawn_scenario(source):
        _require_file(source, [*scenario_names(), *SUITES])
    return [load_scenario(source)]


def load_scenario(source: ScenarioLike, *, encoding: str | None = None) -> Scenario:
    """Find or read a scenario. Bad input raises `ScenarioError`.

    Args:
        source: a built-in name, a path, a dict or a `Scenario`.
        encoding: the code page of a file that is not Unicode.

    Example:
        >>> bistros = load_scenario("bistros")
        >>> bistros.n_services, bistros.horizon
        (4, 40)
    """
    if isinstance(source, Scenario):
        return source
    if isinstance(source, Mapping):
        return Scenario.from_dict(source)
    if not isinstance(source, str | os.PathLike):
        raise ScenarioError(f"a scenario is a built-in name, a path, a dict or a Scenario, not {source!r:.60}")
    if isinstance(source, str) and source in scenario_names():
        _warn_of_file(source, "scenario")
        return _built_in(source)
    if isinstance(source, str) and (drawn := drawn_scenario(source)):
        _warn_of_file(source, "scenario")
        return drawn
    if isinstance(source, str) and source in SUITES and not os.path.isfile(source):
        raise ScenarioError(f"{source!r} is a suite; name one of its scenarios: {', '.join(scenario_names(source))}")
    path = Path(source)
    _require_file(source, scenario_names())
    if path.suffix.lower() in (".csv", ".tsv", ".xlsx"):
        raise ScenarioError(f"{path}: a table needs `dsr import` (services) or `dsr fit` (a log) first")
    return _read(path, encoding)


def built_in_name(scenario: Scenario) -> str | None:
    """The name of the built-in scenario with the same numbers, if there is one."""
    return next((n for n in scenario_names() if _built_in(n).fingerprint == scenario.fingerprint), None)


def _require_file(source: PathLike, known: list[str]) -> None:
    if not os.path.exists(Path(source)):
        hint = "" if Path(source).suffix else f"; {suggestion(source, known)}"
        raise ScenarioError(f"{str(source)!r} is neither a built-in scenario nor a file{hint}")


def _warn_of_file(name: str, noun: str) -> None:
    # An empty file does not count: a shell creates one for `dsr leaderboard herding > herding`.
    if os.path.isfile(name) and os.path.getsize(name):
        warn_of_shadowed_path(name, noun)


@cache
def _built_in(name: str) -> Scenario:
    return _read(_FOLDER / f"{name}.json", "utf-8")


def _read(path: Path, encoding: str | None) -> Scenario:
    try:
        text = read_text(path, limits.MAX_SCENARIO_BYTES, encoding)
        data = json.loads(text, object_pairs_hook=_without_duplicates)
        if not isinstance(data, dict):
            raise ScenarioError("the file must hold one JSON object")
        return Scenario.from_dict({"name": path.stem, **data})
    except json.JSONDecodeError as error:
        reason = f"line {error.lineno}, column {error.colno}: not valid JSON ({error.msg})"
    except RecursionError:
        reason = "the JSON is nested too deeply"
    except ValueError as error:
        reason = str(error)
    raise ScenarioError(f"{path}: {reason}")


def _without_duplicates(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    data: dict[str, Any] = {}
    for key, value in pairs:
        if key in data:
            raise ScenarioError(f"the key {key!r} stands twice in one object")
        data[key] = value
    return data
