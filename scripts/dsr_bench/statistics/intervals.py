"""Confidence intervals and paired differences."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from dsr_bench.statistics.seeds import compute_seed_margin
from dsr_gym.evaluation.margins import Room, margins, room_of, variance_of_mean, within_limits
from dsr_gym.support.arrays import Floats

# The quantile level of the upper endpoint of a 95% interval.
_UPPER_QUANTILE = 0.975
_MIN_SKEWNESS = 1e-6
# The rule of three: with 95% confidence, the expected count of an event that was never observed is below 3.
_MAX_UNOBSERVED_EVENTS = 3


class ReturnSample(NamedTuple):
    """A policy's returns on one scenario, with the parameters of their confidence interval.

    Attributes:
        returns: shape (training seeds, episodes); most policies have one row.
        upper_bound: an upper bound on any policy's expected revenue.
        max_decision_loss: the approximate maximum regret of one decision.
        bias: the maximum downward bias of the returns, which is the width of a bracket that counts as the optimum.
        is_exact: whether the mean is known without simulation. All returns are then equal to it.
        batch_size: the number of consecutive episodes that may share random choices; None for a built-in policy.
    """

    returns: Floats
    upper_bound: float
    max_decision_loss: float
    bias: float = 0.0
    is_exact: bool = False
    batch_size: int | None = None

    @property
    def episode_count(self) -> int:
        return self.returns.shape[1]

    @property
    def mean(self) -> float:
        if self.is_exact:
            return float(self.returns[0, 0])
        # Subtract from `upper_bound`, so that rounding cannot exceed it.
        return self.upper_bound - float((self.upper_bound - self.returns).mean())

    @property
    def rare_event_bounds(self) -> Room:
        if self.is_exact:
            return Room(below=0, above=0, stake=self.max_decision_loss)
        return room_of(self.mean, self.upper_bound, self.max_decision_loss, built_in=self.batch_size is None)

    @property
    def seed_margin(self) -> float:
        return compute_seed_margin(self.mean, self.upper_bound, len(self.returns))


class MeanInterval(NamedTuple):
    """A mean with its 95% confidence interval."""

    mean: float
    stderr: float
    low: float
    high: float


def compute_interval(sample: ReturnSample) -> MeanInterval:
    """Compute the sample's mean and interval, widened for rare events, unobserved seeds and bias."""
    stderr, below, above = _compute_margins(sample.returns.mean(axis=0), sample.rare_event_bounds, sample)
    above = max(above, sample.seed_margin) + sample.bias
    mean = sample.mean
    low, high = within_limits(mean, below, above, sample.upper_bound)
    return MeanInterval(mean, stderr, low, high)


def compute_difference(first: ReturnSample, second: ReturnSample) -> MeanInterval:
    """Compute `first` minus `second`, paired by episode on common random numbers."""
    if first.episode_count == second.episode_count:
        episode_differences = first.returns.mean(axis=0) - second.returns.mean(axis=0)
        stderr, below, above = _compute_margins(
            episode_differences, first.rare_event_bounds.minus(second.rare_event_bounds), first, second
        )
    else:
        stderr, below, above = _compute_partially_paired_margins(first, second)
    mean = first.mean - second.mean
    low = mean - max(below, second.seed_margin) - second.bias
    high = mean + max(above, first.seed_margin) + first.bias
    return MeanInterval(mean, stderr, low, high)


def compute_unpaired_difference(first: MeanInterval, second: MeanInterval) -> MeanInterval:
    """Compute `first` minus `second` without their episodes. Summing the errors is valid for any correlation."""
    return MeanInterval(
        mean=first.mean - second.mean,
        stderr=first.stderr + second.stderr,
        low=first.low - second.high,
        high=first.high - second.low,
    )


def compute_scenario_interval(values: Floats) -> MeanInterval:
    """Compute Student's t interval over random scenarios, widened on the side of the long tail.

    Most shares are near the optimum and a few are far below it, so the t interval undercovers. The correction follows
    Hall (1992), "On the removal of skewness by transformation".
    """
    t_interval = compute_t_interval(values)
    count = len(values)
    std = t_interval.stderr * math.sqrt(count)
    skewness = float(np.mean(((values - t_interval.mean) / std) ** 3)) if std else 0.0
    if abs(skewness) < _MIN_SKEWNESS:
        return t_interval
    quantiles = np.array([1, -1]) * (t_interval.high - t_interval.mean) / std
    untransformed = 3 / skewness * (np.cbrt(1 + skewness * (quantiles - skewness / (6 * count))) - 1)
    low, high = t_interval.mean - std * untransformed
    return t_interval._replace(low=min(t_interval.low, float(low)), high=max(t_interval.high, float(high)))


