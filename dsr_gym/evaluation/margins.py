"""The two margins of a confidence interval for a mean that rare events may carry."""

import math
from typing import NamedTuple

import numpy as np

from dsr_gym.support.arrays import Floats

# A value this far from the usual one, as a share of the stake, shows that large events do get sampled.
_LARGE = 0.1
# Values that differ by less than this share of their scale differ only by rounding.
_ROUNDING = 1e-12


class Room(NamedTuple):
    """What an episode that the sample lacks could be worth.

    Attributes:
        below, above: how far from the mean it is taken to reach, if the sample shows no spread at all.
        stake: about the most that one decision can cost.
        ruin_below, ruin_above: how far it is taken to reach whatever the sample shows. A user's policy may throw a
            whole episode away now and then, and its ordinary mistakes say nothing about that.
    """

    below: float
    above: float
    stake: float
    ruin_below: float = 0.0
    ruin_above: float = 0.0

    def minus(self, other: "Room") -> "Room":
        """The room of the difference of two means."""
        return Room(
            below=self.below + other.above,
            above=self.above + other.below,
            stake=self.stake,
            ruin_below=self.ruin_below + other.ruin_above,
            ruin_above=self.ruin_above + other.ruin_below,
        )


def room_of(mean: float, ceiling: float, stake: float, built_in: bool) -> Room:
    """The room of a policy's revenue. An episode can lose all of it, or, where that is tiny, one lucky customer."""
    return Room(
        below=max(mean, stake),
        above=max(ceiling - mean, 0),
        stake=stake,
        ruin_below=0.0 if built_in else max(mean, 0.0),
    )


def variance_of_mean(values: Floats, batch: int | None = None) -> tuple[float, int]:
    """The variance of the values' mean, and its degrees of freedom.

    Values in one `batch` may share their luck, so the spread of batches counts too.
    """
    count = len(values)
    shifted = values - values[0]
    if_independent = float(shifted.var(ddof=1)) / count, count - 1
    if batch is None or batch >= count:
        return if_independent
    totals = _batch_totals(shifted - shifted.mean(), batch)
    between_batches = float(totals.var(ddof=1)) * len(totals) / count**2, len(totals) - 1
    return max(if_independent, between_batches)


def margins(
    values: Floats, stderr: float, quantile: float, room: Room, batch: int | None = None
) -> tuple[float, float]:
    """Student's margin below and above, each widened for events that the sample holds too few of.

    If the mean is off by d because events of size w are missing from N values, its variance is short by d·w/N. So d
    solves d² = quantile²·(stderr² + d·w/N), as in Wilson's interval for a count. w is the size that the skew of the
    values, or of their batches, shows. Where few values stand out, that says little, and w grows to the whole room when
    none does. Small mistakes say nothing about large ones, so until some of those show, the margin covers a stake too.
    """
    centred = values - values.mean()
    distance = np.abs(values - np.median(values))
    rounding = _ROUNDING * max(room.below, room.above, float(np.abs(values).max()))
    n_unusual = int((distance > rounding).sum())
    n_large = int((distance > _LARGE * room.stake).sum())
    skews = [_skew(centred), _skew(_batch_totals(centred, batch)) if batch else 0.0] if n_unusual else [0.0]
    # Events with this chance can be missing from the sample altogether.
    unseen_chance = min(quantile**2 / len(values), 1)

    def margin(size: float, reach: float) -> float:
        # The square is by trial: it keeps rare events covered, and leaves common ones at Student's width.
        widening = unseen_chance * max(size, reach / (1 + n_unusual) ** 2)
        wilson = widening / 2 + math.hypot(widening / 2, quantile * stderr)
        return max(wilson, unseen_chance * min(room.stake, reach) / (1 + n_large))

    size_below = max(-min(skews), room.ruin_below)
    size_above = max(*skews, room.ruin_above)
    return margin(size_below, room.below), margin(size_above, room.above)


def _batch_totals(values: Floats, batch: int) -> Floats:
    return np.add.reduceat(values, np.arange(0, len(values), batch))


def _skew(centred: Floats) -> float:
    """The size, with its sign, of the rare event that would skew these values so."""
    return float((centred**3).sum() / (centred**2).sum()) if centred.any() else 0.0


def within_limits(mean: float, below: float, above: float, ceiling: float) -> tuple[float, float]:
    """The interval around a revenue's estimate, cut at 0 and at its ceiling, but never so as to leave it out."""
    return max(mean - below, min(mean, 0.0)), min(mean + above, max(mean, ceiling))
