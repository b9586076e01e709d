"""Render report.html, a self-contained page without scripts, and the charts that only it has."""

import math
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import numpy as np

from dsr_bench.reports import charts, curve_charts, ranking_tables, summary_tables, table_cells
from dsr_bench.reports.charts import LogShareAxis, get_color
from dsr_bench.statistics.aggregation import Leaderboard
from dsr_bench.statistics.learning import LearningLeaderboard
from dsr_bench.statistics.records import Board, Losses
from dsr_bench.statistics.views import filter_visible_rows
from dsr_gym.support.arrays import Floats
from dsr_gym.support.wording import printable

# As a share of the LP's value.
_LPGA_GUARANTEE = 1 - 1 / math.e
_MAX_CHOICE_COUNT = 4
# A choice with a smaller share of the regret would round to 0%.
_MIN_REGRET_SHARE = 0.005
# A regret of up to this share of the reference is rounding error.
_ROUNDING_TOLERANCE = 1e-9


def load_template(name: str) -> jinja2.Template:
    loader = jinja2.FileSystemLoader(Path(__file__).with_name("templates"))
    environment = jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"printable": printable, "color": get_color}
    return environment.get_template(name)


def render_learning_html(results: LearningLeaderboard) -> str:
    return load_template("learning.html").render(
        results=results, ranking_tables=ranking_tables, curve_charts=curve_charts
    )


def render_html(results: Leaderboard) -> str:
    return load_template("report.html").render(
        results=filter_visible_rows(results),
        cells=table_cells,
        ranking_tables=ranking_tables,
        summary_tables=summary_tables,
        charts=charts,
        curve_charts=curve_charts,
        build_ranking_chart=_build_ranking_chart,
        build_queue_chart=_build_queue_chart,
        build_regret_chart=build_regret_chart,
    )


def _build_ranking_chart(board: Board) -> dict[str, Any] | None:
    """Compute the positions of the means and intervals, in percent of the chart's width; None without a reference."""
    reference = board.reference.tightest.value
    if not reference:
        return None
    rows = [row for row in board.rows if row.share is not None and not row.group]
    axis = LogShareAxis(row.share or 0 for row in rows)

    def get_position(revenue: float | None) -> float:
        return axis.get_position((revenue or 0) / reference)

    return {
        "ticks": axis.ticks,
        "guarantee_position": get_position(_LPGA_GUARANTEE * (board.reference.lp_value or 0)),
        "rows": [(row, get_position(row.low), get_position(row.mean), get_position(row.high)) for row in rows],
    }


def _build_queue_chart(board: Board) -> dict[str, Any]:
    """Compute each policy's queue lengths as stacked polygons in a 100 by 100 box, topmost first, on a common scale."""
    stacks = {policy: np.cumsum(behaviour.queues, axis=0) for policy, behaviour in board.behaviour.items()}
    max_length = max((stack.max() for stack in stacks.values()), default=0) or 1
    step = 10 ** math.floor(math.log10(max_length)) / 2
    y_max = step * math.ceil(max_length / step)
    x_values = 100 * np.array(board.periods) / max(board.horizon - 1, 1)

    def format_polygon(heights: Any) -> str:
        vertices = [f"{x:.1f},{100 - 100 * y / y_max:.1f}" for x, y in zip(x_values, heights, strict=True)]
        return " ".join(["0,100", *vertices, "100,100"])

    return {
        "y_max": f"{y_max:g}",
        "areas": {policy: [*enumerate(map(format_polygon, stack))][::-1] for policy, stack in stacks.items()},
    }


class ChoiceRegret(NamedTuple):
    """A recommended group, the best group, and their `share` of the policy's total regret."""

    recommended: str
    best: str
    share: float


class RegretChart(NamedTuple):
    """A policy's regret over time, and the choices with the highest regret.

    `polygon` is in a 100 by 100 box, whose top edge is a regret of `y_max` per period.
    """

    total: float
    y_max: float
    polygon: str
    choices: list[ChoiceRegret]
    unavoidable_share: float


def build_regret_chart(board: Board, losses: Losses) -> RegretChart | None:
    """Build the chart of one policy's regret; None if it is 0 up to rounding error."""
    total = sum(losses.over_time)
    if total <= _ROUNDING_TOLERANCE * (board.reference.tightest.value or 0):
        return None
    edges = np.array([*board.stretches, board.horizon])
    regret_per_period = np.array(losses.over_time) / np.diff(edges)
    y_max = float(regret_per_period.max())
    x_values = np.repeat(100 * edges / board.horizon, 2)
    heights = np.r_[0, np.repeat(100 * regret_per_period / y_max, 2), 0]
    polygon = " ".join(f"{x:.1f},{100 - y:.1f}" for x, y in zip(x_values, heights, strict=True))
    shares = np.array(losses.by_choice) / total
    return RegretChart(
        total=total,
        y_max=y_max,
        polygon=polygon,
        choices=_find_highest_regret_choices(shares, board.choice_groups),
        unavoidable_share=max(1 - float(shares.sum()), 0),
    )


def _find_highest_regret_choices(shares: Floats, groups: list[str]) -> list[ChoiceRegret]:
    names = [*groups, "nothing"]
    choices = []
    for flat_index in np.argsort(-shares, axis=None, kind="stable")[:_MAX_CHOICE_COUNT]:
        recommended, best = divmod(int(flat_index), len(names))
        share = float(shares[recommended, best])
        if share >= _MIN_REGRET_SHARE:
            best_name = "another of these" if recommended == best else names[best]
            choices.append(ChoiceRegret(recommended=names[recommended], best=best_name, share=share))
    return choices
