"""What the general agent sees of joining curves that rise: which crowds there are, and what another would take.

All of these features are 0 where no curve rises. Stored runs depend on them: changing them needs a new run format.
"""

import math
from typing import NamedTuple

import numpy as np

from dsr_agents.networks.scenario_tables import (
    CLIMB,
    JOINS,
    LOWEST,
    MARGIN,
    NEXT_4,
    NEXT_16,
    NEXT_64,
    PEAK,
    RECOMMENDATIONS,
    SPANS,
    TINY,
    Tables,
    demand_of,
)
from dsr_gym.simulation.dynamics import LAST_LENGTH, N_PERIODS, N_SERVICES
from dsr_gym.support.arrays import Array, Bools, Floats, Ints
from dsr_gym.support.kernels.compilation import in_place_kernel, kernel_part


class AllCrowds(NamedTuple):
    """The features of all crowds together, in the network's order.

    A service's *upkeep* is the share of all customers that keeps its crowd there, and its *promise* is the most that a
    recommendation earns on average if the service is recommended for one of the `SPANS`.
    """

    upkeep: float
    upkeep_by_worth: float
    best_promise: float
    any_curve_rises: float


class Crowd(NamedTuple):
    """The features of one service whose curve rises, in the network's order. Each is scaled to about -2 to 2.

    The *lift* is the share of its best chance of joining that a crowd brings, and the *climb* is the number of
    recommendations in a row that gathers one. The last six say, for each of the `SPANS`, how much more than now a
    recommendation earns if the service keeps being recommended, and what one more customer adds to that span's revenue.
    """

    lift: float
    worth_of_lift: float
    promise: float
    customers_to_peak: float
    climb_left: float
    climb_over_time_left: float
    gathered: float
    join_prob_gained: float
    risk_of_dispersing: float
    whole_climb: float
    upkeep_of_better_crowds: float
    upkeep_of_better_services: float
    gain_over_4: float
    gain_over_16: float
    gain_over_64: float
    one_more_over_4: float
    one_more_over_16: float
    one_more_over_64: float


CROWDS_OVERALL = len(AllCrowds._fields)
PER_CROWD = len(Crowd._fields)
_BETTER_CROWDS = Crowd._fields.index("upkeep_of_better_crowds")
_BETTER_SERVICES = Crowd._fields.index("upkeep_of_better_services")
_WORTH, _UPKEEP, _GATHERED, _PROMISE = range(4)
_GRADES = 4
_MEASURES = 6
CROWD_SUMS = _GRADES * _MEASURES
# This many places on the shortlist are kept for services that may earn little now, and much with a crowd.
_HOPEFUL_PLACES = 3
# The features are capped at these values.
_MOST_TO_PEAK = 8
_MOST_PAST_PEAK = 3
_MOST_CLIMB = 300
_MOST_UPKEEP = 2
_MOST_TOTAL_UPKEEP = 3.0


class Crowds(NamedTuple):
    """What there is to see of the crowds in a batch of states.

    Attributes:
        overall: `AllCrowds`, (B, CROWDS_OVERALL).
        by_service: each `Crowd`, (B, n, PER_CROWD), without the two features that compare it with the others.
        standing: what services are compared by, (B, 4, n): their worth, upkeep, share gathered and promise.
        hopeful: the services that must be on the shortlist, (B, n).
        sums: for the critic, six measures of the crowds, summed within four grades of revenue, (B, CROWD_SUMS).
    """

    overall: Array
    by_service: Array
    standing: Floats
    hopeful: Bools
    sums: Array


def crowd_features(tables: Tables, rows: Ints, period: Ints, queues: Ints) -> Crowds:
    """Describe the crowds of these states, each of the scenario in its row."""
    batch, n = queues.shape
    crowds = Crowds(
        overall=np.zeros((batch, CROWDS_OVERALL), np.float32),
        by_service=np.zeros((batch, n, PER_CROWD), np.float32),
        standing=np.zeros((batch, 4, n)),
        hopeful=np.zeros((batch, n), bool),
        sums=np.zeros((batch, CROWD_SUMS), np.float32),
    )
    _describe(tables, rows, period, queues, crowds)
    return crowds


