"""PPO in one file, in the style of CleanRL: two seeds, ranked as one row of the leaderboard. Copy it and edit it.

Usage: python scripts/train_single_file.py [SCENARIO] [STEPS]
"""

import sys
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Categorical

from dsr_bench import leaderboard
from dsr_gym import Scenario, VectorRecordTotals, load_scenario

NUM_ENVS = 256
ROLLOUT = 32
EPOCHS = 4
BATCH = 1024
LEARNING_RATE = 1e-3
GAE_LAMBDA = 0.8
CLIP = 0.2
ENTROPY = 0.01
VALUE_WEIGHT = 0.5
WIDTH = 64


def network(inputs: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(
        nn.Linear(inputs, WIDTH), nn.Tanh(), nn.Linear(WIDTH, WIDTH), nn.Tanh(), nn.Linear(WIDTH, outputs)
    )


class Agent(nn.Module):
    """An actor and a critic, which both read the plain observation."""

    def __init__(self, n_services: int) -> None:
        super().__init__()
        self.actor = network(n_services + 2, n_services + 1)
        self.critic = network(n_services + 2, 1)

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> Any:
        """Choose the best-scoring actions. This is what the leaderboard calls."""
        with torch.no_grad():
            return self.actor(torch.as_tensor(observation)).argmax(-1).numpy(), None


def estimate_advantages(rewards: Tensor, values: Tensor, ended: Tensor) -> Tensor:
    """Estimate the advantages by GAE, undiscounted. `values` has one more row, for the state after the rollout."""
    advantages = torch.zeros_like(rewards)
    later = torch.zeros(NUM_ENVS)
    for t in reversed(range(ROLLOUT)):
        surprise = rewards[t] + values[t + 1] * ~ended[t] - values[t]
        advantages[t] = later = surprise + GAE_LAMBDA * later * ~ended[t]
    return advantages


def train(scenario: Scenario, steps: int, seed: int) -> Agent:
    torch.manual_seed(seed)
    agent = Agent(scenario.n_services)
    unit = max(service.revenue for service in scenario.services)
    optimiser = torch.optim.Adam(agent.parameters(), LEARNING_RATE)
    # With same-step resets, every step is a real transition.
    native = gym.make_vec("DSR-v0", NUM_ENVS, scenario=scenario, reward="expected", autoreset_mode="SameStep")
    envs = VectorRecordTotals(native)
    served = np.nan
    # Environment i takes this seed plus i, so the runs' seeds must lie that far apart.
    observation, _ = envs.reset(seed=seed * NUM_ENVS)

    for _ in range(0, steps, NUM_ENVS * ROLLOUT):
        seen = torch.empty(ROLLOUT + 1, *observation.shape)
        actions = torch.empty(ROLLOUT, NUM_ENVS, dtype=torch.long)
        rewards = torch.empty(ROLLOUT, NUM_ENVS)
        ended = torch.empty(ROLLOUT, NUM_ENVS, dtype=torch.bool)
        with torch.no_grad():
            for t in range(ROLLOUT):
                seen[t] = torch.as_tensor(observation)
                actions[t] = Categorical(logits=agent.actor(seen[t])).sample()
                observation, reward, terminated, _, info = envs.step(actions[t].numpy())
                rewards[t] = torch.as_tensor(reward / unit)
                ended[t] = torch.as_tensor(terminated)
                if terminated.any():
                    served = info["final_info"]["totals"]["served"][terminated].mean()
            seen[ROLLOUT] = torch.as_tensor(observation)
            values = agent.critic(seen)[..., 0]
            advantages = estimate_advantages(rewards, values, ended).flatten()
            targets = advantages + values[:-1].flatten()
            seen = seen[:-1].flatten(0, 1)
            actions = actions.flatten()
            old_logs = Categorical(logits=agent.actor(seen)).log_prob(actions)
            advantages = (advantages - advantages.mean()) / (advantages.std() + 1e-8)

        for _ in range(EPOCHS):
            for rows in torch.randperm(len(actions)).split(BATCH):
                policy = Categorical(logits=agent.actor(seen[rows]))
                ratio = (policy.log_prob(actions[rows]) - old_logs[rows]).exp()
                gain = torch.min(ratio * advantages[rows], ratio.clamp(1 - CLIP, 1 + CLIP) * advantages[rows])
                value_loss = (agent.critic(seen[rows])[:, 0] - targets[rows]) ** 2
                loss = (VALUE_WEIGHT * value_loss - gain - ENTROPY * policy.entropy()).mean()
                optimiser.zero_grad()
                loss.backward()
                optimiser.step()
    print(f"seed {seed}: {served:.1f} customers served in the last episodes of training")
    return agent


if __name__ == "__main__":
    torch.set_num_threads(1)
    scenario = load_scenario(sys.argv[1] if len(sys.argv) > 1 else "bistros")
    steps = int(sys.argv[2]) if len(sys.argv) > 2 else 1_000_000
    first = train(scenario, steps, seed=0)
    second = train(scenario, steps, seed=1)
    seeds = {"my-ppo": [lambda _: first, lambda _: second]}
    for row in leaderboard(scenario, [seeds, "greedy", "random"], out="results").rows:
        print(f"{row.policy:16}{row.share:.2%} of the {row.reference_kind}")
