"""Record a baseline's episodes as a Minari dataset, for offline learning. Copy this file and edit it.

Usage: python scripts/record_minari.py [SCENARIO] [EPISODES]

Minari keeps the dataset in ~/.minari, or in MINARI_DATASETS_PATH, and refuses to replace one.
"""

import sys

import gymnasium as gym
import minari
import numpy as np

from dsr_baselines import PriceIndex

scenario = sys.argv[1] if len(sys.argv) > 1 else "bistros"
episodes = int(sys.argv[2]) if len(sys.argv) > 2 else 200
policy = PriceIndex(scenario)
env = minari.DataCollector(gym.make("dsr_gym:DSR-v0", scenario=scenario))

for episode in range(episodes):
    observation, _ = env.reset(seed=episode)
    over = False
    while not over:
        action, _ = policy.predict(observation)
        observation, _, over, _, _ = env.step(int(action))

name = "".join(letter if letter.isalnum() else "-" for letter in policy.scenario.name)
dataset = env.create_dataset(
    f"dsr/{name}/price-index-v0", algorithm_name="price-index", description="The price index on DSR-v0."
)
revenue = np.mean([episode.rewards.sum() for episode in dataset.iterate_episodes()])
print(f"{dataset.id}: {dataset.total_episodes} episodes, {dataset.total_steps} steps, mean revenue {revenue:.2f}")
