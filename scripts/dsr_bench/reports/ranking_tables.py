"""The tables of one scenario: its ranking of policies or learners, its customer metrics and its gain."""

import math
from collections.abc import Iterable

from dsr_bench.methods.registry import OPTIMAL
from dsr_bench.methods.status import ERROR, NOT_APPLICABLE, OK
from dsr_bench.reports.formats import TextTable
from dsr_bench.reports.notes import (
    EXTRA_ACCESS_NOTE,
    TIES_NOTE,
    build_access_notes,
    build_over_budget_notes,
    build_reuse_notes,
    is_budget_underused,
)
from dsr_bench.reports.table_cells import (
    ACCESS_HEADER,
    format_access,
    format_duration,
    format_estimate,
    format_guarantee,
    format_label,
    format_percent,
    format_rank,
    format_revenue,
    format_row_share,
    format_share_range,
    format_with_margin,
)
from dsr_bench.statistics.learning import LearningBoard, LearningLeaderboard
from dsr_bench.statistics.records import Board, Row
from dsr_bench.statistics.seeds import FEW_SEEDS_NOTE, describe_seed_count
from dsr_bench.statistics.views import get_planner_share
from dsr_gym.support.wording import counted, printable

_SINGLE_SEED_NOTE = (
    "An agent with one training seed has an interval for that agent alone; another seed may rank differently."
)
_EARLIER_RESULTS_NOTE = (
    "A name in square brackets marks a row from earlier results, which was not evaluated again. It is ranked apart "
    "from another row only if their intervals do not overlap."
)
_HIDDEN_ROW_NOTE = "The best policy within caps on the queues earns no more than planner, and is only in results.csv."
_SEED_RANGE_HEADER = "worst to best seed"
GAIN_HEADING = "inside the fitted model, which is no forecast for the business"
_GAIN_ASSUMPTIONS = (
    "A policy exploits the fit's noise, and the same fit then rewards it, so a gain shows even where there is none.",
    "This assumes that any customer can be sent to any service, and then joins and pays as that service's own did. "
    "If customers chose for themselves, the gain is overstated.",
    "as-logged keeps the log's proportions for each time of day. If the business already looked at the queues, "
    "it did better, and the gain is overstated.",
    "The fitted figures are taken as exact: the interval covers the simulation alone.",
    "For a gain that is measured on days that the plan has not seen, run dsr advise on the log.",
)
_LEARNER_ACCESS_NOTE = (
    "Every learner was given only a simulator, with observations, info and real rewards, and was told the revenues and "
    "the horizon."
)


def _format_seed_range(row: Row, board: Board) -> str:
    low, high = row.lowest_seed_mean, row.highest_seed_mean
    if low is None or high is None:
        return ""
    if row.reference:
        return format_share_range(low / row.reference, high / row.reference)
    return f"{format_revenue(low, board)} to {format_revenue(high, board)}"


def describe_board(board: Board) -> str:
    """Describe the board's reference, episode count and seed."""
    value, kind = board.reference.tightest
    limit = " (upper 95% limit)" if kind == "hindsight bound" else ""
    reference_text = f"{kind} {format_revenue(value, board)}{limit}" if kind else "no optimum or bound in reach"
    if board.reference.planner and (planner_share := get_planner_share(board)):
        reference_text += f", of which the planner earns {format_percent(planner_share, 1)}"
    episode_counts = [row.episodes for row in board.rows if row.status == OK] or [board.rows[0].episodes]
    min_count, max_count = min(episode_counts), max(episode_counts)
    episodes = f"{min_count:,}" if min_count == max_count else f"{min_count:,} to {max_count:,}"
    first_row = min(board.rows, key=lambda row: bool(row.source))
    sampling_suffix = ", sampled actions" if first_row.stochastic else ""
    return f"{reference_text}; {episodes} episodes, seed {first_row.seed}{sampling_suffix}"


