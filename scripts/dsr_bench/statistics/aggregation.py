"""Aggregate over scenarios: each method's mean share, and the paired comparisons between methods."""

import itertools
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Self

import numpy as np
from pydantic import BaseModel

from dsr_bench.methods.specs import RowKey
from dsr_bench.methods.status import ERROR
from dsr_bench.statistics.intervals import MeanInterval, clip_interval, compute_scenario_interval, compute_t_interval
from dsr_bench.statistics.records import FORMAT, Board, CurvePoint, Row, exceeds_budget, get_curve_points
from dsr_bench.statistics.seeds import compute_seed_margin, find_duplicates, join_labels
from dsr_gym.support.arrays import Floats

PROFILE_SHARES = (0.995, 0.99, 0.98, 0.95, 0.9, 0.8)
# Two computations of the same optimum differ by up to this relative error.
_ROUNDING_TOLERANCE = 1e-9
_ScenarioShares = dict[str, float]
"""One agent's share on each scenario."""


class Summary(BaseModel):
    """One method, at one budget, over the scenarios on which it was evaluated.

    Attributes:
        played: the number of those scenarios.
        profile: the fraction of all scenarios in which it reached each share.
        low, high: the 95% interval of `mean_share`, if the scenarios are a random sample. None for a single scenario.
        access, steps, source: as in its rows.
        steps_used: the maximum over the scenarios.
        stochastic: whether agents were asked to sample their actions.
        trainings, failed: the number of trainings, and of those that failed, which count as zero revenue.
        agents: the number of agents, if the same ones were evaluated on every scenario. The interval of a single
            agent excludes the variance between trainings.
    """

    policy: str
    played: int
    mean_share: float
    worst_share: float
    worst_scenario: str
    profile: dict[float, float]
    access: str = ""
    low: float | None = None
    high: float | None = None
    steps: int | None = None
    steps_used: int | None = None
    source: str = ""
    stochastic: bool = False
    trainings: int | None = None
    failed: int = 0
    agents: int | None = None

    @property
    def key(self) -> RowKey:
        """Its method, budget and source, as in `Row.key`."""
        return RowKey(method=self.policy, budget=self.steps, source=self.source)

    @property
    def label(self) -> str:
        """Its name in tables, as in `Row.label`."""
        return str(self.key)

    @property
    def is_over_budget(self) -> bool:
        """Whether it exceeded its budget by more than a fifth on any scenario."""
        return exceeds_budget(self.steps, self.steps_used)


class Comparison(BaseModel):
    """The mean share of `policy` minus that of `other`, paired on their common `scenarios`, with its interval.

    Each is a `Summary.label`.
    """

    policy: str
    other: str
    scenarios: int
    difference: float
    low: float
    high: float
    significant: bool


class Leaderboard(BaseModel):
    """The boards of all scenarios, and their aggregates."""

    format: int = FORMAT
    epsilon: float
    versions: dict[str, str]
    boards: list[Board]
    sources: dict[str, dict[str, str]] = {}

    @property
    def rows(self) -> list[Row]:
        """A row for each scenario and policy, as in results.csv."""
        return [row for board in self.boards for row in board.rows]

    @property
    def variables(self) -> list[str]:
        """The names that a study varies; none for a plain leaderboard."""
        return list(dict.fromkeys(variable for row in self.rows for variable in row.varied))

    @property
    def failed(self) -> list[Row]:
        """The rows of policies and trainers that failed in this run."""
        return [row for row in self.rows if row.status == ERROR and not row.source]

    @property
    def suites(self) -> dict[str, Self]:
        """The results on each drawn suite with several scenarios, under names such as `"random-herding, draw 0"`."""
        return {
            suite: self.model_copy(update={"boards": [board for board in self.boards if board.suite == suite]})
            for suite, size in Counter(board.suite for board in self.boards).items()
            if suite and size > 1
        }

    @property
    def groups(self) -> dict[str, Self]:
        """The sets of scenarios over which trainers are averaged: each suite, or else all, unless they are a study."""
        if self.suites or self.variables:
            return self.suites
        return {self.boards[0].scenario if len(self.boards) == 1 else "all scenarios": self}

    def repeats(self) -> list[str]:
        """Return a warning message for each scenario that was evaluated under several names."""
        groups = find_duplicates((board.scenario, board.rows[0].scenario_hash) for board in self.boards)
        return [
            f"{join_labels(names)} are the same scenario, which counts {len(names)} times in the summary."
            for names in groups
        ]

    def shares(self) -> dict[str, dict[str, float]]:
        """Return each method's share of the reference, by scenario. It is 0 where its training failed."""
        return {
            label: {row.scenario: row.share or 0 for row in rows} for label, rows in self._group_rows_by_label().items()
        }

    def _group_rows_by_label(self) -> dict[str, list[Row]]:
        """Group the rows by method, including failed trainings. A method without any score is omitted."""
        rows_by_label: dict[str, list[Row]] = {}
        for row in self.rows:
            if not row.group and (row.share is not None or (row.failed and row.reference)):
                rows_by_label.setdefault(row.label, []).append(row)
        return {label: rows for label, rows in rows_by_label.items() if any(row.share is not None for row in rows)}

    def _compute_episode_margins(self) -> dict[str, Floats]:
        """Compute the mean lower and upper margin of one trained policy's share, by label.

        Pooled episodes are independent across scenarios, so their noise is part of the variance between scenarios.
        The remaining margin for rare events shrinks with the total episode count.
        """
        rows_by_label: dict[str, list[Row]] = {}
        for row in self.rows:
            if row.reference and row.mean is not None and row.lowest_seed_mean is None:
                rows_by_label.setdefault(str(row.group_key) if row.group else row.label, []).append(row)
        margins = {}
        for label, rows in rows_by_label.items():
            pooled_count = len({row.scenario_hash for row in rows if row.pooled})
            margins[label] = np.mean(
                [_normalize_margins(row, pooled_count if row.pooled else 1) for row in rows], axis=0
            )
        return margins

    @property
    def curves(self) -> list[CurvePoint]:
        """A point for each checkpoint of each training, as in curves.csv. The returned policy is the last."""
        return [point for row in self.rows for point in get_curve_points(row)]

    @property
    def summary(self) -> list[Summary]:
        """A summary for each method, sorted by scenario count and then by mean share, both descending.

        Means over different sets of scenarios are not comparable.
        """
        margins = self._compute_episode_margins()
        agents = _collect_agent_shares(self.rows)
        summaries = [
            _build_summary(rows, margins[label], agents.get(label, []), len(self.boards))
            for label, rows in self._group_rows_by_label().items()
        ]
        return sorted(summaries, key=lambda summary: (-summary.played, -summary.mean_share))

    @property
    def comparisons(self) -> list[Comparison]:
        """Every pair of methods that share at least two scenarios, in the order of `summary`."""
        shares = self.shares()
        margins = self._compute_episode_margins()
        agents = _collect_agent_shares(self.rows)
        comparisons = []
        for first, second in itertools.combinations([summary.label for summary in self.summary], 2):
            common_scenarios = [name for name in shares[first] if name in shares[second]]
            if len(common_scenarios) > 1:
                differences = [shares[first][name] - shares[second][name] for name in common_scenarios]
                first_margins = _compute_training_margins(agents.get(first, []), common_scenarios)
                second_margins = _compute_training_margins(agents.get(second, []), common_scenarios)
                # Subtraction swaps the lower and upper margins of `second`.
                training_margins = np.hypot(first_margins, second_margins[::-1])
                interval = _compute_aggregate_interval(
                    differences, margins[first] + margins[second][::-1], training_margins
                )
                comparisons.append(
                    Comparison(
                        policy=first,
                        other=second,
                        scenarios=len(differences),
                        difference=interval.mean,
                        low=interval.low,
                        high=interval.high,
                        significant=interval.low > _ROUNDING_TOLERANCE or interval.high < -_ROUNDING_TOLERANCE,
                    )
                )
        return comparisons


