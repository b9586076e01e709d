"""The records of `learn`, as learning.json stores them, and their statistics."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from pydantic import BaseModel

from dsr_bench.evaluation.learning import LearnerScore
from dsr_bench.evaluation.reference import Reference
from dsr_bench.execution.warning_capture import limit_warnings
from dsr_bench.methods.registry import SIMULATOR
from dsr_bench.methods.status import ERROR, OK
from dsr_bench.statistics.intervals import compute_t_interval
from dsr_bench.statistics.ranking import ScenarioEntry, compute_rank_ranges
from dsr_bench.statistics.seeds import compute_seed_margin, describe_bimodality
from dsr_gym.support.arrays import Floats
from dsr_gym.support.wording import counted

# Format 2 adds the first seed, and the fields from `LearnerRow.access` on.
# Format 3 adds `LearnerRow.reused`.
LEARNING_FORMAT = 3
_TARGET_SHARE = 0.95
_WINDOW_SIZE = 10
# The final share is the mean over the last `episodes // _FINAL_WINDOW_DIVISOR` episodes.
_FINAL_WINDOW_DIVISOR = 10
# A difference up to this share is rounding error.
_ROUNDING_TOLERANCE = 1e-12


class MeanShare(NamedTuple):
    """A mean share with its 95% interval over seeds, which is None for a single seed."""

    mean: float
    low: float | None = None
    high: float | None = None


class LearnerRun(BaseModel):
    """One seed of one learner: each episode's share of the reference, and its number of completed periods."""

    seed: int
    shares: list[float]
    periods: list[int]


class LearnerRow(BaseModel):
    """One learner on one scenario, as in learners.csv. Intervals are 95%, over seeds, and None for a single seed.

    Attributes:
        rank, worst_rank: the best and the worst rank by `share` that the significant paired differences allow.
        share, final_share: the mean over all episodes, and over the last tenth.
        episodes_to_95: the first episode that reaches 95%, and from which every window of ten does on average; None
            if there is none.
        seconds: the median run time of one seed.
        access: the learner's access, as on the leaderboard. It is the same for all learners.
        lowest_seed_share, highest_seed_share: the `share` of the worst and of the best seed, if there are several.
        reused: whether the run of any seed was taken from an earlier run of the command.
    """

    scenario: str
    learner: str
    status: str
    rank: int | None = None
    worst_rank: int | None = None
    share: float | None = None
    share_low: float | None = None
    share_high: float | None = None
    final_share: float | None = None
    final_share_low: float | None = None
    final_share_high: float | None = None
    episodes_to_95: int | None = None
    seconds: float | None = None
    note: str = ""
    access: str = SIMULATOR
    lowest_seed_share: float | None = None
    highest_seed_share: float | None = None
    reused: bool = False


class LearningBoard(BaseModel):
    """One scenario's results. `runs` has the seeds that ended without an error, by learner."""

    scenario: str
    description: str
    scenario_hash: str
    n_services: int
    horizon: int
    reference: Reference
    rows: list[LearnerRow]
    runs: dict[str, list[LearnerRun]]


class LearningLeaderboard(BaseModel):
    """The boards of all scenarios."""

    format: int = LEARNING_FORMAT
    episodes: int
    seeds: int
    versions: dict[str, str]
    boards: list[LearningBoard]
    seed: int = 0

    @property
    def rows(self) -> list[LearnerRow]:
        """A row for each scenario and learner, as in learners.csv."""
        return [row for board in self.boards for row in board.rows]

    @property
    def failed(self) -> list[LearnerRow]:
        """The rows of learners that raised with any seed."""
        return [row for row in self.rows if row.status == ERROR]


