"""Regret against the upper dynamic program's values, which are the optimal ones once the bracket is closed.

A policy may exceed the caps, so values are read at *clipped* queues: these follow the real ones, but take no customer
at their cap. The values of all periods would not fit in memory. So the decisions are recorded, and meet each period's
values as backward induction passes by.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from dsr_baselines.accounting.totals import Regrets, Totals
from dsr_baselines.dynamic_programs.backward_induction import SolvedPeriod, solve_backwards
from dsr_baselines.dynamic_programs.cap_search import Bracket
from dsr_baselines.dynamic_programs.state_space import StateSpace
from dsr_gym import Scenario
from dsr_gym.evaluation.monte_carlo import Step
from dsr_gym.simulation.model_arrays import model_of
from dsr_gym.simulation.parameters import Parameters
from dsr_gym.support.arrays import Floats, Ints
from dsr_gym.support.kernels.compilation import in_place_kernel

# Decisions that are recorded before they are settled; each takes 16 bytes.
_MOST_RECORDED = 8_000_000


class ProgramValueFunction:
    """The optimum, or else the upper program's bound, to measure regret from.

    Attributes:
        bias: how far the true optimum, and so every estimate's mean, may lie above what is taken for it.
    """

    def __init__(self, scenario: Scenario, bracket: Bracket) -> None:
        self.scenario = scenario
        self.value = bracket.value if bracket.closed else bracket.upper_bound
        self.bias = bracket.upper_bound - self.value
        self.kind = "optimum" if bracket.closed else "upper program bound"
        self._space = StateSpace(model_of(scenario), bracket.caps, bracket.lenient)

    def ledger(self) -> "ProgramLedger":
        return ProgramLedger(self._space)


class _Decisions(NamedTuple):
    """One period of a batch: the clipped state, that after a join, and the action with its real queue length."""

    first_episode: int
    state: Ints
    joined_state: Ints
    action: Ints
    length: Ints


class ProgramLedger:
    """A record of decisions, which a pass of backward induction turns into regrets."""

    def __init__(self, space: StateSpace) -> None:
        self._space = space
        self._tops = space.layout.tops[space.model.kind].astype(np.int32)
        self._recorded: dict[int, list[tuple[_Decisions, Totals]]] = defaultdict(list)
        self._count = 0

    def enter(self, step: Step, totals: Totals) -> None:
        """Record one step's decisions, whose regrets `settle` will add to `totals`."""
        if step.period == 0:
            self._clipped = np.minimum(step.queues, self._tops)
        state = self._space.numbers(self._clipped)
        lengths = np.zeros(len(state), np.int32)
        with_customer = self._clipped.copy()
        _follow(step, self._tops, self._clipped, lengths, with_customer)
        decisions = _Decisions(
            first_episode=step.first_episode,
            state=state.astype(np.int32),
            joined_state=self._space.numbers(with_customer).astype(np.int32),
            action=step.actions.astype(np.int32),
            length=lengths,
        )
        self._recorded[step.period].append((decisions, totals))
        self._count += len(state)
        if self._count >= _MOST_RECORDED:
            self.settle()

    def settle(self) -> None:
        """Solve backwards to the earliest recorded period, and add each decision's regret to its totals."""
        model = self._space.model
        periods = solve_backwards(self._space)
        best_kind = self._space.layout.slot_kind + 1
        best_kind[0] = 0
        while self._recorded:
            solved = next(periods)
            rewards = model.expected_rewards.table[solved.period]
            for decisions, totals in self._recorded.pop(solved.period, []):
                regret = np.empty(len(decisions.state))
                chosen = np.zeros(len(decisions.state), np.int64)
                _regrets(model.parameters, rewards, solved, decisions, regret, chosen)
                best = best_kind[solved.slots[decisions.state]]
                regrets = Regrets(total=regret, avoidable=regret, chosen=chosen, best=best)
                totals.add(solved.period, decisions.first_episode, regrets)
        self._count = 0


@in_place_kernel
def _follow(step: Step, tops: Ints, clipped: Ints, lengths: Ints, with_customer: Ints) -> None:
    """Move `clipped` on. Note the recommended real queues' `lengths`, and add the customer to its earlier copy."""
    queues = step.queues
    actions = step.actions
    joined = step.joined
    completed = step.completed
    for b in range(len(actions)):
        if actions[b]:
            j = actions[b] - 1
            lengths[b] = queues[b, j]
            with_customer[b, j] = min(clipped[b, j] + 1, tops[j])
            if joined[b]:
                clipped[b, j] = with_customer[b, j]
        for j in range(len(tops)):
            clipped[b, j] = clipped[b, j] - min(completed[b, j], clipped[b, j])


@in_place_kernel
def _regrets(
    model: Parameters, rewards: Floats, solved: SolvedPeriod, decisions: _Decisions, regret: Floats, chosen: Ints
) -> None:
    """Fill in each decision's `regret`, which is the best gain minus the action's, and its `chosen` kind.

    The customer pays and joins as the real queue has it.
    """
    after = solved.after
    best_gain = solved.gain
    state = decisions.state
    joined_state = decisions.joined_state
    action = decisions.action
    length = decisions.length
    arrival = model.arrival[solved.period]
    join = model.join
    kind = model.kind
    for b in range(len(state)):
        gain = 0.0
        if action[b]:
            k = kind[action[b] - 1]
            chance = arrival * join[min(length[b], len(join) - 1), k]
            gain = rewards[min(length[b], len(rewards) - 1), k] + chance * (after[joined_state[b]] - after[state[b]])
            chosen[b] = k + 1
        # Only rounding, and joins past a cut-off, can beat the best gain.
        regret[b] = max(best_gain[state[b]] - gain, 0.0)
