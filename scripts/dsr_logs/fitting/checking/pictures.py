"""The two pictures of a fit."""

import io
import math
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from dsr_gym.scenario.definition import Service
from dsr_gym.support.arrays import Floats
from dsr_gym.support.wording import printable
from dsr_logs.fitting.checking.check import FitCheck
from dsr_logs.fitting.estimating.joining import JoinCounts
from dsr_logs.reading.time_cells.stamps import SECOND
from dsr_logs.wording import clock_time

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS = 12
_MOST_COLUMNS = 3
_CURVE_POINTS = 200
_TITLE_CHARACTERS = 24
# The normal quantile of a 95% interval, and its square.
_Z = 1.96
_Z_SQUARED = 3.84
# Longer mean stays are drawn in minutes.
_MOST_SECONDS = 120
_TICK_MINUTES = (1, 2, 5, 10, 15, 30, 60, 120, 180, 360)
_MOST_TICK_STEPS = 9


def draw_joining(services: Sequence[Service], rows: Sequence[int], gamma: float | None, seen: JoinCounts) -> "Figure":
    """Draw the observed and the fitted joining rates of the busiest pools. `services` has one of each pool."""
    from matplotlib.figure import Figure

    busiest = sorted(range(len(services)), key=lambda j: -rows[j])[:_MOST_PANELS]
    columns = min(len(busiest), _MOST_COLUMNS)
    height = math.ceil(len(busiest) / columns)
    figure = Figure(figsize=(max(3.2 * columns, 5), 2.4 * height + 0.8), layout="constrained")
    for place, j in enumerate(busiest, start=1):
        axes = figure.add_subplot(height, columns, place)
        offers = seen.of(j)
        service = services[j]
        low, high = _wilson_interval(offers)
        axes.vlines(offers.queue, low, high, color="C0", alpha=0.4)
        axes.plot(offers.queue, offers.joined / offers.shown, "o", markersize=4, label="observed, 95% interval")
        lengths = np.unique(np.linspace(0, offers.queue.max(initial=1), _CURVE_POINTS).round())
        if service.join_curve:
            fitted = np.interp(lengths, np.arange(len(service.join_curve)), service.join_curve)
        else:
            fitted = (service.join_prob or 0) * (gamma or 1) ** (-lengths / service.mean_capacity)
        axes.plot(lengths, fitted, color="C1", label="in the scenario")
        axes.set_title(f"{printable(service.name or '')[:_TITLE_CHARACTERS]} ({rows[j]:,})", parse_math=False)
        axes.set_ylim(-0.03, 1.03)
        axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    figure.supxlabel("customers ahead")
    figure.supylabel("share who joined")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False)
    return figure


def _wilson_interval(offers: JoinCounts) -> tuple[Floats, Floats]:
    """The ends of a 95% interval for each share who joined. Wilson's stays sensible for a few customers."""
    padded = offers.shown + _Z_SQUARED
    centre = (offers.joined + _Z_SQUARED / 2) / padded
    half = _Z * np.sqrt(offers.joined * (1 - offers.joined / offers.shown) + _Z_SQUARED / 4) / padded
    return centre - half, centre + half


def draw_check(check: FitCheck, opens: float, with_rule: FitCheck | None = None) -> "Figure":
    """Draw the log beside the simulation, over the day. `opens` is in seconds from midnight."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import FuncFormatter, MultipleLocator

    unit, seconds = ("minutes", 60) if check.stay.simulated > _MOST_SECONDS else ("seconds", 1)
    titles = ("customers served an hour", "mean number present", f"mean stay in {unit}, by time of arrival")
    figure = Figure(figsize=(7.5, 7), layout="constrained")
    panels = figure.subplots(len(titles), sharex=True)
    courses = {"the log": check.logged, "the model, routed as the log": check.simulated}
    if with_rule:
        courses["the model, with the rule"] = with_rule.simulated
    for label, course in courses.items():
        for axes, values in zip(panels, (course.served, course.present, course.stay / seconds), strict=True):
            axes.stairs(values, opens + check.edges, baseline=None, label=label, linewidth=1.8)
    for axes, title in zip(panels, titles, strict=True):
        axes.set_title(title, loc="left")
        axes.set_ylim(0, 1.05 * max(axes.get_ylim()[1], 1e-3))
    minutes = next((m for m in _TICK_MINUTES if check.edges[-1] <= _MOST_TICK_STEPS * 60 * m), _TICK_MINUTES[-1])
    panels[-1].xaxis.set_major_locator(MultipleLocator(60 * minutes))
    panels[-1].xaxis.set_major_formatter(FuncFormatter(lambda second, _: clock_time(SECOND * second)))
    if check.differs:
        figure.supxlabel("The scenario does not reproduce the log.", color="C3", fontweight="bold")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    return figure


def as_png(figure: "Figure") -> bytes:
    picture = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(picture, format="png", dpi=110)
    return picture.getvalue()
