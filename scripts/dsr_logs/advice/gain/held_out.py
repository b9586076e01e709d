"""The gain on days that the plan has not seen: cross-fitting.

Each fold's rule is planned on the other folds, and played in the scenario that is fitted to this fold alone. Its
revenue there is set against what those days really earned, so that both figures share those days' luck.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.special import ndtri

from dsr_gym.support.arrays import Array
from dsr_logs.advice.findings import AssumedGain, Gain, Interval
from dsr_logs.advice.gain.folds import FOLDS, LEVEL, ratio_of_folds, refit, split_days
from dsr_logs.advice.gain.waits import Waits, measure_waits, time_spent
from dsr_logs.advice.patience import gamma_of, half_life, plausible_half_lives
from dsr_logs.advice.planning import plan_rule
from dsr_logs.customers.customer_log import CustomerLog
from dsr_logs.fitting.checking.check import Evidence, check_fit
from dsr_logs.fitting.checking.replay import Play
from dsr_logs.fitting.procedure import FitWithEvidence, estimate
from dsr_logs.rules.priorities import Priority

# Each fold has seeds of its own, so the spread between folds includes the noise of simulating.
_EFFORT = 0.3
# The share of the work that is done once the rules are planned, and once they are measured.
_PLANNED = 0.7
_MEASURED = 0.8
# A rule is set against two revenues: first the log's, and then its replay's.
_LOGGED = 0

Estimated = TypeVar("Estimated", bound=Interval)


class HeldOutResult(NamedTuple):
    """What a rule does on days that it has not seen. `waits` is None where the log cannot show them."""

    gain: Gain
    waits: Waits | None


def cross_fit(
    everyone: CustomerLog, fitted: FitWithEvidence, advised: Play, progress: Callable[[float], None]
) -> HeldOutResult:
    """Plan a rule without each fold, and measure its gain in that fold.

    The measurement is repeated at other values of γ, the one estimate that all folds share.
    """
    rules = []
    for rows in split_days(fitted.evidence):
        rules.append(plan_rule(refit(fitted, ~rows)).rows)
        progress(_PLANNED * len(rules) / FOLDS)
    gain, waits = _measure(fitted, rules, advised)
    progress(_MEASURED)

    def at(gamma: float) -> HeldOutResult:
        return _measure(estimate(everyone, replace(fitted.options, gamma=gamma)), rules, advised)

    fit = fitted.fit
    gamma = fit.gamma
    if gamma and not fitted.evidence.log.has_refusals:
        others = [
            gamma_of(seconds, fit.period) for seconds in plausible_half_lives(fitted.evidence.log, fitted.options)
        ]
        values = sorted({gamma.value, *others})
        outcomes = {value: HeldOutResult(gain, waits) if value == gamma.value else at(value) for value in values}
        by_gamma = tuple(
            AssumedGain(
                estimate=outcome.gain.estimate,
                low=outcome.gain.low,
                high=outcome.gain.high,
                gamma=value,
                half_life=half_life(value, fit.period),
            )
            for value, outcome in outcomes.items()
        )
        span = {"low": min(own.low for own in by_gamma), "high": max(own.high for own in by_gamma)}
        # With the most patient customers, those of the log come and no others.
        return HeldOutResult(
            gain.model_copy(update=span | {"assumed": True, "by_gamma": by_gamma}), outcomes[values[0]].waits
        )
    if gamma and math.isfinite(gamma.stderr):
        shifted = at(gamma.value + gamma.stderr)
        gain = _widened(gain, shifted.gain)
        if waits and shifted.waits:
            stay = _widened(waits.stay, shifted.waits.stay)
            waits = waits._replace(stay=stay, queueing=_widened(waits.queueing, shifted.waits.queueing))
    return HeldOutResult(gain, waits)


def _widened(interval: Estimated, shifted: Estimated) -> Estimated:
    """The interval, widened by the error of γ. `shifted` is the result at a γ that is one standard error higher."""
    middle = interval.estimate
    margin = ndtri(LEVEL) * (shifted.estimate - interval.estimate)
    below = math.hypot(interval.low - middle, margin)
    above = math.hypot(interval.high - middle, margin)
    return interval.model_copy(update={"low": middle - below, "high": middle + above})


def _measure(fitted: FitWithEvidence, rules: Sequence[Sequence[Priority]], advised: Play) -> HeldOutResult:
    """Play each fold's rule in that fold, and pool the results.

    Where the replay of the log's routing does better than the log did, the rule must beat the replay.
    Where it does worse, the model may be too gloomy about the rule as well, and the interval allows for that.
    """
    revenues = []
    times = []
    from_queues = []
    for seed, (rows, rule) in enumerate(zip(split_days(fitted.evidence), rules, strict=True), start=1):
        fold = refit(fitted, rows)
        play = advised._replace(seed=seed, effort=_EFFORT)
        before = check_fit(fold, Play(seed=seed, effort=_EFFORT))
        after = check_fit(fold, play._replace(rule=rule))
        final = check_fit(fold, play)
        revenues.append(
            fold.days * np.array([before.revenue.logged, before.revenue.simulated, after.revenue.simulated])
        )
        times.append(time_spent(fold, [before, after, final]))
        logged = np.bincount(fold.log.service[fold.paying], minlength=len(fold.prices))
        replayed = fold.days * np.array(before._served_by_pool)
        with_rule = fold.days * np.array(after._served_by_pool)
        from_queues.append([_worth_of_more_customers(fold, served, with_rule) for served in (logged, replayed)])

    *baselines, with_rule = np.transpose(revenues)
    higher = int(np.argmax(np.sum(baselines, axis=1)))
    ratios = [ratio_of_folds(with_rule, baseline) for baseline in baselines]
    ratio = ratios[higher]
    queues = np.sum(from_queues, axis=0)[higher] / baselines[higher].sum()
    gain = Gain(
        estimate=ratio.estimate - 1,
        low=ratio.low - 1,
        high=max(own.high for own in ratios[higher:]) - 1,
        from_queues=queues,
        from_prices=ratio.estimate - 1 - queues,
        model_error=baselines[higher].sum() / baselines[_LOGGED].sum() - 1,
    )
    return HeldOutResult(gain, measure_waits(fitted.evidence, np.array(times)))


def _worth_of_more_customers(fold: Evidence, before: Array, after: Array) -> float:
    """The revenue from serving more customers, each at the mean price that its group had before.

    Both arrays are the customers served by each pool.
    """
    _, groups = np.unique([fold.log.group_of(name) for name in fold.log.names], return_inverse=True)
    mean_prices = np.bincount(groups, before * fold.prices) / np.maximum(np.bincount(groups, before), 1e-9)
    return float(np.bincount(groups, after - before) @ mean_prices)
