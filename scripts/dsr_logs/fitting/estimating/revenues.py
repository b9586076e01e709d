"""What a customer of each service is worth."""

import math

import numpy as np

from dsr_gym.support.arrays import Floats
from dsr_gym.support.wording import counted
from dsr_logs.customers.customer_log import CustomerLog
from dsr_logs.fitting.estimating.estimates import Estimate
from dsr_logs.fitting.estimating.notes import Notes


def estimate_revenues(log: CustomerLog, notes: Notes) -> list[Estimate]:
    """Each service's mean price, of those who joined."""
    priced = log.joined & ~np.isnan(log.revenue)
    if not priced.any():
        notes.caution("the log has no prices, so every customer is worth 1: revenue counts customers served")
        return [Estimate(1.0)] * len(log.names)
    if unpriced := int((log.joined & ~priced).sum()):
        notes.add(
            f"joined with no price, so each is given the mean price of its service: {counted(unpriced, 'customer')}"
        )
    prices: list[Floats] = [log.revenue[own][priced[own]] for own in map(log.rows_of, range(len(log.names)))]
    notes.about("there are no prices here, so the mean of all others stands in", [not len(own) for own in prices])
    pooled = float(log.revenue[priced].mean())
    return [
        Estimate(
            float(own.mean()) if len(own) else pooled,
            own.std(ddof=1) / math.sqrt(len(own)) if len(own) > 1 else math.nan,
        )
        for own in prices
    ]
