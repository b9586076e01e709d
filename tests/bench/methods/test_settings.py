"""A trainer's settings are validated before training, passed to it, and recorded."""

import csv
import functools
import json
import shlex
from pathlib import Path

import pytest

from dsr_bench import leaderboard, load_results
from dsr_bench.methods.settings import KeywordParameters, get_keyword_parameters, split_settings
from factories import Always

TRAINER_MODULE = """
import numpy as np
import scipy
from helper import Always

def fixed(task, service=1, *, layers=()):
    with open("calls", "a") as calls:
        calls.write(f"{service} {layers}\\n")
    return Always(service)

def needs(task, service, spare=0):
    return Always(service)

def plain(task):
    return Always(1)
"""
HELPER_MODULE = """
import numpy as np

class Always:
    def __init__(self, action):
        self.action = action

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        return np.full(len(observation), self.action), None
"""
FAST_OPTIONS = ("--policy", "greedy", "--steps", 100, "--episodes", 20)


@pytest.fixture
def user_modules(dsr):
    Path("with_settings.py").write_text(TRAINER_MODULE)
    Path("helper.py").write_text(HELPER_MODULE)


@pytest.mark.parametrize(
    ("text", "name", "settings"),
    [
        ("mine:f", "mine:f", {}),
        ("mine:f()", "mine:f", {}),
        ("mine:f (lr = 3e-4, n=-1_000,) ", "mine:f", {"lr": 3e-4, "n": -1000}),
        ("sb3-ppo(policy_kwargs={'net_arch': [8, 8]})", "sb3-ppo", {"policy_kwargs": {"net_arch": [8, 8]}}),
        ("mine:f(note='a:b(c)', on=None)", "mine:f", {"note": "a:b(c)", "on": None}),
        ("sb3-ppo(tensorboard_log='a:b(c)')", "sb3-ppo", {"tensorboard_log": "a:b(c)"}),
        ("copy(2)/mine.py:f", "copy(2)/mine.py:f", {}),
        ("copy (2)/mine.py:f(x=1)", "copy (2)/mine.py:f", {"x": 1}),
        (r"C:\runs(old)\mine.py:f(x=1)", r"C:\runs(old)\mine.py:f", {"x": 1}),
    ],
)
def test_split_settings_parses_literals(text, name, settings):
    assert split_settings(text) == (name, settings)


@pytest.mark.parametrize(
    ("trainer", "expected_message"),
    [
        ("fixed(servise=2)", "no setting 'servise'; did you mean 'service'?"),
        ("fixed(task=2)", "no setting 'task'"),
        ("plain(lr=2)", "it takes only the task"),
        ("needs", "also needs a value for service"),
        ("needs(spare=1)", "also needs a value for service"),
        ("fixed(service=open('calls', 'w'))", "is no Python literal"),
        ("fixed(service=1/3)", "service=1/3 is no Python literal"),
        ("fixed(service=tanh)", "a string in quotes"),
        ("fixed(service=0,001)", "cannot read the settings"),
        ("fixed(service=100,000)", "cannot read the settings"),
        ("fixed(2)", "each needs a name"),
        ("fixed(**{'service': 2})", "each needs a name"),
        ("fixed(service=1, service=2)", "service"),
        ("fixed(service=2", "never closed"),
        ("fixed(service=2)(layers=3)", "follows the closing bracket"),
        ("fixed(service=2) or 3", "follows the closing bracket"),
    ],
)
def test_invalid_setting_is_rejected_before_training(dsr, user_modules, trainer, expected_message):
    trainers = ["--trainer", "with_settings:fixed", "--trainer", f"with_settings:{trainer}"]
    dsr("leaderboard", *trainers, *FAST_OPTIONS).assert_mistake(expected_message)
    assert not Path("calls").exists()


