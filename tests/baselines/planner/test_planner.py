from collections import Counter

import pytest

import oracle
from dsr_baselines import ContentionIndex, NotApplicable, Optimal, Planner, PriceIndex, regret, solve_lp
from dsr_baselines.bounds.exact_group import group_bound
from dsr_baselines.bounds.signal_prices import signal_bound
from dsr_gym import InputWarning, load_scenario, random_scenario
from examples import BRUTE_FORCE, GENERAL, awkward, scenario


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dsr_gym.InputWarning")
def test_with_any_budget_it_earns_its_value_and_its_bound_holds():
    methods, tighter = Counter(), 0
    for seed, case in enumerate([*map(awkward, range(30)), *BRUTE_FORCE]):
        optimum, lp_bound = oracle.value(case), solve_lp(case).upper_bound
        for states in (1, 2 + seed % 5, 10 + 2 * seed):
            planner = Planner(case, max_states=states)
            assert optimum - 1e-11 <= planner.upper_bound <= lp_bound * (1 + 1e-6) + 1e-11, (seed, states)
            if planner.value is not None:
                assert oracle.policy_value(case, planner) == pytest.approx(planner.value, abs=1e-10), (seed, states)
            if planner.method == "optimal":
                assert planner.value == pytest.approx(optimum, rel=1e-6, abs=1e-10)
            methods[planner.method] += 1
            tighter += planner.method != "optimal" and planner.upper_bound < 0.999 * lp_bound
    assert set(methods) == {"optimal", "shortlist", "contention index", "price index"}
    assert min(methods["optimal"], methods["shortlist"], methods["price index"], tighter) >= 10


@pytest.mark.parametrize("name", ["index-trap", "tipping-point", "food-trucks"])
def test_it_is_optimal_where_that_is_in_reach(name):
    planner, best = Planner(name), Optimal(name)
    assert planner.method == "optimal"
    assert best.value <= planner.upper_bound == pytest.approx(planner.value, rel=1e-6)


@pytest.mark.slow
def test_on_herding_a_shortlist_beats_the_price_index_and_is_certified():
    case = random_scenario(60, 120, 1, load=0.05, herding=True)
    planner = Planner(case, max_states=100_000)
    assert planner.method == "shortlist"
    assert regret(PriceIndex(case), case, 500).revenue.mean < 0.97 * planner.value
    oracle.assert_mean(regret(planner, case, 2000).revenue, planner.value)
    assert 0.98 * planner.upper_bound < planner.value < 0.94 * solve_lp(case).upper_bound


@pytest.mark.parametrize(
    ("case", "method", "rule"),
    [
        (random_scenario(40, 10, 1), "price index", PriceIndex),
        (random_scenario(40, 160, 1, load=0.2, herding=True), "contention index", ContentionIndex),
    ],
)
def test_with_many_busy_services_it_plays_an_index(case, method, rule):
    planner, index = Planner(case, max_states=100), rule(case)
    assert (planner.method, planner.value) == (method, None)
    for _, observations, actions, _ in oracle.trace(planner, case, 20):
        assert (actions == index.predict(observations)[0]).all()


@pytest.mark.slow
def test_with_more_crowds_than_a_group_holds_the_signal_bound_certifies_it():
    case = random_scenario(40, 240, 2, load=0.2, herding=True)
    planner, lp = Planner(case, max_states=1000), solve_lp(case)
    assert planner.upper_bound == signal_bound(lp) < 0.997 * group_bound(lp, 1000)
    assert 0.97 * planner.upper_bound < regret(planner, case, 500).revenue.mean < planner.upper_bound


def test_it_warns_of_a_queue_that_it_has_not_planned_for():
    case = load_scenario("tipping-point")
    with pytest.warns(InputWarning, match="Planner has planned for no queue this long"):
        Planner(case).predict(oracle.observation(case, 3, [90] * case.n_services))


@pytest.mark.slow
def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="max_states"):
        Planner(GENERAL, max_states=0)
    with pytest.raises(ValueError, match="lp must be what solve_lp gave for this scenario"):
        Planner(GENERAL, lp=solve_lp("bistros"))
    with pytest.raises(NotApplicable, match="the planner cannot be built"):
        Planner(scenario((1, 1, 0.5), horizon=100_000, gamma=1 + 1e-9))
