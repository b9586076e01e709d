"""What training and `Agent` ask of a network."""

import itertools
from abc import ABC, abstractmethod

import torch
from torch import Tensor, nn

from dsr_gym.scenario.observations import ParsedObservations
from dsr_gym.simulation.model_arrays import ModelArrays


class Actor(nn.Module, ABC):
    """The part of a network that is stored and played."""

    @abstractmethod
    def scores(self, model: ModelArrays, seen: ParsedObservations) -> Tensor:
        """A score for each action of `DSR-v0`, (B, n + 1)."""

    def actor_weights(self) -> dict[str, Tensor]:
        """A copy of the weights, without the critic's."""
        return {key: value.clone() for key, value in self.state_dict().items() if not key.startswith("critic")}


class ActorCritic(Actor):
    """An actor and a critic. Only training needs the weights under `critic`."""

    @abstractmethod
    def forward(self, observation: Tensor) -> tuple[Tensor, Tensor]:
        """A score for each action of the training environment, and the state's value, (B, 1)."""


def reward_unit(model: ModelArrays) -> float:
    """The revenue that counts as 1 when an agent trains on one scenario."""
    return model.typical_revenue / 2


def layers(*sizes: int) -> nn.Sequential:
    """Linear layers between these sizes, each followed by a ReLU."""
    stack = nn.Sequential()
    for inputs, outputs in itertools.pairwise(sizes):
        stack.extend([nn.Linear(inputs, outputs), nn.ReLU(inplace=True)])
    return stack


def silent(inputs: int, outputs: int) -> nn.Linear:
    """An output layer that starts at zero."""
    layer = nn.Linear(inputs, outputs)
    with torch.no_grad():
        layer.weight.zero_()
        layer.bias.zero_()
    return layer
