"""A scenario's reference: its optimum, or else upper bounds. Those of the built-in scenarios are precomputed."""

import json
from dataclasses import asdict, dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dsr_baselines import LPSolution, NotApplicable, hindsight_bound, solve_lp
from dsr_baselines.accounting.lp_values import PricedBound
from dsr_baselines.bounds.exact_group import group_bound, may_be_tighter
from dsr_baselines.bounds.hindsight import may_be_below
from dsr_baselines.bounds.reference_bracket import reference_bracket
from dsr_baselines.bounds.signal_prices import signal_bound
from dsr_baselines.dynamic_programs.cap_search import Bracket
from dsr_bench.execution.jobs import JobContext
from dsr_bench.methods.registry import BASELINES, OPTIMAL
from dsr_bench.methods.specs import compile_baseline, create_tiny_scenario
from dsr_gym import Scenario
from dsr_gym.scenario.drawn_suites import draw_of

# `scripts/measurements/references.py` writes this file.
STORED_REFERENCES_FILE = Path(__file__).parents[1] / "published" / "references.jsonl"
STORED_EPSILON = 0.1

# The samples × periods × services that the hindsight bound processes in about a minute.
_HINDSIGHT_WORK = 2.5e7
# The fixed cost of a period, in services.
_PERIOD_OVERHEAD = 40
# An initial queue of this length doubles the work.
_DOUBLING_QUEUE_LENGTH = 4
_MIN_SAMPLE_COUNT = 8
_MAX_SAMPLE_COUNT = 1000


class ReferenceValue(NamedTuple):
    """The optimum or an upper bound, and its kind. If neither can be computed, these are None and empty."""

    value: float | None
    kind: str


@dataclass(frozen=True)
class Reference:
    """A scenario's optimum and bounds. One that is too expensive, or was not needed, is None.

    Attributes:
        hindsight: that bound's upper 95% confidence limit.
        lower_program, upper_program: the two bounds on the optimum from dynamic programs of `states` states.
        planner: an estimate of the planner's revenue, which is stored with the bounds of a test set.
    """

    optimum: float | None = None
    lp_bound: float | None = None
    lp_value: float | None = None
    hindsight: float | None = None
    hindsight_mean: float | None = None
    hindsight_stderr: float | None = None
    hindsight_samples: int = 0
    lower_program: float | None = None
    upper_program: float | None = None
    states: int | None = None
    group_bound: float | None = None
    signal_bound: float | None = None
    planner: float | None = None

    @property
    def bounds(self) -> dict[str, float]:
        by_kind = {
            "LP bound": self.lp_bound,
            "upper program bound": self.upper_program if self.optimum is None else None,
            "group bound": self.group_bound,
            "signal bound": self.signal_bound,
            "hindsight bound": self.hindsight,
        }
        return {kind: value for kind, value in by_kind.items() if value is not None}

    @property
    def tightest(self) -> ReferenceValue:
        """The optimum, or else the lowest upper bound."""
        if self.optimum is not None:
            return ReferenceValue(self.optimum, "optimum")
        kind = min(self.bounds, key=self.bounds.__getitem__, default="")
        return ReferenceValue(self.bounds.get(kind), kind)

    @property
    def proven(self) -> float | None:
        """The optimum, or else the lowest upper bound apart from the hindsight bound, which is an estimate."""
        return replace(self, hindsight=None).tightest.value

    @property
    def bias(self) -> float:
        """How far the true optimum may lie above `optimum`."""
        return 0.0 if self.optimum is None or self.upper_program is None else self.upper_program - self.optimum


def get_default_sample_count(scenario: Scenario) -> int:
    """Return how many hindsight samples take about a minute at most. Unlike a timeout, a count is reproducible."""
    if draw_of(scenario):
        # A suite's scores are shares of proven bounds, which are the same in every run.
        return 0
    queue_factor = 1 + max(service.initial_queue for service in scenario.services) / _DOUBLING_QUEUE_LENGTH
    sample_work = scenario.horizon * (scenario.n_services + _PERIOD_OVERHEAD) * queue_factor
    sample_count = int(min(_HINDSIGHT_WORK / sample_work, _MAX_SAMPLE_COUNT))
    return sample_count if sample_count >= _MIN_SAMPLE_COUNT else 0


