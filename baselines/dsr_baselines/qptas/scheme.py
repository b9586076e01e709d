"""The QPTAS as a policy: round (step 1, in `rounding`), solve over histograms (step 2), and transfer back."""

import numpy as np

from dsr_baselines.applicability import NotApplicable, alternatives, require_falling_curves, require_known_fields
from dsr_baselines.dynamic_programs.backward_induction import CappedProgram
from dsr_baselines.dynamic_programs.state_space import MODEST_STATES, StateSpace, obstacle
from dsr_baselines.lp.method_choice import solution_for
from dsr_baselines.lp.solution import LPSolution
from dsr_baselines.policies.virtual_queues import CoupledPolicy, VirtualState
from dsr_baselines.qptas.rounding import RoundedProblem, round_scenario
from dsr_baselines.qptas.state_budget import plan_within_budget
from dsr_gym.evaluation.batches import built_in
from dsr_gym.scenario.lookup import ScenarioLike
from dsr_gym.scenario.observations import ParsedObservations
from dsr_gym.simulation.model_arrays import ModelArrays
from dsr_gym.simulation.parameters import Parameters
from dsr_gym.simulation.random_bits import uniform
from dsr_gym.support.arrays import Bools, Ints
from dsr_gym.support.errors import whole_number
from dsr_gym.support.kernels.compilation import kernel, kernel_part
from dsr_gym.support.read_only import ReadOnly

# The construction loses 9ε, and its lemmas need ε below 1/10.
_LOSS_FACTOR = 9
_COARSEST_ACCURACY = 0.099


@built_in
class QPTAS(CoupledPolicy):
    """The paper's approximation scheme, which is proven to earn 1 − `epsilon` of the optimum.

    It rounds the scenario and solves it exactly. Where the paper's caps on the queues give more than `max_states`
    states, it lowers them, and then rounds more coarsely. If the share cannot be proven, it raises `NotApplicable`.

    Args:
        scenario: a built-in name, a path, a dict or a `Scenario`. It needs `join_prob`, `service_prob` and empty
            initial queues.
        epsilon: the share of the optimum that it may lose.
        seed: the random seed for its choices. With None, they differ each time.
        max_states: the most states in each period.
        lp: a solution from `solve_lp` for this scenario; by default the LP is solved here.

    Attributes:
        value: the optimum of the rounded problem under `caps`. The policy's expected revenue is at least this.
        guarantee: the best proven share of the optimum.
        proof: `"rounding lemmas"` (the paper's, known beforehand) or `"LP bound"` (value over the bound).
        paper_caps: whether the paper's own grids and caps fitted the budget.
        rounded: the rounded problem, as a scenario.
        caps: the queue length from which each service is not recommended, (n,).
        n_states: the number of histogram states in each period.

    Example:
        >>> QPTAS("bistros", epsilon=0.1).guarantee >= 0.9
        True
    """

    epsilon = ReadOnly[float]()
    lp = ReadOnly[LPSolution]()

    def __init__(
        self,
        scenario: ScenarioLike,
        epsilon: float = 0.1,
        seed: int | None = 0,
        *,
        max_states: int = MODEST_STATES,
        lp: LPSolution | None = None,
    ) -> None:
        super().__init__(scenario, seed)
        if not isinstance(epsilon, float | np.floating) or not 1e-9 <= epsilon < 1:
            raise ValueError(f"epsilon must be a number from 1e-9 to below 1, not {epsilon!r}")
        max_states = whole_number("max_states", max_states, 1)
        require_known_fields(self.scenario, "the QPTAS")
        require_basic_model(self._model)
        self._epsilon = epsilon
        self._lp = solution_for(self.scenario, lp)
        accuracy = min(epsilon / _LOSS_FACTOR, _COARSEST_ACCURACY)
        paper = round_scenario(self.scenario, accuracy)

        self.paper_caps = not obstacle(paper.model, paper.caps, max_states)
        if self.paper_caps:
            self._plan = step_2_solve_compressed_mdp(paper)
        else:
            self._plan = plan_within_budget(paper, self.lp, accuracy, 1 - epsilon, max_states)
        self.value = self._plan.value
        self.n_states = self._plan.n_states
        self.rounded = self._plan.model.scenario
        self.caps = self._plan.caps[self._plan.model.kind]

        by_bound = self.value / self.lp.upper_bound if self.lp.upper_bound > 0 else 1.0
        by_lemmas = paper.share if self.paper_caps else 0.0
        self.guarantee, self.proof = max((by_bound, "LP bound"), (by_lemmas, "rounding lemmas"))
        if self.guarantee < 1 - epsilon:
            raise NotApplicable(
                f"the QPTAS proves only {self.guarantee:.1%} of the optimum with {self.n_states:,} states, as a "
                "service rate or a joining probability is far below 1/T; use lpga"
            )

    def _decide(self, seen: ParsedObservations, virtual: Ints, key: np.uint64) -> tuple[Ints, Bools]:
        return self._plan.actions(seen.period, virtual), np.zeros(virtual.shape, dtype=bool)

    def _follow(self, last: VirtualState, seen: ParsedObservations, key: np.uint64) -> Ints:
        return _transfer(self._model.parameters, self._plan.model.parameters, last, seen, key)


