"""`dsr fit`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from dsr_bench.cli.log_options import add_log_options, build_keywords
from dsr_bench.cli.options import ScenarioPath, capture_warnings, check_scenario_path, save_scenario


@add_log_options
def fit(*, out: ScenarioPath, **options: Any) -> None:
    """Estimate a scenario from a log of customers.

    The scenario models one day, and is checked against the log. For advice on what to change, use dsr advise.

    \b
    Example:
      dsr fit orders.csv --out mine.json
    """
    from dsr_bench.cli import terminal
    from dsr_bench.reports.fit import build_arrivals_table, build_check_table, build_services_table
    from dsr_logs import fit_log

    check_scenario_path(out)
    with capture_warnings() as notes:
        result = fit_log(**build_keywords(options))
    save_scenario(result.scenario, out)
    written_paths = [out, _write_plot(out, "joining", result.plot)]
    tables = [build_arrivals_table(result), build_services_table(result)]
    if result.check:
        written_paths.append(_write_plot(out, "check", result.plot_check))
        tables.append(build_check_table(result.check))
    terminal.print_line(result.scenario.description)
    terminal.print_line()
    for table in tables:
        terminal.print_table(table)
    warning = result.check.warning if result.check else ""
    for note in notes:
        if str(note.message) != warning:
            terminal.print_line(f"note: {note.message}")
    terminal.print_line(
        f"Wrote {', '.join(map(str, written_paths[:-1]))} and {written_paths[-1]}. Next: dsr leaderboard {out}"
    )
    if warning:
        terminal.print_warning(f"WARNING: {warning}")


def _write_plot(out: Path, subject: str, plot: Callable[[Path], None]) -> Path:
    """Call `plot` with the first replaceable path for `subject` beside `out`, and record the file in the manifest."""
    from dsr_bench.reports.manifest import is_replaceable, record_files
    from dsr_gym.support.safe_writing import numbered

    path = next(filter(is_replaceable, numbered(out.with_suffix(f".{subject}.png"))))
    plot(path)
    record_files(path.parent, {path.name: path.read_bytes()})
    return path
