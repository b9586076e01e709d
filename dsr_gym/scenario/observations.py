"""A scenario's spaces, and reading its observations."""

from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from dsr_gym.scenario.definition import Scenario
from dsr_gym.support.arrays import Array, Bools, Ints, Observations
from dsr_gym.support.kernels.compilation import in_place_kernel
from dsr_gym.support.limits import MAX_EXACT_COUNT

# The parts of a plain observation.
QUEUE_COLUMNS = slice(-2)
ELAPSED_COLUMN = -2
JOINED_COLUMN = -1

# How far the elapsed periods may be from a whole number. The rounding of float32 grows with the horizon.
_SLACK = 1e-3
_SLACK_PER_PERIOD = 2e-7


def longest_queues(scenario: Scenario) -> Ints:
    """A bound on each queue: its initial length, and one customer for each period."""
    return np.array(scenario.initial_queues) + scenario.horizon


def space_for_queues(longest: Ints) -> "spaces.Space[Any]":
    """The space of a plain observation, given the bound on each queue."""
    return spaces.Box(0, np.array([*longest, 1, 1], dtype=np.float32), dtype=np.float32)


def action_space(n_services: int) -> "spaces.Discrete[Any]":
    return spaces.Discrete(n_services + 1)


class ParsedObservations(NamedTuple):
    """Checked observations: `queues` int32 (B, n), `period` from 0 (B,), and `joined` (B,)."""

    queues: Ints
    period: Ints
    joined: Bools
    single: bool

    def shaped(self, actions: Ints) -> Array:
        """Actions as the observation came: a 0-d array for a single one."""
        return actions.reshape(()) if self.single else actions


def read_observation(observation: object, n_services: int, horizon: int) -> ParsedObservations:
    """Split one observation or a batch, refusing what this scenario's environment cannot give."""
    array = np.asarray(observation)
    if array.dtype.kind not in "fiu" or array.ndim not in (1, 2) or array.shape[-1] != n_services + 2:
        raise ValueError(
            f"this policy is for {n_services} services: it takes numbers of shape ({n_services + 2},) or "
            f"(batch, {n_services + 2}), not {array.dtype} of shape {array.shape}"
        )
    batch = np.ascontiguousarray(array, dtype=np.float32).reshape(-1, n_services + 2)
    queues = np.empty((len(batch), n_services), np.int32)
    period = np.empty(len(batch), np.int64)
    joined = np.empty(len(batch), np.bool_)
    bad = _split(batch, horizon, queues, period, joined)
    if bad >= 0:
        raise ValueError(
            f"not an observation of this scenario: {np.array2string(batch[bad], threshold=12)} should be whole "
            f"queue lengths, a multiple of 1/{horizon} from 0 to 1, and 0 or 1"
        )
    return ParsedObservations(queues=queues, period=period, joined=joined, single=array.ndim == 1)


@in_place_kernel
def _split(batch: Observations, horizon: int, queues: Ints, period: Ints, joined: Bools) -> int:
    """Fill in the three parts. Return the index of the first invalid observation, or -1 if there is none."""
    n = queues.shape[1]
    slack = _SLACK + _SLACK_PER_PERIOD * horizon
    for b in range(len(batch)):
        elapsed = batch[b, n]
        flag = batch[b, n + 1]
        valid = (elapsed >= 0) & (elapsed <= 1) & ((flag == 0) | (flag == 1))
        for j in range(n):
            value = batch[b, j]
            inside = (value >= 0) & (value <= MAX_EXACT_COUNT)
            queues[b, j] = np.int32(value if inside else np.float32(0))
            valid &= np.float32(queues[b, j]) == value
        if not valid:
            return b
        periods = np.float64(elapsed) * horizon
        period[b] = int(periods + 0.5)
        joined[b] = flag == 1
        if abs(periods - period[b]) > slack:
            return b
    return -1
