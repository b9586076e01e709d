"""Invalid arguments and options raise an error that names the cause."""

import json
import shutil

import numpy as np
import pytest
from gymnasium.error import ResetNeeded

import dsr_agents
import dsr_bench
from dsr_baselines import LPGA, QPTAS, Greedy, hindsight_bound, regret, solve_lp
from dsr_gym import DSREnv, DSRVectorEnv, Scenario, evaluate, hardness_scenario, load_scenario, random_scenario
from dsr_logs import load_advice
from examples import SAMPLES, scenario

BISTROS = load_scenario("bistros")
ARRAYS = {"horizon": 5, "arrival_prob": 1, "gamma": 2, "service_prob": 0.5}


def make_routed_scenario(**routing):
    return scenario({"name": "a", "revenue": 1, "join_prob": 1, "service_prob": 1}, routing={"periods": [6], **routing})


def trainer(task):
    return Greedy(BISTROS)


INVALID_CALLS = {
    "must each be one number": lambda: Scenario.from_arrays(revenue=[1, 2], join_prob=[1, 1, 1], **ARRAYS),
    "joined must be True or False": lambda: BISTROS.observation(1, joined="yes"),
    "capacity_pmf has mean 0": lambda: scenario({"revenue": 1, "join_prob": 1, "capacity_pmf": [1]}),
    "groups must have the same names": lambda: make_routed_scenario(sent={"a": [1]}, groups={"b": "x"}),
    "sent is 0 everywhere": lambda: make_routed_scenario(sent={"a": [0]}),
    "should be an object with revenue": lambda: load_scenario({"horizon": 1, "arrival_prob": 1, "services": [3]}),
    "a scenario is a built-in name": lambda: load_scenario(7),
    "unknown encoding": lambda: load_scenario(SAMPLES / "scenario-1.json", encoding="klingon"),
    "seed must be an integer": lambda: random_scenario(2, 5, -1),
    "load must be a positive": lambda: random_scenario(2, 5, 0, load=0),
    "this graph needs queues": lambda: hardness_scenario(3000, [(0, 1)]),
    "unknown render_mode": lambda: DSREnv(BISTROS, render_mode="text"),
    "not 'human'": lambda: DSRVectorEnv(2, BISTROS, render_mode="human"),
    "reset_mask must be a bool array": lambda: DSRVectorEnv(2, BISTROS).reset(options={"reset_mask": np.ones(2)}),
    "one per environment": lambda: DSRVectorEnv(2, BISTROS).reset(seed=[1, 2, 3]),
    "not an observation": lambda: Greedy(BISTROS).predict(np.array([0, 0, 0, 0, 0.013, 0])),
    "level must be between": lambda: evaluate(Greedy(BISTROS), BISTROS, 10).interval(95),
    "unknown method": lambda: solve_lp(BISTROS, method="simplex"),
    "tolerance must be between": lambda: solve_lp(BISTROS, tolerance=2),
    "epsilon must be a number": lambda: QPTAS(BISTROS, epsilon=1),
    "not what predict last returned": lambda: LPGA(BISTROS).predict(BISTROS.observation(2), state=(1, 2)),
    "render_mode must be 'rgb_array'": lambda: dsr_agents.make_vec_env(BISTROS, 2, render_mode="ansi"),
    "name a scenario to train on": lambda: dsr_agents.train(None),
    "need a run folder": lambda: dsr_agents.train(BISTROS, resume=True),
    "name the scenario that ppo should play": lambda: dsr_agents.load("ppo"),
    "neither a folder nor a pretrained agent": lambda: dsr_agents.load("no-such-agent"),
    "has no scenario of its own": lambda: dsr_agents.load(SAMPLES / "run-4-general"),
    "has no run.json": lambda: dsr_agents.load(SAMPLES),
    "takes directories of results": lambda: dsr_bench.leaderboard(BISTROS, compare=[3]),
    "at least one scenario and one policy": lambda: dsr_bench.leaderboard([], ["greedy"]),
    "at least one scenario and one learner": lambda: dsr_bench.learn([], ["plug-in"]),
    "a policy is a name": lambda: dsr_bench.leaderboard(BISTROS, [3]),
    "give yours another": lambda: dsr_bench.leaderboard(BISTROS, {"greedy": Greedy}),
    "give your trainer another": lambda: dsr_bench.leaderboard(BISTROS, trainers={"greedy": trainer}),
    "the name of a built-in trainer": lambda: dsr_bench.leaderboard(BISTROS, trainers={"sb3-ppo": trainer}),
    "two different trainers": lambda: dsr_bench.leaderboard(BISTROS, trainers=[{"a": trainer}, {"a": Greedy}]),
    "at least one budget": lambda: dsr_bench.leaderboard(BISTROS, trainers=[trainer], steps=[]),
}


