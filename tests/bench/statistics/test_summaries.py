import numpy as np
import pytest
from scipy import stats

from dsr_bench import Row
from dsr_bench.evaluation.reference import Reference
from dsr_bench.reports.charts import build_budget_chart
from dsr_bench.reports.summary_tables import build_all_tables, build_comparison_table
from dsr_bench.statistics.aggregation import Leaderboard
from dsr_bench.statistics.intervals import compute_scenario_interval, compute_t_interval
from dsr_bench.statistics.records import Board


def make_suite(shares, margin=0.0):
    """`shares` has a list for each (policy, steps). A share of None is a failure."""
    boards = []
    for index, scenario_shares in enumerate(zip(*shares.values(), strict=True)):
        common_fields = {"scenario": f"s{index}", "scenario_hash": str(index), "episodes": 9, "seed": 0, "reference": 1}
        rows = []
        for (policy, steps), share in zip(shares, scenario_shares, strict=True):
            score_fields = {"status": "error", "note": "it broke"}
            if share is not None:
                score_fields = {"status": "ok", "mean": share, "share": share, "low": share - margin, "high": share}
            rows.append(Row(policy=policy, steps=steps, **score_fields, **common_fields))
        empty_fields = {"pairs": [], "service_groups": [], "periods": [], "behaviour": {}, "description": ""}
        board_fields = {"scenario": f"s{index}", "n_services": 1, "horizon": 1, "reference": Reference(optimum=1)}
        boards.append(Board(rows=rows, suite="mine, draw 0", **board_fields, **empty_fields))
    return Leaderboard(epsilon=0.1, versions={}, boards=boards)


def test_symmetric_sample_gets_t_interval():
    shares = [0.7, 0.75, 0.8, 0.85, 0.9]
    (summary,) = make_suite({("a", None): shares}).summary
    assert (summary.low, summary.high) == pytest.approx(stats.ttest_1samp(shares, 0).confidence_interval())


def test_scenario_interval_coverage_with_skewed_shares():
    suites = 1 - np.random.default_rng(0).gamma(0.5, 0.04, (2000, 20))
    t_intervals, corrected_intervals = (
        [estimator(suite) for suite in suites] for estimator in (compute_t_interval, compute_scenario_interval)
    )
    assert np.mean([interval.low <= 0.98 <= interval.high for interval in t_intervals]) < 0.91
    assert 0.94 < np.mean([interval.low <= 0.98 <= interval.high for interval in corrected_intervals]) < 0.98


def test_interval_is_at_least_as_wide_as_episode_margins():
    results = make_suite({("a", None): [1.0] * 4, ("b", None): [0.999] * 4}, margin=0.01)
    assert (results.summary[0].low, results.summary[0].high) == (pytest.approx(0.99), 1)
    assert not results.comparisons[0].significant
    assert make_suite({("a", None): [0.9]}).summary[0].low is None


def test_methods_are_paired_by_scenario_and_ranked_within_their_budget():
    base = np.array([0.5, 0.6, 0.7, 0.8, 0.9])
    noise = np.array([0.001, -0.001, 0, 0.001, -0.001])
    results = make_suite(
        {
            ("a", 100): base + 0.01 + noise,
            ("b", 100): base,
            ("c", 100): base - 0.0001 + noise,
            ("b", 1000): base + 0.05,
            ("broken", 1000): [0.99, None, 0.99, 0.99, 0.99],
            ("greedy", None): base,
        }
    )
    (table,) = build_all_tables(results)
    assert [row[:3] for row in table.rows] == [
        ["100", "1", "a"],
        ["100", "2-3", "b"],
        ["100", "2-3", "c"],
        ["1,000", "", "b"],
        ["1,000", "", "broken, on 4 of 5"],
        ["none", "", "greedy"],
    ]
    assert table.notes[0] == "broken (1,000 steps) failed on 1 scenario, first on s1: it broke"
    pairs = {tuple(row[:2]): row[3] for row in build_comparison_table("", results).rows}
    assert (pairs["b (1,000 steps)", "b (100 steps)"], pairs["a (100 steps)", "greedy"]) == ("5.00", "1.00")
    assert ("b (1,000 steps)", "a (100 steps)") not in pairs

    chart = build_budget_chart(results)
    curves = {chart.labels[curve.color_index]: curve for curve in chart.plots[0].curves}
    assert {name: len(curve.segments) for name, curve in curves.items()} == {"a": 0, "b": 1, "c": 0}
    ((start, end),) = curves["b"].segments
    assert (start.x < end.x, start.y > end.y, start.low > start.y > start.high) == (True, True, True)
    assert chart.plots[0].thresholds == [(3, start.y)]


def make_suite_with_agents(shares, one_agent=True, others=None):
    """A suite on which the method "m" has a row of `shares` for each of its agents."""
    results = make_suite({("m", None): shares.mean(axis=0)} | (others or {}))
    for board, agent_shares in zip(results.boards, shares.T, strict=True):
        group_row = board.rows[0]
        group_row.one_agent = one_agent
        for seed, share in enumerate(agent_shares):
            board.rows.append(group_row.model_copy(update={"policy": f"m {seed}", "group": "m", "share": share}))
    return results


def test_shared_agent_variance_does_not_average_out():
    rng = np.random.default_rng(0)
    coverage_counts = {True: 0, False: 0}
    for _ in range(200):
        shares = 0.9 + rng.normal(0, 0.03, (3, 1)) + rng.normal(0, 0.01, 20) + rng.normal(0, 0.005, (3, 20))
        for one_agent in coverage_counts:
            (summary,) = make_suite_with_agents(shares, one_agent).summary
            coverage_counts[one_agent] += summary.low <= 0.9 <= summary.high
    assert 186 <= coverage_counts[True] <= 198
    assert coverage_counts[False] < 70


def test_difference_within_shared_agent_variance_is_not_significant():
    base = np.linspace(0.7, 0.8, 20)
    shares = base + np.array([[-0.01], [0.01], [0.03]])
    for one_agent in (True, False):
        (pair,) = make_suite_with_agents(shares, one_agent, {("greedy", None): base}).comparisons
        assert pair.significant != one_agent
    (pair,) = make_suite_with_agents(shares, True, {("greedy", None): base}).comparisons
    assert pair.low == pytest.approx(stats.ttest_1samp([-0.01, 0.01, 0.03], 0).confidence_interval().low)
