"""User trainers that the leaderboard's tests refer to by name."""

import numpy as np

from factories import Always


def bandit(task):
    """Return the constant policy with the highest return in one episode."""
    envs = task.vector_env(len(task.revenue))
    envs.reset()
    returns = sum(envs.step(np.arange(envs.num_envs) + 1)[1] for _ in range(task.horizon))
    return Always(returns.argmax() + 1)


def taking(steps, num_envs=10):
    def trainer(task):
        envs = task.vector_env(num_envs)
        envs.reset()
        while task.steps_used < steps:
            envs.step(np.zeros(num_envs, int))
        return Always(1)

    return trainer
