"""User policies and factories that the leaderboard's tests refer to by name."""

import os
import time
from pathlib import Path

import numpy as np

from dsr_baselines import Greedy

built = []


class Always:
    def __init__(self, action):
        self.action = action

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        return np.full(len(observation), self.action), None


def counted(scenario):
    built.append(scenario.name)
    return Always(1)


def raise_key_error(scenario):
    raise KeyError("no such thing")


def invalid(scenario):
    return Always(99)


def return_none(scenario):
    return None


def dying(scenario):
    os._exit(3)


def stalling(scenario):
    """Return greedy, except that the first caller writes its PID to $STALLED and blocks until it is killed."""
    marker = Path(os.environ["STALLED"])
    if not marker.exists():
        marker.write_text(str(os.getpid()))
        time.sleep(600)
    return Greedy(scenario)


class Slipping:
    """Takes action 0 with `probability`, drawn for each period or once for each episode."""

    def __init__(self, policy, probability, per_episode=False, seed=0):
        self.policy = policy
        self.probability = probability
        self.per_episode = per_episode
        self.rng = np.random.default_rng(seed)

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        if state is None or not self.per_episode:
            state = self.rng.random(len(observation)) < self.probability
        return np.where(state, 0, self.policy.predict(observation)[0]), state


class SharedDrawPolicy:
    """Like `Slipping`, but all episodes of a batch share one random draw."""

    def __init__(self, policy, probability, seed, per_episode=False):
        self.policy = policy
        self.probability = probability
        self.per_episode = per_episode
        self.rng = np.random.default_rng(seed)

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        if state is None or not self.per_episode:
            state = self.rng.random() < self.probability
        return np.where(state, 0, self.policy.predict(observation)[0]), state