def build_learning_board(
    entry: ScenarioEntry, reference: Reference, scores: Mapping[str, Mapping[int, LearnerScore]]
) -> LearningBoard:
    """Rank the learners on one scenario. `scores` is keyed by learner and seed."""
    scenario = entry.scenario
    reference_value = reference.tightest.value or 1.0
    runs = {
        label: [
            LearnerRun(seed=seed, shares=(score.returns / reference_value).tolist(), periods=score.periods.tolist())
            for seed, score in seed_scores.items()
            if score.status == OK
        ]
        for label, seed_scores in scores.items()
    }
    rows = [_build_learner_row(entry, label, scores[label], runs[label]) for label in scores]
    ranked_rows = sorted((row for row in rows if row.status == OK), key=lambda row: -(row.share or 0))
    seed_means = [np.mean([run.shares for run in runs[row.learner]], axis=1) for row in ranked_rows]
    for row, rank_range in zip(ranked_rows, compute_rank_ranges(seed_means, _is_ahead), strict=True):
        row.rank, row.worst_rank = rank_range
    return LearningBoard(
        scenario=entry.name,
        description=scenario.description,
        scenario_hash=scenario.fingerprint,
        n_services=scenario.n_services,
        horizon=scenario.horizon,
        reference=reference,
        rows=ranked_rows + [row for row in rows if row.status != OK],
        runs=runs,
    )


def _is_ahead(first: Floats, second: Floats) -> bool:
    """Return whether `first` is significantly higher than `second`, paired by seed on common random numbers."""
    if len(first) == 1:
        return False
    difference = compute_t_interval(first - second)
    seed_margin = compute_seed_margin(float(second.mean()), upper_bound=1, seed_count=len(second))
    return min(difference.low, difference.mean - seed_margin) > _ROUNDING_TOLERANCE


def _build_learner_row(
    entry: ScenarioEntry, label: str, scores: Mapping[int, LearnerScore], runs: Sequence[LearnerRun]
) -> LearnerRow:
    row = LearnerRow(scenario=entry.name, learner=label, status=OK)
    row.reused = any(score.is_reused for score in scores.values())
    # The successful seeds are a biased sample, so one failure leaves the learner without a score.
    for seed, score in scores.items():
        if score.status != OK:
            row.status = score.status
            row.note = f"seed {seed}: {score.note}" if runs else score.note
            return row
    shares = np.array([run.shares for run in runs])
    periods = np.array([run.periods for run in runs])
    row.share, row.share_low, row.share_high = compute_mean_share(shares)
    final_episode_count = max(shares.shape[1] // _FINAL_WINDOW_DIVISOR, 1)
    row.final_share, row.final_share_low, row.final_share_high = compute_mean_share(shares[:, -final_episode_count:])
    row.episodes_to_95 = _count_episodes_to_target(shares)
    row.seconds = float(np.median([score.seconds for score in scores.values()]))
    seed_means = shares.mean(axis=1).tolist()
    if len(seed_means) > 1:
        row.lowest_seed_share = min(seed_means)
        row.highest_seed_share = max(seed_means)
    incomplete_masks = {"left unplayed": periods == 0, "abandoned": (periods > 0) & (periods < entry.scenario.horizon)}
    notes = [
        f"{description} {counted(int(mask.sum()), 'episode')} of {mask.size:,}"
        for description, mask in incomplete_masks.items()
        if mask.any()
    ]
    warning_messages = limit_warnings(text for score in scores.values() for text in score.warnings)
    row.note = "; ".join(
        filter(None, [*notes, describe_bimodality(seed_means), *(f"warned: {text}" for text in warning_messages)])
    )
    return row


def compute_mean_share(shares: Floats) -> MeanShare:
    """Compute the mean of `shares`, of shape (seeds, episodes), and its interval if there are several seeds."""
    if len(shares) == 1:
        return MeanShare(mean=float(shares.mean()))
    interval = compute_t_interval(shares.mean(axis=1))
    seed_margin = compute_seed_margin(interval.mean, upper_bound=1, seed_count=len(shares))
    return MeanShare(mean=interval.mean, low=interval.low, high=max(interval.high, interval.mean + seed_margin))


def _count_episodes_to_target(shares: Floats) -> int | None:
    """Return the first episode that reaches `_TARGET_SHARE`, and from which every window does on average."""
    curve = shares.mean(axis=0)
    window_means = np.lib.stride_tricks.sliding_window_view(curve, min(_WINDOW_SIZE, len(curve))).mean(axis=1)
    if window_means[-1] < _TARGET_SHARE:
        return None
    start_index = int(np.flatnonzero(window_means < _TARGET_SHARE).max(initial=-1)) + 1
    return start_index + int(np.argmax(curve[start_index:] >= _TARGET_SHARE)) + 1
