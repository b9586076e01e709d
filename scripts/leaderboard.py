"""Put a policy of your own on the leaderboard. Copy this file and edit it.

Usage: python scripts/leaderboard.py [SCENARIO ...]
"""

import sys
from typing import Any

import numpy as np

from dsr_bench import leaderboard
from dsr_gym import Scenario


class DearestIdle:
    """Recommend the dearest service among those with the shortest queue."""

    def __init__(self, scenario: Scenario) -> None:
        self.revenue = np.array([service.revenue for service in scenario.services])

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Any, None]:
        # The last two entries are the time, and whether a customer joined in the previous period.
        queues = observation[..., :-2]
        shortest = queues == queues.min(axis=-1, keepdims=True)
        return np.where(shortest, self.revenue, -1).argmax(axis=-1) + 1, None


if __name__ == "__main__":
    policies = ["price-index", "greedy", "lpga", {"dearest-idle": DearestIdle}]
    results = leaderboard(sys.argv[1:] or "bistros", policies, out="results")
    for row in results.rows:
        outcome = row.note if row.share is None else f"{row.share:.1%} of the {row.reference_kind}"
        print(f"{row.scenario:16}{row.policy:16}{outcome}")
