"""A trainer that estimates the model from its episodes, and then plans on the estimate.

It knows the model's structure but not its parameters. It collects episodes in rounds. Each round rolls out the policy
for a model that is sampled from the posterior, as in Thompson sampling.
"""

import warnings
from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv

from dsr_baselines import Beliefs, LPSolution, Planner, PriceIndex, solve_lp
from dsr_bench import TrainingTask
from dsr_gym import Policy, Scenario

# Scenarios with at least this many services have separately tuned hyperparameters.
LARGE_SERVICE_COUNT = 20
# The geometric mean of the two budgets for which the hyperparameters were tuned.
LARGE_BUDGET_THRESHOLD = (100_000 * 1_000_000) ** 0.5


def train_model_based(
    task: TrainingTask, rounds: int | None = None, thompson: bool = True, max_states: int | None = None
) -> Policy:
    """Collect episodes in rounds, and return the planner for the posterior mean.

    Args:
        rounds: the number of replanning rounds. By default 40, or 20 for a large scenario or a large budget.
        thompson: whether a round plans for a posterior sample, or for the posterior mean.
        max_states: the state limit of each round's dynamic program; 0 selects the faster `PriceIndex`. By default
            500, or 0 for a large scenario.
    """
    is_large_scenario = len(task.revenue) >= LARGE_SERVICE_COUNT
    if rounds is None:
        rounds = 20 if is_large_scenario or task.steps > LARGE_BUDGET_THRESHOLD else 40
    if max_states is None:
        max_states = 0 if is_large_scenario else 500
    rng = np.random.default_rng(task.seed) if thompson else None

    episode_count = task.steps // task.horizon
    rounds = min(rounds, episode_count)
    envs = task.vector_env(episode_count // rounds if rounds else 1)
    observations, _ = envs.reset(seed=task.seed)
    beliefs = Beliefs(task.revenue, task.horizon, initial_queues=observations[0, :-2])
    for _ in range(rounds):
        policy = build_round_policy(beliefs.scenario(rng), max_states)
        task.checkpoint(policy)
        collect_episodes(envs, policy, task.horizon, beliefs)
    estimate = beliefs.scenario()
    return Planner(estimate, lp=None if max_states else solve_coarse_lp(estimate, max_sweeps=60))


def build_round_policy(scenario: Scenario, max_states: int) -> Policy:
    if max_states:
        return Planner(scenario, max_states=max_states, rough=True)
    return PriceIndex(scenario, lp=solve_coarse_lp(scenario, max_sweeps=10))


def solve_coarse_lp(estimate: Scenario, max_sweeps: int) -> LPSolution:
    """Solve the LP with a loose tolerance, since the estimation error dominates."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the LP stopped short")
        return solve_lp(estimate, "decomposition", tolerance=2e-3, max_sweeps=max_sweeps)


def collect_episodes(envs: VectorEnv[Any, Any, Any], policy: Policy, horizon: int, beliefs: Beliefs) -> None:
    """Roll out one episode in each environment, and update `beliefs` with them."""
    observations, _ = envs.reset()
    transitions = []
    for _ in range(horizon):
        queues = observations[:, :-2].astype(int)
        actions, _ = policy.predict(observations)
        observations, *_, info = envs.step(actions)
        transitions.append((queues, actions, info["arrived"], info["joined"], info["completed"]))
    columns = [np.stack(column, axis=1) for column in zip(*transitions, strict=True)]
    for episode in zip(*columns, strict=True):
        beliefs.add(*episode)
