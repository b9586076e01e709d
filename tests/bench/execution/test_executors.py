"""Every executor gives the serial results, and survives the loss of a worker."""

import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from clusters import find_free_port, start_cluster
from dsr_baselines.dynamic_programs.threads import thread_count, usable_cores
from dsr_bench import leaderboard, load_results
from dsr_bench.execution import dask_executor
from dsr_bench.runs import agent_training
from examples import SAMPLES
from factories import Always
from processes import start_dsr, unix_only, wait_until

pytestmark = pytest.mark.slow

LEADERBOARD = ["leaderboard", "clinics", "index-trap", "--episodes=200", "--no-figures"]
LEADERBOARD += ["--policy=lpga", "--policy=random", "--policy=factories:stalling"]
TRAINER = ["--trainer=trainers:bandit", "--seeds=2"]
LEARNING = ["learn", "three-services", "--learner=thompson", "--episodes=5", "--seeds=2"]
TRAINING = ["train", "index-trap", "--seeds=2", "--steps=3000", "--set=n_envs=32", "--set=width=8"]


def load_comparable_rows(directory):
    rows = load_results(directory).rows
    assert all(row.status != "error" for row in rows)
    return [row.model_dump(exclude={"planning_seconds", "decision_seconds", "folder"}) for row in rows]


def read_weights(directory):
    return [Path(directory, f"seed-{seed}/policy.safetensors").read_bytes() for seed in (0, 1)]


@pytest.fixture
def stall_marker(tmp_path, monkeypatch):
    monkeypatch.setenv("STALLED", str(tmp_path / "stalled"))
    return tmp_path / "stalled"


def start_until_stalled(stall_marker, *arguments):
    process = start_dsr(*arguments)
    wait_until(lambda: stall_marker.exists() and stall_marker.read_text())
    return process


@unix_only
@pytest.mark.parametrize(("signal_name", "expected_status"), [("SIGKILL", -9), ("SIGINT", 130)])
def test_a_stopped_run_keeps_the_built_in_results(dsr, stall_marker, signal_name, expected_status):
    process = start_until_stalled(stall_marker, *LEADERBOARD, "--out=stopped")
    process.send_signal(getattr(signal, signal_name))
    assert process.wait(60) == expected_status
    modification_times = {path: path.stat().st_mtime_ns for path in Path("stopped/cells").iterdir()}
    assert len(modification_times) == 2
    assert dsr(*LEADERBOARD, "--out=stopped").status == dsr(*LEADERBOARD, "--out=undisturbed").status == 0
    assert load_comparable_rows("stopped") == load_comparable_rows("undisturbed")
    assert modification_times == {path: path.stat().st_mtime_ns for path in modification_times}


def test_processes_give_the_serial_results_and_a_crash_fails_only_its_row(dsr, stall_marker):
    stall_marker.touch()
    assert dsr(*LEADERBOARD, *TRAINER, "--out=serial").status == 0
    assert dsr(*LEADERBOARD, *TRAINER, "--policy=factories:dying", "--jobs=2", "--out=parallel").status == 1
    rows = load_results("parallel").rows
    assert [row.policy for row in rows if row.status == "error"] == ["factories:dying"] * 2
    assert [row.mean for row in rows if row.status == "ok"] == [row["mean"] for row in load_comparable_rows("serial")]


@unix_only
@pytest.mark.thorough
def test_a_cluster_gives_the_serial_results_also_when_a_worker_is_killed(dsr, stall_marker, monkeypatch):
    command = [*LEADERBOARD, f"--policy={SAMPLES / 'run-1-guided'}", "--trainer=estimate-and-plan", "--steps=500"]
    monkeypatch.setattr(agent_training, "_CLUSTER_JOB_SECONDS", 0)
    with start_cluster(2) as (address, _):
        assert dsr(*TRAINING, "--out=cluster-agents", f"--scheduler={address}").status == 0
        assert dsr(*LEARNING, "--out=cluster-learning", f"--scheduler={address}").status == 0
        with start_until_stalled(stall_marker, *command, "--out=cluster", f"--scheduler={address}") as process:
            os.kill(int(stall_marker.read_text()), signal.SIGKILL)
            assert process.wait(300) == 0

    assert dsr(*command, "--out=serial").status == 0
    assert load_comparable_rows("cluster") == load_comparable_rows("serial")
    assert dsr(*LEARNING, "--out=serial-learning").status == 0
    assert Path("cluster-learning/learning.csv").read_text() == Path("serial-learning/learning.csv").read_text()
    assert (
        dsr(*TRAINING, "--out=serial-agents").status == dsr(*TRAINING, "--out=parallel-agents", "--jobs=2").status == 0
    )
    assert read_weights("cluster-agents") == read_weights("serial-agents") == read_weights("parallel-agents")
    assert len(set(read_weights("cluster-agents"))) == 2


