import numpy as np
import pytest

import oracle
from dsr_gym import DSRVectorEnv
from examples import GENERAL, RISING, scenario


def play(scenario, reward, actions, seed=0):
    envs = DSRVectorEnv(actions.shape[1], scenario, reward)
    envs.reset(seed=seed)
    return [envs.step(row) for row in actions]


def random_actions(scenario, copies, seed=0):
    return np.random.default_rng(seed).integers(scenario.n_services + 1, size=(scenario.horizon, copies))


@pytest.mark.slow
@pytest.mark.parametrize("case", [GENERAL, RISING], ids=["general", "rising"])
def test_transitions_have_the_papers_distribution(case):
    actions = random_actions(case, 100_000)
    before, checked = np.tile(oracle.initial(case), (100_000, 1)), 0
    for t, (observations, *_) in enumerate(play(case, "net", actions)):
        after = observations[:, :-2].astype(int)
        _, situation, counts = np.unique(
            before @ 32 ** np.arange(1, case.n_services + 1) + actions[t], False, True, True
        )
        for common in np.argsort(-counts)[:8]:
            rows = np.flatnonzero(situation == common)
            outcomes = list(zip(observations[rows, -1] == 1, map(tuple, after[rows].tolist()), strict=True))
            oracle.assert_distribution(
                outcomes, oracle.transitions(case, t, before[rows[0]].tolist(), actions[t, rows[0]])
            )
            checked += len(rows)
        before = after
    assert checked > 200_000


def test_a_customer_can_be_served_in_the_period_of_joining():
    ((observations, rewards, ended, truncated, info),) = play(
        scenario((7, 1, 1), horizon=1, arrival_prob=1), "completion", np.array([[1]])
    )
    assert observations.tolist() == [[0, 1, 1]]
    assert (rewards[0], ended[0], truncated[0], info["completed"][0, 0]) == (7, True, False, 1)


def test_net_and_completion_rewards_agree_in_every_episode_and_expected_on_average():
    actions = random_actions(GENERAL, 100_000)
    net, completion, expected = (
        sum(step[1] for step in play(GENERAL, form, actions)) for form in ("net", "completion", "expected")
    )
    np.testing.assert_allclose(net, completion, atol=1e-12)
    assert abs((net - expected).mean()) < 4 * (net - expected).std() / np.sqrt(len(net))
    assert expected.std() < 0.6 * net.std()


def test_initial_customers_bring_nothing():
    steps = play(GENERAL, "completion", np.zeros((GENERAL.horizon, 100), dtype=int))
    assert sum(step[4]["completed"].sum() for step in steps) > 200
    assert not any(step[1].any() for step in steps)


def test_randomness_does_not_depend_on_the_actions():
    flat = {"revenue": 1, "join_curve": [0.5], "capacity_pmf": [0.5, 0.3, 0.2], "initial_queue": 100}
    case = scenario(flat, flat | {"revenue": 2}, horizon=30, arrival_prob=0.7)
    first, second = (play(case, "net", np.maximum(random_actions(case, 50, seed), 1)) for seed in (1, 2))
    for key in ("arrived", "joined", "completed"):
        np.testing.assert_array_equal([step[4][key] for step in first], [step[4][key] for step in second])
    assert (first[-1][0] != second[-1][0]).any()


def test_draws_are_independent_across_periods_copies_and_services():
    busy = {"revenue": 1, "join_prob": 1, "service_prob": 0.5, "initial_queue": 1000, "count": 2}
    steps = play(scenario(busy, horizon=400, arrival_prob=0.5), "net", np.zeros((400, 500), dtype=int))
    draws = np.array([np.column_stack([s[4]["arrived"], s[4]["completed"]]) for s in steps]) * 2.0 - 1
    shifted = np.concatenate([draws[1:, 1:], draws[:-1, 1:], draws[1:, :-1]], axis=2).reshape(-1, 9)
    assert np.abs(np.corrcoef(shifted.T) - np.eye(9)).max() < 4.5 / np.sqrt(len(shifted))
