from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize


def my_ppo(task, lr=3e-4):
    env = VecNormalize(task.sb3_env(16))
    policy_kwargs = {"net_arch": [8]}
    model = PPO("MlpPolicy", env, lr, 32, 256, gae_lambda=0.6, policy_kwargs=policy_kwargs, seed=task.seed)
    return model.learn(task.steps, task.sb3_callback())
