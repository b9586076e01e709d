"""An estimate of expected revenue, with its standard error and its confidence interval."""

import math
from dataclasses import dataclass

from dsr_gym.evaluation.margins import margins, room_of, variance_of_mean, within_limits
from dsr_gym.support.arrays import Floats


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation:
    """An estimate of a policy's expected revenue.

    Attributes:
        returns: the return of each episode. Given the seed, episode i has the same random numbers for every policy.
    """

    returns: Floats

    @property
    def mean(self) -> float:
        """The estimate of the expected revenue."""
        return float(self.returns.mean())

    @property
    def stderr(self) -> float:
        """The standard error of `mean`; NaN for a single episode."""
        if len(self.returns) < 2:
            return math.nan
        variance, _ = self._variance()
        return math.sqrt(variance)

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """A confidence interval for the expected revenue.

        It is Student's for a built-in policy. For any other, it also allows for random choices that a whole batch of
        episodes shares, and for a bad episode that is too rare to have been played.

        Args:
            level: the chance that it covers the true value.
        """
        from scipy.special import stdtrit

        if not 0 < level < 1:
            raise ValueError(f"level must be between 0 and 1, not {level!r}")
        if len(self.returns) < 2:
            return math.nan, math.nan
        _, degrees_of_freedom = self._variance()
        quantile = float(stdtrit(degrees_of_freedom, (1 + level) / 2))
        return self._interval(quantile)

    def _variance(self) -> tuple[float, int]:
        return variance_of_mean(self.returns)

    def _interval(self, quantile: float) -> tuple[float, float]:
        return self.mean - quantile * self.stderr, self.mean + quantile * self.stderr

    def __repr__(self) -> str:
        return f"Evaluation(mean={self.mean:.6g}, stderr={self.stderr:.3g}, episodes={len(self.returns)})"


@dataclass(frozen=True, eq=False, repr=False)
class CautiousEvaluation(Evaluation):
    """An estimate whose interval allows for events that are too rare to have been sampled.

    Attributes:
        ceiling: what no policy's expected revenue is above.
        stake: about the most that one decision can cost.
        batch: how many episodes in a row a user's policy played at once; None for a built-in policy.
        bias: the most by which the returns' expectation is too low.
    """

    ceiling: float
    stake: float
    batch: int | None
    bias: float = 0.0

    def _variance(self) -> tuple[float, int]:
        return variance_of_mean(self.returns, self.batch)

    def _interval(self, quantile: float) -> tuple[float, float]:
        room = room_of(self.mean, self.ceiling, self.stake, built_in=self.batch is None)
        below, above = margins(self.returns, self.stderr, quantile, room, self.batch)
        return within_limits(self.mean, below, above + self.bias, self.ceiling)
