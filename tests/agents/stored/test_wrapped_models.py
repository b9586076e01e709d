"""SB3 models that were trained behind a wrapper, and are given to us in memory."""

import re
import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from sb3_contrib import MaskablePPO
from sb3_contrib.common.wrappers import ActionMasker
from stable_baselines3 import PPO
from stable_baselines3.common.env_checker import check_env
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecCheckNan, VecEnvWrapper, VecNormalize

from dsr_agents import make_vec_env
from dsr_baselines import regret
from dsr_bench import TrainingTask, leaderboard
from dsr_bench.trainers.count_bonus import CountBonus
from dsr_gym import DSREnv, InputWarning, RecordTotals, evaluate, load_scenario
from dsr_gym.sb3_models.adapter import adapt_policy

pytestmark = pytest.mark.filterwarnings("error::dsr_gym.InputWarning")


class Clipping(gym.Wrapper):
    def step(self, action):
        observation, *rest = self.env.step(action)
        return np.minimum(observation, 2), *rest


class Halving(VecEnvWrapper):
    def reset(self):
        return self.venv.reset()

    def step_wait(self):
        observations, *rest = self.venv.step_wait()
        return observations / 2, *rest


class Repeating(gym.Wrapper):
    def step(self, action):
        result = self.env.step(action)
        return result if result[2] else self.env.step(action)


class Counting(gym.Wrapper):
    changes_only_rewards = True
    steps = 0

    def step(self, action):
        self.steps += 1
        return self.env.step(action)


def transformed(change):
    env = DSREnv()
    return wrappers.TransformObservation(env, change, env.observation_space)


def reloaded(env, folder):
    PPO("MlpPolicy", env, n_steps=32, batch_size=32, n_epochs=1, seed=0).learn(32).save(folder / "model.zip")
    return PPO.load(folder / "model.zip", env=env)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: wrappers.NormalizeObservation(DSREnv()), "NormalizeObservation"),
        (lambda: wrappers.RescaleObservation(DSREnv(), np.float32(0), np.float32(1)), "RescaleObservation"),
        (lambda: transformed(np.log1p), "TransformObservation"),
        (lambda: transformed(lambda seen: seen[[3, 2, 1, 0, 4, 5]]), "TransformObservation"),
        (lambda: Clipping(DSREnv()), "Clipping"),
        (lambda: VecNormalize(DummyVecEnv([lambda: Clipping(DSREnv())])), "Clipping"),
        (lambda: wrappers.StickyAction(DSREnv(), 0.2), "StickyAction"),
        (lambda: Repeating(DSREnv()), "Repeating"),
        (lambda: wrappers.TransformAction(DSREnv(), lambda action: 4 - action, None), "TransformAction"),
        (lambda: DummyVecEnv([DSREnv, lambda: Clipping(DSREnv())]), "Clipping"),
        (
            lambda: Halving(CountBonus(make_vec_env("bistros", 2), 1)),
            "unsupported wrapper: Halving.*changes_only_rewards",
        ),
        (lambda: Halving(make_vec_env("bistros", 2)), "Halving"),
    ],
)
def test_a_model_that_would_misread_plain_observations_is_refused(make, words, tmp_path):
    model = reloaded(make(), tmp_path)
    for measure in (evaluate, regret):
        with pytest.raises(ValueError, match=words):
            measure(model, "bistros", 2)
    (row,) = leaderboard("bistros", {"mine": lambda scenario: model}, 2).rows
    assert (row.status, bool(re.search(words, row.note))) == ("error", True)


def test_the_space_alone_gives_normalised_observations_away(tmp_path):
    model = reloaded(wrappers.NormalizeObservation(DSREnv()), tmp_path)
    with pytest.raises(ValueError, match="NormalizeObservation"):
        evaluate(model.policy, "bistros", 2)


def test_wrappers_that_leave_observations_alone_pass_and_are_not_disturbed(tmp_path):
    counting = Counting(wrappers.FlattenObservation(wrappers.NormalizeReward(RecordTotals(gym.make("DSR-v0")))))
    model = reloaded(Monitor(counting, str(tmp_path / "log")), tmp_path)
    assert evaluate(model, "bistros", 20).mean == evaluate(PPO.load(tmp_path / "model.zip"), "bistros", 20).mean
    assert counting.steps == 32


