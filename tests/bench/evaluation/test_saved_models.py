"""A returned SB3 model is kept, and scores the same when it is loaded."""

import errno
import json
import os
import shutil
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

import dsr_agents
from cases.trainers import with_sb3
from clusters import start_cluster
from dsr_bench import leaderboard, load_results
from dsr_gym import InputWarning, evaluate
from examples import SAMPLES
from factories import Always

pytestmark = pytest.mark.slow

STEPS, EPISODES = 1024, 30
OWN_NETWORK = """
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.torch_layers import FlattenExtractor

class Halved(FlattenExtractor):
    def forward(self, observations):
        return super().forward(observations) / 2

def train(task):
    (task.folder / "notes.txt").write_text("mine")
    model = PPO("MlpPolicy", task.sb3_env(8), n_steps=8, policy_kwargs={"features_extractor_class": Halved})
    return model.learn(task.steps, callback=task.sb3_callback())
"""


def train(trainer, out, **options):
    options = {"steps": STEPS, "figures": False} | options
    return leaderboard("bistros", [], EPISODES, out=out, trainers={"mine": trainer}, **options).rows


def evaluate_saved(directory, scenario="bistros"):
    return leaderboard(scenario, [directory], EPISODES, allow_pickle=True).rows


@pytest.mark.parametrize("name", ["stock", "normalised_twice", "stacked"])
def test_the_zip_alone_gives_the_same_score(name, tmp_path):
    (row,) = train(getattr(with_sb3, name), tmp_path)
    (reloaded,) = evaluate_saved(tmp_path / row.folder)
    assert (reloaded.mean, reloaded.low, reloaded.access) == (row.mean, row.low, "simulator")
    alone = shutil.copy(tmp_path / row.folder / "model.zip", tmp_path / "alone.zip")
    assert evaluate_saved(alone)[0].mean == row.mean


def test_sb3_itself_loads_the_model_and_its_statistics(tmp_path):
    (row,) = train(with_sb3.stock, tmp_path)
    directory = tmp_path / row.folder
    env = VecNormalize.load(directory / "vecnormalize.pkl", dsr_agents.make_vec_env("bistros", 32))
    with_statistics = PPO.load(directory / "model.zip", env=env)
    ours = dsr_agents.load(directory, "bistros", allow_pickle=True)
    assert evaluate(with_statistics, "bistros", EPISODES).mean == evaluate(ours, "bistros", EPISODES).mean
    assert evaluate_saved(directory, "clinics")[0].note.endswith("trained on another scenario")
    assert "was trained with 4 services" in evaluate_saved(directory, "three-services")[0].note


@pytest.mark.slow
@pytest.mark.thorough
def test_a_directory_from_dask_is_evaluated_without_the_users_code(dsr):
    Path("own_network.py").write_text(OWN_NETWORK)
    scenario = "random-standard-0-04"
    with start_cluster(1) as (address, _):
        options = ["--steps", 640, "--policy", "greedy", "--scheduler", address, "--no-figures"]
        outcome = dsr("leaderboard", scenario, "--trainer", "own_network:train", *options)
    results = load_results("results")
    (row,) = (row for row in results.rows if row.steps)
    directory = Path("results", row.folder)
    assert (outcome.status, len(results.curves), (directory / "notes.txt").read_text()) == (0, 10, "mine")
    size = sum(path.stat().st_size for path in directory.rglob("*") if path.is_file())
    assert f"take {size / 1000:.0f} kB" in outcome.out
    Path("own_network.py").unlink()
    assert "own_network" not in sys.modules
    dsr("leaderboard", scenario, "--policy", directory).assert_mistake("--allow-pickle")
    assert dsr("leaderboard", scenario, "--policy", directory, "--allow-pickle", "--out", "again").status == 0
    assert load_results("again").rows[0].mean == row.mean
    watched = dsr("watch", directory / "scenario.json", "--policy", directory, "--allow-pickle")
    assert (watched.status, scenario in watched.out) == (0, True)


def test_only_the_seeds_of_one_trainer_are_ranked_together(tmp_path):
    trainers = ["sb3-a2c(n_envs=4)", "sb3-a2c(n_envs=8)"]
    first = leaderboard("bistros", [], EPISODES, out=tmp_path, trainers=trainers, steps=64, seeds=2, curves=False)
    reloaded = evaluate_saved(tmp_path / "trainings" / "bistros")
    assert [(row.mean, row.trainings) for row in reloaded if not row.group] == [
        (row.mean, 2) for row in first.rows if not row.group
    ]


