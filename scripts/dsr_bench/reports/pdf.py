"""Render a chart as PDF, at the width of one column of a paper."""

import io
import math
import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from dsr_bench.reports.charts import COLORS, Chart, Curve, Plot, drop_overlapping_ticks, get_color
from dsr_gym.support.wording import printable

# In inches. A column is 3.25 inches wide at ICML, and 3.33 or more in most other styles with two.
_WIDTH = 3.25
_PLOT_HEIGHT = 1.75
_RIGHT_MARGIN = 0.2
_TOP_MARGIN = 0.08
_X_AXIS_HEIGHT = 0.4
_Y_LABEL_WIDTH = 0.3
_DIGIT_WIDTH = 0.064
_LEGEND_LINE_HEIGHT = 0.135
_LEGEND_PADDING = 0.06
_MAX_LABEL_LENGTH = 48
# A second legend column needs space for its handles.
_MAX_TWO_COLUMN_LABEL_LENGTH = _MAX_LABEL_LENGTH // 2 - 3
# Markers distinguish the lines in grayscale too.
_MARKERS = "osD^vP<>X*"
_LINE_STYLES = ("-", "--", ":")
_DASHES = ((1, 1.5), (5, 2), (5, 1.5, 1, 1.5), (2.5, 2.5))
_STYLE = {
    "font.size": 7.5,
    "legend.fontsize": 7,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    # Publishers reject Type 3 fonts.
    "pdf.fonttype": 42,
    # Do not parse dollar signs in a label as math.
    "text.parse_math": False,
}


def render_pdf(chart: Chart, plot: Plot) -> bytes:
    """Render one `plot` of `chart`, without a title, which belongs in the paper's caption."""
    color_indices = [curve.color_index for curve in plot.curves] + [index for index, _ in plot.thresholds]
    labels = [textwrap.fill(printable(chart.labels[index]), _MAX_LABEL_LENGTH) for index in color_indices]
    with _create_figure(labels, digit_count=max(len(label) for label, _ in chart.y_ticks)) as (figure, axes):
        handles = [_draw_curve(axes, curve) for curve in plot.curves]
        for index, (_, y) in enumerate(plot.thresholds):
            dashes = _DASHES[index % len(_DASHES)]
            handles.append(axes.axhline(y, color="#333333", linewidth=0.8, dashes=dashes, zorder=1.5))
        # Coordinates are in percent of the plot, from its top left corner.
        axes.set(xlim=(0, 100), ylim=(100, 0), ylabel=chart.y_label)
        axes.set_xlabel(printable(chart.x_label) + (" (logarithmic)" if chart.is_logarithmic else ""))
        ticks = drop_overlapping_ticks(dict(chart.x_ticks))
        axes.set_xticks([position for _, position in ticks], [label for label, _ in ticks])
        axes.set_yticks([position for _, position in chart.y_ticks], [label for label, _ in chart.y_ticks])
        axes.grid(axis="y", linewidth=0.4, color="#dfe3e8")
        axes.set_axisbelow(True)
        _add_legend(figure, handles, labels)
        content = io.BytesIO()
        # Omit the date, so that the output is reproducible.
        figure.savefig(content, format="pdf", metadata={"CreationDate": None})
    return content.getvalue()


@contextmanager
def _create_figure(labels: Sequence[str], digit_count: int) -> Iterator[tuple[Figure, Axes]]:
    """Create a styled figure with space for a legend of `labels`, and for y tick labels of `digit_count` characters."""
    left = _Y_LABEL_WIDTH + digit_count * _DIGIT_WIDTH
    line_count = sum(label.count("\n") + 1 for label in labels)
    legend_row_count = math.ceil(line_count / _count_legend_columns(labels))
    bottom = _X_AXIS_HEIGHT + _LEGEND_LINE_HEIGHT * legend_row_count + _LEGEND_PADDING
    height = bottom + _PLOT_HEIGHT + _TOP_MARGIN
    with matplotlib.style.context(["default", _STYLE]):
        figure = Figure(figsize=(_WIDTH, height))
        box = (left / _WIDTH, bottom / height, 1 - (left + _RIGHT_MARGIN) / _WIDTH, _PLOT_HEIGHT / height)
        yield figure, figure.add_axes(box)


def _count_legend_columns(labels: Sequence[str]) -> int:
    return 2 if max(map(len, labels), default=0) <= _MAX_TWO_COLUMN_LABEL_LENGTH else 1


def _draw_curve(axes: Axes, curve: Curve) -> Line2D:
    """Draw `curve` with its intervals and markers, and return its legend handle."""
    style: dict[str, Any] = {"color": get_color(curve.color_index), "linewidth": 1.1, "clip_on": False}
    x_values = [point.x for point in curve.points]
    lows = [point.low for point in curve.points]
    highs = [point.high for point in curve.points]
    if curve.has_band:
        axes.fill_between(x_values, lows, highs, color=style["color"], alpha=0.16, linewidth=0)
    elif lows != highs:
        axes.vlines(x_values, lows, highs, color=style["color"], alpha=0.35, linewidth=3)
    if not curve.points:
        # Without markers, the line style distinguishes two lines of one color.
        style["linestyle"] = _LINE_STYLES[curve.color_index // len(COLORS) % len(_LINE_STYLES)]
    # NaN breaks the line at a value at which the policy has no share.
    path: list[tuple[float, float]] = []
    for start, end in curve.segments:
        if path[-1:] != [(start.x, start.y)]:
            path += [(math.nan, math.nan), (start.x, start.y)]
        path.append((end.x, end.y))
    (line,) = axes.plot([x for x, _ in path], [y for _, y in path], **style)
    if not curve.points:
        return line
    style |= {"marker": _MARKERS[curve.color_index % len(_MARKERS)], "markersize": 2.6, "markeredgewidth": 0.6}
    for is_hollow, face_color in ((False, style["color"]), (True, "white")):
        points = [point for point in curve.points if point.marker.is_hollow == is_hollow]
        axes.plot(
            [point.x for point in points],
            [point.y for point in points],
            linestyle="",
            markerfacecolor=face_color,
            **style,
        )
    return Line2D([], [], **style)


def _add_legend(figure: Figure, handles: list[Line2D], labels: Sequence[str]) -> None:
    spacing = {"labelspacing": 0.3, "borderaxespad": 0.1, "columnspacing": 1.2, "handlelength": 2.4}
    column_count = _count_legend_columns(labels)
    legend = figure.legend(
        handles, ["x"] * len(labels), loc="lower center", ncols=column_count, frameon=False, **spacing
    )
    # Some versions of matplotlib drop a label that begins with an underscore.
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(label)
