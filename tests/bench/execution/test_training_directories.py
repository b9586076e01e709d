"""A training's directory is the user's: it is in place from the first step, and never deleted or replaced."""

import errno
import json
import os
import random
import signal
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest

from clusters import start_cluster
from dsr_bench import TrainingTask, leaderboard, load_results
from dsr_bench.evaluation.file_access import record_file_access
from dsr_gym import InputWarning
from factories import Always
from processes import is_running, start_dsr, unix_only, wait_until

COMMAND = ["leaderboard", "bistros", "--policy=greedy", "--episodes=30", "--no-figures"]


def save_weights(task):
    assert not list(task.folder.iterdir())
    (task.folder / "weights.txt").write_text(task.run_id)
    return Always(1)


def train(trainers, out, episodes=30, **options):
    return leaderboard("bistros", [], episodes, out=out, trainers=trainers, figures=False, **options).rows


def read_files(directory):
    return {path: path.read_bytes() for path in Path(directory).rglob("*") if path.is_file()}


@pytest.mark.filterwarnings("ignore:repeating")
def test_a_repeated_training_gets_a_new_directory_and_leaves_the_earlier_one(tmp_path):
    (first,) = train({"mine": save_weights}, tmp_path)
    (tmp_path / first.folder / "notes.txt").write_text("mine")
    files = read_files(tmp_path / first.folder)
    later_rows = [
        *train({"mine": save_weights}, tmp_path),
        *train({"mine": lambda task: undefined_name}, tmp_path),  # noqa: F821
        *train({"mine": save_weights}, tmp_path, episodes=40),
    ]
    assert read_files(tmp_path / first.folder) == files
    records = [json.loads((tmp_path / row.folder / "training.json").read_text()) for row in [first, *later_rows]]
    assert [record["status"] for record in records] == ["ok", "ok", "error", "ok"]
    assert len({record["run_id"] for record in records}) == 4
    assert records[0]["run_id"] == (tmp_path / first.folder / "weights.txt").read_text()


@pytest.mark.parametrize("keep_trainings", [True, False])
def test_run_ids_are_unique_and_valid_file_names_for_any_label(tmp_path, keep_trainings):
    run_ids = []
    labels = ["a/b", "a b", "A:b", "../ε" * 60, "..."]
    trainers = {label: lambda task: run_ids.append(task.run_id) or Always(1) for label in labels}
    train(trainers, tmp_path, keep_trainings=keep_trainings)
    assert len({run_id.lower() for run_id in run_ids}) == len(labels)
    for run_id in run_ids:
        (tmp_path / run_id).touch()
        assert run_id.replace("-", "").isalnum()
    assert TrainingTask("bistros", 1).run_id != TrainingTask("bistros", 1).run_id


def test_a_full_disk_ends_the_run_and_loses_no_finished_training(dsr, monkeypatch):
    command = [*COMMAND, f"--trainer={__name__}:save_weights", "--seeds=3"]
    real_fsync = os.fsync

    def fsync_until_second_training(fd):
        if len(list(Path("results/trainings/bistros").glob("*"))) > 1:
            raise OSError(errno.ENOSPC, "No space left on device")
        real_fsync(fd)

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync_until_second_training)
        outcome = dsr(*command)
    assert outcome.status == 2
    assert "No space left on device. To continue, run: dsr leaderboard" in outcome.err
    files = read_files("results/trainings")
    assert [path.name for path in files].count("weights.txt") == 2
    assert dsr(*command, "--resume").status == 0
    assert [row.reused for row in load_results("results").rows if row.group] == [True, False, False]
    assert files.items() <= read_files("results/trainings").items()


@unix_only
@pytest.mark.slow
@pytest.mark.parametrize(
    ("signal_name", "backend", "expected_status"),
    [
        ("SIGINT", "--jobs=1", 130),
        ("SIGTERM", "--jobs=2", 143),
        ("SIGKILL", "--jobs=1", -9),
        ("SIGTERM", "cluster", 143),
    ],
)
def test_a_stopped_run_leaves_its_files_and_no_processes(dsr, project, signal_name, backend, expected_status):
    temporary_directory = project.with_name("tmp")
    temporary_directory.mkdir()
    variables = {"TMPDIR": str(temporary_directory), "PYTHONPATH": os.pathsep.join(sys.path)}
    with ExitStack() as stack:
        if backend == "cluster":
            backend = f"--scheduler={stack.enter_context(start_cluster(1, variables=variables))[0]}"
        command = [*COMMAND, "--trainer=side_effects:start_workers", backend]
        process = stack.enter_context(start_dsr(*command, variables=variables, stderr=subprocess.PIPE, text=True))
        stack.callback(process.kill)
        wait_until(lambda: len(list(Path("results").rglob("*.pid"))) == 3)
        dsr(*COMMAND).assert_mistake("another dsr run is writing to results")

        process.send_signal(getattr(signal, signal_name))
        _, errors = process.communicate(timeout=60)
        assert process.returncode == expected_status
        assert signal_name == "SIGKILL" or errors.endswith(f"To continue, run: dsr {' '.join(command)} --resume\n")
        pids = [int(path.stem) for path in Path("results").rglob("*.pid")]
        wait_until(lambda: not any(map(is_running, pids)) and not list(temporary_directory.glob("dsr-*")), timeout=20)
    assert [path.read_text() for path in Path("results/trainings").rglob("weights.txt")] == ["trained"]


