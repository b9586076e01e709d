"""`ContentionIndex`: rounds of simulating and solving, and the choice among them."""

import math

import numpy as np

from dsr_baselines.accounting.lp_values import LPValues
from dsr_baselines.applicability import require_known_fields
from dsr_baselines.contention.offers import SLICES, Adjustment, Leaders, Offers, find_leaders
from dsr_baselines.lp.solution import LPSolution
from dsr_baselines.policies.price_index import IndexTable, PriceIndex
from dsr_gym import load_scenario
from dsr_gym.evaluation.batches import built_in
from dsr_gym.scenario.lookup import ScenarioLike
from dsr_gym.simulation.batch import Simulator
from dsr_gym.simulation.model_arrays import model_of
from dsr_gym.simulation.seed_ranges import Purpose, derive_seed
from dsr_gym.support.arrays import Floats

# A shortage of customers lasts for several periods, which independent offers miss. The markup makes up for that.
_ROUNDS = (
    *[Adjustment(spread=1.0, markup=1.04, step=0.35)] * 4,
    *[Adjustment(spread=0.7, markup=1.04, step=0.25)] * 3,
    *[Adjustment(spread=0.7, markup=1.1, step=0.25)] * 3,
)
# The search ends after this many rounds, unless it has gained this share of the LP's bound.
_PATIENCE = 3
_WORTH_PURSUING = 1e-3
# A round plays this many periods times services. An episode's period costs as much as `_OVERHEAD` services more.
_WORK = 12_000_000
_OVERHEAD = 30
_FEWEST_EPISODES = 32
_MOST_EPISODES = 1024
# On new episodes, the best round must beat the price index by this many standard errors.
_CLEAR_LEAD = 2.0


@built_in
class ContentionIndex(PriceIndex):
    """A price index that allows for several services wanting the same customer.

    It recommends the service with the largest positive gain, as `PriceIndex` does. But it values each queue against the
    simulated distribution of the best competing gain, instead of a fixed price. It is not in the paper, and has no
    guarantee.

    Args:
        scenario: a built-in name, a path, a dict or a `Scenario`.
        seed: the random seed for its simulations, which share no episode with any score.
        lp: a solution from `solve_lp` for this scenario; by default the LP is solved here.

    Attributes:
        round: the round whose gains it plays. It is 0 if none clearly beat the price index, which it then plays.

    Example:
        >>> ContentionIndex("index-trap").round > 0
        True
    """

    def __init__(self, scenario: ScenarioLike, seed: int = 0, *, lp: LPSolution | None = None) -> None:
        first_seed = derive_seed(seed, Purpose.PLANNING)
        scenario = load_scenario(scenario)
        require_known_fields(scenario, "the contention index")
        super().__init__(scenario, lp=lp)
        trials = _Trials(self.lp, first_seed)
        self.round = 0
        best_round, best = self._search(trials)
        if best_round and trials.clearly_beats(best, self._index):
            self.round = best_round
            self._index = best

    def _search(self, trials: "_Trials") -> tuple[int, IndexTable]:
        """The round that loses least, and its gains."""
        offers = Offers(self._model, self._longest_queue, self.lp.prices)
        index = best = self._index
        regrets: list[float] = []
        for number, adjustment in enumerate([*_ROUNDS, None]):
            regrets.append(trials.regrets(index, offers=offers, adjustment=adjustment).mean())
            if np.argmin(regrets) == number:
                best = index
            gained = regrets[0] - min(regrets)
            if adjustment is None or (number == _PATIENCE and gained <= _WORTH_PURSUING * self.lp.upper_bound):
                break
            index = offers.index()
        return int(np.argmin(regrets)), best


class _Trials:
    """Plays index rules on common episodes, and measures their regret against the LP's bound."""

    def __init__(self, lp: LPSolution, first_seed: int) -> None:
        scenario = lp.scenario
        affordable = _WORK // (scenario.horizon * (scenario.n_services + _OVERHEAD))
        self._episodes = min(max(affordable, _FEWEST_EPISODES), _MOST_EPISODES) // SLICES * SLICES
        self._simulator = Simulator([scenario], self._episodes, "net")
        self._values = LPValues(model_of(scenario), lp.prices)
        self._first_seed = first_seed

    def regrets(
        self, index: IndexTable, batch: int = 0, offers: Offers | None = None, adjustment: Adjustment | None = None
    ) -> Floats:
        """Each episode's total regret in this batch. Given an `adjustment`, the `offers` learn from the episodes."""
        simulator = self._simulator
        episodes = self._episodes
        first = self._first_seed + batch * episodes
        simulator.seed(range(first, first + episodes))
        simulator.reset()
        leaders = Leaders(actions=np.empty(episodes, np.int64), gains=np.empty(2 * episodes))
        totals = np.zeros(episodes)
        for period in range(len(index.gains) - 1):
            find_leaders(index, period, simulator.queues, leaders)
            totals += self._values.regrets(np.full(episodes, period), simulator.queues, leaders.actions).total
            if offers and adjustment:
                offers.learn(period, leaders, adjustment)
            simulator.step(leaders.actions)
        return totals

    def clearly_beats(self, index: IndexTable, other: IndexTable) -> bool:
        """Compare on new episodes, because those that chose a rule flatter it."""
        lead = self.regrets(other, batch=1) - self.regrets(index, batch=1)
        return bool(lead.mean() > _CLEAR_LEAD * lead.std(ddof=1) / math.sqrt(len(lead)))
