"""What a picture of one period shows."""

from dataclasses import dataclass

from dsr_gym.scenario.definition import Scenario
from dsr_gym.support.arrays import Ints
from dsr_gym.support.wording import printable

_LONGEST_NAME = 40


@dataclass(frozen=True)
class Frame:
    """The system after `period` periods. `pending` is revenue from customers who still wait."""

    scenario: Scenario
    period: int
    queues: Ints
    completed: Ints
    action: int
    arrived: bool
    joined: bool
    earned: float
    pending: float
    opening: bool = False

    @property
    def title(self) -> str:
        return f"{printable(self.scenario.name)[:_LONGEST_NAME]}: period {self.period} of {self.scenario.horizon}"

    @property
    def revenue(self) -> str:
        fate = "refunded" if self.period == self.scenario.horizon else "waiting"
        return f"revenue {self.earned:,.2f} served, {self.pending:,.2f} {fate}"

    @property
    def event(self) -> str:
        if self.opening:
            return "opening"
        offer = self.label(self.action - 1)[:_LONGEST_NAME] if self.action else "nothing"
        if not self.arrived:
            outcome = "nobody came"
        elif self.joined:
            outcome = "the customer joined"
        elif self.action:
            outcome = "the customer declined"
        else:
            outcome = "the customer left"
        return f"recommended {offer}: {outcome}"

    def label(self, service: int) -> str:
        return printable(self.scenario.service_names[service])