@unix_only
@pytest.mark.slow
@pytest.mark.thorough
def test_kills_at_random_moments_lose_no_finished_training(dsr, project):
    command = [*COMMAND, "--trainer=side_effects:write_outputs", "--seeds=100", "--resume"]
    variables = {"PYTHONPATH": os.pathsep.join(sys.path)}
    rng = random.Random(0)
    kept_files = {}
    for _ in range(20):
        directory_count = len(list(Path("results").glob("trainings/*/*")))
        options = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        with start_dsr(*command, f"--jobs={rng.choice([1, 2])}", variables=variables, **options) as process:
            wait_until(lambda count=directory_count: len(list(Path("results").glob("trainings/*/*"))) > count)
            time.sleep(rng.uniform(0, 0.3))
            process.send_signal(rng.choice([signal.SIGKILL, signal.SIGKILL, signal.SIGTERM, signal.SIGINT]))
        assert process.returncode != 0
        for record in Path("results").glob("trainings/*/*/training.json"):
            kept_files = read_files(record.parent) | kept_files
    assert dsr(*command).status == dsr(*command, "--out=undisturbed").status == 0
    assert kept_files
    assert all(path.read_bytes() == content for path, content in kept_files.items() if path.name != "exit.txt")
    assert len(list(Path("results").glob("trainings/*/*/training.json"))) == 100
    resumed, undisturbed = (load_results(directory).rows for directory in ("results", "undisturbed"))
    varying = {"planning_seconds", "decision_seconds", "folder", "reused", "libraries"}
    assert [row.model_dump(exclude=varying) for row in resumed] == [
        row.model_dump(exclude=varying) for row in undisturbed
    ]


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["jobs", "cluster"])
def test_parallel_trainings_that_share_a_file_fail_and_are_not_resumed(project, mean_by_action, backend):
    expected_means = [mean_by_action[1 + TrainingTask("bistros", 1, seed).seed % 4] for seed in (0, 1)]
    assert expected_means[0] != expected_means[1]

    def train_two_seeds(path, peer_count, **options):
        for marker in Path().glob("*.saved"):
            marker.unlink()
        trainer = f"side_effects:reload_best_model(path={path!r}, peer_count={peer_count})"
        return train(trainer, "results", seeds=2, **options)

    with ExitStack() as stack:
        options = {"jobs": 2} if backend == "jobs" else {"scheduler": stack.enter_context(start_cluster(1, 2))[0]}
        rows = train_two_seeds("best.npy", 2, **options)
        assert (rows[0].failed, "best.npy" in rows[0].note, "task.folder" in rows[0].note) == (2, True, True)
        assert not list(Path("results/cells").glob("*"))
        for own_path in ("{folder}/best.npy", "{run_id}.npy"):
            assert [row.mean for row in train_two_seeds(own_path, 2, **options)[1:]] == expected_means
    assert [row.mean for row in train_two_seeds("best.npy", 1)[1:]] == expected_means


def test_a_trainers_file_with_one_of_our_names_is_moved_and_kept(tmp_path):
    def use_our_names(task):
        for name in ("scenario.json", "Training.json"):
            (task.folder / name).write_text("mine")
        return Always(1)

    (row,) = train([use_our_names], tmp_path)
    assert [path.read_text() for path in (tmp_path / row.folder / "by-trainer").iterdir()] == ["mine"] * 2
    # A kill between the cache entry and the record leaves the record to the next run.
    record = (tmp_path / row.folder / "training.json").read_text()
    (tmp_path / row.folder / "training.json").unlink()
    with pytest.warns(InputWarning, match="reusing 1 finished training"):
        train([use_our_names], tmp_path, resume=True)
    assert (tmp_path / row.folder / "training.json").read_text() == record


def test_a_trainings_own_temporary_files_do_not_delay_storing_its_score(tmp_path):
    with record_file_access(1.0, str(tmp_path / "own"), "run-id") as access, TemporaryDirectory() as directory:
        for path in (Path(directory, "best"), tmp_path / "best"):
            path.write_text("1")
            path.read_text()
    assert access.read_paths == {str((tmp_path / "best").resolve())}
