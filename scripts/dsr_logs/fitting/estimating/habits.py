"""Whether the business looked at its queues, and how.

The model is a multinomial logit. A customer goes to pool j with a chance in proportion to share·exp(α − β·q), where the
share is that pool's at this time of day, and q is the number present for each of its servers.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import chdtri, log_softmax

from dsr_baselines.policies.logged_routing import RoutingTable
from dsr_gym.support.arrays import Floats, Ints
from dsr_gym.support.kernels.compilation import in_place_kernel
from dsr_logs.customers.customer_log import CustomerLog
from dsr_logs.fitting.estimating.arrivals import Day
from dsr_logs.fitting.estimating.capacities import Stays
from dsr_logs.fitting.estimating.demand import Demand
from dsr_logs.rules.priorities import look_at_pool

_SIGNIFICANCE = 1e-4
_MOST_ROWS = 20_000
_MOST_CELLS = 200_000
_FEWEST_ROWS_A_POOL = 10
# A business that follows a fixed rule would otherwise have an infinite β.
_RIDGE = 1e-3
_MOST_ITERATIONS = 200


class Habits(NamedTuple):
    """The weights of the logit. Each array has an entry for every pool, and a last one for offering nothing.

    Attributes:
        appeal, aversion: α and β.
        group: a customer chooses only among the pools of one group.
    """

    appeal: Floats
    aversion: Floats
    group: Ints


def fit_habits(
    log: CustomerLog, day: Day, demand: Demand, stays: Sequence[Stays], servers: Ints, unseen_decay: Floats
) -> Habits | None:
    """Fit the logit to where customers were sent; None unless the log clearly shows that queues mattered.

    Where it hides those who declined, each customer ahead lowers the logarithm of a pool's rows by its `unseen_decay`.
    That is the customers' doing, and no habit of the business.
    """
    pools = len(log.names)
    rows = np.flatnonzero(day.inside)
    size = min(len(rows), _MOST_ROWS, _MOST_CELLS // pools)
    if not stays or len(np.unique(log.service)) < 2 or size < _FEWEST_ROWS_A_POOL * pools:
        return None
    rows = np.random.default_rng(0).choice(rows, size, replace=False)
    queues = np.column_stack([*(own.queue_at(log.arrived[rows]) for own in stays), np.zeros(size)]) / np.r_[servers, 1]
    sent_to = log.service[rows]
    chosen = np.arange(size), sent_to
    labels = [log.groups[name] for name in log.names] + [""] if log.groups else [""] * (pools + 1)
    _, group = np.unique(labels, return_inverse=True)
    customers = demand.customers[np.searchsorted(demand.edges, day.slot[rows], side="right") - 1]
    with np.errstate(divide="ignore"):
        blind = np.log(customers * (group == group[sent_to, None])) - np.floor(queues) * np.r_[unseen_decay, 0]

    def loss(weights: Floats) -> tuple[float, Floats]:
        appeal, aversion = weights.reshape(2, -1)
        log_chances = log_softmax(blind + appeal - aversion * queues, axis=1)
        errors = np.exp(log_chances)
        errors[chosen] -= 1
        slopes = np.r_[errors.sum(axis=0), -(errors * queues).sum(axis=0)]
        return _RIDGE * weights @ weights / 2 - log_chances[chosen].sum(), slopes + _RIDGE * weights

    def best(most_aversion: float | None) -> tuple[float, Floats]:
        bounds = [(None, None)] * (pools + 1) + [(0, most_aversion)] * (pools + 1)
        found = minimize(loss, np.zeros(len(bounds)), jac=True, bounds=bounds, options={"maxiter": _MOST_ITERATIONS})
        return found.fun, found.x

    blind_loss, _ = best(0)
    aware_loss, weights = best(None)
    if 2 * (blind_loss - aware_loss) < chdtri(pools, _SIGNIFICANCE):
        return None
    return Habits(appeal=weights[: pools + 1], aversion=weights[pools + 1 :], group=group)


@in_place_kernel
def reconsider(
    habits: Habits, table: RoutingTable, periods: Ints, queues: Ints, draws: Floats, actions: Ints, room: Floats
) -> None:
    """Choose `actions` again with the queues in view, within the group of each. `room` has an entry for each choice."""
    pools = len(table.starts) - 1
    for b in range(len(actions)):
        stretch = table.stretch[min(periods[b], len(table.stretch) - 1)]
        first = pools
        highest = -np.inf
        # A fitted scenario lists its services pool by pool.
        for pool in range(pools):
            if table.starts[pool] < actions[b]:
                first = pool
        below = 0.0
        for pool in range(pools + 1):
            above = table.thresholds[stretch, pool] if pool < pools else 1.0
            room[pool] = -np.inf
            if above > below and habits.group[pool] == habits.group[first]:
                room[pool] = np.log(above - below) + habits.appeal[pool]
                if pool < pools:
                    present = look_at_pool(table.members, table.starts, pool, queues, b)[0]
                    room[pool] -= habits.aversion[pool] * present / (table.starts[pool + 1] - table.starts[pool])
            below = above
            highest = max(highest, room[pool])
        total = 0.0
        for pool in range(pools + 1):
            total += np.exp(room[pool] - highest)
            room[pool] = total
        pool = 0
        while pool < pools and room[pool] <= draws[b] * total:
            pool += 1
        actions[b] = look_at_pool(table.members, table.starts, pool, queues, b)[1] if pool < pools else 0