def compute_lp(scenario: Scenario, context: JobContext) -> LPSolution | None:
    """Solve the LP for all the scenario's jobs; None if it does not apply, which each of them then reports."""
    # Compile first, so that the solution's `seconds` exclude compilation.
    solve_lp(create_tiny_scenario())
    try:
        return solve_lp(scenario)
    except NotApplicable:
        return None


def compute_bracket(scenario: Scenario, context: JobContext, lp: LPSolution | None) -> Bracket | None:
    """Compute the bracket on the optimum for all the scenario's jobs."""
    compile_baseline(BASELINES[OPTIMAL])
    return reference_bracket(scenario, lp)


def compute_reference(
    scenario: Scenario,
    sample_count: int,
    seed: int,
    context: JobContext,
    lp: LPSolution | None,
    bracket: Bracket | None,
) -> Reference:
    """Compute the optimum, or else each upper bound that may be the tightest."""
    if lp is None:
        return Reference()
    result = Reference(lp_bound=lp.upper_bound, lp_value=lp.value)
    if bracket:
        result = replace(
            result, lower_program=bracket.value, upper_program=bracket.upper_bound, states=bracket.n_states
        )
        if bracket.closed:
            return replace(result, optimum=bracket.value)
    if may_be_tighter(bracket):
        result = replace(result, group_bound=group_bound(lp), signal_bound=signal_bound(lp))
    if sample_count and may_be_below(result.proven or 0, result.lower_program or 0, lp, sample_count, seed):
        bound = hindsight_bound(scenario, sample_count, seed, lp=lp, progress=context.progress)
        result = replace(
            result,
            hindsight=bound.upper_limit,
            hindsight_mean=bound.mean,
            hindsight_stderr=bound.stderr,
            hindsight_samples=sample_count,
        )
    return result


class StoredReference(NamedTuple):
    """A precomputed reference, and what defines regret: the bracket's dynamic program, or else the LP's prices.

    Attributes:
        qptas_refusal: why the QPTAS does not apply at `STORED_EPSILON`, which can take half a minute to determine.
    """

    reference: Reference
    bracket: Bracket | None
    priced_bound: PricedBound | None = None
    qptas_refusal: str = ""

    def to_json_line(self, scenario: Scenario) -> str:
        record: dict[str, Any] = {"scenario": scenario.name, "fingerprint": scenario.fingerprint}
        record["reference"] = {name: value for name, value in asdict(self.reference).items() if value is not None}
        record["bracket"] = self.bracket and _remove_timings(self.bracket).to_dict()
        if self.priced_bound:
            # Any prices give unbiased estimates, so they may be rounded.
            record["prices"] = [float(f"{price:.4g}") for price in self.priced_bound.prices]
        if self.qptas_refusal:
            record["qptas_refusal"] = self.qptas_refusal
        return json.dumps(record, separators=(",", ":")) + "\n"


def get_stored_reference(scenario: Scenario) -> StoredReference | None:
    """Look up a scenario by its fingerprint."""
    if (record := _load_stored_records().get(scenario.fingerprint)) is None:
        return None
    reference = Reference(**record["reference"])
    bracket = record["bracket"] and Bracket.from_dict(record["bracket"])
    if "prices" not in record:
        return StoredReference(reference, bracket)
    bound = PricedBound(scenario, prices=np.array(record["prices"]), upper_bound=record["reference"]["lp_bound"])
    return StoredReference(reference, bracket, bound, record.get("qptas_refusal", ""))


def _remove_timings(bracket: Bracket) -> Bracket:
    """Return the bracket without its timings, which would mislead on another machine."""
    return replace(bracket, seconds=0.0, quick=bracket.quick and _remove_timings(bracket.quick))


@cache
def _load_stored_records() -> dict[str, dict[str, Any]]:
    records = map(json.loads, STORED_REFERENCES_FILE.read_text("utf-8").splitlines())
    return {record["fingerprint"]: record for record in records}
