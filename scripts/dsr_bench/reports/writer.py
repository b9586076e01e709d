"""Lock, check and write an output directory."""

import itertools
import re
from collections.abc import Container, Iterator
from contextlib import contextmanager
from pathlib import Path

import filelock

from dsr_bench.reports import csv_files
from dsr_bench.reports.charts import Chart, build_budget_chart, build_profile_chart, build_study_charts
from dsr_bench.reports.curve_charts import build_curve_charts
from dsr_bench.reports.formats import BOOKTABS_COMMENT, render_latex, render_markdown, render_single_column_latex
from dsr_bench.reports.html_page import render_html, render_learning_html
from dsr_bench.reports.manifest import check_replaceable, list_recorded_files, remove_files, write_files
from dsr_bench.reports.ranking_tables import build_learning_table
from dsr_bench.reports.summary_tables import build_all_tables, build_paper_table
from dsr_bench.statistics.aggregation import Leaderboard
from dsr_bench.statistics.learning import LearningLeaderboard
from dsr_bench.statistics.views import apply_budget_rule, filter_visible_rows
from dsr_gym.support.option_names import option

LEADERBOARD_FILES = (
    "results.json",
    "results.csv",
    "pairs.csv",
    "summary.csv",
    "suites.csv",
    "comparisons.csv",
    "curves.csv",
    "results.md",
    "results.tex",
    "report.html",
)
LEARNING_FILES = ("learning.json", "learning.csv", "learners.csv", "learning.md", "report.html")
_PAPER_DIRECTORY = "paper"
_LOCK_NAME = ".dsr.lock"
_MAX_SLUG_LENGTH = 60
# A study can have hundreds of panels, and rendering each is slow.
_MAX_PANEL_COUNT = 20


@contextmanager
def lock_output_directory(path: Path) -> Iterator[None]:
    """Create the directory `path` and lock it. Raise FileExistsError at once if it is already locked."""
    path.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(path.absolute() / _LOCK_NAME, timeout=0)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise FileExistsError(
            f"another dsr run is writing to {path}; wait for it, or choose another {option('out')}"
        ) from None
    try:
        yield
    finally:
        lock.release()


def check_output_directory(output_directory: Path, file_names: tuple[str, ...]) -> None:
    """Raise FileExistsError unless `file_names`, either `LEADERBOARD_FILES` or `LEARNING_FILES`, may be written.

    `dsr leaderboard` and `dsr learn` cannot share a directory, because both write report.html.
    """
    for command, command_files in (("leaderboard", LEADERBOARD_FILES), ("learn", LEARNING_FILES)):
        has_results = (output_directory / command_files[0]).exists() and (output_directory / "report.html").exists()
        if command_files != file_names and has_results:
            raise FileExistsError(
                f"{output_directory} holds the results of dsr {command}; choose another {option('out')}"
            )
    check_replaceable(output_directory, [*file_names, *list_recorded_files(output_directory, _PAPER_DIRECTORY)])


def write_report(results: Leaderboard, output_directory: Path, figures: bool | None) -> None:
    """Write `LEADERBOARD_FILES` and the paper directory. The caller holds the lock.

    With `figures=None`, the PDF figures are drawn unless every row is from earlier results.
    """
    check_output_directory(output_directory, LEADERBOARD_FILES)
    if figures is None:
        figures = any(not row.source for row in results.rows)
    tables = build_all_tables(results, detailed=True)
    contents = (
        results.model_dump_json() + "\n",
        csv_files.render_results_csv(apply_budget_rule(results)),
        csv_files.render_pairs_csv(results),
        csv_files.render_summary_csv(results),
        csv_files.render_suites_csv(results),
        csv_files.render_comparisons_csv(results),
        csv_files.render_curves_csv(results),
        "\n".join(map(render_markdown, tables)),
        "\n".join([BOOKTABS_COMMENT, *map(render_latex, tables)]),
        render_html(results),
    )
    write_files(output_directory, dict(zip(LEADERBOARD_FILES, contents, strict=True)))
    paper_files = _render_paper_files(filter_visible_rows(results), figures)
    # A stale figure could be mistaken for a result of this run.
    stale_names = [name for name in list_recorded_files(output_directory, _PAPER_DIRECTORY) if name not in paper_files]
    remove_files(output_directory, stale_names)
    write_files(output_directory, paper_files)


def write_learning_report(results: LearningLeaderboard, output_directory: Path) -> None:
    """Write `LEARNING_FILES`. The caller holds the lock."""
    check_output_directory(output_directory, LEARNING_FILES)
    contents = (
        results.model_dump_json() + "\n",
        csv_files.render_learning_csv(results),
        csv_files.render_learners_csv(results),
        "\n".join(render_markdown(build_learning_table(board, results, show_reuse=True)) for board in results.boards),
        render_learning_html(results),
    )
    write_files(output_directory, dict(zip(LEARNING_FILES, contents, strict=True)))


def _render_paper_files(results: Leaderboard, figures: bool) -> dict[str, str | bytes]:
    """Render the LaTeX tables and, if `figures`, the PDF figures, keyed by path relative to the output directory."""
    files: dict[str, str | bytes] = {}
    for name, suite in results.suites.items():
        files[f"{_PAPER_DIRECTORY}/{_slugify(name)}.tex"] = render_single_column_latex(build_paper_table(name, suite))
    for name, chart in _iterate_paper_charts(results) if figures else ():
        # Import lazily, because matplotlib is slow to import.
        from dsr_bench.reports.pdf import render_pdf

        for plot in chart.plots:
            stem = f"{_PAPER_DIRECTORY}/{_slugify(f'{name} {plot.caption}')}"
            files[_find_unused_path(stem, used_paths=files)] = render_pdf(chart, plot)
    return files


def _find_unused_path(stem: str, used_paths: Container[str]) -> str:
    """Return the first of `stem.pdf`, `stem-2.pdf` and so on that is not in `used_paths`."""
    paths = (f"{stem}-{number}.pdf" if number > 1 else f"{stem}.pdf" for number in itertools.count(1))
    return next(path for path in paths if path not in used_paths)


def _iterate_paper_charts(results: Leaderboard) -> Iterator[tuple[str, Chart]]:
    for name, group in results.groups.items():
        for budget, chart in build_curve_charts(group).items():
            yield f"{name} curves {budget}", chart
        if budget_chart := build_budget_chart(group):
            yield f"{name} budgets", budget_chart
    remaining_panel_count = _MAX_PANEL_COUNT
    for panels, chart in build_study_charts(results):
        yield f"{panels[0].varied_from} by {chart.x_label}", chart._replace(plots=chart.plots[:remaining_panel_count])
        remaining_panel_count = max(remaining_panel_count - len(chart.plots), 0)
    if len(results.boards) > 1 and results.summary:
        yield "profile", build_profile_chart(results)


def _slugify(text: str) -> str:
    """Convert `text` to a file name that is valid for `\\includegraphics` and on every file system."""
    return "-".join(re.findall(r"[a-z0-9]+", text.lower()))[:_MAX_SLUG_LENGTH]