def step_2_solve_compressed_mdp(rounded: RoundedProblem) -> CappedProgram:
    """Backward induction over the histograms of each service type, under the paper's caps."""
    # The table of rewards leaves out only lengths that vanish in float64.
    return CappedProgram(StateSpace(rounded.model, np.minimum(rounded.caps, rounded.model.expected_rewards.width)))


def require_basic_model(model: ModelArrays) -> None:
    """Refuse a scenario outside the paper's basic model, which is all that the scheme covers."""
    require_falling_curves(model, "the QPTAS")
    for number, service in enumerate(model.scenario.services, start=1):
        needs = {
            "exponential joining (join_prob)": service.join_prob is not None,
            "capacities of 0 or 1 (service_prob)": len(service.capacity_law) == 2,
            "an empty initial queue": service.initial_queue == 0,
        }
        for need, met in needs.items():
            if not met:
                others = alternatives(model, "optimal", "lpga")
                raise NotApplicable(f"the QPTAS needs {need}, which service {number} lacks; use {others}")


@kernel
def _transfer(
    real: Parameters, rounded: Parameters, last: VirtualState, seen: ParsedObservations, key: np.uint64
) -> Ints:
    """The appendix's policy transfer: one period of the virtual rounded system, coupled to the real one."""
    joins = _couple_joining(real, rounded, last, seen, key)
    return _couple_service(real, rounded, last, seen, joins, key)


@kernel_part
def _couple_joining(
    real: Parameters, rounded: Parameters, last: VirtualState, seen: ParsedObservations, key: np.uint64
) -> Bools:
    """Whether a virtual customer joined the recommended service. Ratios are multiplied out, so λ·a = 1 is safe."""
    num_envs, n = seen.queues.shape
    joins = np.zeros(num_envs, np.bool_)
    for b in range(num_envs):
        chosen = last.action[b] - 1
        if seen.period[b] == 0 or chosen < 0:
            continue
        arrival = real.arrival[seen.period[b] - 1]
        real_length = min(last.queues[b, chosen], len(real.join) - 1)
        virtual_length = min(last.virtual_queues[b, chosen], len(rounded.join) - 1)
        real_chance = arrival * real.join[real_length, real.kind[chosen]]
        virtual_chance = arrival * rounded.join[virtual_length, rounded.kind[chosen]]
        draw = uniform(key, b * (n + 1) + n)
        if virtual_chance >= real_chance:
            joins[b] = seen.joined[b] or draw * (1 - real_chance) < virtual_chance - real_chance
        else:
            joins[b] = seen.joined[b] and draw * real_chance < virtual_chance
    return joins


@kernel_part
def _couple_service(
    real: Parameters, rounded: Parameters, last: VirtualState, seen: ParsedObservations, joins: Bools, key: np.uint64
) -> Ints:
    """The virtual queues after service. Real service is thinned to the rounded rate; an idle service's is drawn."""
    queues = seen.queues
    num_envs, n = queues.shape
    virtual = np.zeros((num_envs, n), np.int32)
    real_rate = np.empty(n)
    virtual_rate = np.empty(n)
    for j in range(n):
        real_rate[j] = real.rate[real.kind[j]]
        virtual_rate[j] = rounded.rate[rounded.kind[j]]
    for b in range(num_envs):
        if seen.period[b] == 0:
            continue
        chosen = last.action[b] - 1
        for j in range(n):
            waiting = last.queues[b, j] + (seen.joined[b] & (j == chosen))
            draw = uniform(key, b * (n + 1) + j)
            thinned = (waiting > queues[b, j]) & (draw * real_rate[j] < virtual_rate[j])
            served = thinned | ((waiting == 0) & (draw < virtual_rate[j]))
            virtual[b, j] = max(last.virtual_queues[b, j] + (joins[b] & (j == chosen)) - served, 0)
    return virtual
