"""Print the published results for the README and for the manual, and draw the picture if it is named.

Usage: python scripts/measurements/headline.py [PICTURE.png]
"""

import sys
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.stats import gmean

from dsr_bench import load_results
from dsr_bench.methods.specs import RowKey
from dsr_bench.reports.formats import TextTable, render_markdown
from dsr_bench.reports.summary_tables import format_interval
from dsr_bench.runs.earlier_results import PUBLISHED_DIRECTORY
from dsr_bench.statistics.aggregation import Leaderboard, Summary
from dsr_bench.statistics.records import Board
from dsr_bench.statistics.views import filter_visible_rows, find_superseded_rows

BUDGET = 1_000_000
TITLE = "Percent of the optimum, or on a large suite of a proven upper bound: the mean and its 95% interval"


class Method(NamedTuple):
    """A row of the table. Without a `colour`, it is left out of the picture."""

    name: str
    about: str
    steps: int | None = None
    colour: str = ""

    @property
    def label(self) -> str:
        return str(RowKey(self.name, self.steps))

    @property
    def given(self) -> str:
        return f"{self.steps:,} steps" if self.steps else "the model"


METHODS = (
    Method("planner", "our best policy; optimal on the small suites", colour="black"),
    Method("qptas", "the paper's scheme, guaranteed 90%", colour="tab:purple"),
    Method("lpga", "the paper's LP rounding, guaranteed 63%", colour="tab:blue"),
    Method("greedy", "the most revenue from the present customer", colour="tab:grey"),
    Method("sb3-ppo", "stable-baselines3's PPO, tuned", BUDGET, "tab:red"),
    Method("service-values", "model-free, with a value for each service", BUDGET, "tab:green"),
    Method("estimate-and-plan", "estimates the model, and plans on it", BUDGET),
)
FAMILIES = {"standard": "A queue puts customers off", "herding": "A short queue attracts customers"}
# A line joins the means of the scenarios between these numbers of services.
BANDS = (4, 6, 8, 20, 45, 95, 201)
# The small suites end below this number, and the large ones begin above it.
BORDER = 14


def cell(line: Summary | None, scenarios: int, missing: str = "does not apply") -> str:
    if line is None:
        return missing
    digits = 2 if line.mean_share > 0.99 else 1
    mean = f"{100 * line.mean_share:.{digits}f}"
    if line.played < scenarios:
        return f"{mean} on {line.played}; declines {scenarios - line.played}"
    return f"{mean} ({format_interval(line.low, line.high, digits).replace(' to ', '–')})"


def headline(suites: dict[str, Leaderboard]) -> str:
    rows = [[method.name, method.about, method.given] for method in METHODS]
    for suite in suites.values():
        lines = {line.label: line for line in suite.summary}
        for row, method in zip(rows, METHODS, strict=True):
            row.append(cell(lines.get(method.label), len(suite.boards)))
    header = ["method", "what it is", "was given", *(name.partition(",")[0] for name in suites)]
    return render_markdown(TextTable(TITLE, header, "lll" + "r" * len(suites), rows))


def all_methods(suites: dict[str, Leaderboard]) -> str:
    """Tabulate every published method, in the order of the first suite's ranking."""
    by_suite = [{line.label: line for line in suite.summary} for suite in suites.values()]
    rows = []
    for label, line in by_suite[0].items():
        # The planner is the optimal policy wherever that is known.
        if line.policy != "optimal":
            given = Method(line.policy, about="", steps=line.steps).given
            cells = [
                cell(lines.get(label), len(suite.boards), missing="")
                for lines, suite in zip(by_suite, suites.values(), strict=True)
            ]
            rows.append([line.policy, given, *cells])
    header = ["method", "was given", *(name.partition(",")[0] for name in suites)]
    return render_markdown(TextTable(TITLE, header, "ll" + "r" * len(suites), rows))


def draw_method(axes: Axes, boards: list[Board], method: Method) -> None:
    """A dot for each scenario, and a line through the bands in which the method played every scenario."""
    services = np.array([board.n_services for board in boards])
    shares = [next((row.share for row in board.rows if row.label == method.label), None) for board in boards]
    percent = 100 * np.array(shares, dtype=float)
    bands = np.digitize(services, BANDS)
    has_no_line = np.isin(bands, bands[np.isnan(percent)])
    dots: dict[str, Any] = {"s": np.where(has_no_line, 30, 11), "alpha": np.where(has_no_line, 1, 0.35)}
    axes.scatter(services, percent, color=method.colour, linewidths=0, **dots)
    across = [gmean(services[bands == band]) for band in np.unique(bands)]
    means = [percent[bands == band].mean() for band in np.unique(bands)]
    axes.plot(across, means, "o-", markersize=4, color=method.colour, label=f"{method.name}, given {method.given}")


def draw(suites: dict[str, Leaderboard], path: str) -> None:
    figure = Figure(figsize=(9.5, 4.6), layout="constrained")
    for axes, (family, title) in zip(figure.subplots(1, 2, sharey=True), FAMILIES.items(), strict=True):
        boards = [board for name, suite in suites.items() if family in name for board in suite.boards]
        for method in METHODS:
            if method.colour:
                draw_method(axes, boards, method)
        axes.set(title=title, xlabel="number of services", xscale="log", xlim=(3.5, 220), ylim=(15, 102))
        ticks = (4, 9, 20, 50, 100, 200)
        axes.set_xticks(ticks, list(map(str, ticks)))
        axes.minorticks_off()
        axes.axvspan(BORDER, 220, color="#f1f3f5", zorder=0)
        axes.text(BORDER / 1.05, 16.5, "of the optimum", horizontalalignment="right")
        axes.text(BORDER * 1.05, 16.5, "of a proven upper bound")
        axes.grid(axis="y", alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
    figure.axes[0].set_ylabel("expected revenue, in percent")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    # The table goes into the file, so that a test can tell when the picture is out of date.
    figure.savefig(path, dpi=130, metadata={"Description": headline(suites)})


if __name__ == "__main__":
    results = load_results(PUBLISHED_DIRECTORY)
    for board in results.boards:
        board.left_out = find_superseded_rows(board)
    published = filter_visible_rows(results).suites
    print(headline(published), all_methods(published), sep="\n", end="")
    if len(sys.argv) > 1:
        draw(published, sys.argv[1])
