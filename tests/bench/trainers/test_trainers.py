import contextlib
import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from sb3_contrib import ARS
from stable_baselines3 import DQN, PPO

from dsr_baselines import Optimal
from dsr_bench import TrainingTask, leaderboard
from dsr_bench.methods.algorithm_registry import TRAINERS
from dsr_bench.trainers.count_bonus import CountBonus
from examples import scenario
from factories import Always
from trainers import bandit, taking


def run_trainers(trainers, steps=10_000, scenarios="bistros", **arguments):
    return leaderboard(scenarios, [], 100, trainers=trainers, steps=steps, **arguments).rows


def test_each_budget_has_one_row_per_seed_group():
    received_tasks = []

    def by_budget(task):
        received_tasks.append((task.steps, task.seed))
        return Always(1) if task.steps == 50 else Optimal("bistros")

    results = leaderboard(
        "bistros", {"fixed": lambda _: Always(1)}, 200, 5, trainers=[by_budget], steps=[500, 50], seeds=2
    )
    assert received_tasks == [(steps, TrainingTask("bistros", 1, seed).seed) for steps in (50, 500) for seed in (5, 6)]
    ranked = {(row.policy, row.steps): row for row in results.rows if not row.group}
    assert list(ranked) == [("by_budget", 500), ("fixed", None), ("by_budget", 50)]
    large, fixed, small = ranked.values()
    assert (large.share, small.mean) == (pytest.approx(1), pytest.approx(fixed.mean))
    assert (large.training_seeds, large.access, large.steps_used, fixed.steps_used) == ([5, 6], "simulator", 0, None)
    assert [(line.policy, line.steps) for line in results.summary] == list(ranked)


@pytest.mark.parametrize(
    ("step_count", "status", "rank"),
    [(10_000, "ok", 1), (12_000, "ok", 1), (12_010, "ok", None), (18_190, "ok", None), (10**9, "error", None)],
)
def test_overshoot_is_scored_up_to_limit_and_unranked_above_a_fifth(step_count, status, rank):
    (row,) = run_trainers({"mine": taking(step_count)})
    assert (row.status, row.rank, row.steps) == (status, rank, 10_000)
    assert row.steps_used == min(step_count, 18_200)
    assert (row.mean is None) == ("its budget is 10,000" in row.note) == (status == "error")
    assert ("over budget by more than a fifth" in row.note) == (status == "ok" and rank is None)


def test_suppressing_budget_exhausted_still_gives_error():
    def suppress_stop(task):
        with contextlib.suppress(BaseException):
            taking(10**9)(task)
        return Always(1)

    assert "its budget is" in run_trainers([suppress_stop])[0].note


@pytest.mark.slow
def test_sb3_rollout_overshoot_is_scored():
    def make_ppo_trainer(budget_factor):
        def trainer(task):
            model = PPO("MlpPolicy", task.sb3_env(64), n_steps=16, n_epochs=1, batch_size=1024, seed=task.seed)
            return model.learn(budget_factor * task.steps)

        return trainer

    def train_dqn(task):
        return DQN("MlpPolicy", task.sb3_env(200), train_freq=5, buffer_size=2000, seed=task.seed).learn(task.steps)

    def train_wrapped(task):
        model = PPO("MlpPolicy", task.sb3_env(2), n_steps=1024, n_epochs=1, batch_size=1024).learn(task.steps)
        return SimpleNamespace(model=model, predict=lambda *args, **kwargs: model.predict(*args, **kwargs))

    def train_ars(task):
        return ARS("LinearPolicy", task.env(), n_delta=2).learn(task.steps)

    rows = run_trainers(
        {
            "wrapped": train_wrapped,
            "ars": train_ars,
            "once": make_ppo_trainer(1),
            "twice": make_ppo_trainer(2),
            "dqn": train_dqn,
        },
        1100,
    )
    assert {row.policy: (row.status, row.steps_used, row.rank is not None) for row in rows} == {
        "wrapped": ("ok", 2048, False),
        "ars": ("ok", 1120, True),
        "once": ("ok", 2048, False),
        "twice": ("ok", 3072, False),
        "dqn": ("ok", 2000, False),
    }