def crowd_entries(crowds: Crowds, actions: Ints) -> Array:
    """The features of the services on a shortlist, (B, entries, PER_CROWD)."""
    entries = np.zeros((*actions.shape, PER_CROWD), np.float32)
    _fill_entries(crowds, actions, entries)
    return entries


@in_place_kernel
def _describe(tables: Tables, rows: Ints, period: Ints, queues: Ints, crowds: Crowds) -> None:
    for b in range(len(queues)):
        row = rows[b]
        t = period[b]
        if t < tables.sizes[row, N_PERIODS] and tables.arrival[row, t] > 0:
            _describe_each(tables, row, t, queues[b], crowds.standing[b], crowds.by_service[b], crowds.sums[b])
            _sum_up(crowds.standing[b], crowds.overall[b], crowds.hopeful[b])


@kernel_part
def _describe_each(
    tables: Tables, row: int, t: int, queues: Ints, standing: Floats, features: Array, sums: Array
) -> None:
    """Fill in each service's standing and features in one state, and add its measures to the critic's sums."""
    last = tables.sizes[row, LAST_LENGTH]
    left = tables.sizes[row, N_PERIODS] - t
    join = tables.join[row]
    shape = tables.shape[row]
    for j in range(tables.sizes[row, N_SERVICES]):
        k = tables.kind[row, j]
        top = int(shape[0, k, PEAK])
        if top == 0:
            continue
        q = min(queues[j], last)
        peak = int(shape[q, k, PEAK])
        climb = shape[q, k, CLIMB]
        whole_climb = shape[0, k, CLIMB]
        price = tables.revenue[row, j] / tables.unit[row]
        worth = tables.revenue[row, j] * join[top, k] / tables.unit[row]
        gathered = 1.0 if q >= top else 1 - climb / whole_climb
        lift = 1 - join[0, k] / join[top, k]
        empty = tables.persisting[row, 0, k]
        here = tables.persisting[row, q, k]
        longer = tables.persisting[row, min(q + 1, last), k]
        earned_now = price * join[q, k]
        promise = 0.0
        for span in range(len(SPANS)):
            if peak > q and join[q, k] > 0 and SPANS[span] <= 2 * left:
                promise = max(promise, _earned(price, here, span))
        standing[_WORTH, j] = worth
        standing[_UPKEEP, j] = min(tables.rate[row, j] / (join[top, k] * demand_of(tables, row, t)), _MOST_UPKEEP)
        standing[_GATHERED, j] = gathered
        standing[_PROMISE, j] = promise
        crowd = Crowd(
            lift=lift,
            worth_of_lift=2 * worth * lift,
            promise=2 * promise,
            customers_to_peak=min(peak - q, _MOST_TO_PEAK) / 2,
            climb_left=math.log1p(min(climb, _MOST_CLIMB)) / 2,
            climb_over_time_left=2 * climb / (climb + left),
            gathered=2 * gathered * lift,
            join_prob_gained=2 * max(join[q, k] - shape[q, k, LOWEST], 0),
            risk_of_dispersing=2 * lift * (q >= top) / (1 + shape[q, k, MARGIN]),
            whole_climb=lift * math.log1p(min(whole_climb, _MOST_CLIMB)) / 2,
            upkeep_of_better_crowds=0.0,
            upkeep_of_better_services=0.0,
            gain_over_4=4 * (_earned(price, here, NEXT_4) - earned_now),
            gain_over_16=4 * (_earned(price, here, NEXT_16) - earned_now),
            gain_over_64=4 * (_earned(price, here, NEXT_64) - earned_now),
            one_more_over_4=math.asinh(earned_now * (longer[JOINS, NEXT_4] - here[JOINS, NEXT_4])),
            one_more_over_16=math.asinh(earned_now * (longer[JOINS, NEXT_16] - here[JOINS, NEXT_16])),
            one_more_over_64=math.asinh(earned_now * (longer[JOINS, NEXT_64] - here[JOINS, NEXT_64])),
        )
        for column, feature in enumerate(crowd):
            features[j, column] = feature

        grade = min(max(2 * worth - 1, 0.0), 1.0) * (_GRADES - 1)
        lower = min(int(grade), _GRADES - 2)
        value = worth * lift
        measures = (
            price * (here[JOINS, NEXT_4] - empty[JOINS, NEXT_4]),
            price * (here[JOINS, NEXT_16] - empty[JOINS, NEXT_16]) * min(left / SPANS[NEXT_16], 1) / 2,
            price * (here[JOINS, NEXT_64] - empty[JOINS, NEXT_64]) * min(left / SPANS[NEXT_64], 1) / 2,
            value * min(q, top) / top,
            value * (q >= top),
            value * min(max(q - top, 0), _MOST_PAST_PEAK),
        )
        for m in range(_MEASURES):
            sums[lower * _MEASURES + m] += measures[m] * (lower + 1 - grade)
            sums[(lower + 1) * _MEASURES + m] += measures[m] * (grade - lower)


