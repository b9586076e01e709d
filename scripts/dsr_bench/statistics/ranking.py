"""Build one scenario's ranked rows from its scores."""

import itertools
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from dsr_bench.evaluation.episodes import EvaluationConfig
from dsr_bench.evaluation.evaluate import PolicyScore
from dsr_bench.evaluation.metrics import get_interval_starts, get_sample_periods, group_kinds, group_services
from dsr_bench.evaluation.reference import Reference
from dsr_bench.execution.warning_capture import limit_warnings
from dsr_bench.methods.specs import BaselineSpec, MethodSpec, RowKey
from dsr_bench.methods.status import ERROR, NOT_APPLICABLE, OK
from dsr_bench.statistics.intervals import (
    MeanInterval,
    ReturnSample,
    compute_difference,
    compute_interval,
    compute_ratio,
    compute_unpaired_difference,
)
from dsr_bench.statistics.records import Behaviour, Board, FitMetadata, Losses, Pair, Row
from dsr_bench.statistics.seeds import ScoredMethod, SeedResult, build_seed_notes, group_by_seed
from dsr_gym import Scenario
from dsr_gym.scenario.drawn_suites import draw_of
from dsr_gym.simulation.model_arrays import model_of

Item = TypeVar("Item")
# Sums of the same rewards in another order differ by up to this relative error.
_ROUNDING_TOLERANCE = 1e-12


@dataclass(frozen=True)
class ScenarioEntry:
    """A scenario and its name on the leaderboard. In a study, it is `varied_from` with the values `varied`."""

    name: str
    scenario: Scenario
    varied_from: str = ""
    varied: dict[str, float] = field(default_factory=dict)


def build_board(
    entry: ScenarioEntry,
    settings: EvaluationConfig,
    reference: Reference,
    scored_methods: Sequence[ScoredMethod],
    earlier_rows: Sequence[Row] = (),
) -> Board:
    """Rank the policies on one scenario, together with `earlier_rows` from other results for the same scenario."""
    scenario = entry.scenario
    common_columns = _build_common_columns(entry, settings, reference)
    seed_groups = group_by_seed(scored_methods)
    samples = {
        key: _build_sample(seed_group, scenario, reference)
        for key, seed_group in seed_groups.items()
        if _filter_successful(seed_group)
    }
    earlier_rows = [_rebase_earlier_row(row, common_columns) for row in earlier_rows]
    scored_rows = [
        _build_group_row(key.method, seed_groups[key], sample, scored_methods, common_columns)
        for key, sample in samples.items()
    ]
    scored_rows += [row for row in earlier_rows if row.status == OK and not row.group]
    # Among equal means, an exact one sorts first.
    scored_rows.sort(key=lambda row: (-(row.mean or 0), -(row.low or 0)))
    pairs = _compare_rows(scored_rows, samples)
    # A failed training widens the interval, which could improve the best rank through a tie.
    assign_ranks([row for row in scored_rows if not row.failed and not row.had_head_start], pairs)

    unscored_rows = [
        row
        for key, seed_group in seed_groups.items()
        if key not in samples
        for row in _build_unscored_rows(key, seed_group, common_columns)
    ]
    unscored_rows += [row for row in earlier_rows if row.status != OK and not row.group]
    rows = []
    for row in scored_rows + unscored_rows:
        seed_columns = common_columns | {"group": row.policy}
        rows += [row, *_build_seed_rows(seed_groups.get(row.key, []), scenario, reference, seed_columns)]
        rows += [seed_row for seed_row in earlier_rows if seed_row.group and seed_row.group_key == row.key]
    evaluated_groups = {row.name: _filter_successful(seed_groups[row.key]) for row in scored_rows if not row.source}
    board = Board(
        scenario=entry.name,
        description=scenario.description,
        n_services=scenario.n_services,
        horizon=scenario.horizon,
        reference=reference,
        rows=rows,
        pairs=pairs,
        service_groups=group_services(scenario).names,
        periods=get_sample_periods(scenario.horizon).tolist(),
        behaviour={name: _average_behaviour(seed_group) for name, seed_group in evaluated_groups.items()},
        regret_from=next((score.regret_from for _, score in scored_methods if score.regret_from), ""),
        stretches=get_interval_starts(scenario.horizon).tolist(),
        choice_groups=group_kinds(scenario).names,
        losses={
            name: _average_losses(seed_group)
            for name, seed_group in evaluated_groups.items()
            if seed_group[0].score.regret_from
        },
        fitted=_build_fit_metadata(scenario, scored_methods),
        suite=draw_of(scenario),
    )
    return unrank_over_budget(board)


