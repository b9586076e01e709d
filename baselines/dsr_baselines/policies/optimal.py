"""The optimal policy, by backward induction."""

import numpy as np
from numpy.typing import ArrayLike

from dsr_baselines.applicability import NotApplicable, require_expected_rewards, require_known_fields
from dsr_baselines.dynamic_programs.backward_induction import CappedProgram
from dsr_baselines.dynamic_programs.cap_search import CapSearch, least_caps
from dsr_baselines.dynamic_programs.queue_cutoffs import EXACT_LOSS, cutoffs_within
from dsr_baselines.dynamic_programs.state_space import MODEST_STATES, StateSpace, count_states, obstacle
from dsr_baselines.policies.markov import MarkovPolicy
from dsr_gym.evaluation.batches import built_in
from dsr_gym.scenario.lookup import ScenarioLike
from dsr_gym.scenario.observations import ParsedObservations
from dsr_gym.simulation.model_arrays import ModelArrays
from dsr_gym.support.arrays import Floats, Ints
from dsr_gym.support.errors import whole_number
from dsr_gym.support.read_only import ReadOnly

_INSTEAD = "use planner or price-index, with regret to judge it"
# From this gap on, a refusal does not advise a larger tolerance or budget.
_HOPELESS_GAP = 0.1


@built_in
class Optimal(MarkovPolicy):
    """The optimal policy, by dynamic programming. It raises `NotApplicable` if that needs too many states.

    Args:
        scenario: a built-in name, a path, a dict or a `Scenario`.
        tolerance: how far `upper_bound` may lie above `value`, as a share of it.
        max_states: the most states in each period; by default 10,000,000, or as many as fit in 1 GiB.

    Attributes:
        value: the policy's expected revenue.
        upper_bound: a proven bound on that of every policy.
        caps: the queue length from which each service is not recommended, (n,).
        n_states: the number of states in each period. Identical services share histogram states.

    Example:
        >>> round(Optimal("bistros").value, 3)
        110.329
    """

    tolerance = ReadOnly[float]()

    def __init__(self, scenario: ScenarioLike, *, tolerance: float = EXACT_LOSS, max_states: int | None = None) -> None:
        super().__init__(scenario)
        if not isinstance(tolerance, float | np.floating) or not 1e-12 <= tolerance < 1:
            raise ValueError(f"tolerance must be a number from 1e-12 to below 1, not {tolerance!r}")
        self._tolerance = float(tolerance)
        self._max_states = None if max_states is None else whole_number("max_states", max_states, 1)
        search = self._solve(self._model, self._cutoffs(self._model), least=np.zeros_like(self._model.initial))
        self._plan = search.lower
        self.value = search.bracket.value
        self.upper_bound = search.bracket.upper_bound
        self.caps = self._plan.caps[self._model.kind]
        self.n_states = self._plan.n_states
        self._know_queues_up_to(self._plan.caps)
        # The periods that can come next. Only a policy with caps below its cut-offs must be played from the start.
        self._expected_periods = {0} if search.bracket.lenient.any() else None

    def _cutoffs(self, model: ModelArrays) -> Ints:
        require_known_fields(model.scenario, "the exact optimum")
        require_expected_rewards(model, "the exact optimum")
        return cutoffs_within(model, self.tolerance)

    def _solve(self, model: ModelArrays, cutoffs: Ints, least: Ints, start: Ints | None = None) -> CapSearch:
        """Raise the caps, from `least` on, until the bracket is within the tolerance; or raise `NotApplicable`."""
        caps = np.maximum(least_caps(model, cutoffs), least)
        # With all of its cut-offs, the policy is optimal also in the states to which only other policies lead.
        if self.tolerance <= EXACT_LOSS and not obstacle(model, cutoffs, self._max_states or MODEST_STATES):
            caps = cutoffs
        if reason := obstacle(model, caps, self._max_states):
            if start is not None:
                raise NotApplicable(f"from these queues the smallest dynamic program has {reason}; raise max_states")
            raise NotApplicable(f"with joining curves that rise, the smallest dynamic program has {reason}; {_INSTEAD}")
        search = CapSearch(model, caps, cutoffs, self._max_states, start)
        while search.worth_pursuing(self.tolerance) and search.raise_caps():
            pass
        bracket = search.bracket
        if bracket.lenient.any() and bracket.gap > self.tolerance:
            needs = f"a gap of {self.tolerance:g} seems to need more states than the budget has"
            advice = f"raise tolerance or max_states, or {_INSTEAD}" if bracket.gap < _HOPELESS_GAP else _INSTEAD
            raise NotApplicable(f"{bracket.describe()}, and {needs}; {advice}")
        return search

    def _choose(self, seen: ParsedObservations) -> Ints:
        if self._expected_periods is not None and self._known_queues is not None:
            periods = set(np.unique(seen.period).tolist())
            first_queues = seen.queues[seen.period == 0]
            if periods - self._expected_periods or (first_queues != self._model.initial[self._model.kind]).any():
                self._warn_once("is proven here only on its own episodes, from the scenario's start")
            self._expected_periods = {0, *periods, *(period + 1 for period in periods)}
        return self._plan.actions(seen.period, seen.queues)

    def action_values(self, period: int, queues: ArrayLike) -> Floats:
        """The value of each action with optimal play afterwards, shape (n + 1,).

        The accounting is the paper's: customers already in `queues` have paid, and are refunded if unserved. Each
        call solves the problem from that state, reachable or not, to `tolerance`; long queues may need more states.

        Args:
            period: the number of the period, counted from 1.
            queues: the queue lengths at the start of that period.
        """
        whole = self.scenario
        apart = ModelArrays(whole.remaining(period, queues))
        lengths = apart.initial[apart.kind]
        # Identical services share a histogram only if they start alike. Which way is smaller depends on the queues.
        longest = np.zeros_like(self._model.initial)
        np.maximum.at(longest, self._model.kind, lengths)
        together = ModelArrays(whole.remaining(period, longest[self._model.kind]))
        options = [(m, np.maximum(self._cutoffs(m), _opening_caps(m, lengths))) for m in (apart, together)]
        model, cutoffs = min(options, key=lambda option: count_states(*option))
        search = self._solve(model, cutoffs, least=_opening_caps(model, lengths), start=lengths)
        waiting = np.arange(apart.expected_rewards.width + 1)[:, None] < apart.initial
        unserved = np.where(waiting, 1 - apart.expected_rewards.completion, 0).sum(axis=0)
        refunds = (apart.count * apart.revenue) @ unserved
        return search.lower.first_values - refunds


@built_in
class BestWithinCaps(MarkovPolicy):
    """The lower dynamic program's policy for these caps, one for each kind of service."""

    def __init__(self, scenario: ScenarioLike, caps: Ints) -> None:
        super().__init__(scenario)
        self._plan = CappedProgram(StateSpace(self._model, caps))

    def _choose(self, seen: ParsedObservations) -> Ints:
        return self._plan.actions(seen.period, seen.queues)


def _opening_caps(model: ModelArrays, queues: Ints) -> Ints:
    """The lowest caps that allow every first action, unless next to nobody would join, and next to nothing be paid."""
    caps = np.zeros_like(model.initial)
    joins = model.joining(int(queues.max()) + 1)[queues, model.kind]
    paying = joins * model.revenue[model.kind] > EXACT_LOSS * model.typical_revenue
    inviting = paying | (joins > EXACT_LOSS * model.join.max())
    np.maximum.at(caps, model.kind, np.where(inviting, queues + 1, 0))
    return caps
