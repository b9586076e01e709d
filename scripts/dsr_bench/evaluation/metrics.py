"""A policy's metrics beside revenue: its decision time, routing, queue lengths and customer counts."""

from typing import Any, NamedTuple

import numpy as np

from dsr_gym import Scenario
from dsr_gym.evaluation.monte_carlo import Step
from dsr_gym.simulation.model_arrays import model_of
from dsr_gym.simulation.tally import Tally
from dsr_gym.support.arrays import Ints
from dsr_gym.support.wording import printable

CUSTOMER_COUNTS = ("arrived", "joined", "refunded", "waited")

_TIME_POINT_COUNT = 60
_MAX_RECORDED_EPISODES = 1000
_MAX_GROUP_COUNT = 10
_REVENUE_BAND_COUNT = 5


def get_sample_periods(horizon: int) -> Ints:
    """Return the periods, from 0, at whose start the queue lengths are recorded."""
    return np.unique(np.linspace(0, horizon - 1, _TIME_POINT_COUNT).round().astype(int))


def get_interval_starts(horizon: int) -> Ints:
    """Return the first period, from 0, of each time interval over which regret is summed."""
    return np.unique(np.arange(_TIME_POINT_COUNT) * horizon // _TIME_POINT_COUNT)


class BehaviourRecorder:
    """Records a policy's decision times, actions and queue lengths in the first episodes."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._row_by_period = {period: row for row, period in enumerate(get_sample_periods(scenario.horizon).tolist())}
        self._arrivals_by_action = np.zeros(scenario.n_services + 1)
        self._queue_sums = np.zeros((len(self._row_by_period), scenario.n_services))
        self._episode_count = 0
        self._decision_seconds: list[float] = []

    def record_step(self, step: Step) -> None:
        if step.first_episode >= _MAX_RECORDED_EPISODES:
            return
        self._episode_count = step.first_episode + len(step.actions)
        self._decision_seconds.append(step.seconds)
        action_counts = np.bincount(step.actions, minlength=len(self._arrivals_by_action))
        self._arrivals_by_action += self._scenario.arrival_prob[step.period] * action_counts
        if step.period in self._row_by_period:
            self._queue_sums[self._row_by_period[step.period]] += step.queues.sum(axis=0)

    def get_metrics(self) -> dict[str, Any]:
        """Return the fields `decision_seconds`, `sent` and `queues` of a `PolicyScore`."""
        groups = group_services(self._scenario).indices
        arrivals = self._arrivals_by_action
        sent = np.r_[np.bincount(groups, arrivals[1:]), arrivals[0]] / (arrivals.sum() or 1)
        queues = np.array([np.bincount(groups, lengths) for lengths in self._queue_sums / self._episode_count])
        return {
            "decision_seconds": float(np.median(self._decision_seconds)),
            "sent": sent.round(4).tolist(),
            "queues": queues.T.round(3).tolist(),
        }


class CustomerCounter:
    """Counts the customers of each episode."""

    def __init__(self) -> None:
        self._batches: list[Tally] = []

    def record_step(self, step: Step) -> None:
        if step.period == 0:
            self._batches.append(Tally(step.queues))
        self._batches[-1].record(step.arrived, step.joined, step.completed)

    def get_counts(self) -> Ints:
        """Return a row for each of `CUSTOMER_COUNTS`, and a column for each episode."""
        return np.hstack([[batch.counts()[name] for name in CUSTOMER_COUNTS] for batch in self._batches])


class Grouping(NamedTuple):
    """The group index of each service or kind, and the name of each group. A report shows at most ten groups."""

    indices: Ints
    names: list[str]


def group_services(scenario: Scenario) -> Grouping:
    """Group the services. If they are few, each has its own group."""
    if scenario.n_services <= _MAX_GROUP_COUNT:
        return Grouping(np.arange(scenario.n_services), [printable(name) for name in scenario.service_names])
    kind_grouping = group_kinds(scenario)
    return Grouping(kind_grouping.indices[model_of(scenario).kind], kind_grouping.names)


def group_kinds(scenario: Scenario) -> Grouping:
    """Group the kinds of identical services: each by itself if they are few, or else in bands of revenue."""
    model = model_of(scenario)
    if len(model.kinds) <= _MAX_GROUP_COUNT:
        _, first_indices = np.unique(model.kind, return_index=True)
        names = [_get_kind_name(scenario, *kind) for kind in zip(first_indices, model.count, strict=True)]
        return Grouping(np.arange(len(names)), names)
    revenue_ranks = np.argsort(np.argsort(-model.revenue, kind="stable"))
    bands = revenue_ranks * _REVENUE_BAND_COUNT // len(model.kinds)
    names = []
    for band in range(_REVENUE_BAND_COUNT):
        revenue = model.revenue[bands == band]
        service_count = int(model.count[bands == band].sum())
        names.append(f"revenue {revenue.min():.3g} to {revenue.max():.3g} (×{service_count})")
    return Grouping(bands, names)


def _get_kind_name(scenario: Scenario, first_index: int, service_count: int) -> str:
    if service_count == 1:
        return printable(scenario.service_names[first_index])
    name = scenario.services[first_index].name or f"like service {first_index + 1}"
    return f"{printable(name)} (×{service_count})"
