import csv

import gymnasium as gym
import numpy as np
import pytest

import dsr_gym
from dsr_baselines import Greedy
from dsr_bench import leaderboard
from dsr_bench.statistics.intervals import compute_ratio
from dsr_gym.simulation.seed_ranges import Purpose, derive_seed
from examples import scenario
from factories import Always


def test_customer_metrics_match_closed_form_and_are_written_to_every_file(tmp_path):
    # 40% of the arrivals join, and nobody is served: one who joins in period t of 6 waits 7 - t.
    blocked_service = {"revenue": 1, "join_curve": [0.4], "capacity_pmf": [1], "initial_queue": 3}
    case = scenario(blocked_service, (2, 1, 1), arrival_prob=0.5)
    policies = {"stuck": lambda _: Always(1), "instant": lambda _: Always(2), "idle": lambda _: Always(0)}
    rows = {row.policy: row for row in leaderboard(case, policies, 20_000, out=tmp_path).rows}
    row = rows["stuck"]
    assert abs(row.joined_share - 0.4) < row.joined_share_margin < 0.005
    assert abs(row.mean_wait - 3.5) < row.mean_wait_margin < 0.03
    assert row.refunded_share == 1
    assert (rows["instant"].joined_share, rows["instant"].refunded_share, rows["instant"].mean_wait) == (1, 0, 0)
    assert (rows["idle"].joined_share, rows["idle"].refunded_share, rows["idle"].mean_wait) == (0, None, None)
    with (tmp_path / "results.csv").open(encoding="utf-8", newline="") as file:
        assert {record["policy"]: record["mean_wait"] for record in csv.DictReader(file)}["stuck"] == str(row.mean_wait)
    for name in ("results.md", "results.tex", "report.html"):
        assert f"{100 * row.joined_share:.2f} " in (tmp_path / name).read_text("utf-8")


def test_customer_metrics_match_wrapper_totals():
    (row,) = leaderboard("clinics", ["greedy"], 3000).rows
    envs, greedy = dsr_gym.VectorRecordTotals(gym.make_vec("DSR-v0", 3000, scenario="clinics")), Greedy("clinics")
    observations, _ = envs.reset(seed=derive_seed(0, Purpose.EVALUATION))
    for _ in range(48):
        observations, _, _, _, info = envs.step(greedy.predict(observations)[0])
    totals = info["totals"]
    assert row.joined_share == totals["joined"].sum() / totals["arrived"].sum()
    assert row.refunded_share == totals["refunded"].sum() / totals["joined"].sum()
    assert row.mean_wait == pytest.approx(np.average(totals["mean_wait"], weights=totals["joined"]))


@pytest.mark.parametrize(("seed_count", "seed_std"), [(1, 0), (3, 0.1)])
def test_ratio_margin_has_95_percent_coverage(seed_count, seed_std):
    rng, is_covered = np.random.default_rng(0), []
    for _ in range(2000):
        denominator = np.tile(rng.poisson(10, 200), (seed_count, 1))
        value, margin = compute_ratio(
            rng.binomial(denominator, rng.normal(0.5, seed_std, (seed_count, 1)).clip(0, 1)), denominator, None
        )
        is_covered.append(abs(value - 0.5) <= margin)
    assert 0.93 < np.mean(is_covered) < 0.97
