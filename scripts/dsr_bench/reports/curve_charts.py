"""Learning curves of trainers and online learners, and the table of the steps at which trainers pass baselines."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dsr_bench.reports.charts import (
    Chart,
    Curve,
    LinearShareAxis,
    Marker,
    Plot,
    Point,
    describe_metric,
    drop_overlapping_ticks,
)
from dsr_bench.reports.formats import TextTable
from dsr_bench.reports.notes import build_bound_notes, build_over_budget_notes
from dsr_bench.reports.table_cells import format_method, format_percent, format_share
from dsr_bench.statistics.aggregation import Leaderboard
from dsr_bench.statistics.curves import (
    BaselineThreshold,
    MeanPoint,
    compute_mean_curves,
    find_crossing_step,
    select_baseline_thresholds,
)
from dsr_bench.statistics.learning import LearningBoard, LearningLeaderboard, compute_mean_share
from dsr_gym.support.wording import printable

_MAX_TRAINING_Y_STEPS = 7
_MAX_X_TICKS = 5
_TICK_MULTIPLES = (1, 2, 5, 10, 25, 50)
_CROSSING_NOTE = (
    "A cell gives the steps from which the method's mean curve stays above that baseline's mean share. A curve has "
    "about ten points, so the method may have passed it since the point before. This is no test of significance."
)
_MAX_POINT_COUNT = 14
_MAX_LEARNING_Y_STEPS = 5
_DECADE_COUNT = 7
# Up to this episode count, ticks at 3, 30 and 300 fit too.
_MAX_EPISODES_FOR_MINOR_TICKS = 1000


def build_curve_charts(results: Leaderboard) -> dict[int, Chart]:
    """Build a chart for each budget at which a trainer has checkpoints."""
    curves = compute_mean_curves(results)
    if not curves:
        return {}
    thresholds = select_baseline_thresholds(results)
    names = {summary.key: format_method(summary) for summary in results.summary}
    charts = {}
    for budget in sorted({key.budget or 0 for key in curves}):
        curves_by_name = {names[key]: curve for key, curve in curves.items() if key.budget == budget}
        charts[budget] = _build_curve_chart(curves_by_name, thresholds, describe_metric(results))
    return charts


def build_crossing_table(title: str, results: Leaderboard, current_budgets_only: bool = False) -> TextTable | None:
    """Build the table of the steps at which each trainer passes each baseline; None without curves or baselines.

    `current_budgets_only` omits the budgets that only earlier results have.
    """
    curves = compute_mean_curves(results)
    budgets = {
        key.budget for key, curve in curves.items() if not current_budgets_only or (len(curve) > 1 and not key.source)
    }
    if not budgets or not (thresholds := select_baseline_thresholds(results)):
        return None
    summaries = [summary for summary in results.summary if summary.key in curves and summary.steps in budgets]
    rows = []
    for summary in sorted(summaries, key=lambda summary: summary.steps or 0):
        cells = [_format_crossing_step(curves[summary.key], threshold) for threshold in thresholds]
        rows.append([f"{summary.steps:,}", printable(format_method(summary)), *cells])
    header = ["budget", "method", *(f"{name} ({format_percent(share, 1)})" for name, share in thresholds)]
    heading = f"{printable(title)}: steps needed to pass each baseline"
    notes = [_CROSSING_NOTE, *build_bound_notes(results), *build_over_budget_notes(summaries)]
    return TextTable(title=heading, header=header, align=f"rl{'r' * len(thresholds)}", rows=rows, notes=notes)


def _format_crossing_step(curve: Sequence[MeanPoint], threshold: BaselineThreshold) -> str:
    steps = find_crossing_step(curve, threshold.share)
    return "did not pass" if steps is None else f"{steps:,}"


def _build_curve_chart(curves: dict[str, list[MeanPoint]], thresholds: list[BaselineThreshold], metric: str) -> Chart:
    points = [point for curve in curves.values() for point in curve]
    min_share = min([*(point.low for point in points), *(threshold.share for threshold in thresholds)])
    axis = LinearShareAxis(min_share, _MAX_TRAINING_Y_STEPS)
    max_steps = max(point.steps_used for point in points) or 1

    def build_point(name: str, point: MeanPoint) -> Point:
        title = f"{name} after {point.steps_used:,} steps: {format_share(point.share)}"
        return Point(
            x=round(100 * point.steps_used / max_steps, 2),
            y=axis.get_y(point.share),
            low=axis.get_y(point.low),
            high=axis.get_y(point.high),
            marker=Marker(share=point.share, low=point.low, high=point.high, title=title),
        )

    plotted_curves = []
    for index, (name, curve) in enumerate(curves.items()):
        vertices = [build_point(name, point) for point in curve]
        plotted_curves.append(
            Curve(
                color_index=index,
                points=vertices,
                segments=list(itertools.pairwise(vertices)),
                has_band=len(vertices) > 1,
            )
        )
    threshold_lines = [
        (index, axis.get_y(threshold.share)) for index, threshold in enumerate(thresholds, start=len(curves))
    ]
    return Chart(
        x_label="training steps",
        y_label=metric,
        labels=[*curves, *(threshold.name for threshold in thresholds)],
        y_ticks=axis.ticks,
        x_ticks=drop_overlapping_ticks(
            {f"{steps:,}": round(100 * steps / max_steps, 2) for steps in _compute_step_ticks(max_steps)}
        ),
        is_logarithmic=False,
        plots=[Plot(caption="", curves=plotted_curves, thresholds=threshold_lines)],
    )


def _compute_step_ticks(max_steps: int) -> range:
    """Return three to five round step counts, starting at 0."""
    power = 10 ** max(math.floor(math.log10(max_steps)) - 1, 0)
    step = next(power * size for size in _TICK_MULTIPLES if max_steps < _MAX_X_TICKS * power * size)
    return range(0, max_steps + 1, step)


class LearnerCurve(NamedTuple):
    """One learner's SVG coordinates. `band` outlines the interval, and is empty for a single seed."""

    learner: str
    color_index: int
    line: str
    band: str


