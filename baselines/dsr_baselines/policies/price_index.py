"""An index rule from the LP's prices. It is not in the paper."""

from typing import NamedTuple, Self

import numpy as np

from dsr_baselines.applicability import require_known_fields
from dsr_baselines.dynamic_programs.queue_cutoffs import EXACT_LOSS, common_cutoff
from dsr_baselines.dynamic_programs.single_service import ServicePrograms
from dsr_baselines.lp.method_choice import solution_for
from dsr_baselines.lp.solution import LPSolution
from dsr_baselines.policies.markov import MarkovPolicy, highest_score
from dsr_gym.evaluation.batches import built_in
from dsr_gym.scenario.lookup import ScenarioLike
from dsr_gym.scenario.observations import ParsedObservations
from dsr_gym.simulation.model_arrays import ModelArrays
from dsr_gym.support.arrays import Floats, Ints
from dsr_gym.support.read_only import ReadOnly


class IndexTable(NamedTuple):
    """What an index rule looks up.

    Attributes:
        gains: by period, queue length and column. The last period and the last length hold zeros, to clip to.
        column: each service's column, (n,).
    """

    gains: Floats
    column: Ints

    @classmethod
    def of(cls, gains: Floats, column: Ints) -> Self:
        """Round the gains in place, so that an exact tie goes to the first service and not to float noise."""
        gains[:] = gains.astype(np.float32)
        return cls(gains, column)


@built_in
class PriceIndex(MarkovPolicy):
    """Recommend the service with the largest positive gain λ·a(q)·(r·κ + W(q + 1) − W(q)).

    W is the service's own value from the next period on, averaged over service, when each recommendation
    costs it the LP's price. The rule has no worst-case guarantee: see the scenario `index-trap`.

    Args:
        scenario: a built-in name, a path, a dict or a `Scenario`.
        lp: a solution from `solve_lp` for this scenario; by default the LP is solved here.
    """

    lp = ReadOnly[LPSolution]()

    def __init__(self, scenario: ScenarioLike, *, lp: LPSolution | None = None) -> None:
        super().__init__(scenario)
        require_known_fields(self.scenario, "the price index")
        self._lp = solution_for(self.scenario, lp)
        gains, _ = gain_table(self._model, self.lp.prices)
        self._index = IndexTable.of(gains, self._model.kind)
        self._know_table_up_to(self._longest_queue)

    @property
    def _longest_queue(self) -> int:
        return int(self._index.gains.shape[1]) - 1

    def _choose(self, seen: ParsedObservations) -> Ints:
        return highest_score(self._index.gains, self._index.column, seen.period, seen.queues, 0.0)


def gain_table(model: ModelArrays, prices: Floats) -> tuple[Floats, float]:
    """Gains by period, queue length and kind, and the bound that the prices give.

    The last period and the last length hold zeros, to clip to.
    """
    top, _ = common_cutoff(model, EXACT_LOSS)
    programs = ServicePrograms(model, top)
    gains = np.zeros((model.horizon + 1, programs.top + 1, len(model.kinds)))
    return gains, programs.backward(np.array(prices, dtype=float), gains)
