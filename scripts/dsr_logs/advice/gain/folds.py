"""Splitting a log's days into folds, fitting the scenario to some of them, and pooling their results."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from dsr_gym.support.arrays import Bools, Floats
from dsr_logs.fitting.checking.check import Evidence
from dsr_logs.fitting.estimating.arrivals import estimate_arrivals
from dsr_logs.fitting.estimating.assembly import as_scenario
from dsr_logs.fitting.estimating.capacities import BusyPeriods, stays_of
from dsr_logs.fitting.estimating.demand import count_demand
from dsr_logs.fitting.estimating.estimates import Estimate
from dsr_logs.fitting.estimating.joining import JoinCounts
from dsr_logs.fitting.estimating.joining_model import add_unseen_arrivals, curve_of, fit_chances
from dsr_logs.fitting.estimating.notes import Notes
from dsr_logs.fitting.estimating.revenues import estimate_revenues
from dsr_logs.fitting.estimating.speeds import measure_speed
from dsr_logs.fitting.procedure import FitWithEvidence

FOLDS = 5
LEVEL = 0.975
# The folds' plans share most of their days, so their results are correlated, and their spread shows too little. This
# factor was set on other simulated logs than those of the published coverage.
_OVERLAP = 1.15


class Ratio(NamedTuple):
    """A ratio, and the ends of its confidence interval."""

    estimate: float
    low: float
    high: float


def split_days(evidence: Evidence) -> list[Bools]:
    """Each fold's rows. Its days follow one another, so that it has every weekday, and a trend shows as spread."""
    numbers = evidence.day.pooled_number
    return [np.isin(numbers, days) for days in np.array_split(np.unique(numbers[evidence.day.inside]), FOLDS)]


def refit(whole: FitWithEvidence, rows: Bools) -> Evidence:
    """The scenario of these rows alone. It keeps the whole fit's hours, servers, γ and habits.

    A service for which they have no figure keeps the whole fit's, but at no more than their mean price: its few
    customers may be the very ones who made a plan choose it.
    """
    fit = whole.fit
    options = whole.options
    log = whole.evidence.log.only(rows)
    day = whole.evidence.day.only(rows)
    # What there is to say was said of the whole log.
    notes = Notes(services=log.names, texts=[])
    suspects = replace(whole.suspects)
    arrivals = estimate_arrivals(day, fit.band * fit.period)
    stays = [stays_of(log, day, service) for service in range(len(whole.evidence.stays))]
    speeds = list(whole.speeds)
    if options.service_time is None:
        for j, (own, speed) in enumerate(zip(stays, whole.speeds, strict=True)):
            speeds[j] = measure_speed(own, BusyPeriods.of(own), speed.servers, options.batches) or speed

    demand = count_demand(log, day, arrivals)
    if not whole.evidence.log.has_refusals:
        demand, arrivals = add_unseen_arrivals(demand, arrivals, day, stays, speeds, options, notes, suspects)
    offers = JoinCounts.count(log.service[day.inside], whole.joining.queues[rows][day.inside], log.joined[day.inside])
    exponential = None
    if fit.gamma:
        exponential, _ = fit_chances(offers, speeds, fit.gamma.value, options.join_prob)

    priced = log.only(day.inside & log.joined & ~np.isnan(log.revenue))
    services = []
    for j, (service, revenue) in enumerate(zip(fit.services, estimate_revenues(priced, notes), strict=True)):
        joining = service.joining
        if len(offers.of(j).queue):
            joining = exponential[j] if exponential else curve_of(offers.of(j))
        if j not in priced.service:
            revenue = Estimate(min(revenue.value, service.revenue.value)) if len(priced.service) else service.revenue
        services.append(replace(service, revenue=revenue, rate=speeds[j].rate, joining=joining))
    arrivals = replace(arrivals, rate=np.minimum(arrivals.rate, 1))
    scenario = as_scenario("", log, day, fit.scenario.horizon, arrivals, demand, services, speeds, fit.gamma)
    return whole.evidence._replace(scenario=scenario, log=log, day=day, days=arrivals.days, stays=stays)


def ratio_of_folds(numerators: Floats, denominators: Floats) -> Ratio:
    """The ratio of the folds' sums, and the ends of Student's interval for it."""
    ratio = numerators.sum() / denominators.sum()
    errors = (numerators - ratio * denominators) / denominators.mean()
    margin = _OVERLAP * stdtrit(FOLDS - 1, LEVEL) * errors.std(ddof=1) / math.sqrt(FOLDS)
    return Ratio(estimate=ratio, low=ratio - margin, high=ratio + margin)
