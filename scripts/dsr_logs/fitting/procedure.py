"""The steps of a fit, in order."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from dsr_gym.support.errors import ScenarioError, TooLarge
from dsr_gym.support.option_names import option
from dsr_logs.customers.customer_log import CustomerLog
from dsr_logs.customers.log_file import fewer_services
from dsr_logs.fitting.checking import day_notes
from dsr_logs.fitting.checking.causes import explain
from dsr_logs.fitting.checking.check import Evidence, check_fit
from dsr_logs.fitting.estimating.arrivals import (
    Arrivals,
    Day,
    estimate_arrivals,
    lay_out_day,
    longest_period,
    nobody_arrived,
    round_period_below,
)
from dsr_logs.fitting.estimating.assembly import as_scenario, service_fits
from dsr_logs.fitting.estimating.capacities import stays_by_service
from dsr_logs.fitting.estimating.demand import count_demand
from dsr_logs.fitting.estimating.habits import fit_habits
from dsr_logs.fitting.estimating.joining_model import Joining, add_unseen_arrivals, fit_joining
from dsr_logs.fitting.estimating.notes import Notes
from dsr_logs.fitting.estimating.speeds import Speed, fit_speeds
from dsr_logs.fitting.estimating.suspects import Suspects
from dsr_logs.fitting.fit import Fit
from dsr_logs.options import FitOptions
from dsr_logs.reading.time_cells.stamps import SECOND
from dsr_logs.wording import listed

# Seconds. Shorter periods make a day slow to plan for.
_SHORT_ENOUGH = 10
# Services times periods. With queues of about 60, their table of rewards reaches the limit on memory.
_MOST_CELLS = 2_000_000
# The γ to try in place of one that fails has these shares of its distance from 1.
_LOWER_GAMMAS = (0.1, 0.01, 0.001)
# A message shows six digits.
_LEAST_SHOWN_GAMMA = 1.00001
_MOST_SUGGESTED_SERVICES = 100
# However low p is assumed to be, the logged customers may fill this share of the periods.
_LEAST_ROOM = 0.05


class FitWithEvidence(NamedTuple):
    """A fit, with all that it rests on."""

    fit: Fit
    evidence: Evidence
    options: FitOptions
    speeds: Sequence[Speed]
    joining: Joining
    notes: Notes
    suspects: Suspects

    @property
    def fails_check(self) -> bool:
        """Whether the check fails, and no lower γ mends that.

        Where one does, the range of assumed values holds a model that describes the log.
        """
        return bool(self.fit.check and self.fit.check.differs and not self.suspects.better_gamma)


def fit_customers(everyone: CustomerLog, options: FitOptions, name: str, earlier_notes: list[str]) -> FitWithEvidence:
    """Estimate the scenario, check it, and look for the cause if the check fails."""
    fitted = estimate(everyone, options, name, earlier_notes)
    notes = fitted.notes
    suspects = fitted.suspects
    check = None
    if len(fitted.fit.services) * fitted.fit.scenario.horizon > _MOST_CELLS:
        problem = "most policies may not fit in memory for so many services and periods"
        notes.advise(lambda: f"{problem}; {smaller_with(everyone)}")
    try:
        check = check_fit(fitted.evidence)
    except TooLarge as error:
        notes.caution(f"the fit could not be checked against the log: {error}")
    if check and check.differs:
        if not fitted.evidence.log.has_refusals and (suspects.capped or check.stay.difference < 0):
            suspects.better_gamma = _lower_gamma_that_fits(everyone, options)
        notes.advise(partial(explain, check, suspects))
        check = replace(check, warning=explain(check, suspects))
    scenario = fitted.fit.scenario
    routing = scenario.routing and replace(scenario.routing, cautions=tuple(notes.cautions))
    fit = replace(fitted.fit, scenario=replace(scenario, routing=routing), notes=tuple(notes.texts), check=check)
    return fitted._replace(fit=fit)


def estimate(
    everyone: CustomerLog, options: FitOptions, name: str = "", earlier_notes: Sequence[str] = ()
) -> FitWithEvidence:
    """Estimate the scenario, without checking it.

    Each step adds to `notes` what it had to assume, and to `suspects` what could explain a failed check.
    """
    whole_day = lay_out_day(everyone.clock, options.period or default_period(everyone, options), options.hours)
    log, day = _rows_that_count(everyone, whole_day)
    notes = Notes(services=log.names, texts=[*earlier_notes, *day_notes.notes_on_days(whole_day, everyone)])
    if gone := sorted(set(everyone.names) - set(log.names)):
        notes.add(f"these services have no other rows, so they are left out too: {listed(gone)}")
    arrivals = _fit_arrivals(log, day, options)
    suspects = Suspects(period=day.period / SECOND, busiest=arrivals.rate.max(), status_column=log.status_column)

    stays = stays_by_service(log, day)
    speeds = fit_speeds(log, stays, day.period, options, notes, suspects)
    stays_open = options.overtime or (suspects.pooled and options.hours is None)
    horizon = day_notes.horizon_with_overtime(day, stays) if stays_open else day.horizon
    day_notes.note_late_finishes(day, horizon, stays, notes, suspects)

    joining = fit_joining(log, day, stays, speeds, options, notes, suspects)
    demand = count_demand(log, day, arrivals)
    unseen_decay = np.zeros(len(speeds))
    if not log.has_refusals:
        demand, arrivals = add_unseen_arrivals(demand, arrivals, day, stays, speeds, options, notes, suspects)
        unseen_decay = math.log(options.gamma or 1) / np.array([speed.rate.value for speed in speeds])
    habits = fit_habits(log, day, demand, stays, np.array([speed.servers for speed in speeds]), unseen_decay)
    if habits:
        notes.caution("the log's routing favours shorter queues; the check replays that, but as-logged does not")

    services = service_fits(log, day, speeds, joining, notes)
    scenario = as_scenario(name, log, day, horizon, arrivals, demand, services, speeds, joining.gamma)
    fit = Fit(
        scenario=scenario,
        period=day.period / SECOND,
        opens=day.opens / SECOND,
        days=arrivals.days,
        band=arrivals.band,
        arrival_stderr=np.pad(arrivals.stderr, (0, horizon - day.horizon)),
        gamma=joining.gamma,
        services=services,
        notes=(),
        _offers=joining.offers,
    )
    evidence = Evidence(
        scenario=scenario,
        log=log,
        day=day,
        days=arrivals.days,
        stays=stays,
        habits=habits,
        speed_assumed=suspects.assumed_speed,
    )
    return FitWithEvidence(fit, evidence, options, speeds, joining, notes, suspects)


def smaller_with(log: CustomerLog) -> str:
    """The advice on how to get a smaller scenario."""
    count = min(_MOST_SUGGESTED_SERVICES, math.ceil(len(log.names) / 2))
    return f"for a smaller scenario, {fewer_services(log, count)}"


def _rows_that_count(log: CustomerLog, day: Day) -> tuple[CustomerLog, Day]:
    """The customers of the open hours; and, for the queues alone, those who were still there at an opening."""
    kept = day.inside | (~day.stray & (day.since < 0) & (log.finished - log.arrived > -day.since))
    if not (day.inside & (log.service >= 0)).any():
        raise nobody_arrived(day)
    kept &= np.isin(log.service, log.service[day.inside])
    return log.only(kept).without_empty_services(), day.only(kept)


def _fit_arrivals(log: CustomerLog, day: Day, options: FitOptions) -> Arrivals:
    arrivals = estimate_arrivals(day, options.smoothing)
    if (peak := arrivals.rate.max()) > 1:
        raise ScenarioError(
            f"a period of {day.period / SECOND:g} s is too long: at the busiest time {peak:.3g} customers arrive "
            f"in one, and the model allows 1; use {option('period', _longest_period(log, options))}"
        )
    return arrivals


def _longest_period(log: CustomerLog, options: FitOptions) -> float:
    # Those who declined need room in the periods too, even if the log does not show them.
    room = 1 if log.has_refusals else max(options.join_prob or 1, _LEAST_ROOM)
    return longest_period(log.clock, options.hours, options.smoothing, room)


def default_period(log: CustomerLog, options: FitOptions) -> float:
    """The longest period that the arrivals allow, shortened if it would outlast most stays and so stretch them."""
    period = min(_longest_period(log, options), round_period_below(options.service_time or math.inf))
    timed = lay_out_day(log.clock, period, options.hours).inside & ~np.isnan(log.finished)
    stays = (log.finished - log.arrived)[timed] / SECOND
    if not stays.any():
        return period
    return min(period, round_period_below(max(stays.mean() / 2, _SHORT_ENOUGH)))


def _lower_gamma_that_fits(log: CustomerLog, options: FitOptions) -> float | None:
    """The first of a few lower values of γ with which the check passes, if any does."""
    for share in _LOWER_GAMMAS:
        gamma = 1 + float(f"{((options.gamma or 1) - 1) * share:.1g}")
        if gamma >= _LEAST_SHOWN_GAMMA and not check_fit(estimate(log, replace(options, gamma=gamma)).evidence).differs:
            return gamma
    return None