def test_an_unreachable_scheduler_is_a_clear_error(dsr):
    address = f"tcp://127.0.0.1:{find_free_port()}"
    dsr("leaderboard", "--scheduler", address).assert_mistake("cannot reach", address)


def test_a_parallel_job_solves_on_one_thread(monkeypatch, mean_by_action):
    monkeypatch.setenv("OMP_NUM_THREADS", "64")
    policies = {"mine": lambda scenario: Always(min(thread_count(), 2))}
    assert leaderboard("bistros", policies, 30).rows[0].mean == mean_by_action[min(usable_cores(), 2)]
    assert leaderboard("bistros", policies, 30, jobs=2).rows[0].mean == mean_by_action[1]


def test_a_worker_with_two_threads_gives_the_serial_results(dsr):
    command = ["leaderboard", "bistros", "clinics", "greedy-trap", "fleet", "--episodes=50", "--policy=lpga"]
    with start_cluster(1, thread_count=2) as (address, _):
        assert dsr(*command, "--out=cluster", f"--scheduler={address}").status == 0
    assert dsr(*command, "--out=serial").status == 0
    assert load_comparable_rows("cluster") == load_comparable_rows("serial")


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("process_index", "expected_error"), [(0, "lost the Dask scheduler"), (1, "has had no worker")]
)
def test_a_lost_cluster_is_reported_and_finished_results_are_kept(
    dsr, stall_marker, monkeypatch, process_index, expected_error
):
    monkeypatch.setattr(dask_executor, "_WORKER_TIMEOUT", 2)
    monkeypatch.setattr(dask_executor, "_WARNING_DELAY", 0)

    def kill_after_first_result(process):
        wait_until(lambda: stall_marker.exists() and list(Path("results/cells").glob("*.npz")))
        process.kill()

    with start_cluster(1, thread_count=2) as (address, processes), ThreadPoolExecutor() as pool:
        pool.submit(kill_after_first_result, processes[process_index])
        outcome = dsr("leaderboard", "--policy=greedy", "--policy=factories:stalling", f"--scheduler={address}")
    assert outcome.status == 2
    assert expected_error in outcome.err.splitlines()[-1]
    assert ("waiting up to 2 s" in outcome.err) == (process_index == 1)
    assert not Path("results/results.csv").exists()
    assert list(Path("results/cells").glob("*.npz"))


SCRIPT = """
import sys, numpy, dsr_bench

numpy.ACTION = 3

class Policy:
    def predict(self, observation, **options):
        return numpy.full(len(observation), numpy.ACTION), None

if {condition}:
    (row,) = dsr_bench.leaderboard("bistros", {policies}, 30, jobs=2).rows
    print(row.mean or row.note)
"""


def run_script(directory, condition, policies):
    (directory / "script.py").write_text(SCRIPT.format(condition=condition, policies=policies))
    return subprocess.run([sys.executable, "script.py"], cwd=directory, stdout=subprocess.PIPE, text=True).stdout


def test_a_function_from_a_script_sees_the_side_effects_of_its_top_level(tmp_path, mean_by_action):
    output = run_script(tmp_path, "__name__ == '__main__'", "{'mine': lambda scenario: Policy()}")
    assert float(output) == mean_by_action[3]


def test_only_a_script_that_passes_a_function_needs_a_main_guard(tmp_path):
    assert 'if __name__ == "__main__":' in run_script(tmp_path, "True", "{'mine': lambda scenario: Policy()}")
    assert float(run_script(tmp_path, "True", "['greedy']")) > 100


CONFIGURING_SCRIPT = """
import config, dsr_bench
from factories import Always

def read_global(scenario):
    return Always(config.ACTION)

def read_after_import(scenario):
    import late
    return Always(late.Settings.action + late.OFFSETS["action"])

if __name__ == "__main__":
    import late
    config.ACTION, late.Settings.action, late.OFFSETS["action"] = 2, 2, 1
    rows = dsr_bench.leaderboard("bistros", {"a": read_global, "b": read_after_import}, 30, jobs=2).rows
    print(*(row.mean for row in sorted(rows, key=lambda row: row.policy)))
"""


def test_a_worker_sees_the_variables_that_a_script_assigns_in_its_modules(tmp_path, mean_by_action):
    (tmp_path / "config.py").write_text("ACTION = 1")
    (tmp_path / "late.py").write_text("OFFSETS = {'action': 0}\nclass Settings:\n    action = 1")
    (tmp_path / "script.py").write_text(CONFIGURING_SCRIPT)
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    output = subprocess.check_output([sys.executable, "script.py"], cwd=tmp_path, env=environment, text=True)
    assert list(map(float, output.split())) == [mean_by_action[2], mean_by_action[3]]
