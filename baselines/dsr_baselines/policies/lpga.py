"""The paper's LP-guided algorithm. Its steps are the functions below, in the paper's order.

Step 3, making the recommendation, is the action that `predict` returns. The kernels use flat loops without branches
where they can, as those compile to vector instructions.
"""

import math
from typing import NamedTuple

import numpy as np

from dsr_baselines.applicability import require_falling_curves, require_known_fields
from dsr_baselines.lp.method_choice import solution_for
from dsr_baselines.lp.solution import LPSolution
from dsr_baselines.policies.virtual_queues import CoupledPolicy, VirtualState
from dsr_gym.evaluation.batches import built_in
from dsr_gym.scenario.lookup import ScenarioLike
from dsr_gym.scenario.observations import ParsedObservations
from dsr_gym.simulation.parameters import Parameters
from dsr_gym.simulation.random_bits import uniform
from dsr_gym.support.arrays import Bools, Floats, Ints
from dsr_gym.support.kernels.compilation import kernel, kernel_part
from dsr_gym.support.read_only import ReadOnly


@built_in
class LPGA(CoupledPolicy):
    """The paper's LP-guided algorithm, which is proven to earn 1 − 1/e of the optimum.

    It makes each service a candidate at random, with a chance that the linear program sets for a simulated, or
    virtual, queue. Then it recommends the most valuable candidate.

    Args:
        scenario: a built-in name, a path, a dict or a `Scenario`. Its joining curves must never rise.
        seed: the random seed for its choices. With None, they differ each time.
        lp: a solution from `solve_lp` for this scenario; by default the LP is solved here.

    Attributes:
        lp: the LP solution that it follows. Its expected revenue is at least (1 − 1/e) times `lp.value`.
        guarantee: the share of the optimum that this proves.

    Example:
        >>> round(LPGA("bistros").guarantee, 3)
        0.632
    """

    lp = ReadOnly[LPSolution]()

    def __init__(self, scenario: ScenarioLike, seed: int | None = 0, *, lp: LPSolution | None = None) -> None:
        super().__init__(scenario, seed)
        require_known_fields(self.scenario, "LPGA")
        require_falling_curves(self._model, "LPGA")
        self._lp = solution_for(self.scenario, lp)
        self.guarantee = (1 - 1 / math.e) * (1 - self.lp.gap)
        self._theta = np.pad(self.lp._theta, ((0, 1), (0, 1), (0, 0)))

    def _decide(self, seen: ParsedObservations, virtual: Ints, key: np.uint64) -> tuple[Ints, Bools]:
        return _recommend(self._model.parameters, self._model.expected_rewards.table, self._theta, seen, virtual, key)

    def _follow(self, last: VirtualState, seen: ParsedObservations, key: np.uint64) -> Ints:
        return _follow_period(self._model.parameters, last, seen, key)


class _ActiveServices(NamedTuple):
    """The paper's S for a batch: each active service's environment, its number from 0, and ā at its real queue."""

    env: Ints
    service: Ints
    real_chance: Floats


@kernel
def _recommend(
    model: Parameters, reward: Floats, theta: Floats, seen: ParsedObservations, virtual: Ints, key: np.uint64
) -> tuple[Ints, Bools]:
    """Take the steps that come before the period is played. Returns the actions, and the sampled virtual joins."""
    active = _step_1_activate_candidates(model, theta, seen, virtual, key)
    actions = _step_2_select_recommendation(model, reward, seen, active)
    return actions, _step_5a_sample_unselected_arrivals(model, active, actions, key)


@kernel
def _follow_period(model: Parameters, last: VirtualState, seen: ParsedObservations, key: np.uint64) -> Ints:
    """Take the steps that come after the period is played. Returns the new virtual queues."""
    served = _step_4_observe_service(last, seen)
    waiting = _step_5a_add_virtual_arrivals(last, seen)
    capacities = _step_5b_construct_virtual_capacities(model, seen, waiting, served, key)
    return _step_5c_update_virtual_queues(waiting, capacities)


@kernel_part
def _step_1_activate_candidates(
    model: Parameters, theta: Floats, seen: ParsedObservations, virtual: Ints, key: np.uint64
) -> _ActiveServices:
    """Make each service active with the attenuated probability w = θ·ā(virtual)/ā(real)."""
    arrival = model.arrival
    join = model.join
    kind = model.kind
    queues = seen.queues
    period = seen.period
    num_envs, n = queues.shape
    env = np.empty(num_envs * n, np.uint32)
    service = np.empty(num_envs * n, np.uint32)
    chance = np.empty(num_envs * n)
    count = 0
    for b in range(num_envs):
        t = np.uint64(period[b])
        for j in range(n):
            k = np.uint64(kind[j])
            wanted = theta[t, np.uint64(min(virtual[b, j], theta.shape[1] - 1)), k]
            if wanted == 0:
                continue
            real_chance = arrival[t] * join[np.uint64(min(queues[b, j], len(join) - 1)), k]
            virtual_chance = arrival[t] * join[np.uint64(min(virtual[b, j], len(join) - 1)), k]
            # The entry is written in any case, and kept by counting it.
            place = np.uint64(count)
            env[place] = b
            service[place] = j
            chance[place] = real_chance
            count += (real_chance > 0) & (uniform(key, 2 * (b * n + j)) * real_chance < wanted * virtual_chance)
    return _ActiveServices(env[:count], service[:count], chance[:count])


