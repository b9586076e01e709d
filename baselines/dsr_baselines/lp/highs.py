"""Running HiGHS: from any thread, open to Ctrl-C, and within a budget that no clock decides."""

import math
import threading
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from dsr_gym.support.arrays import Floats

# HiGHS drops smaller coefficients. The figures are recomputed from its answer, so they stay valid.
_SMALLEST = 1e-12
# HiGHS's codes for two of its strategies.
_DEVEX = 1
_PRIMAL_SIMPLEX = 4
_OPTIONS = {
    "output_flag": False,
    "presolve": "off",
    "solver": "simplex",
    "simplex_dual_edge_weight_strategy": _DEVEX,
    "small_matrix_value": _SMALLEST,
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
}
# The quick settings now and then abort on an ill-conditioned basis; these are tried next, in order.
_RETRIES: tuple[dict[str, str | int], ...] = ({"presolve": "on"}, {"simplex_strategy": _PRIMAL_SIMPLEX})
# The last resort, and only without a budget: its work cannot be limited in iterations.
_INTERIOR_POINT: dict[str, str | int] = {"solver": "ipm"}
_MOST_ITERATIONS = 2**31 - 1
_POLL_SECONDS = 0.1


class HighsRunner:
    """Solves LPs until their rows times iterations add up to `max_work`. HiGHS's time follows that product."""

    def __init__(self, max_work: float) -> None:
        self._work_left = max_work

    @property
    def exhausted(self) -> bool:
        return self._work_left <= 0

    def maximise(self, matrix: sparse.sparray, cost: Floats, start: Floats, horizon: int) -> tuple[Floats, Floats]:
        """Solve an LP. Returns the columns' values and the rows' duals; zeros where HiGHS has none to give.

        The first `horizon` rows are at most 1, and the others equal `start`.
        """
        lp = _model(matrix, cost, start, horizon)
        attempts = [{}, *_RETRIES]
        if self._work_left == math.inf:
            attempts.append(_INTERIOR_POINT)
        for changes in attempts:
            solver = self._attempt(lp, _OPTIONS | changes)
            if self.exhausted or solver.getModelStatus() == highspy.HighsModelStatus.kOptimal:
                break
        found = solver.getSolution()
        columns = np.array(found.col_value) if found.value_valid else np.zeros(matrix.shape[1])
        duals = np.array(found.row_dual) if found.dual_valid else np.zeros(matrix.shape[0])
        return np.nan_to_num(columns), np.nan_to_num(duals)

    def _attempt(self, lp: highspy.HighsLp, options: dict[str, Any]) -> highspy.Highs:
        """Run HiGHS once with these options, and charge its work to the budget."""
        solver = highspy.Highs()
        limit = math.ceil(min(self._work_left / lp.num_row_, _MOST_ITERATIONS))
        for option, setting in (options | {"simplex_iteration_limit": limit}).items():
            solver.setOptionValue(option, setting)
        if solver.passModel(lp) == highspy.HighsStatus.kError:
            raise RuntimeError("HiGHS refused the LP")
        self._work_left -= lp.num_row_ * _run_interruptibly(solver)
        return solver


def _run_interruptibly(solver: highspy.Highs) -> int:
    """Run the solver so that Ctrl-C can stop it. Returns the number of simplex iterations."""
    iterations = 0
    cancelled = threading.Event()

    def check(event: Any) -> None:
        nonlocal iterations
        # A run that aborts reports no count at its end.
        iterations = max(iterations, event.data_out.simplex_iteration_count)
        if cancelled.is_set():
            event.interrupt()

    solver.cbSimplexInterrupt.subscribe(check)
    solver.cbIpmInterrupt.subscribe(check)
    # Here `run` would hold Ctrl-C back, and highspy's `startSolve` allows one solver in the whole process.
    thread = threading.Thread(target=_run, args=(solver,), daemon=True)
    thread.start()
    try:
        _wait_for(thread)
    finally:
        cancelled.set()
        _wait_for(thread)
    return max(iterations, solver.getInfo().simplex_iteration_count)


def _run(solver: highspy.Highs) -> None:
    solver.run()
    # As highspy does after solving in a thread, against a deadlock on Windows. Older versions have the second name.
    getattr(solver, "resetThreadScheduler", solver.resetGlobalScheduler)(False)


def _wait_for(thread: threading.Thread) -> None:
    # Without a timeout, Ctrl-C cannot end the wait on Windows.
    while thread.is_alive():
        thread.join(_POLL_SECONDS)


def _model(matrix: sparse.sparray, cost: Floats, start: Floats, horizon: int) -> highspy.HighsLp:
    matrix.sum_duplicates()
    matrix.data[np.abs(matrix.data) <= _SMALLEST] = 0
    matrix.eliminate_zeros()
    lp = highspy.HighsLp()
    lp.num_row_, lp.num_col_ = matrix.shape
    lp.sense_ = highspy.ObjSense.kMaximize
    lp.col_cost_ = cost
    lp.col_lower_ = np.zeros(len(cost))
    lp.col_upper_ = np.full(len(cost), np.inf)
    lp.row_lower_ = np.r_[np.full(horizon, -np.inf), start]
    lp.row_upper_ = np.r_[np.ones(horizon), start]
    lp.a_matrix_.start_ = matrix.indptr
    lp.a_matrix_.index_ = matrix.indices
    lp.a_matrix_.value_ = matrix.data
    return lp
