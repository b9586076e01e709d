import math
import re
from collections import Counter

import numpy as np
import pytest

import oracle
from dsr_baselines import QPTAS, NotApplicable, Optimal, solve_lp
from dsr_baselines.qptas.rounding import round_scenario, step_1c_truncate_queues
from dsr_baselines.qptas.state_budget import plan_within_budget
from dsr_gym import evaluate, random_scenario
from examples import EDGES, REFERENCE, scenario

ALIKE = scenario((5, 0.8, 0.3), (5.02, 0.803, 0.301), (5.04, 0.806, 0.302), (2, 0.95, 0.6), horizon=5, arrival_prob=1)
CASES = [ALIKE, *EDGES.values(), *(random_scenario(2 + seed % 2, 6, seed) for seed in range(5))]


@pytest.mark.parametrize("name", [name for name, figures in REFERENCE.items() if figures[3]])
def test_the_rounded_optimum_matches_the_reference(name):
    policy = QPTAS(name, epsilon=0.1)
    assert policy.paper_caps
    assert policy.value == pytest.approx(REFERENCE[name][3], abs=1e-6)


@pytest.mark.parametrize(("gamma", "accuracy"), [(1.2, 0.02), (1.5, 0.3), (math.e, 0.1), (40, 0.3)])
def test_a_cap_is_the_shortest_queue_that_hardly_anyone_joins(gamma, accuracy):
    horizon, rates = 30, [0.01, 0.2, 0.55, 0.8, 1.0]
    rate_step = accuracy / math.log(horizon / accuracy)

    def cap(rate):
        # The rate before rounding was at most this much higher.
        highest = rate * (1 + rate_step)
        negligible = (q for q in range(horizon) if gamma ** (-q / highest) <= rate * accuracy / horizon)
        return next(negligible, horizon)

    assert step_1c_truncate_queues(np.array(rates), horizon, gamma, accuracy).tolist() == [cap(r) for r in rates]


@pytest.mark.slow
@pytest.mark.parametrize("epsilon", [0.05, 0.3, 0.85])
@pytest.mark.parametrize("case", CASES)
def test_histograms_equal_labels_and_the_promise_is_kept(case, epsilon):
    policy, optimum = QPTAS(case, epsilon), Optimal(case).value

    def below_caps(t, queues):
        return [0, *(j + 1 for j, length in enumerate(queues) if length < policy.caps[j])]

    assert policy.value == pytest.approx(oracle.value(policy.rounded, below_caps), rel=1e-9, abs=1e-12)
    assert policy.guarantee >= 1 - epsilon
    assert optimum * policy.guarantee <= policy.value * (1 + 1e-9) <= optimum * (1 + 1e-8)
    earned = evaluate(policy, case, 20_000)
    assert earned.mean + 4 * earned.stderr >= policy.value * (1 - 1e-12)


@pytest.mark.parametrize("epsilon", [2e-9, 1e-7])
def test_a_tiny_epsilon_is_kept_too(epsilon):
    case = scenario((1, 0.1, 0.2), horizon=10, arrival_prob=1, gamma=1000)
    policy = QPTAS(case, epsilon)
    assert policy.value / oracle.value(case) >= policy.guarantee >= 1 - epsilon


@pytest.mark.parametrize("accuracy", [0.01, 0.05, 0.099])
@pytest.mark.parametrize("gamma", [1.2, 30])
def test_the_rounding_lemmas_prove_the_theorems_share_and_no_more_than_is_true(gamma, accuracy):
    case = scenario((5, 0.83, 0.31), (3.3, 0.61, 0.47), horizon=7, arrival_prob=0.9, gamma=gamma)
    policy, problem = QPTAS(case, 9 * accuracy), round_scenario(case, accuracy)
    assert 1 - 9 * accuracy <= problem.share <= policy.value / oracle.value(case)
    for true, low in zip(case.services, policy.rounded.services, strict=True):
        assert true.revenue / (1 + accuracy) <= low.revenue <= true.revenue
        assert true.join_prob / (1 + accuracy) <= low.join_prob <= true.join_prob
        assert true.service_prob / (1 + accuracy / math.log(7 / accuracy)) <= low.service_prob <= true.service_prob
    assert all((state[0] <= policy.caps).all() for *_, state in oracle.trace(policy, case, 1000))