@pytest.mark.parametrize(
    ("trainer", "expected_message"),
    [
        ("sb3-ppo(ent_coeff=0)", "did you mean 'ent_coef'?"),
        ("sb3-dqn(ent_coef=0)", "no setting 'ent_coef'"),
        ("sb3-a2c(seed=1)", "no setting 'seed'"),
        ("estimate-and-plan(lr=1)", "choose from rounds, thompson, max_states"),
        ("sb3-pop(ent_coef=0)", "did you mean 'sb3-ppo'?"),
    ],
)
def test_built_in_trainers_reject_unknown_settings(dsr, trainer, expected_message):
    dsr("leaderboard", "--trainer", trainer).assert_mistake(expected_message)


@pytest.mark.slow
def test_built_in_trainer_accepts_tuned_and_algorithm_settings():
    trainers = [
        "sb3-ppo(n_envs=3, n_steps=50, batch_size=50, clip_range=0.1)",
        {"fewer": "estimate-and-plan(rounds=1)"},
    ]
    rows = {row.policy: row for row in leaderboard("bistros", [], 20, trainers=trainers, steps=200).rows}
    assert rows[trainers[0]].steps_used == 300
    assert (rows["fewer"].settings, rows["fewer"].checkpoints) == ("rounds=1", [])


@pytest.mark.slow
def test_training_directory_reproduces_its_row(dsr, user_modules, monkeypatch, tmp_path):
    labels = ["with_settings:fixed(service=2)", "with_settings:fixed(service = 3,layers=[8, 8])"]
    trainers = [argument for label in labels for argument in ("--trainer", label)]
    assert dsr("leaderboard", *trainers, "--seed", 4, *FAST_OPTIONS).status == 0
    assert Path("calls").read_text() == "2 ()\n3 [8, 8]\n"
    rows = {row.policy: row for row in load_results("results").rows}
    expected = leaderboard("bistros", {"third": lambda _: Always(3)}, 20, seed=4).rows[0].mean
    row = rows[labels[1]]
    assert (row.mean, row.settings, row.training_seeds) == (expected, "service=3, layers=[8, 8]", [4])
    with open("results/results.csv", newline="") as table:
        line = next(line for line in csv.DictReader(table) if line["policy"] == labels[1])
    assert (line["settings"], line["folder"]) == (row.settings, row.folder)
    assert f"scipy={row.libraries['scipy']}" in line["versions"]

    moved_directory = Path("results", row.folder).rename(tmp_path / "moved")
    for name in ("with_settings.py", "helper.py"):
        Path(name).unlink()
    record = json.loads((moved_directory / "training.json").read_text())
    assert (record["seed"], record["settings"], record["versions"]["scipy"]) == (
        4,
        row.settings,
        row.libraries["scipy"],
    )
    cd_command, command = record["command"].split(" && ")
    monkeypatch.chdir(moved_directory / cd_command.removeprefix("cd "))
    assert dsr(*shlex.split(command)[1:]).status == 0
    assert [repeated.mean for repeated in load_results("results").rows if repeated.steps] == [expected]


def test_changed_settings_are_not_resumed_and_mutation_does_not_leak(tmp_path, monkeypatch):
    def mutate_settings(task, services):
        services.append(4)
        return Always(services.pop(0))

    monkeypatch.setattr("trainers.mutate_settings", mutate_settings, raising=False)

    def get_seed_means(services):
        trainers = {"mine": f"trainers:mutate_settings(services={services})"}
        rows = leaderboard(
            "bistros", [], 20, out=tmp_path, trainers=trainers, steps=10, seeds=2, figures=False, resume=True
        ).rows
        return {row.mean for row in rows if row.group}

    first = get_seed_means([1])
    second = get_seed_means([2])
    assert len(first) == len(second) == 1
    assert first != second
    with pytest.warns(UserWarning, match="reusing 2 finished trainings of mine"):
        assert get_seed_means([1]) == first


def test_keyword_parameters_include_those_of_decorated_function():
    def trainer(task, config, lr=1):
        return config, lr

    @functools.wraps(trainer)
    def decorated(task, verbose=False, **settings):
        return trainer(task, {}, **settings)

    assert get_keyword_parameters(decorated) == KeywordParameters(
        names=("verbose", "config", "lr"), required=(), accepts_any=False
    )
    assert get_keyword_parameters(lambda task, **settings: None).accepts_any
