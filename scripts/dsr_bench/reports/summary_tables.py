"""Tables over several scenarios: all of them, a drawn suite, or a study."""

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from dsr_bench.methods.registry import AGENTS, OPTIMAL, SIMULATOR
from dsr_bench.methods.status import ERROR
from dsr_bench.reports.charts import describe_metric
from dsr_bench.reports.curve_charts import build_crossing_table
from dsr_bench.reports.formats import TextTable
from dsr_bench.reports.notes import (
    EXTRA_ACCESS_NOTE,
    TIES_NOTE,
    build_access_notes,
    build_agent_notes,
    build_bound_notes,
    build_method_notes,
    build_over_budget_notes,
    build_reuse_notes,
)
from dsr_bench.reports.ranking_tables import build_board_table, build_customer_table, build_gain_table
from dsr_bench.reports.table_cells import (
    ACCESS_HEADER,
    format_access,
    format_failure_count,
    format_label,
    format_method,
    format_rank_range,
    format_row_share,
    format_share,
)
from dsr_bench.statistics.aggregation import Comparison, Leaderboard, Summary
from dsr_bench.statistics.curves import get_complete_summaries
from dsr_bench.statistics.ranking import compute_rank_ranges
from dsr_bench.statistics.records import Board, format_value
from dsr_bench.statistics.views import StudyPanel, build_study_panels, filter_visible_rows
from dsr_gym.support.wording import counted, printable

# The number of share columns that fits a terminal and a page.
_MAX_VALUE_COLUMNS = 5
# An endpoint within this distance of a round number, in units of its last digit, is not rounded outwards.
_ROUNDING_TOLERANCE = 1e-6
_RANDOM_SAMPLE_NOTE = (
    "The interval treats the scenarios as a random sample. For chosen ones, it only shows their spread."
)
_FAILURES_NOTE = "A failed training counts as earning nothing, and leaves its method without a rank."
_SUITE_NOTES = (
    "The interval is for the mean over all scenarios that this suite could draw, and for a trainer also over "
    "training seeds. It cannot allow for a rare failure that none of these scenarios shows.",
    "A budget is a number of training steps on each scenario, and none means that the method was not trained on them. "
    "A method is ranked only among others with the same budget.",
    TIES_NOTE,
)


def build_summary_table(results: Leaderboard, *, show_reuse: bool = False) -> TextTable:
    scenario_count = len(results.boards)
    summaries = results.summary
    rows = [
        [
            printable(format_label(summary)) + format_failure_count(summary),
            f"{summary.played} of {scenario_count}",
            _format_summary_share(summary, summary.mean_share),
            format_interval(summary.low, summary.high),
            _format_summary_share(summary, summary.worst_share),
            printable(summary.worst_scenario),
            format_access(summary.access),
        ]
        for summary in summaries
    ]
    notes = [*map(printable, results.repeats()), _RANDOM_SAMPLE_NOTE, *build_agent_notes(summaries)]
    for name, suite in results.suites.items():
        notes += build_bound_notes(suite, f"In {name}, shares")
    if len({summary.played for summary in summaries}) > 1:
        notes.append("Means over different sets of scenarios cannot be compared.")
    if any(summary.failed for summary in summaries):
        notes.append(_FAILURES_NOTE)
    unrated_scenarios = [printable(board.scenario) for board in results.boards if not board.reference.tightest.value]
    if unrated_scenarios:
        notes.append(f"No shares where the reference is 0 or out of reach: {', '.join(unrated_scenarios)}.")
    notes += _build_tuning_notes(summary.policy for summary in summaries)
    notes += build_access_notes(summary.access for summary in summaries)
    notes += build_over_budget_notes(summaries) + build_reuse_notes(results.rows if show_reuse else [])
    header = ["policy", "scenarios", "mean share", "95% interval", "worst share", "worst on", ACCESS_HEADER]
    title = "All scenarios: share of the optimum, or of the bound"
    return TextTable(title=title, header=header, align="lrrrrll", rows=rows, notes=notes)