class DoubleReward(gym.RewardWrapper):
    def reward(self, reward):
        return 2 * reward


class ClippingRewardWrapper(Clipping, DoubleReward):
    pass


class OwnMask(Counting):
    def action_masks(self):
        return np.arange(5) != 1


def build_model(env, algorithm=PPO):
    return algorithm("MlpPolicy", env, n_steps=32, batch_size=32, n_epochs=1, seed=0)


def build_workers(make_env):
    if sys.platform == "win32":
        pytest.skip("Windows has no fork start method")
    return SubprocVecEnv([make_env] * 2, start_method="fork")


def test_a_reward_wrapper_is_supported_unless_it_overrides_step():
    model = build_model(VecCheckNan(DummyVecEnv([lambda: DoubleReward(wrappers.ClipReward(DSREnv(), 0, 1))])))
    assert evaluate(model, "bistros", 4).mean == evaluate(model.policy, "bistros", 4).mean
    with pytest.raises(ValueError, match="unsupported wrapper: ClippingRewardWrapper"):
        evaluate(build_model(ClippingRewardWrapper(DSREnv())), "bistros", 2)


def test_changes_only_rewards_does_not_disable_the_check_of_the_last_observations():
    env = Halving(make_vec_env("bistros", 8))
    env.changes_only_rewards = True
    with pytest.raises(ValueError, match="trained on changed observations"):
        evaluate(build_model(env).learn(1), "bistros", 2)


@pytest.mark.parametrize("make_env", [lambda: OwnMask(DSREnv()), lambda: ActionMasker(DSREnv(), lambda env: [1] * 5)])
@pytest.mark.parametrize("in_workers", [False, True])
def test_custom_masks_are_refused_for_maskable_ppo_only(make_env, in_workers):
    env = build_workers(make_env) if in_workers else DummyVecEnv([make_env])
    with pytest.raises(ValueError, match=r"action masks of (OwnMask|ActionMasker).*action_masks=masks"):
        evaluate(build_model(env, MaskablePPO), "bistros", 2)
    evaluate(build_model(env), "bistros", 2)
    env.close()


def test_maskable_ppo_is_evaluated_with_built_in_masks():
    for env in (make_vec_env("bistros", 2), gym.make("DSR-v0"), build_workers(DSREnv)):
        model = build_model(env, MaskablePPO).learn(1)
        assert evaluate(model, "bistros", 4).mean == evaluate(model.policy, "bistros", 4).mean
        env.close()
    with pytest.raises(ValueError, match="SubprocVecEnv is closed"):
        evaluate(model, "bistros", 2)


def test_an_unsupported_wrapper_in_a_worker_is_named_and_the_worker_survives():
    task = TrainingTask("bistros", 1000)
    env = build_workers(lambda: Monitor(Clipping(task.env())))
    with pytest.raises(ValueError, match=r"unsupported wrapper: Clipping\."):
        evaluate(build_model(env), "bistros", 2)
    assert env.reset().shape == (2, 6)
    env.close()


def test_wrappers_in_a_worker_are_applied_with_their_arguments():
    def make_env():
        return Counting(wrappers.FrameStackObservation(DSREnv(), 3, padding_type=np.float32([9, 0, 9, 0, 1, 1])))

    env = build_workers(make_env)
    remote, local = (adapt_policy(build_model(each), load_scenario("bistros")) for each in (env, make_env()))
    np.testing.assert_equal(remote.preparation.stages[0], local.preparation.stages[0])
    env.close()


def test_closed_workers_give_the_same_score_with_a_warning():
    task = TrainingTask("bistros", 1000)
    model = build_model(build_workers(lambda: Monitor(task.env()))).learn(1)
    expected = evaluate(model, "bistros", 4).mean
    model.env.close()
    with pytest.warns(InputWarning, match="SubprocVecEnv, which is closed"):
        assert evaluate(model, "bistros", 4).mean == expected


def test_sb3s_checker_does_not_look_like_a_time_limit():
    env = gym.make("DSR-v0")
    for _ in range(3):
        check_env(env)