def build_board_table(board: Board, *, show_reuse: bool = False) -> TextTable:
    share_heading = "% of optimum" if board.reference.optimum is not None else "% of bound"
    has_seeds = any(row.lowest_seed_mean is not None for row in board.rows)
    rows = [
        [
            format_rank(row),
            ("· " if row.group else "") + printable(format_label(row)),
            format_estimate(row, board),
            format_row_share(row),
            *([_format_seed_range(row, board)] if has_seeds else []),
            format_access(row.access),
            format_guarantee(row),
            format_duration(row.planning_seconds),
            format_duration(row.decision_seconds),
        ]
        for row in board.rows
        if row.status != NOT_APPLICABLE
    ]
    seed_headers = [_SEED_RANGE_HEADER] if has_seeds else []
    header = [
        "rank",
        "policy",
        "mean revenue ± 95%",
        share_heading,
        *seed_headers,
        ACCESS_HEADER,
        "guarantee",
        "set-up time",
        "per decision",
    ]
    title = f"{printable(board.scenario)}: {describe_board(board)}"
    align = f"llrr{'r' * len(seed_headers)}lrrr"
    notes = _build_board_notes(board) + build_reuse_notes(board.rows if show_reuse else [])
    return TextTable(title=title, header=header, align=align, rows=rows, notes=notes, optional_column_count=3)


def _build_not_applicable_notes(rows: Iterable[Row]) -> list[str]:
    """Build one note for all policies that are not applicable, with the first clause of each reason."""
    labels_by_reason: dict[str, list[str]] = {}
    for row in rows:
        if row.status == NOT_APPLICABLE and not row.group:
            labels_by_reason.setdefault(row.note.partition(";")[0], []).append(row.label)
    text = "; ".join(f"{', '.join(labels)} ({reason})" for reason, labels in labels_by_reason.items())
    return [printable(f"Not applicable: {text}. The full reasons are in results.csv.")] if text else []


def _build_board_notes(board: Board) -> list[str]:
    rows = [row for row in board.rows if not row.group and row.status != NOT_APPLICABLE]
    notes = _build_not_applicable_notes(board.rows)
    for row in rows:
        clauses = [printable(row.note)]
        if row.steps and (row.steps_used or 0) > row.steps and not row.is_over_budget:
            clauses.append(f"it took {row.steps_used:,} steps")
        if is_budget_underused(row):
            clauses.append(f"it hardly used its budget, with {row.steps_used:,} steps")
        if row.source and row.stochastic:
            clauses.append("its actions were sampled")
        if row.lowest_seed_mean is not None:
            clauses.append(
                f"its interval runs from {format_revenue(row.low, board)} to {format_revenue(row.high, board)}"
            )
        if any(clauses):
            notes.append(f"{printable(row.label)}: {'; '.join(filter(None, clauses))}")
    if any(row.had_head_start for row in rows):
        notes.append(EXTRA_ACCESS_NOTE)
    if any(row.source for row in rows):
        notes.append(_EARLIER_RESULTS_NOTE)
    if board.left_out:
        notes.append(_HIDDEN_ROW_NOTE)
    if proofs := [f"{printable(row.label)} ({printable(row.proof)})" for row in rows if row.proof]:
        notes.append(f"A guarantee is a proven share of the optimum. It rests on: {', '.join(proofs)}.")
    if board.fitted and not build_gain_table(board):
        notes += [f"From the fit: {printable(caution)}" for caution in board.fitted.cautions]
    if any(row.lowest_seed_mean is not None for row in rows):
        notes.append(FEW_SEEDS_NOTE)
    if any(len(row.training_seeds) == 1 for row in rows):
        notes.append(_SINGLE_SEED_NOTE)
    if any(format_row_share(row) == "≈100%" for row in rows):
        notes.append("≈100% is an estimate that rounds to 100%, and no proof that the policy is optimal.")
    if any(row.rank != row.worst_rank for row in rows):
        notes.append(TIES_NOTE)
    return notes + build_access_notes(row.access for row in rows)


def build_customer_table(board: Board) -> TextTable | None:
    """Build the table of customer metrics; None if the results have none, or if no customer arrived."""
    rows = [
        [
            printable(format_label(row)),
            format_estimate(row, board),
            format_with_margin(row.joined_share, row.joined_share_margin, scale=100),
            format_with_margin(row.refunded_share, row.refunded_share_margin, scale=100),
            format_with_margin(row.mean_wait, row.mean_wait_margin, scale=1),
            format_access(row.access),
        ]
        for row in board.rows
        if row.joined_share is not None and not row.group
    ]
    header = ["policy", "revenue", "% who joined", "% of those refunded", "mean wait in periods", ACCESS_HEADER]
    title = f"{printable(board.scenario)}: the customers"
    notes = build_over_budget_notes(row for row in board.rows if not row.group)
    return TextTable(title=title, header=header, align="lrrrrl", rows=rows, notes=notes) if rows else None


