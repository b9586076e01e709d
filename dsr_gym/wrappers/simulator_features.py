"""What the wrappers that show a scenario's parameters have in common."""

from abc import ABC, abstractmethod
from typing import Any

from gymnasium import spaces

from dsr_gym.simulation.batch import Simulator
from dsr_gym.simulation.dynamics import ROW
from dsr_gym.support.arrays import Ints, Observations


class SimulatorFeatures(ABC):
    """Features that join plain observations with the parameters of the scenarios that a simulator plays."""

    def __init__(self, simulator: Simulator) -> None:
        self._simulator = simulator

    @abstractmethod
    def space(self, plain_space: Any) -> "spaces.Space[Any]":
        """The space of one observation."""

    @abstractmethod
    def of_rows(self, observations: Observations, rows: Ints) -> Any:
        """The features of a batch, in which each observation comes from the scenario in its row of the stack."""

    def rows(self) -> Ints:
        """The rows of the scenarios in play. They stay in the stack through the step that ends their episodes."""
        return self._simulator.clock[ROW].copy()

    def now(self, observations: Observations) -> Any:
        """The features of each environment's current observation."""
        return self.of_rows(observations, self._simulator.clock[ROW])

    def one_by_one(self, observations: Observations, rows: Ints) -> list[Any]:
        """`of_rows` as separate observations."""
        batch = self.of_rows(observations, rows)
        if isinstance(batch, dict):
            return [{key: values[index] for key, values in batch.items()} for index in range(len(rows))]
        return list(batch)


def require_plain(space: Any, plain_space: Any) -> None:
    if space != plain_space:
        raise TypeError("the scenario's parameters follow the plain observation; wrap this before any that changes it")
