"""An SB3 model is evaluated with the wrappers that it was trained with."""

import numpy as np
import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import CheckpointCallback, EvalCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import SubprocVecEnv

from cases.trainers import with_sb3
from dsr_agents import apply_wrappers
from dsr_bench import TrainingTask, leaderboard
from dsr_gym import evaluate

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::dsr_gym.InputWarning")]

STEPS, EPISODES = 2048, 30


class ForwardingPolicy:
    def __init__(self, model):
        self.model = model

    def predict(self, *arguments, **options):
        return self.model.predict(*arguments, **options)


class ManualPolicy:
    """The bare network, with `observe` applied to each batch of observations."""

    applies_wrappers = True

    def __init__(self, model, observe=lambda observation, is_episode_start: observation):
        self.get_actions = lambda observation, is_episode_start: model.policy.predict(
            observe(observation, is_episode_start), deterministic=True
        )[0]

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        return self.get_actions(observation, episode_start[0]), None


def make_frame_stacker():
    frames = []

    def observe(observation, is_episode_start):
        frames[:] = [np.zeros_like(observation) if is_episode_start else frames[-1], observation.copy()]
        return np.hstack(frames)

    return observe


MANUAL_POLICIES = {
    "stock": lambda model: ManualPolicy(model, lambda observation, _: model.env.normalize_obs(observation)),
    "subclass": lambda model: ManualPolicy(model, lambda observation, _: model.env.normalize_obs(observation)),
    "normalised_twice": lambda model: ManualPolicy(
        model, lambda observation, _: model.env.normalize_obs(model.env.venv.normalize_obs(observation))
    ),
    "stacked": lambda model: ManualPolicy(model, make_frame_stacker()),
}


def evaluate_returns(policy):
    return evaluate(policy, "bistros", EPISODES).returns.tolist()


@pytest.mark.parametrize("name", MANUAL_POLICIES)
def test_score_is_independent_of_how_model_is_passed(name, tmp_path):
    model = getattr(with_sb3, name)(TrainingTask("bistros", STEPS))
    manual_policy = MANUAL_POLICIES[name](model)
    policies = {"live": lambda _: model}
    trainers = {"returned": lambda task: model}
    if name != "subclass":
        trainers["forwarding"] = lambda task: ForwardingPolicy(apply_wrappers(model))
    requested_policies = [policies]
    if name in ("stock", "stacked"):
        model.save(tmp_path / "model.zip")
        if name == "stock":
            model.env.save(tmp_path / "vecnormalize.pkl")
        requested_policies.append(str(tmp_path / "model.zip"))
    rows = leaderboard("bistros", requested_policies, EPISODES, trainers=trainers, allow_pickle=True).rows
    assert len({row.mean for row in rows} - {None}) == 1
    assert {row.status for row in rows} == {"ok"}
    expected = evaluate_returns(manual_policy)
    unwrapped_returns = evaluate_returns(ManualPolicy(model)) if name != "stacked" else None
    assert evaluate_returns(model) == expected != unwrapped_returns


def test_subprocess_steps_count_against_budget():
    def make_trainer(budget_factor):
        def trainer(task):
            env = make_vec_env(task.env, 2, vec_env_cls=SubprocVecEnv, vec_env_kwargs={"start_method": "fork"})
            return PPO("MlpPolicy", env, n_steps=256, n_epochs=1).learn(budget_factor * task.steps)

        return trainer

    trainers = {"a": make_trainer(1), "b": make_trainer(2)}
    within, over = sorted(
        leaderboard("bistros", [], EPISODES, trainers=trainers, steps=1024).rows, key=lambda row: row.policy
    )
    assert (within.status, within.steps_used, within.rank) == ("ok", 1024, 1)
    assert (over.status, over.steps_used, over.rank) == ("ok", 2048, None)


def test_schedule_that_references_task_can_be_saved(tmp_path):
    def trainer(task):
        model = PPO("MlpPolicy", task.sb3_env(4), lambda _: 1e-3 * (1 - task.steps_used / 1000), n_steps=16)
        return model.learn(task.steps, CheckpointCallback(16, task.folder))

    (row,) = leaderboard("bistros", [], EPISODES, out=tmp_path, trainers=[trainer], steps=128).rows
    assert (row.status, len(list(tmp_path.glob("trainings/bistros/*/*_steps.zip")))) == ("ok", 2)


def test_budget_error_mentions_validation_steps():
    def trainer(task):
        validation = EvalCallback(task.sb3_env(), n_eval_episodes=120, eval_freq=16, verbose=0)
        return PPO("MlpPolicy", task.sb3_env(4), n_steps=16).learn(task.steps, validation)

    (row,) = leaderboard("bistros", [], EPISODES, trainers=[trainer], steps=128).rows
    assert (row.status, "validation" in row.note) == ("error", True)
