"""Format numbers and method names for tables and legends."""

import math

from dsr_bench.statistics.aggregation import Summary
from dsr_bench.statistics.learning import LearnerRow
from dsr_bench.statistics.records import Board, Row
from dsr_gym.support.wording import percent_at_least, printable

_TIME_UNITS = {"s": 1, "ms": 1e-3, "µs": 1e-6, "ns": 1e-9}
# The smallest value that rounds to 10.0 with one decimal.
_ROUNDS_TO_TEN = 9.95
_SIGNIFICANT_DIGITS = 6
_MAX_DECIMALS = 21
# A guarantee above this share is formatted with more decimals.
_HIGH_PRECISION_THRESHOLD = 0.99
ACCESS_HEADER = "was given"


def format_percent(share: float | None, digits: int = 2) -> str:
    return "" if share is None else f"{100 * share:z.{digits}f}%"


def format_duration(seconds: float | None) -> str:
    if seconds is None:
        return ""
    unit = next((unit for unit, size in _TIME_UNITS.items() if seconds >= size), "ns")
    size = _TIME_UNITS[unit]
    decimals = 0 if seconds >= _ROUNDS_TO_TEN * size else 1
    return f"{seconds / size:.{decimals}f} {unit}"


def format_share(value: float | None, is_proven: bool = False) -> str:
    """Format `value` as a percentage. It is exactly 100% only if `is_proven`."""
    text = format_percent(value, 3)
    return "≈100%" if text == "100.000%" and not is_proven else text


def format_row_share(row: Row) -> str:
    return format_share(row.share, is_proven=row.low == row.high and row.reference_kind == "optimum")


def format_share_range(low: float | None, high: float | None) -> str:
    """Format the range of shares from the worst seed to the best."""
    return "" if low is None or high is None else f"{100 * low:z.2f} to {format_percent(high)}"


def format_access(access: str) -> str:
    return printable(access) or "unknown"


def _count_decimals(board: Board) -> int:
    """Return the number of decimals that gives the board's largest revenue about six significant digits."""
    largest = max([board.reference.tightest.value or 0, *(row.mean or 0 for row in board.rows)]) or 1
    return min(max(_SIGNIFICANT_DIGITS - 1 - math.floor(math.log10(largest)), 1), _MAX_DECIMALS)


def format_revenue(value: float | None, board: Board) -> str:
    return "" if value is None else f"{value:z,.{_count_decimals(board)}f}"


def format_estimate(row: Row, board: Board) -> str:
    """Format the row's mean with its wider margin, rounded up; or its status, if it has no mean."""
    if row.mean is None or row.low is None or row.high is None:
        return row.status
    scale = 10 ** _count_decimals(board)
    margin = math.ceil(max(row.high - row.mean, row.mean - row.low) * scale) / scale
    return f"{format_revenue(row.mean, board)} ± {format_revenue(margin, board)}"


def format_rank(row: Row | LearnerRow) -> str:
    return format_rank_range(row.rank, row.worst_rank)


def format_rank_range(best: int | None, worst: int | None) -> str:
    return str(best or "") if best == worst else f"{best}-{worst}"


def format_guarantee(row: Row) -> str:
    if row.guarantee is None:
        return ""
    return percent_at_least(row.guarantee, 3 if _HIGH_PRECISION_THRESHOLD < row.guarantee < 1 else 1)


def format_with_margin(value: float | None, margin: float | None, scale: float) -> str:
    if value is None or margin is None:
        return "n/a"
    return f"{scale * value:,.2f} ± {math.ceil(100 * scale * margin) / 100:,.2f}"


def format_overshoot(result: Row | Summary) -> str:
    """Return the suffix for the name of an over-budget method, and otherwise an empty string."""
    return f", took {result.steps_used:,} steps" if result.is_over_budget else ""


def format_label(result: Row | Summary) -> str:
    """Format the method's name with its budget, and with the steps used if it is over budget."""
    return result.label + format_overshoot(result)


def format_method(summary: Summary) -> str:
    """Like `format_label`, but without the budget, for a table or chart that shows the budget separately."""
    return str(summary.key._replace(budget=None)) + format_overshoot(summary)


def format_failure_count(summary: Summary) -> str:
    """Return the suffix for the name of a method with failed trainings, and otherwise an empty string."""
    return f", {summary.failed:,} of {summary.trainings:,} failed" if summary.failed else ""
