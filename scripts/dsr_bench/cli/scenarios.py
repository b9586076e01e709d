"""`dsr scenarios`."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dsr_bench.cli.options import OUTPUT, Encoding, check_scenario_path, save_scenario
from dsr_bench.reports.formats import TextTable

if TYPE_CHECKING:
    from dsr_gym import Scenario

_MAX_LISTED_NUMBERS = 8
_SCENARIO_HELP = "A built-in scenario or a scenario file to show, or a suite whose scenarios to list."


def show_scenarios(
    scenario: Annotated[str | None, typer.Argument(help=_SCENARIO_HELP, metavar="SCENARIO")] = None,
    encoding: Encoding = None,
    out: Annotated[Path | None, OUTPUT.create_option("FILE.json", "Also save a copy of the scenario, to edit.")] = None,
) -> None:
    """List the built-in scenarios, or check and show one.

    \b
    Example:
      dsr scenarios bistros --out mine.json
    """
    from dsr_bench.cli import terminal
    from dsr_gym import load_scenario
    from dsr_gym.scenario.lookup import SUITES

    if scenario is None or (scenario in SUITES and not Path(scenario).is_file()):
        if out:
            raise ValueError("--out needs a scenario to save")
        terminal.print_table(_build_suite_table(scenario or "all"))
        return
    loaded = load_scenario(scenario, encoding=encoding)
    if out:
        check_scenario_path(out)
        save_scenario(loaded, out)
    terminal.print_table(_build_services_table(loaded))


def _build_suite_table(suite: str) -> TextTable:
    """Build the table of a suite's scenarios, with the standard ones first."""
    from dsr_gym.scenario.lookup import load_scenarios, suite_of

    rows = []
    for scenario in sorted(load_scenarios(suite), key=lambda scenario: suite_of(scenario) != "standard"):
        summary = scenario.description.split(". ")[0].rstrip(".")
        rows.append([scenario.name, suite_of(scenario), f"{scenario.n_services:,}", f"{scenario.horizon:,}", summary])
    header = ["name", "suite", "services", "periods", "about"]
    return TextTable(title="Built-in scenarios", header=header, align="llrrl", rows=rows)


def _build_services_table(scenario: "Scenario") -> TextTable:
    """Build the table of a scenario's services, with its other parameters in the notes."""
    from dsr_gym.support.wording import abridged, printable

    def format_value(value: Any) -> str:
        if isinstance(value, Sequence):
            return f"[{abridged([format_value(number) for number in value], _MAX_LISTED_NUMBERS)}]"
        return f"{value:g}"

    rows = []
    first_action = 1
    entries = scenario.to_dict()["services"]
    for entry in entries:
        last_action = first_action + entry.get("count", 1) - 1
        actions = f"{first_action}-{last_action}" if last_action > first_action else str(first_action)
        join_probability = entry.get("join_prob", entry.get("join_curve"))
        service_probability = entry.get("service_prob", entry.get("capacity_pmf"))
        numbers = [entry["revenue"], join_probability, service_probability, entry.get("initial_queue", 0)]
        rows.append([actions, printable(entry.get("name", "")), *map(format_value, numbers)])
        first_action = last_action + 1
    arrivals = scenario.arrival_prob
    arrival_range = f"{min(arrivals):g} to {max(arrivals):g}" if len(set(arrivals)) > 1 else f"{arrivals[0]:g}"
    parameter_summary = f"arrival_prob {arrival_range}, {sum(arrivals):,.1f} customers expected"
    if scenario.gamma:
        parameter_summary += f"; gamma {scenario.gamma:.10g}"
    notes = [
        parameter_summary,
        printable(scenario.description),
        "The join probability is for an empty queue, and the service probability is for one customer in a period.",
    ]
    if any("join_curve" in entry or "capacity_pmf" in entry for entry in entries):
        notes.append("A list gives the probabilities for 0, 1, 2 and more customers.")
    title = f"{printable(scenario.name)}: {scenario.n_services:,} services, {scenario.horizon:,} periods"
    return TextTable(
        title=title,
        header=["action", "name", "revenue", "join probability", "service probability", "initial queue"],
        align="rlrllr",
        rows=rows,
        notes=[*filter(None, notes)],
    )
