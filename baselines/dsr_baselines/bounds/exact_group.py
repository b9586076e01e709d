"""An upper bound between the LP's and the upper dynamic program's. It is not in the paper.

The LP lets every service answer a price on its own. Here the most valuable services form a group that is solved as an
upper program, and that earns the price in each period that it leaves to the others. Only those are still on their own.
Any prices and any group give a proven bound, and for one group it is convex in the prices.
"""

import math
from collections import deque

import numpy as np

from dsr_baselines.applicability import require_known_fields
from dsr_baselines.dynamic_programs.backward_induction import CappedProgram, solve_backwards
from dsr_baselines.dynamic_programs.cap_search import Bracket, least_caps
from dsr_baselines.dynamic_programs.cap_use import slot_chances
from dsr_baselines.dynamic_programs.queue_cutoffs import EXACT_LOSS, common_cutoff, exact_caps, losses_at
from dsr_baselines.dynamic_programs.single_service import ServicePrograms
from dsr_baselines.dynamic_programs.state_space import StateSpace, axis_sizes, count_states, obstacle
from dsr_baselines.lp.blas_threads import one_blas_thread
from dsr_baselines.lp.decomposition import descend
from dsr_baselines.lp.solution import LPSolution, rounded_up
from dsr_gym.simulation.model_arrays import ModelArrays, model_of
from dsr_gym.support.arrays import Floats, Ints

# States times periods that take about five seconds. A period costs as much as `_OVERHEAD` states, however few it has.
_WORK = 400_000_000
_OVERHEAD = 4000
_MOST_OVERHEAD_IN_A_ROUND = _WORK / 4
_MOST_STATES = 4_000_000
_MOST_CANDIDATES = 100
# A member's cap is the lowest that raises its own value by no more than this share.
_FLATTERY = 0.02
# Small groups find the prices for large ones. Each round's share of the states, and its steps.
_ROUNDS = ((0.001, 25), (0.01, 15), (0.04, 8))
# Where curves rise, the prices matter more than the group's size, so the last pass gets only this share.
_LAST_IF_RISING = 0.3
# Prices fall as the group grows, so members are chosen at lower ones.
_DISCOUNT = 0.95
# The others' choices are softened by this share of a typical revenue, which smooths the search.
_SOFTNESS = 0.02
# A fall of the bound, and a gap to a known policy, that are worth no further work.
_NEGLIGIBLE_FALL = 5e-4
_NEGLIGIBLE_GAP = 2e-3
# With a narrower bracket, the upper program is below the group bound.
_NARROW_BRACKET = 0.02


def may_be_tighter(bracket: Bracket | None) -> bool:
    """Whether the group bound may lie below this bracket's upper bound."""
    return bracket is None or bracket.gap > _NARROW_BRACKET


