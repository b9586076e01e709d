"""Making the choices that a log settles: the period, parallel servers, and the form of joining; and saying so."""

from dataclasses import replace

import numpy as np

from dsr_gym.support.wording import counted
from dsr_logs.advice.availability import closed_on_some_days, little_known
from dsr_logs.advice.patience import gamma_of, half_life, usual_half_life
from dsr_logs.advice.prices import with_trusted_prices
from dsr_logs.customers.customer_log import CustomerLog
from dsr_logs.fitting.checking.check import Evidence
from dsr_logs.fitting.estimating.arrivals import estimate_arrivals, lay_out_day, round_period_below
from dsr_logs.fitting.estimating.joining import NoGamma
from dsr_logs.fitting.procedure import FitWithEvidence, default_period, fit_customers
from dsr_logs.options import FitOptions
from dsr_logs.wording import listed, time_span

# Arrivals that come at any moment vary more than one a period does, unless most periods are empty.
_BUSIEST_PERIOD = 0.35
_LONGEST_HORIZON = 10_000
# Dividing a round period by this leads to the next round one below it.
_NEXT_SHORTER = 1.01


def fit_with_choices(
    log: CustomerLog, given: FitOptions, name: str, notes: list[str]
) -> tuple[FitWithEvidence, list[str]]:
    """The fit, and what was chosen for it, in sentences. An option that was given is kept."""
    period = given.period or default_period(log, given)
    # A γ that was given is meant for the period that `fit_log` would take.
    if given.period is None and given.gamma is None:
        while _is_coarse(log, given, period) and (shorter := _shorter(log, given, period, _NEXT_SHORTER)):
            period = shorter
    options = replace(given, period=period, overtime=True)
    if not log.has_refusals and not given.curves:
        gamma = given.gamma or gamma_of(usual_half_life(log, given), period)
        options = replace(options, gamma=gamma, join_prob=given.join_prob or 1)

    fitted = _fit(log, options, name, notes)
    if fitted.suspects.parallel and given.servers is None:
        options = replace(options, servers="auto")
        fitted = _fit(log, options, name, notes)
    if fitted.fails_check and given.period is None and (shorter := _shorter(log, given, period, 2)):
        same_patience = options.gamma and gamma_of(half_life(options.gamma, period), shorter)
        finer = _fit(log, replace(options, period=shorter, gamma=same_patience), name, notes)
        fitted = fitted if finer.fails_check else finer
    if fitted.suspects.better_gamma and given.gamma is None:
        fitted = _fit(log, replace(fitted.options, gamma=fitted.suspects.better_gamma), name, notes)
    return fitted, _describe(fitted, given)


def _fit(log: CustomerLog, options: FitOptions, name: str, notes: list[str]) -> FitWithEvidence:
    """Fit the customers, with curves if no γ describes who joins."""
    try:
        return fit_customers(log, options, name, notes)
    except NoGamma:
        if options.join_prob:
            raise
        return fit_customers(log, replace(options, curves=True), name, notes)


def _is_coarse(log: CustomerLog, options: FitOptions, period: float) -> bool:
    """Whether some customers share a period, and the busiest periods are too full."""
    day = lay_out_day(log.clock, period, options.hours)
    shared = len(np.unique((day.number * day.horizon + day.slot)[day.inside])) < day.inside.sum()
    return bool(shared and estimate_arrivals(day, options.smoothing).rate.max() > _BUSIEST_PERIOD)


def _shorter(log: CustomerLog, options: FitOptions, period: float, factor: float) -> float | None:
    """A round period that is shorter by at least this factor, unless the day would then have too many."""
    shorter = round_period_below(period / factor)
    periods = lay_out_day(log.clock, period, options.hours).horizon * period / shorter
    return shorter if shorter < period and periods <= _LONGEST_HORIZON else None


def _describe(fitted: FitWithEvidence, given: FitOptions) -> list[str]:
    """A sentence for each choice that the user did not make."""
    fit = fitted.fit
    choices = []
    if given.period is None:
        choices.append(f"Our model cuts the day into periods of {fit.period:g} seconds, with at most one arrival each.")
    if given.servers is None and fitted.suspects.pooled:
        servers = counted(fit.scenario.n_services, "server")
        choices.append(f"Customers are served side by side, so each service is fitted as a pool: {servers} in all.")
    if fit.gamma is None and not given.curves:
        choices.append("No single γ describes who joins, so each service has a joining curve of its own.")
    if fit.gamma and fitted.options.gamma not in (None, given.gamma):
        choices.append(
            f"The rule is planned for customers of whom half are put off by a wait of "
            f"{time_span(half_life(fit.gamma.value, fit.period))}, which is γ = {fit.gamma.value:g} for this period."
        )
    return choices


def describe_plan(evidence: Evidence, part_time: list[str]) -> list[str]:
    """What the plan did not take from the fitted scenario as it stands."""
    services = {
        "These services served too few customers to be recommended": sorted(little_known(evidence)),
        "These seem closed on some days, so the rule does not count on them": sorted(closed_on_some_days(evidence)),
        "These seem closed for part of the day, so the rule uses them only in their own hours": part_time,
    }
    choices = [f"{text}: {listed(names)}." for text, names in services.items() if names]
    if with_trusted_prices(evidence).services != evidence.scenario.services:
        choices.append("Some mean prices differ no more than chance explains, so the rule takes them as equal.")
    if unsent := float(np.mean(evidence.log.service[evidence.day.inside] < 0)):
        fate = "They belong to no group, so the rule offers them none either."
        if not evidence.log.groups:
            fate = "The rule offers them one, so remove their rows if they could not have been served."
        choices.append(f"{unsent:.1%} of the customers were offered no service. {fate}")
    return choices
