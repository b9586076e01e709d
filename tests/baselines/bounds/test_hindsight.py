import numpy as np
import pytest

import oracle
from dsr_baselines import HindsightBound, Optimal, PriceIndex, hindsight_bound, solve_lp
from dsr_baselines.bounds import hindsight
from dsr_baselines.bounds.information_relaxation import InformationRelaxation
from dsr_gym import evaluate, random_scenario
from dsr_gym.simulation.model_arrays import model_of
from examples import EDGES, GENERAL, RISING, scenario


def test_with_one_service_index_and_bound_are_exact():
    case = scenario((3, 0.9, 0.2), horizon=12)
    exact, bound = oracle.value(case), hindsight_bound(case, 10)
    assert oracle.policy_value(case, PriceIndex(case)) == pytest.approx(exact)
    assert (bound.mean, bound.stderr) == pytest.approx((exact, 0), abs=1e-6)


@pytest.mark.slow
def test_the_bound_lies_between_optimum_and_lp_and_halves_the_slack():
    removed = []
    for case in (random_scenario(2 + seed % 3, 25, seed, general=seed % 2 == 1) for seed in range(12)):
        optimum, lp, bound = Optimal(case).value, solve_lp(case).upper_bound, hindsight_bound(case, 100)
        assert bound.values.mean() < lp
        assert bound.mean + 3.5 * bound.stderr >= optimum
        removed.append((lp - bound.mean) / (lp - optimum))
    assert np.mean(removed) >= 0.5


@pytest.mark.slow
@pytest.mark.parametrize("sweeps", [0, 3, None])
@pytest.mark.parametrize("case", [GENERAL, RISING, *EDGES.values()])
def test_any_budget_keeps_the_bound_valid(case, sweeps):
    bound = hindsight_bound(case, 200, sweeps=sweeps)
    assert bound.mean + 3.5 * bound.stderr >= Optimal(case).value


@pytest.mark.slow
def test_the_bound_certifies_the_index_on_food_court():
    earned = evaluate(PriceIndex("food-court"), "food-court", 20_000).interval()[0]
    assert 0.985 <= earned / hindsight_bound("food-court", 100).upper_limit < 1


def test_the_bound_follows_its_seed():
    first, again, other = (hindsight_bound("bistros", 5, seed).values.tolist() for seed in (1, 1, 2))
    assert first == again != other


def test_a_solution_of_another_scenario_is_refused():
    with pytest.raises(ValueError, match="for this scenario"):
        PriceIndex("bistros", lp=solve_lp("clinics"))


@pytest.fixture
def softened(monkeypatch):
    """In these scenarios, the penalty that would be chosen leaves the samples no spread at all."""
    monkeypatch.setattr(hindsight, "_PENALTY_SOFTNESS", (0.25,))


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        scenario({"revenue": 2, "join_prob": 0.01, "service_prob": 0.001, "initial_queue": 1}, horizon=9, gamma=1.01),
        scenario((4.5, 0.01, 0.99), (4.95, 0.01, 0.3), horizon=7, arrival_prob=1, gamma=1.5),
    ],
)
def test_the_upper_limit_holds_where_events_are_rare(case, softened):
    exact = oracle.value(case)
    assert min(hindsight_bound(case, 20, seed).upper_limit for seed in range(10)) >= exact


@pytest.mark.slow
def test_the_upper_limit_holds_where_rare_events_carry_the_mean(softened):
    case = scenario((5, 1, 0.002), horizon=5, arrival_prob=1, gamma=1.001)
    exact = oracle.value(case)
    assert sum(hindsight_bound(case, seed=seed, sweeps=6).upper_limit < exact for seed in range(40)) <= 1


@pytest.mark.slow
@pytest.mark.parametrize("rarity", [0.002, 0.02, 0.04, 0.5])
def test_the_upper_limit_keeps_its_level_for_any_law_below_the_ceiling(rarity):
    rng = np.random.default_rng(0)
    samples = np.where(rng.random((400, 100)) < rarity, 10, rng.uniform(0.99, 1.01, (400, 100)))
    limits = np.array([HindsightBound(values, 10.0, 10.0).upper_limit for values in samples])
    mean = 1 + 9 * rarity
    assert (limits < mean).mean() <= 0.025
    assert np.median(limits) < mean + 1.6


@pytest.mark.parametrize("case", [GENERAL, RISING, random_scenario(3, 10, 0)])
def test_the_ceiling_of_a_softened_penalty_cuts_no_sample(case):
    """It bounds every sample at certain prices, so it must hold at those without being imposed."""
    model, lp = model_of(case), solve_lp(case)
    relaxation, rng = InformationRelaxation(model, lp, 0.25), np.random.default_rng(0)
    ceiling, relaxation.ceiling = relaxation.ceiling, np.inf
    relaxation.prices = relaxation.ceiling_prices
    assert 0.95 * ceiling < max(relaxation.sample(rng, 0) for _ in range(200)) <= ceiling
