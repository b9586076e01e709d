import numpy as np
import pytest

import oracle
from dsr_baselines import LPGA, QPTAS, Greedy, NotApplicable, Optimal, PriceIndex, ShortestWait, regret, solve_lp
from dsr_baselines.accounting import program_values
from dsr_baselines.accounting.lp_values import LPValueFunction
from dsr_baselines.accounting.measurement import default_value_function, sum_regrets, summarise
from dsr_baselines.accounting.program_values import ProgramValueFunction
from dsr_baselines.dynamic_programs.cap_search import CapSearch, least_caps
from dsr_baselines.dynamic_programs.queue_cutoffs import exact_caps
from dsr_gym import evaluate, load_scenario, random_scenario
from dsr_gym.evaluation.margins import Room, margins
from dsr_gym.simulation.model_arrays import model_of
from examples import BRUTE_FORCE, GENERAL, scenario
from factories import Always, Slipping


def references(case):
    """The optimum, the LP, and upper programs whose caps are so low that policies pass them all the time."""
    model = model_of(case)
    search = CapSearch(model, least_caps(model, exact_caps(model)), exact_caps(model), 1000)
    while len(search.history) < 3 and search.raise_caps():
        pass
    return [
        default_value_function(case),
        LPValueFunction(solve_lp(case)),
        *(ProgramValueFunction(case, b) for b in search.history),
    ]


def measured(policy, reference, episodes, first_seed=0):
    return summarise(reference, sum_regrets(policy, reference, episodes, first_seed))


@pytest.mark.slow
@pytest.mark.parametrize("case", BRUTE_FORCE)
def test_regret_is_unbiased_and_never_negative_against_any_reference(case):
    for policy in (Greedy(case), ShortestWait(case), Always(1)):
        exact = oracle.policy_value(case, policy)
        for reference in references(case):
            lost = measured(policy, reference, 20_000)
            low, high = lost.revenue.interval(0.99999)
            assert low - 1e-8 <= exact <= high + reference.bias + 1e-8
            assert lost.revenue.returns.max() <= lost.reference
            assert lost.by_period.sum() == pytest.approx(lost.reference - lost.revenue.mean, abs=1e-9)


@pytest.mark.slow
def test_intervals_cover_exact_values_95_times_in_100():
    hits = {Greedy: [], ShortestWait: [], PriceIndex: []}
    for number in range(10):
        case = random_scenario(3, 6, number, general=number % 2 == 1)
        for make, own in hits.items():
            policy = make(case)
            exact = oracle.policy_value(case, policy)
            intervals = [regret(policy, case, 300, 100 * number + seed).revenue.interval() for seed in range(100)]
            own += [low - 1e-12 <= exact <= high + 1e-12 for low, high in intervals]
    assert 0.935 <= np.mean(hits[ShortestWait]) <= 0.975
    # These two make few mistakes or none in some scenarios, where the interval errs on the safe side.
    assert min(np.mean(hits[Greedy]), np.mean(hits[PriceIndex])) >= 0.94


@pytest.mark.slow
@pytest.mark.parametrize("make", [LPGA, lambda case: QPTAS(case, 0.85)])
def test_regret_is_unbiased_for_policies_with_memory(make):
    case = random_scenario(3, 12, 4)
    plain = evaluate(make(case), case, 1_000_000, seed=1)
    for reference in references(case):
        quiet = measured(make(case), reference, 200_000).revenue
        assert quiet.mean == pytest.approx(plain.mean, abs=3.5 * np.hypot(plain.stderr, quiet.stderr))
        assert np.hypot(plain.stderr, quiet.stderr) < 1e-3 * plain.mean


def test_each_periods_regret_is_that_of_brute_force():
    policy, best = ShortestWait(GENERAL), Optimal(GENERAL)
    # The value of following the policy for some periods, and then the optimum.
    switched = [
        oracle.value(GENERAL, lambda t, q, k=k: [oracle.action(GENERAL, policy if t < k else best, t, q)])
        for k in range(GENERAL.horizon + 1)
    ]
    np.testing.assert_allclose(regret(policy, GENERAL, 200_000).by_period, -np.diff(switched), rtol=0.02, atol=1e-9)


