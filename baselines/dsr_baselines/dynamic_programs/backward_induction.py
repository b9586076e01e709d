"""Backward induction over histogram states: the one dynamic program behind `Optimal`, `regret` and the QPTAS.

Values count each customer's expected revenue r·κ on joining, so the terminal value is 0.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dsr_baselines.dynamic_programs.state_space import StateSpace
from dsr_baselines.dynamic_programs.sweeps import Sweeps
from dsr_gym.support.arrays import Array, Floats, Ints, aligned


class SolvedPeriod(NamedTuple):
    """One period's arrays by state, which the period before overwrites. A state's value is `after` plus `gain`.

    Attributes:
        after: the value once the customer has chosen, before service.
        gain, slots: what the best decision adds to that, and which it is.
    """

    period: int
    after: Floats
    gain: Floats
    slots: Array


def solve_backwards(
    space: StateSpace, prices: Floats | None = None, table: Array | None = None
) -> Iterator[SolvedPeriod]:
    """Solve and yield every period, from the last to the first.

    A period without a recommendation earns its price, if there are any.

    A `table` keeps the decisions of all periods, (T, states).
    """
    after = aligned(np.zeros(space.size))
    gain = aligned(np.zeros(space.size))
    slots = aligned(np.zeros(space.size, space.slot_type))
    with Sweeps(space) as sweeps:
        for period in range(space.model.horizon - 1, -1, -1):
            slots = slots if table is None else table[period]
            price = 0.0 if prices is None else prices[period]
            sweeps.step_back(space.offers(period, price), after, gain, slots)
            yield SolvedPeriod(period, after, gain, slots)


class CappedProgram:
    """The best policy within a state space.

    Attributes:
        value: its expected revenue from the initial queues.
        first_values: the same after each first action, (n + 1,); that of action 0 for a service at its cap.
        slots: its decisions by period and state.
        first_states: the start's number, then those of the states that a first customer can lead to.

    `start` replaces the initial queues with ones that are no longer, (n,). `prices` are as in `solve_backwards`.
    """

    def __init__(self, space: StateSpace, start: Ints | None = None, prices: Floats | None = None) -> None:
        self.space = space
        self.model = space.model
        self.caps = space.caps
        self.n_states = space.size
        self.slots = np.zeros((self.model.horizon, space.size), dtype=space.slot_type)
        for solved in solve_backwards(space, prices, self.slots):
            if solved.period == 0:
                self._value_the_start(solved, self.model.initial[self.model.kind] if start is None else start)

    def _value_the_start(self, first: SolvedPeriod, start: Ints) -> None:
        """Set `value`, `first_values` and `first_states` from the solved first period."""
        model = self.model
        # Services of one kind and one length are worth the same, so one stands for them all.
        pairs = np.column_stack([model.kind, start])
        _, firsts, group = np.unique(pairs, axis=0, return_index=True, return_inverse=True)
        allowed = start[firsts] < self.caps[model.kind[firsts]]
        services = firsts[allowed]
        kinds = model.kind[services]
        lengths = start[services]
        queues = np.tile(start.astype(np.int32), (len(services) + 1, 1))
        queues[np.arange(len(services)) + 1, services] += 1
        self.first_states = self.space.numbers(queues)
        values = first.after[self.first_states]
        chance = model.arrival[0] * model.joining(int(self.caps.max()))[lengths, kinds]
        gains = np.zeros(len(firsts))
        gains[allowed] = model.expected_rewards.table[0, lengths, kinds] + chance * (values[1:] - values[0])
        self.first_values = values[0] + np.r_[0, gains[group.ravel()]]
        self.value = float(values[0] + first.gain[self.first_states[0]])

    def actions(self, period: Ints, queues: Ints) -> Ints:
        """The best action for each row. A queue past its cap counts as standing at it."""
        playing = period < self.model.horizon
        slots = self.slots[np.where(playing, period, 0), self.space.numbers(queues)]
        return self.space.actions(np.where(playing, slots, 0).astype(np.int64), queues)
