import dataclasses
import itertools
import re

import numpy as np
import pytest

import oracle
from dsr_baselines import NotApplicable, Optimal
from dsr_baselines.dynamic_programs import axis_groups, cap_search
from dsr_baselines.dynamic_programs.backward_induction import CappedProgram
from dsr_baselines.dynamic_programs.cap_search import CapSearch
from dsr_baselines.dynamic_programs.cap_use import revenue_at_caps
from dsr_baselines.dynamic_programs.queue_cutoffs import exact_caps
from dsr_baselines.dynamic_programs.state_space import StateSpace
from dsr_gym import load_scenario, random_scenario
from dsr_gym.simulation.model_arrays import model_of
from examples import BRUTE_FORCE, TWINS, scenario


@pytest.mark.slow
@pytest.mark.parametrize("case", BRUTE_FORCE)
def test_the_bracket_holds_the_optimum_and_its_policy_earns_the_value(case):
    exact = oracle.value(case)
    for tolerance in (0.9, 0.2, 0.02, 1e-4):
        best = Optimal(case, tolerance=tolerance)
        assert best.value - 1e-12 <= exact <= best.upper_bound + 1e-12
        assert best.upper_bound <= best.value * (1 + tolerance) + 1e-12
        assert oracle.policy_value(case, best) == pytest.approx(best.value, rel=1e-10, abs=1e-12)


def test_loose_tolerances_do_leave_gaps_and_save_states():
    loose, tight = Optimal("bistros", tolerance=0.05), Optimal("bistros")
    assert loose.value < tight.value - 1e-3 < tight.value + 1e-3 < loose.upper_bound
    assert loose.n_states < tight.n_states / 100


@pytest.mark.slow
@pytest.mark.parametrize("case", [random_scenario(3, 5, 1), *TWINS[::2]])
def test_both_programs_are_what_they_claim_for_any_caps(case):
    model = model_of(case)
    for caps in map(np.array, itertools.product(range(3), repeat=len(model.kinds))):
        own = caps[model.kind]
        lower = CappedProgram(StateSpace(model, caps))
        below_caps = oracle.value(case, lambda t, q, own=own: [0, *(1 + np.flatnonzero(q < own))])
        assert lower.value == pytest.approx(below_caps, abs=1e-12)
        upper = CappedProgram(StateSpace(model, caps, lenient=caps >= 0))
        value, at_caps = oracle.upper_program(case, own, upper.actions)
        assert upper.value == pytest.approx(value, abs=1e-12)
        np.testing.assert_allclose(revenue_at_caps(upper, False), np.bincount(model.kind, at_caps), atol=1e-12)


def test_the_grouping_of_axes_changes_no_value(monkeypatch):
    services = random_scenario(7, 12, 3, general=True).to_dict()["services"]
    services[0]["count"] = 3
    model = model_of(scenario(*services, horizon=12))
    caps, results = np.maximum(model.initial, [2, 3, 4, 3, 3, 4, 3]), []
    for inner, most in ((1, 1), (128, 64), (10**6, 1)):
        monkeypatch.setattr(axis_groups, "_LEAST_INNER_ROWS", inner)
        monkeypatch.setattr(axis_groups, "_MOST_ROWS", most)
        upper = CappedProgram(StateSpace(model, caps, lenient=caps > 0))
        results.append([len(upper.space.groups), upper.value, *revenue_at_caps(upper, False)])
    assert [row[0] for row in results] == [7, 3, 1]
    np.testing.assert_allclose([row[1:] for row in results], [results[0][1:]] * 3, rtol=1e-9, atol=1e-15)


def test_a_service_that_is_never_used_needs_no_states_for_its_initial_queue():
    case = scenario((5, 0.9, 0.9), {"revenue": 1e-3, "join_curve": [1], "service_prob": 0.9, "initial_queue": 900})
    assert Optimal(case, tolerance=1e-3).n_states < 10


@pytest.mark.slow
def test_the_suites_larger_scenarios_are_solved():
    for name, optimum in (("food-court", 223.3831), ("call-centre", 786.4626)):
        best = Optimal(name)
        assert best.value == pytest.approx(optimum, abs=5e-5)
        assert best.value <= best.upper_bound <= best.value * (1 + 1e-9)
        assert best.n_states < 200_000


@pytest.mark.slow
def test_fifteen_services_are_solved_to_a_thousandth():
    best = Optimal("market-hall", tolerance=1e-3)
    # An independent implementation puts the optimum between these two.
    assert best.value <= 195.97638
    assert 195.97367 <= best.upper_bound <= 1.001 * best.value


def quoted(refusal):
    found = re.search(r"([\d,]+) states put the optimum between ([\d.]+) and ([\d.]+\d)", str(refusal.value))
    return [float(figure.replace(",", "")) for figure in found.groups()]