def compute_t_interval(values: Floats) -> MeanInterval:
    """Compute Student's t interval for the mean of independent `values`."""
    stderr, quantile = _compute_standard_error(values)
    mean = float(values.mean())
    return MeanInterval(mean=mean, stderr=stderr, low=mean - quantile * stderr, high=mean + quantile * stderr)


def clip_interval(estimate: MeanInterval, mean: float) -> tuple[float, float]:
    """Clip the interval's endpoints to [0, 1], but never so far that they exclude `mean`."""
    low = min(max(estimate.low, 0), mean)
    high = max(min(estimate.high, 1), mean)
    return low, high


def compute_ratio(numerator: Floats, denominator: Floats, batch_size: int | None) -> tuple[float | None, float | None]:
    """Compute the ratio of two counts, each of shape (seeds, episodes), and its 95% margin.

    Both are None if `denominator` is all 0.
    """
    if not denominator.any():
        return None, None
    value = float(numerator.sum() / denominator.sum())
    # To first order, the ratio's error is the mean of these residuals.
    residuals = (numerator - value * denominator) / denominator.mean()
    by_episode = residuals.mean(axis=0)
    stderr, quantile = _compute_standard_error(by_episode, [residuals], batch_size)
    margin = stderr * quantile
    if batch_size is not None:
        # Assume that an episode in which a user policy fails completely deviates by the whole ratio.
        bounds = Room(below=0, above=0, stake=0, ruin_below=value, ruin_above=value)
        margin = max(margins(by_episode, stderr, quantile, bounds, batch_size))
    # A count of 0 has no variance, so apply the rule of three.
    return value, max(margin, _MAX_UNOBSERVED_EVENTS / float(denominator.mean(axis=0).sum()))


def _compute_margins(by_episode: Floats, bounds: Room, *samples: ReturnSample) -> tuple[float, float, float]:
    """Return the standard error, the lower margin and the upper margin."""
    batch_size = _get_batch_size(samples)
    stderr, quantile = _compute_standard_error(by_episode, [sample.returns for sample in samples], batch_size)
    return stderr, *margins(by_episode, stderr, quantile, bounds, batch_size)


def _compute_partially_paired_margins(first: ReturnSample, second: ReturnSample) -> tuple[float, float, float]:
    """Return the standard error and both margins of a difference between samples with different episode counts.

    Each sample keeps its own margin for rare events.
    """
    residuals = np.zeros(max(first.episode_count, second.episode_count))
    rare_below = rare_above = 0.0
    for sign, sample in ((1, first), (-1, second)):
        # Scale the residuals so that their mean over all episodes has the error of this sample's mean.
        by_episode = sample.returns.mean(axis=0)
        residuals[: sample.episode_count] += sign * (by_episode - sample.mean) * len(residuals) / sample.episode_count
        sample_stderr, sample_quantile = _compute_standard_error(by_episode, batch_size=sample.batch_size)
        below, above = margins(by_episode, sample_stderr, sample_quantile, sample.rare_event_bounds, sample.batch_size)
        if sign < 0:
            below, above = above, below
        rare_below += below - sample_quantile * sample_stderr
        rare_above += above - sample_quantile * sample_stderr
    stderr, quantile = _compute_standard_error(
        residuals, [first.returns, second.returns], _get_batch_size([first, second])
    )
    return stderr, quantile * stderr + rare_below, quantile * stderr + rare_above


def _get_batch_size(samples: Sequence[ReturnSample]) -> int | None:
    """Return the batch size of any user policy in `samples`. On one scenario, all have the same."""
    return next((sample.batch_size for sample in samples if sample.batch_size), None)


def _compute_standard_error(
    by_episode: Floats, by_seed_and_episode: Sequence[Floats] = (), batch_size: int | None = None
) -> tuple[float, float]:
    """Return the bootstrap standard error over episodes and training seeds, and the t quantile of a 95% interval.

    The bias-corrected bootstrap variance of a mean converges to s²/k, so no resampling is needed. The quantile uses
    Welch's degrees of freedom; bootstrap percentiles of three seeds would cover only 75%.
    """
    components = [variance_of_mean(by_episode, batch_size)]
    components += [variance_of_mean(values.mean(axis=1)) for values in by_seed_and_episode if len(values) > 1]
    variance = sum(component for component, _ in components)
    degrees_of_freedom = (
        1 / sum((component / variance) ** 2 / count for component, count in components)
        if variance
        else len(by_episode) - 1
    )
    return math.sqrt(variance), float(stdtrit(degrees_of_freedom, _UPPER_QUANTILE))
