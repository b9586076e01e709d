"""Users' code runs unless they ask to resume."""

import shlex
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import factories
from dsr_bench import leaderboard, learn, load_results
from dsr_gym import InputWarning
from factories import Always
from trainers import bandit, taking

pytestmark = pytest.mark.slow

COMMAND = ["leaderboard", "bistros", "--policy=greedy", "--trainer=mine:train", "--episodes=30", "--no-figures"]

POLICY = """
class Policy:
    def __init__(self, action):
        self.action = action
        with open("log", "a") as log:
            log.write("trained\\n")

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        return [self.action] * len(observation), None
"""

READS_LATEST_FILE = """
import glob

def train(task):
    return Policy(int(max(glob.glob("action-*"))[-1]))
"""

IMPORTS_MODULES = """
import library, settings

def train(task):
    import late
    return Policy(settings.ACTION + late.OFFSET)
"""

INTERRUPTS_ONCE = """
def train(task):
    policy = Policy(1 + task.seed % 4)
    if len(open("log").readlines()) == 2:
        raise KeyboardInterrupt
    return policy
"""

EDITS_ITS_SOURCE = """
import pathlib, settings

def train(task):
    pathlib.Path("settings.py").write_text("ACTION = 3")
    return Policy(settings.ACTION)
"""

IMPORTS_IN_SUBPROCESS = """
import multiprocessing, os, sys

LIBRARY = os.path.join(os.path.dirname(__file__), "lib")
if LIBRARY not in sys.path:
    sys.path.insert(0, LIBRARY)
import settings

def get_offset():
    from workers import late
    return late.OFFSET

def train(task):
    with multiprocessing.Pool(1) as pool:
        return Policy(settings.ACTION + pool.apply(get_offset))
"""

REFERS_TO_LIBRARY_OBJECTS = """
import sys, typing, numba, pydantic, torch, dsr_bench

T = typing.TypeVar("T")
WEIGHTS = torch.ones(1)

class Config(pydantic.BaseModel):
    action: int = int(sys.argv[1])

@numba.njit
def identity(value: T) -> T:
    return value

def train(task):
    import settings
    return Policy(identity.py_func(Config().action) * int(WEIGHTS[0]) + settings.OFFSET)

import settings
settings.OFFSET = int(sys.argv[2])
dsr_bench.leaderboard("bistros", [], 30, out="results", trainers=train, resume=True, figures=False)
"""


def write_files(files):
    for name, text in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)


def count_trainings():
    return len(Path("log").read_text().split())


def get_trained_means(directory="results"):
    return [row.mean for row in load_results(directory).rows if row.steps]


def train(trainer, out, scenario="bistros", episodes=30, **options):
    options = {"steps": 10_000, "resume": True, "figures": False} | options
    return leaderboard(scenario, [], episodes, out=out, trainers={"mine": trainer}, **options).rows


def test_a_trainer_runs_again_unless_the_run_is_resumed(dsr, mean_by_action):
    write_files({"mine.py": POLICY + READS_LATEST_FILE, "action-1": ""})
    assert "note" not in dsr(*COMMAND, "--resume").err
    assert get_trained_means() == [mean_by_action[1]]

    write_files({"action-2": ""})
    errors = dsr(*COMMAND).err
    assert "repeating 1 finished training of mine:train" in errors
    assert "--resume" in errors
    assert (count_trainings(), get_trained_means()) == (2, [mean_by_action[2]])
    assert not pd.read_csv("results/results.csv").reused.any()

    assert "reusing 1 finished training of mine:train" in dsr(*COMMAND, "--resume").err
    assert (count_trainings(), get_trained_means()) == (2, [mean_by_action[2]])
    assert pd.read_csv("results/results.csv").set_index("policy").reused.to_dict() == {
        "greedy": False,
        "mine:train": True,
    }


def test_resume_trains_again_after_a_change_of_source_or_library_version(dsr, mean_by_action, monkeypatch):
    metadata = "site-packages/library-1.dist-info/METADATA"
    write_files({"mine.py": POLICY + IMPORTS_MODULES, "settings.py": "ACTION = 1", "late.py": "OFFSET = 0"})
    write_files({metadata: "Name: library\nVersion: 1", "site-packages/library.py": ""})
    write_files({"site-packages/library-1.dist-info/top_level.txt": "library"})
    monkeypatch.syspath_prepend(Path("site-packages").resolve())
    changes = [
        ({}, 1, 1),
        ({"unrelated.py": "", "settings.py": "ACTION = 1"}, 1, 1),
        ({"settings.py": "ACTION = 2"}, 2, 2),
        ({"late.py": "OFFSET = 1"}, 3, 3),
        ({metadata: "Name: library\nVersion: 2"}, 4, 3),
    ]
    for files, expected_count, expected_action in changes:
        write_files(files)
        dsr(*COMMAND, "--resume")
        assert (count_trainings(), get_trained_means()) == (expected_count, [mean_by_action[expected_action]]), files