def _normalize_margins(row: Row, divisor: int) -> tuple[float, float]:
    """Return the row's lower and upper margin as shares of the reference, divided by `divisor`."""
    mean = row.mean or 0
    scale = divisor * (row.reference or 1)
    return (mean - (row.low or 0)) / scale, ((row.high or 0) - mean) / scale


def _compute_aggregate_interval(
    values: Sequence[float], episode_margins: Floats, training_margins: Floats
) -> MeanInterval:
    """Compute the interval over scenarios, with margins of at least `episode_margins`.

    The variance between shared trainings is independent of both, so `training_margins` add in quadrature.
    """
    estimate = compute_scenario_interval(np.array(values))
    scenario_margins = [estimate.mean - estimate.low, estimate.high - estimate.mean]
    below, above = np.hypot(np.maximum(scenario_margins, episode_margins), training_margins).tolist()
    return estimate._replace(low=estimate.mean - below, high=estimate.mean + above)


def _build_summary(
    rows: list[Row], episode_margins: Floats, agents: list[_ScenarioShares], scenario_count: int
) -> Summary:
    shares = [row.share or 0 for row in rows]
    first = rows[0]
    mean = sum(shares) / len(shares)
    low = high = None
    if len(shares) > 1:
        training_margins = _compute_training_margins(agents, [row.scenario for row in rows])
        low, high = clip_interval(_compute_aggregate_interval(shares, episode_margins, training_margins), mean)
    return Summary(
        policy=first.method,
        played=len(shares),
        mean_share=mean,
        worst_share=min(shares),
        worst_scenario=rows[shares.index(min(shares))].scenario,
        profile={level: sum(share >= level for share in shares) / scenario_count for level in PROFILE_SHARES},
        access=first.access,
        low=low,
        high=high,
        steps=first.steps,
        steps_used=max((row.steps_used for row in rows if row.steps_used is not None), default=None),
        source=first.source,
        stochastic=first.stochastic,
        trainings=sum(row.trainings or 0 for row in rows) or None,
        failed=sum(row.failed for row in rows),
        agents=len(agents) or None,
    )


def _collect_agent_shares(rows: Sequence[Row]) -> dict[str, list[_ScenarioShares]]:
    """Collect the shares of each agent that is evaluated on every scenario, by method label. A failure counts as 0."""
    group_keys = {row.group_key for row in rows if row.group}
    agents: dict[str, dict[str, _ScenarioShares]] = defaultdict(lambda: defaultdict(dict))
    for row in rows:
        if row.one_agent and row.key not in group_keys:
            agents[str(row.group_key)][row.policy][row.scenario] = row.share or 0
    return {label: list(shares_by_agent.values()) for label, shares_by_agent in agents.items()}


def _compute_training_margins(agents: Sequence[_ScenarioShares], scenarios: Sequence[str]) -> Floats:
    """Compute the lower and upper 95% margin of the mean share on `scenarios` from the variance between `agents`.

    This variance does not average out over scenarios. Both margins are 0 for a single agent.
    """
    if len(agents) < 2:
        return np.zeros(2)
    means = np.array([np.mean([shares.get(name, 0) for name in scenarios]) for shares in agents])
    t_interval = compute_t_interval(means)
    margin = t_interval.high - t_interval.mean
    seed_margin = compute_seed_margin(t_interval.mean, upper_bound=1.0, seed_count=len(agents))
    return np.array([margin, max(margin, seed_margin)])
