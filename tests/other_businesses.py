"""Simulated logs in continuous time, of businesses that are of our kind and of ones that are not."""

import numpy as np
import pandas as pd

HOURS = 8


def _arrivals(rng, day, per_hour):
    """From 09:00, with a peak in the middle of the day, on days that are busy or quiet."""
    count = rng.poisson(per_hour * HOURS * rng.lognormal(0, 0.2))
    return day * 86_400 + 3600 * (9 + HOURS * np.sort(rng.beta(1.5, 1.5, count)))


def _length(rng, mean, spread):
    return rng.gamma(spread**-2, mean * spread**2)


def _serve(free, arrived, length):
    """The finish of a customer who waits for the first of these servers."""
    first = free.argmin()
    free[first] = max(free[first], arrived) + length
    return free[first]


def _log(rows):
    log = pd.DataFrame(rows, columns=["arrived", "service", "finished"]).sort_values("arrived")
    for column in ("arrived", "finished"):
        log[column] = pd.Timestamp("2024-03-10") + pd.to_timedelta(log[column].round(), unit="s")
    return log


def queues(teams, servers=1, load=0.6, days=10, seed=0, spread=1.0, mean=300):
    """Each of the `teams` is a list of services, which share so many `servers`."""
    rng, rows = np.random.default_rng(seed), []
    for day in range(days):
        for team in teams:
            free = np.zeros(servers)
            for arrived in _arrivals(rng, day, load * servers * 3600 / mean):
                j = rng.integers(len(team))
                own_mean = mean * (0.5 + (j + 0.5) / len(team))
                rows.append([arrived, team[j], _serve(free, arrived, _length(rng, own_mean, spread))])
    return _log(rows)


def car_park(minutes, per_hour=3, days=10, seed=0, spread=0.6):
    """Nobody waits. Stays are longer in the busy middle of the day, and on some days."""
    rng, rows = np.random.default_rng(seed), []
    for day in range(days):
        weather = rng.lognormal(0, 0.15)
        for name, mean in minutes.items():
            for arrived in _arrivals(rng, day, per_hour):
                midday = 1.2 - abs(arrived % 86_400 / 3600 - 13) / 10
                rows.append([arrived, name, arrived + _length(rng, 60 * mean * weather * midday, spread)])
    return _log(rows)


def clinic(minutes, per_hour=4, servers=2, walk=0, days=10, seed=0, in_order=True):
    """Each patient takes all the steps, with a queue at each, and a walk of about `walk` seconds between them."""
    rng, rows = np.random.default_rng(seed), []
    for day in range(days):
        free = {name: np.zeros(servers) for name in minutes}
        order = list if in_order else rng.permutation
        waiting = [(arrived, list(order(list(minutes)))) for arrived in _arrivals(rng, day, per_hour)]
        while waiting:
            waiting.sort()
            arrived, (step, *rest) = waiting.pop(0)
            finished = _serve(free[step], arrived, _length(rng, 60 * minutes[step], 0.6))
            rows.append([arrived, step, finished])
            if rest:
                waiting.append((finished + _length(rng, walk, 0.5), rest))
    return _log(rows)
