"""PPO with count-based exploration, after Tang et al. (2017), "#Exploration".

Each state is hashed to a code and earns a bonus of β / √n, where n is the visit count of that code. The method leaves
the hash function open. Ours is the index and length of the longest queue, which rewards rarely visited long queues.
"""

from typing import Any

import numpy as np
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper, VecNormalize
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs, VecEnvStepReturn

from dsr_bench import TrainingTask

# The geometric mean of the two budgets for which the hyperparameters were tuned.
LARGE_BUDGET_THRESHOLD = (100_000 * 1_000_000) ** 0.5


class CountBonus(VecEnvWrapper):
    """Adds the exploration bonus to each reward."""

    # Declares that evaluation can omit this wrapper.
    changes_only_rewards = True

    def __init__(self, venv: VecEnv, beta: float) -> None:
        super().__init__(venv)
        space: Any = venv.observation_space
        self.beta = beta
        self.visit_counts = np.zeros((len(space.high) - 2, int(space.high.max()) + 1))

    def reset(self) -> VecEnvObs:
        return self.venv.reset()

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, dones, infos = self.venv.step_wait()
        queues = np.asarray(observations)[:, :-2].astype(int)
        codes = queues.argmax(axis=1), queues.max(axis=1)
        np.add.at(self.visit_counts, codes, 1)
        return observations, rewards + self.beta / np.sqrt(self.visit_counts[codes]), dones, infos


def train_ppo_with_count_bonus(
    task: TrainingTask,
    beta: float = 1.0,
    n_envs: int | None = None,
    batch_size: int | None = None,
    learning_rate: float = 0.006,
    gamma: float = 0.99,
    gae_lambda: float = 0.6,
    ent_coef: float = 0.03,
    n_steps: int = 32,
    n_epochs: int = 4,
) -> PPO:
    """Train PPO on normalised observations and rewards, with the bonus and a learning rate that decays linearly to 0.

    Args:
        beta: β, in units of the highest revenue.
        n_envs, batch_size: by default 64 and 512, or 256 and 2048 if `task.steps` exceeds `LARGE_BUDGET_THRESHOLD`.
    """
    scale = 4 if task.steps > LARGE_BUDGET_THRESHOLD else 1
    env = CountBonus(task.sb3_env(64 * scale if n_envs is None else n_envs), beta * task.revenue.max())
    model = PPO(
        "MlpPolicy",
        VecNormalize(env, gamma=gamma),
        learning_rate=lambda progress_remaining: learning_rate * max(progress_remaining, 0),
        batch_size=512 * scale if batch_size is None else batch_size,
        gamma=gamma,
        gae_lambda=gae_lambda,
        ent_coef=ent_coef,
        n_steps=n_steps,
        n_epochs=n_epochs,
        seed=task.seed,
        device="cpu",
    )
    return model.learn(task.steps, callback=task.sb3_callback())
