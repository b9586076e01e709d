"""The bracket that scores are measured against: as narrow as it gets in a time that is worth waiting."""

from collections.abc import Callable
from dataclasses import replace

from dsr_baselines.dynamic_programs.cap_search import CLOSED_GAP, QUICK_WORK, Bracket, CapSearch, least_caps
from dsr_baselines.dynamic_programs.forecast import forecast_bound
from dsr_baselines.dynamic_programs.queue_cutoffs import EXACT_LOSS, cutoffs_within
from dsr_baselines.dynamic_programs.state_space import MODEST_STATES, obstacle
from dsr_baselines.lp.method_choice import solution_for
from dsr_baselines.lp.solution import LPSolution
from dsr_gym import Scenario
from dsr_gym.evaluation.monte_carlo import quietest_reward
from dsr_gym.scenario.added_fields import unknown_fields
from dsr_gym.simulation.model_arrays import model_of

# Limits on states times periods: for what is only a refinement, and for what can only be a bound.
_REFINING_WORK = 4 * QUICK_WORK
_BOUNDING_WORK = 20 * QUICK_WORK
# The same for a program that is solved again for every policy that is scored.
_REPEATABLE_WORK = 6 * QUICK_WORK
# Below this, a period costs about the same whatever its states, and a search only adds rounds.
_FEW_STATES = 10_000
# A bracket that cannot be closed is narrowed no further than this.
_NARROW_ENOUGH = 1e-3


def reference_bracket(scenario: Scenario, lp: LPSolution | None = None) -> Bracket | None:
    """The bracket around the optimum that scores are measured against.

    It is None if the scenario is too large for any dynamic program, or sets a field that they do not know.
    """
    search = search_caps(scenario, lambda: solution_for(scenario, lp))
    if search is None:
        return None
    quick = [bracket for bracket in search.history if bracket.n_states * scenario.horizon <= _REPEATABLE_WORK]
    if search.bracket.closed or not quick or quick[-1] is search.bracket:
        return search.bracket
    return replace(search.bracket, quick=quick[-1])


def search_caps(scenario: Scenario, lp: Callable[[], LPSolution], max_states: int | None = None) -> CapSearch | None:
    """Run the search for the reference bracket to its end. Most searches close it, and never ask for the LP."""
    if unknown_fields(scenario) or quietest_reward(scenario) != "expected":
        return None
    model = model_of(scenario)
    max_states = max_states or MODEST_STATES
    for tolerance in (EXACT_LOSS, CLOSED_GAP, _NARROW_ENOUGH):
        cutoffs = cutoffs_within(model, tolerance)
        caps = least_caps(model, cutoffs)
        if not obstacle(model, caps, max_states):
            break
    else:
        return None
    # With all of its cut-offs, a dynamic program has the true values also where poor policies go.
    cheap_states = min(max(_REFINING_WORK // model.horizon, _FEW_STATES), max_states)
    if not obstacle(model, cutoffs, cheap_states):
        caps = cutoffs
    search = CapSearch(model, caps, cutoffs, max_states)
    while (_may_close(search) or _may_beat_the_lp(search, scenario, lp, max_states)) and search.raise_caps():
        pass
    return search


def _may_close(search: CapSearch) -> bool:
    """Whether a further round may close the bracket, or make it exact at little cost."""
    return search.worth_pursuing(CLOSED_GAP) or (search.work < _REFINING_WORK and search.worth_pursuing(EXACT_LOSS))


def _may_beat_the_lp(search: CapSearch, scenario: Scenario, lp: Callable[[], LPSolution], max_states: int) -> bool:
    """Whether further rounds are forecast to bring a wide bracket's upper bound below the LP's."""
    states = min(max_states, _BOUNDING_WORK // scenario.horizon)
    if search.bracket.gap <= _NARROW_ENOUGH or search.bracket.n_states >= states:
        return False
    rounds = [(bracket.n_states, bracket.upper_bound) for bracket in search.history]
    return forecast_bound(rounds, states) < lp().upper_bound
