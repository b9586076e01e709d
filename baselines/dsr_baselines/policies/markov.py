"""What the baselines without memory share."""

import warnings
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from dsr_baselines.applicability import FROM_ANOTHER_START
from dsr_gym import InputWarning, load_scenario
from dsr_gym.scenario.lookup import ScenarioLike
from dsr_gym.scenario.observations import ParsedObservations, read_observation
from dsr_gym.simulation.model_arrays import model_of
from dsr_gym.support.arrays import Array, Floats, Ints
from dsr_gym.support.kernels.compilation import kernel
from dsr_gym.support.read_only import ReadOnly


class MarkovPolicy(ABC):
    """A policy that needs only the period and the queues."""

    scenario = ReadOnly(load_scenario)

    def __init__(self, scenario: ScenarioLike) -> None:
        self._scenario = load_scenario(scenario)
        self._model = model_of(self.scenario)
        self._known_queues: Ints | None = None
        self._shortest_known = 0

    def _know_queues_up_to(self, lengths: Ints) -> None:
        """Note that the policy's tables end at these lengths, one for each kind. Its own episodes stay within them."""
        self._known_queues = np.maximum(lengths, self._model.initial)[self._model.kind].astype(np.int32)
        self._shortest_known = int(self._known_queues.min())

    def _know_table_up_to(self, length: int) -> None:
        """Note that the scores are 0 from `length` on, which is right for a kind that nobody joins from there on."""
        inviting = self._model.join[min(length, len(self._model.join) - 1) :].any(axis=0)
        if inviting.any():
            self._know_queues_up_to(np.where(inviting, length, np.iinfo(np.int32).max))

    def predict(
        self, observation: Any, state: Any = None, episode_start: Array | None = None, deterministic: bool = True
    ) -> tuple[Array, None]:
        """Choose the service to recommend, from 1, or 0 for none.

        Args:
            observation: one observation of shape (n + 2,), or a batch of shape (batch, n + 2).
            state, episode_start, deterministic: accepted as in stable-baselines3, and not used.

        Returns:
            The action, or one for each observation of the batch; and None, as it has no state.
        """
        seen = read_observation(observation, self._model.n_services, self._model.horizon)
        if self._is_unknown(seen.queues):
            self._warn_once("has planned for no queue this long, and takes it as full")
        return seen.shaped(self._choose(seen)), None

    def _is_unknown(self, queues: Ints) -> bool:
        """Whether any of these queues is longer than the policy has planned for."""
        # The longest of all is quick to find, and usually settles it.
        if self._known_queues is None or queues.max(initial=0) <= self._shortest_known:
            return False
        return bool((queues > self._known_queues).any())

    def _warn_once(self, reason: str) -> None:
        self._known_queues = None
        message = f"{type(self).__name__} {reason}; {FROM_ANOTHER_START}"
        warnings.warn(message, InputWarning, stacklevel=3)

    @abstractmethod
    def _choose(self, seen: ParsedObservations) -> Ints: ...


@kernel
def highest_score(scores: Floats, kind: Ints, period: Ints, queues: Ints, floor: float) -> Ints:
    """The first service with the highest score above `floor`, or 0.

    `scores` is by period, queue length and kind; its last period and length stand for all later ones.
    """
    actions = np.zeros(len(queues), np.int64)
    for b in range(len(queues)):
        t = np.uint64(min(period[b], len(scores) - 1))
        best = floor
        action = 0
        for j in range(len(kind)):
            score = scores[t, np.uint64(min(queues[b, j], scores.shape[1] - 1)), np.uint64(kind[j])]
            action += (j + 1 - action) * (score > best)
            best = max(best, score)
        actions[b] = action
    return actions
