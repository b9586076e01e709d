"""Options and file handling that several commands share."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from dsr_gym import Scenario


@dataclass(frozen=True)
class OptionGroup:
    """The options under one heading of a command's help."""

    title: str

    def create_option(self, metavar: str, help_text: str, *names: str) -> Any:
        return typer.Option(*names, help=help_text, metavar=metavar, rich_help_panel=self.title)

    def create_flag(self, name: str, help_text: str) -> Any:
        return typer.Option(name, help=help_text, rich_help_panel=self.title)


OUTPUT = OptionGroup("Output")
PARALLEL = OptionGroup("Parallel runs")
READING = OptionGroup("Reading the file")
POLICIES = OptionGroup("Policies")

_SCENARIOS_HELP = (
    "The scenarios to run: built-in ones, which dsr scenarios lists; scenario files; or suites, such as "
    "random-standard, random-herding, large-standard, large-herding, standard, herding and all. The default is "
    "bistros."
)
_RESULTS_HELP = "The directory for the tables and the report. The results of built-in methods in it are reused."
_RESUME_HELP = (
    "Reuse the finished trainings of your own code in --out that have the same source, settings, scenario, budget, "
    "seed and versions. Without this option, your code always runs."
)
_PICKLE_HELP = "Accept a stable-baselines3 zip. Loading one runs code, so give this only for files that you trust."
_ENCODING_HELP = "The file's code page, such as cp1250, if it is not Unicode."
_DECIMAL_HELP = "The decimal mark. Needed only where a number such as 1,250 could be read in two ways."

Scenarios = Annotated[list[str] | None, typer.Argument(help=_SCENARIOS_HELP, metavar="SCENARIO")]
OutputDirectory = Annotated[Path, OUTPUT.create_option("DIR", _RESULTS_HELP)]
Resume = Annotated[bool, OUTPUT.create_flag("--resume", _RESUME_HELP)]
Jobs = Annotated[int, PARALLEL.create_option("N", "The number of processes to run on this machine.")]
Scheduler = Annotated[str | None, PARALLEL.create_option("ADDRESS", "The scheduler of a Dask cluster to run on.")]
AllowPickle = Annotated[bool, POLICIES.create_flag("--allow-pickle", _PICKLE_HELP)]
Encoding = Annotated[str | None, READING.create_option("NAME", _ENCODING_HELP)]
Decimal = Annotated[str | None, READING.create_option(".|,", _DECIMAL_HELP)]
ScenarioName = Annotated[str | None, OUTPUT.create_option("TEXT", "A name for the scenario, instead of the file's.")]
ScenarioPath = Annotated[Path, OUTPUT.create_option("FILE.json", "The file to write the scenario to.")]
GAMMA_HELP = (
    "The customers' sensitivity to waiting: each period of expected wait divides the join probability by this number."
)


def check_scenario_path(out: Path) -> None:
    """Raise unless a scenario may be written to `out`. An earlier scenario may be replaced; no other file is."""
    from dsr_gym import ScenarioError, load_scenario

    if out.suffix.lower() != ".json":
        raise ValueError(f"--out must name a .json file, not {out}")
    if out.exists() and (out.is_dir() or out.stat().st_size):
        try:
            load_scenario(out)
        except ScenarioError:
            raise ValueError(f"{out} exists and is not a scenario; choose another --out") from None


def save_scenario(scenario: "Scenario", out: Path) -> None:
    """Write `scenario`. A different one in `out` may have been edited manually, so it is renamed as a backup."""
    from dsr_gym import load_scenario
    from dsr_gym.support.safe_writing import numbered

    if out.exists() and out.stat().st_size and load_scenario(out) != scenario:
        backup_path = next(path for path in numbered(out.with_suffix(f".previous{out.suffix}")) if not path.exists())
        out.replace(backup_path)
        print(f"note: the earlier file is now {backup_path}", file=sys.stderr)
    scenario.save(out)


@contextmanager
def capture_warnings() -> Iterator[list[warnings.WarningMessage]]:
    """Record warnings, and append them to a `ScenarioError`, since a wrong inference may have caused it."""
    from dsr_gym import InputWarning, ScenarioError

    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always", InputWarning)
        try:
            yield notes
        except ScenarioError as error:
            error.args = ("; ".join([str(error), *(str(note.message) for note in notes)]),)
            raise
