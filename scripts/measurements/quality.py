"""Measure policies and the hindsight bound on new draws from the generator that ppo-general was trained on.

Usage: python scripts/measurements/quality.py
"""

import numpy as np

import dsr_agents
from dsr_baselines import Greedy, Optimal, PriceIndex, hindsight_bound, solve_lp
from dsr_gym import Policy, Scenario, evaluate, random_scenario


def ratios(scenario: Scenario, against: Policy, episodes: int) -> dict[str, float]:
    """Each policy's mean over that of `against`, on the same episodes."""
    policies = {
        "price-index": PriceIndex(scenario),
        "ppo-general": dsr_agents.load("ppo-general", scenario),
        "greedy": Greedy(scenario),
    }
    base = evaluate(against, scenario, episodes).mean
    return {name: evaluate(policy, scenario, episodes).mean / base for name, policy in policies.items()}


def report(title: str, rows: list[dict[str, float]]) -> None:
    print(title)
    for name in rows[0]:
        values = [row[name] for row in rows]
        print(f"  {name:24} mean {np.mean(values):7.2%}   least {min(values):7.2%}", flush=True)


small = []
for seed in range(2000, 2030):
    scenario = random_scenario(4, 40, seed)
    optimal = Optimal(scenario)
    lp = solve_lp(scenario).upper_bound
    bound = hindsight_bound(scenario).mean
    small.append(ratios(scenario, optimal, 5000) | {"LP's slack removed": (lp - bound) / (lp - optimal.value)})
report("30 scenarios with 4 services and 40 periods, against the optimum", small)

large = [random_scenario(10 + 2 * i, 200, 3000 + i) for i in range(21)]
report(
    "21 scenarios with 10 to 50 services and 200 periods, against greedy", [ratios(s, Greedy(s), 500) for s in large]
)