def _rebase_earlier_row(row: Row, common_columns: dict[str, Any]) -> Row:
    """Copy an earlier row with this scenario's name and the current reference, which may be tighter."""
    columns = {key: common_columns[key] for key in ("scenario", "varied_from", "varied", "reference", "reference_kind")}
    columns |= {"rank": None, "worst_rank": None, "folder": ""}
    share = row.mean / common_columns["reference"] if row.mean is not None and common_columns["reference"] else None
    # A capped dynamic program keeps its label even if the optimum is now known.
    policy = row.method if common_columns["reference_kind"] == "optimum" else row.policy
    return row.model_copy(update=columns | {"share": share, "policy": policy})


def _build_common_columns(entry: ScenarioEntry, settings: EvaluationConfig, reference: Reference) -> dict[str, Any]:
    value, kind = reference.tightest
    return {
        "scenario": entry.name,
        "scenario_hash": entry.scenario.fingerprint,
        "varied_from": entry.varied_from,
        "varied": entry.varied,
        "episodes": settings.episodes,
        "seed": settings.seed,
        "stochastic": settings.stochastic,
        "pooled": settings.pooled,
        "reference": value,
        "reference_kind": kind,
    }


def _filter_successful(seed_group: Sequence[SeedResult]) -> list[SeedResult]:
    return [member for member in seed_group if member.score.status == OK]


def _is_not_applicable(seed_group: Sequence[SeedResult]) -> bool:
    return all(member.score.status == NOT_APPLICABLE for member in seed_group)


def _build_group_row(
    label: str,
    seed_group: Sequence[SeedResult],
    sample: ReturnSample,
    scored_methods: Sequence[ScoredMethod],
    common_columns: dict[str, Any],
) -> Row:
    row = _build_scored_row(label, seed_group, sample, common_columns)
    row.note = "; ".join(filter(None, [row.note, *build_seed_notes(seed_group, scored_methods, row.reference)]))
    return row


def _build_seed_rows(
    seed_group: Sequence[SeedResult], scenario: Scenario, reference: Reference, common_columns: dict[str, Any]
) -> list[Row]:
    """Build a row for each seed; none if there is only one seed, or if no seed is applicable."""
    if len(seed_group) < 2 or _is_not_applicable(seed_group):
        return []
    return [
        _build_scored_row(member.spec.label, [member], _build_sample([member], scenario, reference), common_columns)
        if member.score.status == OK
        else _build_unscored_row(member.spec.label, [member], common_columns)
        for member in seed_group
    ]


def _build_unscored_rows(key: RowKey, seed_group: Sequence[SeedResult], common_columns: dict[str, Any]) -> list[Row]:
    """Build the rows of a seed group without a score: one per seed if no seed is applicable, and otherwise one."""
    if _is_not_applicable(seed_group):
        return [_build_unscored_row(member.spec.label, [member], common_columns) for member in seed_group]
    return [_build_unscored_row(key.method, seed_group, common_columns)]


def _build_unscored_row(label: str, seed_group: Sequence[SeedResult], common_columns: dict[str, Any]) -> Row:
    score = next((member.score for member in seed_group if member.score.status == ERROR), seed_group[0].score)
    note = score.note if len(seed_group) == 1 else f"all {len(seed_group):,} trainings failed; the first: {score.note}"
    return Row(policy=label, status=score.status, **_build_provenance_columns(seed_group, [note]), **common_columns)


def _build_provenance_columns(seed_group: Sequence[SeedResult], notes: list[str]) -> dict[str, Any]:
    """Build the columns that a row has with or without a score."""
    first = seed_group[0].spec
    scores = [member.score for member in seed_group]
    warning_messages = limit_warnings(text for score in scores for text in score.warnings)
    has_trainings = (first.budget is not None or len(seed_group) > 1) and not _is_not_applicable(seed_group)
    return {
        "note": "; ".join(filter(None, [*notes, *(f"warned: {text}" for text in warning_messages)])),
        "warnings": warning_messages,
        "access": first.access,
        "steps": first.budget,
        "steps_used": max((score.steps_used for score in scores if score.steps_used is not None), default=None),
        "trainings": len(seed_group) if has_trainings else None,
        "failed": len(seed_group) - len(_filter_successful(seed_group)) if has_trainings else 0,
        "settings": first.settings,
        "one_agent": first.is_single_agent,
        "reused": any(score.is_reused for score in scores),
        **(_build_training_columns(first, seed_group[0].score) if len(seed_group) == 1 else {}),
    }


