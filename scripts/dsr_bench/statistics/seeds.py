"""Seed groups: the trainings of one method that differ only in their seed, and are ranked as one row."""

import os
from collections import defaultdict
from collections.abc import Container, Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from dsr_bench.evaluation.evaluate import PolicyScore
from dsr_bench.methods.specs import MethodSpec, RowKey
from dsr_bench.methods.status import OK
from dsr_gym.support.wording import abridged, counted

_MIN_RELIABLE_SEED_COUNT = 10
_SIGNIFICANCE_LEVEL = 0.05
_MAX_LISTED_LABELS = 4
_MIN_BIMODAL_SEED_COUNT = 3
# The minimum gap between two clusters, as a share of the reference and as a multiple of the wider cluster's width.
_MIN_CLUSTER_GAP = 0.03
_MIN_GAP_TO_WIDTH_RATIO = 3
FEW_SEEDS_NOTE = (
    "An interval over a few seeds allows for luckier seeds than these, but not for a failure that none of them shows."
)
ScoredMethod = tuple[MethodSpec, PolicyScore]
_UNSEEDED_HINT = "which usually means that the seed was not passed to the training"


def compute_seed_margin(mean: float, upper_bound: float, seed_count: int) -> float:
    """Compute how far a method's true mean may exceed `mean` if its training succeeds only occasionally.

    The factor is the success probability at which all `seed_count` seeds fail 5% of the time, and a success earns at
    most `upper_bound`. There is no lower margin: a failure is bounded only by 0, so every method would be tied.
    """
    return (1 - _SIGNIFICANCE_LEVEL ** (1 / seed_count)) * max(upper_bound - mean, 0.0) if seed_count > 1 else 0.0


def describe_seed_count(seed_count: int, noun: str) -> str:
    return f"the interval rests on {'only ' if seed_count < _MIN_RELIABLE_SEED_COUNT else ''}{seed_count:,} {noun}"


def describe_bimodality(shares: Sequence[float]) -> str:
    """Return a note if the seeds' `shares` form two clusters, and otherwise an empty string."""
    if len(shares) < _MIN_BIMODAL_SEED_COUNT:
        return ""
    sorted_shares = np.sort(shares)
    lower, upper = np.split(sorted_shares, [np.diff(sorted_shares).argmax() + 1])
    gap = upper[0] - lower[-1]
    width = max(np.ptp(lower), np.ptp(upper))
    if gap < max(_MIN_CLUSTER_GAP, _MIN_GAP_TO_WIDTH_RATIO * width):
        return ""
    return (
        f"the seeds fall into two groups, {len(lower)} near {lower.mean():z.1%} and {len(upper)} near "
        f"{upper.mean():z.1%}, so their mean describes none of them"
    )


def find_duplicates(labels_and_keys: Iterable[tuple[str, Hashable]]) -> list[list[str]]:
    """Return each group of two or more labels that have the same key."""
    groups = defaultdict(list)
    for label, key in labels_and_keys:
        groups[key].append(label)
    return [labels for labels in groups.values() if len(labels) > 1]


def join_labels(labels: Sequence[str]) -> str:
    return f"{abridged(labels[:-1], _MAX_LISTED_LABELS)} and {labels[-1]}"


class SeedResult(NamedTuple):
    """One member of a seed group, with its score."""

    spec: MethodSpec
    score: PolicyScore


def group_by_seed(scored_methods: Sequence[ScoredMethod]) -> dict[RowKey, list[SeedResult]]:
    """Group the methods that differ only in their training seed, keyed by the row of each seed group.

    A duplicate seed forms a separate group.
    """
    groups_by_id: dict[object, list[SeedResult]] = {}
    for spec, score in scored_methods:
        previous_seeds = [member.spec.training_seed for member in groups_by_id.get(spec.group_id, [])]
        is_duplicate = spec.training_seed is not None and spec.training_seed in previous_seeds
        group_id = spec.group_id if spec.group_id and not is_duplicate else id(spec)
        groups_by_id.setdefault(group_id, []).append(SeedResult(spec, score))
    seed_groups: dict[RowKey, list[SeedResult]] = {}
    for seed_group in groups_by_id.values():
        first = seed_group[0].spec
        labels = [member.spec.label for member in seed_group]
        label = first.group_label or _build_group_label(labels, used_labels={key.method for key in seed_groups})
        seed_groups[RowKey(method=label, budget=first.budget)] = seed_group
    return seed_groups


def describe_failures(failed_count: int, training_count: int) -> str:
    return (
        f"{failed_count:,} of {counted(training_count, 'training')} failed; a failure earns nothing, and leaves no rank"
    )


def _build_group_label(labels: list[str], used_labels: Container[str]) -> str:
    """Build a label from the common prefix of `labels`, as in `runs/a (3 seeds)`."""
    if len(labels) == 1:
        return labels[0]
    prefix = os.path.commonprefix(labels)  # noqa: RUF071
    prefix = prefix.rstrip("0123456789").removesuffix("seed-").rstrip("/\\-_ ")
    suffix = f"(guided, {len(labels)} seeds)" if labels[0].endswith("(guided)") else f"({len(labels)} seeds)"
    if prefix and f"{prefix} {suffix}" not in used_labels:
        return f"{prefix} {suffix}"
    return f"{labels[0]} and others {suffix}"


def build_seed_notes(
    seed_group: Sequence[SeedResult], scored_methods: Sequence[ScoredMethod], reference: float | None
) -> list[str]:
    """Build the notes on a seed group's failures and distribution, and on duplicate weights within `scored_methods`."""
    labels = {member.spec.label for member in seed_group}
    notes = []
    if failures := [member for member in seed_group if member.score.status != OK]:
        first = failures[0]
        notes += [describe_failures(len(failures), len(seed_group)), f"{first.spec.label}: {first.score.note}"]
    elif len(seed_group) > 1:
        means = [float(member.score.returns.mean()) for member in seed_group]
        shares = [mean / reference for mean in means] if reference else []
        notes += [describe_seed_count(len(seed_group), "training seeds"), describe_bimodality(shares)]
    duplicate_weights = find_duplicates(
        (spec.label, spec.weights_digest) for spec, _ in scored_methods if spec.weights_digest
    )
    notes += [
        f"{join_labels(group)} have the same weights, {_UNSEEDED_HINT}"
        for group in duplicate_weights
        if labels & set(group)
    ]
    outcomes = [
        (spec.label, (score.returns.tobytes(), score.customers.tobytes()))
        for spec, score in seed_group
        if score.status == OK
    ]
    for group in find_duplicates(outcomes):
        if not any(set(group) <= set(duplicates) for duplicates in duplicate_weights):
            # Different weights prove that the agents were trained separately and converged to the same policy.
            cause = "although their weights differ" if seed_group[0].spec.weights_digest else _UNSEEDED_HINT
            notes.append(f"{join_labels(group)} play identically, {cause}")
    return notes
