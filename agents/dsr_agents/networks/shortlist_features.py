"""Any scenario's state as a fixed number of features, whatever the number and order of its services.

The services with the largest expected revenue form a shortlist, with one entry for identical services at one
queue length. Stored runs depend on these features: changing them needs a new run format.
"""

import math
from typing import NamedTuple

import numpy as np

from dsr_agents.networks.scenario_tables import (
    NEXT_4,
    NEXT_16,
    NEXT_64,
    PEAK,
    SERVED_TO_RECOVER,
    TO_THE_END,
    Tables,
    demand_of,
)
from dsr_gym.simulation.dynamics import LAST_LENGTH, N_PERIODS, N_SERVICES
from dsr_gym.support.arrays import Array, Bools, Floats, Ints
from dsr_gym.support.kernels.compilation import in_place_kernel, kernel_part


class Overall(NamedTuple):
    """The features of the whole state, in the network's order. Each is scaled or squashed to about -2 to 2.

    A service's *worth* is the expected revenue from sending a customer there, in units of the typical revenue. What it
    has *lost* is the worth that it would have if it were empty, minus that.
    """

    arrival_prob: float
    demand_next_4: float
    demand_next_16: float
    demand_next_64: float
    demand_to_the_end: float
    periods_left: float
    end_is_near: float
    n_services: float
    capacity_over_demand: float
    best_worth: float
    listed_share: float
    lost: float
    lost_and_regained_in_time: float
    lost_squared: float
    waiting_revenue: float
    services_over_85_percent_of_best: float
    services_over_60_percent_of_best: float
    services_over_30_percent_of_best: float


class Listed(NamedTuple):
    """The features of a service on the shortlist, in the network's order and scaled alike.

    `rivals_capacity` is that of the services that would be worth more than this one if they were empty.
    """

    exists: float
    worth: float
    share_of_best: float
    join_prob: float
    served_in_time: float
    revenue: float
    worth_kept_by_one_more: float
    join_prob_kept_by_one_more: float
    worth_if_empty: float
    lost: float
    capacity_over_demand: float
    can_still_serve: float
    queue: float
    rivals_capacity: float


LENGTH = 8
PER_SERVICE = len(Listed._fields)
OVERALL = len(Overall._fields)
EXISTS = Listed._fields.index("exists")
# Among many services, those that are worth most now are dear ones with a queue, which one more customer would spoil.
_PLACES_FOR_EMPTY = 4
# This factor puts a favoured service ahead of all others.
_FAVOUR = 1e9
# Beyond this many services, the sums become means.
_MOST_SUMMED = 30
# The features are capped at these values.
_MOST_PERIODS_LEFT = 300
_MOST_SERVICES = 50
_MOST_NEAR_BEST = 40
_MOST_CAPACITY_OVER_DEMAND = 5
_MOST_STILL_SERVED = 50
_MOST_QUEUE = 30


class _Room(NamedTuple):
    """Working space for one state: each service's worth now and if it were empty, its priority, and the shortlist."""

    now: Floats
    fresh: Floats
    priority: Floats
    chosen: Ints


def shortlist(tables: Tables, rows: Ints, period: Ints, queues: Ints, favoured: Bools) -> tuple[Array, Array, Ints]:
    """The overall features, each entry's features, and each entry's action, which is 0 for an empty entry.

    The `favoured` services come first, whatever they earn now.
    """
    batch, n = queues.shape
    overall = np.zeros((batch, OVERALL), np.float32)
    entries = np.zeros((batch, LENGTH, PER_SERVICE), np.float32)
    actions = np.zeros((batch, LENGTH), np.int64)
    room = _Room(now=np.empty(n), fresh=np.empty(n), priority=np.empty(n), chosen=np.zeros(LENGTH, np.int64))
    _describe(tables, rows, period, queues, favoured, room, overall, entries, actions)
    return overall, entries, actions


@in_place_kernel
def favour_empty_services(tables: Tables, rows: Ints, period: Ints, queues: Ints, favoured: Bools) -> None:
    """Mark the best empty services, of those that a queue makes no more attractive. Equal ones count once."""
    for b in range(len(queues)):
        row = rows[b]
        worth = tables.expected_reward[row, period[b], 0]
        last_taken = np.inf
        for _ in range(_PLACES_FOR_EMPTY):
            best = 0
            most = 0.0
            for j in range(tables.sizes[row, N_SERVICES]):
                k = tables.kind[row, j]
                if most < worth[k] < last_taken and queues[b, j] == 0 and tables.shape[row, 0, k, PEAK] == 0:
                    best = j
                    most = worth[k]
            favoured[b, best] |= most > 0
            last_taken = most


@kernel_part
def _rank(priority: Floats, kind: Ints, queues: Ints, revenue: Floats, chosen: Ints) -> int:
    """Fill `chosen` with the best services in falling order, and return their number."""
    listed = 0
    for j in range(len(kind)):
        if priority[j] <= 0 or (listed == LENGTH and priority[j] < priority[chosen[-1]]):
            continue
        place = 0
        repeated = False
        for i in range(listed):
            other = chosen[i]
            repeated |= (kind[other] == kind[j]) & (queues[other] == queues[j])
            tied = (priority[other] == priority[j]) & (revenue[other] >= revenue[j])
            place += (priority[other] > priority[j]) | tied
        if not repeated and place < LENGTH:
            listed = min(listed + 1, LENGTH)
            for i in range(listed - 1, place, -1):
                chosen[i] = chosen[i - 1]
            chosen[place] = j
    return listed


