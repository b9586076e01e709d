"""Windows neither replaces nor removes a file that another program has open. Such a file must not end a long run."""

import os
from pathlib import Path

import pandas as pd
import pytest

import dsr_agents
from dsr_bench import leaderboard, load_results
from dsr_gym.support.safe_writing import write_or_set_aside
from factories import Always


def read_files(directory):
    return {path.name: path.read_bytes() for path in directory.iterdir()}


@pytest.fixture
def open_files(monkeypatch):
    """A set of file names that cannot be replaced or removed."""
    names = set()

    def deny_open_files(function, path_index):
        def call_unless_open(*paths, **options):
            if Path(paths[path_index]).name in names:
                raise PermissionError(13, "Access is denied")
            return function(*paths, **options)

        return call_unless_open

    monkeypatch.setattr(os, "replace", deny_open_files(os.replace, 1))
    monkeypatch.setattr(os, "unlink", deny_open_files(os.unlink, 0))
    return names


@pytest.mark.slow
def test_training_continues_and_warns_once(open_files, tmp_path):
    settings = {"n_envs": 32, "width": 8, "validation_interval": 1024, "validation_episodes": 16}
    with pytest.warns(RuntimeWarning, match=r"progress\.csv cannot be replaced.*close it.*progress-2\.csv") as caught:
        dsr_agents.train(
            "bistros",
            steps=4096,
            out=tmp_path,
            hyperparameters=settings,
            progress=lambda _: open_files.add("progress.csv"),
        )
    assert len(caught) == 1
    assert pd.read_csv(tmp_path / "progress.csv").steps.max() == 0
    assert pd.read_csv(tmp_path / "progress-2.csv").steps.max() == 4096


def test_leaderboard_writes_fallback_file_until_file_is_closed(open_files, tmp_path):
    def run(*policies):
        leaderboard("bistros", policies, 20, out=tmp_path, figures=False)

    run("greedy")
    open_files.add("results.csv")
    with pytest.warns(RuntimeWarning, match=r"results\.csv cannot be replaced"):
        run("greedy", "random")
    assert len(load_results(tmp_path).rows) == len(pd.read_csv(tmp_path / "results-2.csv")) == 2
    open_files.clear()
    run("greedy", "random")
    assert len(pd.read_csv(tmp_path / "results.csv")) == 2
    assert not (tmp_path / "results-2.csv").exists()


def test_fallback_file_replaces_no_user_file(open_files, tmp_path):
    (tmp_path / "a.csv").write_text("old")
    (tmp_path / "a-2.csv").write_text("theirs")
    open_files.add("a.csv")
    with pytest.warns(RuntimeWarning, match=r"a-3\.csv"):
        write_or_set_aside(tmp_path / "a.csv", "new")
    (tmp_path / "a-3.csv").write_text("edited")
    open_files.clear()
    write_or_set_aside(tmp_path / "a.csv", "newest")
    assert read_files(tmp_path) == {"a.csv": b"newest", "a-2.csv": b"theirs", "a-3.csv": b"edited"}


def test_repeated_training_leaves_open_file_of_earlier_training(open_files, tmp_path):
    def run_training(content):
        def train(task):
            (task.folder / "progress.csv").write_bytes(content)
            return Always(1)

        (row,) = leaderboard("bistros", [], 20, out=tmp_path, trainers=[train], figures=False).rows
        assert row.status == "ok"
        return tmp_path / row.folder

    first_directory = run_training(b"old")
    first_files = read_files(first_directory)
    open_files.add("progress.csv")
    second_directory = run_training(b"new")
    assert read_files(first_directory) == first_files
    assert [(path / "progress.csv").read_bytes() for path in (first_directory, second_directory)] == [b"old", b"new"]


def test_watch_reports_open_file(open_files, dsr, tmp_path):
    assert dsr("watch", "bistros", "--policy=greedy", "--out=mine.gif").status == 0
    open_files.add("mine.gif")
    dsr("watch", "bistros", "--policy=random", "--out=mine.gif").assert_mistake("mine.gif", "close it")
