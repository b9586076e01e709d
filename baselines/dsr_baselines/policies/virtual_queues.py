"""What LPGA and the QPTAS share: virtual queues that follow the real ones, from observations alone."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from dsr_baselines.applicability import FROM_ANOTHER_START
from dsr_gym import load_scenario
from dsr_gym.scenario.lookup import ScenarioLike
from dsr_gym.scenario.observations import ParsedObservations, read_observation
from dsr_gym.simulation.model_arrays import model_of
from dsr_gym.simulation.parameters import Parameters
from dsr_gym.simulation.seed_ranges import Purpose, generator
from dsr_gym.support.arrays import Array, Bools, Ints
from dsr_gym.support.kernels.compilation import in_place_kernel
from dsr_gym.support.read_only import ReadOnly


class VirtualState(NamedTuple):
    """A policy's `state`: what it knew when it last chose, one row for each parallel environment."""

    virtual_queues: Ints
    virtual_joins: Bools
    queues: Ints
    period: Ints
    action: Ints


# No queue, real or virtual, gets this long. It is a power of two, so that two lengths can be checked at once.
_IMPOSSIBLE_QUEUE = 2**25

_WRONG_START = 1
_WRONG_PERIOD = 2
_WRONG_JOIN = 3
_WRONG_QUEUE = 4
_REASONS = {
    _WRONG_START: "an episode starts with the scenario's initial queues, and with nobody having joined",
    _WRONG_PERIOD: "it is not the next period",
    _WRONG_JOIN: "a customer joined, which the last recommendation ruled out",
    _WRONG_QUEUE: "a queue changed in a way that the last recommendation and its capacity rule out",
}


class CoupledPolicy(ABC):
    """A randomised policy that must see every observation of an episode, in order, and have its actions played."""

    scenario = ReadOnly(load_scenario)

    def __init__(self, scenario: ScenarioLike, seed: int | None) -> None:
        self._scenario = load_scenario(scenario)
        self._model = model_of(self.scenario)
        self._rng = generator(seed, Purpose.POLICY)
        self._memory: VirtualState | None = None

    def predict(
        self, observation: Any, state: Any = None, episode_start: Array | None = None, deterministic: bool = True
    ) -> tuple[Array, VirtualState]:
        """Choose the service to recommend, from 1, or 0 for none.

        Args:
            observation: one observation of shape (n + 2,), or a batch of shape (batch, n + 2).
            state: what the last call returned. Without one, the policy goes on from its last call.
            episode_start, deterministic: change nothing: the observation shows a start, and SB3's `evaluate_policy`
                leaves stale flags set.

        Returns:
            The action, or one for each observation; and the new state, whose first entry holds the virtual queues.
        """
        seen = read_observation(observation, self._model.n_services, self._model.horizon)
        last = self._recall(state, seen)
        row, reason = _first_impossible(self._model.parameters, last, seen)
        if reason:
            raise ValueError(
                f"{type(self).__name__} cannot follow observation {row} (after {seen.period[row]} periods): "
                f"{_REASONS[reason]}. Give it every observation in order, and play its actions; " + FROM_ANOTHER_START
            )
        keys = self._rng.bit_generator.random_raw(2)
        virtual = self._follow(last, seen, keys[0])
        actions, joins = self._decide(seen, virtual, keys[1])
        self._memory = VirtualState(
            virtual_queues=virtual, virtual_joins=joins, queues=seen.queues, period=seen.period, action=actions
        )
        return seen.shaped(actions.copy()), self._memory

    def _recall(self, state: Any, seen: ParsedObservations) -> VirtualState:
        """The state to go on from: a new one at the start, else the one given, else that of the last call."""
        shape = seen.queues.shape
        if not seen.period.any():
            return VirtualState(
                virtual_queues=seen.queues,
                virtual_joins=np.zeros(shape, dtype=bool),
                queues=seen.queues,
                period=seen.period,
                action=seen.period,
            )
        if state is None and self._memory is None:
            name = type(self).__name__
            raise ValueError(f"{name} must see an episode from its first observation; {FROM_ANOTHER_START}")
        state = self._memory if state is None else state
        # Our own last state needs no converting.
        is_ours = self._memory is not None and state is self._memory and state.queues.shape == shape
        last = state if is_ours else _as_state(state, shape)
        if not _plausible(last):
            raise ValueError("the state holds values that predict never returns")
        return last

    @abstractmethod
    def _follow(self, last: VirtualState, seen: ParsedObservations, key: np.uint64) -> Ints:
        """The virtual queues now; the initial queues for a row in its first period."""

    @abstractmethod
    def _decide(self, seen: ParsedObservations, virtual: Ints, key: np.uint64) -> tuple[Ints, Bools]:
        """The actions, and the virtual joins that are already settled."""


def _as_state(state: Any, shape: tuple[int, ...]) -> VirtualState:
    """Check the shapes of a state that the caller passed, and convert it to the kernels' types."""
    by_env = shape[:1]
    # The shapes and the types are in the order of `VirtualState`'s fields.
    shapes = [shape, shape, shape, by_env, by_env]
    if not isinstance(state, tuple | list) or [np.shape(part) for part in state] != shapes:
        raise ValueError(f"the state is not what predict last returned for these {shape[0]} observation(s)")
    types = (np.int32, np.bool_, np.int32, np.int64, np.int64)
    return VirtualState(*(np.ascontiguousarray(part, dtype) for part, dtype in zip(state, types, strict=True)))


@in_place_kernel
def _plausible(last: VirtualState) -> bool:
    """Whether a state's numbers lie in the ranges that `predict` returns. The kernels check no bounds."""
    virtual = last.virtual_queues
    queues = last.queues
    period = last.period
    action = last.action
    valid = True
    flat_virtual = virtual.flat
    flat_queues = queues.flat
    for i in range(queues.size):
        valid &= bool(np.uint32(flat_virtual[i] | flat_queues[i]) < _IMPOSSIBLE_QUEUE)
    for b in range(len(action)):
        valid &= (period[b] >= 0) & (action[b] >= 0) & (action[b] <= queues.shape[1])
    return valid


@in_place_kernel
def _first_impossible(model: Parameters, last: VirtualState, seen: ParsedObservations) -> tuple[int, int]:
    """The first row that cannot follow the last observation, and its key in `_REASONS`; or (0, 0)."""
    arrival = model.arrival
    join = model.join
    kind = model.kind
    at_least = model.at_least
    queues = seen.queues
    period = seen.period
    joined = seen.joined
    last_queues = last.queues
    last_period = last.period
    last_action = last.action
    largest = len(at_least) - 1
    for b in range(len(queues)):
        if period[b] == 0:
            differs = joined[b]
            for j in range(len(kind)):
                differs |= queues[b, j] != model.initial[kind[j]]
            if differs:
                return b, _WRONG_START
            continue
        if period[b] != last_period[b] + 1:
            return b, _WRONG_PERIOD
        chosen = max(last_action[b] - 1, 0)
        chance = arrival[last_period[b]] * join[min(last_queues[b, chosen], len(join) - 1), kind[chosen]]
        if joined[b] & ((last_action[b] == 0) | (chance == 0)):
            return b, _WRONG_JOIN
        possible = True
        target = chosen if joined[b] else -1
        for j in range(len(kind)):
            served = last_queues[b, j] + (j == target) - queues[b, j]
            possible &= at_least[min(np.uint64(served), np.uint64(largest)), np.uint64(kind[j])] > 0
        if not possible:
            return b, _WRONG_QUEUE
    return 0, 0
