"""Episodes that are cut short before the horizon, which changes the problem without a word."""

import warnings

from dsr_gym.simulation.batch import Simulator
from dsr_gym.simulation.dynamics import EPISODE, HORIZON, PERIOD
from dsr_gym.support.errors import InputWarning

_REPEATS = 3
# The environment checkers of Gymnasium and SB3 play several episodes of a single step.
_REPEATS_OF_ONE_STEP = 12


class TimeLimitWatch:
    """A watch that warns once when episodes keep being reset after the same number of periods, before their end.

    A wrapper does not tell the environment of its limit, so only the resets can show it. Of parallel environments,
    the first stands for all.
    """

    def __init__(self, simulator: Simulator) -> None:
        self._simulator = simulator
        self._warned = False
        # The running episode's number and first period.
        self._began: tuple[int, int] | None = None
        # The length of the last episode that was cut short, and how many in a row had it.
        self._length = 0
        self._repeats = 0

    def after_reset(self) -> None:
        self._began = self._position()

    def before_reset(self) -> None:
        if self._warned or self._began is None:
            return
        episode, period = self._position()
        horizon = self._simulator.clock.item(HORIZON, 0)
        first_episode, first_period = self._began
        self._began = None
        length = period - first_period
        if episode != first_episode or (period == horizon and length > self._length):
            # An episode has reached its end, so no limit is in the way. A shorter one would not show that.
            self._repeats = 0
        elif length > 0 and period < horizon:
            self._repeats = self._repeats + 1 if length == self._length else 1
            self._length = length
            if self._repeats >= (_REPEATS if length > 1 else _REPEATS_OF_ONE_STEP):
                self.warn(length, horizon)

    def warn(self, length: int, horizon: int) -> None:
        if not self._warned:
            self._warned = True
            message = (
                f"episodes end after {length:,} of the horizon of {horizon:,} periods, as under a TimeLimit or "
                "max_episode_steps. That skips the refunds, so returns overstate revenue; for a shorter episode, make "
                f"the environment with horizon={length} instead"
            )
            warnings.warn(message, InputWarning, stacklevel=4)

    def _position(self) -> tuple[int, int]:
        """The first environment's episode number and period."""
        clock = self._simulator.clock
        return clock.item(EPISODE, 0), clock.item(PERIOD, 0)