def test_resume_trains_again_after_a_change_in_a_module_that_only_a_subprocess_imports(dsr, mean_by_action):
    write_files(
        {"mine.py": POLICY + IMPORTS_IN_SUBPROCESS, "settings.py": "ACTION = 0", "lib/settings.py": "ACTION = 1"}
    )
    for offset, expected_count in ((0, 1), (0, 1), (1, 2)):
        write_files({"workers/late.py": f"OFFSET = {offset}"})
        errors = dsr(*COMMAND, "--resume").err
        assert (count_trainings(), get_trained_means()) == (expected_count, [mean_by_action[1 + offset]])
    assert "no finished training of mine:train has the same source" in errors


def test_a_scripts_function_is_resumed_until_its_values_change(dsr, mean_by_action):
    write_files({"script.py": POLICY + REFERS_TO_LIBRARY_OBJECTS, "settings.py": "OFFSET = 0"})
    for action, offset, expected_count in ((1, 0, 1), (1, 0, 1), (2, 0, 2), (2, 1, 3)):
        subprocess.run([sys.executable, "script.py", str(action), str(offset)], check=True)
        assert (count_trainings(), get_trained_means()) == (expected_count, [mean_by_action[action + offset]])


def test_the_printed_command_continues_an_interrupted_run(dsr):
    write_files({"mine.py": POLICY + INTERRUPTS_ONCE})
    outcome = dsr(*COMMAND, "--seeds=3")
    assert outcome.status == 130
    program, *arguments = shlex.split(outcome.err.partition("To continue, run: ")[2])
    assert (program, dsr(*arguments).status, count_trainings()) == ("dsr", 0, 4)
    dsr(*COMMAND, "--seeds=3", "--out=undisturbed")
    assert get_trained_means() == get_trained_means("undisturbed")


def test_an_edit_during_a_run_changes_the_next_run_and_not_this_one(dsr, mean_by_action):
    write_files({"mine.py": POLICY + EDITS_ITS_SOURCE, "settings.py": "ACTION = 1"})
    for expected_action in (1, 3):
        dsr(*COMMAND, "--steps=10", "--steps=20", "--resume")
        assert get_trained_means() == [mean_by_action[expected_action]] * 2


@pytest.mark.parametrize(
    "change",
    [{"steps": 5000}, {"seed": 1}, {"episodes": 40}, {"stochastic": True}, {"scenario": "clinics"}, {"resume": False}],
)
def test_resume_needs_the_same_configuration(tmp_path, change):
    assert [train(bandit, tmp_path)[0].reused for _ in range(2)] == [False, True]
    assert not train(bandit, tmp_path, **change)[0].reused


def test_resume_trains_only_the_added_seeds_and_the_missing_curves(tmp_path):
    train(bandit, tmp_path, curves=False)
    assert [row.reused for row in train(bandit, tmp_path, curves=False, seeds=2) if row.group] == [True, False]
    assert not train(bandit, tmp_path, seed=1)[0].reused
    assert train(bandit, tmp_path, seed=1, curves=False)[0].reused
    assert not train(bandit, tmp_path)[0].reused


def test_a_function_is_trained_again_when_a_value_that_it_refers_to_changes(tmp_path, monkeypatch, mean_by_action):
    rows = [train(taking(steps), tmp_path)[0] for steps in (100, 200, 100)]
    assert [(row.steps_used, row.reused) for row in rows] == [(100, False), (200, False), (100, True)]
    for action in (1, 3):
        monkeypatch.setattr(factories, "ACTION", action, raising=False)
        assert train(lambda task: Always(factories.ACTION), tmp_path)[0].mean == mean_by_action[action]


def test_a_function_that_cannot_be_pickled_is_never_resumed(tmp_path):
    actions = (action for action in (1, 2))
    with pytest.warns(InputWarning, match="mine cannot be resumed"):
        means = {train(lambda task: Always(next(actions)), tmp_path)[0].mean for _ in range(2)}
    assert len(means) == 2


def test_a_built_in_trainer_is_reused_without_resume_unless_its_settings_differ(tmp_path):
    trainers = ["estimate-and-plan(rounds=2)", "estimate-and-plan(rounds=2)", "estimate-and-plan(rounds=1)"]
    assert [train(name, tmp_path, steps=200, resume=False)[0].reused for name in trainers] == [False, True, False]


def test_a_users_learner_is_reused_only_with_resume(tmp_path):
    def take_one_step(env, episodes, seed):
        env.reset()
        env.step(1)

    rows = [learn("bistros", take_one_step, 2, 2, tmp_path, resume=resume).rows[0] for resume in (False, False, True)]
    assert [row.reused for row in rows] == [False, False, True]
    assert rows[0].share == rows[2].share