@in_place_kernel
def _describe(
    tables: Tables,
    rows: Ints,
    period: Ints,
    queues: Ints,
    favoured: Bools,
    room: _Room,
    overall: Array,
    entries: Array,
    actions: Ints,
) -> None:
    for b in range(len(queues)):
        row = rows[b]
        t = period[b]
        if t == tables.sizes[row, N_PERIODS] or tables.arrival[row, t] == 0:
            continue
        kind = tables.kind[row, : tables.sizes[row, N_SERVICES]]
        best = 0.0
        for j in range(len(kind)):
            room.now[j] = _worth(tables, row, t, queues[b, j], kind[j])
            room.fresh[j] = _worth(tables, row, t, 0, kind[j])
            room.priority[j] = room.now[j] * (_FAVOUR if favoured[b, j] else 1.0)
            best = max(best, room.now[j])
        best = best or 1.0
        listed = _rank(room.priority, kind, queues[b], tables.revenue[row], room.chosen)
        for column, value in enumerate(_overall(tables, row, t, queues[b], room, best, listed)):
            overall[b, column] = value
        for i in range(listed):
            j = room.chosen[i]
            actions[b, i] = j + 1
            for column, value in enumerate(_listed(tables, row, t, j, queues[b, j], room, best)):
                entries[b, i, column] = value


@kernel_part
def _worth(tables: Tables, row: int, t: int, queue: int, kind: int) -> float:
    length = min(queue, tables.expected_reward.shape[2] - 1)
    return tables.expected_reward[row, t, length, kind] * (1 / (tables.arrival[row, t] * tables.unit[row]))


@kernel_part
def _overall(tables: Tables, row: int, t: int, queues: Ints, room: _Room, best: float, listed: int) -> Overall:
    """The features of the whole state. Its sums over all services show the congestion beyond the shortlist."""
    n = tables.sizes[row, N_SERVICES]
    left = tables.sizes[row, N_PERIODS] - t
    capacity = lost = regained = lost_squared = waiting = 0.0
    over_85 = over_60 = over_30 = 0
    for j in range(n):
        now = room.now[j]
        fresh = room.fresh[j]
        rate = tables.rate[row, j]
        capacity += rate
        lost += fresh - now
        regained += (fresh - now) * min(rate * left / SERVED_TO_RECOVER, 1.0)
        lost_squared += fresh**2 - now**2
        waiting += min(queues[j], rate * left) * tables.revenue[row, j] / tables.unit[row]
        over_85 += now > 0.85 * best
        over_60 += now > 0.6 * best
        over_30 += now > 0.3 * best
    scale = 1 / max(n / _MOST_SUMMED, 1.0)
    return Overall(
        arrival_prob=tables.arrival[row, t],
        demand_next_4=tables.outlook[row, t, NEXT_4],
        demand_next_16=tables.outlook[row, t, NEXT_16],
        demand_next_64=tables.outlook[row, t, NEXT_64],
        demand_to_the_end=tables.outlook[row, t, TO_THE_END],
        periods_left=math.log(min(left, _MOST_PERIODS_LEFT)) / 2 - 1.5,
        end_is_near=2 / (1 + left / 4),
        n_services=math.log(min(n, _MOST_SERVICES)) / 2 - 1,
        capacity_over_demand=math.log(min(capacity / demand_of(tables, row, t), _MOST_CAPACITY_OVER_DEMAND) + 0.05),
        best_worth=best,
        listed_share=listed / LENGTH,
        lost=lost * scale / 2,
        lost_and_regained_in_time=regained * scale / 2,
        lost_squared=lost_squared * scale / 2,
        waiting_revenue=waiting * scale / 8,
        services_over_85_percent_of_best=math.log1p(min(over_85, _MOST_NEAR_BEST)) - 1,
        services_over_60_percent_of_best=math.log1p(min(over_60, _MOST_NEAR_BEST)) - 1,
        services_over_30_percent_of_best=math.log1p(min(over_30, _MOST_NEAR_BEST)) - 1,
    )


@kernel_part
def _listed(tables: Tables, row: int, t: int, j: int, queue: int, room: _Room, best: float) -> Listed:
    now = room.now[j]
    fresh = room.fresh[j]
    kind = tables.kind[row, j]
    rate = tables.rate[row, j]
    revenue = tables.revenue[row, j]
    unit = tables.unit[row]
    demand = demand_of(tables, row, t)
    left = tables.sizes[row, N_PERIODS] - t
    last = tables.sizes[row, LAST_LENGTH]
    chance = tables.join[row, min(queue, last), kind]
    rivals = 0.0
    for other in range(tables.sizes[row, N_SERVICES]):
        rivals += tables.rate[row, other] * (room.fresh[other] > now)
    return Listed(
        exists=1.0,
        worth=2 * now,
        share_of_best=4 * (now / best) - 3,
        join_prob=2 * chance - 1,
        served_in_time=2 * now * unit / (revenue * chance) - 1,
        revenue=min(revenue / unit, 5) - 1,
        worth_kept_by_one_more=3 * min(_worth(tables, row, t, queue + 1, kind) / now, 2) - 1.5,
        join_prob_kept_by_one_more=min(tables.join[row, min(queue + 1, last), kind] / chance, 2) * 2 - 1,
        worth_if_empty=min(fresh / best, 6) - 1,
        lost=2 * min((fresh - now) * chance / best, 3),
        capacity_over_demand=math.log(min(max(rate / demand, 0.01), _MOST_CAPACITY_OVER_DEMAND)) / 2 + 1,
        can_still_serve=math.log1p(min(rate * left / (queue + 1), _MOST_STILL_SERVED)) - 1,
        queue=math.log1p(min(queue, _MOST_QUEUE)),
        rivals_capacity=min(rivals / demand, 3),
    )
