import numpy as np
import pytest
from scipy import stats

import oracle
from dsr_baselines import Greedy, Optimal, ShortestWait, regret
from dsr_bench import leaderboard
from dsr_bench.methods.registry import BASELINES
from dsr_bench.reports.ranking_tables import build_board_table
from dsr_bench.statistics.intervals import ReturnSample, compute_difference, compute_interval
from examples import EDGES, GENERAL
from factories import Always, Slipping


def contains_value(estimate, exact):
    return estimate.low <= exact <= estimate.high


def make_unbounded_sample(returns):
    return ReturnSample(returns + 100, 200, max_decision_loss=0)


@pytest.mark.slow
def test_interval_and_difference_have_95_percent_coverage():
    policies, optimum = (ShortestWait(GENERAL), Greedy(GENERAL)), oracle.value(GENERAL)
    first, second = (oracle.policy_value(GENERAL, policy) for policy in policies)
    is_covered = []
    for seed in range(1000):
        a, b = (
            ReturnSample(regret(policy, GENERAL, 200, seed).revenue.returns[None], optimum, 4) for policy in policies
        )
        is_covered.append(
            [contains_value(compute_interval(a), first), contains_value(compute_difference(a, b), first - second)]
        )
    np.testing.assert_allclose(np.mean(is_covered, axis=0), 0.95, atol=0.02)


@pytest.mark.slow
def test_interval_coverage_with_three_training_seeds():
    rng = np.random.default_rng(0)
    samples = (rng.normal(size=(3, 1)) + rng.normal(size=(1, 400)) + rng.normal(size=(3, 400)) for _ in range(4000))
    intervals = [compute_interval(make_unbounded_sample(sample)) for sample in samples]
    # The upper end includes the seed margin, so only the lower one misses as often as Student's.
    assert np.mean([estimate.low > 100 for estimate in intervals]) == pytest.approx(0.025, abs=0.01)
    assert np.mean([estimate.high < 100 for estimate in intervals]) <= 0.025


def test_seed_stderr_matches_bootstrap():
    means = np.array([1.0, 2.5, 2.0, 7.0])
    resampled = stats.bootstrap([means], np.mean, n_resamples=100_000, method="percentile", rng=0).standard_error
    stderr = compute_interval(make_unbounded_sample(np.tile(means[:, None], 10))).stderr
    assert stderr == pytest.approx(resampled * np.sqrt(4 / 3), rel=0.01)


def test_difference_within_bias_is_not_significant():
    best, returns = ReturnSample(np.full((1, 1000), 10.0), 10, 1, is_exact=True), 10 - np.linspace(0, 2e-6, 1000)[None]
    assert (
        compute_difference(best, ReturnSample(returns, 10, 1)).low
        > 0
        > compute_difference(best, ReturnSample(returns, 10, 1, bias=5e-6)).low
    )
    assert compute_interval(ReturnSample(returns, 10, 1, bias=5e-6)).high == 10


@pytest.mark.slow
def test_share_never_exceeds_exact_reference():
    results = leaderboard(
        ["clinics", "index-trap", "food-court", *EDGES.values()],
        [name for name in BASELINES if name != "as-logged"],
        episodes=30,
    )
    for row in results.rows:
        assert row.reference_kind == "optimum"
        if row.status == "ok" and row.reference:
            assert row.mean <= row.high <= row.reference
            assert row.share <= 1
        if row.policy == "optimal" and row.reference:
            assert (row.share, row.rank, row.guarantee, row.low) == (1, 1, 1, row.high)


def test_zero_sampled_regret_does_not_claim_optimality():
    results = leaderboard("three-services", ["optimal", {"rare": lambda case: Slipping(Optimal(case), 1e-6)}], 500)
    (board,), (best, rare) = results.boards, results.rows
    assert (best.policy, rare.mean, rare.guarantee) == ("optimal", best.mean, None)
    # A policy that fails one episode in 136 shows no failure in 2.5% of such samples.
    assert rare.low <= best.mean * (1 - 1 / 136)
    assert rare.behind_best_high >= best.mean / 136
    assert "does not prove" in rare.note
    assert [cells[3] for cells in build_board_table(board).rows] == ["100.000%", "≈100%"]


def test_insignificant_difference_gives_tied_ranks():
    policies = ["optimal", "greedy", {"same": Greedy, "idle": lambda scenario: Always(0)}]
    (board,) = leaderboard("bistros", policies, episodes=300).boards
    assert [(row.policy, row.rank, row.worst_rank) for row in board.rows] == [
        ("optimal", 1, 1),
        ("greedy", 2, 3),
        ("same", 2, 3),
        ("idle", 4, 4),
    ]
    best, greedy = board.rows[:2]
    assert greedy.behind_best == pytest.approx(best.mean - greedy.mean)
    identical_pair = next(pair for pair in board.pairs if (pair.policy, pair.other) == ("greedy", "same"))
    assert identical_pair.stderr == 0 < greedy.stderr


def test_summary_counts_inapplicable_scenarios():
    results = leaderboard(["greedy-trap", "clinics"], ["greedy", "qptas"], episodes=2000)
    greedy, qptas = results.summary
    assert (greedy.played, greedy.worst_scenario, qptas.played) == (2, "greedy-trap", 1)
    assert (greedy.mean_share, greedy.worst_share) == pytest.approx((0.8846, 0.8294), abs=0.01)
    assert (greedy.profile[0.8], greedy.profile[0.9], greedy.profile[0.95], qptas.profile[0.8]) == (1, 0.5, 0, 0.5)