def test_a_trainers_own_files_are_never_replaced_or_taken_for_its_policy(tmp_path):
    def add_conflicting_files(returned):
        def trainer(task):
            for name in ("model.zip", "Training.json", "other.txt"):
                (task.folder / name).write_text("mine")
            return returned(task)

        return trainer

    directory = tmp_path / "model" / train(add_conflicting_files(with_sb3.stock), tmp_path / "model")[0].folder
    kept = ("by-trainer/model.zip", "by-trainer/Training.json", "other.txt")
    assert {(directory / name).read_text() for name in kept} == {"mine"}
    directory = tmp_path / "other" / train(add_conflicting_files(lambda task: Always(1)), tmp_path / "other")[0].folder
    with pytest.raises(ValueError, match="only a returned SB3 model is saved"):
        evaluate_saved(directory)
    with pytest.raises(dsr_agents.RunError, match="was not saved"):
        dsr_agents.load(directory, allow_pickle=True)


def test_trainings_of_different_code_are_not_seeds_of_one_method(tmp_path):
    for seed, trainer in enumerate([with_sb3.stock, with_sb3.stacked]):
        train(trainer, tmp_path, steps=64, seed=seed)
    assert [row.group for row in evaluate_saved(tmp_path / "trainings/bistros")] == ["", ""]


class IdleServiceMask(gym.Wrapper):
    def action_masks(self):
        return np.r_[False, np.ones(4, bool)]


def test_a_model_with_a_users_action_mask_is_refused_and_saved(tmp_path):
    from sb3_contrib import MaskablePPO

    (row,) = train(lambda task: MaskablePPO("MlpPolicy", IdleServiceMask(task.env()), n_steps=64).learn(64), tmp_path)
    assert (row.status, "IdleServiceMask" in row.note, "applies_wrappers" in row.note) == ("error", True, True)
    assert MaskablePPO.load(tmp_path / row.folder / "unevaluated-model.zip").num_timesteps == 64


def test_a_model_that_does_not_fit_on_the_disk_goes_to_the_temporary_directory(tmp_path, monkeypatch):
    real_replace = os.replace

    def replace_unless_model(source, target):
        if Path(target).name == "model.zip" and Path(target).is_relative_to(tmp_path / "out"):
            raise OSError(errno.ENOSPC, "No space left on device")
        real_replace(source, target)

    monkeypatch.setattr(os, "replace", replace_unless_model)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    (row,) = train(with_sb3.stock, tmp_path / "out")
    (path,) = tmp_path.glob("*/model.zip")
    assert (row.status, str(path.parent) in row.note, PPO.load(path).num_timesteps) == ("error", True, STEPS)


def train_unpicklable(task):
    model = with_sb3.stock(task)
    model.stream = (step for step in range(3))
    return model


@pytest.mark.parametrize(
    ("trainer", "reason"), [(with_sb3.subclass, "a predict of its own"), (train_unpicklable, "generator")]
)
def test_a_model_that_a_zip_cannot_hold_keeps_its_score_and_says_so(trainer, reason, tmp_path):
    with pytest.warns(InputWarning, match=f"was not saved.*{reason}"):
        (row,) = train(trainer, tmp_path)
    assert (row.status, (tmp_path / row.folder / "model.zip").exists()) == ("ok", False)


def test_directories_can_be_turned_off_and_on_again(tmp_path):
    (without,) = train(with_sb3.stock, tmp_path, keep_trainings=False)
    assert (without.folder, (tmp_path / "trainings").exists()) == ("", False)
    (kept,) = train(with_sb3.stock, tmp_path, resume=True)
    assert (kept.mean, (tmp_path / kept.folder / "model.zip").is_file()) == (without.mean, True)
    shutil.rmtree(tmp_path / "trainings")
    with pytest.warns(InputWarning, match="reusing 1 finished"):
        assert train(with_sb3.stock, tmp_path, resume=True)[0].folder == ""


def test_a_stored_directory_of_format_1_has_the_same_score(tmp_path):
    (stored,) = (row for row in load_results(SAMPLES / "results-8").rows if row.policy == "my-ppo")
    (row,) = leaderboard("bistros", [SAMPLES / "training-1"], stored.episodes, allow_pickle=True).rows
    assert row.mean == pytest.approx(stored.mean, rel=1e-3)
    directory = Path(shutil.copytree(SAMPLES / "training-1", tmp_path / "newer"))
    record = json.loads((directory / "training.json").read_text())
    (directory / "training.json").write_text(json.dumps(record | {"format": 99}))
    with pytest.raises(ValueError, match="format 99 is newer"):
        evaluate_saved(directory)
