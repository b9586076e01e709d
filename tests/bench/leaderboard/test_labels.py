"""The labels and notes that describe how a score was obtained."""

import csv
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from rich.text import Text
from stable_baselines3 import DQN, PPO

import dsr_agents
from dsr_baselines import Greedy, regret
from dsr_bench import leaderboard, load_results
from dsr_bench.cli import terminal
from dsr_bench.reports.ranking_tables import build_board_table
from dsr_gym import InputWarning, load_scenario
from examples import SAMPLES


def read_csv(path):
    return list(csv.DictReader(Path(path).read_text("utf-8").splitlines()))


@pytest.mark.slow
def test_every_table_shows_access(dsr):
    access = {"greedy": "model", "ppo-guided": "model", "ppo-general": "model", "ppo": "shaped"}
    access |= {"ppo-stock": "simulator", str(SAMPLES / "run-1-plain"): "shaped", "factories:counted": ""}
    policy_options = [f"--policy={name}" for name in access]
    printed = dsr("leaderboard", "bistros", "clinics", *policy_options, "--episodes=20").out
    assert {(row["policy"], row["access"]) for row in read_csv("results/results.csv")} == set(access.items())
    assert {row["policy"]: row["access"] for row in read_csv("results/summary.csv")} == access
    lines = [line.split() for line in printed.splitlines()]
    assert ["shaped" in line for line in lines if "ppo" in line] == [True] * 3
    assert ["unknown" in line for line in lines if "factories:counted" in line] == [True] * 3
    # Two rankings, two tables of the customers, and the summary.
    assert Path("results/report.html").read_text("utf-8").count(">was given</th>") == 5
    assert printed.count("was chosen with the built-in scenarios in view") == 5


def test_narrow_terminal_drops_timings_and_keeps_access(capsys, monkeypatch):
    table = build_board_table(leaderboard("pop-ups", ["ppo", "shortest-wait"], 20).boards[0])
    monkeypatch.setenv("COLUMNS", "80")
    monkeypatch.setattr("sys.stdout.isatty", lambda: True)
    terminal.print_table(table)
    printed = Text.from_ansi(capsys.readouterr().out).plain
    assert table.header[-1] == "per decision"
    assert ("given" in printed, "shaped" in printed, "decision" in printed) == (True, True, False)


@pytest.mark.slow
def test_stochastic_agent_samples_actions_from_the_seed(dsr):
    run = SAMPLES / "run-1-plain"
    command = ["leaderboard", "clinics", f"--policy={run}", "--policy=greedy", "--episodes=300"]
    dsr(*command)
    greedy, best = sorted(load_results("results").rows, key=lambda row: row.policy != "greedy")
    assert "sampled actions" in dsr(*command, "--stochastic").out
    same, sampled = sorted(load_results("results").rows, key=lambda row: row.policy != "greedy")
    assert (best.stochastic, sampled.stochastic, same.mean) == (False, True, greedy.mean)
    assert best.mean != sampled.mean == regret(dsr_agents.load(run), "clinics", 300, deterministic=False).revenue.mean


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [PPO, DQN])
def test_stochastic_sb3_model_is_reproducible_and_preserves_global_rng(algorithm, tmp_path):
    model = algorithm("MlpPolicy", dsr_agents.make_vec_env("index-trap", 2))
    model.exploration_rate = 0.5
    model.save(tmp_path / "model.zip")

    def evaluate_mean(stochastic):
        return (
            leaderboard("index-trap", [tmp_path / "model.zip"], 20, allow_pickle=True, stochastic=stochastic)
            .rows[0]
            .mean
        )

    def draw_random_numbers():
        return torch.rand(1).item(), np.random.random()  # noqa: NPY002

    assert evaluate_mean(False) != evaluate_mean(True) == evaluate_mean(True)
    after = draw_random_numbers()
    evaluate_mean(True)
    assert not set(after) & set(draw_random_numbers())


def test_duplicate_scenario_warns(dsr):
    copy = load_scenario("index-trap").to_dict() | {"name": "mine"}
    message = "index-trap and mine are the same scenario, which counts 2 times in the summary"
    with pytest.warns(InputWarning, match=message):
        leaderboard(["index-trap", "clinics", copy], ["greedy"], 10, out="results")
    assert message in Path("results/report.html").read_text("utf-8")
    assert leaderboard(["index-trap", "clinics", "index-trap"], {"mine": Greedy}, 10).repeats() == []


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ppo", "greedy", "ppo-stock"])
def test_run_directory_with_built_in_policy_name_warns(dsr, name):
    shutil.copytree(SAMPLES / "run-1-plain", name)
    expected = f"using the built-in one. For yours, write ./{name}"
    assert expected in dsr("leaderboard", "clinics", f"--policy={name}", "--episodes=5").err
    assert "note" not in dsr("leaderboard", "clinics", f"--policy=./{name}", "--episodes=5").err
