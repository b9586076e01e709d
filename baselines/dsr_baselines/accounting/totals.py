"""Regrets, summed in three ways."""

from typing import NamedTuple

import numpy as np

from dsr_gym.simulation.model_arrays import ModelArrays
from dsr_gym.support.arrays import Floats, Ints
from dsr_gym.support.kernels.compilation import in_place_kernel


class Regrets(NamedTuple):
    """The regrets of one decision in each of several episodes.

    Attributes:
        total: what it gives away of the reference; never negative.
        avoidable: the part that the best action would have saved. Against exact values, that is all of it.
        chosen, best: the kind that was recommended and the best one, from 1; 0 for none.
    """

    total: Floats
    avoidable: Floats
    chosen: Ints
    best: Ints


class Totals:
    """The regrets of a run of episodes, summed by episode, by period and by choice.

    Attributes:
        by_episode: (episodes,).
        rewards: the plain return of each episode.
        by_period: (T,), summed over the episodes.
        by_choice: the avoidable regret by the group recommended and the best group, likewise. "None" comes last.
        batch: as in `CautiousEvaluation`.

    `groups` gives each kind's group, from 0; by default there is one.
    """

    def __init__(self, model: ModelArrays, episodes: int, groups: Ints | None, batch: int | None) -> None:
        self.batch = batch
        groups = np.zeros(len(model.kinds), np.int64) if groups is None else groups
        none = int(groups.max()) + 1
        self._groups = np.r_[none, groups]
        self.by_episode = np.zeros(episodes)
        self.by_period = np.zeros(model.horizon)
        self.by_choice = np.zeros((none + 1, none + 1))
        self.rewards = np.zeros(episodes)

    def extend(self, later: "Totals") -> None:
        """Take in further episodes of a built-in policy."""
        self.by_episode = np.r_[self.by_episode, later.by_episode]
        self.rewards = np.r_[self.rewards, later.rewards]
        self.by_period += later.by_period
        self.by_choice += later.by_choice

    def add(self, period: int, first_episode: int, regrets: Regrets) -> None:
        self.by_period[period] += _add(regrets, self._groups, self.by_episode[first_episode:], self.by_choice)


@in_place_kernel
def _add(regrets: Regrets, groups: Ints, by_episode: Floats, by_choice: Floats) -> float:
    """Add the regrets to `by_episode` and `by_choice`, and return their sum."""
    total = regrets.total
    avoidable = regrets.avoidable
    chosen = regrets.chosen
    best = regrets.best
    of_the_period = 0.0
    for b in range(len(total)):
        of_the_period += total[b]
        by_episode[b] += total[b]
        by_choice[groups[chosen[b]], groups[best[b]]] += avoidable[b]
    return of_the_period
