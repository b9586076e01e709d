"""Zips of sb3-contrib, of wrapped environments, and of several seeds."""

import importlib.util
import shutil
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import sb3_contrib
from stable_baselines3 import A2C, PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

import dsr_agents
from dsr_agents import VecObserveScenario, make_vec_env
from dsr_baselines import NotApplicable, regret
from dsr_bench import leaderboard, load_results
from dsr_gym import evaluate, load_scenario


def trained(env, seed=0):
    return PPO("MlpPolicy", env, n_steps=32, batch_size=32, n_epochs=1, seed=seed).learn(1)


def ranked(case, *policies):
    return leaderboard(case, policies, 50, allow_pickle=True).rows


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    warnings.filterwarnings("ignore", "Path .* does not exist")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["TRPO", "QRDQN", "RecurrentPPO", "MaskablePPO", "ARS"])
def test_sb3_contribs_algorithms_load_as_themselves(name, monkeypatch):
    options = {"zero_policy": False} if name == "ARS" else {}
    policy = "MlpLstmPolicy" if name == "RecurrentPPO" else "MlpPolicy"
    model = getattr(sb3_contrib, name)(policy, gym.make("DSR-v0"), seed=0, **options)
    model.save("model.zip")
    assert type(dsr_agents.load("model.zip", "bistros", allow_pickle=True)) is type(model)
    (row,) = ranked("bistros", "model.zip")
    assert row.mean == pytest.approx(regret(model, "bistros", 50).revenue.mean)
    assert ("without action masks" in row.note) == (name == "MaskablePPO")
    monkeypatch.setattr(importlib.util, "find_spec", lambda _: None)
    with pytest.raises(dsr_agents.RunError, match=f"{name}.*pip install sb3-contrib"):
        dsr_agents.load("model.zip", allow_pickle=True)


@pytest.mark.slow
def test_only_a_real_mismatch_is_refused_and_it_is_named():
    trained(make_vec_env("bistros", 2)).save("model.zip")
    trained(gym.wrappers.RescaleObservation(gym.make("DSR-v0"), np.float32(0), np.float32(1))).save("rescaled.zip")
    bistros = load_scenario("bistros")
    cases = [bistros, bistros.remaining(1, [2, 0, 0, 0]), bistros.vary(horizon=60), "index-trap"]
    same, queued, longer, fewer = ranked(cases, "model.zip")
    assert [row.status for row in (same, queued, longer)] == ["ok"] * 3
    assert (same.note, queued.note) == ("", longer.note)
    assert "another horizon, initial queues" in queued.note
    assert "trained with 4 services, and 'index-trap' has 3" in fewer.note
    with pytest.raises(NotApplicable, match="If a wrapper changed them"):
        dsr_agents.load("rescaled.zip", "bistros", allow_pickle=True)


def gymnasiums_stack(flat):
    def make():
        env = gym.wrappers.FrameStackObservation(gym.make("DSR-v0", scenario="clinics"), 3)
        return gym.wrappers.FlattenObservation(env) if flat else env

    return DummyVecEnv([make] * 4)


def clinics():
    return make_vec_env("clinics", 4)


