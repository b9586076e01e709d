"""Ordinary uses of stable-baselines3, each of which must be scored as it was trained."""

from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import SubprocVecEnv, VecFrameStack, VecNormalize


def fit(env, task, algorithm=PPO):
    settings = {"n_steps": 32, "batch_size": 256, "n_epochs": 4, "gae_lambda": 0.6, "learning_rate": 0.005}
    return algorithm("MlpPolicy", env, seed=task.seed, **settings).learn(task.steps)


def stock(task):
    return fit(VecNormalize(task.sb3_env(32)), task)


class MyPPO(PPO):
    applies_wrappers = True

    def predict(self, observation, *args, **kwargs):
        return super().predict(self.env.normalize_obs(observation), *args, **kwargs)


def subclass(task):
    return fit(VecNormalize(task.sb3_env(32)), task, MyPPO)


def normalised_twice(task):
    return fit(VecNormalize(VecNormalize(task.sb3_env(32))), task)


def stacked(task):
    return fit(VecFrameStack(task.sb3_env(32), 2), task)


def subprocesses(task):
    return fit(make_vec_env(task.env, 2, vec_env_cls=SubprocVecEnv), task)
