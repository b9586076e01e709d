"""The lock and the manifest of an output directory, and the `reused` column."""

import shutil
from pathlib import Path

import pandas as pd
import pytest

from dsr_bench import leaderboard, learn, load_learning, load_results
from dsr_bench.reports.writer import lock_output_directory, write_report
from dsr_gym import InputWarning
from examples import SAMPLES
from trainers import bandit

REUSE_NOTE = "Reused from an earlier run, wholly or in part: {}."


@pytest.mark.parametrize(("sample", "load"), [("results-9", load_results), ("learning-3", load_learning)])
def test_save_fails_while_the_directory_is_locked(sample, load, tmp_path):
    results = load(SAMPLES / sample)
    output_directory = tmp_path / "new/out"
    with lock_output_directory(output_directory), pytest.raises(FileExistsError, match="another dsr run is writing to"):
        results.save(output_directory)
    assert not (output_directory / "report.html").exists()
    results.save(output_directory)
    assert load(output_directory) == results


def test_lock_is_released_after_an_error(tmp_path):
    with pytest.raises(KeyError), lock_output_directory(tmp_path):
        raise KeyError
    with lock_output_directory(tmp_path):
        write_report(load_results(SAMPLES / "results-5"), tmp_path, figures=False)
    assert (tmp_path / "report.html").exists()


def test_directory_without_manifest_is_rejected_as_output_and_can_be_compared(dsr):
    shutil.copytree(SAMPLES / "results-4", "old")
    command = ["leaderboard", SAMPLES / "scenario-2.json", "--policy=greedy", "--episodes=20"]
    dsr(*command, "--out=old").assert_mistake("results.json", "no manifest", "another --out")
    assert load_results("old") == load_results(SAMPLES / "results-4")
    assert dsr(*command, "--compare=old").status == 0


def test_picture_is_replaced_only_if_it_matches_the_manifest(dsr):
    command = ["watch", "index-trap", "--out=pictures/a.gif"]
    picture = Path("pictures/a.gif")
    assert dsr(*command, "--frames=2").status == 0
    first_content = picture.read_bytes()
    assert dsr(*command, "--frames=3").status == 0
    assert picture.read_bytes() != first_content
    shutil.copy(picture, "copy.gif")
    dsr("watch", "--out=copy.gif").assert_mistake("copy.gif", "another --out")
    picture.write_bytes(picture.read_bytes() + b"edited")
    dsr(*command).assert_mistake("a.gif", "another --out")


def test_one_reused_seed_marks_its_group(tmp_path):
    options = {"out": tmp_path, "trainers": {"mine": bandit}, "steps": 100, "figures": False}
    leaderboard("index-trap", [], 20, **options)
    with pytest.warns(InputWarning, match="reusing 1 finished training of mine"):
        leaderboard("index-trap", ["lpga"], 20, seeds=2, resume=True, **options)
    rows = pd.read_csv(tmp_path / "results.csv", index_col="policy")
    assert (rows.columns[-1], set(rows["format"])) == ("reused", {9})
    assert rows.reused.to_dict() == {"lpga": False, "mine": True, "mine seed 0": True, "mine seed 1": False}
    for name in ("results.md", "report.html"):
        assert REUSE_NOTE.format("mine (100 steps)") in (tmp_path / name).read_text("utf-8")


def test_one_reused_seed_marks_its_learner(tmp_path):
    learn("index-trap", ["thompson"], episodes=2, seeds=1, out=tmp_path)
    learn("index-trap", ["plug-in", "thompson"], episodes=2, seeds=2, out=tmp_path)
    rows = pd.read_csv(tmp_path / "learners.csv", index_col="learner")
    assert (rows.columns[-1], set(rows["format"])) == ("reused", {3})
    assert rows.reused.to_dict() == {"plug-in": False, "thompson": True}
    for name in ("learning.md", "report.html"):
        assert REUSE_NOTE.format("thompson") in (tmp_path / name).read_text("utf-8")
