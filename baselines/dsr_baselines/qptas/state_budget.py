"""Fitting the rounded problem into a state budget. The guarantee must then be proven afterwards."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dsr_baselines.applicability import NotApplicable
from dsr_baselines.dynamic_programs.backward_induction import CappedProgram
from dsr_baselines.dynamic_programs.cap_search import QUICK_WORK, CapSearch
from dsr_baselines.dynamic_programs.queue_cutoffs import exact_caps
from dsr_baselines.dynamic_programs.single_service import ServicePrograms
from dsr_baselines.dynamic_programs.state_space import StateSpace, count_states, describe_count, obstacle
from dsr_baselines.lp.solution import LPSolution
from dsr_baselines.qptas.rounding import RoundedProblem, round_scenario
from dsr_gym.simulation.model_arrays import ModelArrays
from dsr_gym.support.arrays import Ints
from dsr_gym.support.wording import counted, percent_at_least

_COARSENINGS = [1.5**power for power in range(30)]
# A plan is improved until it is this near to the best on its grid; once it keeps the promise, only within this work.
_NEAR_ENOUGH = 1e-5
_POLISHING_WORK = 16 * QUICK_WORK
# A coarser grid is tried only if it has at most this share of the last one's types.
_FEWER_TYPES = 0.9
# A grid's ceiling is the lowest bound from these multiples of the LP's prices.
_PRICE_FACTORS = (1.0, 0.95, 0.9, 0.8, 0.6, 0.3, 0.0)


class _Grid(NamedTuple):
    """A rounded problem, the highest caps worth having, and an upper bound on its value."""

    model: ModelArrays
    cutoffs: Ints
    ceiling: float

    def searches(self, max_states: int) -> Iterator[CapSearch]:
        """Start a search from no service at all, and then one from all of them.

        The first can spend its states before it comes to some of the services.
        """
        for least_cap in (0, 1):
            caps = np.minimum(self.cutoffs, least_cap)
            if least_cap == 0 or not obstacle(self.model, caps, max_states):
                yield CapSearch(self.model, caps, self.cutoffs, max_states)


def plan_within_budget(
    paper: RoundedProblem, lp: LPSolution, accuracy: float, promise: float, max_states: int
) -> CappedProgram:
    """A plan worth at least `promise` times the LP's upper bound, or `NotApplicable`."""
    goal = promise * lp.upper_bound
    tried = []
    for grid in _grids(lp, accuracy):
        if grid.ceiling < goal:
            continue
        for search in grid.searches(max_states):
            while _worth_going_on(search, goal):
                if last_plan := _last_polish(search, grid, goal):
                    return last_plan
                if not search.raise_caps():
                    break
            if search.bracket.value >= goal:
                return search.lower
            tried.append((search.bracket.value, search.bracket.n_states))

    quick_states = min(max_states, max(QUICK_WORK // lp.scenario.horizon, 1))
    best = _best_plan(lp, accuracy, quick_states)
    if best.value >= goal:
        return best
    reached = f"the best share reached within {counted(quick_states, 'state')} is {_share(best.value, lp)}"
    value, states = max(tried, default=(0.0, 0))
    if value > best.value:
        reached += f", and a plan with {states:,} reached {_share(value, lp)}"
    elif not tried:
        reached += ", and bounds rule out every grid that it drew up"
    # A very coarse grid may lose more than a larger epsilon allows.
    advice = "raise epsilon, or use" if max(value, best.value) > lp.upper_bound / 2 else "use"
    raise NotApplicable(
        f"the QPTAS cannot prove {promise:.1%} of the optimum: the paper's caps give "
        f"{describe_count(count_states(paper.model, paper.caps))} states, {reached}; {advice} lpga or price-index"
    )


def _worth_going_on(search: CapSearch, goal: float) -> bool:
    """Whether a further round may reach the `goal`, or cheaply improve a plan that has reached it."""
    bracket = search.bracket
    if bracket.value >= goal:
        return bracket.gap > _NEAR_ENOUGH and search.work < _POLISHING_WORK
    return (
        bracket.upper_bound >= goal and bracket.gap > _NEAR_ENOUGH and search.may_reach(bracket.upper_bound / goal - 1)
    )


def _last_polish(search: CapSearch, grid: _Grid, goal: float) -> CappedProgram | None:
    """The next round's plan, if no round can follow it. Its upper program would then be of no use."""
    if search.bracket.value < goal:
        return None
    caps = search.higher_caps()
    is_last = count_states(grid.model, caps) * grid.model.horizon >= _POLISHING_WORK
    return CappedProgram(StateSpace(grid.model, caps)) if is_last else None


def _share(value: float, lp: LPSolution) -> str:
    return percent_at_least(value / lp.upper_bound, 1)


def _best_plan(lp: LPSolution, accuracy: float, max_states: int) -> CappedProgram:
    """The best plan on any grid. A search whose bound is below the best so far need not go on."""
    plans: list[CappedProgram] = []
    to_beat = -math.inf
    for grid in _grids(lp, accuracy):
        if grid.ceiling <= to_beat:
            continue
        for search in grid.searches(max_states):
            while search.bracket.upper_bound > to_beat and search.bracket.gap > _NEAR_ENOUGH and search.raise_caps():
                pass
            plans.append(search.lower)
            to_beat = max(to_beat, search.lower.value)
    return max(plans, key=lambda plan: plan.value)


def _grids(lp: LPSolution, accuracy: float) -> Iterator[_Grid]:
    """The paper's grids, then coarser ones that have at least a tenth fewer types each time."""
    most_types = math.inf
    for coarsening in _COARSENINGS:
        rounded = round_scenario(lp.scenario, accuracy, coarsening)
        model = rounded.model
        if len(model.kinds) <= most_types:
            most_types = _FEWER_TYPES * len(model.kinds)
            cutoffs = np.minimum(rounded.caps, exact_caps(model))
            yield _Grid(model=model, cutoffs=cutoffs, ceiling=_ceiling(model, cutoffs, lp))
        if len(model.kinds) == 1:
            return


def _ceiling(model: ModelArrays, caps: Ints, lp: LPSolution) -> float:
    """An upper bound on a rounded problem's value, in a few sweeps: any prices give one."""
    programs = ServicePrograms(model, max(int(caps.max()), 1))
    return min(programs.capped_bound(lp.prices * factor, caps) for factor in _PRICE_FACTORS)
