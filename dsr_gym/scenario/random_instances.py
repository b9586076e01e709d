"""Random scenarios."""

from typing import Any

import numpy as np

from dsr_gym.scenario.definition import Scenario
from dsr_gym.support import limits
from dsr_gym.support.arrays import Floats
from dsr_gym.support.errors import ScenarioError, whole_number

# The limits of a drawn service's chance of serving.
_SLOWEST = 1e-9
_FASTEST = 0.95


def random_scenario(
    n_services: int,
    horizon: int,
    seed: int = 0,
    *,
    load: float | None = None,
    gamma: float | None = None,
    general: bool = False,
    herding: bool = False,
) -> Scenario:
    """Draw a scenario: revenues from 1 to 10, p from 0.3 to 1, and arrivals with one rush.

    Args:
        n_services: n, the number of services.
        horizon: T, the number of periods.
        seed: the random seed. The same arguments always give the same scenario.
        load: the mean arrivals divided by the total mean capacity. By default it is drawn from 0.5 to 1.5.
        gamma: γ; if not given, one customer ahead at a typical service keeps 50% to 85% of the joiners.
        general: also draw tabulated joining curves, batch capacities and initial queues.
        herding: draw joining curves that rise instead, which leaves no use for γ. The last of several services is then
            a kiosk: always free, outside `load`, and about as good as the best empty one of the others.
    """
    try:
        n = whole_number("n_services", n_services, 1, limits.MAX_SERVICES)
        whole_number("horizon", horizon, 1, limits.MAX_HORIZON)
        rng = np.random.default_rng(whole_number("seed", seed))
    except ValueError as error:
        raise ScenarioError(str(error)) from None
    if load is not None and not 0 < load < np.inf:
        raise ScenarioError(f"load must be a positive number, not {load!r}")
    if herding and gamma is not None:
        raise ScenarioError("gamma would change nothing: with herding, every service has a join_curve")
    kiosk = herding and n > 1

    clock = (np.arange(horizon) + 0.5) / horizon
    rush_time = rng.uniform(0.2, 0.8)
    rush_width = rng.uniform(0.1, 0.3)
    rush = np.exp(-0.5 * ((clock - rush_time) / rush_width) ** 2)
    quiet = rng.uniform(0.3, 0.9)
    peak = rng.uniform(0.9, 1)
    arrivals = quiet + (peak - quiet) * rush
    drawn_load = rng.uniform(0.5, 1.5)
    kept = rng.uniform(0.5, 0.85)
    speeds = rng.uniform(1, 3, n - 1 if kiosk else n)
    # NumPy's `mean` takes several times as long on arrays this small.
    mean_arrivals = arrivals.sum() / horizon
    rates = (speeds / speeds.sum() * mean_arrivals / (load or drawn_load)).clip(_SLOWEST, _FASTEST)
    services = [_herding_service(rate, rng) for rate in rates.tolist()] if herding else _basic_services(rates, rng)
    if general:
        for service in services:
            _generalise(service, rng)
    if kiosk:
        services.append(_kiosk(services, rng))
    if gamma is None and not herding:
        gamma = kept ** -(rates.sum() / n)
    return Scenario(
        name=f"{'herding' if herding else 'random'}-{n}x{horizon}-{seed}",
        horizon=horizon,
        arrival_prob=arrivals,
        gamma=gamma,
        services=services,
    )


def _basic_services(rates: Floats, rng: np.random.Generator) -> list[dict[str, Any]]:
    draws = rng.random((len(rates), 2)).tolist()
    return [
        {"revenue": 10**price, "join_prob": 0.3 + 0.7 * appeal, "service_prob": rate}
        for rate, (price, appeal) in zip(rates.tolist(), draws, strict=True)
    ]


def _herding_service(rate: float, rng: np.random.Generator) -> dict[str, Any]:
    """Draw a service whose joining curve rises.

    Few join an empty queue. Nearly all join a crowd, which takes hold at once or by degrees, until it is full.
    """
    when_empty = rng.uniform(0.05, 0.3)
    when_crowded = rng.uniform(0.85, 1)
    crowd = rng.integers(1, 5)
    room = rng.integers(1, 4)
    gradual = rng.random() < 0.5
    gathering = np.geomspace(when_empty, when_crowded, crowd, endpoint=False) if gradual else np.full(crowd, when_empty)
    curve = np.r_[gathering, np.full(room, when_crowded), 0]
    return {"revenue": rng.uniform(5, 10), "join_curve": curve, "service_prob": rate}


def _kiosk(others: list[dict[str, Any]], rng: np.random.Generator) -> dict[str, Any]:
    """Draw the safe choice, which tempts a policy never to gather a crowd."""
    best_when_empty = max(service["revenue"] * service["join_curve"][0] for service in others)
    return {"name": "kiosk", "revenue": best_when_empty * rng.uniform(0.8, 1.6), "join_curve": [0.9], "service_prob": 1}


def _generalise(service: dict[str, Any], rng: np.random.Generator) -> None:
    """Give a service a tabulated joining curve, batches and an initial queue, each with a chance of a half."""
    if "join_prob" in service and rng.random() < 0.5:
        falls = np.cumprod(rng.uniform(0.4, 1, rng.integers(1, 6)))
        service["join_curve"] = service.pop("join_prob") * np.r_[1, falls, 0]
    if rng.random() < 0.5:
        sizes = rng.dirichlet(np.ones(3))
        busy = service.pop("service_prob") / (sizes @ [1, 2, 3])
        service["capacity_pmf"] = np.r_[1 - busy, busy * sizes]
    if rng.random() < 0.5:
        service["initial_queue"] = rng.integers(1, 4)
