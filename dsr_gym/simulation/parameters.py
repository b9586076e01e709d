"""The model's parameters in the form that kernels take."""

from typing import NamedTuple

import numpy as np

from dsr_gym.support.arrays import Floats, Ints


class Parameters(NamedTuple):
    """Read-only arrays. Periods count from 0, and identical services share one of K *kinds*.

    Attributes:
        arrival: λ, shape (T,).
        kind: each service's kind, (n,).
        members, revenue, initial, rate: each kind's number of services, r, initial queue and ξ, (K,).
        join: a(q), (lengths, K); the last row holds for longer queues.
        capacity: P(B = b), (sizes, K).
        at_least: P(B ≥ b), (sizes + 1, K).
        sizes: the capacities that some kind can have.
    """

    arrival: Floats
    kind: Ints
    members: Ints
    revenue: Floats
    initial: Ints
    rate: Floats
    join: Floats
    capacity: Floats
    at_least: Floats
    sizes: Ints


def first_rows(curves: Floats, rows: int) -> Floats:
    """Exactly `rows` rows of curves whose last row holds for all longer queues."""
    return curves[np.minimum(np.arange(rows), len(curves) - 1)]
