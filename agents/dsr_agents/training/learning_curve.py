"""The learning curve, against the baselines and the optimum or bound."""

import io
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from dsr_gym.support.safe_writing import write_or_set_aside
from dsr_gym.support.wording import printable

# The standard errors on each side of a 95% interval.
_Z_95 = 1.96
_MARGIN_SHARE = 0.08
_LONGEST_TITLE = 70


def draw_curve(
    path: Path, title: str, measure: str, rows: Sequence[Mapping[str, float]], landmarks: Mapping[str, float]
) -> None:
    """Draw the validations in `rows` as a PNG, with a level line for each landmark."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import EngFormatter

    steps = np.array([row["steps"] for row in rows])
    mean = np.array([row["validation_mean"] for row in rows])
    stderr = np.array([row["validation_stderr"] for row in rows])
    figure = Figure(figsize=(7.5, 4.2), layout="constrained")
    axes = figure.subplots()
    axes.plot(steps, mean, marker="o", markersize=3, label="agent, 95% interval")
    axes.fill_between(steps, mean - _Z_95 * stderr, mean + _Z_95 * stderr, alpha=0.2)
    for number, (name, value) in enumerate(landmarks.items()):
        colour, line = (f"C{number}", "--") if number else ("black", "-")
        axes.axhline(value, color=colour, linestyle=line, linewidth=1, label=f"{name} {value:,.6g}")
    # The untrained agent would squeeze everything else into a line.
    shown = [*mean[min(1, len(mean) - 1) :], *landmarks.values()]
    if (margin := _MARGIN_SHARE * (max(shown) - min(shown))) > 0:
        axes.set_ylim(min(shown) - margin, max(shown) + margin)
    axes.set_title(printable(title)[:_LONGEST_TITLE], parse_math=False)
    axes.set(xlabel="training steps", ylabel=f"{measure} (validation)")
    axes.xaxis.set_major_formatter(EngFormatter())
    figure.legend(loc="outside right center", frameon=False)
    picture = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(picture, format="png", dpi=120)
    write_or_set_aside(path, picture.getvalue())
