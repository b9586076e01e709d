"""`Planner`: choosing between the optimum, a shortlist and an index rule."""

from functools import cached_property

import numpy as np

from dsr_baselines.accounting.lp_values import LPValueFunction
from dsr_baselines.accounting.measurement import Accountant, summarise
from dsr_baselines.applicability import require_expected_rewards, require_known_fields
from dsr_baselines.bounds.exact_group import group_bound, may_be_tighter
from dsr_baselines.bounds.reference_bracket import search_caps
from dsr_baselines.bounds.signal_prices import signal_bound
from dsr_baselines.contention.policy import ContentionIndex
from dsr_baselines.dynamic_programs.backward_induction import CappedProgram
from dsr_baselines.dynamic_programs.cap_search import Bracket, CapSearch
from dsr_baselines.dynamic_programs.queue_cutoffs import exact_caps
from dsr_baselines.dynamic_programs.state_space import MODEST_STATES, StateSpace, obstacle, state_budget
from dsr_baselines.lp.method_choice import rough_solution, solution_for
from dsr_baselines.lp.solution import LPSolution
from dsr_baselines.planner.shortlist import Shortlist
from dsr_baselines.policies.markov import MarkovPolicy
from dsr_baselines.policies.price_index import PriceIndex
from dsr_gym.evaluation.batches import built_in
from dsr_gym.evaluation.monte_carlo import Step
from dsr_gym.scenario.lookup import ScenarioLike
from dsr_gym.scenario.observations import ParsedObservations
from dsr_gym.simulation.seed_ranges import Purpose, derive_seed
from dsr_gym.support.arrays import Floats, Ints
from dsr_gym.support.errors import whole_number

EXACT = "optimal"
SHORTLIST = "shortlist"
CONTENTION_INDEX = "contention index"
PRICE_INDEX = "price index"

# States times periods for a shortlist, unless the user has set a budget. They take about a second.
_WORK = 50_000_000
# An episode of an index rule costs as much as this many states, and one more for each service.
_STATES_FOR_AN_EPISODE = 20
_FEWEST_EPISODES = 50
_MOST_EPISODES = 20_000
# With a narrower gap between the revenue and the group bound, the signal bound is not expected to be lower.
_NARROW_GAP = 0.01


