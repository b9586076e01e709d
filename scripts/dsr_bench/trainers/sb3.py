"""Stable-baselines3's PPO, A2C and DQN as trainers, with its own `MlpPolicy`."""

import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import torch
from stable_baselines3 import A2C, DQN, PPO
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

from dsr_bench import TrainingTask

SettingsByBudget = Mapping[int, dict[str, Any]]
Trainer = TypeVar("Trainer", bound=Callable[..., Any])

# Scenarios with at least this many services use the hyperparameters that were tuned on the large suites.
LARGE_SERVICE_COUNT = 20

_PPO: dict[str, Any] = {
    "n_envs": 32,
    "gamma": 0.99,
    "gae_lambda": 0.6,
    "ent_coef": 0.03,
    "learning_rate": 0.003,
    "n_steps": 32,
    "batch_size": 512,
    "n_epochs": 4,
}
PPO_SETTINGS: SettingsByBudget = {100_000: _PPO, 1_000_000: _PPO | {"n_envs": 128, "batch_size": 2048}}
_A2C: dict[str, Any] = {
    "n_envs": 64,
    "gamma": 0.95,
    "gae_lambda": 0.6,
    "ent_coef": 0.03,
    "learning_rate": 0.003,
    "n_steps": 4,
    "normalize_advantage": False,
}
A2C_SETTINGS: SettingsByBudget = {100_000: _A2C, 1_000_000: _A2C | {"n_envs": 256}}
_DQN: dict[str, Any] = {
    "n_envs": 32,
    "gamma": 0.95,
    "learning_rate": 0.003,
    "train_freq": 1,
    "batch_size": 128,
    "target_update_interval": 2000,
    "exploration_fraction": 0.5,
    "exploration_final_eps": 0.1,
}
DQN_SETTINGS: SettingsByBudget = {
    100_000: _DQN,
    1_000_000: _DQN | {"n_envs": 128, "batch_size": 512, "target_update_interval": 8000},
}


_LARGE_PPO: dict[str, Any] = {
    "n_envs": 16,
    "gamma": 0.9,
    "gae_lambda": 0.0,
    "ent_coef": 0.0,
    "learning_rate": 0.01,
    "n_steps": 64,
    "batch_size": 256,
    "n_epochs": 2,
    "net_arch": [64, 64],
    "sample": True,
}
LARGE_PPO_SETTINGS: SettingsByBudget = {100_000: _LARGE_PPO, 1_000_000: _LARGE_PPO | {"n_envs": 64, "batch_size": 1024}}
_LARGE_A2C: dict[str, Any] = {
    "n_envs": 32,
    "gamma": 0.6,
    "gae_lambda": 0.0,
    "ent_coef": 0.03,
    "learning_rate": 0.003,
    "n_steps": 8,
    "normalize_advantage": False,
    "net_arch": [256],
    "sample": False,
}
_LARGE_A2C_1M_STEPS: dict[str, Any] = {
    "n_envs": 128,
    "gamma": 0.8,
    "gae_lambda": 0.6,
    "ent_coef": 0.03,
    "learning_rate": 0.01,
    "n_steps": 4,
    "normalize_advantage": False,
    "net_arch": [],
    "sample": True,
}
LARGE_A2C_SETTINGS: SettingsByBudget = {100_000: _LARGE_A2C, 1_000_000: _LARGE_A2C_1M_STEPS}
_LARGE_DQN: dict[str, Any] = {
    "n_envs": 32,
    "gamma": 0.6,
    "learning_rate": 0.001,
    "train_freq": 1,
    "batch_size": 256,
    "target_update_interval": 500,
    "exploration_fraction": 0.5,
    "exploration_final_eps": 0.1,
    "net_arch": [256],
}
_LARGE_DQN_1M_STEPS: dict[str, Any] = {
    "n_envs": 64,
    "gamma": 0.9,
    "learning_rate": 0.0005,
    "train_freq": 1,
    "batch_size": 1024,
    "target_update_interval": 8000,
    "exploration_fraction": 0.2,
    "exploration_final_eps": 0.02,
    "net_arch": [64, 64],
}
LARGE_DQN_SETTINGS: SettingsByBudget = {100_000: _LARGE_DQN, 1_000_000: _LARGE_DQN_1M_STEPS}


