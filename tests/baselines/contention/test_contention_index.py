import pickle

import numpy as np
import pytest

import oracle
from dsr_baselines import ContentionIndex, Optimal, PriceIndex, regret, solve_lp
from dsr_baselines.contention.offers import SLICES, Adjustment, Leaders, Offers, find_leaders
from dsr_baselines.policies.price_index import IndexTable
from dsr_gym import InputWarning, Scenario, load_scenario, random_scenario
from dsr_gym.simulation.batch import Simulator
from dsr_gym.simulation.model_arrays import model_of
from dsr_gym.simulation.seed_ranges import Purpose
from examples import BRUTE_FORCE, GENERAL, awkward

HERDING = random_scenario(30, 180, 3, load=0.2, herding=True)


def actions_of(policy, case):
    return np.array([actions for _, _, actions, _ in oracle.trace(policy, case, 20)])


@pytest.mark.parametrize("name", ["index-trap", "pop-ups", "food-trucks"])
def test_it_solves_the_scenarios_on_which_the_price_index_fails(name):
    # In food-trucks, one of eight identical trucks must keep the crowd while the others stay empty.
    optimum = Optimal(name).value
    assert regret(PriceIndex(name), name, 2000).revenue.mean < 0.95 * optimum
    assert regret(ContentionIndex(name), name, 2000).revenue.mean > 0.995 * optimum


def test_with_many_crowds_it_beats_the_price_index():
    ours, theirs = (regret(rule(HERDING), HERDING, 500).revenue.mean for rule in (ContentionIndex, PriceIndex))
    assert ours > 1.01 * theirs


@pytest.mark.slow
def test_by_the_oracle_it_is_never_much_below_the_price_index():
    leads = []
    for case in [*map(awkward, range(30)), *BRUTE_FORCE]:
        lead = oracle.policy_value(case, ContentionIndex(case)) - oracle.policy_value(case, PriceIndex(case))
        leads.append(lead / (oracle.value(case) or 1))
    assert -0.001 < min(leads) <= 0.005 < max(leads)


def test_the_seed_decides_the_policy_and_a_copy_plays_the_same():
    first, again, other = (ContentionIndex(HERDING, seed) for seed in (1, 1, 2))
    assert (actions_of(first, HERDING) == actions_of(pickle.loads(pickle.dumps(again)), HERDING)).all()
    assert (actions_of(first, HERDING) != actions_of(other, HERDING)).any()


def test_it_simulates_only_episodes_of_its_own_and_decides_on_new_ones(monkeypatch):
    batches, seed = [], Simulator.seed
    monkeypatch.setattr(Simulator, "seed", lambda self, seeds: (batches.append(set(seeds)), seed(self, seeds)))
    ContentionIndex("index-trap")
    assert {each >> 60 for batch in batches for each in batch} == {Purpose.PLANNING}
    assert batches[-1] == batches[-2]
    assert not batches[-1] & set().union(*batches[:-2])


def test_offers_at_the_lps_prices_give_the_price_index():
    index = PriceIndex(GENERAL)
    table = Offers(model_of(GENERAL), index._longest_queue, index.lp.prices).index()
    expected = index._index.gains[:, :, index._index.column]
    np.testing.assert_allclose(table.gains[:, :, table.column], expected, atol=1e-5)


def test_each_service_learns_the_distribution_of_the_best_other_gain():
    rng, case, episodes = np.random.default_rng(0), random_scenario(5, 3), 6 * SLICES
    gains = rng.integers(-3, 6, (3, 4, 5)).astype(float)
    queues = rng.integers(4, size=(episodes, 5)).astype(np.int32)
    leaders = Leaders(np.empty(episodes, np.int64), np.empty(2 * episodes))
    find_leaders(IndexTable(gains, model_of(case).kind), 1, queues, leaders)
    offers = Offers(model_of(case), 3, np.full(3, 2.0))
    offers.learn(1, leaders, Adjustment(spread=0.5, markup=1.1, step=0.25))

    bids = np.column_stack([np.zeros(episodes), gains[1, queues, np.arange(5)]])
    assert (leaders.actions == bids.argmax(axis=1)).all()
    for service in range(5):
        slices = np.sort(np.delete(bids, service + 1, axis=1).max(axis=1)).reshape(SLICES, -1).mean(axis=1)
        target = 1.1 * (slices + slices.mean()) / 2
        np.testing.assert_allclose(offers.values[1, :, service], 0.75 * 2 + 0.25 * target, rtol=1e-6)


def test_thousands_of_identical_services_need_only_a_few_columns():
    services = [{"revenue": revenue, "join_curve": [0.2, 0.9, 0], "service_prob": 0.1} for revenue in (4, 5)] * 1000
    case = Scenario(horizon=10, arrival_prob=1, services=services)
    column = Offers(model_of(case), 2, np.zeros(10)).index().column
    assert column[::2].tolist() == [*range(16), *[16] * 984]
    assert column[1::2].tolist() == [*range(17, 33), *[33] * 984]


def test_with_more_pairs_than_columns_for_twins_the_first_pairs_are_told_apart():
    case = Scenario(horizon=10, arrival_prob=1, services=random_scenario(40, 10, herding=True).services * 2)
    column = Offers(model_of(case), 2, np.zeros(10)).index().column
    assert (column[:40] != column[40:]).tolist() == [True] * 32 + [False] * 8


def test_bad_arguments_are_named_and_an_unplanned_queue_is_warned_of():
    with pytest.raises(ValueError, match="seed"):
        ContentionIndex(GENERAL, seed=-1)
    with pytest.raises(ValueError, match="lp must be what solve_lp gave for this scenario"):
        ContentionIndex(GENERAL, lp=solve_lp("bistros"))
    case = load_scenario("call-centre")
    with pytest.warns(InputWarning, match="ContentionIndex has planned for no queue this long"):
        ContentionIndex(case).predict(oracle.observation(case, 3, [30] * case.n_services))
