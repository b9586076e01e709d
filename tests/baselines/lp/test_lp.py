from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from threadpoolctl import threadpool_info, threadpool_limits

import oracle
from dsr_baselines import NotApplicable, Optimal, solve_lp
from dsr_baselines.lp import highs
from dsr_gym import load_scenario, random_scenario
from examples import CASES, EDGES, GENERAL, REFERENCE, RISING, SMALL, scenario

METHODS = ["highs", "decomposition"]


@pytest.mark.parametrize(
    ("name", "bound"), [*((name, REFERENCE[name][1]) for name in SMALL), ("food-court", 229.420982)]
)
def test_the_suites_bounds_match_the_reference(name, bound):
    exact, quick = solve_lp(name, "highs"), solve_lp(name, "decomposition")
    assert (exact.value, exact.upper_bound) == pytest.approx((bound, bound), abs=1e-6)
    assert quick.value - 1e-6 <= bound <= quick.upper_bound + 1e-6
    assert quick.gap <= 1e-4


@pytest.mark.parametrize(
    ("name", "method", "at_most"), [("fleet", "highs", 1193.509616), ("restaurants", "decomposition", 11495.665586)]
)
def test_the_method_follows_the_size(name, method, at_most):
    solution = solve_lp(name)
    assert (solution.method, solution.converged) == (method, True)
    assert at_most * (1 - 2e-4) < solution.value <= at_most


@pytest.mark.slow
@given(n=st.integers(1, 4), horizon=st.integers(1, 25), seed=st.integers(0, 10**6), general=st.booleans())
def test_both_methods_agree_and_bound_the_optimum(n, horizon, seed, general):
    case = random_scenario(n, horizon, seed, general=general)
    solutions = [solve_lp(case, method) for method in METHODS]
    assert max(Optimal(case).value, *(s.value for s in solutions)) <= min(s.upper_bound for s in solutions)
    assert solutions[0].gap <= 1e-7
    assert solutions[1].gap <= 1e-4


def assert_feasible_with_its_value(case, solution):
    """Follow each service's queue alone under θ, counting revenue on joining and refunds at the end."""
    theta, occupancy = solution.recommendation(), solution.occupancy()
    used, total = np.zeros(case.horizon), 0.0
    for j, service in enumerate(case.services):
        size = max(service.initial_queue + case.horizon + 2, occupancy.shape[1])
        law, idle = np.eye(size)[[service.initial_queue] * 2]
        serve = np.zeros((size, size))
        for capacity, chance in oracle.capacities(service):
            serve[np.arange(size), np.maximum(np.arange(size) - capacity, 0)] += chance
        for t in range(case.horizon):
            np.testing.assert_allclose(occupancy[t, :, j], law[: occupancy.shape[1]], atol=1e-12)
            asked = law * np.pad(theta[t, :, j], (0, size - theta.shape[1]))
            joins = asked * case.arrival_prob[t] * [oracle.joining(case, j, q) for q in range(size)]
            used[t], total = used[t] + asked.sum(), total + service.revenue * joins.sum()
            law, idle = (law - joins + np.roll(joins, 1)) @ serve, idle @ serve
        total -= service.revenue * (law - idle) @ np.arange(size)
    assert 0 <= theta.min() <= theta.max() <= 1
    assert used.max() <= 1 + 1e-12
    assert total == pytest.approx(solution.value, rel=1e-9, abs=1e-12)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("case", [GENERAL, RISING, *EDGES.values(), random_scenario(6, 30, 1)])
def test_the_solution_is_feasible_and_worth_its_value(case, method):
    solution = solve_lp(case, method)
    assert solution.converged
    assert_feasible_with_its_value(case, solution)


def test_stopping_short_is_said_and_leaves_valid_figures():
    case = random_scenario(6, 30, 1)
    with pytest.warns(RuntimeWarning, match="stopped short"):
        rough = solve_lp(case, "decomposition", tolerance=1e-9, max_sweeps=3)
    assert not rough.converged
    assert rough.value < solve_lp(case, "highs").value < rough.upper_bound
    assert_feasible_with_its_value(case, rough)


def test_highs_refuses_what_it_would_not_finish():
    with pytest.raises(NotApplicable, match="decomposition"):
        solve_lp("restaurants", "highs")


def test_highs_is_tried_again_where_its_quick_settings_abort():
    case = scenario((1, 1, 0.02), (1, 1, 0.02), horizon=64, arrival_prob=0.1, gamma=1.5)
    solution = solve_lp(case, "highs")
    assert solution.gap <= 1e-7
    assert solution.value == pytest.approx(solve_lp(case, "decomposition").value, rel=1e-4)


def test_the_bound_allows_for_rounding_over_a_long_horizon():
    case = scenario((1, 1, 1), horizon=100_000, arrival_prob=0.7, gamma=1e40)
    assert 70_000 <= solve_lp(case).upper_bound < 70_000.001


def test_auto_leaves_highs_after_a_fixed_amount_of_work(monkeypatch):
    """HiGHS takes minutes here, though the LP is small."""
    case, spent = load_scenario(CASES / "slow-lp.json"), []
    run = highs._run_interruptibly

    def counted(solver):
        iterations = run(solver)
        spent.append(iterations * solver.getNumRow())
        return iterations

    monkeypatch.setattr(highs, "_run_interruptibly", counted)
    solution = solve_lp(case)
    assert (solution.method, solution.converged) == ("decomposition", True)
    assert solution.upper_bound == solve_lp(case, "decomposition").upper_bound
    assert sum(spent) == pytest.approx(4e7, rel=0.01)


@pytest.mark.slow
def test_threads_solve_side_by_side_and_leave_blas_as_it_was():
    cases = [random_scenario(5, 60, seed) for seed in range(100, 108)]
    with threadpool_limits(2, "blas"):
        before = threadpool_info()
        with ThreadPoolExecutor(4) as pool:
            together = list(pool.map(solve_lp, cases))
        assert threadpool_info() == before
    assert {solution.method for solution in together} == {"highs"}
    assert [s.upper_bound for s in together] == [solve_lp(case, "highs").upper_bound for case in cases]
