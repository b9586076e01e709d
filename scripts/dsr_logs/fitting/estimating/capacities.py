"""What one service's customers show: the queue that each saw, and its capacity while busy."""

import math
from dataclasses import dataclass

import numpy as np

from dsr_gym.support.arrays import Array, Bools, Floats, Ints
from dsr_logs.customers.customer_log import CustomerLog
from dsr_logs.fitting.estimating.arrivals import Day
from dsr_logs.reading.time_cells.stamps import DAY

# Milliseconds. This is less than any two times of a log differ by.
_SHORTEST_STAY = 0.5


@dataclass(frozen=True)
class Stays:
    """The customers who joined one service.

    Attributes:
        rows: their places in the log.
        start, end: their times in the queue.
        first, last: the same as periods, counted over all days.
        served: false for one who still waited at closing.
        number, since, inside: as in `Day`.
        untimed: how many are left out, because later customers finished but their own finish is missing.
    """

    rows: Ints
    start: Floats
    end: Floats
    first: Ints
    last: Ints
    served: Bools
    number: Ints
    since: Floats
    inside: Bools
    untimed: int

    @property
    def ends(self) -> Floats:
        """Each stay's `end`, but always after its start."""
        return np.maximum(self.end, self.start + _SHORTEST_STAY)

    def queue_at(self, times: Floats) -> Ints:
        """How many had joined before each time, and not yet finished."""
        ends = np.sort(self.ends)
        return np.searchsorted(self.start, times, side="left") - np.searchsorted(ends, times, side="right")


def stays_by_service(log: CustomerLog, day: Day) -> list[Stays]:
    """Each service's stays; empty for a log without finishes."""
    if np.isnan(log.finished[log.joined]).all():
        return []
    return [stays_of(log, day, service) for service in range(len(log.names))]


def stays_of(log: CustomerLog, day: Day, service: int) -> Stays:
    """One service's stays. One who has no finish waited until closing, unless a later customer of that day has one."""
    own = log.rows_of(service)
    rows = own.start + np.flatnonzero(log.joined[own])
    served = ~np.isnan(log.finished[rows])
    number = day.number[rows]
    next_served_day = np.minimum.accumulate(np.where(served, number, np.inf)[::-1])[::-1]
    untimed = ~served & (next_served_day == number)
    rows = rows[~untimed]
    served = served[~untimed]
    # Before the opening, the log is not complete enough to say who waited for whom.
    since = np.maximum(day.since[rows], 0)
    start = log.arrived[rows] + (since - day.since[rows])
    length = np.where(served, log.finished[rows] - start, np.maximum(day.horizon * day.period - since, 0))
    first_slot = since // day.period
    # A finish on the border of two periods belongs to the earlier one.
    last_slot = np.maximum(np.ceil((since + length) / day.period) - 1, first_slot)
    earlier_periods = day.number[rows] * math.ceil(DAY / day.period)
    return Stays(
        rows=rows,
        start=start,
        end=start + length,
        first=earlier_periods + first_slot.astype(np.int64),
        last=earlier_periods + last_slot.astype(np.int64),
        served=served,
        number=day.number[rows],
        since=since,
        inside=day.inside[rows],
        untimed=int(untimed.sum()),
    )


def levels_over_time(starts: Array, ends: Array) -> tuple[Array, Ints]:
    """Each time at which the number present changes, and that number from then on."""
    times = np.unique(np.concatenate([starts, ends]))
    joined = np.searchsorted(np.sort(starts), times, side="right")
    left = np.searchsorted(np.sort(ends), times, side="right")
    return times, joined - left


def time_at_each_level(starts: Array, ends: Array) -> Floats:
    """How long there were 0, 1, 2, … present, from the first start to the last end."""
    times, present = levels_over_time(starts, ends)
    return np.bincount(present[:-1], np.diff(times)).astype(float)


@dataclass(frozen=True)
class BusyPeriods:
    """A service's periods with someone in the queue: their number, and those in which someone finished."""

    periods: int
    completed: Ints
    present: Ints

    @classmethod
    def of(cls, stays: Stays) -> "BusyPeriods":
        order = np.argsort(stays.first, kind="stable")
        first = stays.first[order]
        last = stays.last[order]
        covered = np.r_[first[:1] - 1, np.maximum.accumulate(last)[:-1]]
        periods = int(np.maximum(last - np.maximum(first - 1, covered), 0).sum())
        when, completed = np.unique(stays.last[stays.served], return_counts=True)
        present = np.searchsorted(first, when, side="right") - np.searchsorted(np.sort(last), when, side="left")
        return cls(periods, completed, present)

    def rate(self) -> tuple[float, float]:
        """Completions per busy period, and the standard error."""
        mean = self.completed.sum() / self.periods
        variance = (self.completed**2.0).sum() / self.periods - mean**2
        return float(mean), math.sqrt(max(variance, mean / (self.periods + 1)) / self.periods)

    def pmf(self) -> tuple[Floats, float]:
        """Kaplan and Meier's estimate of the capacity's distribution, and Greenwood's standard error of its mean.

        A period that empties the queue shows only that the capacity was at least that much.
        """
        top = int(self.completed.max())
        exact = np.bincount(self.completed[self.completed < self.present], minlength=top + 1)[:top]
        exact[0] = self.periods - len(self.completed)
        exceeding = np.cumsum(np.bincount(self.completed)[::-1])[::-1][1:]
        above = np.cumprod(exceeding / (exceeding + exact))
        tails = np.cumsum(above[::-1])[::-1]
        variance = (tails**2 * exact / ((exceeding + exact) * exceeding.astype(float))).sum()
        return -np.diff(np.r_[1, above, 0]), math.sqrt(variance)
