"""stable-baselines3's PPO and DQN as learners for `dsr learn`.

Their settings are the best that `tune_learners.py` found, on random scenarios and with a hundred episodes.
"""

from typing import Any

import gymnasium as gym
from stable_baselines3 import DQN, PPO

from dsr_agents.torch_state import generators_reserved, one_torch_thread

PPO_SETTINGS: dict[str, Any] = {
    "learning_rate": 6e-3,
    "n_steps": 128,
    "gamma": 0.8,
    "gae_lambda": 0.0,
    "ent_coef": 0.01,
    "n_epochs": 5,
}
DQN_SETTINGS: dict[str, Any] = {
    "learning_rate": 3e-3,
    "train_freq": 4,
    "batch_size": 128,
    "gamma": 0.5,
    "target_update_interval": 50,
    "exploration_fraction": 0.05,
    "exploration_final_eps": 0.01,
}


def ppo(env: gym.Env[Any, Any], episodes: int, seed: int, **settings: Any) -> None:
    """Learn with PPO for this many episodes. `settings` replace ours, as arguments of SB3's `PPO`."""
    _learn(PPO, env, episodes, seed, PPO_SETTINGS | settings)


def dqn(env: gym.Env[Any, Any], episodes: int, seed: int, **settings: Any) -> None:
    """Learn with DQN for this many episodes. `settings` replace ours, as arguments of SB3's `DQN`."""
    _learn(DQN, env, episodes, seed, DQN_SETTINGS | settings)


def _learn(algorithm: Any, env: gym.Env[Any, Any], episodes: int, seed: int, settings: dict[str, Any]) -> None:
    known: Any = env.unwrapped
    unit = float(known.revenue.max()) or 1.0
    steps = episodes * known.horizon
    scaled = gym.wrappers.TransformReward(env, lambda reward: float(reward) / unit)
    with generators_reserved(), one_torch_thread():
        model = algorithm("MlpPolicy", scaled, seed=seed, device="cpu", **settings)
        # Left alone, SB3 would finish its rollout.
        model.learn(steps, callback=lambda *_: model.num_timesteps < steps)
