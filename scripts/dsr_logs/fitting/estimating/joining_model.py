"""Which model of joining a log supports, and what is assumed where nobody declines."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from dsr_gym.support.arrays import Floats
from dsr_gym.support.errors import ScenarioError
from dsr_gym.support.option_names import option
from dsr_gym.support.wording import counted
from dsr_logs.customers.customer_log import CustomerLog
from dsr_logs.fitting.estimating.arrivals import Arrivals, Day
from dsr_logs.fitting.estimating.capacities import Stays
from dsr_logs.fitting.estimating.demand import Demand, with_deterred
from dsr_logs.fitting.estimating.estimates import Estimate
from dsr_logs.fitting.estimating.joining import JoinCounts, NoGamma, fit_curve, fit_exponential, still_willing
from dsr_logs.fitting.estimating.notes import Notes
from dsr_logs.fitting.estimating.pools import queues_faced
from dsr_logs.fitting.estimating.speeds import Speed
from dsr_logs.fitting.estimating.suspects import Suspects
from dsr_logs.options import FitOptions
from dsr_logs.wording import column_option

# A cap on the arrivals is reported if it loses more than this share of them.
_NEGLIGIBLE_LOSS = 0.005


class Joining(NamedTuple):
    """The fitted model of joining.

    `chances` has each service's p; or, without a `gamma`, its curve. `queues` is what each customer found.
    """

    queues: Floats
    offers: JoinCounts
    chances: list[tuple[Estimate, ...]]
    gamma: Estimate | None = None


def fit_joining(
    log: CustomerLog,
    day: Day,
    stays: Sequence[Stays],
    speeds: Sequence[Speed],
    options: FitOptions,
    notes: Notes,
    suspects: Suspects,
) -> Joining:
    """Fit p and γ; or curves, if those are asked for or the pools cannot tell γ."""
    queue = _queues_faced(log, stays, speeds, notes)
    offers = JoinCounts.count(log.service[day.inside], queue[day.inside], log.joined[day.inside])
    if not (options.gamma and options.join_prob):
        _require_refusals_and_queues(log, queue, offers, notes)
    given = [f"{name} is {value:g}" for name, value in (("γ", options.gamma), ("p", options.join_prob)) if value]
    suspects.assumed_joining = bool(given)
    if given and log.has_refusals:
        notes.cautions.append(f"it is assumed that {' and '.join(given)}")
    try:
        if not options.curves:
            chances, gamma = fit_chances(offers, speeds, options.gamma, options.join_prob)
            return Joining(queues=queue, offers=offers, chances=chances, gamma=gamma)
    except NoGamma:
        # In a large pool hardly anyone meets a queue.
        if not suspects.pooled or options.join_prob:
            raise
        notes.add("too few customers of these pools met a queue to tell γ, so a curve is fitted to each")
    curves = [curve_of(offers.of(j)) for j in range(len(speeds))]
    open_ended = [curve[-1].value > 0 for curve in curves]
    notes.about("the curve ends above 0, and holds for longer queues than were seen", open_ended)
    return Joining(queues=queue, offers=offers, chances=curves)


def _queues_faced(log: CustomerLog, stays: Sequence[Stays], speeds: Sequence[Speed], notes: Notes) -> Floats:
    """The length of the line that each customer found; NaN where unknown."""
    queue = log.queue.copy()
    overruled = []
    for j, speed in enumerate(speeds):
        own = log.rows_of(j)
        present = stays[j].queue_at(log.arrived[own]) if stays else None
        queue[own], kept = queues_faced(queue[own], present, speed.servers)
        overruled.append(not kept)
    notes.about("the column of queues is not taken as one server's line, but those present are shared out", overruled)
    return queue


def _require_refusals_and_queues(log: CustomerLog, queue: Floats, offers: JoinCounts, notes: Notes) -> None:
    """Refuse a log from which the chances of joining cannot be estimated."""
    assume = f"give {option('gamma')} and {option('join_prob')}"
    if not log.has_refusals:
        advice = (
            f"name a column of refusals with {column_option('joined')}, and its words with {option('joined_value')}"
        )
        raise ScenarioError(
            "nobody declines in this log, so it cannot tell how likely customers are to join; "
            f"{assume}; or else {log.status_column or advice}"
        )
    if unseen := int(np.isnan(queue[log.service >= 0]).sum()):
        if len(np.unique(offers.service)) < len(log.names):
            advice = f"name a column with {column_option('queue')} or {column_option('finished')}"
            raise ScenarioError(f"the queues that customers saw are unknown; {advice}, or {assume}")
        notes.add(f"no queue, so left out of the joining rates: {counted(unseen, 'row')}")


def fit_chances(
    offers: JoinCounts, speeds: Sequence[Speed], gamma: float | None, join_prob: float | None
) -> tuple[list[tuple[Estimate, ...]], Estimate]:
    """Each service's p, and γ. What is given is kept."""
    rate, rate_stderr = np.nan_to_num(np.array([speed.rate for speed in speeds])).T
    p, p_stderr, fitted_gamma, gamma_stderr = fit_exponential(offers, rate, rate_stderr, gamma, join_prob)
    estimates = map(Estimate, p.tolist(), p_stderr.tolist())
    return [(estimate,) for estimate in estimates], Estimate(fitted_gamma, gamma_stderr)


def curve_of(offers: JoinCounts) -> tuple[Estimate, ...]:
    """One service's fitted a(0), a(1), …."""
    curve, errors = fit_curve(offers)
    return tuple(map(Estimate, curve.tolist(), errors.tolist()))


def add_unseen_arrivals(
    seen: Demand,
    arrivals: Arrivals,
    day: Day,
    stays: Sequence[Stays],
    speeds: Sequence[Speed],
    options: FitOptions,
    notes: Notes,
    suspects: Suspects,
) -> tuple[Demand, Arrivals]:
    """The demand and the arrivals, with those added who declined unseen.

    This is for a log that shows only those who joined. Thinning them again would leave the scenario short of customers.
    """
    gamma = options.gamma or 1
    join_prob = options.join_prob or 1
    willing = [partial(still_willing, gamma, speed.rate.value, speed.servers) for speed in speeds]
    demand = with_deterred(seen, day, arrivals.days, stays, join_prob, willing)
    before = seen.customers.sum(axis=1)
    after = demand.customers.sum(axis=1)
    growth = np.repeat(after / np.maximum(before, 1), np.diff(seen.edges))
    wanted = arrivals.rate * growth
    rate = np.minimum(wanted, 1)
    notes.caution(
        f"nobody declines in this log, so γ = {gamma:g} and p = {join_prob:g} are assumed; for as many to join as "
        f"did, {after.sum() / before.sum() - 1:.1%} more arrive than the log shows"
    )
    if (lost := 1 - rate.sum() / wanted.sum()) > _NEGLIGIBLE_LOSS:
        suspects.capped = True
        suspects.all_join = join_prob == 1
        caution = f"a period holds one arrival, which leaves out {lost:.0%} of them"
        notes.advise(lambda: f"{caution}; try a shorter {option('period')}, and a lower {option('gamma')} with it")
    return demand, replace(arrivals, rate=rate, stderr=arrivals.stderr * growth)
