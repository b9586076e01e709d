"""The expected revenue r·λ·a(q)·κ of a recommendation, for every queue length that matters."""

from dataclasses import dataclass

import numpy as np

from dsr_gym.simulation.parameters import Parameters, first_rows
from dsr_gym.support import limits
from dsr_gym.support.arrays import Floats, frozen
from dsr_gym.support.kernels.compilation import in_place_kernel

# Queue lengths that take a smaller share of a service's joins, under any policy, vanish in float64 sums.
_NEGLIGIBLE = 1e-17
# Tables up to this many cells keep every length.
_SMALL = 2**20
# A queue length with a smaller chance is no longer followed.
_VANISHED = 1e-60


@dataclass(frozen=True)
class ExpectedRewards:
    """The expected revenue of each recommendation, for the queue lengths below W.

    Attributes:
        table: r·λ·a(q)·κ by period, queue length and kind, (T + 1, W + 1, K). The last period and the last
            length are 0, so that a lookup can clip to them.
        overflow: a bound on the expected number of joins at length q or more, under any policy, (W + 1, K).
        completion: κ in the first period, which is its largest, (W + 1, K).
    """

    table: Floats
    overflow: Floats
    completion: Floats

    @property
    def width(self) -> int:
        return self.table.shape[1] - 1


def tabulate_expected_rewards(model: Parameters, longest: int, any_period: bool = False) -> ExpectedRewards:
    """Build the table. `longest` is a length that no queue exceeds. `any_period` is as in `ModelArrays`."""
    what = "the table of expected rewards"
    horizon = len(model.arrival)
    kinds = len(model.revenue)
    slab = (horizon + 1) * kinds
    least = int(model.initial.max()) + 1
    advice = "fewer services or periods"
    if least > 2:
        advice += f", or initial queues shorter than {least - 1:,}"
    limits.check_table(what, slab * (least + 1), advice=advice)

    envelope = np.maximum.accumulate(model.join[::-1], axis=0)[::-1]
    useful = longest if envelope[-1].any() else int(envelope.any(axis=1).sum())
    top = max(min(useful, 4 * limits.MAX_TABLE_BYTES // (8 * slab)), least)
    # A day that is all rush has longer queues than any part of this one.
    busiest = model._replace(arrival=frozen(np.full(horizon, model.arrival.max()))) if any_period else model
    overflow = np.zeros((top + 1, kinds))
    _overflow(busiest, first_rows(envelope, top + 1), np.empty(top + 1), overflow)
    needed = int((overflow > _NEGLIGIBLE * overflow[0]).sum(axis=0).max())
    width = min(max(needed, least, _SMALL // slab), top)
    limits.check_table(what, slab * (width + 1), advice=advice)

    table = np.zeros((horizon + 1, width + 1, kinds))
    completion = np.zeros((width + 1, kinds))
    _fill(model, first_rows(model.join, width) * model.revenue, np.empty(kinds), table, completion)
    return ExpectedRewards(
        table=frozen(table), overflow=frozen(overflow[: width + 1].copy()), completion=frozen(completion)
    )


@in_place_kernel
def _overflow(model: Parameters, envelope: Floats, pmf: Floats, overflow: Floats) -> None:
    """Follow the queue that is always recommended, which is stochastically the longest. `pmf` is working space."""
    arrival = model.arrival
    capacity = model.capacity
    sizes = model.sizes
    initial = model.initial
    top = len(envelope) - 1
    for k in range(envelope.shape[1]):
        high = initial[k]
        for q in range(top + 1):
            pmf[q] = q == high
        for chance in arrival:
            tail = 0.0
            for q in range(high, -1, -1):
                tail += pmf[q]
                overflow[q, k] += chance * envelope[q, k] * tail
                if q < top:
                    moved = pmf[q] * chance * envelope[q, k]
                    pmf[q + 1] += moved
                    pmf[q] -= moved
            high = min(high + 1, top)
            # The top length stands for all longer ones, so nothing leaves it.
            for q in range(1, min(high + 1, top)):
                mass = pmf[q]
                pmf[q] = 0.0
                for size in sizes:
                    pmf[max(q - size, 0)] += mass * capacity[size, k]
            while high > 0 and pmf[high] < _VANISHED:
                pmf[high] = 0.0
                high -= 1


@in_place_kernel
def _fill(model: Parameters, paid: Floats, row: Floats, table: Floats, completion: Floats) -> None:
    """Run the paper's backward recursion for κ, writing each period's rewards. `completion` ends as the first κ."""
    arrival = model.arrival
    capacity = model.capacity
    at_least = model.at_least
    sizes = model.sizes
    _, lengths, kinds = table.shape
    for t in range(len(arrival) - 1, -1, -1):
        for q in range(lengths - 1, -1, -1):
            for k in range(kinds):
                row[k] = at_least[min(q + 1, len(at_least) - 1), k]
            for size in sizes:
                if size <= q:
                    for k in range(kinds):
                        row[k] += capacity[size, k] * completion[q - size, k]
            for k in range(kinds):
                completion[q, k] = row[k]
                if q < len(paid):
                    table[t, q, k] = arrival[t] * paid[q, k] * row[k]
