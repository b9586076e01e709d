"""The changes that `Scenario.vary` makes, on the content of a scenario file."""

import math
import numbers
import sys
from collections.abc import Sequence
from decimal import Decimal
from functools import cache
from typing import Any, cast

import numpy as np

from dsr_gym.support.errors import ScenarioError

VARIABLES = ("horizon", "gamma", "arrival_prob", "demand", "speed")
# A factor such as 1 / 0.9 is meant to reach 1, and can exceed it by rounding.
_ROUNDING = 1e-12


def stretched(arrivals: Sequence[float], horizon: int) -> list[float]:
    """The profile of arrivals over a new horizon.

    Each new period gets the mean λ of the part of the day that it covers, so the day's mean stays the same.
    """
    old = np.array(arrivals)
    # On this clock an old period lasts `horizon` ticks, and a new one len(old). The edges of both cut it in pieces.
    edges = np.union1d(np.arange(len(old) + 1) * horizon, np.arange(horizon + 1) * len(old))
    old_period = edges[:-1] // horizon
    new_period = edges[:-1] // len(old)
    ticks = np.diff(edges)
    # Averaging the departures from the first value keeps a steady λ exact.
    first = old[np.arange(horizon) * len(old) // horizon]
    departures = np.bincount(new_period, ticks * (old[old_period] - first[new_period])) / len(old)
    # Otherwise the mean of 0.2 and 0.4 would be 0.30000000000000004.
    return [
        min(max(float(f"{start + departure:.15g}"), 0.0), 1.0) if departure else start
        for start, departure in zip(first.tolist(), departures.tolist(), strict=True)
    ]


def with_demand(arrivals: Sequence[float], demand: object) -> list[float]:
    """The chances of an arrival, each multiplied by `demand`."""
    factor = _factor("demand", demand)
    _require_probability("demand", factor, max(arrivals), "the chance of an arrival")
    scaled = cache(lambda chance: _scaled(chance, factor))
    return [scaled(chance) for chance in arrivals]


def with_speed(services: Sequence[dict[str, Any]], speed: object) -> list[dict[str, Any]]:
    """The services, with their chances of serving multiplied by `speed`.

    A batch service keeps the sizes of its batches, and serves one more or less often.
    """
    factor = _factor("speed", speed)
    if factor == 0:
        raise ScenarioError("speed must be above 0")
    most = max(entry.get("service_prob") or math.fsum(entry["capacity_pmf"][1:]) for entry in services)
    _require_probability("speed", factor, min(most, 1), "a chance of serving")
    return [entry | _capacity_with_speed(entry, factor) for entry in services]


def _capacity_with_speed(entry: dict[str, Any], factor: float) -> dict[str, Any]:
    if factor == 1:
        return {}
    if "service_prob" in entry:
        return {"service_prob": _scaled(entry["service_prob"], factor)}
    batches = [_scaled(chance, factor) for chance in entry["capacity_pmf"][1:]]
    idle = float(1 - sum(Decimal(repr(chance)) for chance in batches))
    return {"capacity_pmf": [max(idle, 0.0), *batches]}


def _factor(name: str, value: object) -> float:
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not 0 <= cast(float, value) <= sys.float_info.max
    ):
        raise ScenarioError(f"{name} must be a finite number that is not negative, not {value!r:.60}")
    return float(value)


def _require_probability(name: str, factor: float, largest: float, what: str) -> None:
    """Refuse a factor that takes the `largest` chance above 1, and name the most that fits."""
    if factor * largest > 1 + _ROUNDING:
        allowed = math.floor(1000 / largest + 1e-9) / 1000
        raise ScenarioError(
            f"{name} {factor:g} takes {what} from {largest:g} to above 1; the most that fits is {allowed:g}"
        )


def _scaled(chance: float, factor: float) -> float:
    """A chance times a factor, multiplied as decimals so that 0.1 times 3 is the 0.3 that a user would write."""
    return min(float(Decimal(repr(chance)) * Decimal(repr(factor))), 1.0)
