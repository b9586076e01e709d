"""How near `advise` comes to a known gain, and how long it takes.

    python scripts/measurements/advice.py coverage [LOGS] [FIRST_SEED] [WORLD ...]
    python scripts/measurements/advice.py speed

Each log is of a new random business with six services. The truth is what the advised rule gains in that business, over
10,000 days. The simulator is this file's own, so that its worlds need not follow the model.
"""

import itertools
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from dsr_baselines import Greedy, Optimal, Random
from dsr_gym import Policy, Scenario, random_scenario
from dsr_gym.scenario.file_format import SECONDS_IN_A_DAY
from dsr_gym.scenario.routing import Routing
from dsr_gym.support.arrays import Floats
from dsr_logs import Rule, advise, load_advice

OPENS = 9 * 3600
LONGEST_OPENING = 8 * 3600
HORIZON = 120
PERIOD = 60
SERVICES = 6
ARRIVAL_PROB = 0.6
PRICE_SPREAD = 0.5
# How far into their periods customers arrive and finish.
ARRIVES_AT = 0.2
FINISHES_AT = 0.8
LOGGED_DAYS = 30
# The truth comes from many days, with seeds that no log has.
TRUE_DAYS = 10_000
FIRST_TRUE_SEED = 10**9
IDENTICAL = "among identical services"
ROUTINGS = ("at random", "greedily", "optimally", IDENTICAL)
# The coefficients of variation of service times and of a day's demand. None is the model's geometric time.
WORLDS = {"model": (None, 0.0), "regular": (0.3, 0.0), "erratic": (1.5, 0.0), "busy-days": (None, 0.35)}
# As the model, but the log hides those who declined.
WORLDS["no-refusals"] = WORLDS["model"]


class Totals(NamedTuple):
    """A log's revenue; and its periods of queueing, up to closing, for each customer who was served."""

    revenue: float
    queueing: float


def simulate(scenario: Scenario, policy: Policy, world: str, days: int, seed: int) -> pd.DataFrame:
    """Simulate a log, with a row for each customer. Prices are noisy, and those not served by closing pay nothing."""
    service_spread, demand_spread = WORLDS[world]
    rng = np.random.default_rng(seed)
    day = np.arange(days)
    horizon = scenario.horizon
    period = min(PERIOD, LONGEST_OPENING / horizon)
    price, chance, rate = np.array([(s.revenue, s.join_prob, s.service_prob) for s in scenario.services]).T
    demand = _lognormal(rng, np.ones(days), demand_spread)
    queues, free = np.zeros((2, days, scenario.n_services), int)
    leaving = np.zeros((horizon + 1, days, scenario.n_services), np.int8)
    rows = []
    for t, arrival in enumerate(scenario.arrival_prob):
        observations = np.column_stack([queues, np.full(days, t / horizon), np.zeros(days)])
        action, _ = policy.predict(observations)
        j = action - 1
        came = rng.random(days) < arrival * demand
        join_prob = chance[j] * (scenario.gamma or 1) ** (-queues[day, j] / rate[j])
        joins = came & (action > 0) & (rng.random(days) < join_prob)
        work = rng.geometric(rate[j])
        if service_spread:
            work = np.maximum(np.floor(_lognormal(rng, 1 / rate[j], service_spread) + rng.random(days)), 1).astype(int)
        first = np.maximum(free[day, j], t)
        last = first + work - 1
        free[day, j] = np.where(joins, last + 1, free[day, j])
        queues[day, j] += joins
        leaving[np.minimum(last, horizon), day, j] += joins
        queues -= leaving[t]
        served = joins & (last < horizon)
        opens = day * SECONDS_IN_A_DAY + OPENS
        columns = {"arrived": opens + (t + ARRIVES_AT) * period, "service": action, "joined": joins.astype(int)}
        columns["queueing"] = joins * (np.minimum(first, horizon) - t)
        columns["finished"] = np.where(served, opens + (last + FINISHES_AT) * period, np.nan)
        columns["revenue"] = np.where(served, _lognormal(rng, price[j], PRICE_SPREAD).round(2), np.nan)
        rows.append(pd.DataFrame(columns)[came])
    return pd.concat(rows)


def _lognormal(rng: np.random.Generator, mean: Floats, spread: float) -> Floats:
    sigma = np.sqrt(np.log1p(spread**2))
    return mean * rng.lognormal(-(sigma**2) / 2, sigma, len(mean))


