"""The built-in policies, and what the leaderboard needs to know of each."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from dsr_baselines import (
    LPGA,
    QPTAS,
    AsLogged,
    ContentionIndex,
    Greedy,
    LPSolution,
    Optimal,
    Planner,
    PriceIndex,
    Random,
    ShortestWait,
)
from dsr_baselines.dynamic_programs.cap_search import Bracket
from dsr_baselines.dynamic_programs.queue_cutoffs import EXACT_LOSS
from dsr_baselines.dynamic_programs.state_space import MODEST_STATES
from dsr_baselines.planner.policy import EXACT
from dsr_baselines.policies.optimal import BestWithinCaps
from dsr_gym import Policy, Scenario
from dsr_gym.support.wording import counted, suggestion

# The information that a method has access to.
MODEL = "model"
SHAPED = "shaped"
SIMULATOR = "simulator"
PRETRAINED = "pretrained"
ACCESS_LEVELS = (MODEL, SHAPED, SIMULATOR, PRETRAINED)


class PolicyContext(NamedTuple):
    """The inputs for building a policy. The LP and the bracket are solved once for all policies, and may be None."""

    scenario: Scenario
    seed: int = 0
    epsilon: float = 0.1
    lp: LPSolution | None = None
    bracket: Bracket | None = None


class Guarantee(NamedTuple):
    """The proven `share` of the optimum, and the expected revenue `value` if it is known without simulation."""

    share: float | None = None
    proof: str = ""
    note: str = ""
    value: float | None = None


@dataclass(frozen=True)
class Baseline:
    """A built-in policy that needs no training.

    Attributes:
        build: builds the policy.
        needs_lp: whether it uses the shared LP, whose solving time then counts as its planning time.
        uses_bracket: whether it may be the policy of the shared bracket, whose solving time then counts too.
        get_guarantee: returns the guarantee of the policy that was built.
        is_default: whether it is evaluated on a scenario without being named.
        uses_routing: whether it reads the scenario's routing, which is no part of the fingerprint.
        warm_up: compiles, on a tiny scenario, the kernels that `build` does not reach there.
    """

    build: Callable[[PolicyContext], Policy]
    needs_lp: bool = False
    uses_bracket: bool = False
    get_guarantee: Callable[[Any, PolicyContext], Guarantee] | None = None
    is_default: Callable[[Scenario], bool] = lambda scenario: True
    access: str = MODEL
    uses_routing: bool = False
    warm_up: Callable[[Scenario], object] | None = None


def _build_optimal(context: PolicyContext) -> Policy:
    if context.bracket:
        return BestWithinCaps(context.scenario, context.bracket.caps)
    return Optimal(context.scenario, max_states=MODEST_STATES)


def _get_optimal_guarantee(policy: Policy, context: PolicyContext) -> Guarantee:
    if (bracket := context.bracket) is None:
        return Guarantee()
    share = 1.0 if bracket.gap <= EXACT_LOSS else bracket.proven_share
    capped_note = f"not proven optimal: this is the best policy within caps on the queues, and {bracket.describe()}"
    note = "" if bracket.closed else capped_note
    return Guarantee(share=share, proof="backward induction", note=note, value=bracket.value)


def _get_planner_guarantee(policy: Planner, context: PolicyContext) -> Guarantee:
    if policy.method == EXACT:
        return _get_optimal_guarantee(policy, context)
    return Guarantee(note=f"the optimum is out of reach, so its method is the {policy.method}", value=policy.value)


def _get_qptas_guarantee(policy: QPTAS, context: PolicyContext) -> Guarantee:
    note = ""
    if not policy.paper_caps:
        note = (
            f"the paper's own caps on the queues were not used: it was cut down to {counted(policy.n_states, 'state')}"
        )
        if excluded_count := int((policy.caps == 0).sum()):
            note += f", without {counted(excluded_count, 'service')}"
    return Guarantee(share=policy.guarantee, proof=policy.proof, note=note)


def _compile_cap_search(tiny_scenario: Scenario) -> None:
    # Only a loose tolerance runs that search on so small a scenario.
    Optimal(tiny_scenario, tolerance=0.1)


def _compile_planner(tiny_scenario: Scenario) -> None:
    _compile_cap_search(tiny_scenario)
    Planner(tiny_scenario, max_states=2)


OPTIMAL = "optimal"
PLANNER = "planner"
BASELINES = {
    OPTIMAL: Baseline(
        build=_build_optimal, uses_bracket=True, get_guarantee=_get_optimal_guarantee, warm_up=_compile_cap_search
    ),
    PLANNER: Baseline(
        build=lambda context: Planner(context.scenario, lp=context.lp, _bracket=context.bracket),
        needs_lp=True,
        uses_bracket=True,
        get_guarantee=_get_planner_guarantee,
        warm_up=_compile_planner,
    ),
    "qptas": Baseline(
        build=lambda context: QPTAS(context.scenario, context.epsilon, context.seed, lp=context.lp),
        needs_lp=True,
        get_guarantee=_get_qptas_guarantee,
        warm_up=_compile_cap_search,
    ),
    "lpga": Baseline(
        build=lambda context: LPGA(context.scenario, context.seed, lp=context.lp),
        needs_lp=True,
        get_guarantee=lambda policy, context: Guarantee(share=policy.guarantee, proof="1 - 1/e of the LP"),
    ),
    "contention-index": Baseline(
        build=lambda context: ContentionIndex(context.scenario, context.seed, lp=context.lp), needs_lp=True
    ),
    "price-index": Baseline(build=lambda context: PriceIndex(context.scenario, lp=context.lp), needs_lp=True),
    "greedy": Baseline(build=lambda context: Greedy(context.scenario)),
    "shortest-wait": Baseline(build=lambda context: ShortestWait(context.scenario)),
    "random": Baseline(build=lambda context: Random(context.scenario, context.seed)),
    "as-logged": Baseline(
        build=lambda context: AsLogged(context.scenario, context.seed),
        is_default=lambda scenario: scenario.routing is not None,
        uses_routing=True,
    ),
}


class PretrainedAgent(NamedTuple):
    """What must be known of a pretrained agent even if torch is not installed.

    Attributes:
        is_always_listed: whether it has a row also on a scenario where it does not apply.
        tuned_on_suites: whether the built-in scenarios influenced its design.
    """

    access: str
    is_always_listed: bool = False
    tuned_on_suites: bool = False


AGENTS = {
    "ppo": PretrainedAgent(access=SHAPED, is_always_listed=True),
    "ppo-general": PretrainedAgent(access=MODEL, is_always_listed=True, tuned_on_suites=True),
    "ppo-guided": PretrainedAgent(access=MODEL, is_always_listed=True, tuned_on_suites=True),
    "ppo-stock": PretrainedAgent(access=SIMULATOR),
}


def is_built_in_policy(name: str) -> bool:
    return name in BASELINES or name in AGENTS


def get_declared_access(function: Any, label: str) -> str:
    """Return the attribute `access` of a user's callable, also through `functools.partial`; empty if it has none."""
    while isinstance(function, functools.partial) and not hasattr(function, "access"):
        function = function.func
    access = getattr(function, "access", None)
    # A class may have a method or a property of that name for its own purposes.
    if access is None or callable(access) or hasattr(access, "__get__"):
        return ""
    return check_access(str(access), label)


def check_access(access: str, label: str) -> str:
    if access not in ACCESS_LEVELS:
        raise ValueError(f"{label} declares the unknown access {access!r:.60}; {suggestion(access, ACCESS_LEVELS)}")
    return access
