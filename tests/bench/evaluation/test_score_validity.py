"""Failures, declared access and state that leaks between episodes are reflected in a row."""

import random
import time
import warnings

import numpy as np
import pandas as pd
import pytest

from cases.trainers.plain import learns_later, sometimes_fails
from dsr_baselines import LPGA, Optimal
from dsr_bench import TrainingTask, leaderboard
from dsr_gym import InputWarning
from dsr_gym.support.kernels import compilation
from examples import SAMPLES
from factories import Always, Slipping
from trainers import taking

SCENARIOS = ["bistros", "clinics", "index-trap"]


def train_with_poor_seed(task):
    """Return a poor policy for seed 1 on the first two scenarios."""
    return Always(2 if task.seed in [TrainingTask(name, 1, 1).seed for name in SCENARIOS[:2]] else 1)


def raise_on_poor_seed(task):
    if (policy := train_with_poor_seed(task)).action == 2:
        raise FloatingPointError("the loss is NaN")
    return policy


def pretrained(task):
    return Always(1)


pretrained.access = "pretrained"


def undeclared(task):
    warnings.warn("the loss is large", stacklevel=1)
    return Always(1)


@pytest.mark.parametrize("seeds", [1, 3])
def test_failure_never_raises_mean_or_gives_rank(seeds):
    trainers = [train_with_poor_seed, raise_on_poor_seed]
    results = leaderboard(SCENARIOS, [], 300, int(seeds == 1), trainers=trainers, steps=10, seeds=seeds)
    completed, failing = results.summary
    assert (completed.failed, failing.failed, failing.trainings, failing.played) == (0, 2, 3 * seeds, 3)
    assert [row.rank for row in results.rows if row.policy == "raise_on_poor_seed"] == [None, None, 1]
    second_seed = "train_with_poor_seed" if seeds == 1 else "train_with_poor_seed seed 1"
    lost_share = sum(row.share for row in results.rows if row.policy == second_seed and row.scenario != "index-trap")
    assert failing.mean_share == pytest.approx(completed.mean_share - lost_share / (3 * seeds))


@pytest.mark.slow
def test_suite_outputs_show_failures_access_warnings_and_sampling(dsr):
    trainers = [f"--trainer={__name__}:{name}" for name in ("sometimes_fails", "pretrained", "undeclared")]
    scenarios = ["random-standard-1-01", "random-standard-1-02"]
    outcome = dsr("leaderboard", *scenarios, "--policy=greedy", *trainers, "--seeds=2", "--episodes=20", "--stochastic")
    printed = " ".join(outcome.out.split())
    assert "sometimes_fails, 2 of 4 failed" in printed
    assert "undeclared (100,000 steps) warned on 2 scenarios: the loss is large" in printed
    assert "undeclared (100,000 steps) hardly used its budget" in printed
    assert "pretrained (100,000 steps) hardly used" not in printed
    assert "sampled" in outcome.out.splitlines()[0]
    suites = pd.read_csv("results/suites.csv").set_index("policy").rename(lambda name: name.rpartition(":")[2])
    assert suites.stochastic.all()
    assert suites.failed.to_dict() == {"greedy": 0, "sometimes_fails": 2, "pretrained": 0, "undeclared": 0}
    assert suites.access["pretrained"] == "pretrained"


def test_trainer_with_model_access_is_unranked():
    def planned(task):
        return Optimal("bistros")

    planned.access = "model"
    rows = leaderboard("bistros", [], 50, trainers={"planned": planned, "learned": taking(100)}, steps=100).rows
    assert [(row.policy, row.access, row.rank) for row in rows] == [
        ("planned", "model", None),
        ("learned", "simulator", 1),
    ]


def test_factory_declares_access():
    def factory(scenario):
        return Always(1)

    factory.access = "shaped"
    assert leaderboard("bistros", {"mine": factory}, 10).rows[0].access == "shaped"
    factory.access = "all"
    with pytest.raises(ValueError, match="pretrained"):
        leaderboard("bistros", {"mine": factory}, 10)


class RecurrentPolicy:
    """Keeps per-episode state in an attribute."""

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        if episode_start[0]:
            self.joined = np.zeros(len(observation))
        self.joined += observation[:, -1]
        return 1 + self.joined.astype(int) % 4, None


class RandomPolicy:
    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        return np.array([random.randint(1, 4) for _ in observation]), None


class BatchDependentPolicy:
    """Has no state, but its action depends on all episodes of the batch."""

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        return np.full(len(observation), 1 + int(observation[:, -1].sum()) % 4), None


class CallCountingPolicy:
    calls = 0

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        self.calls += 1
        return np.full(len(observation), 1 + self.calls % 3), None


def evaluate_row(policy):
    return leaderboard("bistros", {"mine": lambda _: policy}, 100).rows[0]


@pytest.mark.parametrize("create_policy", [RecurrentPolicy, RandomPolicy, lambda: Slipping(LPGA("bistros"), 0.1)])
def test_episode_state_and_random_actions_are_allowed(create_policy):
    row = evaluate_row(create_policy())
    assert (row.rank, row.warnings) == (1, [])


class SpaceSamplingPolicy:
    def __init__(self, task):
        self.env = task.env()

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        self.last_observation = np.array(observation)
        return np.array([self.env.action_space.sample() for _ in observation]), None


def test_policy_may_sample_the_action_space_of_its_training_env():
    (row,) = leaderboard("bistros", [], 100, trainers={"mine": SpaceSamplingPolicy}).rows
    assert (row.rank, row.warnings) == (1, [])


def test_policy_that_learns_during_evaluation_gets_no_score():
    (learning,) = leaderboard("bistros", [], 100, trainers=[learns_later]).rows
    batch_dependent = evaluate_row(BatchDependentPolicy())
    assert (learning.rank, learning.mean, batch_dependent.rank, batch_dependent.mean) == (None,) * 4
    assert "learns while it is scored" in learning.note
    assert "scored side by side" in batch_dependent.note


def test_inconclusive_leak_check_warns():
    with pytest.warns(InputWarning, match="cannot tell whether it learns"):
        row = evaluate_row(CallCountingPolicy())
    assert "cannot tell whether it learns" in row.note


def test_comparison_counts_failures_omitted_by_older_format():
    arguments = {"trainers": {"mine": sometimes_fails}, "steps": 500, "seeds": 3}
    results = leaderboard(["bistros", "clinics"], [], 20, compare=SAMPLES / "results-6-failed-seeds", **arguments)
    new, old = sorted((line for line in results.summary if line.steps), key=lambda line: line.source)
    assert (old.trainings, old.failed, old.mean_share) == (6, 1, pytest.approx(new.mean_share))
    assert [row.rank for row in results.boards[0].rows if row.steps and not row.group] == [None, None]


def test_planning_time_excludes_compilation():
    def simulate_compilation(task):
        with compilation._timed():
            time.sleep(0.5)
        return Always(1)

    (row,) = leaderboard("bistros", [], 10, trainers=[simulate_compilation]).rows
    assert row.planning_seconds < 0.5


def test_label_that_collides_with_row_name_is_rejected():
    policies = {"mine (100 steps)": lambda _: Always(0)}
    with pytest.raises(ValueError, match="mine"):
        leaderboard("bistros", policies, 10, trainers={"mine": taking(100)}, steps=100)
