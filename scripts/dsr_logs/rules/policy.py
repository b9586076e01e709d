"""The policy that plays a rule."""

from collections.abc import Sequence

import numpy as np

from dsr_baselines import AsLogged
from dsr_baselines.policies.markov import MarkovPolicy
from dsr_gym.evaluation.batches import built_in
from dsr_gym.scenario.lookup import ScenarioLike
from dsr_gym.scenario.observations import ParsedObservations
from dsr_gym.support.arrays import Ints
from dsr_gym.support.safe_writing import PathLike, write_atomically
from dsr_logs.rules.priorities import Priority, apply_rule, rule_table
from dsr_logs.rules.rule_file import read_rule, rule_as_csv


@built_in
class Rule(MarkovPolicy):
    """Recommend the first row that applies now and whose service has at most `max_present` customers, or nothing.

    Services that share a name are a pool: their customers count together, and a new one goes to the shortest queue.

    Args:
        scenario: a built-in name, a path, a dict or a `Scenario`.
        rows: the path of a rule's file, or the `rows` of another rule.
        seed: a rule with groups draws each customer's group in the log's proportions, with this seed.

    Attributes:
        rows: each has a `start` and an `end` in seconds from midnight, a `service`, `max_present` and a `group`.
    """

    def __init__(self, scenario: ScenarioLike, rows: PathLike | Sequence[Priority], seed: int | None = 0) -> None:
        super().__init__(scenario)
        self.rows = tuple(rows) if isinstance(rows, tuple | list) else read_rule(rows)  # type: ignore[arg-type]
        self._table = rule_table(self.rows, self.scenario)
        self._as_logged = AsLogged(self.scenario, seed) if any(row.group for row in self.rows) else None

    def _choose(self, seen: ParsedObservations) -> Ints:
        size = len(seen.period)
        actions = self._as_logged._choose(seen) if self._as_logged else np.zeros(size, np.int64)
        apply_rule(self._table, seen.period, seen.queues, np.ones(size, bool), actions, np.empty(size, np.int64))
        return actions

    def save(self, path: PathLike) -> None:
        """Write the rule as a CSV file.

        Args:
            path: the file to write. An existing file is replaced.
        """
        write_atomically(path, rule_as_csv(self.rows))
