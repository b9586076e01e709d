"""The best policy among those that use only a few of the services."""

import math
from collections import Counter
from dataclasses import replace

import numpy as np

from dsr_baselines.dynamic_programs.backward_induction import CappedProgram
from dsr_baselines.dynamic_programs.histograms import count_histograms
from dsr_baselines.dynamic_programs.state_space import StateSpace, longest_queues, obstacle
from dsr_baselines.lp.solution import LPSolution
from dsr_baselines.policies.price_index import gain_table
from dsr_gym.simulation.model_arrays import ModelArrays, model_of
from dsr_gym.support.arrays import Floats, Ints

# A queue length stays in the dynamic program if a recommendation there ever gains this share of its price.
_WORTH_KEEPING = 0.7
_MOST_CANDIDATES = 200


class Shortlist:
    """Backward induction on the services with the highest `earnings`, (n,), as many as fit.

    Attributes:
        value: the policy's expected revenue.
        caps: the queue length from which each kind is not worth its price.
    """

    def __init__(self, lp: LPSolution, earnings: Floats, max_states: int) -> None:
        model = model_of(lp.scenario)
        gains, _ = gain_table(model, lp.prices)
        surplus = np.maximum(gains[:-1] - _WORTH_KEEPING * lp.prices[:, None, None], 0).sum(axis=0)
        lengths_after_joining = np.arange(1, len(surplus) + 1)[:, None]
        caps = ((surplus > 0) * lengths_after_joining).max(axis=0)
        ranked = np.lexsort((-surplus.sum(axis=0)[model.kind], -earnings))
        candidates = ranked[caps[model.kind[ranked]] > 0]
        chosen = _while_they_fit(model, caps, candidates, max_states)
        # The states fit, but the tables of a large kind may not.
        while obstacle(*(narrowed := _narrowed(model, caps, chosen)), max_states) and chosen:
            chosen = chosen[: len(chosen) // 2]
        self._services = np.array(sorted(chosen or [0]))
        self._plan = CappedProgram(StateSpace(*narrowed))
        self.value = self._plan.value
        self.caps = caps

    def actions(self, period: Ints, queues: Ints) -> Ints:
        actions = self._plan.actions(period, np.ascontiguousarray(queues[:, self._services]))
        return np.where(actions > 0, self._services[actions - 1] + 1, 0)


def _while_they_fit(model: ModelArrays, caps: Ints, ranked: Ints, max_states: int) -> list[int]:
    """Take the `ranked` services in order, and skip each one that would bring too many states."""
    chosen: list[int] = []
    tops = longest_queues(model, caps).tolist()
    for service in ranked[:_MOST_CANDIDATES].tolist():
        counts = Counter(model.kind[[*chosen, service]].tolist())
        if math.prod(count_histograms(count, tops[kind]) for kind, count in counts.items()) <= max_states:
            chosen.append(service)
    return chosen


def _narrowed(model: ModelArrays, caps: Ints, chosen: list[int]) -> tuple[ModelArrays, Ints]:
    """The model of these services alone, and its caps. A scenario needs a service, even if none may be recommended."""
    services = sorted(chosen or [0])
    scenario = model.scenario
    narrowed = ModelArrays(replace(scenario, services=tuple(scenario.services[j] for j in services), routing=None))
    own = np.zeros_like(narrowed.count)
    own[narrowed.kind] = caps[model.kind[services]] if chosen else 0
    return narrowed, np.minimum(own, narrowed.expected_rewards.width)
