"""Checking a fit: the log beside the scenario, replayed under the log's own routing."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dsr_gym.scenario.definition import Scenario
from dsr_gym.support.arrays import Array, Bools, Floats
from dsr_logs.customers.customer_log import CustomerLog
from dsr_logs.fitting.checking.replay import Play, replay
from dsr_logs.fitting.estimating.arrivals import Day
from dsr_logs.fitting.estimating.capacities import Stays
from dsr_logs.fitting.estimating.habits import Habits
from dsr_logs.reading.time_cells.stamps import SECOND
from dsr_logs.wording import time_span

_TOLERANCE = 0.2
_STANDARD_ERRORS = 3.0
_FEWEST_PARTS = 4
_MOST_PARTS = 24
_FEWEST_DAYS_TO_REGRESS = 20
_SECONDS_AN_HOUR = 3600


class CheckedFigure(NamedTuple):
    """One figure. `logged` is NaN where the log does not give it.

    `noise` is the standard deviation of their difference, for a fit to a log that the scenario had produced.
    """

    logged: float
    simulated: float
    noise: float

    @property
    def difference(self) -> float:
        """The simulated figure's excess over the log's, as a share of the log's."""
        return self.simulated / self.logged - 1 if self.logged > 0 else math.nan

    @property
    def differs(self) -> bool:
        """Whether the two differ by more than a fifth, and by more than noise explains."""
        gap = abs(self.simulated - self.logged)
        return gap > _TOLERANCE * self.logged and gap > _STANDARD_ERRORS * self.noise


_UNKNOWN = CheckedFigure(logged=math.nan, simulated=math.nan, noise=math.nan)


class Course(NamedTuple):
    """Figures by part of the day: those who finish in an hour, the mean number present, and newcomers' mean stay."""

    served: Floats
    present: Floats
    stay: Floats


@dataclass(frozen=True, eq=False)
class FitCheck:
    """The log beside the simulation. Each of the five figures has a `logged` and a `simulated` value.

    Attributes:
        joined, served: customers a day. The log counts all who finished; the scenario, those served by its horizon.
        present: the mean number of customers there, over the day.
        stay: in seconds; all time spent there, divided by the customers served.
        days: the number of days that were simulated.
        edges: the borders of the parts of the day, in seconds from its start.
        logged, simulated: the figures in each of those parts.
        warning: if a figure differs, what and the likely cause; otherwise empty.
        revenue: the revenue of a day, from the customers who count as served.
    """

    joined: CheckedFigure
    served: CheckedFigure
    present: CheckedFigure
    stay: CheckedFigure
    days: int
    edges: Floats
    logged: Course
    simulated: Course
    warning: str = ""
    revenue: CheckedFigure = _UNKNOWN
    _served_by_pool: Floats | None = None
    _queueing: float = math.nan

    @property
    def figures(self) -> dict[str, CheckedFigure]:
        """The figures, by the names that are printed."""
        return {
            "customers joined a day": self.joined,
            "customers served a day": self.served,
            "mean number present": self.present,
            "mean stay": self.stay,
            "revenue a day": self.revenue,
        }

    @property
    def differs(self) -> bool:
        """Whether any figure is off by more than noise explains."""
        return any(figure.differs for figure in self.figures.values())

    @staticmethod
    def spell(name: str, value: float) -> str:
        """A value of one of the figures as text, with its unit.

        Args:
            name: a key of `figures`.
            value: the number to write.
        """
        if not math.isfinite(value):
            return "unknown" if math.isnan(value) else "endless"
        if name == "mean stay":
            return time_span(value)
        return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


class Evidence(NamedTuple):
    """A scenario, and the days of the log that it was fitted to. `stays` is empty for a log without finishes."""

    scenario: Scenario
    log: CustomerLog
    day: Day
    days: int
    stays: Sequence[Stays]
    habits: Habits | None
    speed_assumed: bool

    @property
    def prices(self) -> Floats:
        """Each pool's revenue from one customer."""
        return np.array(list({service.name: service.revenue for service in self.scenario.services}.values()))

    @property
    def paying(self) -> Bools:
        """The rows of those who joined, and did not still wait at closing."""
        paying = self.log.joined & self.day.inside
        for own in self.stays:
            paying[own.rows[~own.served]] = False
        return paying

    @property
    def payments(self) -> Floats:
        """What each row earned. A missing price counts as its service's mean."""
        prices = np.where(np.isnan(self.log.revenue), self.prices[self.log.service], self.log.revenue)
        return np.where(self.paying, prices, 0)


class _Observed(NamedTuple):
    """What the log shows of its stays.

    Attributes:
        served, seconds: a day's customers served and all time spent there, even past its end.
        rounding: the seconds that counting whole periods adds to a stay.
    """

    course: Course
    served: float
    seconds: float
    rounding: float


