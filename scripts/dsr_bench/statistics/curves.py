"""Each trainer's mean learning curve over the scenarios, and the step at which it passes a baseline."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dsr_bench.methods.registry import BASELINES, PLANNER
from dsr_bench.methods.specs import RowKey
from dsr_bench.statistics.aggregation import Leaderboard, Summary
from dsr_bench.statistics.intervals import clip_interval, compute_scenario_interval
from dsr_bench.statistics.records import CurvePoint, get_curve_points
from dsr_bench.statistics.views import compute_attainable_share
from dsr_gym.support.arrays import Floats, Ints

_DEFAULT_BASELINES = ("greedy", "lpga")
# A baseline above this share is optimal, and cannot be exceeded.
_OPTIMAL_SHARE = 1 - 1e-6


class MeanPoint(NamedTuple):
    """The mean share after `steps_used` steps.

    Attributes:
        low, high: its 95% interval over the scenarios; on a single scenario, the worst and the best training seed.
    """

    steps_used: int
    share: float
    low: float
    high: float


class BaselineThreshold(NamedTuple):
    """A baseline's mean share."""

    name: str
    share: float


def compute_mean_curves(results: Leaderboard) -> dict[RowKey, list[MeanPoint]]:
    """Compute the mean curve of each trainer that covers every scenario, at each budget that has checkpoints."""
    trainings: dict[RowKey, dict[str, list[list[CurvePoint]]]] = defaultdict(lambda: defaultdict(list))
    for row in results.rows:
        if row.share is not None and (curve := get_curve_points(row)):
            trainings[row.group_key][row.scenario].append(curve)
    budgets = {row.steps for row in results.rows if row.checkpoints}
    summaries = [
        summary for summary in get_complete_summaries(results) if summary.steps in budgets and summary.key in trainings
    ]
    return {summary.key: _compute_mean_curve(summary, trainings[summary.key], results) for summary in summaries}


def select_baseline_thresholds(results: Leaderboard) -> list[BaselineThreshold]:
    """Select greedy, LPGA and the best suboptimal baseline, among the baselines that cover every scenario.

    If a suite's references are bounds, the last is the planner, even if it was not evaluated.
    """
    shares: dict[str, float] = {}
    for summary in get_complete_summaries(results):
        if summary.policy in BASELINES and summary.access and not summary.steps:
            shares.setdefault(summary.policy, summary.mean_share)
    thresholds = sorted(
        (BaselineThreshold(name, shares[name]) for name in _DEFAULT_BASELINES if name in shares),
        key=lambda threshold: threshold.share,
    )
    if attainable_share := compute_attainable_share(results):
        return [*thresholds, BaselineThreshold(PLANNER, attainable_share)]
    suboptimal = [name for name, share in shares.items() if share < _OPTIMAL_SHARE]
    best = max(suboptimal, key=shares.__getitem__, default=None)
    return (
        thresholds
        if best is None or best in _DEFAULT_BASELINES
        else [*thresholds, BaselineThreshold(best, shares[best])]
    )


def find_crossing_step(curve: Sequence[MeanPoint], share: float) -> int | None:
    """Find the step count from which `curve` stays above `share`; None if it does not end above it."""
    crossing_step = None
    for point in reversed(curve):
        if point.share <= share:
            break
        crossing_step = point.steps_used
    return crossing_step


def get_complete_summaries(results: Leaderboard) -> list[Summary]:
    """Return the summaries of the methods that were evaluated on every scenario."""
    return [summary for summary in results.summary if summary.played == len(results.boards)]


def _compute_mean_curve(
    summary: Summary, curves: dict[str, list[list[CurvePoint]]], results: Leaderboard
) -> list[MeanPoint]:
    steps = _align_checkpoint_steps([curve for seed_curves in curves.values() for curve in seed_curves])
    by_scenario = []
    for row in results.rows:
        if row.key == summary.key and not row.group:
            # A failed training has share 0 at every step.
            failed_curves = [np.zeros(len(steps))] * row.failed
            by_scenario.append(
                np.array([*(_get_shares_at_steps(steps, curve) for curve in curves[row.scenario]), *failed_curves])
            )
    if len(by_scenario) == 1:
        by_seed = by_scenario[0].T.tolist()
        return [
            MeanPoint(steps_used=step, share=float(np.mean(values)), low=min(values), high=max(values))
            for step, values in zip(steps.tolist(), by_seed, strict=True)
        ]
    shares = np.array([by_seed.mean(axis=0) for by_seed in by_scenario])
    points = []
    for step, values in zip(steps.tolist()[:-1], shares.T, strict=False):
        estimate = compute_scenario_interval(values)
        low, high = clip_interval(estimate, estimate.mean)
        points.append(MeanPoint(steps_used=step, share=estimate.mean, low=low, high=high))
    last = MeanPoint(steps_used=int(steps[-1]), share=summary.mean_share, low=summary.low or 0, high=summary.high or 0)
    return [*points, last]


def _align_checkpoint_steps(curves: list[list[CurvePoint]]) -> Ints:
    """Return, for each index, the step count by which every curve has reached the checkpoint with that index."""
    max_length = max(map(len, curves))
    steps = [[point.steps_used for point in curve] for curve in curves]
    latest = np.unique(
        [max(curve_steps[index] for curve_steps in steps if index < len(curve_steps)) for index in range(max_length)]
    )
    return latest[latest >= max(curve_steps[0] for curve_steps in steps)]


def _get_shares_at_steps(steps: Ints, curve: list[CurvePoint]) -> Floats:
    """Return the share of the latest checkpoint at each of `steps`.

    Interpolation would use checkpoints from the future.
    """
    indices = np.searchsorted([point.steps_used for point in curve], steps, side="right") - 1
    return np.array([point.share or 0 for point in curve])[indices]
