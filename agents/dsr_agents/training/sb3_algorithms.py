"""Stable-baselines3's PPO, A2C and DQN around our networks."""

from collections.abc import Callable
from typing import Any

import torch
from stable_baselines3 import A2C, DQN, PPO
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.type_aliases import PyTorchObs, Schedule
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.dqn.policies import DQNPolicy, QNetwork
from torch import Tensor

from dsr_agents.hyperparameters import Hyperparameters
from dsr_agents.networks.actor_critic import Actor, ActorCritic
from dsr_agents.networks.stock import StockNetwork
from dsr_agents.stored.run_folder import RunError

_LEAST_SHARE_OF_RATE = 0.01
# Subnormal probabilities are a hundred times slower.
_LEAST_LOG_PROBABILITY = -30


def annealed(start: float, remaining: float) -> float:
    """A rate that falls linearly as the share of the steps `remaining` does. The last rollout overshoots 0."""
    return start * max(remaining, _LEAST_SHARE_OF_RATE)


def build_model(
    algo: str, settings: Hyperparameters, env: VecEnv, make_network: Callable[[], ActorCritic], seed: int
) -> tuple[BaseAlgorithm, Actor]:
    """The model, and the network that it trains."""
    arguments = _arguments(settings, seed)
    arguments["learning_rate"] = lambda remaining: annealed(settings.learning_rate, remaining)
    optimiser = {"optimizer_class": torch.optim.Adam, "optimizer_kwargs": {"eps": 1e-5, "fused": True}}
    arguments["policy_kwargs"] = {"make_network": make_network, **optimiser}
    model: Any
    if algo == "dqn":
        model = DQN(_QPolicy, env, **arguments)
    else:
        model = (PPO if algo == "ppo" else A2C)(_LogitPolicy, env, **arguments)
    model.set_logger(Logger(None, []))
    return model, (model.q_net if algo == "dqn" else model.policy).network


def build_stock_model(settings: Hyperparameters, env: VecEnv, seed: int) -> tuple[BaseAlgorithm, Actor]:
    """SB3's PPO with its own network, optimiser and constant learning rate."""
    model = PPO("MlpPolicy", env, **_arguments(settings, seed))
    model.set_logger(Logger(None, []))
    return model, StockNetwork([*model.policy.mlp_extractor.policy_net, model.policy.action_net])


def _arguments(settings: Hyperparameters, seed: int) -> dict[str, Any]:
    # SB3 seeds NumPy's legacy generator, which takes 32 bits.
    return {"seed": seed % 2**32, "device": "cpu", **settings.for_sb3()}


class _LogitPolicy(ActorCriticPolicy):
    """An actor-critic policy that works on the logits directly.

    With networks this small, torch's distributions take most of the time.
    """

    def __init__(self, *args: Any, make_network: Callable[[], ActorCritic], **kwargs: Any) -> None:
        self._make_network = make_network
        super().__init__(*args, **kwargs)

    def _build(self, lr_schedule: Schedule) -> None:
        self.network = self._make_network()
        settings = {"lr": lr_schedule(1), **self.optimizer_kwargs}
        self.optimizer = self.optimizer_class(self.parameters(), **settings)

    def forward(self, obs: Tensor, deterministic: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        scores, values = self.network(obs)
        logs = scores.log_softmax(1)
        if deterministic:
            actions = logs.argmax(1, keepdim=True)
        else:
            shares = logs.exp().cumsum(1)
            # The best action has at least 1 / (n + 1), so only scores that have overflowed leave nothing to sample.
            totals = shares[:, -1:]
            if totals.isnan().any():
                raise RunError("training diverged: the network's scores are no longer finite; lower learning_rate")
            actions = torch.searchsorted(shares, (1 - torch.rand(len(obs), 1)) * totals)
        return actions[:, 0], values, logs.gather(1, actions)[:, 0]

    def evaluate_actions(self, obs: PyTorchObs, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        scores, values = self.network(obs)
        logs = scores.log_softmax(1).clamp(min=_LEAST_LOG_PROBABILITY)
        log_probs = logs.gather(1, actions[:, None])[:, 0]
        entropy = -(logs.exp() * logs).sum(1)
        return values, log_probs, entropy

    def predict_values(self, obs: PyTorchObs) -> Tensor:
        _, values = self.network(obs)
        return values


class _QNetwork(QNetwork):
    """Q-values from our network: the critic values recommending nothing, and a score is the advantage over that."""

    def __init__(self, network: ActorCritic, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        del self.q_net
        self.network = network

    def forward(self, obs: PyTorchObs) -> Tensor:
        scores, values = self.network(obs)
        return values + scores


class _QPolicy(DQNPolicy):
    """DQN's policy around our network."""

    def __init__(self, *args: Any, make_network: Callable[[], ActorCritic], **kwargs: Any) -> None:
        self._make_network = make_network
        super().__init__(*args, **kwargs)

    def make_q_net(self) -> QNetwork:
        return _QNetwork(self._make_network(), **self._update_features_extractor(self.net_args))
