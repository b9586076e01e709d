"""An estimate with its standard error, and the estimates of one service."""

import math
from dataclasses import dataclass
from typing import NamedTuple


class Estimate(NamedTuple):
    """A value and its standard error, which is NaN for one that was given or assumed, or that rests on one row."""

    value: float
    stderr: float = math.nan


@dataclass(frozen=True)
class ServiceFit:
    """The estimates of one service.

    `rate` is the ξ of each of the `servers`. `joining` holds p alone, or a fitted curve's a(0), a(1), ….
    """

    name: str
    rows: int
    revenue: Estimate
    rate: Estimate
    joining: tuple[Estimate, ...]
    servers: int = 1
