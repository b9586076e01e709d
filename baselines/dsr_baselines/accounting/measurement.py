"""`regret`: playing a policy, and summing what its decisions give away. It is not in the paper."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

from dsr_baselines.accounting.lp_values import LPValueFunction
from dsr_baselines.accounting.program_values import ProgramLedger, ProgramValueFunction
from dsr_baselines.accounting.totals import Totals
from dsr_baselines.applicability import NotApplicable, require_known_fields
from dsr_baselines.bounds.reference_bracket import reference_bracket
from dsr_baselines.dynamic_programs.cap_search import CLOSED_GAP, Bracket
from dsr_baselines.lp.method_choice import solution_for
from dsr_baselines.lp.solution import LPSolution
from dsr_gym import Evaluation, Policy, Scenario, load_scenario
from dsr_gym.evaluation.estimates import CautiousEvaluation
from dsr_gym.evaluation.monte_carlo import Step, batch_of, check_play, play, quietest_reward
from dsr_gym.scenario.lookup import ScenarioLike
from dsr_gym.simulation.model_arrays import model_of
from dsr_gym.simulation.seed_ranges import Purpose, derive_seed
from dsr_gym.support.arrays import Floats, Ints

# What a decision's regret is taken from. Its `value` at the start is the optimum, or a bound.
ValueFunction = ProgramValueFunction | LPValueFunction
# It is told every decision, and turns them into regrets.
Ledger = ProgramLedger | LPValueFunction

# Beyond this gap, the upper program's values give more noise than the LP's.
_WIDEST_GAP = 0.05


@dataclass(frozen=True, eq=False, repr=False)
class _RevenueByRegret(CautiousEvaluation):
    """An estimate whose returns are the reference, which is the `ceiling`, minus each episode's regrets."""

    @property
    def mean(self) -> float:
        # Summing the returns themselves could round to above the reference.
        return self.ceiling - float((self.ceiling - self.returns).mean())


@dataclass(frozen=True, eq=False, repr=False)
class Regret:
    """A policy's regret, which is the revenue that its decisions give up, and the estimate that follows from it.

    Attributes:
        revenue: estimates the expected revenue. Its returns have that mean, but spread far less than real revenue.
        reference: the optimum or bound from which the regrets are subtracted. No return exceeds it.
        reference_kind: `"optimum"`, `"upper program bound"` or `"LP bound"`.
        by_period: the mean regret of each period, (T,). It sums to `reference - revenue.mean`.
    """

    revenue: Evaluation
    reference: float
    reference_kind: str
    by_period: Floats

    def __repr__(self) -> str:
        return f"Regret({self.by_period.sum():.6g} from the {self.reference_kind} {self.reference:.6g}, {self.revenue})"


def regret(
    policy: Policy,
    scenario: ScenarioLike = "bistros",
    episodes: int = 10_000,
    seed: int = 0,
    *,
    deterministic: bool = True,
    progress: Callable[[float], None] | None = None,
) -> Regret:
    """Estimate a policy's expected revenue without bias, on the episodes that `evaluate` plays, with far less noise.

    The first call for a scenario looks for its optimum, which is remembered.

    Args:
        policy, scenario, episodes, seed, deterministic, progress: as for `evaluate`.

    Example:
        >>> from dsr_baselines import Greedy
        >>> lost = regret(Greedy("bistros"), "bistros")
        >>> print(f"{lost.revenue.mean / lost.reference:.1%} of the {lost.reference_kind}")
        95.9% of the optimum
    """
    scenario = load_scenario(scenario)
    first_seed = derive_seed(seed, Purpose.EVALUATION)
    check_play(policy, episodes)
    require_known_fields(scenario, "regret")
    if quietest_reward(scenario) != "expected":
        raise NotApplicable("regret needs the table of expected rewards, too large for this scenario; use evaluate")
    values = default_value_function(scenario)
    return summarise(values, sum_regrets(policy, values, episodes, first_seed, deterministic, progress))


@lru_cache(maxsize=4)
def default_value_function(scenario: Scenario) -> ValueFunction:
    """What `regret` measures from. It is remembered, because users compare several policies on one scenario."""
    return choose_value_function(scenario, reference_bracket(scenario), None)


def choose_value_function(scenario: Scenario, bracket: Bracket | None, lp: LPSolution | None) -> ValueFunction:
    """Choose the optimum; else the bound whose values are nearer to the true ones, and so give less noise."""
    if bracket and bracket.closed:
        return ProgramValueFunction(scenario, bracket)
    lp = solution_for(scenario, lp)
    # A dynamic program's values know nothing of what loose cut-offs leave out.
    usable = bracket and bracket.gap <= _WIDEST_GAP and bracket.cutoff_loss <= CLOSED_GAP * bracket.value
    if bracket and usable and bracket.upper_bound < lp.upper_bound:
        return ProgramValueFunction(scenario, bracket)
    return LPValueFunction(lp)


class Accountant:
    """Plays runs of episodes. Their totals are complete after `settle`, which can take a pass of backward induction.

    Args:
        groups: as in `Totals`.
        ledger: one of `values` that is shared with other accountants, so that one pass settles them all.
        batch: as in `play`.
    """

    def __init__(
        self,
        policy: Policy,
        values: ValueFunction,
        groups: Ints | None = None,
        deterministic: bool = True,
        ledger: Ledger | None = None,
        batch: int | None = None,
    ) -> None:
        self._policy = policy
        self._scenario = values.scenario
        self._ledger = ledger or values.ledger()
        self._groups = groups
        self._deterministic = deterministic
        self._batch = batch

    def play(
        self,
        episodes: int,
        first_seed: int,
        progress: Callable[[float], None] | None = None,
        watch: Callable[[Step], None] | None = None,
    ) -> Totals:
        """Play the first episodes of the environment seeds `first_seed`, `first_seed + 1`, …."""
        policy = self._policy
        scenario = self._scenario
        batch = batch_of(policy, scenario, episodes, self._batch)
        totals = Totals(model_of(scenario), episodes, self._groups, batch)

        def enter(step: Step) -> None:
            if watch:
                watch(step)
            self._ledger.enter(step, totals)

        played = play(policy, scenario, episodes, first_seed, None, self._deterministic, progress, enter, self._batch)
        totals.rewards = played.returns
        return totals

    def settle(self) -> None:
        self._ledger.settle()


def sum_regrets(
    policy: Policy,
    values: ValueFunction,
    episodes: int,
    first_seed: int,
    deterministic: bool = True,
    progress: Callable[[float], None] | None = None,
) -> Totals:
    """The totals of one run of episodes."""
    accountant = Accountant(policy, values, deterministic=deterministic)
    totals = accountant.play(episodes, first_seed, progress)
    accountant.settle()
    return totals


def summarise(values: ValueFunction, totals: Totals) -> Regret:
    """Turn settled totals into a `Regret`."""
    returns = values.value - totals.by_episode
    stake = model_of(values.scenario).typical_revenue
    revenue = _RevenueByRegret(returns=returns, ceiling=values.value, stake=stake, batch=totals.batch, bias=values.bias)
    by_period = totals.by_period / len(totals.by_episode)
    return Regret(revenue=revenue, reference=values.value, reference_kind=values.kind, by_period=by_period)
