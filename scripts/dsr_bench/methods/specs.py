"""The methods of a leaderboard, as picklable specifications."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass, replace
from functools import cache
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from dsr_baselines import NotApplicable, solve_lp
from dsr_bench.methods.registry import BASELINES, Baseline, Guarantee, PolicyContext
from dsr_bench.methods.user_code import UserCode
from dsr_gym import Policy, Scenario, random_scenario
from dsr_gym.evaluation.policy import check_policy
from dsr_gym.sb3_models.adapter import adapt_policy
from dsr_gym.support.wording import counted

if TYPE_CHECKING:
    from dsr_logs.rules.priorities import Priority


class RowKey(NamedTuple):
    """Identifies a row of a scenario: the method, its training budget, and the earlier results that it comes from."""

    method: str
    budget: int | None = None
    source: str = ""

    def __str__(self) -> str:
        """As in `sb3-ppo (100,000 steps) [published]`."""
        name = f"{self.method} ({counted(self.budget, 'step')})" if self.budget else self.method
        return f"{name} [{self.source}]" if self.source else name


@dataclass(frozen=True, kw_only=True)
class MethodSpec:
    """A policy or a training, as the ranking sees it.

    Attributes:
        budget: a training's steps.
        access: empty if it is unknown.
        group_id: equal for trained agents that differ only in `training_seed`.
        group_label: the label of the row of that seed group; by default the common prefix of their labels.
        weights_digest: a digest of a stored agent's weights.
        is_single_agent: whether the result of one training is evaluated on every scenario.
        settings: a trainer's keyword arguments, as in its row.
    """

    label: str
    budget: int | None = None
    access: str = ""
    note: str = ""
    group_id: Hashable = None
    group_label: str | None = None
    training_seed: int | None = None
    weights_digest: str | None = None
    is_single_agent: bool = False
    settings: str = ""

    @property
    def key(self) -> RowKey:
        return RowKey(method=self.label, budget=self.budget)


AnySpec = TypeVar("AnySpec", bound=MethodSpec)


@dataclass(frozen=True, kw_only=True)
class PolicySpec(MethodSpec, ABC):
    """A method that needs no training."""

    @abstractmethod
    def build(self, context: PolicyContext) -> Policy: ...

    def resolve_for(self, scenario: Scenario) -> "list[PolicySpec]":
        """Return the specs that this one stands for on `scenario`."""
        return [self]

    def get_cache_identity(self, scenario: Scenario) -> object:
        """Return what its score depends on, beside the scenario's fingerprint; None if the score is never cached."""
        return None

    def prepare(self) -> None:
        """Import or compile what `build` needs, outside the planning time."""

    def activate(self) -> AbstractContextManager[None]:
        """Return the context in which to build and evaluate the policy."""
        return nullcontext()

    def get_planning_seconds(self, build_seconds: float, context: PolicyContext) -> float:
        return build_seconds

    def get_guarantee(self, policy: Policy, context: PolicyContext) -> Guarantee:
        """Only a baseline has a guarantee: a factory may return a baseline that was built for another scenario."""
        return Guarantee()


@dataclass(frozen=True, kw_only=True)
class BaselineSpec(PolicySpec):
    """A built-in policy that needs no training. `label` is its name in the registry."""

    @property
    def baseline(self) -> Baseline:
        return BASELINES[self.label]

    def build(self, context: PolicyContext) -> Policy:
        return self.baseline.build(context)

    def get_cache_identity(self, scenario: Scenario) -> object:
        # The routing refers to services by name.
        return self.label, scenario.to_dict() if self.baseline.uses_routing else None

    def prepare(self) -> None:
        compile_baseline(self.baseline)

    def get_planning_seconds(self, build_seconds: float, context: PolicyContext) -> float:
        bracket = context.bracket if self.baseline.uses_bracket else None
        # Building the bracket's policy only repeats the last dynamic program of the search. A stored one took no time.
        if bracket and (bracket.closed or not self.baseline.needs_lp):
            return bracket.seconds or build_seconds
        lp = context.lp if self.baseline.needs_lp else None
        return build_seconds + sum(solution.seconds for solution in (lp, bracket) if solution)

    def get_guarantee(self, policy: Policy, context: PolicyContext) -> Guarantee:
        return self.baseline.get_guarantee(policy, context) if self.baseline.get_guarantee else Guarantee()


@dataclass(frozen=True, kw_only=True)
class FactorySpec(PolicySpec):
    """A policy that a user's callable builds from the scenario."""

    factory: UserCode

    def build(self, context: PolicyContext) -> Policy:
        return prepare_policy(self.factory.load()(context.scenario), context.scenario, "a factory must return")

    def prepare(self) -> None:
        self.factory.load()

    def activate(self) -> AbstractContextManager[None]:
        return self.factory.activate()


@dataclass(frozen=True, kw_only=True)
class RuleSpec(PolicySpec):
    """A rule from `dsr advise`, or one that a user wrote."""

    rows: "tuple[Priority, ...]"

    def build(self, context: PolicyContext) -> Policy:
        from dsr_logs import Rule

        return Rule(context.scenario, self.rows, context.seed)

    def get_cache_identity(self, scenario: Scenario) -> object:
        return self.rows, scenario.to_dict()


@dataclass(frozen=True, kw_only=True)
class NotApplicableSpec(PolicySpec):
    """A policy that is known in advance not to apply to the scenario."""

    reason: str

    def build(self, context: PolicyContext) -> Policy:
        raise NotApplicable(self.reason)


def prepare_policy(policy: Any, scenario: Scenario, requirement: str) -> Policy:
    """Check a user's policy, and adapt it to plain observations. `requirement` begins the error message."""
    if isinstance(policy, type) or not callable(getattr(policy, "predict", None)):
        raise TypeError(f"{requirement} a policy, which is an object with a predict method, not {policy!r:.60}")
    check_policy(policy)
    return adapt_policy(policy, scenario)


def create_baseline_spec(name: str) -> BaselineSpec:
    return BaselineSpec(label=name, access=BASELINES[name].access)


def group_seeds(label: str, specs: list[AnySpec]) -> list[AnySpec]:
    """Mark training seeds as one group, which is ranked in a row with this `label`."""
    if len(specs) == 1:
        return specs
    group_id = RowKey(method=label, budget=specs[0].budget)
    return [
        replace(spec, label=f"{label} seed {spec.training_seed}", group_id=group_id, group_label=label)
        for spec in specs
    ]


def create_tiny_scenario() -> Scenario:
    """Create a scenario for compiling kernels. A built-in one's LP would be cached with the compilation time."""
    return random_scenario(n_services=2, horizon=5)


@cache
def compile_baseline(baseline: Baseline) -> None:
    """Compile a baseline's kernels, once in each process."""
    scenario = create_tiny_scenario()
    with suppress(NotApplicable):
        baseline.build(PolicyContext(scenario=scenario, lp=solve_lp(scenario) if baseline.needs_lp else None))
    if baseline.warm_up:
        baseline.warm_up(scenario)
