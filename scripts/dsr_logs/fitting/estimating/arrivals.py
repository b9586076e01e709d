"""The business day, its periods, and the chance of an arrival in each."""

import math
import re
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dsr_gym.support import limits
from dsr_gym.support.arrays import Bools, Floats, Ints
from dsr_gym.support.errors import ScenarioError
from dsr_gym.support.option_names import option
from dsr_logs.customers.days import longest_lull
from dsr_logs.reading.time_cells.stamps import DAY, MINUTE, SECOND
from dsr_logs.wording import clock_time, column_option

_STRAY_SHARE = 0.05
_UNDER_A_MINUTE = (0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 15, 20, 30)
_ROUND_SECONDS = (*_UNDER_A_MINUTE, *(60 * minutes for minutes in (1, 2, 5, 10, 15, 20, 30, 60)))
_MOST_BANDS = 48
# With fewer days, the error of λ is taken to be that of Poisson counts.
_FEWEST_DAYS_FOR_SPREAD = 5
# A day has at least this many periods, unless they would be shorter than a second.
_FEWEST_PERIODS = 20
# An order of two days' rows is no accident if the odds against it exceed these. Only so many rows of each count.
_LEAST_ODDS = 100
_MOST_ROWS_FOR_ODDS = 200


class _TooManyPeriods(ScenarioError):
    """The error for a day with more periods than a scenario may have."""