@kernel_part
def _step_2_select_recommendation(
    model: Parameters, reward: Floats, seen: ParsedObservations, active: _ActiveServices
) -> Ints:
    """The first active service with the largest completion-adjusted revenue at its real queue."""
    kind = model.kind
    queues = seen.queues
    period = seen.period
    env = active.env
    service = active.service
    actions = np.zeros(len(queues), np.int64)
    best = np.full(len(queues), -1.0)
    for i in range(len(env)):
        b = env[i]
        j = service[i]
        value = reward[np.uint64(period[b]), np.uint64(min(queues[b, j], reward.shape[1] - 1)), np.uint64(kind[j])]
        actions[b] += (j + 1 - actions[b]) * (value > best[b])
        best[b] = max(best[b], value)
    return actions


@kernel_part
def _step_4_observe_service(last: VirtualState, seen: ParsedObservations) -> Ints:
    """How many customers each real queue has served."""
    period = seen.period
    joined = seen.joined
    action = last.action
    served = np.empty_like(seen.queues)
    flat = served.reshape(-1)
    before = last.queues.reshape(-1)
    after = seen.queues.reshape(-1)
    for i in range(len(flat)):
        flat[i] = before[i] - after[i]
    for b in range(len(served)):
        served[b, np.uint64(max(action[b] - 1, 0))] += joined[b]
    for b in range(len(served)):
        if period[b] == 0:
            for j in range(served.shape[1]):
                served[b, j] = 0
    return served


@kernel_part
def _step_5a_sample_unselected_arrivals(
    model: Parameters, active: _ActiveServices, actions: Ints, key: np.uint64
) -> Bools:
    """Give each active service that was not selected a virtual customer, with its real chance of one."""
    env = active.env
    service = active.service
    real_chance = active.real_chance
    n = len(model.kind)
    joins = np.zeros((len(actions), n), np.bool_)
    for i in range(len(env)):
        b = env[i]
        j = service[i]
        joins[b, j] = (actions[b] != j + 1) & (uniform(key, 2 * (b * n + j) + 1) < real_chance[i])
    return joins


@kernel_part
def _step_5a_add_virtual_arrivals(last: VirtualState, seen: ParsedObservations) -> Ints:
    """The virtual queues before service: the selected one shares its real join. A new episode has the real queues."""
    queues = seen.queues
    period = seen.period
    joined = seen.joined
    action = last.action
    waiting = np.empty_like(queues)
    flat = waiting.reshape(-1)
    before = last.virtual_queues.reshape(-1)
    joins = last.virtual_joins.reshape(-1)
    for i in range(len(flat)):
        flat[i] = before[i] + joins[i]
    for b in range(len(waiting)):
        waiting[b, np.uint64(max(action[b] - 1, 0))] += joined[b]
    for b in range(len(waiting)):
        if period[b] == 0:
            for j in range(waiting.shape[1]):
                waiting[b, j] = queues[b, j]
    return waiting


@kernel_part
def _step_5b_construct_virtual_capacities(
    model: Parameters, seen: ParsedObservations, waiting: Ints, served: Ints, key: np.uint64
) -> Ints:
    """Turn `served` in place into the virtual capacities.

    An emptied queue shows only that the capacity was at least what it served, so the rest is sampled.
    """
    kind = model.kind
    at_least = model.at_least
    real = seen.queues.reshape(-1)
    virtual = waiting.reshape(-1)
    capacities = served.reshape(-1)
    emptied = np.empty(len(real), np.int64)
    count = 0
    for i in range(len(real)):
        emptied[np.uint64(count)] = i
        count += (real[i] == 0) & (virtual[i] > capacities[i])
    for place in emptied[:count]:
        k = kind[np.uint64(place) % np.uint64(len(kind))]
        capacity = capacities[place]
        level = uniform(key, place) * at_least[capacity, k]
        while capacity < virtual[place] and level < at_least[capacity + 1, k]:
            capacity += 1
        capacities[place] = capacity
    return served


@kernel_part
def _step_5c_update_virtual_queues(waiting: Ints, capacities: Ints) -> Ints:
    """Serve the virtual queues, in place."""
    lengths = waiting.reshape(-1)
    served = capacities.reshape(-1)
    for i in range(len(lengths)):
        lengths[i] = max(lengths[i] - served[i], 0)
    return waiting