@kernel_part
def _earned(price: float, persisting: Floats, span: int) -> float:
    """What one recommendation earns on average, if the service keeps being recommended for one of the `SPANS`."""
    return price * persisting[JOINS, span] / max(persisting[RECOMMENDATIONS, span], TINY)


@kernel_part
def _sum_up(standing: Floats, overall: Array, hopeful: Bools) -> None:
    """Fill in the features of all crowds together, and mark the services with the most promise as hopeful."""
    worth = standing[_WORTH]
    promise = standing[_PROMISE]
    upkeep = upkeep_by_worth = best_promise = 0.0
    any_rises = False
    for j in range(len(worth)):
        if worth[j] > 0:
            own = standing[_UPKEEP, j] * standing[_GATHERED, j]
            upkeep += own
            upkeep_by_worth += own * worth[j]
            best_promise = max(best_promise, promise[j])
            any_rises = True
    together = AllCrowds(
        upkeep=min(upkeep, _MOST_TOTAL_UPKEEP),
        upkeep_by_worth=min(upkeep_by_worth, _MOST_TOTAL_UPKEEP),
        best_promise=2 * best_promise,
        any_curve_rises=1.0 if any_rises else 0.0,
    )
    for column, feature in enumerate(together):
        overall[column] = feature
    for _ in range(_HOPEFUL_PLACES):
        best = 0
        most = 0.0
        for j in range(len(worth)):
            if promise[j] > most and not hopeful[j]:
                best = j
                most = promise[j]
        hopeful[best] |= most > 0


@in_place_kernel
def _fill_entries(crowds: Crowds, actions: Ints, entries: Array) -> None:
    for b in range(len(actions)):
        worth = crowds.standing[b, _WORTH]
        upkeep = crowds.standing[b, _UPKEEP]
        gathered = crowds.standing[b, _GATHERED]
        for i in range(actions.shape[1]):
            j = actions[b, i] - 1
            if j < 0 or worth[j] == 0:
                continue
            for feature in range(PER_CROWD):
                entries[b, i, feature] = crowds.by_service[b, j, feature]
            # A crowd is worth gathering only while the better ones leave customers over.
            better_crowds = better_services = 0.0
            for other in range(len(worth)):
                better_crowds += upkeep[other] * gathered[other] * (worth[other] > worth[j])
                better_services += upkeep[other] * (worth[other] > worth[j])
            entries[b, i, _BETTER_CROWDS] = min(better_crowds, _MOST_UPKEEP)
            entries[b, i, _BETTER_SERVICES] = min(better_services, _MOST_UPKEEP)
