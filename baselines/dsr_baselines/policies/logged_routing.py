"""Sending customers as a log did."""

from typing import NamedTuple

import numpy as np

from dsr_gym.scenario.definition import Scenario
from dsr_gym.support.arrays import Floats, Ints
from dsr_gym.support.errors import ScenarioError
from dsr_gym.support.kernels.compilation import in_place_kernel


class RoutingTable(NamedTuple):
    """A log's routing, as arrays for `route`.

    Attributes:
        stretch: of each period, (T,).
        thresholds: by stretch and pool, the share of customers who go to that pool or an earlier one.
        members, starts: pool i has the services `members[starts[i]:starts[i + 1]]`.
    """

    stretch: Ints
    thresholds: Floats
    members: Ints
    starts: Ints


def routing_table(scenario: Scenario) -> RoutingTable:
    """Build the table of the scenario's routing.

    Raises `ScenarioError` where there is no routing, or the scenario was edited so that it no longer fits.
    """
    routing = scenario.routing
    if routing is None:
        raise ScenarioError("this scenario holds no log's routing; dsr fit writes one")
    if sum(routing.periods) != scenario.horizon:
        raise ScenarioError(f"the log's routing covers {sum(routing.periods):,} periods, not {scenario.horizon:,}")
    pools: dict[str | None, list[int]] = {name: [] for name, _ in routing.sent}
    for number, service in enumerate(scenario.services):
        pools.get(service.name, []).append(number)
    for name, members in pools.items():
        if not members:
            raise ScenarioError(f"the log's routing sends customers to {name!r}, and no service has that name")
    customers = np.array([*(numbers for _, numbers in routing.sent), routing.unsent]).T
    # Where the log had nobody, the whole day's proportions stand in.
    customers[~customers.any(axis=1)] = customers.sum(axis=0)
    running = np.cumsum(customers, axis=1)
    return RoutingTable(
        stretch=np.repeat(np.arange(len(routing.periods)), routing.periods),
        thresholds=running[:, :-1] / running[:, -1:],
        members=np.concatenate(list(pools.values())),
        starts=np.cumsum([0, *map(len, pools.values())]),
    )


@in_place_kernel
def route(table: RoutingTable, periods: Ints, queues: Ints, draws: Floats, actions: Ints) -> None:
    """Fill in `actions`: each draw chooses a pool, or none, and the customer goes to its shortest queue."""
    for b in range(len(actions)):
        stretch = table.stretch[min(periods[b], len(table.stretch) - 1)]
        low, high = 0, table.thresholds.shape[1]
        while low < high:
            middle = (low + high) // 2
            if draws[b] < table.thresholds[stretch, middle]:
                high = middle
            else:
                low = middle + 1
        actions[b] = 0
        if low < table.thresholds.shape[1]:
            shortest = table.members[table.starts[low]]
            for place in range(table.starts[low] + 1, table.starts[low + 1]):
                if queues[b, table.members[place]] < queues[b, shortest]:
                    shortest = table.members[place]
            actions[b] = shortest + 1