def test_near_services_become_one_type():
    policy = QPTAS(ALIKE, 0.85)
    assert len(set(policy.rounded.services)) < ALIKE.n_services
    assert policy.n_states < math.prod(policy.caps + 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "case", [ALIKE, EDGES["certain"], scenario((4, 0.93, 0.37), (3, 0.62, 0.81), arrival_prob=1, gamma=1.05)]
)
def test_the_virtual_system_has_the_rounded_problems_distribution(case):
    """At this epsilon the rounded rates lie percents below the real ones, which 200,000 episodes tell apart."""
    policy = QPTAS(case, 0.89)
    law, chosen = {oracle.initial(case): 1.0}, {}
    for t, _, actions, state in oracle.trace(policy, case, 200_000):
        virtual = list(map(tuple, state[0].tolist()))
        oracle.assert_distribution(virtual, law)
        chosen = dict(zip(virtual, actions.tolist(), strict=True))
        assert actions.tolist() == [chosen[queues] for queues in virtual]
        following = Counter()
        for queues, chance in law.items():
            for (_, left), p in oracle.transitions(policy.rounded, t, queues, chosen.get(queues, 0)).items():
                following[left] += chance * p
        law = following


def test_a_fleet_is_solved_by_the_papers_own_caps():
    policy = QPTAS("fleet", 0.1)
    assert (policy.paper_caps, policy.n_states) == (True, 18_711)
    earned = evaluate(policy, "fleet", 500)
    assert earned.mean + 4 * earned.stderr >= policy.value


def test_lowered_caps_are_proven_by_the_lp():
    policy = QPTAS("food-court", 0.1)
    assert (policy.paper_caps, policy.proof) == (False, "LP bound")
    assert policy.guarantee == pytest.approx(policy.value / 229.420982)
    assert policy.guarantee >= 0.95
    assert evaluate(policy, "food-court", 5000).mean >= policy.value


@pytest.mark.slow
def test_coarser_grids_come_when_caps_of_one_do_not_fit():
    rng = np.random.default_rng(0)
    case = scenario(
        *((5 * a, 0.9 * b, 0.05 * c) for a, b, c in rng.uniform(0.93, 1, (24, 3))), horizon=60, arrival_prob=0.5
    )
    policy = QPTAS(case, 0.2, max_states=5000)
    assert policy.n_states <= 5000
    assert policy.guarantee >= 0.8
    assert evaluate(policy, case, 5000).mean >= policy.value


def test_one_type_does_not_take_the_states_that_another_needs():
    case = scenario(*[(3.6, 0.4, 0.2)] * 3, (3.6, 0.9, 0.2), horizon=20, gamma=1.1)
    assert QPTAS(case, max_states=8).guarantee > 0.97


MANY = scenario(*((1 + j / 10, 1, 0.5) for j in range(25)), horizon=2, arrival_prob=1, gamma=2)


def test_caps_fall_to_zero_where_a_few_services_earn_it_all():
    assert QPTAS(MANY, 0.1).guarantee >= 0.99
    small = QPTAS(MANY, 0.1, max_states=4)
    assert small.caps.tolist() == [0] * 23 + [1, 1]
    assert evaluate(small, MANY, 5000).mean >= small.value >= 0.99 * small.lp.upper_bound


@pytest.mark.slow
@pytest.mark.thorough
@pytest.mark.parametrize(
    ("case", "max_states"), [(MANY, 2), ("food-court", 5000), (random_scenario(40, 400, 0), 10**5)]
)
def test_a_refusals_share_is_what_that_many_states_reach(case, max_states):
    with pytest.raises(NotApplicable, match=r"cannot prove 99.0%") as refusal:
        QPTAS(case, 0.01, max_states=max_states)
    states, percent = re.search(r"best share reached within ([\d,]+) states is ([\d.]+)%", str(refusal.value)).groups()
    states, share, lp = int(states.replace(",", "")), float(percent) / 100, solve_lp(case)
    paper = round_scenario(lp.scenario, 0.01 / 9)
    assert plan_within_budget(paper, lp, 0.01 / 9, share, states).n_states <= states <= max_states
    with pytest.raises(NotApplicable):
        plan_within_budget(paper, lp, 0.01 / 9, share + 0.001, states)


def test_other_models_are_refused():
    with pytest.raises(NotApplicable, match="needs exponential joining"):
        QPTAS("clinics")


@pytest.mark.parametrize("epsilon", [0.1, 0.8])
def test_the_smallest_valid_revenue_is_not_rounded_out_of_range(epsilon):
    case = scenario((1e-15, 0.9, 0.5), (1.5e-15, 0.8, 0.3))
    assert QPTAS(case, epsilon).value >= (1 - epsilon) * oracle.value(case)
