"""`dsr import`."""

import math
import re
from pathlib import Path
from typing import Annotated

import typer

from dsr_bench.cli.options import (
    GAMMA_HELP,
    READING,
    Decimal,
    Encoding,
    OptionGroup,
    ScenarioName,
    ScenarioPath,
    capture_warnings,
    check_scenario_path,
    save_scenario,
)

_MODEL = OptionGroup("The model")
_TABLE_HELP = (
    "A CSV, TSV or xlsx file with one row for each service. Its columns are revenue, join_prob and service_prob, or "
    "other keys of a service in a scenario file."
)
_ARRIVALS_HELP = "The probability that a customer arrives in a period. Give one number, or one for each period."


def import_table(
    table: Annotated[Path, typer.Argument(help=_TABLE_HELP, metavar="TABLE")],
    *,
    horizon: Annotated[int, _MODEL.create_option("T", "The number of periods in an episode.")],
    arrival_prob: Annotated[str, _MODEL.create_option("P[,P...]", _ARRIVALS_HELP)],
    gamma: Annotated[
        float | None, _MODEL.create_option("X", f"{GAMMA_HELP} Needed if a service has a join_prob.")
    ] = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    sheet: Annotated[list[str] | None, READING.create_option("NAME", "The workbook's sheet to read.")] = None,
    out: ScenarioPath,
    name: ScenarioName = None,
) -> None:
    """Make a scenario from a table of services.

    \b
    Example:
      dsr import services.csv --horizon 40 --arrival-prob 0.9 --gamma 1.1 \\
        --out mine.json
    """
    from dsr_bench.cli import terminal
    from dsr_logs import import_services

    check_scenario_path(out)
    if sheet and len(sheet) > 1:
        raise ValueError("the services must be in one sheet; give --sheet once")
    try:
        probabilities = [float(part) for part in re.split(r"[\s,;]+", arrival_prob.strip())]
    except ValueError:
        probabilities = [math.nan]
    if any(map(math.isnan, probabilities)):
        raise ValueError(f"--arrival-prob takes numbers such as 0.9 or 0.2,0.9,0.4, not {arrival_prob[:60]!r}")
    with capture_warnings() as notes:
        scenario = import_services(
            table,
            horizon=horizon,
            arrival_prob=probabilities if len(probabilities) > 1 else probabilities[0],
            gamma=gamma,
            name=name,
            decimal=decimal,
            encoding=encoding,
            sheet=sheet[0] if sheet else None,
        )
    for note in notes:
        terminal.print_line(f"note: {note.message}")
    save_scenario(scenario, out)
    terminal.print_line(
        f"Wrote {out}: {scenario.n_services:,} services, {horizon:,} periods. Next: dsr leaderboard {out}"
    )
