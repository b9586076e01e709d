"""What the general agent's features read of the scenarios, in rows of a `ScenarioStack`."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dsr_gym.simulation.model_arrays import ModelArrays
from dsr_gym.simulation.step_model import dynamics_arrays, expected_reward_arrays
from dsr_gym.support.arrays import Array, Floats, Ints, frozen
from dsr_gym.support.kernels.compilation import kernel_part

PEAK, CLIMB, LOWEST, MARGIN = range(4)
JOINS, RECOMMENDATIONS = range(2)
SPANS = (4, 16, 64)
# Positions among the `SPANS`. Only the outlook has the last.
NEXT_4, NEXT_16, NEXT_64, TO_THE_END = range(4)
# A service counts as recovering from its queue if it can still serve about this many customers.
SERVED_TO_RECOVER = 3
# The least that a divisor may be.
TINY = 1e-9
_LEAST_DEMAND = 1e-3
_LONGEST_CLIMB = 1e4


class Tables(NamedTuple):
    """The arrays that the features are computed from, with a row for each scenario.

    Attributes:
        sizes, arrival, join, kind, expected_reward, revenue: as in `StepModel`.
        rate: by row, each service's ξ.
        unit: by row, the typical revenue.
        outlook: by row and period, the mean of λ over the next 4, 16 and 64 periods and over all that are left.
        shape: by row, queue length and kind, what `_curve_shapes` gives.
        persisting: by row, queue length and kind, what `_when_persisting` gives.
    """

    sizes: Ints
    arrival: Floats
    join: Floats
    kind: Ints
    expected_reward: Floats
    revenue: Floats
    rate: Floats
    unit: Floats
    outlook: Floats
    shape: Floats
    persisting: Floats


@kernel_part
def demand_of(tables: Tables, row: int, t: int) -> float:
    """The mean of λ over the longest of the `SPANS`, kept above 0."""
    return max(tables.outlook[row, t, len(SPANS) - 1], _LEAST_DEMAND)


def feature_arrays(model: ModelArrays) -> dict[str, Array]:
    """One scenario's part of those `Tables` that a `StepModel` lacks."""
    total = np.r_[0, np.cumsum(model.arrival)]
    start = np.arange(model.horizon)[:, None]
    end = np.minimum(start + np.array([*SPANS, model.horizon]), model.horizon)
    return {
        "rate": model.rate[model.kind],
        "unit": np.array(model.typical_revenue),
        "outlook": (total[end] - total[start]) / (end - start),
        "shape": _curve_shapes(model),
        "persisting": _when_persisting(model),
    }


def _curve_shapes(model: ModelArrays) -> Floats:
    """Four numbers for each queue length and kind.

    They are the length from this one on at which most customers join (`PEAK`); roughly the number of recommendations
    in a row that it takes to get there (`CLIMB`); the `LOWEST` chance of joining at this or a shorter length; and how
    many customers can leave before the chance begins to fall (`MARGIN`).
    """
    join = model.join if model.rising else model.join[:1]
    shapes = np.zeros((*join.shape, 4))
    shapes[:, :, LOWEST] = np.minimum.accumulate(join)
    joins = join * model.arrival.mean()
    served = 1 - model.capacity[0]
    up = np.maximum(joins * (1 - served), 1 / _LONGEST_CLIMB)
    down = (1 - joins) * served
    # The time to gain one customer includes that of making up for those who are served meanwhile.
    step = 1 / up
    for q in range(1, len(join)):
        step[q] = np.minimum(step[q] * (1 + down[q] * step[q - 1]), _LONGEST_CLIMB)
        shapes[q, :, MARGIN] = np.where(join[q - 1] >= join[q], shapes[q - 1, :, MARGIN] + 1, 0)
    highest = np.maximum.accumulate(join[::-1])[::-1]
    shapes[:, :, PEAK] = np.arange(len(join))[:, None]
    for q in range(len(join) - 2, -1, -1):
        below = join[q] < highest[q]
        shapes[q, below, PEAK] = shapes[q + 1, below, PEAK]
        shapes[q, below, CLIMB] = shapes[q + 1, below, CLIMB] + step[q, below]
    return shapes


def _when_persisting(model: ModelArrays) -> Floats:
    """The expected `JOINS` and `RECOMMENDATIONS` over each of the `SPANS` of periods, (lengths, K, 2, spans).

    The service is recommended whenever its queue attracts as many customers as an empty one, and λ is its mean.
    """
    if not model.rising:
        return np.zeros((1, 1, 2, len(SPANS)))
    recommended = model.join >= model.join[0]
    joins = recommended * model.join * model.arrival.mean()
    each_period = np.stack([joins, recommended * model.arrival.mean()], axis=2)
    lengths = np.arange(len(joins))
    total = np.zeros_like(each_period)
    totals = []
    shorter = [(model.capacity[size, :, None], np.maximum(lengths - size, 0)) for size in model.sizes]
    longer = np.minimum(lengths + 1, lengths[-1])
    for span in range(1, max(SPANS) + 1):
        after = np.sum([chance * total[left] for chance, left in shorter], axis=0)
        total = each_period + after + joins[:, :, None] * (after[longer] - after)
        if span in SPANS:
            totals.append(total)
    return np.stack(totals, axis=3)


def tables_from(stacked: dict[str, Array]) -> Tables:
    """Read-only views of a stack's arrays."""
    return Tables._make(frozen(stacked[name].view()) for name in Tables._fields)


@lru_cache(maxsize=128)
def tables_of(model: ModelArrays) -> Tables:
    """The tables of one scenario, which is in row 0."""
    arrays = dynamics_arrays(model) | expected_reward_arrays(model) | feature_arrays(model)
    return tables_from({name: array[None] for name, array in arrays.items()})