def _format_summary_share(summary: Summary, value: float) -> str:
    return format_share(value, is_proven=summary.policy == OPTIMAL)


def format_interval(low: float | None, high: float | None, digits: int = 2) -> str:
    """Format an interval in percent, rounded outwards."""
    if low is None or high is None:
        return ""
    scale = 10**digits
    lower = math.floor(100 * scale * low + _ROUNDING_TOLERANCE) / scale
    upper = math.ceil(100 * scale * high - _ROUNDING_TOLERANCE) / scale
    return f"{lower:z.{digits}f} to {upper:z.{digits}f}"


def build_suite_table(name: str, suite: Leaderboard, *, show_reuse: bool = False) -> TextTable:
    """Build a suite's ranking, with a block of rows for each budget. Methods without a budget come last."""
    summaries = suite.summary
    scenario_count = len(suite.boards)
    rankable = [summary for summary in get_complete_summaries(suite) if not (summary.failed or summary.is_over_budget)]
    ranks = _format_ranks(rankable, suite.comparisons)
    rows = [
        [
            f"{summary.steps:,}" if summary.steps else "none",
            ranks.get(summary.label, ""),
            _format_method_cell(summary, scenario_count),
            _format_summary_share(summary, summary.mean_share),
            format_interval(summary.low, summary.high),
            _format_summary_share(summary, summary.worst_share),
            format_access(summary.access),
            "" if summary.steps_used is None else f"{summary.steps_used:,}",
        ]
        for summary in sorted(summaries, key=_get_ranking_group)
    ]
    title = f"{printable(name)}: {describe_metric(suite)} on {counted(scenario_count, 'scenario')}"
    title += _format_sampling_suffix(summaries)
    header = ["budget", "rank", "method", "mean share", "95% interval", "worst scenario", ACCESS_HEADER, "steps used"]
    notes = [
        *build_bound_notes(suite),
        *build_method_notes(suite),
        *([_FAILURES_NOTE] if any(summary.failed for summary in summaries) else []),
        *([EXTRA_ACCESS_NOTE] if any(_get_ranking_group(summary).extra_access for summary in summaries) else []),
        *build_over_budget_notes(summaries),
        *build_reuse_notes(suite.rows if show_reuse else []),
        *_build_unranked_notes(summaries),
        *build_agent_notes(summaries),
        *_SUITE_NOTES,
        *build_access_notes(summary.access for summary in summaries),
    ]
    return TextTable(title=title, header=header, align="rllrrrlr", rows=rows, notes=notes, optional_column_count=3)


def build_paper_table(name: str, suite: Leaderboard) -> TextTable:
    """Build a suite's table for one column of a paper. A row of one cell is a section heading."""
    summaries = suite.summary
    scenario_count = len(suite.boards)
    rows = []
    for heading, section in itertools.groupby(sorted(summaries, key=_get_paper_sort_key), key=_format_paper_heading):
        rows.append([heading])
        for summary in section:
            mean = f"{100 * summary.mean_share:z.2f}"
            is_rounded_up = mean == "100.00" and summary.policy != OPTIMAL
            interval = format_interval(summary.low, summary.high)
            rows.append([_format_method_cell(summary, scenario_count), "≈100" if is_rounded_up else mean, interval])
    title = (
        f"Mean {describe_metric(suite)} in percent, over the {counted(scenario_count, 'scenario')} of {printable(name)}"
    )
    title += f"{_format_sampling_suffix(summaries)}."
    notes = build_bound_notes(suite) + build_over_budget_notes(summaries)
    if single_agent_labels := [printable(summary.label) for summary in summaries if summary.agents == 1]:
        notes.append(f"The interval of {' and of '.join(single_agent_labels)} covers one training only.")
    if any(summary.failed for summary in summaries):
        notes.append(_FAILURES_NOTE)
    return TextTable(title=title, header=["method", "mean", "95% interval"], align="lrr", rows=rows, notes=notes)