def check_fit(evidence: Evidence, play: Play | None = None) -> FitCheck:
    """The log beside the scenario under the log's own routing, or as `play` says."""
    scenario = evidence.scenario
    days = evidence.days
    period = evidence.day.period / SECOND
    customers = int((evidence.log.joined & evidence.day.inside).sum())
    parts = int(np.clip(math.sqrt(customers) / 2, _FEWEST_PARTS, _MOST_PARTS))
    edges = np.unique(np.linspace(0, scenario.horizon, parts + 1).round().astype(np.int64))
    replayed = replay(scenario, evidence.habits, play or Play(), edges)
    borders = edges.astype(float) * period
    observed = _observe(evidence.stays, borders, period, days)

    # The model counts whole periods. What that adds to the log's own stays is taken off the simulated ones.
    spent = replayed.present * period - observed.rounding * replayed.joined
    widths = np.diff(borders)
    simulated = Course(
        served=_SECONDS_AN_HOUR * replayed.served.mean(axis=1) / widths,
        present=np.maximum(spent.mean(axis=1), 0) / widths,
        stay=_per_customer(replayed.stays.sum(axis=1) * period, replayed.joined.sum(axis=1)) - observed.rounding,
    )
    joined_by_day = replayed.joined.sum(axis=0)
    served_by_day = replayed.served.sum(axis=0)
    spent_by_day = spent.sum(axis=0)
    spread = math.sqrt(1 / days + 1 / len(spent_by_day))
    length = scenario.horizon * period

    # The fit has taken up the log's luck in arrivals and in service, so that part of the spread is no noise.
    luck = [joined_by_day]
    if not evidence.speed_assumed:
        luck.append(served_by_day - replayed.capacity.sum(axis=0))

    def compared(in_log: float, by_day: Floats, given: Sequence[Floats] = ()) -> CheckedFigure:
        simulated = max(float(by_day.mean()), 0)
        noise = _deviation(by_day, given) * spread
        if given and 0 < in_log < simulated:
            # Queues scatter far above their mean and little below it, so that side is measured in logarithms.
            noise *= (1 - in_log / simulated) / math.log(simulated / in_log)
        return CheckedFigure(logged=float(in_log), simulated=simulated, noise=noise)

    logged_stay = observed.seconds / observed.served if observed.served else math.nan
    stay = CheckedFigure(logged=logged_stay, simulated=math.inf, noise=0.0)
    if served_by_day.any():
        # To first order, a ratio of means errs by the mean of these.
        mean = spent_by_day.sum() / served_by_day.sum()
        stay = compared(logged_stay, mean + (spent_by_day - mean * served_by_day) / served_by_day.mean(), luck)
    return FitCheck(
        joined=compared(customers / days, joined_by_day),
        served=compared(observed.served, served_by_day),
        present=compared(float(observed.course.present @ widths) / length, spent_by_day / length, luck),
        stay=stay,
        days=len(spent_by_day),
        edges=borders,
        logged=observed.course,
        simulated=simulated,
        revenue=compared(evidence.payments.sum() / days, replayed.revenue.sum(axis=0)),
        _served_by_pool=replayed.by_pool,
        _queueing=float(_per_customer(period * replayed.queueing.sum(), served_by_day.sum())),
    )


def _deviation(values: Floats, given: Sequence[Floats]) -> float:
    """The standard deviation that is left after a linear regression on `given`, where there are days enough for one."""
    columns = np.column_stack([np.ones(len(values)), *(given if len(values) >= _FEWEST_DAYS_TO_REGRESS else ())])
    left = values - columns @ np.linalg.lstsq(columns, values, rcond=None)[0]
    return math.sqrt(left @ left / (len(values) - columns.shape[1]))


def _observe(stays: Sequence[Stays], borders: Floats, period: float, days: int) -> _Observed:
    """Measure the log's own stays. `borders` and `period` are in seconds."""
    if not stays:
        unknown = Course(*np.full((len(Course._fields), len(borders) - 1), np.nan))
        return _Observed(course=unknown, served=math.nan, seconds=math.nan, rounding=period / 2)
    start = np.concatenate([own.since[own.inside] for own in stays]) / SECOND
    length = np.concatenate([(own.end - own.start)[own.inside] for own in stays]) / SECOND
    periods = np.concatenate([(own.last - own.first + 1)[own.inside] for own in stays])
    served = np.concatenate([own.served[own.inside] for own in stays])
    finished = np.searchsorted(np.sort((start + length)[served]), borders[1:], side="right")
    spent = _time_since(start, borders) - _time_since(start + length, borders)
    rounding = float((periods * period - length)[served].mean()) if served.any() else 0.0
    part = np.searchsorted(borders, start[served], side="right") - 1
    widths = np.diff(borders)
    course = Course(
        served=_SECONDS_AN_HOUR * np.diff(finished, prepend=0) / days / widths,
        present=np.diff(spent) / days / widths,
        stay=_per_customer(np.bincount(part, length[served], len(widths)), np.bincount(part, minlength=len(widths))),
    )
    return _Observed(
        course=course, served=int(served.sum()) / days, seconds=float(length.sum()) / days, rounding=rounding
    )


def _per_customer(total: Array, customers: Array) -> Floats:
    return total / np.where(customers > 0, customers, np.nan)


def _time_since(moments: Floats, borders: Floats) -> Floats:
    """The time from each earlier moment to each border, summed over the moments."""
    ordered = np.sort(moments)
    earlier = np.searchsorted(ordered, borders)
    return earlier * borders - np.r_[0, np.cumsum(ordered)][earlier]
