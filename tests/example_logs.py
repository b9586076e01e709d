"""Logs simulated from a known scenario."""

from collections import deque

import numpy as np
import pandas as pd

from dsr_gym import DSRVectorEnv

PERIOD = 60


def simulate(case, days, seed=0, policy=None):
    """Recommendations from 09:00, by default at random. Customers come 10 s into a period and finish 50 s into one."""
    envs, rng = DSRVectorEnv(days, case), np.random.default_rng(seed)
    queues = envs.reset(seed=seed * days)[0]
    rows, waiting = [], [[deque() for _ in case.services] for _ in range(days)]
    for t in range(case.horizon):
        actions = rng.integers(1, case.n_services + 1, days)
        if policy:
            actions = policy.predict(queues)[0]
        following, *_, info = envs.step(actions)
        clock = np.arange(days) * 86_400 + 9 * 3600 + t * PERIOD
        for day in np.flatnonzero(info["arrived"]):
            j = actions[day] - 1
            price = round(case.services[j].revenue + rng.uniform(-1, 1), 2)
            name = case.services[j].name or case.service_names[j]
            rows.append([clock[day] + 10, name, int(info["joined"][day]), np.nan, price, int(queues[day, j])])
            if info["joined"][day]:
                waiting[day][j].append(rows[-1])
        for day, j in zip(*np.nonzero(info["completed"]), strict=True):
            for _ in range(info["completed"][day, j]):
                waiting[day][j].popleft()[3] = clock[day] + 50
        queues = following
    log = pd.DataFrame(rows, columns=["arrived", "service", "joined", "finished", "revenue", "queue"])
    for column in ("arrived", "finished"):
        log[column] = pd.Timestamp("2024-03-10") + pd.to_timedelta(log[column], unit="s")
    return log.sort_values("arrived", ignore_index=True)


def queue_log(servers, service_time, load, days, seed=0, regular=False, batch=1, hours=10):
    """One line in front of `servers` servers, in continuous time from 08:00, with Poisson arrivals and no refusals."""
    rng, rows = np.random.default_rng(seed), []
    for day in range(days):
        opens, free = day * 86_400 + 8 * 3600, np.zeros(servers)
        groups = rng.poisson(load * servers * hours * 3600 / service_time / batch)
        for arrived in np.sort(rng.uniform(opens, opens + hours * 3600, groups)).repeat(batch):
            first = free.argmin()
            free[first] = max(free[first], arrived) + (service_time if regular else rng.exponential(service_time))
            rows.append([round(arrived), "desk", round(free[first])])
    log = pd.DataFrame(rows, columns=["arrived", "service", "finished"])
    for column in ("arrived", "finished"):
        log[column] = pd.Timestamp("2024-03-10") + pd.to_timedelta(log[column], unit="s")
    return log
