"""From a fitted scenario to a short rule.

The price index gives a gain for each period, service and queue length. Summed over a stretch of the day and sorted,
those gains are a list of priorities.
"""

import itertools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dsr_baselines.lp.method_choice import rough_solution
from dsr_baselines.planner.policy import Planner
from dsr_baselines.policies.price_index import gain_table
from dsr_gym import Scenario, evaluate
from dsr_gym.scenario.file_format import SECONDS_IN_A_DAY
from dsr_gym.scenario.routing import Routing
from dsr_gym.simulation.model_arrays import model_of
from dsr_gym.support.arrays import Bools, Floats, Ints
from dsr_logs.advice.availability import closed_on_some_days, little_known, open_in_parts
from dsr_logs.advice.prices import with_trusted_prices
from dsr_logs.fitting.checking.check import Evidence
from dsr_logs.fitting.checking.replay import Play, days_to_replay, replay
from dsr_logs.rules.policy import Rule
from dsr_logs.rules.priorities import Priority

_ADDED_CUTS = (0, 1, 3)
_MOST_BORDERS = 48
_MOST_ROWS = 400
# A longer rule must earn this much more; and the last rows go if no more than this share of customers needs them.
_WORTH_MORE_ROWS = 0.003
_RARELY = 0.003
NO_LIMIT = 999
# For a comparison with the planner: the periods of all groups together, and those times its states.
_MOST_TO_COMPARE = 50_000
_PLANNER_WORK = 20_000_000
# The days that all groups together replay, as multiples of the default.
_PLANNING_EFFORT = 0.3
_COMPARING_EFFORT = 2
# A trace of demand keeps a group valid on days without its customers.
_TRACE = 1e-9
_ROUND_MINUTES = (1, 5, 10, 15, 30, 60)


class Plan(NamedTuple):
    """A rule's rows. `part_time` names the services that it uses only in the hours in which the log shows them."""

    rows: tuple[Priority, ...]
    part_time: list[str]


class _Candidate(NamedTuple):
    """A rule that was tried: its mean revenue, each stretch's rows, and the customers for whom each row decided."""

    revenue: float
    lists: list[list[Priority]]
    uses: list[Floats]


def plan_rule(evidence: Evidence) -> Plan:
    """Plan each group's rows, at the prices and with the services that the log gives reason to trust."""
    parts = _by_group(with_trusted_prices(evidence), little_known(evidence) | closed_on_some_days(evidence))
    times, periods = _borders(evidence.scenario)
    is_open = open_in_parts(evidence, periods)
    rows = []
    for group, part in parts.items():
        hours = np.column_stack([is_open[name] for name, _ in _routing(part).sent])
        planned = _plan(part, times, periods, hours, effort=_PLANNING_EFFORT / len(parts))
        rows += [row._replace(group=group) for row in planned]
    # Where nothing earns anything, a rule's file still needs a row.
    rows = rows or [_take_everybody(evidence.log.names[0], times)]
    return Plan(tuple(rows), sorted({row.service for row in rows if not is_open[row.service].all()}))


