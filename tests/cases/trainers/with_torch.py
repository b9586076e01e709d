"""A trainer whose top level must run in the process that trains."""

import numpy as np
import torch

torch.set_default_dtype(torch.float64)


@torch.jit.script
def doubled(x):
    return 2 * x


class Network(torch.nn.Linear):
    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        return np.full(len(observation), 3 if self.weight.dtype == torch.float64 else 0), None


def train(task):
    doubled(torch.ones(1))
    torch.save(Network(1, 1), task.folder / "network.pt")
    return torch.load(task.folder / "network.pt", weights_only=False)
