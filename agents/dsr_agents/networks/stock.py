"""The actor of stable-baselines3's own `MlpPolicy`, which reads the plain observation."""

from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor, nn

from dsr_agents.networks.actor_critic import Actor
from dsr_gym.scenario.observations import ParsedObservations
from dsr_gym.simulation.model_arrays import ModelArrays


class StockNetwork(Actor):
    """Scores the actions by passing the plain observation through these layers."""

    def __init__(self, layers: Iterable[nn.Module]) -> None:
        super().__init__()
        self.actor = nn.Sequential(*layers)

    def scores(self, model: ModelArrays, seen: ParsedObservations) -> Tensor:
        observation = np.column_stack([seen.queues, seen.period / model.horizon, seen.joined])
        return self.actor(torch.from_numpy(observation.astype(np.float32)))


def stock_layers(n_services: int, width: int) -> list[nn.Module]:
    """Layers of the shape that SB3 makes, to load stored weights into."""
    hidden = [nn.Linear(n_services + 2, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh()]
    return [*hidden, nn.Linear(width, n_services + 1)]
