"""Rules that need no planning."""

import numpy as np

from dsr_baselines.applicability import require_expected_rewards, require_known_fields
from dsr_baselines.policies.markov import MarkovPolicy, highest_score
from dsr_gym.evaluation.batches import built_in
from dsr_gym.scenario.lookup import ScenarioLike
from dsr_gym.scenario.observations import ParsedObservations
from dsr_gym.simulation.seed_ranges import Purpose, generator
from dsr_gym.support.arrays import Ints

# It stands in for a service rate of 0, and any queue divided by it is still finite.
_LEAST_RATE = 1e-290


@built_in
class Greedy(MarkovPolicy):
    """The paper's completion-adjusted greedy policy: the service with the largest expected revenue r·λ·a(q)·κ.

    Args:
        scenario: a built-in name, a path, a dict or a `Scenario`.
    """

    def __init__(self, scenario: ScenarioLike) -> None:
        super().__init__(scenario)
        require_known_fields(self.scenario, "greedy")
        require_expected_rewards(self._model, "greedy")
        self._know_table_up_to(self._model.expected_rewards.width)

    def _choose(self, seen: ParsedObservations) -> Ints:
        rewards = self._model.expected_rewards.table
        # No reward is negative, so some service is always recommended.
        return highest_score(rewards, self._model.kind, seen.period, seen.queues, -1.0)


@built_in
class ShortestWait(MarkovPolicy):
    """Recommend the service with the shortest expected wait q/ξ, and among equals the fastest.

    Args:
        scenario: a built-in name, a path, a dict or a `Scenario`.
    """

    def __init__(self, scenario: ScenarioLike) -> None:
        super().__init__(scenario)
        rates = self._model.rate[self._model.kind]
        self._order = np.argsort(-rates, kind="stable")[: max(np.count_nonzero(rates), 1)]
        self._rates = np.maximum(rates[self._order], _LEAST_RATE)

    def _choose(self, seen: ParsedObservations) -> Ints:
        waits = seen.queues.take(self._order, axis=1) / self._rates
        return self._order[waits.argmin(axis=1)] + 1


@built_in
class Random(MarkovPolicy):
    """Recommend one of the n services uniformly at random.

    Args:
        scenario: a built-in name, a path, a dict or a `Scenario`.
        seed: the random seed for its choices. With None, they differ each time.
    """

    def __init__(self, scenario: ScenarioLike, seed: int | None = 0) -> None:
        super().__init__(scenario)
        self._rng = generator(seed, Purpose.POLICY)

    def _choose(self, seen: ParsedObservations) -> Ints:
        return self._rng.integers(1, self._model.n_services + 1, size=len(seen.period))
