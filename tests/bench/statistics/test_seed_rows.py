import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from dsr_baselines import Greedy, Optimal, PriceIndex
from dsr_bench import leaderboard, load_results
from dsr_bench.statistics.intervals import ReturnSample, compute_difference, compute_interval
from dsr_bench.statistics.seeds import describe_bimodality
from examples import SAMPLES
from factories import Always, raise_key_error


@pytest.mark.slow
def test_list_of_factories_forms_a_seed_group():
    seeds = [lambda _: Always(1), lambda _: Always(2), lambda _: Always(3)]
    _, group_row, *members = leaderboard("bistros", ["greedy", {"mine": seeds}], 200, jobs=2).rows
    means = [row.mean for row in members]
    assert (group_row.policy, group_row.training_seeds) == ("mine", [0, 1, 2])
    assert [(row.policy, row.group) for row in members] == [(f"mine seed {seed}", "mine") for seed in range(3)]
    assert (group_row.mean, group_row.stderr) == pytest.approx(
        (np.mean(means), np.std(means, ddof=1) / np.sqrt(3)), rel=0.01
    )
    for invalid_factories, message in (([], "empty"), (seeds[:1] * 2, "twice"), ([seeds[0], 5], "not a factory")):
        with pytest.raises(ValueError, match=message):
            leaderboard("bistros", {"mine": invalid_factories})


def test_failed_seed_counts_as_zero_and_removes_the_rank():
    group_row, successful, failed = leaderboard("bistros", {"mine": [Greedy, raise_key_error]}, 20).rows
    assert (group_row.trainings, group_row.failed, group_row.rank, failed.status) == (2, 1, None, "error")
    assert group_row.mean == pytest.approx(successful.mean / 2)


@pytest.mark.slow
@pytest.mark.parametrize("seeds", [3, 5, 10])
@pytest.mark.parametrize("probability", [0.1, 0.3])
def test_interval_coverage_with_rare_training_success(seeds, probability):
    rng, true_mean, is_covered = np.random.default_rng(0), 75 + 24 * probability, []
    baseline = ReturnSample(np.full((1, 50), 80.0), 100, 1, is_exact=True)
    for _ in range(400):
        sample = ReturnSample(
            75 + 24 * (rng.random((seeds, 1)) < probability) + rng.normal(0, 0.5, (seeds, 50)), 100, 1
        )
        estimates = (
            (compute_interval(sample), true_mean),
            (compute_difference(sample, baseline), true_mean - 80),
            (compute_difference(baseline, sample), 80 - true_mean),
        )
        is_covered.append([estimate.low <= value <= estimate.high for estimate, value in estimates])
    assert np.mean(is_covered, axis=0).min() >= 0.92


def test_group_row_reports_seed_range_count_and_bimodality(dsr):
    results = leaderboard("bistros", {"mine": [Greedy, Optimal, lambda case: Greedy(case)]}, 500, out="results")
    group_row, failed, succeeded, _ = results.rows
    assert (group_row.lowest_seed_mean, group_row.highest_seed_mean) == (failed.mean, succeeded.mean)
    assert group_row.note.split("; ") == [
        "the interval rests on only 3 training seeds",
        f"the seeds fall into two groups, 2 near {failed.share:.1%} and 1 near 100.0%, "
        "so their mean describes none of them",
        "mine seed 0 and mine seed 2 play identically, "
        "which usually means that the seed was not passed to the training",
    ]
    for name in ("results.md", "report.html"):
        assert f"{100 * failed.share:.2f} to 100.00%" in Path("results", name).read_text("utf-8")
    close = leaderboard("bistros", {"mine": [Optimal, PriceIndex]}, 500).rows[0]
    assert close.note == "the interval rests on only 2 training seeds"


@pytest.mark.parametrize(
    ("shares", "is_bimodal"),
    [
        ([0.75, 0.76, 0.79, 0.99, 0.995], True),
        ([0.74, 0.99, 0.99], True),
        ([0.7, 0.8, 0.9], False),
        ([0.98, 0.98, 0.999], False),
        ([0.5, 0.99], False),
    ],
)
def test_bimodality_requires_a_wide_gap(shares, is_bimodal):
    assert bool(describe_bimodality(shares)) == is_bimodal


@pytest.mark.slow
@pytest.mark.parametrize("seeds", [(0, 1), (0, 0)])
def test_duplicate_weights_get_a_note(dsr, seeds):
    for name, seed in zip("ab", seeds, strict=True):
        record = shutil.copytree(SAMPLES / "run-1-plain", Path("runs", name)) / "run.json"
        record.write_text(json.dumps(json.loads(record.read_text()) | {"seed": seed}))
    printed = dsr("leaderboard", "clinics", "--policy=runs", "--episodes=20").out
    assert "runs/a and runs/b have the same weights, which usually means that the seed was not passed" in printed
    assert "play identically" not in printed
    assert len(load_results("results").rows) == (3 if seeds[1] else 2)
