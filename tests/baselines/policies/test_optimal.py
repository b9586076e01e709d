import dataclasses

import numpy as np
import pytest
from scipy import stats

import oracle
from dsr_baselines import Greedy, Optimal, solve_lp
from dsr_gym import evaluate, load_scenario
from examples import BRUTE_FORCE, HERDING, REFERENCE, SMALL, scenario

PAPER = scenario((1, 0.5, 0.5), (5, 0.5, 0.5), (4, 0.5, 0.5), horizon=2, arrival_prob=1, gamma=1.1)


def test_the_papers_continuation_values_and_their_reversal():
    good, bad = (Optimal(PAPER).action_values(1, queues) for queues in ((0, 1, 1), (0, 1, 3)))
    np.testing.assert_allclose(good, [-1.3125, -0.953125, -0.925103, -0.976756], atol=1e-6)
    np.testing.assert_allclose(bad, [-8.5, -8.15625, -8.190083, -8.5], atol=1e-6)
    assert (good.argmax(), bad.argmax()) == (2, 1)


@pytest.mark.parametrize(("queues", "value", "action"), [((0, 1, 1), 1.324897, 2), ((0, 1, 3), 1.09375, 1)])
def test_initial_queues_count_only_new_customers(queues, value, action):
    services = [dataclasses.replace(s, initial_queue=q) for s, q in zip(PAPER.services, queues, strict=True)]
    optimal = Optimal(dataclasses.replace(PAPER, services=services))
    assert optimal.value == pytest.approx(value, abs=1e-6)
    assert optimal.predict(oracle.observation(PAPER, 0, queues))[0] == action


@pytest.mark.parametrize("queues", [(0, 0, 0, 0), (1, 0, 2, 1), (2, 2, 0, 0), (0, 9, 1, 1)])
def test_action_values_among_identical_services_match_brute_force(queues):
    case = scenario({"revenue": 3, "join_prob": 0.8, "service_prob": 0.3, "count": 3}, (5, 0.4, 0.3), horizon=4)
    services = [dataclasses.replace(s, initial_queue=q) for s, q in zip(case.services, queues, strict=True)]
    rest = scenario(*map(dataclasses.asdict, services), horizon=3)
    exact = np.array([oracle.value(rest, lambda t, _, a=a: range(5) if t else [a]) for a in range(5)])
    served = stats.binom.pmf(range(4), 3, 0.3)
    refunds = sum(s.revenue * served @ np.maximum(s.initial_queue - np.arange(4), 0) for s in services)
    np.testing.assert_allclose(Optimal(case).action_values(2, queues), exact - refunds, atol=1e-9)


def test_one_long_queue_does_not_lengthen_those_of_its_twins():
    case = scenario({"revenue": 3, "join_prob": 0.8, "service_prob": 0.3, "count": 4}, horizon=4)
    values = Optimal(case, max_states=10_000).action_values(1, (0, 0, 0, 100))
    assert values[1] == values[2] == values[3] > values[4] == pytest.approx(values[0])


@pytest.mark.slow
def test_action_values_in_a_fleet_agree_with_its_policy():
    optimal, queues = Optimal("fleet"), np.arange(100) % 2
    period = optimal.scenario.horizon - 20
    values = optimal.action_values(period + 1, queues)
    assert values[optimal.predict(oracle.observation(optimal.scenario, period, queues))[0]] == values.max()
    assert values[1] == values[3] > values[2] == values[4]


@pytest.mark.parametrize("name", SMALL)
def test_the_suites_optima_match_the_reference_and_are_earned(name):
    optimal = Optimal(name)
    assert optimal.value == pytest.approx(REFERENCE[name][0], abs=1e-6)
    oracle.assert_mean(evaluate(optimal, name, 20_000), optimal.value)


@pytest.mark.slow
@pytest.mark.parametrize("name", HERDING)
def test_the_herding_suites_optima_and_greedy_match_the_reference(name):
    case, optimal, (optimum, greedy) = load_scenario(name), Optimal(name), HERDING[name]
    assert optimal.value == pytest.approx(optimum, abs=1e-6)
    assert oracle.value_by_carrying_the_law(case, optimal) == pytest.approx(optimum, abs=1e-6)
    assert oracle.value_by_carrying_the_law(case, Greedy(case)) == pytest.approx(greedy, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("case", BRUTE_FORCE)
def test_the_value_and_the_policy_match_brute_force(case):
    optimal, exact = Optimal(case), oracle.value(case)
    assert optimal.value == pytest.approx(exact, rel=1e-9, abs=1e-12)
    assert oracle.policy_value(case, optimal) == pytest.approx(exact, rel=1e-9, abs=1e-12)


def test_cut_offs_lose_less_than_a_billionth():
    case = scenario((5, 0.9, 0.2), (2, 0.8, 0.3), horizon=22, gamma=1.3)
    optimal = Optimal(case)
    assert optimal.n_states < 100
    assert optimal.value == pytest.approx(oracle.value(case), rel=1e-9)


@pytest.mark.slow
def test_a_fleet_of_identical_services_has_an_optimum():
    optimal = Optimal("fleet")
    oracle.assert_mean(evaluate(optimal, "fleet", 1000), optimal.value)
    assert 0.98 < optimal.value / solve_lp("fleet").upper_bound < 1
