"""Views of a leaderboard for reports: the visible rows, a study's panels, and the attainable share of a bound."""

from typing import NamedTuple

from dsr_bench.methods.registry import OPTIMAL, PLANNER
from dsr_bench.statistics.aggregation import Leaderboard
from dsr_bench.statistics.ranking import assign_ranks, unrank_over_budget
from dsr_bench.statistics.records import Board, Row, format_values


def find_superseded_rows(board: Board) -> list[str]:
    """Find the names of the `optimal` rows that are capped and earn no more than the planner of the same source."""
    if board.reference.optimum is not None:
        return []
    rows = [row for row in board.rows if row.mean is not None and not row.steps]
    planner_means = {row.source: row.mean or 0 for row in rows if row.policy == PLANNER}
    capped_rows = [row for row in rows if row.policy == OPTIMAL and row.source in planner_means]
    return [row.name for row in capped_rows if planner_means[row.source] >= (row.mean or 0)]


def filter_visible_rows(results: Leaderboard) -> Leaderboard:
    """Copy `results` without the rows in `Board.left_out`, and rank the remaining rows among themselves."""
    boards = [_drop_hidden_rows(board) if board.left_out else board for board in results.boards]
    return apply_budget_rule(results.model_copy(update={"boards": boards}))


def apply_budget_rule(results: Leaderboard) -> Leaderboard:
    """Copy `results` with every over-budget row unranked. Formats before 9 store a rank for such a row."""
    return results.model_copy(update={"boards": [unrank_over_budget(board) for board in results.boards]})


def _drop_hidden_rows(board: Board) -> Board:
    rows = [row.model_copy() for row in board.rows if row.name not in board.left_out]
    assign_ranks([row for row in rows if row.rank is not None], board.pairs)
    behaviour = {policy: metrics for policy, metrics in board.behaviour.items() if policy not in board.left_out}
    return board.model_copy(update={"rows": rows, "behaviour": behaviour})


class StudyPanel(NamedTuple):
    """The boards of one scenario by the value of the first variable. `fixed_values` formats the other variables."""

    varied_from: str
    variable: str
    fixed_values: str
    boards: dict[float, Board]

    @property
    def title(self) -> str:
        return f"{self.varied_from} ({self.fixed_values})" if self.fixed_values else self.varied_from

    def group_rows_by_policy(self) -> dict[str, dict[float, Row]]:
        """Group the rows that have a share by policy and variable value, in descending order of mean share."""
        rows_by_policy: dict[str, dict[float, Row]] = {}
        for value, board in self.boards.items():
            for row in board.rows:
                if row.share is not None and not row.group:
                    rows_by_policy.setdefault(row.label, {})[value] = row
        mean_shares = {
            policy: sum(row.share or 0 for row in rows.values()) / len(rows) for policy, rows in rows_by_policy.items()
        }
        return {
            policy: rows_by_policy[policy] for policy in sorted(rows_by_policy, key=lambda policy: -mean_shares[policy])
        }


def build_study_panels(results: Leaderboard) -> list[StudyPanel]:
    """Build the panels of a study; empty if `results` is not a study."""
    panels: dict[tuple[str, str], StudyPanel] = {}
    for board in results.boards:
        varied_from = board.rows[0].varied_from
        varied = board.rows[0].varied
        if varied:
            (variable, value), *other_items = varied.items()
            fixed_values = format_values(dict(other_items))
            panel = panels.setdefault(
                (varied_from, fixed_values), StudyPanel(varied_from, variable, fixed_values, boards={})
            )
            panel.boards[value] = board
    return list(panels.values())


def has_only_bounds(results: Leaderboard) -> bool:
    """Return whether all scenarios are from drawn suites and have no known optimum."""
    return all(board.suite and board.reference.optimum is None for board in results.boards)


def get_planner_share(board: Board) -> float | None:
    """Return the share in the planner's row, or else the one that is stored with the bound."""
    for row in board.rows:
        if row.policy == PLANNER and not row.steps and row.share is not None:
            return row.share
    bound = board.reference.tightest.value
    return board.reference.planner / bound if board.reference.planner and bound else None


def get_planner_shares(results: Leaderboard) -> list[float]:
    """Return the planner's share of each bound; empty unless every reference is a bound and every share is known."""
    shares = [share for board in results.boards if (share := get_planner_share(board)) is not None]
    return shares if has_only_bounds(results) and len(shares) == len(results.boards) else []


def compute_attainable_share(results: Leaderboard) -> float | None:
    """Compute the mean of `get_planner_shares`, which is a share of the bound that is known to be attainable."""
    shares = get_planner_shares(results)
    return sum(shares) / len(shares) if shares else None
