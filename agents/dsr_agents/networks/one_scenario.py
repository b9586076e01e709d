"""The network for one scenario. A *slot* is one kind of service at one level of its queue.

It reads how many services of each kind have reached each level, and scores every slot. A service gets the
score of the slot that it is in, so identical services share what is learned. Stored runs depend on these
features: changing them needs a new run format.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from dsr_agents.networks.actor_critic import ActorCritic, layers, silent
from dsr_baselines.accounting.lp_values import LPValues
from dsr_gym.scenario.observations import ParsedObservations, read_observation
from dsr_gym.simulation.model_arrays import ModelArrays
from dsr_gym.support.arrays import Array, Floats, Ints
from dsr_gym.support.kernels.compilation import in_place_kernel

_MOST_SLOTS = 480
_FEWEST_LEVELS = 3
_MOST_LEVELS = 7
# A queue invites customers while its chance of joining is above this share of the best.
_INVITING_SHARE = 0.1
# Levels reach to this many times the customers that a service can serve in an episode.
_SERVABLE_MARGIN = 1.5
# The higher this power, the later the levels move apart.
_SPACING_POWER = 8
# The services of one kind together count as the root of their number, up to this.
_MOST_WEIGHT = 4
_WAVES = 6
_NEARNESS_SCALES = 5
# A guided agent starts as a softmax of the gains, at this many logits for a typical revenue.
_SHARPNESS = 30.0


def choose_levels(model: ModelArrays) -> list[int]:
    """The queue lengths at which a new level begins: each of the first few, then ever further apart."""
    joining = model.joining(len(model.join))
    invites = (joining > _INVITING_SHARE * joining.max(axis=0)).any(axis=1)
    inviting = np.flatnonzero(invites).max(initial=0) + 1
    servable = int(model.initial.max() + _SERVABLE_MARGIN * model.rate.max() * model.horizon) + 2
    top = servable if inviting == len(joining) else min(int(inviting), servable)
    count = int(np.clip(_MOST_SLOTS // len(model.kinds) - 1, _FEWEST_LEVELS, _MOST_LEVELS))
    if top <= count:
        return list(range(1, max(top, 2) + 1))
    steps = np.arange(1, count + 1)
    return (steps + np.floor((top - count) * (steps / count) ** _SPACING_POWER)).astype(int).tolist()


class _Encoding(NamedTuple):
    """Each service's kind, each length's level, each kind's weight, each period's features; the number of levels."""

    kind: Ints
    level: Ints
    weight: Array
    clock: Array
    levels: int


class SlotNetwork(ActorCritic):
    """Scores each slot, and values the state. With a `guide`, the scores add to the LP's gains."""

    def __init__(self, model: ModelArrays, levels: Sequence[int], width: int, guide: LPValues | None = None) -> None:
        super().__init__()
        self._model = model
        self._guide = guide
        self._encoding = _Encoding(
            kind=model.kind,
            level=np.searchsorted(levels, np.arange(levels[-1] + 1), side="right"),
            weight=(np.minimum(np.sqrt(model.count), _MOST_WEIGHT) / model.count).astype(np.float32),
            clock=_clock_features(model.arrival),
            levels=len(levels),
        )
        self._shape = len(model.kinds), len(levels) + 1
        inputs = len(model.kinds) * len(levels) + self._encoding.clock.shape[1]
        self.actor = layers(inputs, width, width)
        self.head = silent(width, math.prod(self._shape))
        self.critic = nn.Sequential(layers(inputs, width, width), silent(width, 1))
        self.critic_sum = silent(inputs, 1)
        if guide:
            self.register_buffer("prices", torch.tensor(guide.prices))
            self.sharpening = nn.Parameter(torch.zeros(()))

    def forward(self, observation: Tensor) -> tuple[Tensor, Tensor]:
        seen = read_observation(observation.numpy(), self._model.n_services, self._model.horizon)
        inputs, slots = self._encode(seen)
        return self._score(seen, inputs, slots), self.critic(inputs) + self.critic_sum(inputs)

    def scores(self, model: ModelArrays, seen: ParsedObservations) -> Tensor:
        return self._score(seen, *self._encode(seen))

    def _encode(self, seen: ParsedObservations) -> tuple[Tensor, Tensor]:
        slots = np.empty(seen.queues.shape, np.int64)
        inputs = np.zeros((len(slots), self.critic_sum.in_features), np.float32)
        _encode(self._encoding, seen.period, seen.queues, inputs, slots)
        return torch.from_numpy(inputs), torch.from_numpy(slots)

    def _score(self, seen: ParsedObservations, inputs: Tensor, slots: Tensor) -> Tensor:
        # A level's weights add to those below it, so a level seldom seen behaves like its neighbour.
        weight = self.head.weight.view(*self._shape, -1).cumsum(1).flatten(0, 1)
        bias = self.head.bias.view(self._shape).cumsum(1).flatten()
        scores = nn.functional.linear(self.actor(inputs), weight, bias).gather(1, slots)
        scores = nn.functional.pad(scores, (1, 0))
        if self._guide:
            gains = self._guide.gains(seen.period, seen.queues) * (_SHARPNESS / self._model.typical_revenue)
            scores = scores + self.sharpening.exp() * torch.from_numpy(gains.astype(np.float32))
        return scores


def _clock_features(arrival: Floats) -> Array:
    """The features of each period and the end: λ, waves over the horizon, and the end's nearness at several scales."""
    horizon = len(arrival)
    period = np.arange(horizon + 1)[:, None]
    waves = np.cos(np.pi * period / horizon * np.arange(1, _WAVES + 1))
    nearness = np.exp((period + 1 - horizon) / np.geomspace(1.5, max(horizon / 2, 2), _NEARNESS_SCALES))
    return np.column_stack([2 * np.r_[arrival, 0] - 1, waves / 2, 2 * nearness]).astype(np.float32)


@in_place_kernel
def _encode(encoding: _Encoding, period: Ints, queues: Ints, inputs: Array, slots: Ints) -> None:
    """Fill in the network's inputs, and the slot that each service is in."""
    kind = encoding.kind
    level = encoding.level
    weight = encoding.weight
    clock = encoding.clock
    levels = encoding.levels
    first = clock.shape[1]
    for b in range(len(queues)):
        for i in range(first):
            inputs[b, i] = clock[period[b], i]
        for j in range(len(kind)):
            k = kind[j]
            reached = level[min(queues[b, j], len(level) - 1)]
            slots[b, j] = k * (levels + 1) + reached
            for i in range(reached):
                inputs[b, first + k * levels + i] += weight[k]