def build_gain_table(board: Board) -> TextTable | None:
    """Build the table of the best policy's gain over the logging policy; None unless the scenario is fitted."""
    if board.fitted is None:
        return None
    scored_rows = [row for row in board.rows if row.mean is not None and not row.group and not row.source]
    logged = next((row for row in scored_rows if row.policy == board.fitted.as_logged), None)
    best = next((row for row in scored_rows if row is not logged), None)
    if logged is None or best is None:
        return None
    pair = next(pair for pair in board.pairs if {pair.policy, pair.other} == {best.name, logged.name})
    gain = pair.difference if pair.policy == best.name else -pair.difference
    margin = max(pair.high - pair.difference, pair.difference - pair.low)
    significance = "" if pair.significant else ", not significant"
    best_label = f"{printable(format_label(best))}, the best here{significance}"
    gains = [(best_label, gain, f"{format_revenue(gain, board)} ± {format_revenue(margin, board)}")]
    upper_bound, kind = board.reference.tightest
    if upper_bound and best.label != OPTIMAL:
        max_gain = upper_bound - (logged.low or 0)
        gains.append((f"any policy, by the {kind}", max_gain, f"at most {format_revenue(max_gain, board)}"))
    rows = [
        [name, text, format_percent(value / logged.mean if logged.mean else None, 1)] for name, value, text in gains
    ]
    notes = [*_GAIN_ASSUMPTIONS, *(f"From the fit: {printable(caution)}" for caution in board.fitted.cautions)]
    notes += build_over_budget_notes([best])
    title = f"{printable(board.scenario)}: the gain over {logged.policy} {GAIN_HEADING}"
    return TextTable(
        title=title, header=["policy", "revenue gained a day", "increase"], align="lrr", rows=rows, notes=notes
    )


def _format_learner_share(mean: float | None, high: float | None) -> str:
    """Format an estimated share with its upper margin, rounded up. It is never exactly 100%."""
    text = format_percent(mean).replace("100.00%", "≈100%")
    if mean is None or high is None:
        return text
    basis_points = math.ceil(round(1e4 * (high - mean), 6))
    return f"{text} ± {basis_points / 100:.2f}"


def describe_learning_board(board: LearningBoard, results: LearningLeaderboard) -> str:
    budget = f"{counted(results.episodes, 'episode')}, {counted(results.seeds, 'seed')}"
    if results.seed:
        budget += f" from seed {results.seed}"
    value, kind = board.reference.tightest
    return f"share of the {kind} {value:,.6g}; {budget}" if kind else f"no optimum or bound in reach; {budget}"


def build_learning_table(board: LearningBoard, results: LearningLeaderboard, *, show_reuse: bool = False) -> TextTable:
    rows = []
    for row in board.rows:
        cells = ["error" if row.status == ERROR else "n/a", "", "", "", ""]
        if row.status == OK:
            cells = [
                _format_learner_share(row.share, row.share_high),
                format_share_range(row.lowest_seed_share, row.highest_seed_share),
                _format_learner_share(row.final_share, row.final_share_high),
                f"{row.episodes_to_95:,}" if row.episodes_to_95 else "not reached",
                format_duration(row.seconds),
            ]
        rows.append([format_rank(row), printable(row.learner), *cells])
    notes = [f"{printable(row.learner)}: {printable(row.note)}" for row in board.rows if row.note]
    if results.seeds == 1:
        notes.append("One seed gives no intervals, and so no ranking.")
    elif any(row.rank != row.worst_rank for row in board.rows):
        notes.append(TIES_NOTE)
    if any(row.lowest_seed_share is not None for row in board.rows):
        notes.append(f"For each learner, {describe_seed_count(results.seeds, 'seeds')}. {FEW_SEEDS_NOTE}")
    notes.append(_LEARNER_ACCESS_NOTE)
    notes += build_reuse_notes(board.rows if show_reuse else [])
    header = [
        "rank",
        "learner",
        "all episodes",
        _SEED_RANGE_HEADER,
        "last 10% of episodes",
        "episodes to 95%",
        "run time",
    ]
    title = f"{printable(board.scenario)}: {describe_learning_board(board, results)}"
    return TextTable(title=title, header=header, align="llrrrrr", rows=rows, notes=notes, optional_column_count=1)