WRAPPED = {
    "stacked": lambda: VecFrameStack(clinics(), 3),
    "normalised, then stacked": lambda: VecFrameStack(VecNormalize(clinics()), 3),
    "stacked, then normalised": lambda: VecNormalize(VecFrameStack(clinics(), 3)),
    "stacked by Gymnasium": lambda: gymnasiums_stack(flat=False),
    "stacked and flattened": lambda: gymnasiums_stack(flat=True),
    "with the scenario": lambda: VecObserveScenario(clinics()),
    "with the scenario, normalised": lambda: VecNormalize(VecObserveScenario(clinics())),
    "with the scenario, stacked": lambda: VecFrameStack(VecObserveScenario(clinics()), 2),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("error::dsr_gym.InputWarning", "ignore:Your observation")
@pytest.mark.parametrize("kind", WRAPPED)
def test_a_model_gets_the_very_observations_that_its_wrappers_would_give(kind):
    env, plain = WRAPPED[kind](), DummyVecEnv([lambda: gym.make("DSR-v0", scenario="clinics")] * 4)
    model = trained(env)
    model.save("model.zip")
    if normalizer := model.get_vec_normalize_env():
        normalizer.save("vecnormalize.pkl")
        normalizer.training = False
    assert ranked("clinics", "model.zip")[0].status == "ok"
    loaded, given = dsr_agents.load("model.zip", "clinics", allow_pickle=True), []
    loaded.model.predict = lambda seen, *rest: given.append(seen) or model.predict(seen, *rest)
    plain.seed(env.seed(1)[0])
    expected, observations = env.reset(), plain.reset()
    for _ in range(60):
        actions, _ = loaded.predict(observations, deterministic=False)
        np.testing.assert_allclose(given[-1], expected, rtol=1e-6)
        expected, observations = env.step(actions)[0], plain.step(actions)[0]


@pytest.mark.parametrize("frames", [1, 4])
def test_a_batch_is_not_taken_for_a_stack(frames):
    trained(gym.wrappers.FrameStackObservation(gym.make("DSR-v0"), frames)).save("model.zip")
    loaded = dsr_agents.load("model.zip", "bistros", allow_pickle=True)
    few, more = (evaluate(loaded, "bistros", episodes).returns for episodes in (frames, 5))
    np.testing.assert_array_equal(few, more[:frames])


def test_a_question_about_one_moment_does_not_depend_on_the_one_before():
    trained(WRAPPED["stacked"]()).save("model.zip")
    loaded, case = dsr_agents.load("model.zip", "clinics", allow_pickle=True), load_scenario("clinics")
    for period_before, remembered in ((30, False), (11, False), (3, False), (10, True)):
        loaded.predict(case.observation(period_before, [1, 1, 1, 1]))
        _, state = loaded.predict(case.observation(11, [2, 0, 1, 0]))
        assert state[0][0, :-1].any() == remembered


def test_a_stacked_model_without_its_statistics_is_refused():
    trained(WRAPPED["normalised, then stacked"]()).save("model.zip")
    with pytest.raises(dsr_agents.RunError, match="VecNormalize"):
        dsr_agents.load("model.zip", allow_pickle=True)


@pytest.mark.slow
@pytest.mark.parametrize("seeds", [(3, 5, 8), (None, None, None)])
def test_a_folder_of_zips_is_one_row_with_an_interval_over_its_seeds(dsr, seeds):
    for number, seed in enumerate(seeds):
        trained(make_vec_env("bistros", 2), seed).save(f"zips/{number}.zip")
    dsr("leaderboard", "--policy=zips/").assert_mistake("--allow-pickle")
    assert dsr("leaderboard", "--policy=zips/", "--allow-pickle", "--episodes=200").status == 0
    team, *members = load_results("results").rows
    means = [row.mean for row in members]
    assert (team.policy, team.training_seeds) == ("zips (3 seeds)", [seed for seed in seeds if seed])
    assert team.mean == pytest.approx(np.mean(means))
    assert team.stderr >= np.std(means, ddof=1) / np.sqrt(3)


@pytest.mark.slow
def test_what_is_no_further_seed_gets_a_row_of_its_own():
    for name, seed in (("a", 1), ("b", 2), ("same_seed", 2), ("run_10_steps", None), ("run_20_steps", None)):
        trained(make_vec_env("bistros", 2), seed).save(f"zips/{name}.zip")
    unseeded = trained(make_vec_env("bistros", 2), None)
    unseeded.save("zips/c.zip")
    unseeded.num_timesteps += 1
    unseeded.save("zips/c_later.zip")
    trained(VecFrameStack(make_vec_env("bistros", 2), 2), 8).save("zips/stacked.zip")
    trained(make_vec_env("bistros", 2, horizon=10), 9).save("zips/short.zip")
    shutil.copy("zips/c.zip", "zips/copy.zip")
    A2C("MlpPolicy", make_vec_env("bistros", 2), seed=7).save("zips/other.zip")
    grouped = [Path(row.policy).stem for row in ranked("bistros", "zips") if row.group]
    assert grouped == ["a", "b", "c"]


@pytest.mark.slow
def test_seeds_in_folders_of_their_own_keep_their_own_statistics():
    for seed in range(2):
        env = VecNormalize(make_vec_env("bistros", 4))
        trained(env, seed).save(f"runs/{seed}/model.zip")
        env.save(f"runs/{seed}/vecnormalize.pkl")
    _, *members = ranked("bistros", "runs")
    assert all(str(Path(row.policy).with_name("vecnormalize.pkl")) in row.note for row in members)
    assert len(members) == 2
    shutil.copy("runs/0/model.zip", "runs/0/best_model.zip")
    with pytest.raises(ValueError, match="several zips"):
        ranked("bistros", "runs")
