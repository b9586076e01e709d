"""The numerical study of docs/study.md: five policies on random scenarios, against one parameter at a time.

Usage: python scripts/measurements/study.py [FOLDER] [SCENARIOS]

It writes study.csv and study.png to FOLDER. Finished results in FOLDER are reused.
"""

import math
import sys
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

from dsr_bench import leaderboard
from dsr_bench.reports.charts import LogShareAxis
from dsr_bench.statistics.records import Board
from dsr_gym import Scenario, random_scenario

COLOURS = {"greedy": "C1", "lpga": "C3", "qptas": "C4", "price-index": "C0", "ppo-general": "C2"}
SERVICES = 5
PERIODS = 100
EPISODES = 2000
AXIS = LogShareAxis([0.9995])


class Sweep(NamedTuple):
    """The results along one parameter: for each of its values, a board for each scenario."""

    title: str
    boards: dict[float, list[Board]]


def play(scenarios: list[Scenario], out: Path, vary: dict[str, list[float]] | None = None) -> list[Board]:
    results = leaderboard(scenarios, list(COLOURS), EPISODES, out=out, vary=vary, jobs=2)
    if results.failed:
        first = results.failed[0]
        sys.exit(f"{first.policy} failed on {first.scenario}: {first.note}")
    return results.boards


def varied(title: str, scenarios: list[Scenario], variable: str, values: list[float], folder: Path) -> Sweep:
    """Sweep a variable of these scenarios over its values."""
    boards = defaultdict(list)
    for board in play(scenarios, folder / variable, {variable: values}):
        boards[board.rows[0].varied[variable]].append(board)
    return Sweep(title, boards)


def sized(title: str, sizes: list[int], seeds: range, herding: bool, out: Path) -> Sweep:
    """Sweep the number of services, with new scenarios for each size."""
    boards: dict[float, list[Board]] = defaultdict(list)
    scenarios = [random_scenario(n, PERIODS, seed, load=1, herding=herding) for n in sizes for seed in seeds]
    for board in play(scenarios, out):
        boards[board.n_services].append(board)
    return Sweep(title, boards)


def run(folder: Path, seeds: range) -> list[Sweep]:
    usual = [random_scenario(SERVICES, PERIODS, seed, load=1) for seed in seeds]
    overloaded = [random_scenario(SERVICES, PERIODS, seed, load=2) for seed in seeds]
    return [
        varied("demand (0.5 matches capacity)", overloaded, "demand", [0.05, 0.1, 0.25, 0.5, 0.75, 1], folder),
        varied("γ", usual, "gamma", [1.001, 1.01, 1.03, 1.1, 1.3, 2], folder),
        sized("services", [2, 3, 5, 10, 20, 50], seeds, False, folder / "services"),
        varied("horizon", usual, "horizon", [5, 12, 25, 50, 100, 400], folder),
        sized("services, with herding", [3, 4, 5, 6], seeds, True, folder / "herding"),
    ]


def shares(boards: list[Board], policy: str) -> list[float]:
    """The policy's share on each board. Empty unless it played them all: means over other scenarios do not compare."""
    found = [row.share for board in boards for row in board.rows if row.policy == policy and row.share is not None]
    return found if len(found) == len(boards) else []


def solved(boards: list[Board]) -> int:
    """The number of boards whose optimum is known."""
    return sum(board.reference.optimum is not None for board in boards)


def lpga_over_lp(sweeps: list[Sweep]) -> list[tuple[float, float]]:
    """Each scenario's number of services, and LPGA's revenue over the LP's value, which the theorem is about."""
    boards = [board for sweep in sweeps for same in sweep.boards.values() for board in same]
    distinct = {board.rows[0].scenario_hash: board for board in boards}.values()
    return [
        (board.n_services, row.mean / board.reference.lp_value)
        for board in distinct
        for row in board.rows
        if row.policy == "lpga" and row.mean and board.reference.lp_value
    ]


def table(sweeps: list[Sweep]) -> pd.DataFrame:
    """Tabulate each policy's mean share at each value. It is missing where the policy refused a scenario."""
    rows = [
        {
            "parameter": sweep.title,
            "value": f"{value:g}",
            "policy": policy,
            "mean percent of the optimum": 100 * np.mean(shares(boards, policy) or math.nan),
            "optima known": f"{solved(boards)} of {len(boards)}",
        }
        for sweep in sweeps
        for value, boards in sweep.boards.items()
        for policy in COLOURS
    ]
    return pd.DataFrame(rows)


def draw_sweep(axes: Axes, sweep: Sweep) -> None:
    for number, (policy, colour) in enumerate(COLOURS.items()):
        # Side by side, so that no interval hides another.
        places = np.arange(len(sweep.boards)) + 0.05 * (number - 2)
        heights = []
        for place, boards in zip(places, sweep.boards.values(), strict=True):
            if not (own := shares(boards, policy)):
                heights.append(math.nan)
                continue
            mean = float(np.mean(own))
            margin = stats.t.ppf(0.975, len(own) - 1) * stats.sem(own)
            heights.append(AXIS.get_position(mean))
            axes.vlines(
                place, AXIS.get_position(mean - margin), AXIS.get_position(mean + margin), colour, lw=1, alpha=0.4
            )
            filling = colour if solved(boards) == len(boards) else "white"
            axes.plot(place, heights[-1], "o", color=colour, markerfacecolor=filling, markersize=4.5, zorder=3)
        axes.plot(places, heights, color=colour, label=policy)
    axes.set_xticks(range(len(sweep.boards)), [f"{value:g}" for value in sweep.boards])
    axes.set_yticks([place for _, place in AXIS.ticks], [label for label, _ in AXIS.ticks])
    axes.set(xlabel=sweep.title, ylim=(0, 103))


def draw_lpga(axes: Axes, points: list[tuple[float, float]]) -> None:
    sizes = sorted({size for size, _ in points})
    jitter = np.random.default_rng(0).uniform(-0.2, 0.2, len(points))
    places = np.array([sizes.index(size) for size, _ in points]) + jitter
    axes.plot(places, [100 * ratio for _, ratio in points], ".", color=COLOURS["lpga"], alpha=0.4)
    axes.axhline(100 * (1 - 1 / math.e), color="black", linestyle="--", linewidth=1)
    axes.text(-0.2, 60.5, "proven: 1 − 1/e")
    axes.set_xticks(range(len(sizes)), [f"{size:g}" for size in sizes])
    axes.set(xlabel="services; a dot for each scenario", ylabel="lpga, in percent of the LP", ylim=(58, 101))


def draw(sweeps: list[Sweep], path: Path) -> None:
    figure = Figure(figsize=(11, 7), layout="constrained")
    panels = figure.subplots(2, 3).ravel()
    for axes, sweep in zip(panels, sweeps, strict=False):
        draw_sweep(axes, sweep)
    draw_lpga(panels[-1], lpga_over_lp(sweeps))
    for axes in panels:
        axes.grid(axis="y", alpha=0.3)
        axes.spines[["top", "right"]].set_visible(False)
    for axes in panels[::3]:
        axes.set_ylabel("share of the optimum")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False)
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else "study")
    sweeps = run(folder, range(int(sys.argv[2]) if len(sys.argv) > 2 else 10))
    table(sweeps).to_csv(folder / "study.csv", index=False, float_format="%.2f")
    ratios = [ratio for _, ratio in lpga_over_lp(sweeps)]
    print(f"lpga over the LP, on {len(ratios)} scenarios: {min(ratios):.1%} to {max(ratios):.1%}")
    draw(sweeps, folder / "study.png")