class LearningChart(NamedTuple):
    """The learners' curves and the (label, position) ticks. The x axis is logarithmic in the episode."""

    curves: list[LearnerCurve]
    y_ticks: list[tuple[str, float]]
    x_ticks: list[tuple[str, float]]


def build_learning_chart(board: LearningBoard, results: LearningLeaderboard) -> LearningChart | None:
    """Build a board's learning curves, if any. Each point is the mean of a geometrically growing bin of episodes."""
    episode_count = results.episodes
    learners = list(board.runs)
    ends = np.unique(np.geomspace(1, episode_count, _MAX_POINT_COUNT).round().astype(int)).tolist()
    bins = list(itertools.pairwise([0, *ends]))
    points = {}
    for row in board.rows:
        if row.share is not None:
            shares = np.array([run.shares for run in board.runs[row.learner]])
            points[row.learner] = [compute_mean_share(shares[:, start:end]) for start, end in bins]
    if not points:
        return None
    axis = LinearShareAxis(min(point.mean for means in points.values() for point in means), _MAX_LEARNING_Y_STEPS)

    def get_x(episode: float) -> float:
        return round(100 * math.log(episode) / math.log(episode_count), 2) if episode_count > 1 else 0

    def format_coordinates(shares: list[float]) -> list[str]:
        midpoints = [get_x((start + 1 + end) / 2) for start, end in bins]
        # Extend the last bin's mean to the right edge.
        pairs = zip([*midpoints, 100], [*shares, shares[-1]], strict=True)
        return [f"{x},{axis.get_y(share)}" for x, share in pairs]

    curves = []
    for learner, means in points.items():
        line = " ".join(format_coordinates([point.mean for point in means]))
        lows = [point.low for point in means if point.low is not None]
        highs = [point.high for point in means if point.high is not None]
        band = " ".join([*format_coordinates(lows), *format_coordinates(highs)[::-1]]) if lows else ""
        curves.append(LearnerCurve(learner=learner, color_index=learners.index(learner), line=line, band=band))
    leading_digits = (1, 3) if episode_count <= _MAX_EPISODES_FOR_MINOR_TICKS else (1,)
    tick_episodes = [digit * 10**power for power in range(_DECADE_COUNT) for digit in leading_digits]
    ticks = [(f"{episode:,}", get_x(episode)) for episode in tick_episodes if episode <= episode_count]
    return LearningChart(curves=curves, y_ticks=axis.ticks, x_ticks=ticks)
