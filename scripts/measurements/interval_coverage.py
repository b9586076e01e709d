"""How often the 95% intervals cover the true revenue, for policies that make it hard.

Usage: python scripts/measurements/interval_coverage.py [coins|lapses|seeds] [REPETITIONS]
"""

import sys
from collections import defaultdict
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from dsr_baselines import Greedy, Optimal, regret
from dsr_bench import leaderboard
from dsr_gym import Policy, Scenario, evaluate

# The true values come from many episodes with a seed that no repetition has.
OTHER_SEED = 10**9
BISTROS_EPISODES = 2_000_000
FLEET_EPISODES = 100_000
BISTROS_ACTIONS = 5
EPISODES_PER_LAPSE = 500

Hits = dict[str, bool]


class Exploring:
    """The optimal policy on bistros, with a chance of a random action: one coin for each call, or for each row."""

    def __init__(self, chance: float, seed: int, shared: bool = True) -> None:
        self.best = Optimal("bistros")
        self.chance = chance
        self.shared = shared
        self.rng = np.random.default_rng(seed)

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> Any:
        explores = self.rng.random(1 if self.shared else len(observation)) < self.chance
        at_random = self.rng.integers(BISTROS_ACTIONS, size=len(observation))
        best, _ = self.best.predict(observation)
        return np.where(explores, at_random, best), None


class Lapsing:
    """Greedy, except that it recommends nothing in one episode of 500."""

    def __init__(self, scenario: Scenario | str, seed: int) -> None:
        self.greedy = Greedy(scenario)
        self.rng = np.random.default_rng(seed)

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> Any:
        idle = self.rng.random(len(observation)) < 1 / EPISODES_PER_LAPSE if state is None else state
        actions, _ = self.greedy.predict(observation)
        return np.where(idle, 0, actions), idle


@cache
def greedy_value(scenario: str, episodes: int) -> float:
    return regret(Greedy(scenario), scenario, episodes, OTHER_SEED).revenue.mean


@cache
def exploring_value(chance: float) -> float:
    return regret(Exploring(chance, OTHER_SEED, shared=False), "bistros", BISTROS_EPISODES, OTHER_SEED).revenue.mean


def covers(interval: Any, truth: float) -> bool:
    low, high = interval
    return bool(low <= truth <= high)


def factory_of(policy: Policy) -> Callable[[Scenario], Policy]:
    return lambda scenario: policy


def coins(seed: int) -> Hits:
    """Check the intervals of a policy whose episodes share one coin for exploring."""
    hits = {}
    for chance in (0.05, 0.001):
        make = partial(Exploring, chance, seed)
        truth = exploring_value(chance)
        name = f"a shared coin of {chance}"
        hits[f"{name}: evaluate"] = covers(evaluate(make(), "bistros", seed=seed).interval(), truth)
        hits[f"{name}: regret"] = covers(regret(make(), "bistros", seed=seed).revenue.interval(), truth)
        rivals = {"mine": factory_of(make()), "twin": factory_of(Exploring(chance, OTHER_SEED + 1 + seed))}
        (board,) = leaderboard("bistros", ["greedy", rivals], seed=seed).boards
        truths = {"mine": truth, "twin": truth, "greedy": greedy_value("bistros", BISTROS_EPISODES)}
        row = next(row for row in board.rows if row.policy == "mine")
        hits[f"{name}: leaderboard"] = covers((row.low, row.high), truth)
        for rival in ("greedy", "twin"):
            pair = next(pair for pair in board.pairs if {pair.policy, pair.other} == {"mine", rival})
            lead = truths[pair.policy] - truths[pair.other]
            hits[f"{name}: paired with {rival}"] = covers((pair.low, pair.high), lead)
    return hits


def lapses(seed: int) -> Hits:
    """Check the intervals of a policy that loses a whole episode now and then."""
    truth = greedy_value("fleet", FLEET_EPISODES) * (EPISODES_PER_LAPSE - 1) / EPISODES_PER_LAPSE
    (row,) = leaderboard("fleet", {"mine": partial(Lapsing, seed=seed)}, seed=seed).rows
    few = regret(Lapsing("fleet", seed), "fleet", 300, seed).revenue
    return {
        "a lost episode in 500: leaderboard": covers((row.low, row.high), truth),
        "a lost episode in 500: regret, 300 episodes": covers(few.interval(), truth),
    }


def seeds(seed: int) -> Hits:
    """Check the intervals over training seeds, of which each ends as the optimal policy or, failing, as greedy."""
    hits = {}
    best = Optimal("bistros")
    rng = np.random.default_rng(seed)
    for count in (3, 10):
        for chance in (0.1, 0.3, 0.5, 0.7, 0.9):
            trained = [factory_of(best if rng.random() < chance else Greedy("bistros")) for _ in range(count)]
            row = leaderboard("bistros", {"mine": trained}, 500, seed).rows[0]
            truth = chance * best.value + (1 - chance) * greedy_value("bistros", BISTROS_EPISODES)
            hits[f"{count} seeds, of which {chance:.0%} succeed"] = covers((row.low, row.high), truth)
    return hits


if __name__ == "__main__":
    experiments = {"coins": coins, "lapses": lapses, "seeds": seeds}
    repetitions = int(sys.argv[2]) if len(sys.argv) > 2 else 200
    for experiment in sys.argv[1:2] or experiments:
        counts: dict[str, int] = defaultdict(int)
        for repetition in range(repetitions):
            for case, hit in experiments[experiment](repetition).items():
                counts[case] += hit
        for case, covered in counts.items():
            print(f"| {case} | {covered} of {repetitions} |", flush=True)
