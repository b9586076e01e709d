"""Estimating a policy's expected revenue."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dsr_gym.evaluation.batches import is_built_in, largest_batch, users_batch
from dsr_gym.evaluation.estimates import CautiousEvaluation, Evaluation
from dsr_gym.evaluation.policy import Policy, check_policy
from dsr_gym.sb3_models.adapter import adapt_policy
from dsr_gym.scenario.definition import Scenario
from dsr_gym.scenario.lookup import ScenarioLike, load_scenario
from dsr_gym.simulation.batch import Simulator
from dsr_gym.simulation.dynamics import ARRIVED, JOINED
from dsr_gym.simulation.model_arrays import model_of
from dsr_gym.simulation.seed_ranges import Purpose, derive_seed
from dsr_gym.support import limits
from dsr_gym.support.arrays import Bools, Ints
from dsr_gym.support.errors import ScenarioError, whole_number

_PERIODS_BETWEEN_REPORTS = 64


class Step(NamedTuple):
    """One period of a batch of episodes: the queues that the policy saw, its actions, and what came of them.

    `seconds` is the time that the policy took for each decision.
    """

    first_episode: int
    period: int
    queues: Ints
    actions: Ints
    arrived: Bools
    joined: Bools
    completed: Ints
    seconds: float


def evaluate(
    policy: Policy,
    scenario: ScenarioLike = "bistros",
    episodes: int = 10_000,
    seed: int = 0,
    *,
    reward: str | None = None,
    deterministic: bool = True,
    progress: Callable[[float], None] | None = None,
) -> Evaluation:
    """Estimate a policy's expected revenue by playing it, on seeds that training never uses.

    Args:
        policy: anything with stable-baselines3's `predict`; see `Policy`.
        scenario: a built-in name, a path, a dict or a `Scenario`.
        episodes: the number of episodes to play.
        seed: the random seed for the episodes. With the same seed, every policy meets the same random numbers.
        reward: the reward to sum. By default the low-noise `"expected"`, or `"net"` if its table is too large. All have
            the same mean; only `"net"` and `"completion"` spread as real revenue does.
        deterministic: passed to the policy's `predict`.
        progress: called now and then with the share of the work done.

    Example:
        >>> from dsr_baselines import Greedy
        >>> result = evaluate(Greedy("bistros"), "bistros")
        >>> [round(end, 1) for end in result.interval()]
        [105.6, 106.1]
    """
    first_seed = derive_seed(seed, Purpose.EVALUATION)
    return play(policy, load_scenario(scenario), episodes, first_seed, reward, deterministic, progress)


def play(
    policy: Policy,
    scenario: Scenario,
    episodes: int,
    first_seed: int,
    reward: str | None = None,
    deterministic: bool = True,
    progress: Callable[[float], None] | None = None,
    watch: Callable[[Step], None] | None = None,
    batch: int | None = None,
) -> Evaluation:
    """Do as `evaluate` does, on the first episodes of the environment seeds `first_seed`, `first_seed + 1`, ….

    `batch` replaces the usual size of a user's policy's batches.
    """
    episodes = check_play(policy, episodes)
    if not is_built_in(policy):
        policy = adapt_policy(policy, scenario)
    reward = quietest_reward(scenario) if reward is None else reward
    fixed_batch = batch_of(policy, scenario, episodes, batch)
    batch = fixed_batch or largest_batch(scenario)
    returns = np.zeros(episodes)
    for start in range(0, episodes, batch):
        totals = returns[start : start + batch]
        # A user's policy may keep its memory in arrays of one size, so its last batch is filled up with spare episodes.
        size = fixed_batch or len(totals)
        kept = slice(len(totals))
        simulator = Simulator([scenario], size, reward)
        simulator.seed(range(first_seed + start, first_seed + start + size))
        observations = simulator.reset()
        state = None
        for period in range(scenario.horizon):
            starting = np.full(size, period == 0)
            began = time.perf_counter()
            answer = policy.predict(observations, state=state, episode_start=starting, deterministic=deterministic)
            seconds = (time.perf_counter() - began) / size
            if not isinstance(answer, tuple | list) or len(answer) != 2:
                raise ValueError(f"predict must return (actions, state), not {type(answer).__name__}")
            proposed, state = answer
            actions = simulator.check_actions(proposed)
            queues = simulator.queues[kept].copy() if watch else simulator.queues
            observations, rewards, flags, completed = simulator.step(actions)
            totals += rewards[kept]
            if watch:
                step = Step(
                    first_episode=start,
                    period=period,
                    queues=queues,
                    actions=actions[kept],
                    arrived=flags[ARRIVED, kept],
                    joined=flags[JOINED, kept],
                    completed=completed[kept],
                    seconds=seconds,
                )
                watch(step)
            if progress and ((period + 1) % _PERIODS_BETWEEN_REPORTS == 0 or period + 1 == scenario.horizon):
                progress((start + len(totals) * (period + 1) / scenario.horizon) / episodes)
    if fixed_batch is None:
        return Evaluation(returns)
    stake = model_of(scenario).typical_revenue
    ceiling = stake * sum(scenario.arrival_prob)
    return CautiousEvaluation(returns=returns, ceiling=ceiling, stake=stake, batch=fixed_batch)


def batch_of(policy: Policy, scenario: Scenario, episodes: int, chosen: int | None = None) -> int | None:
    """How many episodes in a row may share the policy's random choices; None for a built-in one, where none do."""
    return None if is_built_in(policy) else chosen or users_batch(scenario, episodes)


def check_play(policy: Policy, episodes: int) -> int:
    """The number of episodes, if it and the policy are fit to be played."""
    episodes = whole_number("episodes", episodes, 1, limits.MAX_EPISODES)
    check_policy(policy)
    return episodes


def quietest_reward(scenario: Scenario) -> str:
    """The reward with the least noise: `"expected"` if its table can be built, and otherwise `"net"`."""
    try:
        _ = model_of(scenario).expected_rewards
    except ScenarioError:
        return "net"
    return "expected"
