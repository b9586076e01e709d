"""What fitting a log gives."""

import itertools
from dataclasses import dataclass

from dsr_gym.scenario.definition import Scenario
from dsr_gym.support.arrays import Floats
from dsr_gym.support.safe_writing import PathLike, write_atomically
from dsr_logs.fitting.checking.check import FitCheck
from dsr_logs.fitting.checking.pictures import as_png, draw_check, draw_joining
from dsr_logs.fitting.estimating.estimates import Estimate, ServiceFit
from dsr_logs.fitting.estimating.joining import JoinCounts


@dataclass(frozen=True, eq=False)
class Fit:
    """A scenario, with the estimates behind it.

    Attributes:
        scenario: one day of the business.
        period: the length of a period in seconds.
        opens: the first period's start on the local clock, in seconds from midnight.
        days: the number of days in the log.
        band: λ is constant over this many periods.
        arrival_stderr: the standard error of each period's λ.
        gamma: None where curves were fitted.
        services: for each: its `name`, `rows` and `servers`, and the estimates `revenue`, `rate` (ξ) and `joining`,
            each with a `value` and a `stderr`.
        notes: what the log could not tell, and what was assumed instead. The check's warning, if any, comes last.
        check: the log beside the simulation; None only for a scenario that is too large to simulate.
    """

    scenario: Scenario
    period: float
    opens: float
    days: int
    band: int
    arrival_stderr: Floats
    gamma: Estimate | None
    services: tuple[ServiceFit, ...]
    notes: tuple[str, ...]
    _offers: JoinCounts
    check: FitCheck | None = None

    def plot(self, path: PathLike) -> None:
        """Write a PNG of observed against fitted joining rates, for the twelve busiest services.

        Args:
            path: the file to write.
        """
        firsts = itertools.accumulate((service.servers for service in self.services[:-1]), initial=0)
        pools = [self.scenario.services[first] for first in firsts]
        rows = [service.rows for service in self.services]
        write_atomically(path, as_png(draw_joining(pools, rows, self.scenario.gamma, self._offers)))

    def plot_check(self, path: PathLike) -> None:
        """Write a PNG of the log beside the simulation, over the day.

        Args:
            path: the file to write.
        """
        if self.check is None:
            raise ValueError("this fit has no check to draw")
        write_atomically(path, as_png(draw_check(self.check, self.opens)))