def test_failing_trainer_gets_error_row_with_reason():
    def step_during_evaluation(task):
        env, policy = task.env(), Always(1)
        env.reset()
        policy.predict = lambda *_, **__: env.step(1)
        return policy

    trainers = {
        "raises": lambda task: 1 / 0,
        "forgets": lambda task: None,
        "late": step_during_evaluation,
        "fine": bandit,
    }
    trainers["bare"] = lambda task: PPO("MlpPolicy", task.env()).policy
    notes = {row.policy: row.note for row in run_trainers(trainers) if row.status == "error"}
    assert list(notes) == ["raises", "forgets", "late", "bare"]
    assert "return the SB3 model itself" in notes["bare"]
    assert "ZeroDivisionError" in notes["raises"]
    assert "test_trainers.py, line" in notes["raises"]
    assert "must return a policy" in notes["forgets"]
    assert "training is over" in notes["late"]


@pytest.mark.slow
def test_output_files_record_budget(dsr):
    outcome = dsr(
        "leaderboard", "bistros", "clinics", "--policy=greedy", "--trainer=trainers:bandit", "--steps=1e3,2_000"
    )
    assert (outcome.status, "trainers:bandit (2,000 steps)" in outcome.out) == (0, True)
    rows, summary = pd.read_csv("results/results.csv"), pd.read_csv("results/summary.csv")
    assert rows.steps.dropna().sort_values().tolist() == [1000, 1000, 2000, 2000]
    assert set(rows.steps_used.dropna()) == {4 * 40, 4 * 48}
    assert (summary.low < summary.mean_share).all()
    assert json.loads(Path("results/results.json").read_text())["format"] == 9
    assert "The share against the budget" in Path("results/report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("arguments", "expected_message"),
    [
        (["--trainer=sb3-pp"], "did you mean 'sb3-ppo'"),
        (["--trainer=sb3-ppo", "--steps=100,000"], "write 100000"),
        (["--trainer=sb3-ppo", "--steps=250,500"], "one budget or several"),
        (["--trainer=sb3-ppo", "--steps=100.000"], "whole numbers"),
        (["--trainer=sb3-ppo", "--steps=100,000,1000000"], "whole numbers"),
        (["--trainer=sb3-ppo", "--steps=0"], "--steps must be"),
        (["--trainer=sb3-ppo", "--seeds=0"], "--seeds must be"),
        (["--steps=1000"], "are for trainers"),
        (["--draw=1"], "only for the suites"),
    ],
)
def test_invalid_trainer_options_are_reported(dsr, arguments, expected_message):
    dsr("leaderboard", *arguments).assert_mistake(expected_message)


@pytest.mark.slow
def test_every_built_in_trainer_learns():
    """The service with the highest revenue is the worst choice, and a random policy earns less than half."""
    case = scenario((9, 0.05, 1), (4, 0.9, 1), (1, 0.5, 1), horizon=10)
    rows = run_trainers(list(TRAINERS), 12_000, case)
    assert {row.policy: row.share > 0.97 for row in rows} == dict.fromkeys(TRAINERS, True)


@pytest.mark.slow
def test_estimate_and_plan_beats_greedy_on_tipping_point():
    rows = leaderboard("tipping-point", ["greedy"], 300, trainers="estimate-and-plan").rows
    assert [row.share for row in rows] == [pytest.approx(1, abs=0.02), pytest.approx(0.74, abs=0.01)]
    assert rows[0].steps_used <= 100_000


def test_count_bonus_is_beta_over_sqrt_of_visit_count():
    deterministic_scenario = scenario(
        {"revenue": 0, "join_curve": [1], "service_prob": 1e-9, "count": 2}, arrival_prob=1, gamma=None
    )
    env = CountBonus(TrainingTask(deterministic_scenario, 100).sb3_env(3), beta=6)
    env.reset()
    assert env.step(np.array([1, 1, 2]))[1] == pytest.approx([6 / 2**0.5, 6 / 2**0.5, 6])
    assert env.step(np.array([1, 0, 0]))[1] == pytest.approx([6, 6 / 3**0.5, 6 / 2**0.5])
