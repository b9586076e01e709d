"""What estimating notices, to explain a check that fails."""

from dataclasses import dataclass

from dsr_logs.customers.clues import StatusColumn


@dataclass
class Suspects:
    """What the steps of a fit noticed on the way. Shares are of the customers who joined.

    Attributes:
        period, busiest: its length in seconds, and the most customers that it has on average.
        parallel, pooled, batched: services seem to have several servers; were fitted so; seem to serve in batches.
        untimed: the share without a finish.
        late, outlasting: the shares who finish after the day's end, and who stay longer than a whole day.
        longest_few: the share of all time that the longest hundredth of stays take.
        capped, all_join: arrivals were cut to one a period; p was assumed to be 1.
        better_gamma: one with which the check passes.
        longer_hours: those of a day in which nearly all would finish.
    """

    period: float
    busiest: float
    parallel: bool = False
    pooled: bool = False
    batched: bool = False
    assumed_speed: bool = False
    assumed_joining: bool = False
    capped: bool = False
    all_join: bool = False
    better_gamma: float | None = None
    untimed: float = 0.0
    late: float = 0.0
    outlasting: float = 0.0
    longest_few: float = 0.0
    status_column: StatusColumn | None = None
    longer_hours: str | None = None
