"""The states of several identical services: how many of them have each queue length.

A histogram is numbered by its tail counts s(q), the services with at least q customers, in the combinatorial
number system. For a single service the number is its queue length.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import gammaln, xlog1py, xlogy

from dsr_gym.simulation.model_arrays import ModelArrays
from dsr_gym.support.arrays import Ints

# A stage with this many entries for each histogram is not merged with the next.
_DENSE_STAGE = 4
# Smaller chances are dropped, because subnormal numbers are a hundred times slower.
_LEAST_WEIGHT = 1e-100


def count_histograms(services: int, top: int) -> int:
    """The number of histograms of this many services over the queue lengths 0 to `top`."""
    return math.comb(services + top, top)


def service_kernel(model: ModelArrays, kind: int, levels: int) -> sparse.csr_array:
    """The paper's K(q, q′) for queue lengths below `levels`."""
    sizes = np.flatnonzero(model.capacity[:, kind])
    lengths = np.repeat(np.arange(levels), len(sizes))
    left = np.maximum(lengths - np.tile(sizes, levels), 0)
    return sparse.csr_array((np.tile(model.capacity[sizes, kind], levels), (lengths, left)), shape=(levels, levels))


class Joins(NamedTuple):
    """The joins that an axis allows.

    In histogram `sources[i]` a customer can join a queue of length `levels[i]`, which gives `targets[i]`.
    """

    sources: Ints
    levels: Ints
    targets: Ints


@dataclass(frozen=True)
class HistogramAxis:
    """One kind's part of the joint state.

    Attributes:
        stages: matrices whose product, in order, is the service step between histograms.
        terms: (top, services + 1); a histogram's number is the sum over q ≥ 1 of `terms[q - 1, s(q)]`.
    """

    size: int
    stages: list[sparse.csr_array]
    joins: Joins
    terms: Ints


def build_axis(model: ModelArrays, kind: int, cap: int, lenient: bool) -> HistogramAxis:
    """The axis of a kind that may be recommended at queue lengths below `cap`.

    If `lenient`, also at `cap`, where a join leaves the histogram as it is.
    """
    services = int(model.count[kind])
    top = max(cap, int(model.initial[kind]))
    size = count_histograms(services, top)
    terms = np.array(
        [[math.comb(s + top - q, s - 1) if s else 0 for s in range(services + 1)] for q in range(1, top + 1)],
        dtype=np.int64,
    ).reshape(top, services + 1)
    kernel = service_kernel(model, kind, top + 1)
    open_lengths = cap + 1 if lenient else cap
    if services == 1:
        lengths = np.arange(open_lengths)
        joins = Joins(sources=lengths, levels=lengths, targets=np.minimum(lengths + 1, cap))
        return HistogramAxis(size=size, stages=[kernel], joins=joins, terms=terms)

    tails = _tail_counts(terms, size)
    present = tails[:, :open_lengths] > tails[:, 1 : open_lengths + 1]
    rows, levels = np.nonzero(present)
    targets = rows.copy()
    moves = levels < cap
    above = tails[rows[moves], levels[moves] + 1]
    targets[moves] += terms[levels[moves], above + 1] - terms[levels[moves], above]
    joins = Joins(sources=rows, levels=levels, targets=targets)
    return HistogramAxis(size=size, stages=_stages(kernel, tails, terms), joins=joins, terms=terms)


def _tail_counts(terms: Ints, size: int) -> Ints:
    """The tail counts s(0), …, s(top + 1) of every histogram."""
    tails = np.zeros((size, len(terms) + 2), dtype=np.int32)
    tails[:, 0] = terms.shape[1] - 1
    rest = np.arange(size)
    for q, term in enumerate(terms, start=1):
        tails[:, q] = np.searchsorted(term, rest, side="right") - 1
        rest -= term[tails[:, q]]
    return tails


def _stages(kernel: sparse.csr_array, tails: Ints, terms: Ints) -> list[sparse.csr_array]:
    """The service step as binomial moves between two lengths. Short queues go first, so none is served twice."""
    stages: list[sparse.csr_array] = []
    for source in range(1, len(terms) + 1):
        row = slice(kernel.indptr[source], kernel.indptr[source + 1])
        undecided = np.cumsum(kernel.data[row][::-1])[::-1]
        for target, chance, rest in zip(kernel.indices[row], kernel.data[row], undecided, strict=True):
            if target < source:
                stage = _binomial_move(tails, terms, source, target, min(chance / rest, 1.0))
                merged = stages[-1] @ stage if stages and stages[-1].nnz < _DENSE_STAGE * len(tails) else None
                if merged is not None and merged.nnz <= stages[-1].nnz + stage.nnz:
                    stages[-1] = merged
                else:
                    stages.append(stage)
    return stages


def _binomial_move(tails: Ints, terms: Ints, source: int, target: int, chance: float) -> sparse.csr_array:
    """The step between histograms in which each queue of length `source` falls to `target` with this chance."""
    present = tails[:, source] - tails[:, source + 1]
    starts = np.r_[0, np.cumsum(present + 1)]
    rows = np.repeat(np.arange(len(tails)), present + 1)
    moved = np.arange(len(rows)) - starts[rows]
    total = present[rows]
    ways = gammaln(total + 1) - gammaln(moved + 1) - gammaln(total - moved + 1)
    weights = np.exp(ways + xlogy(moved, chance) + xlog1py(total - moved, -chance))
    columns = rows.copy()
    for q in range(target + 1, source + 1):
        columns += terms[q - 1, tails[rows, q] - moved] - terms[q - 1, tails[rows, q]]
    kept = weights > _LEAST_WEIGHT
    return sparse.csr_array((weights[kept], (rows[kept], columns[kept])), shape=(len(tails), len(tails)))
