"""Line charts for HTML and PDF. Coordinates are in percent, from the plot's top left corner."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from dsr_bench.methods.registry import PLANNER
from dsr_bench.reports.table_cells import format_label, format_method, format_row_share, format_share
from dsr_bench.statistics.aggregation import Leaderboard, Summary
from dsr_bench.statistics.curves import get_complete_summaries
from dsr_bench.statistics.records import Row, format_value
from dsr_bench.statistics.views import StudyPanel, build_study_panels, compute_attainable_share, get_planner_shares

_MIN_DECADES = 2
_MAX_DECADES = 5
# This keeps the logarithm of a loss finite.
_MIN_LOSS = 1e-9
_FINE_STEPS = (0.01, 0.02, 0.05, 0.1)
_MAX_STEP = 0.2
_MARGIN = 6
# The approximate width of a digit in the narrowest plot.
_DIGIT_WIDTH = 2.8
# A study's axis is logarithmic if its values span at least this factor.
_MIN_LOG_AXIS_RATIO = 10
_THRESHOLD_BASELINES = ("greedy", "lpga", "price-index", "qptas")
COLORS = (
    "#2f6fb2",
    "#e08a1e",
    "#1b8a5a",
    "#c43d4b",
    "#8463b8",
    "#8a5a44",
    "#d877b4",
    "#44546a",
    "#a3a81f",
    "#27aebf",
    "#111111",
    "#9db2c9",
)


class LogShareAxis:
    """An axis that is logarithmic in the distance from 100%.

    It spans as many decades as the best of `shares` needs, from two to five.
    """

    def __init__(self, shares: Iterable[float]) -> None:
        min_loss = max(1 - max(shares, default=0), _MIN_LOSS)
        self._decade_count = min(max(math.ceil(-math.log10(min_loss)), _MIN_DECADES), _MAX_DECADES)

    def get_position(self, share: float) -> float:
        """Return the position of `share`, in percent of the axis."""
        # The offset keeps the logarithm finite at 100%.
        offset = 10.0 ** -(self._decade_count + 1)
        loss = min(max(1 - share, 0), 1)
        return round(100 * math.log((1 + offset) / (loss + offset)) / math.log(1 / offset + 1), 2)

    @property
    def ticks(self) -> list[tuple[str, float]]:
        shares = [1 - 10.0**-decade for decade in range(self._decade_count + 1)] + [1.0]
        return [(f"{100 * share:g}%", self.get_position(share)) for share in shares]


class LinearShareAxis:
    """A vertical axis from 100% down to a round share at or below `min_share`, but not below 0.

    Its tick step is the smallest that covers that range in `max_step_count` steps.
    """

    def __init__(self, min_share: float, max_step_count: int) -> None:
        step = next((step for step in _FINE_STEPS if 1 - min_share <= max_step_count * step), _MAX_STEP)
        step_count = min(max(math.ceil((1 - min_share) / step), 1), round(1 / step))
        self._shares = [1 - step * index for index in range(step_count + 1)]

    def get_y(self, share: float) -> float:
        """Return the position of `share`, in percent of the axis from the top."""
        return round(100 * min(max((1 - share) / (1 - self._shares[-1]), 0), 1), 2)

    @property
    def ticks(self) -> list[tuple[str, float]]:
        return [(f"{share:z.0%}", self.get_y(share)) for share in self._shares]


class Marker(NamedTuple):
    """A share with its interval and tooltip. `is_hollow` marks a share of a bound."""

    share: float
    low: float
    high: float
    title: str
    is_hollow: bool = False


class Point(NamedTuple):
    """A marker's position in a plot. `low` and `high` are the y coordinates of the interval's endpoints."""

    x: float
    y: float
    low: float
    high: float
    marker: Marker


class Curve(NamedTuple):
    """One policy's line. `segments` skip each x value at which the policy has no share.

    With `has_band`, the points' intervals are drawn as one area.
    """

    color_index: int
    points: list[Point]
    segments: list[tuple[Point, Point]]
    has_band: bool = False


class Plot(NamedTuple):
    """One panel of a chart. `thresholds` are horizontal lines, as (color index, y coordinate)."""

    caption: str
    curves: list[Curve]
    thresholds: Sequence[tuple[int, float]] = ()


class Chart(NamedTuple):
    """Plots with common axes. `labels` is the legend, by color index, and a tick is (label, position)."""

    x_label: str
    y_label: str
    labels: list[str]
    y_ticks: list[tuple[str, float]]
    x_ticks: list[tuple[str, float]]
    is_logarithmic: bool
    plots: list[Plot]


def get_color(index: int) -> str:
    return COLORS[index % len(COLORS)]


def describe_metric(results: Leaderboard) -> str:
    """Return the name of the metric, which depends on whether the references are optima or bounds."""
    is_exact = {board.reference.optimum is not None for board in results.boards}
    if len(is_exact) > 1:
        return "share of the optimum or bound"
    return "share of the optimum" if is_exact.pop() else "share of the upper bound"


def build_study_charts(results: Leaderboard) -> list[tuple[list[StudyPanel], Chart]]:
    """Build a chart, with its panels, for each scenario that was varied."""
    summaries = results.summary
    charts = []
    for _, group in itertools.groupby(build_study_panels(results), key=lambda panel: panel.varied_from):
        panels = list(group)
        charts.append((panels, _build_study_chart(panels, summaries, describe_metric(results))))
    return charts


def _build_study_chart(panels: Sequence[StudyPanel], summaries: list[Summary], metric: str) -> Chart:
    labels = [summary.label for summary in summaries]
    rows = [row for panel in panels for curve in panel.group_rows_by_policy().values() for row in curve.values()]
    axis = LogShareAxis(row.share or 0 for row in rows)
    values = sorted({value for panel in panels for value in panel.boards})
    is_logarithmic = len(values) > 2 and 0 < _MIN_LOG_AXIS_RATIO * values[0] <= values[-1]
    x_positions = _compute_x_positions(values, is_logarithmic)
    plots = []
    for panel in panels:
        curves = []
        for label, rows_by_value in panel.group_rows_by_policy().items():
            markers = {value: _build_marker(row) for value, row in rows_by_value.items()}
            curves.append(_build_curve(labels.index(label), markers, x_positions, axis))
        plots.append(Plot(caption=panel.fixed_values, curves=curves))
    ticks = drop_overlapping_ticks(
        {format_value(float(f"{value:.6g}")): position for value, position in x_positions.items()}
    )
    return Chart(
        x_label=panels[0].variable,
        y_label=metric,
        labels=[format_label(summary) for summary in summaries],
        y_ticks=_get_y_ticks(axis),
        x_ticks=ticks,
        is_logarithmic=is_logarithmic,
        plots=plots,
    )


def _build_marker(row: Row) -> Marker:
    reference = row.reference or 1
    return Marker(
        share=(row.mean or 0) / reference,
        low=(row.low or 0) / reference,
        high=(row.high or 0) / reference,
        title=f"{format_label(row)} on {row.scenario}: {format_row_share(row)}",
        is_hollow=row.reference_kind != "optimum",
    )


def build_budget_chart(results: Leaderboard) -> Chart | None:
    """Chart the mean share by budget of each trainer that covers every scenario; None without trainers.

    An over-budget result is a separate series, at the steps that it used.
    """
    summaries = get_complete_summaries(results)
    markers: dict[str, dict[float, Marker]] = {}
    for summary in summaries:
        if summary.steps:
            steps = (summary.steps_used or 0) if summary.is_over_budget else summary.steps
            markers.setdefault(format_method(summary), {})[steps] = Marker(
                share=summary.mean_share,
                low=summary.mean_share if summary.low is None else summary.low,
                high=summary.mean_share if summary.high is None else summary.high,
                title=f"{format_label(summary)}: {format_share(summary.mean_share)}",
            )
    if not markers:
        return None
    baseline_shares = {
        summary.label: summary.mean_share for summary in summaries if summary.policy in _THRESHOLD_BASELINES
    }
    if attainable_share := compute_attainable_share(results):
        baseline_shares[PLANNER] = attainable_share
    trainer_shares = [marker.share for series in markers.values() for marker in series.values()]
    axis = LogShareAxis([*baseline_shares.values(), *trainer_shares])
    step_counts = sorted({steps for series in markers.values() for steps in series})
    x_positions = _compute_x_positions(step_counts, is_logarithmic=True)
    curves = []
    for index, series in enumerate(markers.values()):
        # Offset each series, so that the intervals do not overlap.
        shift = _MARGIN * (2 * (index + 0.5) / len(markers) - 1)
        shifted_positions = {steps: round(x + shift, 2) for steps, x in x_positions.items()}
        curves.append(_build_curve(index, series, shifted_positions, axis))
    thresholds = [
        (index, _get_y(share, axis)) for index, share in enumerate(baseline_shares.values(), start=len(markers))
    ]
    ticks = drop_overlapping_ticks({f"{steps:,}": position for steps, position in x_positions.items()})
    return Chart(
        x_label="budget in steps",
        y_label=describe_metric(results),
        labels=[*markers, *baseline_shares],
        y_ticks=_get_y_ticks(axis),
        x_ticks=ticks,
        is_logarithmic=True,
        plots=[Plot(caption="", curves=curves, thresholds=thresholds)],
    )


def build_profile_chart(results: Leaderboard) -> Chart:
    """Build the performance profile: for each policy, the fraction of scenarios that reach each share."""
    shares_by_label = results.shares()
    shares = {format_label(summary): list(shares_by_label[summary.label].values()) for summary in results.summary}
    planner_shares = get_planner_shares(results)
    if planner_shares and all(summary.policy != PLANNER for summary in results.summary):
        shares[PLANNER] = planner_shares
    axis = LogShareAxis(share for values in shares.values() for share in values)
    labels = list(shares)
    curves = []
    for index, label in enumerate(labels):
        y_position = 100.0
        corners = [(100.0, y_position)]
        for reached_count, share in enumerate(sorted(shares[label], reverse=True), start=1):
            corners.append((axis.get_position(share), y_position))
            y_position = round(100 - 100 * reached_count / len(results.boards), 2)
            corners.append((axis.get_position(share), y_position))
        corners.append((0.0, y_position))
        marker = Marker(share=0, low=0, high=0, title=label)
        points = [Point(x=x, y=y, low=y, high=y, marker=marker) for x, y in corners]
        curves.append(Curve(color_index=index, points=[], segments=list(itertools.pairwise(points))))
    return Chart(
        x_label=describe_metric(results),
        y_label="scenarios that reach it",
        labels=labels,
        y_ticks=[("all", 0), ("half", 50), ("none", 100)],
        x_ticks=axis.ticks,
        is_logarithmic=False,
        plots=[Plot(caption="", curves=curves)],
    )


def _get_y(share: float, axis: LogShareAxis) -> float:
    return round(100 - axis.get_position(share), 2)


def _get_y_ticks(axis: LogShareAxis) -> list[tuple[str, float]]:
    return [(label, round(100 - position, 2)) for label, position in axis.ticks]


def _compute_x_positions(values: Sequence[float], is_logarithmic: bool) -> dict[float, float]:
    """Compute the position of each of the sorted `values` on the x axis."""
    scaled = [math.log(value) for value in values] if is_logarithmic else values
    span = scaled[-1] - scaled[0]
    fractions = [(value - scaled[0]) / span if span else 0.5 for value in scaled]
    return {
        value: round(_MARGIN + (100 - 2 * _MARGIN) * fraction, 2)
        for value, fraction in zip(values, fractions, strict=True)
    }


def drop_overlapping_ticks(positions: Mapping[str, float]) -> list[tuple[str, float]]:
    """Return the (label, position) ticks, without any whose label would overlap the previous one."""
    ticks = []
    previous_end = -math.inf
    for label, position in positions.items():
        half_width = _DIGIT_WIDTH * (len(label) + 1) / 2
        if position - half_width >= previous_end:
            ticks.append((label, position))
            previous_end = position + half_width
    return ticks


def _build_curve(
    color_index: int, markers: Mapping[float, Marker], x_positions: Mapping[float, float], axis: LogShareAxis
) -> Curve:
    points = {
        value: Point(
            x=x_positions[value],
            y=_get_y(marker.share, axis),
            low=_get_y(marker.low, axis),
            high=_get_y(marker.high, axis),
            marker=marker,
        )
        for value, marker in markers.items()
    }
    segments = [
        (points[start], points[end])
        for start, end in itertools.pairwise(x_positions)
        if start in points and end in points
    ]
    return Curve(color_index=color_index, points=list(points.values()), segments=segments)
