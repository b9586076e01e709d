from pathlib import Path
from types import SimpleNamespace

import pytest
import stable_baselines3
from stable_baselines3.common.vec_env import VecNormalize

import dsr_agents
from dsr_baselines import regret
from dsr_bench import leaderboard, load_results
from dsr_gym import InputWarning, evaluate

COMMAND = ["leaderboard", "bistros", "--episodes=100", "--allow-pickle"]


def trained(algo="PPO", seed=0, **normalising):
    env = VecNormalize(dsr_agents.make_vec_env("bistros", 16, reward="expected"), **normalising)
    options = {"n_steps": 32} if algo == "PPO" else {}
    return getattr(stable_baselines3, algo)("MlpPolicy", env, seed=seed, **options).learn(1500), env


class Feeding:
    def __init__(self, model, prepare):
        # The bare network shows no wrappers, so it gets exactly what `prepare` gives.
        network = model.policy
        self.predict = lambda observation, **_: network.predict(prepare(observation), deterministic=True)


def earns(model, prepare=lambda observation: observation):
    return regret(Feeding(model, prepare), "bistros", 100).revenue.mean


@pytest.fixture(scope="module")
def normalised():
    model, env = trained()
    assert earns(model, env.normalize_obs) != earns(model)
    return model, env


def save(thing, path):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    thing.save(path)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model_path", "statistics_path"),
    [
        ("model.zip", "vecnormalize.pkl"),
        ("ppo/DSR-v0_1/DSR-v0.zip", "ppo/DSR-v0_1/DSR-v0/vecnormalize.pkl"),
        ("ppo/DSR-v0_1/best_model.zip", "ppo/DSR-v0_1/DSR-v0/vecnormalize.pkl"),
        ("rl_model_500_steps.zip", "rl_model_vecnormalize_500_steps.pkl"),
    ],
)
def test_saved_statistics_are_applied(dsr, normalised, model_path, statistics_path):
    model, env = normalised
    save(model, model_path)
    save(env, statistics_path)
    outcome = dsr(*COMMAND, f"--policy={model_path}")
    (row,) = load_results("results").rows
    assert row.mean == earns(model, env.normalize_obs)
    assert statistics_path in row.note
    assert "note:" not in outcome.err


@pytest.mark.slow
@pytest.mark.parametrize("algo", ["PPO", "A2C", "DQN"])
def test_without_its_statistics_a_model_is_refused(dsr, algo):
    model, env = trained(algo)
    model.save("model.zip")
    dsr(*COMMAND, "--policy=model.zip").assert_mistake("VecNormalize", "vecnormalize.pkl")
    Path("vecnormalize.pkl").touch()
    dsr(*COMMAND, "--policy=model.zip").assert_mistake("vecnormalize.pkl cannot be loaded")
    env.save("vecnormalize.pkl")
    assert regret(dsr_agents.load("model.zip", allow_pickle=True), "bistros", 100).revenue.mean == earns(
        model, env.normalize_obs
    )


@pytest.mark.slow
def test_the_statistics_of_another_model_are_not_applied_in_silence(normalised, tmp_path):
    normalised[1].save(tmp_path / "vecnormalize.pkl")
    plain, _ = trained(norm_obs=False)
    plain.save(tmp_path / "plain.zip")
    assert regret(dsr_agents.load(tmp_path / "plain.zip", allow_pickle=True), "bistros", 100).revenue.mean == earns(
        plain
    )
    trained(seed=1)[0].save(tmp_path / "other.zip")
    with pytest.warns(InputWarning, match="nothing shows that it was saved with"):
        dsr_agents.load(tmp_path / "other.zip", allow_pickle=True)


@pytest.mark.slow
def test_a_model_in_memory_is_not_fed_raw_observations_either(normalised, tmp_path):
    model, env = normalised
    (row,) = leaderboard("bistros", {"mine": lambda scenario: model}, 100).rows
    assert regret(model, "bistros", 100).revenue.mean == row.mean == earns(model, env.normalize_obs)
    model.save(tmp_path / "model.zip")
    with pytest.raises(ValueError, match="VecNormalize"):
        evaluate(stable_baselines3.PPO.load(tmp_path / "model.zip"), "bistros", 2)
    reloaded = stable_baselines3.PPO.load(tmp_path / "model.zip", env=dsr_agents.make_vec_env("bistros", 1))
    with pytest.warns(InputWarning, match="may have been trained under VecNormalize"):
        evaluate(reloaded, "bistros", 2)


@pytest.mark.slow
def test_observations_are_not_normalised_twice(normalised, tmp_path):
    model, env = normalised
    model.save(tmp_path / "model.zip")
    env.save(tmp_path / "vecnormalize.pkl")
    loaded = dsr_agents.load(tmp_path / "model.zip", allow_pickle=True)
    prepared = SimpleNamespace(predict=lambda seen, **_: loaded.predict(env.normalize_obs(seen)))
    means = [regret(policy, "bistros", 100).revenue.mean for policy in (prepared, loaded)]
    assert means == [earns(model, env.normalize_obs)] * 2
