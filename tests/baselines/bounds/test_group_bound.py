import numpy as np
import pytest

import oracle
from dsr_baselines import Optimal, solve_lp
from dsr_baselines.bounds.exact_group import _Group, group_bound
from dsr_gym import Scenario, random_scenario
from dsr_gym.simulation.model_arrays import model_of
from examples import BRUTE_FORCE


@pytest.mark.slow
@pytest.mark.parametrize("case", BRUTE_FORCE)
def test_any_group_bounds_the_optimum_and_an_empty_one_gives_the_lp(case):
    lp, exact = solve_lp(case), oracle.value(case)
    assert group_bound(lp, max_states=1) == pytest.approx(lp.upper_bound, rel=1e-6)
    assert min(group_bound(lp, states) for states in (2, 4, 10, 1000)) >= exact - 1e-12


def test_kiosks_are_in_the_smallest_group_and_so_need_no_price():
    kiosks = [{"revenue": revenue, "join_curve": [0.5], "service_prob": 1} for revenue in (2, 3)]
    case, free = Scenario(horizon=8, arrival_prob=1, services=kiosks), np.zeros(8)
    # Outside the group, both would get every customer.
    assert _Group(model_of(case), free, 1).bound(free) == pytest.approx(8 * 0.5 * 3)


@pytest.mark.slow
def test_on_herding_the_search_for_prices_removes_most_of_the_lps_slack():
    lp = solve_lp(random_scenario(12, 120, 2, load=0.15, herding=True))
    # A shortlist earns 91.2% of the LP's bound, and at the LP's own prices a group removes nothing.
    assert 0.912 < group_bound(lp, 50_000) / lp.upper_bound < 0.93


@pytest.mark.slow
def test_a_larger_group_removes_more_of_the_lps_slack():
    case = random_scenario(12, 100, 1)
    lp, optimum = solve_lp(case), Optimal(case, tolerance=1e-4).upper_bound
    small, large = ((group_bound(lp, states) - optimum) / (lp.upper_bound - optimum) for states in (50, 100_000))
    assert 0 < large < 0.4 < small < 1