def test_a_refusal_quotes_a_true_bracket():
    with pytest.raises(NotApplicable, match="raise tolerance") as refusal:
        Optimal("bistros", max_states=60)
    states, low, high = quoted(refusal)
    assert 30 < states <= 60
    assert 105 < low < 110.32897 < high < 115


@pytest.mark.slow
def test_a_hopeless_search_ends_long_before_the_budget():
    with pytest.raises(NotApplicable, match=r"seems to need more states.*price-index") as refusal:
        Optimal(random_scenario(60, 400), tolerance=1e-3)
    assert quoted(refusal)[0] < 100_000


def test_a_search_that_is_sure_to_succeed_is_never_given_up(monkeypatch):
    monkeypatch.setattr(cap_search, "QUICK_WORK", 0)
    monkeypatch.setattr(cap_search, "forecast_gap", lambda *_: 1.0)
    assert Optimal("bistros", tolerance=1e-6).value == pytest.approx(110.32897, rel=2e-6)
    with pytest.raises(NotApplicable, match="seems to need"):
        Optimal("food-court", tolerance=1e-6)


def test_only_the_rising_curves_need_their_cut_offs():
    rising = {"revenue": 9, "join_curve": [0.2, 0.9, 0.9, 0], "service_prob": 0.2}
    court = load_scenario("food-court")
    assert Optimal(dataclasses.replace(court, services=[*court.services, rising]), tolerance=1e-4).caps[-1] == 3
    many = scenario(*(rising | {"revenue": 1 + j} for j in range(30)), horizon=30)
    with pytest.raises(NotApplicable, match="with joining curves that rise"):
        Optimal(many, tolerance=0.5)


def test_action_values_are_bracketed_for_every_action():
    case, queues = random_scenario(4, 30, 5), [1, 0, 2, 0]
    exact, best = Optimal(case).action_values(3, queues), Optimal(case, tolerance=1e-4, max_states=2000)
    assert Optimal(case).n_states > 2000
    missing = exact - best.action_values(3, queues)
    assert -1e-9 <= missing.min() <= missing.max() <= 1e-4 * best.value


def test_from_a_given_start_the_bracket_is_as_wide_as_that_of_any_first_action():
    wider = 0
    for seed in range(20):
        model, caps, start = model_of(random_scenario(3, 10, seed)), np.ones(3, int), np.zeros(3, int)
        plain, every = (CapSearch(model, caps, exact_caps(model), 100, queues).bracket for queues in (None, start))
        assert every.gap >= plain.gap - 1e-12
        wider += every.gap > 1.001 * plain.gap
    assert wider


def test_states_that_the_busiest_cap_cannot_use_go_to_the_others():
    # The upper program only ever recommends the fleet at its cap, which fits in no budget of 100.
    model = model_of(scenario({"revenue": 9, "join_prob": 1, "service_prob": 0.9, "count": 200}, (1, 0.5, 0.5)))
    search = CapSearch(model, np.zeros(2, int), exact_caps(model), 100)
    assert search.raise_caps()
    assert search.bracket.value > 0


def test_within_its_cut_offs_the_policy_is_optimal_where_it_would_never_go():
    best, queues = Optimal("bistros"), [6, 5, 7, 6]
    action = best.predict(oracle.observation(best.scenario, 3, queues))[0]
    assert action == best.action_values(4, queues).argmax() > 0


@pytest.mark.parametrize("tolerance", [0, 0.0, -0.1, 1.0, float("nan"), "0.1", None, 1e-13])
def test_a_bad_tolerance_is_named(tolerance):
    with pytest.raises(ValueError, match="tolerance must be a number"):
        Optimal("bistros", tolerance=tolerance)


def test_identical_services_that_never_serve_can_have_states():
    dead = {"revenue": 1, "join_curve": [0.5], "capacity_pmf": [1], "count": 2}
    case = scenario(dead, {"revenue": 1, "join_curve": [0.2, 0.5], "service_prob": 0.5}, horizon=4)
    assert Optimal(case).value == pytest.approx(oracle.value(case))
    np.testing.assert_allclose(Optimal(scenario(dead)).action_values(1, [0, 0]), 0, atol=1e-12)


def test_a_rare_customer_who_pays_much_counts_in_action_values():
    case = scenario((1e12, 1e-10, 0.5), (1, 0.5, 0.5), horizon=1, arrival_prob=1)
    np.testing.assert_allclose(Optimal(case, tolerance=1e-6).action_values(1, [0, 0]), [0, 50, 0.25])


def test_queues_too_long_to_clear_take_no_states():
    free = {"revenue": 0.1, "join_curve": [0.5], "service_prob": 0.5}
    clogged = [free | {"revenue": 1, "initial_queue": queue} for queue in (1000, 2000)]
    best = Optimal(scenario(*clogged, free, horizon=20))
    assert best.value == pytest.approx(oracle.value(scenario(free, horizon=20)))
    assert best.n_states < 30
