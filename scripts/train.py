"""Train stable-baselines3's own PPO on DSR-v0, and compare it with greedy. Copy this file and edit it.

Usage: python scripts/train.py [SCENARIO] [STEPS]
"""

import itertools
import sys
from pathlib import Path

import torch
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

from dsr_agents import make_vec_env
from dsr_baselines import Greedy
from dsr_gym import evaluate

scenario = sys.argv[1] if len(sys.argv) > 1 else "bistros"
steps = int(sys.argv[2]) if len(sys.argv) > 2 else 1_000_000
torch.set_num_threads(1)

# The expected reward has the same mean as real revenue, with less noise.
env = make_vec_env(scenario, n_envs=256, seed=0, reward="expected")
# Only rewards are scaled, so the model still takes the plain observation.
env = VecNormalize(env, norm_obs=False, gamma=1.0)
# The objective is total revenue, so nothing is discounted.
model = PPO(
    "MlpPolicy",
    env,
    gamma=1.0,
    gae_lambda=0.8,
    n_steps=32,
    batch_size=1024,
    n_epochs=4,
    learning_rate=1e-3,
    seed=0,
    device="cpu",
)
model.learn(steps)
# An earlier model is kept.
out = Path("ppo.zip")
for number in itertools.count(2):
    if not out.exists():
        break
    out = Path(f"ppo-{number}.zip")
model.save(out)

print("ppo   ", evaluate(model, scenario))
print("greedy", evaluate(Greedy(scenario), scenario))
print(f"Next: dsr leaderboard {scenario} --policy {out} --policy greedy --allow-pickle")
