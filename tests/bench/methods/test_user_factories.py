import importlib
import random
import shutil
import sys
from pathlib import Path

import pytest

import factories
from clusters import start_cluster
from dsr_baselines import regret
from dsr_bench import leaderboard, load_results
from dsr_bench.execution import dask_executor

POLICY = """
import numpy as np
{top}

class P:
    def __init__(self, scenario):
        pass

    def predict(self, observation, **_):
        {inner}
        return np.full(len(observation), ACTION), None
"""
HELPER = """
ACTION, STATE = {action}, 0

def set_up():
    global STATE
    STATE = ACTION
"""
LAYOUTS = {
    "in the file": ("ACTION = {action}", ""),
    "in a helper": ("from helper import ACTION", ""),
    "in a directory of helpers": ("from parts.helper import ACTION", ""),
    "in a helper imported late": ("", "from helper import ACTION"),
    "in a helper's state": ("import helper", "helper.set_up(); ACTION = helper.STATE"),
    "set in a helper at import": ("import helper; helper.STATE = {action}", "from helper import STATE as ACTION"),
    "through the search path": (
        "import os, sys; sys.path.append(os.path.abspath('up{action}')); from above import ACTION",
        "",
    ),
    "beside what cannot be pickled": ("ACTION, HELD = {action}, (x for x in [])", "assert HELD"),
}


def write_policy(directory, action, layout="in the file", name="policy.py"):
    top, inner = LAYOUTS[layout]
    Path(directory, "parts").mkdir(parents=True, exist_ok=True)
    Path(directory, name).write_text(POLICY.format(top=top.format(action=action), inner=inner))
    for helper in ("helper.py", "parts/helper.py"):
        Path(directory, helper).write_text(HELPER.format(action=action))
    Path(f"up{action}").mkdir(exist_ok=True)
    Path(f"up{action}/above.py").write_text(f"ACTION = {action}")


def get_constant_mean(action):
    return regret(factories.Always(action), "bistros", 20).revenue.mean


def get_means(dsr, *policies, jobs=1):
    outcome = dsr("leaderboard", "--episodes=20", f"--jobs={jobs}", *(f"--policy={policy}" for policy in policies))
    assert outcome.status == 0, outcome
    rows = {row.policy: row.mean for row in load_results("results").rows}
    return [rows[policy] for policy in policies]


@pytest.mark.slow
@pytest.mark.parametrize("jobs", [1, 2])
def test_modules_with_the_same_name_stay_separate(dsr, jobs):
    policies, expected = [], []
    for number, layout in enumerate(LAYOUTS):
        for action in (1, 2):
            write_policy(f"v{number}{action}", action, layout)
            policies.append(f"v{number}{action}/policy.py:P")
            expected.append(get_constant_mean(action))
    write_policy(".", 3, "in a helper")
    assert get_means(dsr, *policies, "policy:P", jobs=jobs) == [*expected, get_constant_mean(3)]
    assert not {"policy", "helper", "parts", "above"} & set(sys.modules)


@pytest.mark.slow
def test_a_path_loads_its_file_whatever_is_imported(dsr):
    for name in ("random.py", "factories.py", "my policy.v2.py"):
        for action in (1, 2):
            write_policy("mine", action, name=name)
            assert get_means(dsr, f"mine/{name}:P") == [get_constant_mean(action)]
    assert (sys.modules["random"], sys.modules["factories"]) == (random, factories)
    dsr("leaderboard", "--policy=absent/factories.py:counted").assert_mistake("no such file")


def test_an_edit_to_a_helper_counts_in_the_next_run(dsr):
    for action in (1, 2):
        write_policy("mine", action, "in a helper")
        assert get_means(dsr, "mine/policy.py:P") == [get_constant_mean(action)]


def test_two_policies_cannot_share_a_label():
    with pytest.raises(ValueError, match="two different policies have the label 'mine'"):
        leaderboard("bistros", [{"mine": factories.counted}, {"mine": factories.invalid}], 2)
    assert len(leaderboard("bistros", ["greedy", {"mine": factories.counted}] * 2, 2).rows) == 2


CACHING_FACTORY = """
import functools, threading, numpy, sums
LOCK = threading.Lock()

@functools.cache
def fibonacci(n):
    return n if n < 2 else sums.add(fibonacci(n - 1), fibonacci(n - 2))

class Policy:
    def __init__(self, scenario):
        with LOCK:
            self.action = fibonacci(80) % 4

    def predict(self, observation, **_):
        return numpy.full(len(observation), self.action), None
"""


@pytest.mark.slow
@pytest.mark.parametrize("is_imported", [False, True])
def test_a_worker_without_the_files_gets_the_module_and_its_helpers(tmp_path, monkeypatch, is_imported):
    source_directory = tmp_path / "project"
    source_directory.mkdir()
    (source_directory / "sums.py").write_text("def add(a, b): return a + b")
    (source_directory / "caching.py").write_text(CACHING_FACTORY)
    policy = f"{source_directory / 'caching.py'}:Policy"
    if is_imported:
        monkeypatch.syspath_prepend(source_directory)
        policy = {"mine": importlib.import_module("caching").Policy}
    real_serialize = dask_executor.serialize_job

    def serialize_and_remove_files(*arguments):
        payload = real_serialize(*arguments)
        shutil.rmtree(source_directory)
        return payload

    monkeypatch.setattr(dask_executor, "serialize_job", serialize_and_remove_files)
    try:
        with start_cluster(1) as (address, _):
            (row,) = leaderboard("bistros", [policy], 20, scheduler=address).rows
    finally:
        for name in ("caching", "sums"):
            sys.modules.pop(name, None)
    assert row.mean == get_constant_mean(23_416_728_348_467_685 % 4), row.note


@pytest.mark.slow
def test_an_edit_during_a_run_does_not_reach_the_workers(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_policy("mine", 1, "in a helper's state")

    def edit_policy(*arguments):
        write_policy("mine", 2, "in a helper's state")

    monkeypatch.setattr("dsr_bench.runs.resume.ResumeCache.report_matches", edit_policy)
    assert leaderboard("bistros", ["mine/policy.py:P"], 20, jobs=2).rows[0].mean == get_constant_mean(1)