def _totals(log: pd.DataFrame) -> Totals:
    return Totals(revenue=log.revenue.sum(), queueing=log.queueing.sum() / log.finished.count())


def one_log(world: str, routing: str, seed: int) -> dict[str, float]:
    """Compare the advice on one new log with the truth. Gains are in percent. Empty if no gain is given."""
    warnings.simplefilter("ignore")
    drawn = random_scenario(SERVICES, HORIZON, seed).vary(arrival_prob=ARRIVAL_PROB)
    services = [drawn.services[0]] * SERVICES if routing == IDENTICAL else drawn.services
    clock = Routing(periods=(HORIZON,), sent=(("1", (1.0,)),), unsent=(0.0,), opens=OPENS, seconds=PERIOD)
    truth = replace(drawn, services=tuple(replace(s, name=str(n)) for n, s in enumerate(services, 1)), routing=clock)
    makers = {"greedily": Greedy, "optimally": partial(Optimal, tolerance=1e-3)}
    business: Policy = makers.get(routing, partial(Random, seed=seed))(truth)  # type: ignore[operator]
    with tempfile.TemporaryDirectory() as folder:
        log = simulate(truth, business, world, LOGGED_DAYS, seed).drop(columns="queueing")
        log = log[log.joined == 1] if world == "no-refusals" else log
        log.assign(service=log.service.astype(str).replace("0", "")).to_csv(Path(folder, "log.csv"), index=False)
        advice = advise(Path(folder, "log.csv"), time_unit="seconds")
    gain = advice.gain
    wait = advice.queueing_with_rule
    if gain is None:
        return {}
    advised = Rule(truth, advice.rule.rows)
    before = _totals(simulate(truth, business, world, TRUE_DAYS, FIRST_TRUE_SEED + seed))
    after = _totals(simulate(truth, advised, world, TRUE_DAYS, FIRST_TRUE_SEED + seed))
    true_gain = after.revenue / before.revenue - 1
    true_queueing = after.queueing / before.queueing * (advice.queueing or 0)
    return {
        "true gain": 100 * true_gain,
        "bias": 100 * (gain.estimate - true_gain),
        "half-width": 50 * (gain.high - gain.low),
        "covered": gain.low <= true_gain <= gain.high,
        "too high": gain.low > true_gain,
        "with doubts": bool(advice.doubts),
        "queueing given": wait is not None,
        "queueing covered": bool(wait and wait.low <= true_queueing <= wait.high),
        "within 0.7%": (advice.gives_up or 0) <= 0.007,
    }


def coverage(logs: str = "100", first_seed: str = "0", *worlds: str) -> None:
    """Print the mean of each figure, and how many logs answer each question with yes."""
    seeds = range(int(first_seed), int(first_seed) + int(logs))
    with ProcessPoolExecutor(2) as pool:
        for world, routing in itertools.product(worlds or WORLDS, ROUTINGS):
            results = pd.DataFrame(filter(None, pool.map(partial(one_log, world, routing), seeds)))
            figures = [
                f"{name} {own.sum() if own.dtype == bool else round(own.mean(), 1)}" for name, own in results.items()
            ]
            print(f"{world}, routed {routing}: a gain for {len(results)} logs; {', '.join(figures)}", flush=True)


def speed() -> None:
    """Time the whole command, in a process of its own. The first run is not timed, as it compiles."""
    with tempfile.TemporaryDirectory() as folder:
        for run, (days, horizon) in enumerate([(5, 120), (35, 1440), (350, 1440), (35, 14_400)]):
            scenario = random_scenario(SERVICES, horizon).vary(arrival_prob=ARRIVAL_PROB)
            log = simulate(scenario, Random(scenario), "model", days, 0).drop(columns="queueing")
            log.to_csv(Path(folder, "log.csv"), index=False)
            command = [sys.executable, "-m", "dsr_bench", "advise", "log.csv", "--time-unit=seconds", f"--out={run}"]
            began = time.perf_counter()
            process = subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
            _, _, usage = os.wait4(process.pid, 0)
            seconds = time.perf_counter() - began
            if load_advice(Path(folder, str(run))).gain and run:
                print(f"{len(log):,} rows over {days} days: {seconds:.1f} s, {usage.ru_maxrss / 1024:.0f} MiB")


if __name__ == "__main__":
    commands: dict[str, Callable[..., None]] = {"coverage": coverage, "speed": speed}
    commands[sys.argv[1]](*sys.argv[2:])
