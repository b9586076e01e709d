"""A service as a pool of c identical servers, which completes at the rate ξ·min(present, c)."""

import math
from typing import NamedTuple

import numpy as np

from dsr_gym.support import limits
from dsr_gym.support.arrays import Array, Floats, Ints
from dsr_logs.fitting.estimating.capacities import Stays, time_at_each_level

# In log-likelihood: enough to fit a pool where one was asked for, and to suggest one where not.
_SOME_EVIDENCE = 3.0
_CLEAR_EVIDENCE = 10.0
# Stays that are all alike would otherwise be infinitely likely.
_LEAST_SPREAD = 1e-3
# No stay counts as more than this many times shorter than a period, or than the mean stay.
_MOST_TIMES_SHORTER = 10
# Every number of servers below the first of these is tried, and then this many on a logarithmic scale.
_TRY_ALL_BELOW = 100
_SPACED_CANDIDATES = 300
# A column of queues is one server's line if no larger share of its values exceeds an even split.
_MOST_EXCEEDING = 0.02


class PoolSize(NamedTuple):
    """The likeliest number of a service's servers.

    Attributes:
        evidence: by how much the log-likelihood exceeds that of one server.
        all_at_once: whether nobody had to wait, so that there may be more servers.
    """

    servers: int
    evidence: float = 0.0
    all_at_once: bool = False

    @property
    def is_clearly_parallel(self) -> bool:
        return self.evidence > _CLEAR_EVIDENCE


def estimate_servers(stays: Stays, period: float) -> PoolSize:
    """The likeliest c, given when customers finished and how long they stayed.

    Completions alone mistake one server with regular service times for two, and say little in a short log.
    """
    if not stays.served.any():
        return PoolSize(servers=1)
    order = np.argsort(stays.ends, kind="stable")
    present = np.searchsorted(stays.start, stays.ends[order], side="left") - np.arange(len(order))
    time = time_at_each_level(stays.start, stays.ends)
    completions = np.bincount(present[stays.served[order]], minlength=len(time))
    found = stays.queue_at(stays.start)[stays.served]
    # Clocks are rounded, so no stay counts as much shorter than the others.
    lengths = (stays.end - stays.start)[stays.served]
    lengths = np.maximum(lengths, max(min(period, lengths.mean()) / _MOST_TIMES_SHORTER, 1))
    customers = np.bincount(found)
    total = np.bincount(found, lengths)
    mean_log = float(np.log(lengths).mean())

    most = min(len(time) - 1, limits.MAX_SERVICES)
    small = np.arange(1, min(most, _TRY_ALL_BELOW))
    spaced = np.geomspace(1, most, _SPACED_CANDIDATES).round()
    candidates = np.unique(np.r_[small, spaced]).astype(int)
    likelihood = [
        _of_completions(c, completions, time) + _of_stays(c, customers, total, mean_log) for c in candidates.tolist()
    ]
    best = int(np.argmax(likelihood)) if max(likelihood) - likelihood[0] > _SOME_EVIDENCE else 0
    return PoolSize(
        servers=int(candidates[best]),
        evidence=likelihood[best] - likelihood[0],
        all_at_once=bool(candidates[best] == most),
    )


def _of_completions(servers: int, completions: Ints, time: Floats) -> float:
    """The log-likelihood of the completions, at the best rate. Both arrays are by the number present."""
    busy = np.minimum(np.arange(1, len(time)), servers)
    return float(completions[1:] @ np.log(busy) - completions.sum() * math.log(time[1:] @ busy))


def _of_stays(servers: int, customers: Ints, total: Array, mean_log: float) -> float:
    """The log-likelihood of gamma-distributed stays, whose mean grows by 1/c with each who must finish first.

    Both arrays are by the number found on arrival: how many found it, and their stays in all.
    """
    growth = 1 + np.maximum(np.arange(len(customers)) + 1 - servers, 0) / servers
    count = customers.sum()
    spread = math.log((total / growth).sum() / count) + float(customers @ np.log(growth)) / count - mean_log
    return -count / 2 * math.log(max(spread, 0) + _LEAST_SPREAD)


def rate_per_server(stays: Stays, servers: int) -> tuple[float, float]:
    """ξ: completions per period in which a server was busy, and its standard error."""
    periods = time_at_each_level(stays.first, stays.last + 1)
    busy = float(periods @ np.minimum(np.arange(len(periods)), servers))
    rate = int(stays.served.sum()) / busy
    return rate, math.sqrt(max(rate * (1 - rate), rate / (busy + 1)) / busy)


def queues_faced(logged: Floats, present: Ints | None, servers: int) -> tuple[Floats, bool]:
    """The shortest line that each customer found, and whether the `logged` lengths were taken to be that.

    The shortest holds at most an even share of those `present`, and that share stands in where the log is silent.
    """
    known = ~np.isnan(logged)
    if present is None:
        return np.floor(logged / servers), servers == 1 or not known.any()
    share = present // servers
    is_line = servers == 1 or (logged > share).sum() <= _MOST_EXCEEDING * known.sum()
    return np.where(known & is_line, logged, share), bool(is_line)
