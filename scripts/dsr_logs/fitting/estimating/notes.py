"""What a fit has to say besides its estimates."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from dsr_gym.support.option_names import naming_flags
from dsr_logs.wording import listed


@dataclass
class Notes:
    """The notes of a fit. `cautions` are those that go into the scenario, because results on it rest on them."""

    services: list[str]
    texts: list[str]
    cautions: list[str] = field(default_factory=list)

    def add(self, *texts: str) -> None:
        self.texts += texts

    def caution(self, *texts: str) -> None:
        self.add(*texts)
        self.cautions += texts

    def advise(self, caution: Callable[[], str]) -> None:
        """Add a caution that names options.

        The scenario gets it with flags, so that its file is the same from Python.
        """
        self.add(caution())
        with naming_flags():
            self.cautions.append(caution())

    def about(self, text: str, chosen: Iterable[object], caution: bool = False) -> None:
        """Add a note on the services for which `chosen` is true, if there are any."""
        if names := [name for name, meant in zip(self.services, chosen, strict=True) if meant]:
            (self.caution if caution else self.add)(f"{text}: {listed(names)}")
