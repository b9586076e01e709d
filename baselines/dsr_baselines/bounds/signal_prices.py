"""An upper bound from prices that follow the demand signal. It is not in the paper.

The LP asks for one recommendation in a period on average over all futures, so it lets a rush in one future borrow from
a lull in another. Here that average is taken for each level of the signal. No policy can move the signal, so any prices
of at least 0 by period and level give a proven bound, which is convex in them.
"""

import numpy as np

from dsr_baselines.applicability import require_known_fields
from dsr_baselines.bounds.demand_signal import signal_for
from dsr_baselines.bounds.signal_programs import SignalPrograms
from dsr_baselines.dynamic_programs.queue_cutoffs import EXACT_LOSS, common_cutoff
from dsr_baselines.lp.blas_threads import one_blas_thread
from dsr_baselines.lp.decomposition import descend
from dsr_baselines.lp.solution import LPSolution, rounded_up
from dsr_gym.simulation.model_arrays import model_of
from dsr_gym.support.arrays import Floats, Ints

# Each round's softness, as a share of a typical revenue, and its steps.
_ROUNDS = ((0.08, 20), (0.025, 25), (0.008, 25))
# The search leaves out services that earn nothing even at this share of the prices. The bound never does.
_DISCOUNT = 0.95
# The most periods times queue lengths times kinds that are worth the wait.
_MOST_CELLS = 4_000_000
# A level is scaled as if it had at least this share of an average level's chance.
_RARE = 0.02


def signal_bound(lp: LPSolution) -> float | None:
    """A bound on every policy's expected revenue. It is None if no curve rises, or if it would take too long."""
    require_known_fields(lp.scenario, "the signal bound")
    model = model_of(lp.scenario)
    top, _ = common_cutoff(model, EXACT_LOSS)
    cells = model.horizon * top * len(model.kinds)
    if not model.rising or lp.value <= 0 or cells > _MOST_CELLS:
        return None
    relaxation = SignalRelaxation(lp)
    prices = np.tile(lp.prices[:, None], relaxation.signal.levels)
    with one_blas_thread():
        for softness, steps in _ROUNDS:
            prices = relaxation.search(prices, softness, steps)
    return relaxation.bound(prices)


class SignalRelaxation:
    """The bound as a function of the prices.

    Attributes:
        chances: the distribution of the signal in each period, (T, levels).
    """

    def __init__(self, lp: LPSolution) -> None:
        model = self._model = model_of(lp.scenario)
        self.signal = signal_for(lp)
        self._unit = lp.upper_bound / model.arrival.sum()
        self._top, self._loss = common_cutoff(model, EXACT_LOSS)
        self._all = self.programs(np.arange(len(model.kinds)))
        bystander = self.programs(np.zeros(1, np.int64))
        self.chances, _ = bystander.forward(bystander.choices(model.horizon))

    def programs(self, kinds: Ints) -> SignalPrograms:
        return SignalPrograms(self._model, self.signal, self._top, kinds)

    def bound(self, prices: Floats) -> float:
        total = self._all.backward(prices).sum() + (self.chances * prices).sum()
        return rounded_up(float(total + self._loss), self._model.horizon * self.signal.levels)

    def search(self, prices: Floats, softness: float, steps: int) -> Floats:
        """Prices that lower the bound, when each choice is softened by this share of a typical revenue."""
        values = self._all.backward(_DISCOUNT * prices)
        programs = self.programs(np.flatnonzero((values > 0) | (values == values.max())))
        theta = programs.choices(len(prices))

        def soft_bound(flat: Floats) -> tuple[float, Floats]:
            value = programs.backward(flat.reshape(prices.shape), softness * self._unit, theta).sum()
            _, demand = programs.forward(theta)
            return value + self.chances.ravel() @ flat, (self.chances - demand).ravel()

        # The bound curves less in the price of a rare level, as it does in that of a quiet period.
        flatness = self._model.arrival[:, None] / (self.signal.levels * self.chances + _RARE)
        found, _ = descend(soft_bound, prices.ravel(), flatness.ravel(), self._unit, steps)
        return found.reshape(prices.shape)
