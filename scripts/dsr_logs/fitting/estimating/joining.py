"""Joining probabilities by maximum likelihood: the paper's p·γ^(−q/ξ), or any curve that never rises."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq, isotonic_regression

from dsr_gym.support.arrays import Bools, Floats, Ints
from dsr_gym.support.errors import ScenarioError
from dsr_gym.support.option_names import option

# A service and a queue length share one integer, with the length in these low bits.
_QUEUE_BITS = 32
# Keeps a divisor above 0.
_TINY = 1e-300
# The search for p, and the digits that it settles.
_BISECTIONS = 40
_P_DECIMALS = 11
# The search for log γ runs from hardly any effect on the longest wait to no joining at the shortest.
_LEAST_EXPONENT = 1e-6
_MOST_EXPONENT = 50
# A little more would overflow γ.
_MOST_DECAY = 700
_MOST_P_STDERR = 0.5


class NoGamma(ScenarioError):
    """The error for a log that does not show that a queue deters anyone."""


@dataclass(frozen=True)
class JoinCounts:
    """The counts of those who saw each service and queue length that occurred, and of those who joined it."""

    service: Ints
    queue: Ints
    shown: Floats
    joined: Floats

    @classmethod
    def count(cls, service: Ints, queue: Floats, joined: Bools) -> "JoinCounts":
        known = (service >= 0) & ~np.isnan(queue)
        cells, cell = np.unique(service[known] * 2**_QUEUE_BITS + queue[known].astype(np.int64), return_inverse=True)
        shown = np.bincount(cell).astype(float)
        joins = np.bincount(cell, joined[known]).astype(float)
        return cls(service=cells >> _QUEUE_BITS, queue=cells & (2**_QUEUE_BITS - 1), shown=shown, joined=joins)

    def of(self, service: int) -> "JoinCounts":
        own = slice(*np.searchsorted(self.service, [service, service + 1]))
        return JoinCounts(
            service=self.service[own], queue=self.queue[own], shown=self.shown[own], joined=self.joined[own]
        )


def still_willing(gamma: float, rate: float, servers: int, present: Ints) -> Floats:
    """γ^(−q/ξ), where q is the shortest queue of a pool with so many present."""
    return np.exp(-math.log(gamma) * (present // servers) / rate)


def fit_curve(offers: JoinCounts) -> tuple[Floats, Floats]:
    """One service's a(0), a(1), … and their standard errors. A length never seen repeats the one before."""
    fitted = isotonic_regression(offers.joined / offers.shown, weights=offers.shown, increasing=False)
    pooled = np.repeat(fitted.weights, np.diff(fitted.blocks))
    lengths = np.arange(offers.queue[fitted.blocks[-2]] + 1)
    place = np.maximum(np.searchsorted(offers.queue, lengths, side="right") - 1, 0)
    # Half a customer either way keeps the error of an estimate of 0 or 1 from vanishing.
    eased = (fitted.x * pooled + 0.5) / (pooled + 1)
    return np.clip(fitted.x[place], 0, 1), np.sqrt(eased * (1 - eased) / pooled)[place]


def fit_exponential(
    offers: JoinCounts, rate: Floats, rate_stderr: Floats, gamma: float | None, join_prob: float | None
) -> tuple[Floats, Floats, float, float]:
    """Each p, its standard error, γ and its standard error. What is given is kept, and its error is NaN.

    The likelihood is concave in log p and log γ, so each is found where its slope changes sign.
    """
    n = len(rate)
    service = offers.service
    wait = offers.queue / rate[service]

    def slopes(chance: Floats) -> Floats:
        return offers.joined - (offers.shown - offers.joined) * chance / np.maximum(1 - chance, _TINY)

    def best_p(decay: float) -> Floats:
        if join_prob is not None:
            return np.full(n, join_prob)
        low = np.zeros(n)
        high = np.ones(n)
        kept = np.exp(-decay * wait)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            rising = np.bincount(service, slopes(middle[service] * kept), n) > 0
            low = np.where(rising, middle, low)
            high = np.where(rising, high, middle)
        return np.round((low + high) / 2, _P_DECIMALS)

    def slope_in_decay(decay: float) -> float:
        return float(-wait @ slopes(best_p(decay)[service] * np.exp(-decay * wait)))

    if gamma is None:
        instead = f"give {option('gamma')}, or fit {option('curves', True)}"
        if not (offers.joined * wait).any():
            raise NoGamma(f"nobody joined a queue with someone in it, so the log cannot tell γ; {instead}")
        low = _LEAST_EXPONENT / wait.max()
        high = min(_MOST_EXPONENT / wait[wait > 0].min(), _MOST_DECAY)
        if slope_in_decay(low) <= 0:
            raise NoGamma(f"joining does not fall with the queue in this log, so no γ above 1 fits; {instead}")
        decay = math.exp(brentq(lambda x: slope_in_decay(math.exp(x)), math.log(low), math.log(high)))
    else:
        decay = math.log(gamma)
    p = best_p(decay)

    # Fisher's information about log p and log γ, taken half a customer inside the bounds of p.
    customers = np.bincount(service, offers.shown, n)
    eased = (p * customers + 0.5) / (customers + 1)
    chance = eased[service] * np.exp(-decay * wait)
    information = offers.shown * chance / (1 - chance)
    own = np.maximum(np.bincount(service, information, n), _TINY)
    mixed = np.bincount(service, information * wait, n)
    about_decay = np.bincount(service, information * wait**2, n)
    shares = about_decay - (mixed**2 / own if join_prob is None else 0)
    variance = 1 / max(shares.sum(), _TINY) if gamma is None else 0.0
    p_stderr = np.minimum(eased * np.sqrt(1 / own + (mixed / own) ** 2 * variance), _MOST_P_STDERR)
    # The log shows only log γ / ξ, so the errors of the rates carry over to γ.
    variance += float(((decay * shares * variance * rate_stderr / rate) ** 2).sum())
    return (
        p,
        p_stderr if join_prob is None else np.full(n, np.nan),
        math.exp(decay) if gamma is None else gamma,
        math.exp(decay) * math.sqrt(variance) if gamma is None else math.nan,
    )
