import csv
from pathlib import Path

import numpy as np
import pytest

import dsr_agents
from dsr_agents import RunError
from dsr_agents.environments import shortlist_env
from dsr_agents.stored.run_folder import read_run
from dsr_gym import InputWarning, ScenarioError, evaluate, load_scenario
from examples import MIXTURE, scenario

TINY = {"n_envs": 32, "width": 8, "validation_interval": 2048, "validation_episodes": 16}
LISTED = ["bistros", "three-services"]


def train(scenarios, steps, out=None, **arguments):
    return dsr_agents.train(scenarios, steps=steps, out=out, hyperparameters=TINY, **arguments)


@pytest.mark.slow
def test_a_list_trains_one_agent_on_all_its_scenarios_and_no_others(tmp_path, monkeypatch):
    played, entry = [], shortlist_env.StackedScenario
    monkeypatch.setattr(shortlist_env, "StackedScenario", lambda case: played.append(case) or entry(case))
    agent = train(LISTED, 16_384, tmp_path)
    assert {case.name for case in played} == set(LISTED)
    assert agent.scenario.name == "bistros"
    other, stored = agent.for_scenario("three-services"), dsr_agents.load(tmp_path, "three-services")
    assert evaluate(other, "three-services", 50).mean == evaluate(stored, "three-services", 50).mean > 60
    assert agent.scenario.name == "bistros"
    with pytest.raises(ValueError, match="trained on one scenario"):
        dsr_agents.load("ppo", "bistros").for_scenario("clinics")


def test_a_run_on_a_list_resumes_only_with_that_list(dsr):
    settings = [f"--set={name}={value}" for name, value in TINY.items()]
    assert dsr("train", *LISTED, "--steps=2048", "--out=run", *settings).status == 0
    for other in (["bistros"], ["bistros", "clinics"], ["--general"]):
        dsr("train", *other, "--resume", "--out=run").assert_mistake("trained on a list")
    Path("run/scenarios.jsonl").write_text("mine")
    with pytest.raises(RunError, match="does not hold the scenarios"):
        train(LISTED, 2048, "run", overwrite=True)
    assert Path("run/scenarios.jsonl").read_text() == "mine"


def test_training_on_the_test_set_is_noted_and_the_command_names_only_what_it_can(tmp_path):
    with pytest.warns(InputWarning, match="test set"):
        train(["random-standard-0-01", load_scenario("bistros").vary(horizon=9)], 1, tmp_path)
    assert read_run(tmp_path).command.startswith("dsr train random-standard-0-01 '<line 2 of scenarios.jsonl>' --algo")


def test_a_list_that_cannot_be_trained_on_is_refused():
    with pytest.raises(ScenarioError, match="empty"):
        train([], 100)
    with pytest.raises(ValueError, match="neither stock nor guided"):
        train(MIXTURE, 100, guided=True)
    with pytest.raises(ValueError, match="earns nothing on 'free'"):
        train(["bistros", scenario((0, 0.9, 0.5), name="free")], 100)


@pytest.mark.slow
@pytest.mark.parametrize("scenarios", ["bistros", LISTED])
def test_the_callback_gets_each_validation_and_can_stop_a_run_that_then_resumes(scenarios, tmp_path):
    scores = []

    def prune(steps, score):
        scores.append((steps, score))
        if len(scores) == 2:
            raise InterruptedError

    with pytest.raises(InterruptedError):
        train(scenarios, 6144, tmp_path / "pruned", callback=prune)
    train(scenarios, 6144, tmp_path / "pruned", callback=prune, resume=True)
    train(scenarios, 6144, tmp_path / "whole")
    log = csv.DictReader((tmp_path / "whole/progress.csv").read_text().splitlines())
    assert scores == [(int(row["steps"]), float(row["validation_mean"])) for row in log][1:]
    assert len(scores) == 3


@pytest.mark.parametrize("name", ["ppo-stock", "ppo-general"])
def test_the_probabilities_are_those_that_predict_samples_from(name):
    agent, case = dsr_agents.load(name, "food-court"), load_scenario("food-court")
    batch = np.array([case.observation(period, [period % 3] * 10) for period in range(1, 100, 7)])
    chances = agent.action_probabilities(batch)
    assert chances.argmax(axis=1).tolist() == agent.predict(batch)[0].tolist()
    unsure = chances.max(axis=1).argmin()
    sampled = agent.predict(np.tile(batch[unsure], (5000, 1)), deterministic=False)[0]
    assert agent.action_probabilities(batch[unsure]) == pytest.approx(
        np.bincount(sampled, minlength=11) / 5000, abs=0.02
    )
    assert chances[unsure].max() < 0.95
    with pytest.raises(ValueError, match="only a DQN"):
        agent.action_values(batch)


@pytest.mark.slow
def test_dqns_values_are_in_units_of_revenue():
    case = scenario((40, 0.5, 1), (10, 1, 1), horizon=1, arrival_prob=1)
    settings = {"n_envs": 32, "width": 8, "learning_starts": 64, "batch_size": 64, "learning_rate": 0.02}
    agent = dsr_agents.train(case, "dqn", 12_000, hyperparameters=settings)
    batch = np.array([case.observation()] * 2)
    assert agent.action_values(batch) == pytest.approx(np.array([[0, 20, 10]] * 2), abs=2)
    assert agent.action_probabilities(batch[0]).tolist() == [0, 1, 0]