class SamplingPolicy(ActorCriticPolicy):
    """Samples its actions even if `deterministic` is set. With many services, the mode tends to overload one queue."""

    def _predict(self, observation: Any, deterministic: bool = False) -> torch.Tensor:
        # Building SB3's distribution would take longer than the forward pass.
        features: Any = self.extract_features(observation)
        latent = self.mlp_extractor.forward_actor(features if self.share_features_extractor else features[0])
        return torch.multinomial(self.action_net(latent).softmax(dim=1), 1).squeeze(1)

    def set_training_mode(self, mode: bool) -> None:
        # SB3 calls this before every prediction, and it iterates over all layers.
        if mode != self.training:
            super().set_training_mode(mode)


def get_tuned_settings(task: TrainingTask, small: SettingsByBudget, large: SettingsByBudget) -> dict[str, Any]:
    """Return the hyperparameters for the task's size, and for the nearest budget on a logarithmic scale."""
    settings_by_budget = large if len(task.revenue) >= LARGE_SERVICE_COUNT else small
    return settings_by_budget[min(settings_by_budget, key=lambda budget: abs(math.log(budget / task.steps)))]


def declare_hyperparameters(settings: dict[str, Any], algorithm: type) -> Callable[[Trainer], Trainer]:
    """List a trainer's `**overrides` in its signature, so that a misspelt name is rejected before training starts.

    The names are the keys of `settings`, and the parameters of `algorithm` that `train_model` does not set.
    """
    reserved_names = ("policy", "env", "seed", "device", "_init_setup_model")
    names = [*settings, *(name for name in inspect.signature(algorithm).parameters if name not in reserved_names)]
    task = inspect.Parameter("task", inspect.Parameter.POSITIONAL_OR_KEYWORD)
    keywords = [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=...) for name in dict.fromkeys(names)]

    def set_signature(trainer: Trainer) -> Trainer:
        trainer.__signature__ = inspect.Signature([task, *keywords])  # type: ignore[attr-defined]
        return trainer

    return set_signature


@declare_hyperparameters(_LARGE_PPO, PPO)
def train_ppo(task: TrainingTask, **overrides: Any) -> PPO:
    settings = get_tuned_settings(task, PPO_SETTINGS, LARGE_PPO_SETTINGS) | overrides
    return train_model(PPO, task.sb3_env(settings.pop("n_envs")), task, **settings)


@declare_hyperparameters(_LARGE_A2C, A2C)
def train_a2c(task: TrainingTask, **overrides: Any) -> A2C:
    settings = get_tuned_settings(task, A2C_SETTINGS, LARGE_A2C_SETTINGS) | overrides
    return train_model(A2C, task.sb3_env(settings.pop("n_envs")), task, **settings)


@declare_hyperparameters(_LARGE_DQN, DQN)
def train_dqn(task: TrainingTask, **overrides: Any) -> DQN:
    settings = get_tuned_settings(task, DQN_SETTINGS, LARGE_DQN_SETTINGS) | overrides
    return train_model(DQN, task.sb3_env(settings.pop("n_envs")), task, **settings)


def train_model(
    algorithm: Any,
    env: VecEnv,
    task: TrainingTask,
    learning_rate: float,
    gamma: float,
    net_arch: list[int] | None = None,
    sample: bool = False,
    **settings: Any,
) -> Any:
    """Train on normalised observations and rewards, with a learning rate that decays linearly to 0.

    `net_arch` gives the widths of the hidden layers. With `sample`, the model also samples actions in evaluation.
    """
    if net_arch is not None:
        settings["policy_kwargs"] = {"net_arch": net_arch} | (settings.get("policy_kwargs") or {})
    model = algorithm(
        SamplingPolicy if sample else "MlpPolicy",
        # Evaluation reads these statistics from the model's environment and applies them.
        VecNormalize(env, gamma=gamma),
        learning_rate=lambda progress_remaining: learning_rate * max(progress_remaining, 0),
        gamma=gamma,
        seed=task.seed,
        device="cpu",
        **settings,
    )
    return model.learn(task.steps, callback=task.sb3_callback())
