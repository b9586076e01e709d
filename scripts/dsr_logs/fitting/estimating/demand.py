"""Who came for which service, and when: with those whom a log of orders does not show."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dsr_gym.support.arrays import Floats, Ints
from dsr_logs.customers.customer_log import CustomerLog
from dsr_logs.fitting.estimating.arrivals import Arrivals, Day, count_bands
from dsr_logs.fitting.estimating.capacities import Stays, levels_over_time
from dsr_logs.reading.time_cells.stamps import DAY

Willing = Callable[[Ints], Floats]
"""The chance of joining by the number present, as a share of that at an empty service."""

_MOST_STRETCHES = 96
# A queue that turns nearly everyone away says little about how many came.
_LEAST_JOINING = 0.05


@dataclass(frozen=True)
class Demand:
    """The customers who came for each service, in each stretch of the day.

    Attributes:
        edges: the periods at which the stretches of the day begin, and then its end.
        customers: over all days, by stretch and service; the last column has those who were offered nothing.
    """

    edges: Ints
    customers: Floats


def count_demand(log: CustomerLog, day: Day, arrivals: Arrivals) -> Demand:
    """Count the log's customers by stretch and service.

    The stretches are the bands of λ, or several together where those are many.
    """
    bands = count_bands(day, arrivals.band)
    bands_a_stretch = math.ceil(bands / _MOST_STRETCHES)
    edges = np.r_[np.arange(0, bands, bands_a_stretch) * arrivals.band, day.horizon]
    inside = day.inside
    columns = len(log.names) + 1
    stretch = np.searchsorted(edges, day.slot[inside], side="right") - 1
    cells = stretch * columns + log.service[inside] % columns
    return Demand(edges, np.bincount(cells, minlength=(len(edges) - 1) * columns).reshape(-1, columns).astype(float))


def with_deterred(
    seen: Demand, day: Day, days: int, stays: Sequence[Stays], join_prob: float, willing: Sequence[Willing]
) -> Demand:
    """The demand of all who came, from those who joined. Without `stays` the queues are unknown, and only p counts.

    Customers come at any moment alike, so the likeliest number is those who joined over the mean chance of joining.
    """
    customers = seen.customers.copy()
    customers[:, :-1] /= join_prob
    borders = np.unique(day.number[day.inside])[:, None] * DAY + seen.edges * day.period
    for j, own in enumerate(stays):
        deterred = _time_deterred(own, willing[j], borders) / (days * np.diff(seen.edges) * day.period)
        customers[:, j] /= np.maximum(1 - deterred, _LEAST_JOINING)
    return Demand(seen.edges, customers)


def _time_deterred(stays: Stays, willing: Willing, borders: Floats) -> Floats:
    """Each stretch's time on all days, weighed by the share whom the queue would then have turned away."""
    if not len(stays.start):
        return np.zeros(borders.shape[1] - 1)
    began = stays.number * DAY + stays.since
    times, present = levels_over_time(began, began + (stays.end - stays.start))
    so_far = np.r_[0, np.cumsum(np.diff(times) * (1 - willing(present[:-1])))]
    return np.diff(np.interp(borders, times, so_far), axis=1).sum(axis=0)
