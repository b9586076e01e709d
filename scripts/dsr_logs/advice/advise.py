"""`advise`: from a log's file to a rule and its gain."""

import math
import numbers
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from dsr_baselines import NotApplicable
from dsr_gym import __version__
from dsr_gym.support.errors import ScenarioError, TooLarge
from dsr_gym.support.option_names import option
from dsr_gym.support.safe_writing import PathLike
from dsr_gym.support.wording import counted
from dsr_logs.advice.availability import closed_on_some_days
from dsr_logs.advice.choices import describe_plan, fit_with_choices
from dsr_logs.advice.findings import Advice
from dsr_logs.advice.gain.folds import FOLDS
from dsr_logs.advice.gain.held_out import cross_fit
from dsr_logs.advice.gain.trial import Trial, days_to_decide, plan_trial
from dsr_logs.advice.gain.waits import logged_queueing
from dsr_logs.advice.planning import given_up, plan_rule
from dsr_logs.advice.prices import at_one_price
from dsr_logs.advice.screening.missing import missing_options, read_for_advice
from dsr_logs.advice.screening.suitability import ANYONE_QUEUES, check_suitability
from dsr_logs.customers.customer_log import CustomerLog
from dsr_logs.fitting.checking.check import check_fit
from dsr_logs.fitting.checking.replay import Play
from dsr_logs.fitting.fit_log import reading, warn_of
from dsr_logs.fitting.procedure import FitWithEvidence, smaller_with
from dsr_logs.options import FitOptions
from dsr_logs.reading.archives import plain_stem
from dsr_logs.rules.policy import Rule

# The share of the work that is done after each step.
_READ = 0.1
_FITTED = 0.2
_PLANNED = 0.3
_MEASURED = 0.9
# The share that lies between the last two.
_MEASURING = 0.6


def advise(
    log: PathLike,
    period: float | None = None,
    *,
    within: str | None = None,
    follow: float = 1.0,
    same_price: bool = False,
    progress: Callable[[float], None] | None = None,
    **keywords: Any,
) -> Advice:
    """Plan a rule for recommending services from a log of customers, and measure its gain on days that it has not seen.

    This is for a business that can send each customer to any of several separate queues. If the log shows another
    kind, there is no `gain`, and `reason` says why. Where the log settles a choice, such as the period or parallel
    servers, it is made, and listed in `choices`.

    Args:
        log, period, keywords: as for `fit_log`.
        within: a column, such as a site. A customer can be sent only to services that have the same value there.
        follow: the share of customers who follow the recommendation. The others go where the log's did.
        same_price: the price belongs to the customer, so that no service is dearer than another.
        progress: called now and then with the share of the work done.

    Example:
        >>> advice = advise("log.csv", period=60)
        >>> advice.gain is None, advice.reason
        (True, 'The log has 1 day. Measuring a gain on days that the plan has not seen takes at least 5.')
    """
    if not (isinstance(follow, numbers.Real) and 0 <= follow <= 1):
        raise ScenarioError(f"{option('follow')} must be a share from 0 to 1, such as 0.6, not {follow!r}")
    path = Path(log)
    options = FitOptions(period=period, within=within, **keywords)
    try:
        with reading(path) as notes:
            customers = read_for_advice(path, options, notes)
    except ScenarioError as error:
        raise missing_options(path, options) or error from None
    with reading(path) as all_notes:
        all_notes += notes
        customers = at_one_price(customers) if same_price else customers
        try:
            advice = _advise(
                customers, options, plain_stem(path), notes, follow, same_price, progress or (lambda _: None)
            )
        except (TooLarge, NotApplicable) as error:
            raise ScenarioError(f"its scenario is too large to plan for ({error}); {smaller_with(customers)}") from None
    warn_of(advice.notes)
    return advice


def _advise(
    log: CustomerLog,
    options: FitOptions,
    name: str,
    notes: list[str],
    follow: float,
    same_price: bool,
    progress: Callable[[float], None],
) -> Advice:
    """Fit the log, plan a rule, and measure its gain if the log allows that."""
    progress(_READ)
    fitted, choices = fit_with_choices(log, options, options.name or name, notes)
    fit = fitted.fit
    evidence = fitted.evidence
    progress(_FITTED)
    rows, part_time = plan_rule(evidence)
    choices += describe_plan(evidence, part_time)
    advised = Play(rule=rows, follow=follow)
    with_rule = check_fit(evidence, advised)
    progress(_PLANNED)
    objection, doubts = check_suitability(fitted)
    reason = objection or _why_no_gain(fitted)
    outcome = None
    if not reason:
        outcome = cross_fit(log, fitted, advised, lambda share: progress(_PLANNED + _MEASURING * share))
    if outcome and ANYONE_QUEUES in doubts:
        outcome = outcome._replace(waits=None)
    trial = plan_trial(evidence, outcome) if outcome else Trial()
    waits = outcome.waits if outcome else None
    progress(_MEASURED)
    advice = Advice(
        versions={"dsr-gym": __version__},
        name=fit.scenario.name,
        customers=int(evidence.day.inside.sum()),
        days=fit.days,
        revenue=with_rule.revenue.logged,
        has_prices=not np.isnan(log.revenue).all(),
        wait=with_rule.stay.logged if math.isfinite(with_rule.stay.logged) else None,
        gain=outcome.gain if outcome else None,
        reason=reason,
        wait_with_rule=waits.stay if waits else None,
        priorities=rows,
        gives_up=None if objection else given_up(fit.scenario, rows),
        trial_days=trial.days,
        trial_of_wait=trial.of_wait,
        within=options.within,
        follow=follow,
        same_price=same_price,
        choices=tuple(choices),
        notes=fit.notes,
        services=tuple(evidence.log.names),
        suitable=not objection,
        doubts=doubts,
        queueing=logged_queueing(evidence) if waits else None,
        queueing_with_rule=waits.queueing if waits else None,
        service_change=waits.service_change if waits else None,
        days_to_decide=days_to_decide(outcome.gain, fit.days) if outcome else None,
        rule=Rule(fit.scenario, rows),
        fit=fit,
        with_rule=with_rule,
    )
    progress(1)
    return advice


def _why_no_gain(fitted: FitWithEvidence) -> str:
    """The reason why this log cannot show a gain; empty if it can."""
    fit = fitted.fit
    log = fitted.evidence.log
    if fit.days < FOLDS:
        return (
            f"The log has {counted(fit.days, 'day')}. "
            f"Measuring a gain on days that the plan has not seen takes at least {FOLDS}."
        )
    if len(log.names) == len({log.groups.get(name) for name in log.names}):
        return "Every customer has only one service to go to, so there is nothing to recommend."
    if not (fitted.evidence.stays or log.has_refusals):
        return "The log has neither finishes nor customers who declined, so it shows nothing of the queues."
    if closed_on_some_days(fitted.evidence) == set(log.names):
        return "No service is open on all days of the log; ask for advice on days that are alike."
    if not fitted.evidence.payments.any():
        return "The log earned nothing, so there is no revenue to compare with."
    if fit.check and fitted.fails_check:
        return f"The model cannot describe this business, because {fit.check.warning}"
    return ""
