"""Counting what becomes of the customers of an episode. Initial customers do not count."""

from typing import Any

import numpy as np

from dsr_gym.support.arrays import Array, Bools, Ints
from dsr_gym.support.kernels.compilation import in_place_kernel

# The rows of the counts.
_N_COUNTS = 4
_ARRIVED, _JOINED, _SERVED, _WAITED = range(_N_COUNTS)


class Tally:
    """Counts for each of a batch of episodes. `waited` is the periods that customers have ended in a queue."""

    def __init__(self, initial_queues: Array) -> None:
        self._backlog = np.array(initial_queues, dtype=np.int32, order="C")
        self._counts = np.zeros((_N_COUNTS, len(self._backlog)), np.int64)
        self._previous = np.zeros_like(self._counts)

    def counts(self, previous: bool = False) -> dict[str, Ints]:
        """The counts of each environment's current episode, or of its `previous` one.

        Those who still wait count as refunded.
        """
        counts = (self._previous if previous else self._counts).copy()
        return {
            "arrived": counts[_ARRIVED],
            "joined": counts[_JOINED],
            "served": counts[_SERVED],
            "refunded": counts[_JOINED] - counts[_SERVED],
            "waited": counts[_WAITED],
        }

    def totals(self, previous: bool = False) -> dict[str, Any]:
        """The counts, with the mean wait of those who joined; 0 if nobody did."""
        counts: dict[str, Any] = self.counts(previous)
        waited = counts.pop("waited")
        return counts | {"mean_wait": waited / np.maximum(counts["joined"], 1)}

    def begin(self, chosen: Bools, initial_queues: Array) -> None:
        """Start counting a new episode of the chosen environments, and keep the counts of their last one."""
        self._backlog[chosen] = initial_queues[chosen]
        self._previous[:, chosen] = self._counts[:, chosen]
        self._counts[:, chosen] = 0

    def record(self, arrived: Bools, joined: Bools, completed: Ints) -> None:
        _record(self._counts, self._backlog, arrived, joined, completed)


@in_place_kernel
def _record(counts: Ints, backlog: Ints, arrived: Bools, joined: Bools, completed: Ints) -> None:
    for b in range(len(backlog)):
        served = np.int32(0)
        for j in range(backlog.shape[1]):
            # Queues are served in order, so the initial customers leave first.
            initial = min(completed[b, j], backlog[b, j])
            backlog[b, j] -= initial
            served = np.int32(served + completed[b, j] - initial)
        counts[_ARRIVED, b] += arrived[b]
        counts[_JOINED, b] += joined[b]
        counts[_SERVED, b] += served
        counts[_WAITED, b] += counts[_JOINED, b] - counts[_SERVED, b]
