import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest

import dsr_gym
from dsr_gym import DSREnv, DSRVectorEnv, ScenarioError
from examples import GENERAL, RISING

WIDE = dsr_gym.random_scenario(6, 9, 3, general=True)
SIZES = [RISING, WIDE, GENERAL]


@pytest.mark.parametrize("reward", ["net", "completion", "expected"])
def test_a_seed_gives_the_episode_without_padding_and_a_masked_action_is_none(reward):
    padded = DSREnv(SIZES, reward, "ansi", pad=True)
    rng = np.random.default_rng(0)
    played = set()
    for seed in range(40):
        observation, _ = padded.reset(seed=seed)
        n = padded.scenario.n_services
        played.add(n)
        plain = DSREnv(padded.scenario, reward, "ansi")
        expected, _ = plain.reset(seed=seed)
        assert padded.action_masks().tolist() == [True] * (n + 1) + [False] * (6 - n)
        for _ in range(padded.scenario.horizon):
            assert observation.tolist() == [*expected[:n], *[0] * (6 - n), *expected[n:]]
            assert observation in padded.observation_space
            action = int(rng.integers(7))
            observation, *outcome, info = padded.step(action)
            expected, *expected_outcome, expected_info = plain.step(action if action <= n else 0)
            assert outcome == expected_outcome
            assert (info["arrived"], info["joined"]) == (expected_info["arrived"], expected_info["joined"])
            assert info["completed"].tolist() == [*expected_info["completed"], *[0] * (6 - n)]
            assert padded.render() == plain.render()
    assert played == {2, 3, 6}


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_the_vector_environment_pads_as_single_ones_do(mode):
    native = gym.make_vec("DSR-v0", 5, scenario=SIZES, pad=True, autoreset_mode=mode)
    singles = gym.vector.SyncVectorEnv([lambda: DSREnv(SIZES, pad=True)] * 5, autoreset_mode=mode)
    assert native.observation_space == singles.observation_space
    assert np.array_equal(native.reset(seed=4)[0], singles.reset(seed=4)[0])
    for actions in np.random.default_rng(0).integers(7, size=(60, 5)):
        for ours, theirs in zip(native.step(actions)[:3], singles.step(actions)[:3], strict=True):
            assert np.array_equal(ours, theirs)
        assert np.array_equal(native.action_masks(), singles.call("action_masks"))


def test_a_start_names_the_real_queues_and_a_copy_goes_on_alike():
    env = DSREnv(SIZES, pad=True)
    env.reset(seed=0, options={"scenario": WIDE, "queues": [1] * 6})
    observation, _ = env.reset(options={"scenario": RISING, "period": 4, "queues": [2, 1]})
    assert observation.tolist() == [2, 1, 0, 0, 0, 0, 0.5, 0]
    twins = [copy.deepcopy(env), pickle.loads(pickle.dumps(env))]
    for action in (1, 6, 2):
        expected = env.step(action)[0].tolist()
        assert [twin.step(action)[0].tolist() for twin in twins] == [expected] * 2


def test_what_cannot_be_padded_is_refused():
    with pytest.raises(ScenarioError, match=r"same number of services.*pad=True"):
        DSRVectorEnv(2, SIZES)
    with pytest.raises(ScenarioError, match="needs a list"):
        DSREnv(lambda rng: WIDE, pad=True)
    with pytest.raises(ValueError, match="pad must be True or False, not 200"):
        DSREnv(SIZES, pad=200)
    env = DSREnv({"scenario": SIZES, "pad": True})
    with pytest.raises(ScenarioError, match="padded to 6 services, but 'food-court' has 10"):
        env.reset(options={"scenario": "food-court"})
    env.reset()
    with pytest.raises(ValueError, match="use 0 to 6"):
        env.step(7)