def _format_method_cell(summary: Summary, scenario_count: int) -> str:
    """Format the method's name without its budget, with its missing scenarios and failed trainings."""
    coverage = f", on {summary.played} of {scenario_count}" if summary.played < scenario_count else ""
    return printable(format_method(summary)) + coverage + format_failure_count(summary)


def _format_sampling_suffix(summaries: Sequence[Summary]) -> str:
    """Return the title's suffix if the agents of this run sampled their actions."""
    return ", with sampled actions" if any(summary.stochastic for summary in summaries if not summary.source) else ""


def _get_paper_sort_key(summary: Summary) -> tuple[bool, float, str]:
    """Sort by budget and access. Over-budget methods follow all budgets, and methods without a budget come last."""
    budget = math.inf if summary.is_over_budget else summary.steps or math.inf
    return not summary.steps, budget, summary.access


def _format_paper_heading(summary: Summary) -> str:
    heading = f"given: {format_access(summary.access)}"
    if summary.is_over_budget:
        return f"{heading}, over budget"
    return f"{heading}, {counted(summary.steps, 'step')}" if summary.steps else heading


class _RankingGroup(NamedTuple):
    """The sort key of the methods that are ranked together. Those without a budget sort last."""

    budget: float
    is_over_budget: bool = False
    extra_access: str = ""


def _get_ranking_group(summary: Summary) -> _RankingGroup:
    if summary.steps is None:
        return _RankingGroup(budget=math.inf)
    extra_access = "" if summary.access == SIMULATOR else summary.access
    return _RankingGroup(budget=summary.steps, is_over_budget=summary.is_over_budget, extra_access=extra_access)


def _format_ranks(summaries: Sequence[Summary], comparisons: Sequence[Comparison]) -> dict[str, str]:
    """Format each method's rank within its ranking group, by label. A group of one has no rank."""
    significant_pairs = {(pair.policy, pair.other) for pair in comparisons if pair.significant}
    ranks: dict[str, str] = {}
    for group in set(map(_get_ranking_group, summaries)):
        labels = [summary.label for summary in summaries if _get_ranking_group(summary) == group]
        if len(labels) == 1:
            continue
        rank_ranges = compute_rank_ranges(labels, lambda first, second: (first, second) in significant_pairs)
        ranks |= {label: format_rank_range(*rank_range) for label, rank_range in zip(labels, rank_ranges, strict=True)}
    return ranks


def _build_unranked_notes(summaries: Sequence[Summary]) -> list[str]:
    budget_counts = Counter(summary.steps for summary in summaries if summary.steps and not summary.is_over_budget)
    unique_budgets = " or ".join(f"{steps:,}" for steps, count in sorted(budget_counts.items()) if count == 1)
    note = f"To get a rank, give --steps one of the other budgets: no second method has {unique_budgets}."
    return [note] if unique_budgets and max(budget_counts.values()) > 1 else []


def build_comparison_table(name: str, suite: Leaderboard) -> TextTable:
    """Build a suite's paired comparisons. Different trainers are compared only at the same budget."""
    summaries = {summary.label: summary for summary in suite.summary}
    rows = []
    for pair in suite.comparisons:
        first = summaries[pair.policy]
        second = summaries[pair.other]
        if first.steps == second.steps or None in (first.steps, second.steps) or first.policy == second.policy:
            cells = [
                f"{100 * pair.difference:z.2f}",
                format_interval(pair.low, pair.high),
                "yes" if pair.significant else "no",
            ]
            rows.append([printable(format_label(first)), printable(format_label(second)), str(pair.scenarios), *cells])
    header = ["method", "minus", "scenarios", "percentage points", "95% interval", "significant"]
    notes = ["Each pair is tested by itself, with no correction for the number of pairs.", *build_bound_notes(suite)]
    notes += build_over_budget_notes(summaries.values())
    title = f"{printable(name)}: paired comparisons"
    return TextTable(title=title, header=header, align="llrrrl", rows=rows, notes=notes)