def test_the_episodes_are_those_that_evaluate_plays():
    class Remembering(Greedy):
        def predict(self, observation, state=None, episode_start=None, deterministic=True):
            seen.append((observation.tobytes(), deterministic))
            return super().predict(observation)

    seen = []
    evaluate(Remembering("clinics"), "clinics", 3000, 7, deterministic=False)
    regret(Remembering("clinics"), "clinics", 3000, 7, deterministic=False)
    assert seen[: len(seen) // 2] == seen[len(seen) // 2 :]


def test_settling_in_the_middle_of_episodes_changes_nothing(monkeypatch):
    whole = regret(LPGA("clinics"), "clinics", 2500)
    monkeypatch.setattr(program_values, "_MOST_RECORDED", 30_000)
    parts = regret(LPGA("clinics"), "clinics", 2500)
    np.testing.assert_allclose(parts.revenue.returns, whole.revenue.returns, rtol=1e-12)
    np.testing.assert_allclose(parts.by_period, whole.by_period, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["bistros", "clinics", "food-court"])
def test_the_optimal_policy_has_no_regret(name):
    best = Optimal(name)
    lost = regret(best, name, 2000)
    assert (lost.reference_kind, lost.reference) == ("optimum", pytest.approx(best.value, rel=1e-9))
    np.testing.assert_allclose(lost.revenue.returns, best.value, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.thorough
@pytest.mark.parametrize(("chance", "for_good"), [(3e-5, False), (5e-4, False), (1e-3, True), (1e-2, True)])
def test_mistakes_too_rare_to_be_sampled_stay_inside_the_interval(chance, for_good):
    case = load_scenario("three-services")
    policy = Slipping(Optimal(case), chance, for_good)
    truth = regret(policy, case, 300_000, seed=1000).revenue.mean
    results = [regret(policy, case, 100, seed).revenue for seed in range(200)]
    assert sum(result.returns.min() > truth for result in results) > 30
    assert np.mean([result.interval()[0] <= truth <= result.interval()[1] for result in results]) >= 0.95


def test_skewed_regrets_widen_the_side_that_they_threaten():
    # Student's interval lies wholly above this mean 12 times in 100.
    samples = 100 - np.random.default_rng(0).lognormal(0, 1.2, (2000, 60))
    spreads = [margins(each, each.std(ddof=1) / np.sqrt(60), 2.0, Room(0, 0, 0)) for each in samples]
    assert np.mean(samples.mean(axis=1) - np.array(spreads)[:, 0] > 100 - np.exp(0.72)) < 0.08


def test_the_lps_allowance_for_its_cut_offs_is_earned_by_nobody():
    lp = solve_lp("bistros", "decomposition", tolerance=0.01)
    assert measured(Always(0), LPValueFunction(lp), 2).revenue.mean == pytest.approx(0, abs=1e-10)


@pytest.mark.slow
def test_many_small_mistakes_do_not_hide_a_rare_large_one():
    case = load_scenario("greedy-trap")
    policy = Slipping(PriceIndex(case), 2e-4)
    truth = regret(policy, case, 400_000, seed=1000).revenue.mean
    results = [regret(policy, case, 200, seed).revenue for seed in range(100)]
    assert np.mean([abs(result.mean - truth) <= 2 * result.stderr for result in results]) < 0.85
    assert np.mean([result.interval()[0] <= truth <= result.interval()[1] for result in results]) >= 0.95


def test_a_revenue_that_rests_on_rare_luck_is_not_credited_to_an_idle_policy():
    case = scenario({"revenue": 100, "join_curve": [1, 0], "service_prob": 0.1, "initial_queue": 5}, arrival_prob=1)
    lost = regret(Always(0), case, 1000)
    assert lost.revenue.interval() == (0, lost.reference) != (0, 0)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "fold"), [("fleet", 15), ("food-court", 80)])
def test_the_price_indexs_variance_falls(name, fold):
    policy = PriceIndex(name)
    assert evaluate(policy, name, 500).returns.var() >= fold * regret(policy, name, 500).revenue.returns.var()


@pytest.mark.slow
@pytest.mark.thorough
def test_beyond_the_optimum_the_reference_is_a_bound_and_says_so():
    near = regret(Always(3), "market-hall", 10)
    assert near.reference_kind == "upper program bound"
    assert 195.97367 <= near.reference < 196.2
    case = random_scenario(60, 400)
    far, plain = regret(PriceIndex(case), case, 500), evaluate(PriceIndex(case), case, 500)
    assert (far.reference_kind, far.reference) == ("LP bound", solve_lp(case).upper_bound)
    assert far.revenue.mean == pytest.approx(plain.mean, abs=3.5 * plain.stderr)
    assert far.revenue.stderr < plain.stderr / 4


def test_bad_input_gets_the_errors_of_evaluate():
    with pytest.raises(TypeError, match="predict method"):
        regret(Greedy, "bistros")
    with pytest.raises(ValueError, match="episodes must be"):
        regret(Always(1), "bistros", 0)
    for action in (5, -1):
        with pytest.raises(ValueError, match=f"action {action} is out of range"):
            regret(Always(action), "bistros")
    huge = scenario({"revenue": 1, "join_curve": [1], "service_prob": 0.5, "initial_queue": 10**6}, horizon=1000)
    with pytest.raises(NotApplicable, match="use evaluate"):
        regret(Always(1), huge)
