"""Choosing the LP's method, and solving once."""

import math
import time
import warnings
from functools import lru_cache

from dsr_baselines.applicability import require_expected_rewards, require_known_fields
from dsr_baselines.dynamic_programs.queue_cutoffs import cutoffs
from dsr_baselines.lp import decomposition, formulation
from dsr_baselines.lp.blas_threads import one_blas_thread
from dsr_baselines.lp.solution import LPSolution, cutoff_share, relative_gap
from dsr_gym import Scenario, load_scenario
from dsr_gym.scenario.lookup import ScenarioLike
from dsr_gym.simulation.model_arrays import model_of
from dsr_gym.support.arrays import frozen
from dsr_gym.support.errors import whole_number
from dsr_gym.support.wording import suggestion

_TOLERANCES = {"highs": 1e-7, "decomposition": 1e-4}
# `auto` tries HiGHS up to this many variables, for this many rows times iterations: a second or so. Its time cannot
# be told from the size, and a limit in seconds would give another answer on a slower machine.
_HIGHS_UP_TO = 30_000
_HIGHS_TRIAL_WORK = 4e7


def solve_lp(
    scenario: ScenarioLike, method: str = "auto", *, tolerance: float | None = None, max_sweeps: int = 5000
) -> LPSolution:
    """Solve the paper's linear program (LP), whose value is an upper bound on the optimum. Solutions are cached.

    A solution short of its tolerance comes with a warning, and its figures are still valid.

    Args:
        scenario: a built-in name, a path, a dict or a `Scenario`.
        method: `"highs"`, `"decomposition"`, or `"auto"` for HiGHS where it is quick.
        tolerance: the relative gap to prove; by default 1e-7 with HiGHS and 1e-4 by decomposition.
        max_sweeps: about the most passes that the decomposition may make.

    Example:
        >>> solve_lp("bistros").upper_bound > 110.329
        True
    """
    if method not in ("auto", *_TOLERANCES):
        raise ValueError(f"unknown method {method!r}; {suggestion(method, ['auto', *_TOLERANCES])}")
    if tolerance is not None and not 0 < tolerance < 1:
        raise ValueError(f"tolerance must be between 0 and 1, not {tolerance!r}")
    solution = _solve(load_scenario(scenario), method, tolerance, whole_number("max_sweeps", max_sweeps, 1))
    if not solution.converged:
        message = f"the LP stopped short of its tolerance, at a gap of {solution.gap:.1e}; its figures are valid"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return solution


@lru_cache(maxsize=4)
def _solve(scenario: Scenario, method: str, tolerance: float | None, max_sweeps: int) -> LPSolution:
    started = time.perf_counter()
    model = model_of(scenario)
    require_known_fields(scenario, "the LP")
    require_expected_rewards(model, "the LP")
    methods = [method]
    max_work = math.inf
    if method == "auto":
        caps, _ = cutoffs(model, cutoff_share(tolerance or _TOLERANCES["highs"]))
        small = formulation.count_variables(model, caps) <= _HIGHS_UP_TO
        methods = ["highs", "decomposition"] if small else ["decomposition"]
        max_work = _HIGHS_TRIAL_WORK
    for method in methods:
        target = tolerance or _TOLERANCES[method]
        with one_blas_thread():
            if method == "highs":
                value, bound, prices, theta = formulation.solve_with_highs(model, target, max_work)
            else:
                value, bound, prices, theta = decomposition.decompose(model, target, max_sweeps)
        converged = relative_gap(value, bound) <= target
        if converged:
            break
    seconds = time.perf_counter() - started
    return LPSolution(
        scenario=scenario,
        method=method,
        value=value,
        upper_bound=bound,
        prices=frozen(prices),
        converged=converged,
        seconds=seconds,
        _theta=frozen(theta),
    )


def rough_solution(scenario: Scenario) -> LPSolution:
    """Solve the LP coarsely, for an estimated model, which deserves no finer solution."""
    return _solve(scenario, "decomposition", tolerance=2e-3, max_sweeps=60)


def solution_for(scenario: Scenario, given: LPSolution | None) -> LPSolution:
    """The solution that a caller gave, if it belongs to this scenario; else the default one."""
    if given is None:
        return solve_lp(scenario)
    if not isinstance(given, LPSolution) or given.scenario.fingerprint != scenario.fingerprint:
        raise ValueError("lp must be what solve_lp gave for this scenario")
    return given
