import csv
import time

import numpy as np
import pytest

from dsr_agents.stored.shipped import PRETRAINED
from dsr_baselines import LPSolution
from dsr_baselines.lp.method_choice import solution_for
from dsr_baselines.policies.markov import MarkovPolicy
from dsr_bench import leaderboard
from dsr_bench.methods.registry import AGENTS, BASELINES, Baseline, Guarantee
from dsr_gym import random_scenario
from dsr_gym.evaluation.batches import built_in

PLANNING_SECONDS = 0.05


@built_in
class FirstService(MarkovPolicy):
    def __init__(self, scenario, *, lp=None):
        super().__init__(scenario)
        self.lp = solution_for(self.scenario, lp)
        time.sleep(PLANNING_SECONDS)

    def _choose(self, observation):
        return np.ones(len(observation.period), np.int64)


@pytest.fixture
def registered_baseline(monkeypatch):
    """The recipe of docs/contributing.md: one class, and one entry."""
    entry = Baseline(
        lambda context: FirstService(context.scenario, lp=context.lp),
        needs_lp=True,
        get_guarantee=lambda policy, context: Guarantee(share=0.125, proof="a toy argument"),
        is_default=lambda scenario: scenario.n_services > 2,
        access="model",
    )
    monkeypatch.setitem(BASELINES, "first", entry)


def test_new_baseline_shows_guarantee_and_planning_time(registered_baseline, dsr, tmp_path):
    outcome = dsr("leaderboard", "bistros", "--policy=first", "--episodes=50")
    (line,) = [line for line in outcome.out.splitlines() if " first " in line and "±" in line]
    assert "12.5%" in line
    assert "a toy argument" in " ".join(outcome.out.split())
    with (tmp_path / "results/results.csv").open(encoding="utf-8-sig") as file:
        (row,) = csv.DictReader(file)
    assert (row["guarantee"], row["proof"], row["access"]) == ("0.125", "a toy argument", "model")
    assert float(row["planning_seconds"]) >= PLANNING_SECONDS


def test_shared_lp_time_counts_as_planning_time(registered_baseline, monkeypatch):
    monkeypatch.setattr(LPSolution, "seconds", property(lambda lp: 1000.0, lambda lp, value: None), raising=False)
    planning = {row.policy: row.planning_seconds for row in leaderboard("bistros", ["first", "greedy"], 50).rows}
    assert planning["greedy"] < 1000 + PLANNING_SECONDS <= planning["first"]


@pytest.mark.parametrize("service_count", [2, 3])
def test_is_default_selects_scenarios(registered_baseline, service_count):
    rows = leaderboard(random_scenario(service_count, 5), episodes=20).rows
    assert ("first" in {row.policy for row in rows}) == (service_count > 2)


def test_every_pretrained_agent_has_an_entry():
    assert set(AGENTS) == set(PRETRAINED)
