import runpy
import sys
from contextlib import chdir
from unittest import mock

import gymnasium as gym
import numpy as np
import pytest
import torch
from sb3_contrib import MaskablePPO
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.env_checker import check_env
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

import dsr_agents
import dsr_gym
from dsr_agents import RunError, VecObserveServices, make_vec_env
from dsr_baselines import NotApplicable
from dsr_bench import leaderboard, load_results
from dsr_gym import ObserveServices, by_service, evaluate
from examples import GENERAL, RISING, ROOT

WIDE = dsr_gym.random_scenario(6, 9, 3, general=True)
SIZES = [RISING, WIDE, GENERAL]
LARGER = dsr_gym.random_scenario(30, 12, 1)
QUICK = {"n_steps": 8, "batch_size": 32, "n_epochs": 1, "seed": 0}


def padded_env():
    return VecObserveServices(make_vec_env(SIZES, 4, pad=True))


def observations_of(case):
    queues = np.random.default_rng(0).integers(3, size=(50, case.n_services))
    return np.stack([case.observation(period=2, queues=each) for each in queues])


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    """The folder of two short runs of the example script, and the names of the second."""
    folder = tmp_path_factory.mktemp("example")
    few = dsr_gym.training_scenarios("random-standard", 30)
    with chdir(folder), mock.patch("dsr_gym.training_scenarios", return_value=few):
        for seed in "01":
            with mock.patch.object(sys, "argv", ["train_shared.py", "16000", seed]):
                names = runpy.run_path(str(ROOT / "scripts/train_shared.py"), run_name="__main__")
    return folder / "shared", names


@pytest.mark.filterwarnings("ignore:Your observation services has an unconventional shape")
def test_sb3s_checker_passes():
    check_env(ObserveServices(gym.make("DSR-v0", scenario=SIZES, pad=True)))


def test_the_native_environment_agrees_with_single_ones():
    native = padded_env()
    singles = DummyVecEnv([lambda: ObserveServices(dsr_gym.DSREnv(SIZES, pad=True))] * 4)
    singles.seed(native.seed(3)[0])
    np.testing.assert_equal(native.reset(), dict(singles.reset()))
    for actions in np.random.default_rng(0).integers(7, size=(30, 4)):
        ours, theirs = native.step(actions), singles.step(actions)
        np.testing.assert_equal(ours[0], dict(theirs[0]))
        np.testing.assert_equal(*([info.get("terminal_observation") for info in step[3]] for step in (ours, theirs)))
        assert np.array_equal(native.env_method("action_masks"), ours[0]["mask"])


@pytest.mark.parametrize("make", [padded_env, lambda: ObserveServices(gym.make("DSR-v0", scenario=SIZES, pad=True))])
def test_maskable_ppo_takes_no_masked_action_in_training_or_afterwards(make, tmp_path):
    model = MaskablePPO("MultiInputPolicy", make(), **QUICK | {"n_steps": 32}).learn(1)
    buffer = model.rollout_buffer
    masks = buffer.observations["mask"].reshape(-1, 7)
    assert not masks.all()
    assert np.take_along_axis(masks, buffer.actions.reshape(-1, 1).astype(int), axis=1).all()
    model.policy.action_net.bias.data[:] = model.policy.action_net.bias.new_tensor([0, 0, 50, 0, 0, 99, 0])
    model.save(tmp_path / "m.zip")
    assert dsr_agents.load(tmp_path / "m.zip", GENERAL, allow_pickle=True).predict(GENERAL.observation())[0] == 2


def test_a_network_of_a_fixed_size_plays_smaller_scenarios_and_declines_larger_ones(tmp_path):
    model = DQN("MultiInputPolicy", padded_env(), buffer_size=100, seed=0).learn(16)
    model.q_net.q_net[-1].bias.data[5] = 1e6
    model.save(tmp_path / "m.zip")
    for case, action in [(WIDE, 5), (GENERAL, 0)]:
        agent = dsr_agents.load(tmp_path / "m.zip", case, allow_pickle=True)
        assert agent.predict(observations_of(case))[0].tolist() == [action] * 50
    with pytest.raises(NotApplicable, match=r"up to 6 services.*size mismatch"):
        dsr_agents.load(tmp_path / "m.zip", LARGER, allow_pickle=True)


def test_changed_features_are_refused(tmp_path):
    model = PPO("MultiInputPolicy", VecNormalize(padded_env(), norm_obs_keys=["services"]), **QUICK).learn(1)
    model.save(tmp_path / "m.zip")
    with pytest.raises(RunError, match="changed features"):
        dsr_agents.load(tmp_path / "m.zip", WIDE, allow_pickle=True)
    with pytest.raises(ValueError, match="changed features"):
        evaluate(model, WIDE, 4)
    env = ObserveServices(gym.make("DSR-v0", scenario=WIDE))
    doubled = gym.wrappers.TransformObservation(env, lambda seen: seen | {"services": 2 * seen["services"]}, None)
    with pytest.raises(ValueError, match="unsupported wrapper: TransformObservation"):
        evaluate(PPO("MultiInputPolicy", doubled, **QUICK | {"batch_size": 8}), WIDE, 4)


def test_a_users_own_predict_may_build_the_dictionary():
    model = PPO("MultiInputPolicy", padded_env(), **QUICK).learn(1)

    class Mine:
        def predict(self, observation, state=None, episode_start=None, deterministic=True):
            return model.predict(by_service(observation, WIDE), deterministic=True)

    with pytest.raises(ValueError, match="trained under ObserveServices"):
        evaluate(Mine(), WIDE, 4)
    Mine.applies_wrappers = True
    assert evaluate(Mine(), WIDE, 4).mean == evaluate(model, WIDE, 4).mean > 0


@pytest.mark.parametrize("case", [GENERAL, LARGER], ids=["padded", "larger"])
def test_the_examples_zip_plays_as_its_network_does_in_any_order_of_the_services(example, case):
    folder, names = example
    observations = observations_of(case)
    seen = {key: torch.as_tensor(values) for key, values in by_service(observations, case).items()}
    logits = names["model"].policy.network(seen)[0].logits
    agent = dsr_agents.load(folder / "seed-1.zip", case, allow_pickle=True)
    assert agent.predict(observations)[0].tolist() == logits.argmax(dim=1).tolist()
    assert len(set(logits.argmax(dim=1).tolist())) > 1
    reversed_logits = names["model"].policy.network(seen | {"services": seen["services"].flip(1)})[0].logits
    assert torch.allclose(reversed_logits[:, 1:].flip(1), logits[:, 1:], atol=1e-5)


def test_shared_agents_are_ranked_as_pretrained_alone_and_as_one_method(example, tmp_path):
    folder, _ = example
    options = {"episodes": 4, "allow_pickle": True, "bound_samples": 0, "out": tmp_path}
    leaderboard([GENERAL, WIDE], [folder / "seed-0.zip"], **options)
    (line,) = load_results(tmp_path).summary
    assert (line.access, line.agents) == ("pretrained", 1)
    assert "covers one training only" in (tmp_path / "results.md").read_text("utf-8")
    (line,) = leaderboard([GENERAL, WIDE], [folder], **options).summary
    assert (line.access, line.agents) == ("pretrained", 2)
    assert "the spread between its 2 trainings" in (tmp_path / "results.md").read_text("utf-8")
