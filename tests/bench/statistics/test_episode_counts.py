import numpy as np
import pytest

import oracle
from dsr_baselines import Greedy, Random, ShortestWait, regret
from dsr_bench import leaderboard
from dsr_bench.evaluation import episode_counts
from dsr_bench.evaluation.reference import get_stored_reference
from dsr_bench.reports.ranking_tables import build_board_table
from dsr_bench.statistics.intervals import ReturnSample, compute_difference
from dsr_gym import evaluate, load_scenario
from dsr_gym.simulation.seed_ranges import Purpose, derive_seed
from examples import GENERAL, scenario


@pytest.fixture
def minimal_initial_episodes(monkeypatch):
    monkeypatch.setattr(episode_counts, "_INITIAL_WORK", 0)


def get_width(low, high):
    return high - low


def test_interval_width_matches_plain_monte_carlo_with_default_episode_count(minimal_initial_episodes):
    policies = {"greedy": Greedy("clinics"), "random": Random("clinics"), "shortest-wait": ShortestWait("clinics")}
    (board,) = leaderboard("clinics", ["optimal", *policies]).boards
    rows = {row.policy: row for row in board.rows}
    for name, policy in policies.items():
        # The smallest pilot, of 200 episodes, can misjudge a width by a tenth.
        assert (
            0.7 < get_width(rows[name].low, rows[name].high) / get_width(*evaluate(policy, "clinics").interval()) < 1.15
        )
    assert rows["optimal"].episodes == 300 <= rows["greedy"].episodes < 1000
    # Its regrets are noisier than its rewards.
    assert rows["shortest-wait"].episodes >= 20_000
    assert f"300 to {rows['shortest-wait'].episodes:,} episodes" in build_board_table(board).title


def test_additional_episodes_continue_the_seed_sequence(minimal_initial_episodes):
    (board,) = leaderboard("clinics", ["shortest-wait"]).boards
    (row,) = board.rows
    (fixed_count_board,) = leaderboard("clinics", ["shortest-wait"], row.episodes).boards
    for name in ("mean", "low", "high", "mean_wait", "episodes"):
        assert getattr(row, name) == pytest.approx(getattr(fixed_count_board.rows[0], name), rel=1e-12)
    for name in ("over_time", "by_choice"):
        np.testing.assert_allclose(
            *(getattr(b.losses[row.policy], name) for b in (board, fixed_count_board)), rtol=1e-9
        )


def test_episode_count_depends_only_on_pilot_episodes(minimal_initial_episodes, monkeypatch):
    def evaluate_seeds():
        return [leaderboard(GENERAL, ["shortest-wait"], seed=seed).rows[0] for seed in range(12)]

    assert len({row.episodes for row in evaluate_seeds()}) > 1
    # With the pilot's episodes held fixed, only those that are averaged differ.
    monkeypatch.setattr(
        "dsr_bench.evaluation.evaluate.derive_seed",
        lambda seed, purpose: derive_seed(0 if purpose == Purpose.PILOT else seed, purpose),
    )
    fixed_pilot_rows = evaluate_seeds()
    assert (len({row.episodes for row in fixed_pilot_rows}), len({row.mean for row in fixed_pilot_rows})) == (1, 12)


def test_explicit_episode_count_and_seed_groups_disable_the_pilot(minimal_initial_episodes):
    assert {row.episodes for row in leaderboard("clinics", ["optimal", "greedy", "shortest-wait"], 700).rows} == {700}
    assert {row.episodes for row in leaderboard("clinics", {"seeds": [Greedy, ShortestWait]}).rows} == {10_000}


def test_zero_variance_policy_stops_at_default_episode_count(minimal_initial_episodes):
    deterministic_scenario = scenario((1, 1, 1), (2, 1, 1), arrival_prob=1)
    (row,) = leaderboard(deterministic_scenario, ["shortest-wait"]).rows
    assert (row.episodes, row.stderr) == (10_000, 0)


@pytest.mark.slow
def test_interval_coverage_with_pilot_episode_count(minimal_initial_episodes, monkeypatch):
    monkeypatch.setattr("dsr_bench.runs.benchmark.get_initial_episode_count", lambda scenario: 100)
    monkeypatch.setattr("dsr_bench.runs.benchmark.get_default_episode_count", lambda scenario: 2000)
    exact = oracle.policy_value(GENERAL, ShortestWait(GENERAL))
    rows = [leaderboard(GENERAL, ["shortest-wait"], seed=seed).rows[0] for seed in range(400)]
    assert len({row.episodes for row in rows}) > 3
    assert np.mean([row.low <= exact <= row.high for row in rows]) == pytest.approx(0.95, abs=0.03)


@pytest.mark.slow
@pytest.mark.thorough
@pytest.mark.parametrize("counts", [(150, 600), (600, 150), (500, 600)])
def test_difference_coverage_with_unequal_episode_counts(counts):
    policies, optimum = (ShortestWait(GENERAL), Greedy(GENERAL)), oracle.value(GENERAL)
    first, second = (oracle.policy_value(GENERAL, policy) for policy in policies)
    differences = []
    for seed in range(600):
        regrets = [regret(policy, GENERAL, count, seed) for policy, count in zip(policies, counts, strict=True)]
        differences.append(
            compute_difference(*(ReturnSample(result.revenue.returns[None], optimum, 4) for result in regrets))
        )
    # Both allowances for rare events are added, so it covers a little more.
    assert 0.94 <= np.mean([result.low <= first - second <= result.high for result in differences]) <= 0.985
    assert np.mean([result.stderr for result in differences]) == pytest.approx(
        np.std([result.mean for result in differences]), rel=0.08
    )


def test_common_episodes_stay_paired():
    returns = np.random.default_rng(0).normal(100, 1, (1, 1000))
    longer, shorter = (ReturnSample(returns[:, :count], 200, 0) for count in (1000, 900))
    assert compute_difference(longer, shorter).stderr == pytest.approx(np.sqrt(1 / 900 - 1 / 1000), rel=0.15)


def test_zero_regret_sample_keeps_rare_event_margin():
    zero_regret = ReturnSample(np.full((1, 100), 10.0), 10, 1)
    small_regret = ReturnSample(10 - np.random.default_rng(0).random((1, 1000)) / 10, 10, 1)
    assert compute_difference(zero_regret, small_regret).low < 0 < compute_difference(small_regret, zero_regret).high
    assert compute_difference(zero_regret, small_regret).high < 0.1


def test_large_scenario_stops_at_one_percent_relative_error(minimal_initial_episodes, monkeypatch):
    monkeypatch.setattr(episode_counts, "_LARGE_SCENARIO_WORK", 0)
    (row,) = leaderboard("clinics", ["shortest-wait"]).rows
    assert row.episodes < 3000
    assert get_width(row.low, row.high) / 2 == pytest.approx(0.01 * (row.reference - row.mean), rel=0.25)


@pytest.mark.slow
def test_regret_from_quick_program_is_unbiased():
    market = load_scenario("market-hall")
    bracket = get_stored_reference(market).bracket
    assert bracket.upper_bound < bracket.quick.upper_bound
    (board,) = leaderboard(market, ["greedy"], 3000).boards
    (row,) = board.rows
    assert sum(board.losses["greedy"].over_time) == pytest.approx(bracket.quick.upper_bound - row.mean)
    assert row.low < evaluate(Greedy(market), market, 200_000, seed=1).mean < row.high
