import dataclasses
import json
import shutil
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import stable_baselines3

import dsr_agents
import dsr_gym
from dsr_agents import RunError
from dsr_baselines import LPGA, Greedy, NotApplicable, Optimal, PriceIndex, regret
from dsr_bench import leaderboard, load_results
from dsr_gym import evaluate, load_scenario, random_scenario
from examples import HERDING, SAMPLES, SMALL, scenario
from oracle import value_by_carrying_the_law

PRETRAINED = Path(dsr_agents.__file__).with_name("pretrained")


def paired(first, second, case, episodes):
    """The first's mean over the second's, and the standard error of that."""
    a, b = (evaluate(policy, case, episodes).returns for policy in (first, second))
    return a.mean() / b.mean(), (a - b).std() / np.sqrt(episodes) / b.mean()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "mean"),
    [
        ("1-plain", 64.3520),
        ("1-guided", 125.3453),
        ("1-general", 87.7513),
        ("2-guided", 125.3453),
        ("2-stock", 95.9192),
        ("3-list", 115.8347),
        ("4-general", 54.3225),
        ("5-general", 105.4790),
    ],
)
def test_a_stored_run_plays_as_it_did_and_resumes(kind, mean, tmp_path):
    folder, case = shutil.copytree(SAMPLES / f"run-{kind}", tmp_path / "run"), load_scenario("clinics")
    assert evaluate(dsr_agents.load(folder, case), case, 200).mean == pytest.approx(mean, rel=1e-4)
    steps = json.loads((folder / "run.json").read_text())["steps_done"] + 1
    if kind.endswith("general"):
        dsr_agents.train_general(folder, steps, resume=True)
    else:
        dsr_agents.train(["bistros", case] if kind == "3-list" else case, steps=steps, out=folder, resume=True)
    assert steps <= json.loads((folder / "run.json").read_text())["steps_done"] < steps + 2048


@pytest.mark.parametrize(("version", "mean"), [(4, 860.19176), (5, 1100.53290)])
def test_a_stored_general_agent_keeps_its_shortlist_among_many_services(version, mean):
    agent = dsr_agents.load(SAMPLES / f"run-{version}-general", "festival")
    assert evaluate(agent, "festival", 8).mean == pytest.approx(mean, rel=1e-4)


@pytest.mark.slow
def test_a_new_process_gives_the_same_actions_and_unpickles_nothing():
    program = (
        "import sys, dsr_agents, dsr_gym\n"
        "seen = []\n"
        "sys.addaudithook(lambda event, details: event == 'pickle.find_class' and seen.append(details))\n"
        "agent = dsr_agents.load(sys.argv[1])\n"
        "assert not seen, seen\n"
        "print(dsr_gym.evaluate(agent, 'clinics', 50).returns.tolist())"
    )
    folder = SAMPLES / "run-1-plain"
    printed = subprocess.run([sys.executable, "-c", program, folder], capture_output=True, text=True, check=True).stdout
    assert json.loads(printed) == evaluate(dsr_agents.load(folder), "clinics", 50).returns.tolist()


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("run.json", b'"format": 1', b'"format": 6', "newer"),
        ("run.json", b'"width": 8', b'"width": 9', "does not hold finite weights"),
        ("run.json", b'"seed": 0', b'"seed": "a"', "seed"),
        ("scenario.json", b'"revenue": 12', b'"revenue": 13', "not the scenario"),
        ("policy.safetensors", b"data_offsets", b"data", r"policy\.safetensors is damaged"),
    ],
)
def test_a_damaged_run_is_refused(name, old, new, message, tmp_path):
    file = shutil.copytree(SAMPLES / "run-1-plain", tmp_path / "run") / name
    file.write_bytes(file.read_bytes().replace(old, new))
    with pytest.raises(RunError, match=message):
        dsr_agents.load(tmp_path / "run")


def test_a_scenario_that_does_not_fit_is_refused():
    with pytest.raises(NotApplicable, match="trained on 'clinics'"):
        dsr_agents.load(SAMPLES / "run-1-plain", "food-court")
    changed = dataclasses.replace(load_scenario("bistros"), gamma=2)
    with pytest.raises(NotApplicable, match="ppo-general"):
        dsr_agents.load("ppo", changed)


@pytest.mark.slow
@pytest.mark.parametrize("algo", ["PPO", "A2C", "DQN"])
def test_a_users_sb3_model_needs_the_flag_and_then_ranks(dsr, algo):
    model = getattr(stable_baselines3, algo)("MlpPolicy", gym.make("DSR-v0", scenario="index-trap"), seed=0)
    model.save("mine.zip")
    arguments = ["leaderboard", "index-trap", "bistros", "--policy", "mine.zip", "--episodes", 50]
    dsr(*arguments).assert_mistake("--allow-pickle")
    assert dsr(*arguments, "--allow-pickle").status == 0
    own, other = load_results("results").rows
    assert own.mean == regret(model, "index-trap", 50).revenue.mean
    assert other.status == "not applicable"


