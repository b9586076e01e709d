"""The notes below tables."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence

from dsr_bench.methods.registry import MODEL, PRETRAINED, SHAPED, SIMULATOR
from dsr_bench.methods.status import ERROR, NOT_APPLICABLE
from dsr_bench.reports.table_cells import ACCESS_HEADER, format_percent
from dsr_bench.statistics.aggregation import Leaderboard, Summary
from dsr_bench.statistics.learning import LearnerRow
from dsr_bench.statistics.ranking import describe_overshoot
from dsr_bench.statistics.records import Row
from dsr_bench.statistics.views import compute_attainable_share, has_only_bounds
from dsr_gym.support.wording import counted, printable

TIES_NOTE = (
    "A rank such as 4-7 means that the method could be anywhere from fourth to seventh, because its differences from "
    "those rivals are not significant."
)
_ACCESS_DESCRIPTIONS = {
    MODEL: "model means all the parameters of the scenario",
    SHAPED: "shaped means rewards or features that are computed from the scenario",
    SIMULATOR: "simulator means only observations, info and real rewards",
    PRETRAINED: "pretrained means what it had learned elsewhere",
    "": "unknown means that we cannot tell",
}
EXTRA_ACCESS_NOTE = (
    "A trainer that was given more than the simulator is not ranked among those that started from nothing."
)
# A trainer that uses less than this fraction of its budget gets a note.
_MIN_BUDGET_FRACTION = 0.1
_MAX_NOTES_PER_KIND = 5


def build_access_notes(access_levels: Iterable[str]) -> list[str]:
    """Build the note that defines `access_levels`; empty if there are none."""
    used_levels = set(access_levels)
    descriptions = "; ".join(
        description for access, description in _ACCESS_DESCRIPTIONS.items() if access in used_levels
    )
    return [f'Under "{ACCESS_HEADER}", {descriptions}.'] if descriptions else []


def is_budget_underused(row: Row) -> bool:
    """Return whether a trainer without extra access used less than `_MIN_BUDGET_FRACTION` of its budget."""
    if row.mean is None or row.steps is None or row.steps_used is None:
        return False
    return row.steps_used < _MIN_BUDGET_FRACTION * row.steps and not row.had_head_start


def build_over_budget_notes(results: Iterable[Row | Summary]) -> list[str]:
    """Build a note for each of `results` that is over budget."""
    over_budget = [result for result in results if result.is_over_budget]
    return [f"{printable(result.label)} {describe_overshoot(result.steps_used)}." for result in over_budget]


def build_reuse_notes(rows: Iterable[Row | LearnerRow]) -> list[str]:
    """Build the note that lists the reused methods. Rows from compared results are marked by their source instead."""
    labels = dict.fromkeys(
        row.learner if isinstance(row, LearnerRow) else row.label
        for row in rows
        if row.reused and (isinstance(row, LearnerRow) or not (row.group or row.source))
    )
    return [printable(f"Reused from an earlier run, wholly or in part: {', '.join(labels)}.")] if labels else []


def build_bound_notes(results: Leaderboard, subject: str = "Shares") -> list[str]:
    """Build the note that the shares are relative to upper bounds; empty if they are not."""
    if not has_only_bounds(results):
        return []
    text = f"{subject} are of a proven upper bound on the optimum."
    if attainable_share := compute_attainable_share(results):
        percentage = format_percent(attainable_share, 1)
        return [f"{text} The planner earns {percentage} of it, so that much is known to be attainable."]
    return [f"{text} Add the policy planner to see how much of it is known to be attainable."]


def build_agent_notes(summaries: Sequence[Summary]) -> list[str]:
    """Build the notes on the number of trainings of each agent that is evaluated on every scenario."""
    notes = []
    if single_agent_labels := [summary.label for summary in summaries if summary.agents == 1 and summary.played > 1]:
        notes.append(
            f"The interval of {' and of '.join(single_agent_labels)} covers one training only: it is for this "
            "agent, and another training may give a better or a worse one. To cover that, give several agents as one "
            "method."
        )
    for summary in summaries:
        if (summary.agents or 0) > 1 and summary.played > 1:
            notes.append(
                f"The interval of {summary.label} also covers the spread between its {summary.agents} trainings."
            )
    return list(map(printable, notes))


def build_method_notes(suite: Leaderboard) -> list[str]:
    """Build the notes on failures, warnings and budgets. The terminal omits the tables of a suite's scenarios."""
    notes = [
        *_truncate_notes(_build_failure_notes(suite), "failed"),
        *_build_not_applicable_notes(suite),
        *_truncate_notes(_build_warning_notes(suite), "warnings were given"),
        *_build_unused_budget_notes(suite),
        *_build_sampling_notes(suite),
    ]
    return list(map(printable, notes))


def _truncate_notes(notes: list[str], description: str) -> list[str]:
    omitted_count = len(notes) - _MAX_NOTES_PER_KIND
    if omitted_count <= 0:
        return notes
    return [*notes[:_MAX_NOTES_PER_KIND], f"{omitted_count:,} more {description}; results.csv has them all."]


def _build_failure_notes(suite: Leaderboard) -> list[str]:
    by_method: dict[str, list[Row]] = defaultdict(list)
    for row in suite.rows:
        by_method[str(row.group_key)].append(row)
    notes = []
    for method, rows in by_method.items():
        errors = [row for row in rows if row.status == ERROR or (row.group and row.status == NOT_APPLICABLE)]
        if not errors:
            continue
        first_error = f"first on {errors[0].scenario}: {errors[0].note}"
        failed_count = sum(row.failed for row in rows if not row.group)
        trainings = counted(sum(row.trainings or 0 for row in rows if not row.group), "training")
        if failed_count:
            notes.append(f"{method} failed in {failed_count:,} of {trainings}, {first_error}")
        else:
            notes.append(f"{method} failed on {counted(len(errors), 'scenario')}, {first_error}")
    return notes


def _build_not_applicable_notes(suite: Leaderboard) -> list[str]:
    rows = [row for row in suite.rows if row.status == NOT_APPLICABLE and not row.source and not row.group]
    names = ", ".join(sorted({row.label for row in rows}))
    return [f"Not applicable to some or all of the scenarios: {names}. The reasons are in results.csv."] if rows else []


def _build_warning_notes(suite: Leaderboard) -> list[str]:
    warning_counts = Counter((row.label, text) for row in suite.rows if not row.group for text in row.warnings)
    return [
        f"{label} warned on {counted(count, 'scenario')}: {text}"
        for (label, text), count in warning_counts.most_common()
    ]


def _build_unused_budget_notes(suite: Leaderboard) -> list[str]:
    steps_by_label: dict[str, list[int]] = defaultdict(list)
    for row in suite.rows:
        if is_budget_underused(row) and not row.group:
            steps_by_label[row.label].append(row.steps_used or 0)
    return [
        f"{label} hardly used its budget on {counted(len(step_counts), 'scenario')}, where it took at most "
        f"{counted(max(step_counts), 'step')}. If it knew the model or was trained elsewhere, "
        "it should declare that as its access."
        for label, step_counts in steps_by_label.items()
    ]


def _build_sampling_notes(suite: Leaderboard) -> list[str]:
    """Build a note for each source whose action selection differs from the one in the table's title."""
    is_sampled = any(row.stochastic for row in suite.rows if not row.source)
    sources = dict.fromkeys(row.source for row in suite.rows if row.source and row.stochastic != is_sampled)
    action_selection = "took their best action" if is_sampled else "sampled their actions"
    return [f"The agents in the rows from {source} {action_selection}." for source in sources]