def group_bound(lp: LPSolution, max_states: int | None = None, earned: float = 0.0) -> float:
    """A bound on every policy's expected revenue, from dynamic programs of at most `max_states` states.

    The search ends early if the bound comes close to `earned`, the revenue of a known policy.
    """
    require_known_fields(lp.scenario, "the group bound")
    model = model_of(lp.scenario)
    prices = np.array(lp.prices)
    bound = lp.upper_bound
    max_states = max_states or min(_WORK // model.horizon, _MOST_STATES)
    for share, steps in _ROUNDS:
        states = math.ceil(share * max_states)
        # With a long horizon, even a small group takes too long.
        if steps * model.horizon * _OVERHEAD > _MOST_OVERHEAD_IN_A_ROUND:
            break
        tried = _Group(model, prices, states).search(prices, steps, lp.upper_bound)
        first_bound, _ = tried[0]
        lowest, prices = min(tried, key=lambda trial: trial[0])
        bound = min(bound, lowest)
        if bound <= (1 + _NEGLIGIBLE_GAP) * earned:
            return bound
        if not model.rising and lowest >= (1 - _NEGLIGIBLE_FALL) * first_bound:
            break
    states = math.ceil(_LAST_IF_RISING * max_states) if model.rising else max_states
    return min(bound, _Group(model, prices, states).bound(prices))


class _Group:
    """The members that suit these prices, and the other services."""

    def __init__(self, model: ModelArrays, prices: Floats, max_states: int) -> None:
        cutoffs = exact_caps(model)
        top, _ = common_cutoff(model, EXACT_LOSS)
        programs = ServicePrograms(model, top)
        wanted = _caps_of_members(programs, prices, programs.values(prices), cutoffs)
        # These are empty in every period, so they are exact members without any states.
        always_free = (model.capacity[0] == 0) & (model.initial == 0)
        caps = _choose_members(model, wanted, programs.values(_DISCOUNT * prices) * ~always_free, max_states)
        self._model = model
        below_cutoff = (caps > 0) & (caps < cutoffs)
        self._space = StateSpace(model, caps, lenient=always_free | below_cutoff)
        self._others = ServicePrograms(model, top, model.count * ((caps == 0) & ~always_free))
        self._gains = self._others.empty()
        self._loss = losses_at(model, cutoffs).sum()

    def bound(self, prices: Floats) -> float:
        """The bound at these prices, from one backward pass that keeps no table of decisions."""
        (first,) = deque(solve_backwards(self._space, prices), maxlen=1)
        initial_queues = self._model.initial[self._model.kind].astype(np.int32)
        (start,) = self._space.numbers(initial_queues[None])
        return self._with_others(first.after[start] + first.gain[start], prices)

    def search(self, prices: Floats, steps: int, revenue: float) -> list[tuple[float, Floats]]:
        """Lower the bound, and return each one found with its prices.

        The first prices are those given. `revenue` sets the scale.
        """
        unit = revenue / self._model.arrival.sum() if revenue > 0 else 1.0
        tried = []

        def soft_bound(prices: Floats) -> tuple[float, Floats]:
            program = CappedProgram(self._space, prices=prices)
            softness = _SOFTNESS * unit
            tried.append((self._with_others(program.value, prices), prices))
            value = program.value + self._others.backward(prices, self._gains, softness) - prices.sum()
            left_to_others = slot_chances(program)[:, 0]
            return value, left_to_others - self._others.demand(prices, self._gains, softness)

        with one_blas_thread():
            descend(soft_bound, prices, self._model.arrival, unit, steps)
        return tried

    def _with_others(self, value: float, prices: Floats) -> float:
        """The bound, given the group's `value` at these prices."""
        others = self._others.backward(prices, self._gains) - prices.sum()
        return rounded_up(float(value + others + self._loss), self._model.horizon)


def _caps_of_members(programs: ServicePrograms, prices: Floats, alone: Floats, cutoffs: Ints) -> Ints:
    """The cap that each kind would get in the group."""
    model = programs.model
    caps = np.maximum(least_caps(model, cutoffs), np.minimum(np.maximum(model.initial, 1), cutoffs))
    while (low := (caps < cutoffs) & (programs.values(prices, caps) > (1 + _FLATTERY) * alone)).any():
        caps = np.minimum(caps + low * (1 + caps // 4), cutoffs)
    return caps


def _choose_members(model: ModelArrays, wanted: Ints, alone: Floats, max_states: int) -> Ints:
    """The caps of the kinds that earn most above the prices, for their states, while they fit. The others get 0."""
    cost = np.array([math.log(max(size, 2)) for size in axis_sizes(model, wanted)])
    caps = np.zeros_like(wanted)
    for kind in np.argsort(-model.count * alone / cost, kind="stable")[:_MOST_CANDIDATES]:
        caps[kind] = wanted[kind]
        if alone[kind] <= 0 or count_states(model, caps) > max_states or obstacle(model, caps, None):
            caps[kind] = 0
    return caps
