"""What solving the LP gives."""

import math
from dataclasses import dataclass

import numpy as np

from dsr_baselines.dynamic_programs.single_service import ServicePrograms
from dsr_gym import Scenario
from dsr_gym.simulation.model_arrays import model_of
from dsr_gym.support.arrays import Floats

# The relative rounding error that a bound allows for: a fixed part, and a part for each period.
_FIXED_ERROR = 1e-12
_ERROR_IN_A_PERIOD = 8 * math.ulp(1.0)


@dataclass(frozen=True, eq=False, repr=False)
class LPSolution:
    """A feasible solution of the paper's linear program (LP), and a proof of how good it is.

    Attributes:
        scenario: the scenario that was solved.
        method: `"highs"` or `"decomposition"`.
        value: the objective of the feasible solution.
        upper_bound: a proven bound on the LP's optimum, and so on every policy's expected revenue.
        prices: the price of a recommendation in each period, (T,), which proves the bound.
        converged: whether `gap` is within the tolerance. The figures are valid either way.
        seconds: the time that solving took.
    """

    scenario: Scenario
    method: str
    value: float
    upper_bound: float
    prices: Floats
    converged: bool
    seconds: float
    _theta: Floats

    @property
    def gap(self) -> float:
        """How far `value` lies below `upper_bound`, as a share of that."""
        return relative_gap(self.value, self.upper_bound)

    def recommendation(self) -> Floats:
        """The paper's θ = x / y by period, queue length and service: 0 for longer queues, free where y = 0."""
        return self._theta[:, :, model_of(self.scenario).kind]

    def occupancy(self) -> Floats:
        """The paper's y by period (T + 1 of them), queue length and service."""
        return self._occupancy_by_kind()[:, :, model_of(self.scenario).kind]

    def _occupancy_by_kind(self) -> Floats:
        return ServicePrograms(model_of(self.scenario), self._theta.shape[1]).occupancy(np.array(self._theta))

    def __repr__(self) -> str:
        return f"LPSolution(value={self.value:.9g}, upper_bound={self.upper_bound:.9g}, method={self.method!r})"


def relative_gap(value: float, bound: float) -> float:
    return max(1 - value / bound, 0.0) if bound > 0 else 0.0


def cutoff_share(tolerance: float) -> float:
    """The share of the optimum that cutting queues off may lose, in a solution to this tolerance."""
    return tolerance / 100


def rounded_up(bound: float, horizon: int) -> float:
    """Raise a bound to allow for the rounding of float64 sums, which grows with their length."""
    return bound * (1 + _FIXED_ERROR + _ERROR_IN_A_PERIOD * horizon)
