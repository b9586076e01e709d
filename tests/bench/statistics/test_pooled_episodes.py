"""Pooled episodes across the scenarios of a suite, and the stored references."""

from dataclasses import asdict

import numpy as np
import pytest

from dsr_baselines import Optimal
from dsr_bench import leaderboard
from dsr_bench.evaluation.reference import compute_bracket, compute_lp, compute_reference, get_stored_reference
from dsr_bench.execution.jobs import JobContext
from dsr_gym import draw_suite, load_scenario
from dsr_gym.scenario.drawn_suites import DRAWN_SUITES
from dsr_gym.simulation.batch import Simulator
from factories import Always
from trainers import bandit

SMALL = ["random-standard-0-04", "random-standard-0-08"]


def get_reference_values(reference):
    return {name: value for name, value in asdict(reference).items() if value is not None}


class BatchSizeRecorder(Always):
    def __init__(self):
        super().__init__(1)
        self.sizes = []

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        if episode_start[0]:
            self.sizes.append(len(observation))
        return super().predict(observation)


def test_suite_scenario_uses_large_batches_unless_episode_count_is_explicit():
    pooled, explicit = BatchSizeRecorder(), BatchSizeRecorder()
    rows = leaderboard(SMALL[0], ["greedy", {"mine": lambda _: pooled}]).rows
    assert [(row.episodes, row.pooled) for row in rows] == [(4000, True), (1000, True)]
    # Two more batches check for state that leaks between episodes.
    assert pooled.sizes == [200] * (5 + 2)
    rows = leaderboard(SMALL[0], ["greedy", {"mine": lambda _: explicit}], 500).rows
    assert ([(row.episodes, row.pooled) for row in rows], set(explicit.sizes)) == ([(500, False)] * 2, {10})
    renamed = load_scenario(SMALL[0]).to_dict() | {"name": "mine"}
    assert not leaderboard(renamed, "greedy").rows[0].pooled


def test_suite_scenarios_use_distinct_seeds(monkeypatch):
    seeds, seed = [], Simulator.seed
    monkeypatch.setattr(
        Simulator, "seed", lambda self, batch_seeds: seeds.append(batch_seeds) or seed(self, batch_seeds)
    )
    leaderboard(SMALL, "greedy", seed=5)
    assert sum(map(len, seeds)) == len({episode_seed for batch_seeds in seeds for episode_seed in batch_seeds}) >= 8000


def test_rare_event_margin_uses_pooled_episode_count():
    class Mine(Optimal):
        pass

    (summary,) = leaderboard(SMALL, {"mine": Mine}).summary
    assert (summary.mean_share, 1 - summary.low) == pytest.approx((1, 3.84 / 2000), rel=0.01)
    # With an explicit count, episodes have the same seeds on every scenario, so one event may be missing from them all.
    (summary,) = leaderboard(SMALL, {"mine": Mine}, 1000).summary
    assert 1 - summary.low == pytest.approx(3.84 / 1000, rel=0.01)


def test_every_test_scenario_has_a_stored_reference():
    scenarios = [scenario for name in DRAWN_SUITES for scenario in draw_suite(name)]
    assert all(get_stored_reference(scenario).reference.proven > 0 for scenario in scenarios)
    assert get_stored_reference(scenarios[0].vary(horizon=scenarios[0].horizon + 1)) is None


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["random-standard-0-01", "random-standard-0-14", "random-herding-0-04", "random-herding-0-14", "food-court"]
)
def test_stored_reference_matches_solver(name):
    scenario, context = load_scenario(name), JobContext()
    lp = compute_lp(scenario, context)
    bracket = compute_bracket(scenario, context, lp)
    solved, stored = compute_reference(scenario, 0, 0, context, lp, bracket), get_stored_reference(scenario)
    # The LP is solved only to 1e-4, and processors differ within that.
    assert get_reference_values(stored.reference) == pytest.approx(get_reference_values(solved), rel=1e-4)
    assert (stored.bracket.value, stored.bracket.upper_bound) == pytest.approx(
        (bracket.value, bracket.upper_bound), 1e-12
    )
    assert np.array_equal([stored.bracket.caps, stored.bracket.lenient], [bracket.caps, bracket.lenient])


def test_stored_references_are_not_recomputed(monkeypatch):
    for name in ("compute_lp", "compute_bracket", "compute_reference"):
        monkeypatch.setattr(f"dsr_bench.runs.scenario_jobs.{name}", lambda *_: pytest.fail("solved again"))
    results = leaderboard(SMALL, trainers=[bandit], steps=1000, compare="published")
    assert [row.status for row in results.rows if not row.source] == ["ok", "ok"]
    assert {row.share for row in results.rows if row.policy == "optimal"} == {1}