def _build_training_columns(spec: MethodSpec, score: PolicyScore) -> dict[str, Any]:
    return {"folder": score.directory, "libraries": score.libraries, "checkpoints": score.checkpoints}


def _build_fit_metadata(scenario: Scenario, scored_methods: Sequence[ScoredMethod]) -> FitMetadata | None:
    if scenario.routing is None:
        return None
    baselines = [spec for spec, score in scored_methods if isinstance(spec, BaselineSpec) and score.status == OK]
    label = next((spec.label for spec in baselines if spec.baseline.uses_routing), None)
    return FitMetadata(cautions=list(scenario.routing.cautions), as_logged=label)


def _build_sample(seed_group: Sequence[SeedResult], scenario: Scenario, reference: Reference) -> ReturnSample:
    """Collect a seed group's returns. A failed seed counts as 0, the minimum revenue of any policy."""
    zero_returns = np.zeros_like(_filter_successful(seed_group)[0].score.returns)
    returns = np.array([member.score.returns if member.score.status == OK else zero_returns for member in seed_group])
    max_decision_loss = model_of(scenario).typical_revenue
    upper_bound = max_decision_loss * sum(scenario.arrival_prob) if reference.proven is None else reference.proven
    if seed_group[0].score.exact:
        return ReturnSample(returns, upper_bound, max_decision_loss, is_exact=True)
    batch_size = next((member.score.batch for member in seed_group if member.score.batch), None)
    return ReturnSample(returns, upper_bound, max_decision_loss, bias=reference.bias, batch_size=batch_size)


def _build_scored_row(
    label: str, seed_group: Sequence[SeedResult], sample: ReturnSample, common_columns: dict[str, Any]
) -> Row:
    scores = [member.score for member in _filter_successful(seed_group)]
    score = scores[0]
    estimate = compute_interval(sample)
    seed_means = (
        [sample._replace(returns=returns[None]).mean for returns in sample.returns] if len(seed_group) > 1 else []
    )
    notes = list(
        dict.fromkeys(
            note for member in _filter_successful(seed_group) for note in (member.spec.note, member.score.note)
        )
    )
    reference = common_columns["reference"]
    reaches_optimum = common_columns["reference_kind"] == "optimum" and estimate.mean >= reference * (
        1 - _ROUNDING_TOLERANCE
    )
    if reaches_optimum and estimate.low < estimate.mean:
        notes.append("no mistake was sampled, which does not prove that it makes none")
    guarantee = score.guarantee
    proof = score.proof
    if score.exact and guarantee is None and sample.upper_bound > 0:
        guarantee = estimate.mean / sample.upper_bound
        proof = "its exact revenue, over the lowest proven bound"
    return Row(
        policy=label,
        status=OK,
        **estimate._asdict(),
        share=estimate.mean / reference if reference else None,
        guarantee=guarantee,
        proof=proof,
        planning_seconds=float(np.mean([score.planning_seconds or 0 for score in scores])),
        decision_seconds=float(np.mean([score.decision_seconds or 0 for score in scores])),
        training_seeds=[member.spec.training_seed for member in seed_group if member.spec.training_seed is not None],
        lowest_seed_mean=min(seed_means, default=None),
        highest_seed_mean=max(seed_means, default=None),
        **_build_provenance_columns(seed_group, notes),
        **_build_customer_columns(scores, sample.batch_size),
        **common_columns | {"episodes": len(score.returns)},
    )


def _build_customer_columns(scores: Sequence[PolicyScore], batch_size: int | None) -> dict[str, Any]:
    """Build the customer metrics, each with its margin."""
    arrived, joined, refunded, waited = np.stack([score.customers for score in scores], axis=1).astype(float)
    ratios = {"joined_share": (joined, arrived), "refunded_share": (refunded, joined), "mean_wait": (waited, joined)}
    columns = {}
    for name, counts in ratios.items():
        columns[name], columns[f"{name}_margin"] = compute_ratio(*counts, batch_size)
    return columns


