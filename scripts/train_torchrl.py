"""Train TorchRL's PPO on the native vector environment, and put it on the leaderboard. Copy this file and edit it.

Usage: python scripts/train_torchrl.py [SCENARIO] [STEPS]
"""

import sys
from typing import Any

import gymnasium as gym
import torch
from tensordict.nn import TensorDictModule
from torch.distributions import Categorical
from torchrl.envs import GymWrapper, RewardScaling, TransformedEnv
from torchrl.modules import MLP, ProbabilisticActor, ValueOperator
from torchrl.objectives import ClipPPOLoss
from torchrl.objectives.value import GAE

from dsr_bench import leaderboard
from dsr_gym import load_scenario

scenario = load_scenario(sys.argv[1] if len(sys.argv) > 1 else "bistros")
steps = int(sys.argv[2]) if len(sys.argv) > 2 else 1_000_000
num_envs = 256
rollout = 32
epochs = 4
batch_size = 1024
torch.set_num_threads(1)
torch.manual_seed(0)

# TorchRL needs same-step resets. The expected reward has the same mean as real revenue, with less noise.
native = gym.make_vec("DSR-v0", num_envs, scenario=scenario, reward="expected", autoreset_mode="SameStep")
scaling = RewardScaling(loc=0, scale=1 / max(service.revenue for service in scenario.services))
env = TransformedEnv(GymWrapper(native, categorical_action_encoding=True), scaling, auto_unwrap=False)
env.set_seed(0)

network = MLP(scenario.n_services + 2, scenario.n_services + 1, num_cells=[64, 64])
scores = TensorDictModule(network, in_keys=["observation"], out_keys=["logits"])
actor = ProbabilisticActor(
    scores, ["logits"], distribution_class=Categorical, default_interaction_type="random", return_log_prob=True
)
critic = ValueOperator(MLP(scenario.n_services + 2, 1, num_cells=[64, 64]), in_keys=["observation"])
# The objective is total revenue, so nothing is discounted.
estimate_advantages = GAE(gamma=1.0, lmbda=0.8, value_network=critic, average_gae=True)
objective = ClipPPOLoss(actor, critic, entropy_coeff=0.01)
optimiser = torch.optim.Adam(objective.parameters(), lr=1e-3)

current = env.reset()
for _ in range(0, steps, num_envs * rollout):
    with torch.no_grad():
        transitions = []
        for _ in range(rollout):
            transition, current = env.step_and_maybe_reset(actor(current))
            transitions.append(transition)
        batch = estimate_advantages(torch.stack(transitions, dim=1)).reshape(-1)
    for _ in range(epochs):
        for rows in torch.randperm(len(batch)).split(batch_size):
            losses = objective(batch[rows])
            optimiser.zero_grad()
            (losses["loss_objective"] + losses["loss_critic"] + losses["loss_entropy"]).backward()
            optimiser.step()


class Trained:
    """The trained network as a policy. The leaderboard asks it for a batch of actions, as stable-baselines3 does."""

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> Any:
        with torch.no_grad():
            return network(torch.as_tensor(observation)).argmax(-1).numpy(), None


for row in leaderboard(scenario, [{"torchrl": lambda _: Trained()}, "greedy", "random"], out="results").rows:
    print(f"{row.policy:10}{row.share:.2%} of the {row.reference_kind}")
