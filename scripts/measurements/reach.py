"""Measure how far the optimum is in reach, and how much is certified beyond it, on random scenarios.

Usage: python scripts/measurements/reach.py solved [MAX_STATES]
       python scripts/measurements/reach.py certified [HORIZON]
       python scripts/measurements/reach.py herding
       python scripts/measurements/reach.py large
       python scripts/measurements/reach.py gap
"""

import math
import statistics
import sys
import time
from collections.abc import Callable

import numpy as np
import pandas as pd

from dsr_baselines import ContentionIndex, NotApplicable, Optimal, Planner, PriceIndex, solve_lp
from dsr_baselines.accounting.lp_values import LPValueFunction
from dsr_baselines.accounting.measurement import sum_regrets, summarise
from dsr_baselines.bounds.signal_prices import signal_bound
from dsr_gym import Evaluation, Policy, Scenario, random_scenario
from dsr_gym.simulation.seed_ranges import Purpose, derive_seed

SEEDS = range(10)
# The planner's settings were chosen on other seeds.
FRESH_SEEDS = range(5000, 5040)
# An estimate plays this many periods, but no more than this many episodes.
_PERIODS = 4_000_000
_MOST_EPISODES = 20_000


def solved(max_states: int | None = None) -> None:
    """Print how many scenarios of each size `Optimal` solves, and how long it takes."""
    print("Optimal(random_scenario(n, 100, seed), tolerance=1e-3)")
    for n in (10, 12, 15, 20):
        seconds = []
        count = 0
        for seed in SEEDS:
            started = time.perf_counter()
            try:
                Optimal(random_scenario(n, 100, seed), tolerance=1e-3, max_states=max_states)
                count += 1
            except NotApplicable as refusal:
                print(f"    seed {seed}: {refusal}")
            seconds.append(time.perf_counter() - started)
        times = f"median {statistics.median(seconds):.1f} s, longest {max(seconds):.0f} s"
        print(f"  n = {n}: {count} of {len(SEEDS)} solved; {times}", flush=True)


def certified(horizon: int = 200) -> None:
    print(f"The planner on random_scenario(n, {horizon}, seed)")
    for n in (20, 50, 100):
        _certify(f"n = {n}", [random_scenario(n, horizon, seed) for seed in FRESH_SEEDS[:10]])


def herding() -> None:
    print("The planner on random_scenario(n, 120, seed, load=load, herding=True)")
    scenarios = []
    for seed in FRESH_SEEDS:
        rng = np.random.default_rng(seed)
        n = int(rng.integers(12, 61))
        load = round(float(rng.uniform(0.05, 0.3)), 2)
        scenarios.append(random_scenario(n, 120, seed, load=load, herding=True))
    _certify("12 to 60 services", scenarios)


def large() -> None:
    print("The planner on herding scenarios with 6 to 10 periods for each service, and loads from 0.06 to 0.25")
    _certify("20 to 200 services", [_herding_scenario(seed, (20, 200), (0.06, 0.25)) for seed in FRESH_SEEDS[:20]])


def _herding_scenario(seed: int, services: tuple[int, int], loads: tuple[float, float]) -> Scenario:
    """Draw a herding scenario, whose number of services and load are uniform on a logarithmic scale."""
    rng = np.random.default_rng(seed)
    n = round(math.exp(rng.uniform(*np.log(services))))
    horizon = round(n * rng.uniform(6, 10))
    load = math.exp(rng.uniform(*np.log(loads)))
    return random_scenario(n, horizon, seed, load=load, herding=True)


def gap() -> None:
    """Print how far the indices lie below the optimum, and the bounds above it."""
    print("Percent of the optimum, on herding scenarios with 9 or 10 services and loads from 0.15 to 0.6")
    rows = []
    for seed in FRESH_SEEDS[:20]:
        scenario = _herding_scenario(seed, (9, 10), (0.15, 0.6))
        lp = solve_lp(scenario)
        figures = {
            "price index": _estimate(PriceIndex(scenario), scenario).mean,
            "contention index": _estimate(ContentionIndex(scenario), scenario).mean,
            "signal bound": signal_bound(lp) or math.nan,
            "LP bound": lp.upper_bound,
        }
        rows.append(100 * pd.Series(figures) / Optimal(scenario, tolerance=1e-6, max_states=50_000_000).value)
    print(pd.DataFrame(rows).describe().loc[["mean", "min", "max"]])


def _estimate(policy: Policy, scenario: Scenario) -> Evaluation:
    """Estimate a policy's revenue, by regret against the LP's bound."""
    values = LPValueFunction(solve_lp(scenario))
    episodes = min(_MOST_EPISODES, _PERIODS // scenario.horizon)
    return summarise(values, sum_regrets(policy, values, episodes, derive_seed(0, Purpose.EVALUATION))).revenue


def _certify(name: str, scenarios: list[Scenario]) -> None:
    """Print the planner's figures on each scenario, and their summary."""
    # This compiles, so that the times show the planner's own work.
    _ = Planner(random_scenario(12, 20, herding=True), max_states=500).upper_bound
    table = pd.DataFrame(map(_figures, scenarios))
    print(name, table.to_string(), table.describe().loc[["mean", "50%", "min", "max"]], sep="\n", flush=True)


def _figures(scenario: Scenario) -> dict[str, object]:
    """The planner's figures on one scenario. Shares are in percent of its proven bound."""
    started = time.perf_counter()
    planner = Planner(scenario)
    bound = planner.upper_bound
    seconds = time.perf_counter() - started
    index = _estimate(PriceIndex(scenario), scenario)
    earned = _estimate(planner, scenario).mean if planner.value is None else planner.value
    return {
        "scenario": scenario.name,
        "method": planner.method,
        "certified": 100 * earned / bound,
        "price index": 100 * index.mean / bound,
        "its stderr": 100 * index.stderr / bound,
        "LP bound": 100 * solve_lp(scenario).upper_bound / bound,
        "seconds": seconds,
    }


if __name__ == "__main__":
    MEASUREMENTS: dict[str, Callable[..., None]] = {
        part.__name__: part for part in (solved, certified, herding, large, gap)
    }
    if len(sys.argv) < 2 or sys.argv[1] not in MEASUREMENTS:
        sys.exit(__doc__)
    MEASUREMENTS[sys.argv[1]](*map(int, sys.argv[2:]))
