"""A function that is named as `module:function` behaves as it would in a script of its own."""

import os
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest

from clusters import start_cluster
from dsr_bench import TrainingTask, leaderboard, learn, load_results
from dsr_bench.execution import launcher
from dsr_bench.execution.dask_executor import DaskExecutor
from dsr_gym import InputWarning

pytestmark = pytest.mark.slow

EPISODES = 30
SEEDS = (0, 1, 2)
COMMAND = ["leaderboard", "bistros", "--policy=greedy", f"--episodes={EPISODES}", "--no-figures"]
MANY_THREADS = dict.fromkeys(["OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "2")


def hide_client_disk(project, monkeypatch):
    """Let the workers see neither the project nor the output directory, as on another machine."""
    create_marker = DaskExecutor._create_marker

    def create_unreachable_marker(executor, directory):
        if project.exists():
            project.rename(project.with_name("hidden"))
        return create_marker(executor, directory) + "-unreachable"

    monkeypatch.setattr(DaskExecutor, "_create_marker", create_unreachable_marker)


def get_trained_mean(trainer, **options):
    (row,) = leaderboard("bistros", [], EPISODES, trainers=trainer, **options).rows
    return row.mean


@pytest.mark.parametrize("backend", ["one job", "two jobs", "cluster", "cluster without a shared disk"])
def test_each_training_runs_as_a_script_would(backend, dsr, project, mean_by_action, monkeypatch):
    tasks = [TrainingTask("bistros", 1, seed) for seed in SEEDS]
    expected_actions = {
        "algo.main:train": [tasks[0].revenue.argmax() + 1] * 3,
        "plain:use_global_seed": [1 + np.random.RandomState(task.seed).randint(4) for task in tasks],
        "plain:pickle_policy": [1, 1, 1],
        "plain:count_trainings": [1, 1, 1],
        "plain:change_directory": [1, 1, 1],
        "plain:sometimes_fails": [None if task.seed % 3 == 0 else 1 for task in tasks],
        "log_writer:train": [1, 1, 1],
        "side_effects:call_exit": [None] * 3,
        "side_effects:crash": [None] * 3,
        "side_effects:raise_in_helper": [None] * 3,
        "side_effects:keep_state": [1, 1, 1],
        "side_effects:count_threads": [1, 1, 1],
        "side_effects:parse_arguments": [2, 2, 2],
        "side_effects:write_outputs": [2, 2, 2],
    }
    shares_disk = backend != "cluster without a shared disk"
    if not shares_disk:
        if sys.platform == "win32":
            pytest.skip("Windows cannot rename the working directory")
        # torch takes seconds to import, so one backend shows that a file's top level runs where it trains.
        expected_actions["with_torch.py:train"] = [3, 3, 3]
        hide_client_disk(project, monkeypatch)
    for name, value in MANY_THREADS.items():
        monkeypatch.setenv(name, value)
    out = project.with_name("results")
    command = [*COMMAND, "--seeds=3", f"--out={out}", *(f"--trainer={name}" for name in expected_actions)]
    with ExitStack() as stack:
        if "cluster" in backend:
            address, _ = stack.enter_context(start_cluster(1, thread_count=2))
            command.append(f"--scheduler={address}")
        outcome = dsr(*command, "--jobs=2" if backend == "two jobs" else "--jobs=1")

    rows = {row.policy: row for row in load_results(out).rows}
    for name, actions in expected_actions.items():
        assert [rows[f"{name} seed {seed}"].mean for seed in SEEDS] == list(map(mean_by_action.get, actions)), name
        assert (rows[name].trainings, rows[name].failed) == (3, actions.count(None))
        assert (rows[name].rank is None) == (None in actions)
    assert 0 < rows["plain:sometimes_fails"].failed < 3
    assert "SystemExit" in rows["side_effects:call_exit"].note
    assert "exit status 3" in rows["side_effects:crash"].note
    assert (out / rows["side_effects:crash seed 0"].folder / "weights.txt").read_text() == "partial"

    assert rows["side_effects:write_outputs"].warnings == ["the loss is large"]
    assert (outcome.status, outcome.err.count("write_outputs warned: the loss is large")) == (1, 1)
    assert outcome.out.count("the loss falls") == 3
    run_ids = set()
    for seed, task in zip(SEEDS, tasks, strict=True):
        directory = out / rows[f"side_effects:write_outputs seed {seed}"].folder
        task_seed, run_id, task_folder = (directory / "weights.txt").read_text().split(" ", 2)
        run_ids.add(run_id)
        assert (task_seed, (directory / "exit.txt").read_text()) == (str(task.seed), "exited")
        assert (Path(task_folder) == directory) == shares_disk
        assert sys.platform == "win32" or os.readlink(directory / "latest") == "weights.txt"
    assert len(run_ids) == 3

    traceback = (out / rows["side_effects:raise_in_helper seed 2"].folder / "traceback.txt").read_text()
    assert "in raise_in_helper" in traceback
    assert "dsr_bench" not in traceback
    assert outcome.err.count("return observation[:, 999]") == traceback.count("return observation[:, 999]") == 1

    assert not shares_disk or Path("trainer.log").read_text() == "trained\n" * 3
    assert Path.cwd().name in ("project", "hidden")
    assert not {"plain", "side_effects", "stateful"} & set(sys.modules)


def test_a_system_without_preloading_also_isolates_each_training(project, mean_by_action, monkeypatch):
    monkeypatch.setattr(launcher, "CAN_PRELOAD", False)
    rows = leaderboard("bistros", [], EPISODES, trainers="plain:count_trainings", seeds=2).rows
    assert [row.mean for row in rows if row.group] == [mean_by_action[1]] * 2


def test_a_learner_has_a_fresh_process_for_each_seed(project):
    def take_first_action(env, episodes, seed):
        for _ in range(episodes):
            env.reset()
            while not env.step(1)[2]:
                pass

    named, direct = learn("bistros", ["side_effects:learn_with_state", take_first_action], episodes=3, seeds=2).rows
    assert (named.status, named.share) == ("ok", direct.share)


def test_a_trainer_sees_the_arguments_of_the_calling_script(project, mean_by_action, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["run.py", "--action", "1"])
    assert get_trained_mean("side_effects:parse_arguments") == mean_by_action[1]


def test_a_variable_that_is_set_before_an_import_reaches_that_library(dsr, mean_by_action):
    Path("mine.py").write_text(
        "import os\n"
        "os.environ['NUMBA_FUNCTION_CACHE_SIZE'] = '2'\n"
        "import factories, numba\n"
        "def train(task):\n"
        "    return factories.Always(numba.config.FUNCTION_CACHE_SIZE)\n"
    )
    with pytest.warns(InputWarning, match="imports factories again"):
        assert get_trained_mean("mine:train") == mean_by_action[2]


def test_torch_is_not_preloaded_for_a_function_that_may_configure_it_first(project, mean_by_action):
    Path("mine.py").write_text(
        "import os, sys, plain\n"
        "def train(task):\n"
        "    os.environ['TORCH_SHOW_CPP_STACKTRACES'] = '1'\n"
        "    assert os.environ['XLA_PYTHON_CLIENT_PREALLOCATE'] == 'false'\n"
        "    return plain.Always(1 + ('torch' in sys.modules))\n"
        "    import torch\n"
    )
    assert get_trained_mean("mine:train") == mean_by_action[1]


def test_a_worker_keeps_its_own_environment_variables(project, mean_by_action):
    Path("mine.py").write_text(
        "import os, plain\n"
        "os.environ.setdefault('CUDA_VISIBLE_DEVICES', '1')\n"
        "def train(task):\n"
        "    return plain.Always(int(os.environ['CUDA_VISIBLE_DEVICES']))\n"
    )
    with start_cluster(1, variables={"CUDA_VISIBLE_DEVICES": "3"}) as (address, _):
        assert get_trained_mean("mine:train", scheduler=address) == mean_by_action[3]


def test_a_module_that_the_program_has_imported_is_called_as_it_is(project, mean_by_action, monkeypatch):
    monkeypatch.syspath_prepend(project)
    import plain

    try:
        plain.Always.training_count = 2
        assert get_trained_mean("plain:count_trainings") == mean_by_action[3]
    finally:
        del sys.modules["plain"]


@pytest.mark.parametrize(
    ("source", "expected_error", "has_traceback"),
    [
        ("import sys\nsys.exit('no GPU')", "SystemExit: no GPU", True),
        ("import os\nos._exit(3)", "exit status 3", False),
        ("def train(:", "SyntaxError", True),
        ("def other(task): ...", "has no 'train'", False),
        ("train = 3", "must be a function of a task", False),
        ("def train(task): ...\ntrain.access = 'pre-trained'", "pretrained", False),
    ],
)
def test_an_error_in_the_module_is_reported_before_anything_trains(dsr, source, expected_error, has_traceback):
    Path("mine.py").write_text(source)
    outcome = dsr("leaderboard", "--trainer=mine:train")
    assert (outcome.status, expected_error in outcome.err.splitlines()[-1]) == (2, True)
    assert ('mine.py", line' in outcome.err) == has_traceback
    assert not Path("results/trainings").exists()


def test_a_benchmark_runs_inside_a_joblib_worker(project, mean_by_action):
    Path("sweep.py").write_text(
        "import joblib, dsr_bench\n"
        "def benchmark():\n"
        "    results = dsr_bench.leaderboard('bistros', ['greedy'], 30, trainers='plain:pickle_policy', jobs=2)\n"
        "    return results.rows[1].mean\n"
        "print(*joblib.Parallel(2)([joblib.delayed(benchmark)()]))\n"
    )
    output = subprocess.run([sys.executable, "sweep.py"], stdout=subprocess.PIPE, check=True).stdout
    assert float(output) == mean_by_action[1]