@built_in
class Planner(MarkovPolicy):
    """The best policy that we can find in seconds, for any scenario that the LP takes.

    It is optimal where that can be proven. Otherwise it solves the dynamic program on a shortlist of the services, or
    plays the contention index, whichever earns more. It is not one of the paper's algorithms.

    Args:
        scenario: a built-in name, a path, a dict or a `Scenario`.
        max_states: the most states in each period of any one dynamic program. By default, as many as take seconds.
        lp: a solution from `solve_lp` for this scenario; by default the LP is solved here, if it is needed.
        rough: plan much faster, as suits a model that is only an estimate. The LP is solved coarsely, the optimum is
            sought only where it is sure to fit, and the price index stands in for the contention index.

    Attributes:
        method: `"optimal"`, `"shortlist"`, `"contention index"`, or `"price index"` where that is no worse.
        value: the policy's expected revenue. It is None for an index, whose revenue can only be estimated.

    Example:
        >>> policy = Planner("bistros")
        >>> policy.method, round(policy.value, 3), round(policy.upper_bound, 3)
        ('optimal', 110.329, 110.329)
    """

    def __init__(
        self,
        scenario: ScenarioLike,
        *,
        max_states: int | None = None,
        lp: LPSolution | None = None,
        rough: bool = False,
        _bracket: Bracket | None = None,
    ) -> None:
        super().__init__(scenario)
        require_known_fields(self.scenario, "the planner")
        require_expected_rewards(self._model, "the planner")
        self._max_states = None if max_states is None else whole_number("max_states", max_states, 1)
        self._given_lp = None if lp is None else solution_for(self.scenario, lp)
        self._rough = rough
        self._bracket = _bracket
        capped = None
        if _bracket is None and (search := self._search_caps()):
            self._bracket = search.bracket
            capped = search.lower

        self._plan: CappedProgram | Shortlist | PriceIndex
        if self._bracket and self._bracket.closed:
            self.method = EXACT
            self._plan = capped or self._lower_program(self._bracket)
            self._earned = self._plan.value
        else:
            self._plan, self._earned = self._best_plan(capped)
            self.method = _method_of(self._plan)
        self.value = None if isinstance(self._plan, PriceIndex) else self._earned
        if isinstance(self._plan, PriceIndex):
            self._know_table_up_to(self._plan._longest_queue)
        else:
            self._know_queues_up_to(self._plan.caps)

    @cached_property
    def upper_bound(self) -> float:
        """A proven bound on every policy's expected revenue. It is found on first use, which can take seconds."""
        bracket = self._bracket
        if bracket and bracket.closed:
            return bracket.upper_bound
        bounds = [self._lp.upper_bound, bracket.upper_bound if bracket else None]
        if may_be_tighter(bracket):
            of_group = group_bound(self._lp, self._max_states, self._earned)
            bounds.append(of_group)
            if of_group > (1 + _NARROW_GAP) * self._earned:
                bounds.append(signal_bound(self._lp))
        return min(bound for bound in bounds if bound is not None)

    @cached_property
    def _lp(self) -> LPSolution:
        if self._rough and self._given_lp is None:
            return rough_solution(self.scenario)
        return solution_for(self.scenario, self._given_lp)

    def _search_caps(self) -> CapSearch | None:
        """The search for the optimum, or None. A rough plan makes it only where the optimum is sure to fit."""
        if self._rough and obstacle(self._model, exact_caps(self._model), self._max_states):
            return None
        return search_caps(self.scenario, lambda: self._lp, self._max_states)

    def _index_rule(self) -> PriceIndex:
        rule = PriceIndex if self._rough else ContentionIndex
        return rule(self.scenario, lp=self._lp)

    def _lower_program(self, bracket: Bracket) -> CappedProgram:
        return CappedProgram(StateSpace(self._model, bracket.caps))

    def _best_plan(self, capped: CappedProgram | None) -> tuple[CappedProgram | Shortlist | PriceIndex, float]:
        """The plan that earns most, and its revenue, for where the optimum is out of reach."""
        model = self._model
        bracket = self._bracket
        default_states = min(max(_WORK // model.horizon, 1), MODEST_STATES)
        states = state_budget(model, self._max_states or default_states)
        index = self._index_rule()
        by_index, earnings = self._simulate(index, states)
        shortlist = Shortlist(self._lp, earnings, states)
        if bracket and bracket.value >= max(shortlist.value, by_index):
            return capped or self._lower_program(bracket), bracket.value
        return (shortlist, shortlist.value) if shortlist.value >= by_index else (index, by_index)

    def _simulate(self, index: PriceIndex, states: int) -> tuple[float, Floats]:
        """Estimate an index rule's revenue, and what customers paid each service.

        The revenue is estimated by regret, on episodes that no score uses.
        """
        model = self._model
        joins = np.zeros(model.n_services + 1)

        def count_joins(step: Step) -> None:
            joins[:] += np.bincount(step.actions, step.joined, len(joins))

        affordable = states // (_STATES_FOR_AN_EPISODE + model.n_services)
        episodes = min(max(affordable, _FEWEST_EPISODES), _MOST_EPISODES)
        values = LPValueFunction(self._lp)
        totals = Accountant(index, values).play(episodes, derive_seed(0, Purpose.VALIDATION), watch=count_joins)
        return summarise(values, totals).revenue.mean, joins[1:] * model.revenue[model.kind]

    def _choose(self, seen: ParsedObservations) -> Ints:
        if isinstance(self._plan, PriceIndex):
            return self._plan._choose(seen)
        return self._plan.actions(seen.period, seen.queues)


def _method_of(plan: CappedProgram | Shortlist | PriceIndex) -> str:
    if not isinstance(plan, PriceIndex):
        return SHORTLIST
    return CONTENTION_INDEX if isinstance(plan, ContentionIndex) and plan.round else PRICE_INDEX
