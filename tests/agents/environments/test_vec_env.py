import warnings
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from stable_baselines3.common.env_checker import check_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, VecNormalize

import dsr_baselines
from dsr_agents import VecObserveScenario, VecRecordTotals, load, make_vec_env
from dsr_gym import ObserveScenario, RecordTotals, evaluate, load_scenario
from examples import GENERAL, MIXTURE, REFERENCE, drawn


def test_sb3s_checker_passes_without_a_warning():
    with warnings.catch_warnings(action="error"):
        check_env(gym.make("DSR-v0", scenario="clinics", render_mode="rgb_array").unwrapped, skip_render_check=False)


def test_it_plays_as_sb3s_own_vec_env_over_single_environments():
    native, dummy = make_vec_env(GENERAL, 4), DummyVecEnv([lambda: gym.make("DSR-v0", scenario=GENERAL)] * 4)
    assert isinstance(native, VecEnv)
    dummy.seed(native.seed(5)[0])
    np.testing.assert_array_equal(native.reset(), dummy.reset())
    totals = np.zeros(4)
    for actions in np.random.default_rng(0).integers(4, size=(20, 4)):
        ours, theirs = native.step(actions), dummy.step(actions)
        totals += theirs[1]
        for b in np.flatnonzero(ours[2]):
            episode = ours[3][b].pop("episode")
            assert episode.pop("t") >= 0
            assert episode == {"r": totals[b], "l": GENERAL.horizon}
            totals[b] = 0
        np.testing.assert_equal(ours, theirs)
        np.testing.assert_equal(native.reset_infos, dummy.reset_infos)


def test_neighbouring_seeds_share_no_episode():
    envs = make_vec_env("bistros", 64)
    assert not set(envs.seed(0)) & set(envs.seed(1))


def test_a_bad_action_is_refused():
    envs = make_vec_env("bistros", 2)
    envs.reset()
    with pytest.raises(ValueError, match="out of range"):
        envs.step(np.array([0, 5]))


@pytest.mark.parametrize("name", ["Greedy", "LPGA", "QPTAS", "Optimal", "PriceIndex", "Random", "ShortestWait"])
def test_every_baseline_works_in_sb3s_evaluate_policy(name):
    policy = getattr(dsr_baselines, name)("greedy-trap")
    mean, spread = evaluate_policy(policy, make_vec_env("greedy-trap", 200, reward="expected"), 700)
    assert mean == pytest.approx(evaluate(policy, "greedy-trap", 5000).mean, abs=4.5 * spread / np.sqrt(700))


def test_sb3_reports_real_revenue_where_rewards_are_scaled():
    policy, scaled = dsr_baselines.Greedy("bistros"), VecNormalize(make_vec_env("bistros", 200), norm_obs=False)
    mean, spread = evaluate_policy(policy, scaled, 1000)
    assert mean == pytest.approx(REFERENCE["bistros"][2], abs=4 * spread / np.sqrt(1000))


@pytest.mark.parametrize("make", [make_vec_env, dsr_baselines.Greedy, dsr_baselines.LPGA, partial(load, "ppo")])
def test_nothing_shows_a_scenario_that_it_does_not_play(make):
    with pytest.raises(AttributeError, match="cannot be changed"):
        make("bistros").scenario = GENERAL


@pytest.mark.parametrize("source", [GENERAL, MIXTURE, drawn])
@pytest.mark.parametrize("options", [{"period": 2}, [{}, {"queues": [0, 4, 1]}, {"scenario": MIXTURE[1]}, {}]])
def test_starts_mixtures_and_wrappers_play_as_over_single_environments(source, options):
    arguments = {"demand": 0.9, "max_queue": 20}
    native = VecRecordTotals(VecObserveScenario(make_vec_env(source, 4, **arguments)))
    dummy = DummyVecEnv([lambda: RecordTotals(ObserveScenario(gym.make("DSR-v0", scenario=source, **arguments)))] * 4)
    assert native.observation_space == dummy.observation_space
    dummy.seed(native.seed(5)[0])
    for env in (native, dummy):
        env.set_options(options)
    np.testing.assert_array_equal(native.reset(), dummy.reset())
    lengths = np.zeros(4, int)
    for actions in np.random.default_rng(0).integers(4, size=(30, 4)):
        ours, theirs = native.step(actions), dummy.step(actions)
        lengths += 1
        for copy in np.flatnonzero(ours[2]):
            assert ours[3][copy].pop("episode")["l"] == lengths[copy]
            lengths[copy] = 0
        assert data_equivalence((*ours[:3], *ours[3]), (*theirs[:3], *theirs[3]), exact=True)
        assert native.get_attr("scenario") == dummy.get_attr("scenario")


def test_it_takes_the_keywords_of_vary():
    assert make_vec_env("bistros", 2, horizon=80).scenario == load_scenario("bistros").vary(horizon=80)
    with pytest.raises(TypeError, match="before VecNormalize"):
        VecObserveScenario(VecNormalize(make_vec_env("bistros", 2)))