def test_the_pretrained_agents_are_small_and_say_how_they_were_made():
    assert sum(file.stat().st_size for file in PRETRAINED.rglob("*") if file.is_file()) < 4_000_000
    records = [json.loads(path.read_text()) for path in PRETRAINED.rglob("run.json")]
    # Two for each scenario; on herding two more seeds and a stock agent; two more stock agents; the general one.
    assert len(records) == 2 * len(dsr_gym.scenario_names()) + 3 * len(HERDING) + 2 + 1
    assert all(run["command"].startswith("dsr train ") and run["steps_done"] >= run["steps"] for run in records)


@pytest.mark.slow
@pytest.mark.parametrize("name", SMALL)
def test_pretrained_agents_rival_the_optimum(name):
    for agent, least in (("ppo", 0.995), ("ppo-guided", 0.99)):
        assert paired(dsr_agents.load(agent, name), Optimal(name), name, 4000)[0] >= least


@pytest.mark.slow
def test_ppo_reaches_97_percent_of_the_lp_on_food_court():
    assert evaluate(dsr_agents.load("ppo", "food-court"), "food-court").interval()[0] >= 0.97 * 229.420982


@pytest.mark.slow
@pytest.mark.parametrize("name", HERDING)
def test_the_guided_agent_earns_99_percent_of_the_optimum_under_herding(name):
    assert (
        value_by_carrying_the_law(load_scenario(name), dsr_agents.load("ppo-guided", name)) >= 0.99 * HERDING[name][0]
    )


@pytest.mark.slow
def test_ppo_has_the_recipe_of_bistros_on_herding_and_three_seeds_in_one_row():
    def recipe(folder):
        run = json.loads((folder / "run.json").read_text())
        return run["kind"], run["steps"], run["hyperparameters"]

    seeds = [PRETRAINED / "ppo" / name / f"seed-{seed}" for name in HERDING for seed in range(3)]
    assert all(recipe(folder) == recipe(PRETRAINED / "ppo/bistros") for folder in seeds)
    results = leaderboard(["high-street", "bistros"], ["ppo"], 200)
    team, *members = results.boards[0].rows
    assert (team.policy, team.training_seeds, team.rank) == ("ppo", [0, 1, 2], 1)
    assert [(row.policy, row.group) for row in members] == [(f"ppo seed {seed}", "ppo") for seed in range(3)]
    assert len({row.mean for row in members}) == 3
    assert team.mean == pytest.approx(np.mean([row.mean for row in members]))
    assert members[0].mean == pytest.approx(
        regret(dsr_agents.load("ppo", "high-street"), "high-street", 200).revenue.mean
    )
    assert [(line.policy, line.played) for line in results.summary] == [("ppo", 2)]


@pytest.mark.slow
@pytest.mark.parametrize("name", dsr_gym.scenario_names("standard"))
def test_ppo_beats_lpga_and_the_guided_agent_keeps_up_with_the_index(name):
    episodes = 100_000 // load_scenario(name).horizon
    ratio, error = paired(dsr_agents.load("ppo", name), LPGA(name), name, episodes)
    assert ratio - 3 * error > 1
    ratio, error = paired(dsr_agents.load("ppo-guided", name), PriceIndex(name), name, episodes)
    assert ratio + 3 * error >= 1


@pytest.mark.slow
def test_the_general_agent_plays_unseen_scenarios_well():
    small = [random_scenario(2 + seed % 3, 30, seed) for seed in range(12)]
    large = [random_scenario(n, 100, n) for n in range(10, 51, 10)]
    assert np.mean([paired(dsr_agents.load("ppo-general", c), Optimal(c), c, 500)[0] for c in small]) >= 0.98
    assert np.mean([paired(dsr_agents.load("ppo-general", c), Greedy(c), c, 200)[0] for c in large]) >= 1


@pytest.mark.slow
def test_the_general_agent_holds_up_among_more_services_than_it_was_trained_on():
    case = random_scenario(120, 800, 5, load=1)
    assert paired(dsr_agents.load("ppo-general", case), PriceIndex(case), case, 16)[0] >= 0.95


@pytest.mark.slow
@pytest.mark.parametrize("name", ["random-herding-3-01", "random-herding-3-02", "random-herding-3-03"])
def test_the_general_agent_gathers_crowds(name):
    assert paired(dsr_agents.load("ppo-general", name), PriceIndex(name), name, 500)[0] >= 0.95


def test_the_general_agent_ignores_the_order_of_services():
    case, rng = random_scenario(20, 50, 0), np.random.default_rng(0)
    order = rng.permutation(20)
    shuffled = dataclasses.replace(case, services=[case.services[j] for j in order])
    observations = np.column_stack([rng.integers(3, size=(500, 20)), rng.integers(50, size=500) / 50, np.zeros(500)])
    actions, _ = dsr_agents.load("ppo-general", case).predict(observations)
    moved, _ = dsr_agents.load("ppo-general", shuffled).predict(observations[:, [*order, 20, 21]])
    assert len(set(actions)) > 3
    assert (np.r_[0, order + 1][moved] == actions).all()


def test_the_general_agent_takes_one_service_and_an_idle_period():
    case = scenario((3, 0.5, 0.9), horizon=2, arrival_prob=[0, 1])
    assert evaluate(dsr_agents.load("ppo-general", case), case, 2).mean == pytest.approx(3 * 0.5 * 0.9)
