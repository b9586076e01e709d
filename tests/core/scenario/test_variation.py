import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dsr_gym import ScenarioError, load_scenario
from examples import scenario

BATCHES = {"revenue": 5, "join_curve": [1, 0.5], "capacity_pmf": [0.7, 0.1, 0, 0.2], "initial_queue": 2, "count": 2}
BASE = scenario((3, 0.8, 0.1), BATCHES, horizon=3, arrival_prob=[0.1, 0.3, 0.2], gamma=1.1, name="day")


def test_a_varied_scenario_equals_one_written_by_hand():
    by_hand = scenario(
        (3, 0.8, 0.3),
        BATCHES | {"capacity_pmf": [0.1, 0.3, 0, 0.6]},
        horizon=6,
        arrival_prob=[0.3, 0.3, 0.9, 0.9, 0.6, 0.6],
        gamma=1.3,
        name="day",
    )
    varied = BASE.vary(horizon=6, gamma=1.3, demand=3, speed=3)
    assert (varied, varied.fingerprint) == (by_hand, by_hand.fingerprint)
    assert BASE.arrival_prob == (0.1, 0.3, 0.2)


@pytest.mark.parametrize("name", ["bistros", "clinics", "food-court", "call-centre"])
def test_varying_nothing_changes_nothing(name):
    case = load_scenario(name)
    assert case.vary() == case.vary(horizon=case.horizon, gamma=case.gamma, demand=1, speed=1) == case


def test_new_arrivals_are_for_the_new_horizon_and_demand_multiplies_them():
    assert BASE.vary(horizon=2, arrival_prob=[0.7, 0.2], demand=0.5).arrival_prob == (0.35, 0.1)
    assert BASE.vary(horizon=np.int64(4), arrival_prob=0.7).arrival_prob == (0.7,) * 4


def test_a_shorter_horizon_averages_the_profile():
    case = BASE.vary(horizon=4, arrival_prob=[0.2, 0.4, 0, 1])
    assert case.vary(horizon=2).arrival_prob == (0.3, 0.5)
    assert case.vary(horizon=3).arrival_prob == (0.25, 0.2, 0.75)


@given(st.lists(st.floats(0, 1), min_size=1, max_size=20), st.integers(1, 50))
def test_stretching_agrees_with_a_common_clock(profile, horizon):
    case = BASE.vary(horizon=len(profile), arrival_prob=profile)
    naive = np.repeat(profile, horizon).reshape(horizon, -1).mean(axis=1)
    np.testing.assert_allclose(case.vary(horizon=horizon).arrival_prob, naive, atol=1e-14)


def test_a_steady_rate_stays_exactly_steady():
    assert BASE.vary(arrival_prob=0.95).vary(horizon=7).vary(horizon=5).arrival_prob == (0.95,) * 5


def test_a_factor_may_reach_1_exactly():
    full = BASE.vary(demand=1 / 0.3, speed=1 / 0.3)
    assert max(full.arrival_prob) == 1
    assert full.services[1].capacity_pmf[0] == pytest.approx(0, abs=1e-15)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"demand": 4}, "demand 4 takes the chance of an arrival from 0.3 to above 1; the most that fits is 3.333"),
        ({"demand": -1}, "demand must be"),
        ({"demand": "0.5"}, "demand must be"),
        ({"demand": float("nan")}, "demand must be"),
        ({"speed": 4}, "speed 4 takes a chance of serving from 0.3 to above 1"),
        ({"speed": 10**400}, "speed must be"),
        ({"speed": 0}, "speed must be above 0"),
        ({"speed": True}, "speed must be"),
        ({"gamma": 1}, "gamma: should be greater than 1"),
        ({"horizon": 0}, "horizon"),
        ({"horizon": 2.5}, "horizon"),
        ({"horizon": 10**12}, "horizon"),
        ({"arrival_prob": 1.5, "demand": 0.5}, "arrival_prob"),
        ({"horizon": 6, "arrival_prob": [1, 1, 1]}, r"one per period \(6\)"),
    ],
)
def test_what_does_not_fit_is_refused_and_never_clipped(change, message):
    with pytest.raises(ScenarioError, match=message):
        BASE.vary(**change)


def test_gamma_is_refused_where_it_would_change_nothing():
    with pytest.raises(ScenarioError, match="gamma would change nothing"):
        load_scenario("pop-ups").vary(gamma=1.5)