def _build_tuning_notes(policies: Iterable[str]) -> list[str]:
    tuned = list(dict.fromkeys(policy for policy in policies if policy in AGENTS and AGENTS[policy].tuned_on_suites))
    return [f"The design of {' and of '.join(tuned)} was chosen with the built-in scenarios in view."] if tuned else []


def build_study_tables(panel: StudyPanel, *, show_reuse: bool = False) -> list[TextTable]:
    """Build the tables of each policy's share by the value of the panel's variable."""
    panel_rows = [row for board in panel.boards.values() for row in board.rows]
    failed_labels = [row.label for row in panel_rows if row.status == ERROR]
    labels = dict.fromkeys([*panel.group_rows_by_policy(), *failed_labels])
    access = {row.label: format_access(row.access) for row in panel_rows}
    # The last row with a label overwrites the others, so each method keeps its largest overshoot.
    sorted_rows = sorted((row for row in panel_rows if not row.group), key=lambda row: row.steps_used or 0)
    over_budget = {row.label: row for row in sorted_rows if row.is_over_budget}
    names = {label: printable(format_label(over_budget[label]) if label in over_budget else label) for label in labels}
    notes = _build_tuning_notes(labels) + build_over_budget_notes(over_budget.values())
    notes += build_reuse_notes(panel_rows if show_reuse else [])
    title = f"{printable(panel.title)}: shares by {printable(panel.variable)}"
    all_values = list(panel.boards)
    tables = []
    for start in range(0, len(all_values), _MAX_VALUE_COLUMNS):
        values = all_values[start : start + _MAX_VALUE_COLUMNS]
        boards = [panel.boards[value] for value in values]
        rows = [
            [names[label], *(_format_study_cell(board, label) for board in boards), access[label]] for label in labels
        ]
        rows.append(["share of", *map(_format_reference_kind, boards), ""])
        header = ["policy", *map(format_value, values), ACCESS_HEADER]
        tables.append(TextTable(title=title, header=header, align=f"l{'r' * len(values)}l", rows=rows, notes=notes))
    return tables


def _format_study_cell(board: Board, label: str) -> str:
    row = next((row for row in board.rows if row.label == label), None)
    if row and row.status == ERROR:
        return "error"
    return format_row_share(row) if row and row.share is not None else "n/a"


def _format_reference_kind(board: Board) -> str:
    value, kind = board.reference.tightest
    return kind.split()[-1] if value else "n/a"


def build_all_tables(results: Leaderboard, detailed: bool = False) -> list[TextTable]:
    """Build a leaderboard's tables.

    `detailed` adds the tables of a suite's scenarios, the customer metrics, the comparisons and the notes on reuse.
    """
    tables = []
    results = filter_visible_rows(results)
    suites = results.suites
    for board in results.boards:
        if board.suite in suites and not detailed:
            continue
        tables.append(build_board_table(board, show_reuse=detailed))
        if gain_table := build_gain_table(board):
            tables.append(gain_table)
        if detailed and (table := build_customer_table(board)):
            tables.append(table)
    if len(results.boards) > 1 and any(board.suite not in suites for board in results.boards):
        tables.append(build_summary_table(results, show_reuse=detailed))
    for name, suite in suites.items():
        tables.append(build_suite_table(name, suite, show_reuse=detailed))
        if detailed:
            tables.append(build_comparison_table(name, suite))
    for name, group in results.groups.items():
        if crossing_table := build_crossing_table(name, group, current_budgets_only=not detailed):
            tables.append(crossing_table)
    for panel in build_study_panels(results):
        tables += build_study_tables(panel, show_reuse=detailed)
    return tables
