"""The learners `plug-in` and `thompson`. Neither is in the paper."""

from typing import Any

import gymnasium as gym
import numpy as np

from dsr_baselines.learners.beliefs import Beliefs
from dsr_baselines.planner.policy import Planner
from dsr_gym import Policy, Scenario
from dsr_gym.simulation.seed_ranges import Purpose, generator
from dsr_gym.support.arrays import Ints, Observations

# Plan again once the episodes played have grown by this factor: at first after each, later seldom.
_GROWTH = 1.05
# States times periods that take a few hundredths of a second.
_MOST_WORK = 2_000_000


def plug_in(env: gym.Env[Any, Any], episodes: int, seed: int) -> None:
    """A learner that plans as if each chance were its posterior mean.

    Args:
        env: the environment that `dsr learn` gives a learner.
        episodes: the number of episodes to play.
        seed: not used, because this learner draws no random numbers.
    """
    _learn(env, episodes, rng=None)


def thompson(env: gym.Env[Any, Any], episodes: int, seed: int) -> None:
    """A learner that plans on a model drawn from the posterior, and so keeps trying what it is unsure of.

    Args:
        env: the environment that `dsr learn` gives a learner.
        episodes: the number of episodes to play.
        seed: the random seed for the models that it draws.
    """
    _learn(env, episodes, rng=generator(seed, Purpose.POLICY))


def _learn(env: gym.Env[Any, Any], episodes: int, rng: np.random.Generator | None) -> None:
    """Play the episodes, and plan on the beliefs: on a draw from them with `rng`, and otherwise on their mean."""
    known: Any = env.unwrapped
    observation, _ = env.reset()
    beliefs = Beliefs(known.revenue, known.horizon, _queues(observation))
    next_plan = 0.0
    for played in range(episodes):
        if played >= next_plan:
            policy = _plan(beliefs.scenario(rng))
            next_plan = _GROWTH * played
        _play(env, policy, observation, beliefs)
        observation, _ = env.reset()


def _queues(observation: Observations) -> Ints:
    """The queue lengths: all but the last two entries, which are the time and whether a customer joined."""
    return observation[:-2].astype(int)


def _plan(estimate: Scenario) -> Policy:
    return Planner(estimate, max_states=max(_MOST_WORK // estimate.horizon, 1), rough=True)


def _play(env: gym.Env[Any, Any], policy: Policy, observation: Observations, beliefs: Beliefs) -> None:
    """Play one episode, and add it to the beliefs."""
    steps = []
    over = False
    while not over:
        queues = _queues(observation)
        action = int(policy.predict(observation)[0])
        observation, _, over, _, info = env.step(action)
        steps.append((queues, action, info["arrived"], info["joined"], info["completed"]))
    beliefs.add(*zip(*steps, strict=True))
