"""Ordinary Python, which must behave on the leaderboard as it does in a script."""

import os
import pickle

import numpy as np
from numpy.random import randint


class Always:
    def __init__(self, action):
        self.action = action

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        return np.full(len(observation), self.action), None


def use_global_seed(task):
    np.random.seed(task.seed)  # noqa: NPY002
    return Always(1 + randint(4))  # noqa: NPY002


def pickle_policy(task):
    return pickle.loads(pickle.dumps(Always(1)))


def count_trainings(task):
    Always.training_count = getattr(Always, "training_count", 0) + 1
    return Always(Always.training_count)


def change_directory(task):
    os.makedirs("run", exist_ok=True)
    os.chdir("run")
    return Always(1)


def sometimes_fails(task):
    if task.seed % 3 == 0:
        raise FloatingPointError("the loss is NaN")
    return Always(1)


class StillLearning:
    """Counts who joined where, also while it is scored."""

    def __init__(self, revenue):
        self.revenue, self.last = revenue, None
        self.joined, self.tried = np.ones((2, len(revenue), 200))

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        if self.last and not episode_start[0]:
            np.add.at(self.tried, self.last, 1)
            np.add.at(self.joined, self.last, observation[:, -1])
        queues = observation[:, :-2].astype(int)
        probabilities = (self.joined / self.tried)[np.arange(len(self.revenue)), queues]
        best = (self.revenue * probabilities).argmax(axis=1)
        self.last = best, queues[np.arange(len(queues)), best]
        return best + 1, None


def learns_later(task):
    return StillLearning(task.revenue)