@dataclass(frozen=True)
class Day:
    """The hours that one episode covers, in milliseconds.

    Attributes:
        opens: on the local clock, from midnight.
        number, since: each customer's day, and the time since it opened, which is negative before that.
        stray: whether the customer came on a day with almost no others.
    """

    opens: float
    period: float
    horizon: int
    number: Ints
    since: Floats
    stray: Bools

    @cached_property
    def slot(self) -> Ints:
        """Each customer's period of the day."""
        return (self.since // self.period).astype(np.int64)

    @cached_property
    def inside(self) -> Bools:
        """Whether each customer came in the open hours of a day of business."""
        return (self.since >= 0) & (self.slot < self.horizon) & ~self.stray

    @cached_property
    def pooled_number(self) -> Ints:
        """Each customer's day, where the last counts as the first if it is the rest of that.

        That is so in a log that is cut at midnight, or at any one time.
        """
        days = self.number[self.inside]
        if len(days) == 0 or days.min() == days.max():
            return self.number
        since = self.since[self.inside]
        first = since[days == days.min()]
        last = since[days == days.max()]
        at_midnight = last.max() < DAY - self.opens <= first.min()
        # A few rows can fall in that order by chance.
        first_rows = min(len(first), _MOST_ROWS_FOR_ODDS)
        last_rows = min(len(last), _MOST_ROWS_FOR_ODDS)
        unlikely = math.comb(first_rows + last_rows, last_rows) > _LEAST_ODDS
        if last.max() < first.min() and (at_midnight or unlikely):
            return np.where(self.number == days.max(), days.min(), self.number)
        return self.number

    def only(self, rows: Bools) -> "Day":
        return replace(self, number=self.number[rows], since=self.since[rows], stray=self.stray[rows])

    @property
    def hours(self) -> str:
        return f"{clock_time(self.opens)} to {clock_time(self.opens + self.horizon * self.period)}"


@dataclass(frozen=True)
class Arrivals:
    """λ and its standard error in each period; both are constant over `band` periods."""

    rate: Floats
    stderr: Floats
    band: int
    days: int


def lay_out_day(clock: Floats, seconds: float, hours: str | None) -> Day:
    """Cut the day into periods of so many `seconds`, and place each arrival in it.

    Without `hours`, the day runs from the first arrival after the longest lull to the last before it.
    """
    day = _lay_out(clock, seconds, hours, np.zeros(len(clock), dtype=bool))
    # A mistyped date, or a call just past a closed day's midnight, would otherwise count as a day of business.
    _, day_of, sizes = np.unique(day.number, return_inverse=True, return_counts=True)
    stray = sizes[day_of] < _STRAY_SHARE * np.median(sizes[day_of])
    return _lay_out(clock, seconds, hours, stray) if stray.any() else day


def _lay_out(clock: Floats, seconds: float, hours: str | None, stray: Bools) -> Day:
    period = round(seconds * SECOND)
    opens: float
    length: float
    if hours is not None:
        found = re.fullmatch(r"([01]?\d|2[0-3]):([0-5]\d) ?- ?([01]?\d|2[0-4]):([0-5]\d)", hours.strip())
        if not found:
            raise ScenarioError(f"{option('hours')} must look like 07:00-23:30, not {hours!r}")
        opening_hour, opening_minute, closing_hour, closing_minute = map(int, found.groups())
        opens = (opening_hour * 60 + opening_minute) * MINUTE
        closes = (closing_hour * 60 + closing_minute) * MINUTE
        length = (closes - opens) % DAY or DAY
    else:
        lull = longest_lull(clock[~stray])
        opens = 0
        length = DAY
        if lull.length:
            opens = lull.ends - min(lull.ends % period, lull.length - 1)
            length = lull.ends - opens + DAY - lull.length + 1
    horizon = math.ceil(length / period)
    if horizon > limits.MAX_HORIZON:
        raise _TooManyPeriods(
            f"periods of {seconds:g} s give a horizon of {horizon:,}, above the limit of {limits.MAX_HORIZON:,}; "
            "use a longer period"
        )
    # One day ends and the next begins halfway through the closed hours.
    early = max(DAY - horizon * period, 0) // 2
    number, since = np.divmod(clock - opens + early, DAY)
    return Day(
        opens=opens,
        period=period,
        horizon=horizon,
        number=(number - number.min()).astype(np.int64),
        since=since - early,
        stray=stray,
    )


def nobody_arrived(day: Day) -> ScenarioError:
    """The error for open hours without a customer."""
    return ScenarioError(f"no customer arrived from {day.hours}; check {option('hours')} and {option('timezone')}")


def count_bands(day: Day, band: int) -> int:
    """The number of bands of so many periods in a day. A short last band joins the one before it."""
    return max(round(day.horizon / band), 1)


def estimate_arrivals(day: Day, smoothing: float | None) -> Arrivals:
    """Pool the days that have an arrival, in bands of about `smoothing` seconds. λ may come out above 1."""
    inside = day.inside
    if not inside.any():
        raise nobody_arrived(day)
    if smoothing is None:
        # More rows allow both more bands and less noise in each.
        wanted = day.horizon * day.period / SECOND / np.clip(math.sqrt(inside.sum()) / 2, 1, _MOST_BANDS)
        smoothing = next((seconds for seconds in _ROUND_SECONDS if seconds >= wanted), _ROUND_SECONDS[-1])
    band = int(np.clip(round(smoothing * SECOND / day.period), 1, day.horizon))
    band_of = np.minimum(np.arange(day.horizon) // band, count_bands(day, band) - 1)
    widths = np.bincount(band_of)
    days = len(np.unique(day.pooled_number[inside]))
    cells, counts = np.unique(day.pooled_number[inside] * len(widths) + band_of[day.slot[inside]], return_counts=True)
    cell_bands = cells % len(widths)
    mean = np.bincount(cell_bands, counts, len(widths)) / days
    square = np.bincount(cell_bands, counts**2.0, len(widths)) / days
    # Days differ by more than chance, which only several of them can show.
    variance = np.maximum(square - mean**2, 0) / (days - 1) if days >= _FEWEST_DAYS_FOR_SPREAD else mean / days
    return Arrivals(rate=(mean / widths)[band_of], stderr=(np.sqrt(variance) / widths)[band_of], band=band, days=days)


def longest_period(clock: Floats, hours: str | None, smoothing: float | None, most: float = 1) -> float:
    """The longest round number of seconds in which no more than `most` customers arrive on average, at any time."""
    # Periods far too long even for the mean rate need no trial.
    mean = np.unique(clock // DAY, return_counts=True)[1].mean() / (DAY / SECOND) if hours is None else 0
    for seconds in (seconds for seconds in reversed(_ROUND_SECONDS) if seconds * mean <= 2):
        try:
            day = lay_out_day(clock, seconds, hours)
        except _TooManyPeriods:
            break
        if (day.horizon >= _FEWEST_PERIODS or seconds <= 1) and estimate_arrivals(day, smoothing).rate.max() <= most:
            return seconds
    if most < 1:
        return longest_period(clock, hours, smoothing)
    advice = f"check {column_option('arrived')} and {option('time_unit')}"
    raise ScenarioError(f"the arrivals are too close together for any period; {advice}")


def round_period_below(seconds: float) -> float:
    """The longest round period of at most so many seconds, or else the shortest of all."""
    return max((period for period in _ROUND_SECONDS if period <= seconds), default=_ROUND_SECONDS[0])
