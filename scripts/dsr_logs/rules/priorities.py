"""A list of priorities, and how kernels apply it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dsr_gym.scenario.definition import Scenario
from dsr_gym.scenario.file_format import SECONDS_IN_A_DAY
from dsr_gym.support import limits
from dsr_gym.support.arrays import Bools, Ints
from dsr_gym.support.errors import ScenarioError
from dsr_gym.support.kernels.compilation import in_place_kernel, kernel_part
from dsr_gym.support.wording import printable
from dsr_logs.reading.values import word_key
from dsr_logs.wording import listed

_EVERYONE = -1
_NO_GROUP = -2
_NO_ROW = -1


class Priority(NamedTuple):
    """One row of a rule: recommend `service` if at most `max_present` customers are there.

    It applies from `start` until just before `end`, in seconds from midnight, and all day if those are equal. With a
    `group`, it applies only to the customers of that group.
    """

    start: int
    end: int
    service: str
    max_present: int
    group: str = ""


class RuleTable(NamedTuple):
    """A rule as arrays, for kernels.

    Attributes:
        applies: by period and row.
        most, group: each row's `max_present`, and the number of its group.
        members, starts: row i has the services `members[starts[i]:starts[i + 1]]`.
        group_of: a customer's group, by the action that the log's routing takes for that customer.
    """

    applies: Bools
    most: Ints
    group: Ints
    members: Ints
    starts: Ints
    group_of: Ints


def rule_table(rows: Sequence[Priority], scenario: Scenario) -> RuleTable:
    """The table of these rows in a scenario.

    Raises `ScenarioError` if the rule names a service, a group or a time that the scenario does not know.
    """
    # The tables of results, and the rule's file, spell out control characters.
    pools: dict[str, list[int]] = {}
    for number, service in enumerate(scenario.services):
        pools.setdefault(printable(service.name or ""), []).append(number)
    pools = {printable(name): [number] for number, name in enumerate(scenario.service_names)} | pools
    groups = {name: printable(group) for name, group in scenario.routing.groups} if scenario.routing else {}
    numbers = {group: number for number, group in enumerate(dict.fromkeys(groups.values()))}
    members = [pools[name] for name in _matched("service", [row.service for row in rows], list(pools))]
    row_groups = _matched("group", [row.group for row in rows], ["", *numbers])
    group_of = [numbers.get(groups.get(service.name or "", ""), _NO_GROUP) for service in scenario.services]
    return RuleTable(
        applies=_applies(rows, scenario),
        most=np.array([row.max_present for row in rows], np.int64),
        group=np.array([numbers.get(group, _EVERYONE) for group in row_groups], np.int64),
        members=np.array([number for pool in members for number in pool], np.int64),
        starts=np.cumsum([0, *map(len, members)]),
        group_of=np.array([_NO_GROUP, *group_of], np.int64),
    )


def _matched(thing: str, names: Sequence[str], known: Sequence[str]) -> list[str]:
    """The scenario's spelling of each name. A spreadsheet may have given it a capital letter."""
    spellings = {}
    for name in dict.fromkeys(names):
        found = [printable(name)] if printable(name) in known else [k for k in known if word_key(k) == word_key(name)]
        if len(found) != 1:
            has = listed([own for own in known if own]) or "none"
            raise ScenarioError(f"the rule names the {thing} {name!r}, but the scenario has {has}")
        spellings[name] = found[0]
    return [spellings[name] for name in names]


def _applies(rows: Sequence[Priority], scenario: Scenario) -> Bools:
    """Whether each row applies, by period and row."""
    limits.check_table("the rule's times", scenario.horizon * len(rows), 1, "fewer rows or periods")
    routing = scenario.routing
    applies = np.ones((scenario.horizon, len(rows)), bool)
    for number, row in enumerate(rows):
        if length := (row.end - row.start) % SECONDS_IN_A_DAY:
            if not (routing and routing.seconds):
                raise ScenarioError(
                    "the rule names times of day, but this scenario has no clock; "
                    "fit its log again, or leave the columns from and to empty"
                )
            clock = np.round(routing.opens + routing.seconds * np.arange(scenario.horizon), 3)
            applies[:, number] = (clock - row.start) % SECONDS_IN_A_DAY < length
    return applies


@kernel_part
def look_at_pool(members: Ints, starts: Ints, pool: int, queues: Ints, b: int) -> tuple[int, int]:
    """The number of customers in a pool in episode `b`, and the action that sends one more to its shortest queue."""
    present = 0
    shortest = members[starts[pool]]
    for place in range(starts[pool], starts[pool + 1]):
        present += queues[b, members[place]]
        if queues[b, members[place]] < queues[b, shortest]:
            shortest = members[place]
    return present, shortest + 1


@in_place_kernel
def apply_rule(table: RuleTable, periods: Ints, queues: Ints, follows: Bools, actions: Ints, rows: Ints) -> None:
    """Replace the log's `actions` for the customers who follow the rule. `rows` gets the row that decided, or -1."""
    for b in range(len(actions)):
        rows[b] = _NO_ROW
        if not follows[b]:
            continue
        period = min(periods[b], len(table.applies) - 1)
        group = table.group_of[actions[b]]
        actions[b] = 0
        for row in range(len(table.most)):
            if table.applies[period, row] and (table.group[row] == _EVERYONE or table.group[row] == group):
                present, action = look_at_pool(table.members, table.starts, row, queues, b)
                if present <= table.most[row]:
                    actions[b] = action
                    rows[b] = row
                    break
