"""A moment of an episode, as a user gives it: a period and the queues."""

from typing import NamedTuple

import numpy as np

from dsr_gym.support import limits
from dsr_gym.support.arrays import Ints
from dsr_gym.support.errors import whole_number


class Moment(NamedTuple):
    """A period, counted from 0, and the queues at its start."""

    period: int
    queues: Ints


def check_moment(horizon: int, initial_queues: tuple[int, ...], period: object, queues: object) -> Moment:
    """The checked moment for a `period` that counts from 1. Without `queues`, they are the initial ones."""
    elapsed = whole_number("period", period, 1, horizon) - 1
    try:
        lengths = np.asarray(initial_queues if queues is None else queues)
    except ValueError:
        lengths = np.empty(0)
    # Floats are welcome, as the queues of an observation are such.
    valid = lengths.shape == (len(initial_queues),) and lengths.dtype.kind in "iuf"
    if not valid or not ((lengths >= 0) & (lengths <= limits.MAX_QUEUE) & (lengths == np.floor(lengths))).all():
        raise ValueError(
            f"queues must hold {len(initial_queues)} lengths, whole numbers from 0 to {limits.MAX_QUEUE:,}, "
            f"not {queues!r:.80}"
        )
    return Moment(elapsed, lengths.astype(np.int64))
