"""A scenario as arrays. Periods count from 0 here, and identical services share one *kind*."""

import math
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from dsr_gym.scenario.added_fields import unknown_fields
from dsr_gym.scenario.definition import Scenario, Service
from dsr_gym.simulation.expected_rewards import ExpectedRewards, tabulate_expected_rewards
from dsr_gym.simulation.parameters import Parameters, first_rows
from dsr_gym.support import limits
from dsr_gym.support.arrays import Floats, Ints, frozen
from dsr_gym.support.errors import ScenarioError

# An exponential curve counts as 0 once it has fallen by this factor.
_VANISHED = 1e-30
# The arrays cover this queue length even where no episode can reach it.
_LEAST_LENGTH = 64


class ModelArrays:
    """Read-only arrays of one scenario; get them with `model_of`.

    Its arrays are those that `Parameters` describes, with `count` for `members`. Kernels take them as `parameters`.
    With `any_period`, they also cover episodes that have the initial queues in a later period than the first.
    """

    def __init__(self, scenario: Scenario, any_period: bool = False) -> None:
        self.scenario = scenario
        self._any_period = any_period
        self.horizon = scenario.horizon
        self.n_services = scenario.n_services
        numbers: dict[Service, int] = {}
        nameless = (s if s.name is None else replace(s, name=None) for s in scenario.services)
        kind = [numbers.setdefault(service, len(numbers)) for service in nameless]
        self.kinds = tuple(numbers)
        self.kind = frozen(np.array(kind, dtype=np.int64))
        self.arrival = frozen(np.array(scenario.arrival_prob, dtype=float))
        self.revenue = frozen(np.array([s.revenue for s in self.kinds], dtype=float))
        self.initial = frozen(np.array([s.initial_queue for s in self.kinds], dtype=np.int64))
        self.rate = frozen(np.array([s.mean_capacity for s in self.kinds]))
        self.longest = max(max(s.initial_queue for s in self.kinds) + self.horizon, _LEAST_LENGTH)
        self.join = frozen(self._joining())
        self.capacity = frozen(self._capacities())
        at_least = np.zeros((len(self.capacity) + 1, len(self.kinds)))
        at_least[:-1] = self.capacity[::-1].cumsum(axis=0)[::-1]
        self.at_least = frozen(at_least / at_least[0])

    # The dynamics need none of these three, and an environment may build a model for every episode.
    @cached_property
    def count(self) -> Ints:
        return frozen(np.bincount(self.kind))

    @cached_property
    def sizes(self) -> Ints:
        return frozen(np.flatnonzero(self.capacity.any(axis=1)))

    @cached_property
    def parameters(self) -> Parameters:
        return Parameters(
            arrival=self.arrival,
            kind=self.kind,
            members=self.count,
            revenue=self.revenue,
            initial=self.initial,
            rate=self.rate,
            join=self.join,
            capacity=self.capacity,
            at_least=self.at_least,
            sizes=self.sizes,
        )

    def _joining(self) -> Floats:
        """a(q) by queue length and kind, up to the length from which no curve changes or no queue can be longer."""
        decay = math.log(self.scenario.gamma or math.e)
        fall = -math.log(_VANISHED)
        lengths = [
            len(s.join_curve) if s.join_curve else math.ceil(fall * rate / decay) + 1
            for s, rate in zip(self.kinds, self.rate.tolist(), strict=True)
        ]
        rows = min(max(lengths), self.longest + 1)
        limits.check_table("the joining probabilities", rows * len(self.kinds))
        queue = np.arange(rows)[:, None]
        # A service with a curve of its own may have the rate 0. Its column is replaced below.
        with np.errstate(all="ignore"):
            join = np.exp(-decay * queue / self.rate) * [s.join_prob or 0.0 for s in self.kinds]
        join[queue >= [min(max(length - 1, 1), rows) for length in lengths]] = 0
        for k, service in enumerate(self.kinds):
            if service.join_curve:
                join[:, k] = service.join_curve[-1]
                join[: lengths[k], k] = service.join_curve[:rows]
        return join

    def _capacities(self) -> Floats:
        distributions = [service.capacity_law for service in self.kinds]
        rows = max(2, *map(len, distributions))
        limits.check_table("the capacity distributions", rows * len(distributions), bytes_each=32)
        return np.array([each + (0.0,) * (rows - len(each)) for each in distributions]).T.copy()

    def joining(self, rows: int) -> Floats:
        """a(q) for q below `rows`, (rows, K)."""
        return first_rows(self.join, rows)

    @cached_property
    def typical_revenue(self) -> float:
        """A positive scale for rewards: the most that a recommendation can bring from one arrival."""
        return float((self.revenue * self.join.max(axis=0)).max()) or 1.0

    @cached_property
    def rising(self) -> tuple[int, ...]:
        """The services, from 0, whose joining curve rises somewhere."""
        steepest = np.diff(self.join, axis=0).max(axis=0, initial=0)
        return tuple(np.flatnonzero(steepest[self.kind] > 0).tolist())

    @cached_property
    def expected_rewards(self) -> ExpectedRewards:
        """The expected revenue of each recommendation. Built on first use; may raise `ScenarioError`."""
        if unknown := unknown_fields(self.scenario):
            raise ScenarioError(f"the table of expected rewards does not know the field {unknown[0]!r}")
        return tabulate_expected_rewards(self.parameters, self.longest, self._any_period)

    def __reduce__(self) -> tuple[Any, ...]:
        return model_of, (self.scenario,)


@lru_cache(maxsize=2)
def model_of(scenario: Scenario) -> ModelArrays:
    return ModelArrays(scenario)


@lru_cache(maxsize=2)
def model_for_starts(scenario: Scenario, longest: int) -> ModelArrays:
    """Arrays that cover every queue which can follow from a start in any period, with queues up to `longest`."""
    services = [replace(service, initial_queue=longest) for service in scenario.services]
    return ModelArrays(replace(scenario, services=tuple(services)), any_period=True)