def given_up(scenario: Scenario, rows: tuple[Priority, ...]) -> float | None:
    """The share that the rule earns less than the planner; None if that would take too long."""
    parts = _by_group(scenario, set())
    earned = 0.0
    best = 0.0
    if len(parts) * scenario.horizon > _MOST_TO_COMPARE:
        return None
    for group, part in parts.items():
        rule = Rule(part, [row._replace(group="") for row in rows if row.group == group])
        episodes = days_to_replay(part, _COMPARING_EFFORT / len(parts))
        planner = Planner(part, max_states=_PLANNER_WORK // (len(parts) * part.horizon), rough=True)
        # On the same episodes, most of the noise cancels.
        of_rule = evaluate(rule, part, episodes).mean
        of_planner = evaluate(planner, part, episodes).mean
        earned += of_rule
        best += max(of_rule, of_planner)
    return 1 - earned / best if best else 0.0


def _take_everybody(service: str, times: list[int]) -> Priority:
    """The row that sends every customer to one service, from the first of these times to the last."""
    return Priority(start=times[0], end=times[-1], service=service, max_present=NO_LIMIT)


def _routing(scenario: Scenario) -> Routing:
    assert scenario.routing is not None, "a fitted scenario has one"
    return scenario.routing


def _by_group(scenario: Scenario, left_out: set[str]) -> dict[str, Scenario]:
    """A scenario for each group. Groups share no customers and no services, so each is a problem of its own."""
    routing = _routing(scenario)
    parts = {}
    groups = dict(routing.groups)
    everyone = np.sum([routing.unsent, *(own for _, own in routing.sent)], axis=0)
    for group in dict.fromkeys(groups.values() or [""]):
        sent = {name: np.maximum(own, _TRACE) for name, own in routing.sent if groups.get(name, "") == group}
        share = np.minimum(np.sum(list(sent.values()), axis=0) / np.maximum(everyone, 1), 1) if groups else 1.0
        known = {name: tuple(own) for name, own in sent.items() if name not in left_out or left_out >= set(sent)}
        parts[group] = replace(
            scenario,
            arrival_prob=scenario.arrival_prob * np.repeat(share * np.ones(len(everyone)), routing.periods),
            services=tuple(service for service in scenario.services if service.name in known),
            routing=replace(routing, sent=tuple(known.items()), groups=()),
        )
    return parts


def _plan(scenario: Scenario, times: list[int], periods: Ints, is_open: Bools, effort: float) -> list[Priority]:
    """The rule with the fewest stretches that earns about as much as any. `is_open` is by part of the day and pool."""
    pools = [name for name, _ in _routing(scenario).sent]
    names = [service.name for service in scenario.services]
    if len(pools) == 1 and is_open.all():
        return [_take_everybody(pools[0], times)]
    model = model_of(scenario)
    servers = {name: names.count(name) for name in pools}
    gains = np.add.reduceat(gain_table(model, rough_solution(scenario).prices)[0], periods)
    gains = gains[:, :, model.kind[list(map(names.index, pools))]] * is_open[:, None, :]
    customers = np.add.reduceat(scenario.arrival_prob, periods)
    openings = [0, *(1 + np.flatnonzero(np.diff(is_open, axis=0).any(axis=1))).tolist(), len(periods)]
    candidates = []
    for added in _ADDED_CUTS:
        lists = [
            _priorities(servers, gains[first:last].sum(axis=0), times[first], times[last])
            for first, last in itertools.pairwise(_cuts(gains, customers, openings, added))
        ]
        play = Play(rule=[row for own in lists for row in own], follow=1, effort=effort)
        played = replay(scenario, None, play, np.array([0, scenario.horizon]))
        uses = np.split(played.by_row, np.cumsum(list(map(len, lists))))
        candidates.append(_Candidate(revenue=played.revenue.mean(), lists=lists, uses=uses))
    enough = (1 - _WORTH_MORE_ROWS) * max(candidate.revenue for candidate in candidates)
    chosen = next(candidate for candidate in candidates if candidate.revenue >= enough)
    stretches = zip(chosen.lists, chosen.uses, strict=False)
    return [row for own, used in stretches if own for row in _shortened(own, used, scenario)]


def _borders(scenario: Scenario) -> tuple[list[int], Ints]:
    """Round times of day from the first arrival to the last; and the period in which each but the last falls."""
    routing = _routing(scenario)
    seconds = routing.seconds or 1
    open_periods = int(np.flatnonzero(scenario.arrival_prob).max(initial=0)) + 1
    start = math.floor(routing.opens / 60) * 60
    end = min(math.ceil((routing.opens + open_periods * seconds) / 60) * 60, start + SECONDS_IN_A_DAY)
    least = max((end - start) / _MOST_BORDERS, seconds)
    step = next((60 * minutes for minutes in _ROUND_MINUTES if 60 * minutes >= least), SECONDS_IN_A_DAY)
    inner = [time for time in range(0, end, step) if 0 < (time - routing.opens) / seconds <= open_periods - 1]
    periods = np.ceil(np.round((np.array([routing.opens, *inner]) - routing.opens) / seconds, 6)).astype(np.int64)
    return [time % SECONDS_IN_A_DAY for time in (start, *inner, end)], periods


def _cuts(gains: Floats, customers: Floats, cuts: list[int], added: int) -> list[int]:
    """The `cuts` and some more, between which the gains of one customer are as alike as can be."""
    sums = np.cumsum([np.zeros(gains[0].size), *gains.reshape(len(gains), -1)], axis=0)
    weights = np.cumsum([0, *customers])

    def explained(cuts: list[int]) -> float:
        return float((np.diff(sums[cuts], axis=0) ** 2).sum(axis=1) @ (1 / np.maximum(np.diff(weights[cuts]), 1e-12)))

    for _ in range(min(added, len(gains) + 1 - len(cuts))):
        cuts = max((sorted([*cuts, cut]) for cut in range(len(gains)) if cut not in cuts), key=explained)
    return cuts


def _priorities(servers: dict[str, int], gains: Floats, start: int, end: int) -> list[Priority]:
    """The rows for one stretch of the day, best first, from its `gains` by queue length and pool.

    A pool has a queue of at most q if fewer than q + 1 a server are present.
    """
    pools = list(servers)
    falling = np.minimum.accumulate(gains)
    order = np.argsort(-falling, axis=None, kind="stable")[: min(np.count_nonzero(falling > 0), _MOST_ROWS)]
    steps = (divmod(place, len(pools)) for place in order.tolist())
    rows = [
        Priority(start=start, end=end, service=pools[pool], max_present=servers[pools[pool]] * (length + 1) - 1)
        for length, pool in steps
    ]
    return [list(run)[-1] for _, run in itertools.groupby(rows, lambda row: row.service)]


def _shortened(rows: list[Priority], used: Floats, scenario: Scenario) -> list[Priority]:
    """Replace the rows that are seldom reached by one that takes everybody, at the fastest service that is kept."""
    reaching = np.cumsum(used[::-1])[::-1]
    kept = rows[: max(int(np.sum(reaching > _RARELY * used.sum())), 1)]
    fastest = max(kept, key=lambda row: sum(s.mean_capacity for s in scenario.services if s.name == row.service))
    last = fastest._replace(max_present=max(NO_LIMIT, *(row.max_present for row in kept)))
    return [*(kept[:-1] if kept[-1].service == last.service else kept), last]
