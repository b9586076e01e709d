import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from stable_baselines3 import PPO

import dsr_agents
from dsr_agents.torch_state import one_torch_thread
from dsr_baselines import NotApplicable
from dsr_bench import leaderboard
from dsr_gym import evaluate
from examples import SAMPLES


@pytest.mark.slow
@pytest.mark.thorough
def test_a_stock_run_is_the_newcomers_program_also_when_resumed(dsr):
    assert dsr("train", "clinics", "--stock", "--steps=2048", "--seed=3").status == 0
    outcome = dsr("train", "clinics", "--out=runs/clinics-ppo-stock-3", "--steps=4096", "--resume")
    assert "Kept step 4,096, the last" in outcome.out
    with one_torch_thread():
        model = PPO("MlpPolicy", dsr_agents.make_vec_env("clinics", 1), gamma=1.0, seed=3, device="cpu").learn(4096)
    agent = dsr_agents.load("runs/clinics-ppo-stock-3")
    assert torch.equal(agent._network.actor[-1].weight, model.policy.action_net.weight)
    np.testing.assert_array_equal(evaluate(agent, "clinics", 300).returns, evaluate(model, "clinics", 300).returns)


@pytest.mark.slow
def test_a_stock_run_keeps_its_last_weights_even_if_earlier_ones_did_better(tmp_path, monkeypatch):
    means = iter([2.0, 1.0])
    monkeypatch.setattr("dsr_agents.training.tasks.OneScenarioTask.validate", lambda *_: (next(means), 0.1))
    dsr_agents.train("index-trap", steps=1, stock=True, out=tmp_path)
    assert json.loads((tmp_path / "run.json").read_text())["weights_from_step"] == 2048


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["bistros", "--stock", "--set=learning_rate=0.1"], ["defaults", "learning_rate"]),
        (["bistros", "--stock", "--algo=dqn"], ["stock", "dqn"]),
        (["bistros", "--stock", "--guided"], ["one of stock and guided"]),
        (["--general", "--stock"], ["--stock"]),
        (["bistros", "--set=reward=regret"], ["only a guided agent"]),
    ],
)
def test_what_would_not_be_what_it_is_called_is_refused(dsr, options, words):
    dsr("train", *options).assert_mistake(*words)


def test_it_is_listed_by_default_only_where_it_was_trained():
    rows = leaderboard(["pop-ups", "index-trap"], episodes=10).rows
    assert [(row.scenario, row.status) for row in rows if row.policy == "ppo-stock"] == [("pop-ups", "ok")]
    assert "1,000,000 steps" in next(row.note for row in rows if row.policy == "ppo-stock")
    with pytest.raises(NotApplicable, match="dsr train --stock"):
        dsr_agents.load("ppo-stock", "index-trap")


def test_a_users_directory_named_ppo_stock_loads_as_a_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(SAMPLES / "run-1-plain", Path("ppo-stock"))
    assert dsr_agents.load("./ppo-stock").scenario.name == "clinics"
    assert [row.status for row in leaderboard("clinics", ["./ppo-stock"], 20).rows] == ["ok"]
