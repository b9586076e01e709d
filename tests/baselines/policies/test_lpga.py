import math

import numpy as np
import pytest

import oracle
from dsr_baselines import LPGA, QPTAS, solve_lp
from dsr_gym import DSREnv, evaluate, load_scenario, random_scenario
from dsr_gym.simulation.model_arrays import model_of
from examples import EDGES, GENERAL, scenario

FLOOR = 1 - 1 / math.e
BATCHES = scenario(
    *(
        {"revenue": 4 + j, "join_curve": [1, 0.8, 0.5, 0.3, 0], "capacity_pmf": [0.8, 0.04, 0.06, 0.1]}
        for j in range(3)
    ),
    horizon=25,
    arrival_prob=1,
)
CASES = {
    "bistros": load_scenario("bistros"),
    "general": GENERAL,
    "batches": BATCHES,
    "random": random_scenario(5, 20, 3, general=True),
    **EDGES,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_virtual_queues_dominate_and_have_the_lps_marginals(name):
    case = CASES[name]
    policy = LPGA(case)
    occupancy = policy.lp.occupancy()
    for t, observations, _, state in oracle.trace(policy, case, 30_000):
        assert (observations[:, :-2] <= state[0]).all()
        if t % 4 == 2 or t == case.horizon - 1:
            for j in range(case.n_services):
                oracle.assert_distribution(state[0][:, j].tolist(), dict(enumerate(occupancy[t, :, j])))


def test_virtual_queues_are_independent():
    """The real ones are not, because the services compete for one recommendation."""
    case = scenario((5, 0.9, 0.3), (4, 0.9, 0.3), (3, 0.9, 0.4), horizon=8, arrival_prob=1)
    policy = LPGA(case)
    *_, (t, _, _, state) = oracle.trace(policy, case, 100_000)
    first, second, third = policy.lp.occupancy()[t].T
    product = np.einsum("i,j,k->ijk", first, second, third)
    oracle.assert_distribution(list(map(tuple, state[0].tolist())), dict(np.ndenumerate(product)))


@pytest.mark.parametrize("name", CASES)
def test_the_mean_is_at_least_the_guaranteed_share_of_the_lp(name):
    policy = LPGA(CASES[name])
    result = evaluate(policy, CASES[name], 20_000)
    assert result.mean - 4 * result.stderr >= FLOOR * policy.lp.value
    assert FLOOR * (1 - 1e-4) <= policy.guarantee <= FLOOR


def test_contention_brings_it_to_the_floor():
    """Each of 50 services is active with chance 1/50, so some service is with chance 1 − (1 − 1/50)^50."""
    case = scenario({"revenue": 1, "join_prob": 1, "service_prob": 1, "count": 50}, horizon=10, arrival_prob=1)
    assert solve_lp(case).value == pytest.approx(10)
    result = evaluate(LPGA(case), case, 20_000)
    oracle.assert_mean(result, 10 * (1 - 0.98**50))
    assert FLOOR < result.mean / 10 < FLOOR + 0.01


def test_no_active_service_is_worth_more_than_the_chosen_one():
    """A service is surely active where θ = 1 and its real queue is its virtual one."""
    case = load_scenario("bistros")
    policy, worth, services = LPGA(case), model_of(case).expected_rewards.table, np.arange(case.n_services)
    theta, contested = policy.lp.recommendation(), 0
    for t, observations, actions, state in oracle.trace(policy, case, 2000):
        queues = observations[:, :-2].astype(int)
        active = (queues == state[0]) & (theta[t, queues, services] == 1)
        values = np.pad(worth[t, queues, services], ((0, 0), (1, 0)))
        assert (values[np.arange(len(actions)), actions] >= (values[:, 1:] * active).max(axis=1)).all()
        contested += (active.sum(axis=1) > 1).sum()
    assert contested > 1000


def episode(policy, seed, carry, deterministic=True):
    env, state, actions = DSREnv("greedy-trap"), None, []
    observation, over = env.reset(seed=seed)[0], False
    while not over:
        action, state = policy.predict(observation, state if carry else None, deterministic=deterministic)
        observation, _, over, _, _ = env.step(action)
        actions.append(int(action))
    return actions


@pytest.mark.parametrize("method", [LPGA, QPTAS])
def test_the_common_loop_plays_as_the_one_that_carries_the_state(method):
    plain, carrying = method("greedy-trap", seed=1), method("greedy-trap", seed=1)
    for seed in range(3):
        assert episode(plain, seed, False) == episode(carrying, seed, True, deterministic=False)


@pytest.mark.parametrize("method", [LPGA, QPTAS])
def test_an_observation_that_cannot_follow_is_refused(method):
    case = load_scenario("greedy-trap")
    policy = method(case)
    with pytest.raises(ValueError, match="from its first observation"):
        policy.predict(oracle.observation(case, 1, (0, 0, 0)))
    _, state = policy.predict(oracle.observation(case, 0, (0, 0, 0)))
    for t, queues, message in [
        (2, (0, 0, 0), "next period"),
        (1, (0, 2, 0), "a queue changed"),
        (0, (1, 0, 0), "initial queues"),
    ]:
        with pytest.raises(ValueError, match=message):
            policy.predict(oracle.observation(case, t, queues))
    with pytest.raises(ValueError, match="never returns"):
        policy.predict(oracle.observation(case, 1, (0, 0, 0)), state._replace(action=np.array([99])))
