"""What the business did, as far as its log shows."""

import numpy as np

from dsr_baselines.applicability import NotApplicable
from dsr_baselines.policies.logged_routing import route, routing_table
from dsr_baselines.policies.markov import MarkovPolicy
from dsr_gym import ScenarioError
from dsr_gym.evaluation.batches import built_in
from dsr_gym.scenario.lookup import ScenarioLike
from dsr_gym.scenario.observations import ParsedObservations
from dsr_gym.simulation.seed_ranges import Purpose, generator
from dsr_gym.support.arrays import Ints


@built_in
class AsLogged(MarkovPolicy):
    """Recommend a service at random, in the proportions that the log of a fitted scenario has at that time of day.

    It looks at the queues only to choose the shortest of a pool.

    Args:
        scenario: a scenario from `fit_log` or `dsr fit`, or its path.
        seed: the random seed for its choices. With None, they differ each time.
    """

    def __init__(self, scenario: ScenarioLike, seed: int | None = 0) -> None:
        super().__init__(scenario)
        try:
            self._table = routing_table(self.scenario)
        except ScenarioError as error:
            raise NotApplicable(str(error)) from None
        self._rng = generator(seed, Purpose.POLICY)

    def _choose(self, seen: ParsedObservations) -> Ints:
        actions = np.empty(len(seen.period), np.int64)
        route(self._table, seen.period, seen.queues, self._rng.random(len(actions)), actions)
        return actions
