"""Replaying whole days of a fitted scenario, under the log's own routing or under a rule."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dsr_baselines.policies.logged_routing import RoutingTable, route, routing_table
from dsr_gym.scenario.definition import Scenario
from dsr_gym.simulation import dynamics
from dsr_gym.simulation.batch import Simulator
from dsr_gym.simulation.random_bits import uniform
from dsr_gym.simulation.seed_ranges import Purpose, derive_seed
from dsr_gym.support.arrays import Bools, Floats, Ints
from dsr_gym.support.kernels.compilation import in_place_kernel
from dsr_logs.fitting.estimating.habits import Habits, reconsider
from dsr_logs.rules.priorities import Priority, RuleTable, apply_rule, rule_table

# Days are replayed until they hold this many customers, or take this many steps of one service.
_ENOUGH_CUSTOMERS = 200_000
_MOST_WORK = 2e8
_FEWEST_DAYS = 2
_USUAL_DAYS = 200
_MOST_DAYS = 4000
# The rest of a step costs about as much as this many services.
_STEP_OVERHEAD = 20
_BLIND = Habits(appeal=np.empty(0), aversion=np.empty(0), group=np.empty(0, np.int64))
# The rows of a part's sums.
_N_SUMS = 7
_JOINED, _SERVED, _PRESENT, _CAPACITY, _STAYS, _REVENUE, _QUEUEING = range(_N_SUMS)
# Added to the period, these give each choice draws of its own.
_HABIT_DRAWS = 2**32
_FOLLOW_DRAWS = 2**33


class Play(NamedTuple):
    """How to replay: the share `follow` of the customers follows the `rule`, and the others go where the log's did.

    `effort` multiplies the default number of days.
    """

    rule: Sequence[Priority] = ()
    follow: float = 0.0
    seed: int = 0
    effort: float = 1.0


class Replayed(NamedTuple):
    """Sums by part of the day and by day, and two means of a whole day.

    Attributes:
        present: counts a customer in every period from joining to leaving.
        capacity: the mean capacities ξ of the services that had someone to serve.
        stays: the periods that those who joined could expect to stay: their place in the queue over ξ, at least 1.
        queueing: the part of `present` that exceeds the servers of its pool.
        by_pool: the customers that each pool served.
        by_row: the customers for whom each row of the rule decided.
    """

    joined: Floats
    served: Floats
    present: Floats
    capacity: Floats
    stays: Floats
    revenue: Floats
    queueing: Floats
    by_pool: Floats
    by_row: Floats


class _Router(NamedTuple):
    """What chooses the actions, and the arrays that it works in."""

    table: RoutingTable
    habits: Habits
    rule: RuleTable
    follow: float
    draws: Floats
    follows: Bools
    actions: Ints
    rows: Ints
    room: Floats


def replay(scenario: Scenario, habits: Habits | None, play: Play, edges: Ints) -> Replayed:
    """Simulate many days, and sum them by part. Part i of the day runs from period `edges[i]` to `edges[i + 1]`."""
    days = days_to_replay(scenario, play.effort)
    table = routing_table(scenario)
    simulator = Simulator([scenario], days, "net")
    first_seed = derive_seed(play.seed, Purpose.REPLAY)
    simulator.seed(range(first_seed, first_seed + days))
    outputs = dynamics.Outputs(
        observations=simulator.reset(),
        rewards=np.empty(days),
        flags=np.empty((dynamics.N_FLAGS, days), bool),
        completed=simulator.queues.copy(),
    )
    model = simulator.step_model
    state = simulator.state
    router = _Router(
        table=table,
        habits=habits or _BLIND,
        rule=rule_table(play.rule, scenario),
        follow=float(play.follow),
        draws=np.empty(days),
        follows=np.empty(days, bool),
        actions=np.empty(days, np.int64),
        rows=np.empty(days, np.int64),
        room=np.empty(len(table.starts)),
    )
    rates = np.array([service.mean_capacity for service in scenario.services])
    sums = np.zeros((len(edges) - 1, _N_SUMS, days))
    by_service = np.zeros(scenario.n_services)
    by_row = np.zeros(len(play.rule))
    for part, periods in enumerate(np.diff(edges).tolist()):
        _replay_part(model, state, outputs, router, rates, periods, sums[part], by_service, by_row)
    by_pool = np.add.reduceat(by_service[table.members], table.starts[:-1])
    return Replayed(
        joined=sums[:, _JOINED],
        served=sums[:, _SERVED],
        present=sums[:, _PRESENT],
        capacity=sums[:, _CAPACITY],
        stays=sums[:, _STAYS],
        revenue=sums[:, _REVENUE],
        queueing=sums[:, _QUEUEING],
        by_pool=by_pool / days,
        by_row=by_row / days,
    )


def days_to_replay(scenario: Scenario, effort: float = 1.0) -> int:
    """The number of days to simulate. A count, unlike a clock, gives the same figures everywhere."""
    wanted = np.clip(_ENOUGH_CUSTOMERS / max(sum(scenario.arrival_prob), 1), _USUAL_DAYS, _MOST_DAYS)
    affordable = _MOST_WORK / (scenario.horizon * (scenario.n_services + _STEP_OVERHEAD))
    return int(max(effort * min(wanted, affordable), _FEWEST_DAYS))


@in_place_kernel
def _choose(router: _Router, state: dynamics.State) -> None:
    """Fill in `router.actions`. Each choice draws from the episode's seed, and no draw is one of the dynamics'."""
    seeds = state.clock[dynamics.SEED]
    periods = state.clock[dynamics.PERIOD]
    draws = router.draws
    for b in range(len(draws)):
        draws[b] = uniform(np.uint64(seeds[b]), periods[b])
    route(router.table, periods, state.queues, draws, router.actions)
    if len(router.habits.group) and router.follow < 1:
        for b in range(len(draws)):
            draws[b] = uniform(np.uint64(seeds[b]), periods[b] + _HABIT_DRAWS)
        reconsider(router.habits, router.table, periods, state.queues, draws, router.actions, router.room)
    for b in range(len(draws)):
        router.follows[b] = uniform(np.uint64(seeds[b]), periods[b] + _FOLLOW_DRAWS) < router.follow
    apply_rule(router.rule, periods, state.queues, router.follows, router.actions, router.rows)


@in_place_kernel
def _replay_part(
    model: dynamics.StepModel,
    state: dynamics.State,
    outputs: dynamics.Outputs,
    router: _Router,
    rates: Floats,
    periods: int,
    sums: Floats,
    by_service: Floats,
    by_row: Floats,
) -> None:
    """Play so many `periods`, and add to the sums. A day of a long log has too many for a loop in Python."""
    actions = router.actions
    # A fitted scenario lists its services pool by pool.
    starts = router.table.starts
    for _ in range(periods):
        _choose(router, state)
        dynamics.advance(model, state, actions, outputs)
        for b in range(len(actions)):
            served = 0
            present = 0
            capacity = 0.0
            for pool in range(len(starts) - 1):
                beyond_servers = 0
                for j in range(starts[pool], starts[pool + 1]):
                    there = outputs.completed[b, j] + state.queues[b, j]
                    served += outputs.completed[b, j]
                    present += there
                    beyond_servers += there - 1
                    capacity += rates[j] * (there > 0)
                    by_service[j] += outputs.completed[b, j]
                sums[_QUEUEING, b] += max(beyond_servers, 0)
            sums[_JOINED, b] += outputs.flags[dynamics.JOINED, b]
            sums[_SERVED, b] += served
            sums[_PRESENT, b] += present
            sums[_CAPACITY, b] += capacity
            sums[_REVENUE, b] += outputs.rewards[b]
            if outputs.flags[dynamics.JOINED, b]:
                j = actions[b] - 1
                sums[_STAYS, b] += max((outputs.completed[b, j] + state.queues[b, j]) / rates[j], 1.0)
            if router.rows[b] >= 0:
                by_row[router.rows[b]] += outputs.flags[dynamics.ARRIVED, b]
