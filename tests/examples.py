"""Scenarios and figures that several tests use."""

from dataclasses import replace
from pathlib import Path

import numpy as np

import dsr_gym

SAMPLES = Path(__file__).with_name("samples")
CASES = Path(__file__).with_name("cases")
ROOT = Path(__file__).parents[1]

# From an independent implementation: the optimum, the LP, greedy, and the rounded problem at epsilon 0.1.
REFERENCE = {
    "bistros": (110.32897, 114.200817, 105.796438, 109.591546),
    "clinics": (124.244274, 128.32823, 116.751625, None),
    "greedy-trap": (19.296192, 19.463948, 16.004728, 19.180437),
    "index-trap": (13.445013, 13.974103, 13.445013, 13.363485),
    "three-services": (67.119319, 67.888889, 65.374349, 66.920691),
}
SMALL = list(REFERENCE)
# The optimum and greedy.
HERDING = {
    "night-market": (460.091767, 418.452449),
    "pop-ups": (535.745871, 287.28),
    "tipping-point": (460.236064, 342.0),
    "food-trucks": (470.155896, 359.1),
    "high-street": (372.514832, 344.873341),
}


def scenario(*services, horizon=6, arrival_prob=0.9, gamma=1.2, **fields):
    """Services are dicts, or (revenue, p, ξ)."""
    keys = ("revenue", "join_prob", "service_prob")
    entries = [s if isinstance(s, dict) else dict(zip(keys, s, strict=True)) for s in services]
    return dsr_gym.Scenario(horizon=horizon, arrival_prob=arrival_prob, gamma=gamma, services=entries, **fields)


GENERAL = scenario(
    {"revenue": 5, "join_curve": [1, 0.7, 0.4, 0], "capacity_pmf": [0.7, 0.1, 0, 0.2], "initial_queue": 2},
    {"revenue": 3, "join_prob": 0.8, "capacity_pmf": [0.6, 0.2, 0.2]},
    {"revenue": 8, "join_prob": 0.5, "service_prob": 0.25, "initial_queue": 1},
    horizon=7,
    arrival_prob=[0.9, 1, 0, 0.6, 1, 0.3, 0.8],
)
RISING = scenario({"revenue": 4, "join_curve": [0.2, 0.9, 0.1, 0.6], "service_prob": 0.4}, (2, 0.7, 0.5))
EDGES = {
    "certain": scenario((3, 1, 1), (5, 1, 0.3), arrival_prob=1),
    "one period": scenario((3, 0.5, 0.4), (2, 1, 1), horizon=1),
    "rare joining": scenario((100, 0.01, 0.5), (1, 0.6, 0.3)),
    "free and shunned": scenario((0, 0.9, 0.5), (9, 0, 0.5), (2, 0.7, 0.4)),
    "nothing to earn": scenario((0, 0.9, 0.5), (0, 0.4, 0.2)),
    "nobody comes": scenario((3, 0.5, 0.4), arrival_prob=0),
}
TWINS = [
    scenario({"revenue": 3, "join_prob": 0.8, "service_prob": 0.2, "count": 3}, (5, 0.4, 0.3), horizon=5),
    scenario(
        {"revenue": 3, "join_curve": [1, 0.5], "capacity_pmf": [0.6, 0.3, 0.1], "initial_queue": 2, "count": 3},
        horizon=4,
    ),
    scenario((2, 0.9, 0.3), (6, 0.3, 0.2), (2, 0.9, 0.3), (6, 0.3, 0.2), horizon=4),
]
# Small enough for brute force.
BRUTE_FORCE = [GENERAL, RISING, *EDGES.values(), *TWINS]
BRUTE_FORCE += [dsr_gym.random_scenario(1 + seed % 3, 5, seed, general=seed > 3) for seed in range(12)]

# Three services each, and three horizons.
MIXTURE = [GENERAL, dsr_gym.random_scenario(3, 3, 1), dsr_gym.random_scenario(3, 10, 2, general=True, herding=True)]


def awkward(seed):
    """Herding beside falling curves, with batches, initial queues, twins and services that are always free."""
    rng = np.random.default_rng(seed)
    case = dsr_gym.random_scenario(
        3, int(rng.integers(3, 8)), seed, load=rng.uniform(0.2, 2), general=True, herding=seed % 4 > 0
    )
    first, second, third = case.services
    if seed % 3 == 0:
        second = first
    if seed % 5 == 0:
        third = scenario({"revenue": 6, "join_curve": [0.5, 1, 0.2], "service_prob": 1, "initial_queue": 2}).services[0]
    return replace(case, services=(first, second, third))


def drawn(rng):
    return dsr_gym.random_scenario(3, int(rng.integers(3, 9)), int(rng.integers(1000)), general=True)


def as_far_as(stored, loaded):
    """`loaded` without the keys that later formats have added."""
    if isinstance(stored, dict):
        return {key: as_far_as(value, loaded[key]) for key, value in stored.items()}
    if isinstance(stored, list):
        return [as_far_as(*pair) for pair in zip(stored, loaded, strict=True)]
    return loaded
