import numpy as np
import pytest

import oracle
from dsr_baselines import Optimal, PriceIndex
from dsr_gym import evaluate, load_scenario, random_scenario
from examples import REFERENCE


@pytest.mark.slow
def test_the_index_is_near_optimal_on_random_scenarios():
    cases = [random_scenario(4, 30, seed) for seed in range(30)]
    shares = [evaluate(PriceIndex(c), c, 2000).mean / evaluate(Optimal(c), c, 2000).mean for c in cases]
    assert np.mean(shares) >= 0.99


def test_the_index_reaches_97_percent_of_the_lp_on_food_court():
    assert evaluate(PriceIndex("food-court"), "food-court", 20_000).interval()[0] >= 0.97 * 229.420982


def test_the_index_has_no_guarantee():
    case = load_scenario("index-trap")
    assert oracle.policy_value(case, PriceIndex(case)) < 0.85 * REFERENCE["index-trap"][0]
