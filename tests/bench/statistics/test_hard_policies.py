"""Intervals for user policies that share random draws across a batch, or occasionally fail a whole episode."""

import numpy as np
import pytest

import oracle
from dsr_baselines import Greedy, regret
from dsr_bench import leaderboard
from dsr_bench.evaluation import episode_counts
from dsr_gym import evaluate
from examples import GENERAL, scenario
from factories import Always, SharedDrawPolicy, Slipping

SMALL = scenario((9, 0.5, 0.3), (4, 0.9, 0.5), horizon=4)
GREEDY = Greedy(SMALL)


def compute_coverage(intervals, true_mean):
    return np.mean([low <= true_mean <= high for low, high in intervals])


@pytest.mark.slow
@pytest.mark.thorough
@pytest.mark.parametrize("per_episode", [False, True], ids=["each period", "each episode"])
def test_interval_coverage_with_randomness_shared_in_a_batch(per_episode):
    mean = 0.8 * oracle.policy_value(SMALL, GREEDY)
    if not per_episode:
        mean = evaluate(Slipping(GREEDY, 0.2), SMALL, 4_000_000, seed=1000).mean
    plain = [evaluate(SharedDrawPolicy(GREEDY, 0.2, seed, per_episode), SMALL, 3000, seed) for seed in range(100)]
    regret_results = [
        regret(SharedDrawPolicy(GREEDY, 0.2, seed, per_episode), SMALL, 3000, seed).revenue for seed in range(100)
    ]
    for results in (plain, regret_results):
        assert compute_coverage([item.interval() for item in results], mean) >= 0.92
        std = np.std([item.mean for item in results])
        assert np.mean([item.stderr for item in results]) == pytest.approx(std, rel=0.2)
        # Taken as independent, the same episodes would give a much smaller standard error.
        assert np.mean([item.returns.std() / 3000**0.5 for item in results]) < std / 3


@pytest.mark.slow
def test_leaderboard_coverage_with_randomness_shared_in_a_batch(monkeypatch):
    monkeypatch.setattr(episode_counts, "_INITIAL_WORK", 0)
    greedy_value = oracle.policy_value(SMALL, GREEDY)
    joined = leaderboard(SMALL, ["greedy"], 1_000_000, seed=1000).rows[0].joined_share
    rows, false_positives, greedy_pairs = [], [], []
    for seed in range(60):
        policies = {
            "a": lambda _, seed=seed: SharedDrawPolicy(GREEDY, 0.2, seed, per_episode=True),
            "b": lambda _, seed=seed: SharedDrawPolicy(GREEDY, 0.2, 1000 + seed, per_episode=True),
        }
        (board,) = leaderboard(SMALL, ["greedy", policies], seed=seed).boards
        assert board.rows[0].episodes < board.rows[1].episodes
        rows += board.rows[1:]
        greedy_pairs += board.pairs[:2]
        false_positives.append(board.pairs[2].significant)
    assert compute_coverage([(row.low, row.high) for row in rows], 0.8 * greedy_value) >= 0.92
    assert compute_coverage([(pair.low, pair.high) for pair in greedy_pairs], 0.2 * greedy_value) >= 0.92
    assert np.mean([abs(row.joined_share - 0.8 * joined) <= row.joined_share_margin for row in rows]) >= 0.92
    assert np.mean(false_positives) <= 0.08


@pytest.mark.slow
@pytest.mark.parametrize(
    "estimator", [evaluate, lambda *arguments: regret(*arguments).revenue], ids=["evaluate", "regret"]
)
def test_interval_covers_unobserved_episode_failure(estimator):
    # The returns vary far less than the cost of one failed episode.
    steady = scenario((5, 1, 1), (4.9, 0.99, 0.99), horizon=30, arrival_prob=0.999)
    policy = Always(2)
    true_mean = 0.99 * evaluate(policy, steady, 200_000, seed=1000).mean
    results = [estimator(Slipping(policy, 0.01, True, seed), steady, 50, seed) for seed in range(100)]
    assert sum(item.mean - 3 * item.stderr > true_mean for item in results) > 25
    assert compute_coverage([item.interval() for item in results], true_mean) >= 0.95


def test_user_policy_episode_count_is_independent_of_returns(monkeypatch):
    monkeypatch.setattr(episode_counts, "_INITIAL_WORK", 0)
    policies = {"lapsing": lambda case: Slipping(Greedy(case), 0.002, True), "steady": lambda case: Slipping(GREEDY, 0)}
    rows = leaderboard(SMALL, ["greedy", policies]).rows
    assert {row.policy: row.episodes == 10_000 for row in rows} == {"greedy": False, "lapsing": True, "steady": True}


@pytest.mark.parametrize("episodes", [None, 1, 3, 2049, 10_007])
def test_stateful_policy_gets_constant_batch_size(episodes):
    class StatefulPolicy(Greedy):
        def predict(self, observation, state=None, episode_start=None, deterministic=True):
            sizes.add(len(observation))
            return super().predict(observation)

    sizes = set()
    if episodes:
        user_result, built_in_result = (
            evaluate(factory(GENERAL), GENERAL, episodes).returns for factory in (StatefulPolicy, Greedy)
        )
        np.testing.assert_array_equal(user_result, built_in_result)
    else:
        (row,) = leaderboard(GENERAL, {"mine": StatefulPolicy}).rows
        assert row.mean == regret(Greedy(GENERAL), GENERAL).revenue.mean
    assert len(sizes) == 1


def test_padding_episodes_are_excluded_from_metrics():
    user_result, built_in_result = (
        leaderboard("bistros", [item], 901).boards[0] for item in ({"m": lambda s: Slipping(Greedy(s), 0)}, "greedy")
    )
    assert (user_result.rows[0].mean, user_result.rows[0].mean_wait) == (
        built_in_result.rows[0].mean,
        built_in_result.rows[0].mean_wait,
    )
    assert user_result.behaviour["m"] == built_in_result.behaviour["greedy"]
    np.testing.assert_allclose(user_result.losses["m"].by_choice, built_in_result.losses["greedy"].by_choice)


def test_built_in_policy_with_patched_predict_counts_as_user_policy():
    plain, patched = Greedy("bistros"), Greedy("bistros")
    patched.predict = plain.predict
    built_in_result, user_result = (regret(policy, "bistros", 500).revenue for policy in (plain, patched))
    assert (
        built_in_result.mean - built_in_result.interval()[0]
        < 0.2
        < 3.84 / 500 * user_result.mean
        < user_result.mean - user_result.interval()[0]
    )
