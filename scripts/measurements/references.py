"""Solve the test sets and the built-in scenarios, and store their optima and bounds in the package.

Usage: python scripts/measurements/references.py [SUITE ...]

By default, every suite is solved. A new suite's test set is first drawn and stored. A scenario is left out if its
reference rests on the hindsight bound, which depends on the seed of a run.
"""

import json
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

from dsr_baselines import QPTAS, LPSolution, NotApplicable, Planner
from dsr_baselines.accounting.lp_values import LPValueFunction, PricedBound
from dsr_baselines.accounting.measurement import Accountant, summarise
from dsr_bench.evaluation.reference import (
    STORED_EPSILON,
    STORED_REFERENCES_FILE,
    StoredReference,
    compute_bracket,
    compute_lp,
    compute_reference,
    get_default_sample_count,
)
from dsr_bench.execution.jobs import JobContext
from dsr_gym import Scenario
from dsr_gym.scenario.drawn_suites import DRAWN_SUITES, draw_of, from_recipe, stored_test_set
from dsr_gym.scenario.lookup import load_scenarios
from dsr_gym.simulation.seed_ranges import Purpose, derive_seed
from dsr_gym.support.safe_writing import write_atomically

JOBS = 2
PLANNER_EPISODES = 400


def solve(scenario: Scenario) -> str:
    """The scenario's line in the file of references; empty if it is left out."""
    context = JobContext()
    lp = compute_lp(scenario, context)
    bracket = compute_bracket(scenario, context, lp)
    reference = compute_reference(scenario, get_default_sample_count(scenario), 0, context, lp, bracket)
    if reference.hindsight_samples:
        return ""
    if lp is None or reference.optimum is not None or not draw_of(scenario):
        return StoredReference(reference=reference, bracket=bracket).to_json_line(scenario)
    values = LPValueFunction(lp)
    planner = Planner(scenario, lp=lp, _bracket=bracket)
    totals = Accountant(planner, values).play(PLANNER_EPISODES, derive_seed(0, Purpose.EVALUATION))
    reference = replace(reference, planner=summarise(values, totals).revenue.mean)
    priced = PricedBound(scenario=scenario, prices=lp.prices, upper_bound=lp.upper_bound)
    stored = StoredReference(reference=reference, bracket=bracket, priced_bound=priced, qptas_refusal=qptas_refusal(lp))
    return stored.to_json_line(scenario)


def qptas_refusal(lp: LPSolution) -> str:
    """Why the QPTAS declines this LP's scenario; empty if it does not."""
    try:
        QPTAS(lp.scenario, STORED_EPSILON, lp=lp)
    except NotApplicable as refusal:
        return str(refusal)
    return ""


def store_new_test_sets() -> None:
    for name, suite in DRAWN_SUITES.items():
        if not stored_test_set(name).exists():
            scenarios = (from_recipe(name, 0, number).to_dict() for number in range(1, suite.size + 1))
            lines = (json.dumps(scenario, separators=(",", ":")) + "\n" for scenario in scenarios)
            write_atomically(stored_test_set(name), "".join(lines))


def main() -> None:
    store_new_test_sets()
    suites = sys.argv[1:] or ("all", *DRAWN_SUITES)
    scenarios = [scenario for suite in suites for scenario in load_scenarios(suite, 0)]
    lines = {
        json.loads(line)["scenario"]: line
        for line in STORED_REFERENCES_FILE.read_text("utf-8").splitlines(keepends=True)
    }
    with ProcessPoolExecutor(JOBS) as pool:
        lines |= zip((scenario.name for scenario in scenarios), pool.map(solve, scenarios), strict=True)
    write_atomically(STORED_REFERENCES_FILE, "".join(lines.values()))


if __name__ == "__main__":
    main()