def _compare_rows(rows: list[Row], samples: dict[RowKey, ReturnSample]) -> list[Pair]:
    """Set the `behind_best` fields of `rows`, which are sorted by mean, and return the difference of every pair."""

    def get_stored_interval(row: Row) -> MeanInterval:
        return MeanInterval(mean=row.mean or 0, stderr=row.stderr or 0, low=row.low or 0, high=row.high or 0)

    def subtract_rows(better: Row, worse: Row) -> MeanInterval:
        if better.source or worse.source:
            return compute_unpaired_difference(get_stored_interval(better), get_stored_interval(worse))
        return compute_difference(samples[better.key], samples[worse.key])

    zero = MeanInterval(mean=0.0, stderr=0.0, low=0.0, high=0.0)
    for row in rows:
        difference = zero if row is rows[0] else subtract_rows(rows[0], row)
        row.behind_best = difference.mean
        row.behind_best_low = difference.low
        row.behind_best_high = difference.high
    pairs = []
    for better, worse in itertools.combinations(rows, 2):
        difference = subtract_rows(better, worse)
        pairs.append(
            Pair(
                scenario=better.scenario,
                policy=better.name,
                other=worse.name,
                difference=difference.mean,
                stderr=difference.stderr,
                low=difference.low,
                high=difference.high,
                significant=difference.low > _ROUNDING_TOLERANCE * abs(better.mean or 0),
            )
        )
    return pairs


def unrank_over_budget(board: Board) -> Board:
    """Return `board` with its over-budget rows unranked and annotated, and the other rows ranked among themselves."""
    if not any(row.is_over_budget for row in board.rows):
        return board
    rows = [row.model_copy() for row in board.rows]
    for row in rows:
        if row.is_over_budget:
            row.rank = row.worst_rank = None
            note = f"it {describe_overshoot(row.steps_used)}"
            # A row from earlier results may have the note already.
            if note not in row.note:
                row.note = "; ".join(filter(None, [note, row.note]))
    assign_ranks([row for row in rows if row.rank is not None], board.pairs)
    return board.model_copy(update={"rows": rows})


def describe_overshoot(steps_used: int | None) -> str:
    return (
        f"took {steps_used:,} steps, which is over budget by more than a fifth, so it has no rank; whole rollouts and "
        "steps for validation count too"
    )


def assign_ranks(rows: Sequence[Row], pairs: Sequence[Pair]) -> None:
    """Rank `rows`, which must be sorted by mean, among themselves by the significant `pairs`."""
    significant_pairs = {(pair.policy, pair.other) for pair in pairs if pair.significant}
    rank_ranges = compute_rank_ranges(rows, lambda first, second: (first.name, second.name) in significant_pairs)
    for row, rank_range in zip(rows, rank_ranges, strict=True):
        row.rank, row.worst_rank = rank_range


def compute_rank_ranges(items: Sequence[Item], is_ahead: Callable[[Item, Item], bool]) -> list[tuple[int, int]]:
    """Compute the best and the worst rank that `is_ahead` allows for each of `items`, which must be sorted by mean."""
    count = len(items)
    significant_pairs = [(i, j) for i, j in itertools.combinations(range(count), 2) if is_ahead(items[i], items[j])]
    loss_counts = Counter(worse for _, worse in significant_pairs)
    win_counts = Counter(better for better, _ in significant_pairs)
    return [(1 + loss_counts[index], count - win_counts[index]) for index in range(count)]


def _average_behaviour(seed_group: Sequence[SeedResult]) -> Behaviour:
    sent = np.mean([member.score.sent for member in seed_group], axis=0)
    queues = np.mean([member.score.queues for member in seed_group], axis=0)
    return Behaviour(sent=sent.round(4).tolist(), queues=queues.round(3).tolist())


def _average_losses(seed_group: Sequence[SeedResult]) -> Losses:
    over_time = np.mean([member.score.regret_over_time for member in seed_group], axis=0)
    by_choice = np.mean([member.score.regret_by_choice for member in seed_group], axis=0)
    return Losses(over_time=over_time.tolist(), by_choice=by_choice.tolist())