@pytest.mark.parametrize("message", INVALID_CALLS)
def test_invalid_argument_raises_value_error(message):
    with pytest.raises(ValueError, match=message):
        INVALID_CALLS[message]()


@pytest.mark.parametrize(
    "call",
    [
        lambda: DSREnv(BISTROS, render_mode="ansi").render(),
        lambda: DSRVectorEnv(2, BISTROS).reset(options={"reset_mask": np.array([True, False])}),
        lambda: dsr_agents.make_vec_env(BISTROS, 2).step(np.zeros(2, int)),
        lambda: dsr_agents.make_vec_env(BISTROS, 2).step_wait(),
    ],
)
def test_use_before_reset_raises(call):
    with pytest.raises(ResetNeeded):
        call()


def test_vec_env_rejects_per_env_operations():
    envs = dsr_agents.make_vec_env(BISTROS, 2, render_mode="rgb_array")
    with pytest.raises(AttributeError, match="cannot set"):
        envs.set_attr("scenario", BISTROS)
    with pytest.raises(AttributeError, match="cannot call"):
        envs.env_method("reset")
    envs.reset()
    assert [image.ndim for image in envs.get_images()] == [3, 3]


INVALID_COMMANDS = {
    "leaderboard --bound-samples 1": "must be 0, or at least 2",
    "leaderboard --epsilon 1": "epsilon must be",
    "leaderboard --jobs 2 --scheduler somewhere": "not both",
    "leaderboard --policy json:nothing": "has no 'nothing'",
    "leaderboard --trainer math:pi": "is not a trainer",
    "leaderboard table.csv": "dsr import",
    "train bistros --resume --overwrite": "choose one of",
    "train --general --set n_envs=7": "must be a multiple",
    "advise table.csv --out table.csv": "must name a directory",
    "import table.csv --horizon 5 --arrival-prob often --out x.json": "takes numbers",
    "import table.csv --horizon 5 --arrival-prob 1 --out x.txt": "must name a .json file",
    "import missing.csv --horizon 5 --arrival-prob 1 --out x.json": "missing.csv",
    "scenarios --out x.json": "needs a scenario",
    "watch --fps 0": "fps must be",
    "watch --policy builtins:len": "failed",
}


@pytest.mark.slow
@pytest.mark.parametrize("command", INVALID_COMMANDS)
def test_invalid_option_is_reported(command, dsr, tmp_path):
    (tmp_path / "table.csv").write_text("revenue,join_prob,service_prob\n1,1,1\n")
    dsr(*command.split()).assert_mistake(INVALID_COMMANDS[command])


@pytest.mark.parametrize(
    ("sample", "file", "key", "load"),
    [("results-6", "results.json", "boards", dsr_bench.load_results), ("advice-1", "advice.json", "days", load_advice)],
)
def test_corrupt_field_of_stored_file_is_reported(sample, file, key, load, tmp_path):
    data = json.loads((SAMPLES / sample / file).read_text("utf-8"))
    (tmp_path / file).write_text(json.dumps(data | {key: "many"}))
    with pytest.raises(ValueError, match=key):
        load(tmp_path)


@pytest.mark.parametrize(("text", "message"), [("{", "is damaged"), ('{"format": 9, "sha256": {}}', "is newer")])
def test_unreadable_manifest_stops_run(text, message, dsr, tmp_path):
    (tmp_path / ".dsr-written.json").write_text(text)
    dsr("leaderboard", "--policy=greedy", "--out=.").assert_mistake(message)


def test_resume_without_checkpoint_raises(tmp_path):
    shutil.copytree(SAMPLES / "run-2-guided", tmp_path / "run", ignore=shutil.ignore_patterns("checkpoint.*"))
    with pytest.raises(dsr_agents.RunError, match="cannot be resumed"):
        dsr_agents.train(tmp_path / "run/scenario.json", steps=10**6, out=tmp_path / "run", resume=True)


def test_command_prints_help_and_version(dsr):
    assert "leaderboard" in dsr().out
    assert dsr("--version").out.startswith("dsr-gym 0.")


def test_repr_shows_main_values():
    lp, bound = solve_lp(BISTROS), hindsight_bound(BISTROS, samples=4)
    assert f"{lp.upper_bound:.9g}" in repr(lp)
    assert f"{bound.mean:.6g}" in repr(bound)
    assert "from the optimum 110.329" in repr(regret(Greedy(BISTROS), BISTROS, 10))
