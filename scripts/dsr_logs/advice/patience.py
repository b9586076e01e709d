"""What to assume of γ where nobody declines. A *half-life* is the wait that puts half of the customers off."""

import math

import numpy as np

from dsr_logs.customers.customer_log import CustomerLog
from dsr_logs.options import FitOptions
from dsr_logs.reading.time_cells.stamps import SECOND

# As multiples of the log's mean stay, which people are known to put up with.
_USUAL = 5
_PLAUSIBLE = (100, _USUAL, 1)
# Keeps γ finite for a half-life that is far shorter than a period.
_MOST_HALVINGS = 30


def gamma_of(half_life: float, period: float) -> float:
    """The γ of a half-life, with three digits of its distance from 1. Both times are in seconds."""
    return 1 + float(f"{2 ** min(period / half_life, _MOST_HALVINGS) - 1:.3g}")


def half_life(gamma: float, period: float) -> float:
    return period / math.log2(gamma)


def usual_half_life(log: CustomerLog, options: FitOptions) -> float:
    return _USUAL * _mean_stay(log, options)


def plausible_half_lives(log: CustomerLog, options: FitOptions) -> list[float]:
    return [multiple * _mean_stay(log, options) for multiple in _PLAUSIBLE]


def _mean_stay(log: CustomerLog, options: FitOptions) -> float:
    """The mean stay in seconds; without finishes, the assumed service time, or 1."""
    stays = (log.finished - log.arrived)[~np.isnan(log.finished)] / SECOND
    return float(stays.mean()) if stays.any() else options.service_time or 1.0
