"""The programs to copy, on the real libraries, at a tiny size."""

import runpy
import sys

import gymnasium as gym
import numpy as np
import pytest

from dsr_baselines import PriceIndex
from dsr_bench import load_results
from examples import ROOT


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path / "minari"))

    def run(script, *arguments):
        monkeypatch.setattr(sys, "argv", [script, *arguments])
        runpy.run_path(str(ROOT / "scripts" / script), run_name="__main__")

    return run


@pytest.mark.slow
@pytest.mark.thorough
@pytest.mark.parametrize(("script", "label"), [("train_torchrl.py", "torchrl"), ("train_single_file.py", "my-ppo")])
def test_a_program_that_trains_learns_and_ends_on_the_leaderboard(run, script, label):
    run(script, "bistros", "60000")
    assert load_results("results").shares()[label]["bistros"] > 0.9


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.* is set to None")
def test_minari_records_episodes_that_can_be_played_again(run):
    import minari

    run("record_minari.py", "clinics", "3")
    dataset = minari.load_dataset("dsr/clinics/price-index-v0")
    env, last = dataset.recover_environment(), dataset[2]
    env.reset(seed=2)
    assert dataset.total_steps == 3 * 48
    np.testing.assert_array_equal(last.actions, PriceIndex("clinics").predict(last.observations[:-1])[0])
    np.testing.assert_array_equal(last.observations[1:], [env.step(action)[0] for action in last.actions])


def test_torchrl_sees_whole_episodes_and_still_takes_the_plain_id():
    from torchrl.envs import GymEnv, GymWrapper

    native = gym.make_vec("DSR-v0", 3, horizon=4, autoreset_mode="SameStep")
    rollout = GymWrapper(native, categorical_action_encoding=True).rollout(9, break_when_any_done=False)
    assert rollout["observation"][0, :, -2].tolist() == [0, 0.25, 0.5, 0.75] * 2 + [0]
    assert rollout["next", "observation"][0, :, -2].tolist() == [0.25, 0.5, 0.75, 1] * 2 + [0.25]
    assert GymEnv("DSR-v0").rollout(50).shape == (40,)
