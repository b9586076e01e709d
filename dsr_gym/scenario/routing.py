"""Where the customers of a log were sent."""

import itertools
from dataclasses import dataclass, replace
from typing import Any, Self

from dsr_gym.scenario.file_format import SECONDS_IN_A_DAY, RoutingEntry


@dataclass(frozen=True)
class Routing:
    """The day in stretches, and the customers of each. Only the proportions within a stretch matter.

    Attributes:
        periods: the length of each stretch.
        sent: for each name, the customers who were sent there. The services of one name are a pool.
        unsent: those who were offered nothing.
        cautions: what the fit assumed or found wrong, for those who read results on this scenario.
        opens, seconds: the first period's start from midnight, and a period's length, in seconds; None if unknown.
        groups: for each name, the group within which its customers can be moved; empty if they can go anywhere.
    """

    periods: tuple[int, ...]
    sent: tuple[tuple[str, tuple[float, ...]], ...]
    unsent: tuple[float, ...]
    cautions: tuple[str, ...] = ()
    opens: float = 0
    seconds: float | None = None
    groups: tuple[tuple[str, str], ...] = ()

    @classmethod
    def from_entry(cls, entry: RoutingEntry) -> Self:
        return cls(
            periods=tuple(entry.periods),
            sent=tuple((name, tuple(numbers)) for name, numbers in entry.sent.items()),
            unsent=tuple(entry.unsent or [0.0] * len(entry.periods)),
            cautions=tuple(entry.cautions),
            opens=entry.opens,
            seconds=entry.seconds,
            groups=tuple(entry.groups.items()),
        )

    def to_dict(self) -> dict[str, Any]:
        data: dict[str, Any] = {"periods": list(self.periods), "sent": {name: list(own) for name, own in self.sent}}
        if any(self.unsent):
            data["unsent"] = list(self.unsent)
        if self.cautions:
            data["cautions"] = list(self.cautions)
        if self.seconds:
            data |= {"opens": self.opens, "seconds": self.seconds}
        if self.groups:
            data["groups"] = dict(self.groups)
        return data

    @property
    def format(self) -> int:
        """The lowest format of the scenario file that holds this routing."""
        return 3 if self.seconds or self.groups else 2

    def stretched(self, horizon: int, new_horizon: int) -> Self:
        """The routing of the same day, divided into `new_horizon` periods."""
        ends = [round(end * new_horizon / horizon) for end in itertools.accumulate(self.periods)]
        return replace(self._ending_at(ends), seconds=self.seconds and self.seconds * horizon / new_horizon)

    def after(self, played: int) -> Self:
        """The routing of what is left once so many periods have been played."""
        ends = [max(end - played, 0) for end in itertools.accumulate(self.periods)]
        opens = (self.opens + played * (self.seconds or 0)) % SECONDS_IN_A_DAY
        return replace(self._ending_at(ends), opens=opens)

    def _ending_at(self, ends: list[int]) -> Self:
        return replace(self, periods=tuple(end - start for start, end in itertools.pairwise([0, *ends])))
