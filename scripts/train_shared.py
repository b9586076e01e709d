"""Train one agent on small scenarios, with a network that plays any number of services. Copy this file and edit it.

Usage: python scripts/train_shared.py [STEPS] [SEED]
"""

import sys
from pathlib import Path
from typing import Any

import torch
from stable_baselines3 import PPO
from stable_baselines3.common.policies import MultiInputActorCriticPolicy
from stable_baselines3.common.vec_env import VecNormalize
from torch import Tensor, nn
from torch.distributions import Categorical

from dsr_agents import VecObserveServices, make_vec_env
from dsr_gym import SERVICE_FEATURES, SHARED_FEATURES, training_scenarios

N_INPUTS = 9
WIDTH = 32
# The score of a service that only pads the observation.
NEVER = -1e9


def scaled_inputs(observation: dict[str, Tensor], exists: Tensor) -> Tensor:
    """Describe each service by ratios that mean the same with 5 services as with 200."""
    service = dict(zip(SERVICE_FEATURES, observation["services"].unbind(dim=-1), strict=True))
    shared = dict(zip(SHARED_FEATURES, observation["shared"][:, None].unbind(dim=-1), strict=True))
    n_services = exists.sum(dim=1, keepdim=True)
    revenue = service["revenue"] / service["revenue"].sum(dim=1, keepdim=True) * n_services
    total_capacity = service["mean_capacity"].sum(dim=1, keepdim=True)
    can_still_serve = service["mean_capacity"] * shared["periods_left"]
    inputs = [
        revenue - 1,
        2 * service["join_prob"] - 1,
        2 * revenue * service["join_prob"] - 1,
        service["queue"].log1p(),
        can_still_serve.log1p() - 1,
        (can_still_serve / (1 + service["queue"])).clamp(max=4) - 2,
        service["mean_capacity"] / total_capacity * n_services - 1,
        shared["arrival_prob"] / total_capacity - 1,
        shared["mean_arrival_prob"] / total_capacity - 1,
    ]
    return torch.stack(torch.broadcast_tensors(*inputs), dim=-1)


class ServiceNetwork(nn.Module):
    """Scores every service with the same layers, so reordering the services only reorders their scores."""

    def __init__(self) -> None:
        super().__init__()
        self.encode = nn.Sequential(nn.Linear(N_INPUTS, WIDTH), nn.ReLU(), nn.Linear(WIDTH, WIDTH), nn.ReLU())
        self.own = nn.Linear(WIDTH, WIDTH)
        self.context = nn.Linear(WIDTH, WIDTH)
        self.score = nn.Sequential(nn.ReLU(), nn.Linear(WIDTH, 1))
        self.value = nn.Sequential(nn.Linear(WIDTH + 1, WIDTH), nn.ReLU(), nn.Linear(WIDTH, 1))

    def forward(self, observation: dict[str, Tensor]) -> tuple[Categorical, Tensor]:
        mask = observation["mask"].bool()
        exists = mask[:, 1:]
        encoded = self.encode(scaled_inputs(observation, exists))
        # A mean over the real services tells each about the others, whatever their number.
        n_services = exists.sum(dim=1, keepdim=True)
        average = (encoded * exists[..., None]).sum(dim=1) / n_services
        scores = self.score(self.own(encoded) + self.context(average)[:, None]).squeeze(-1)
        # Action 0 recommends nothing, and has the score 0.
        logits = nn.functional.pad(scores, (1, 0)).masked_fill(~mask, NEVER)
        value = self.value(torch.cat([average, n_services.log()], dim=1))
        return Categorical(logits=logits, validate_args=False), value


class SharedPolicy(MultiInputActorCriticPolicy):
    """Puts the network in the place of stable-baselines3's layers, whose sizes depend on the number of services."""

    def _build(self, lr_schedule: Any) -> None:
        self.network = ServiceNetwork()
        self.optimizer = torch.optim.Adam(self.parameters(), lr_schedule(1))

    def forward(self, obs: Any, deterministic: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        choice, value = self.network(obs)
        actions = choice.logits.argmax(dim=1) if deterministic else choice.sample()
        return actions, value, choice.log_prob(actions)

    def evaluate_actions(self, obs: Any, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        choice, value = self.network(obs)
        return value, choice.log_prob(actions), choice.entropy()

    def predict_values(self, obs: Any) -> Tensor:
        _, value = self.network(obs)
        return value

    def _predict(self, observation: Any, deterministic: bool = False) -> Tensor:
        actions, _, _ = self(observation, deterministic)
        return actions


steps = int(sys.argv[1]) if len(sys.argv) > 1 else 2_000_000
seed = int(sys.argv[2]) if len(sys.argv) > 2 else 0
out = Path(f"shared/seed-{seed}.zip")
if out.exists():
    sys.exit(f"{out} exists already; move it, or give another seed")
torch.set_num_threads(1)

# These have 4 to 8 services, and none is in a test set.
scenarios = training_scenarios("random-standard", count=1000, seed=seed)
# The expected reward has the same mean as real revenue, with less noise.
env = make_vec_env(scenarios, n_envs=256, seed=seed, pad=True, reward="expected")
# Only rewards are scaled here. Statistics of the observations would belong to the positions of the services.
env = VecNormalize(VecObserveServices(env), norm_obs=False, gamma=0.95)
model = PPO(
    SharedPolicy,
    env,
    learning_rate=lambda remaining: 3e-3 * max(remaining, 0),
    gamma=0.95,
    gae_lambda=0.5,
    n_steps=32,
    batch_size=1024,
    n_epochs=2,
    ent_coef=0.01,
    seed=seed,
    device="cpu",
)
model.learn(steps)
out.parent.mkdir(exist_ok=True)
model.save(out)
print(f"Next: dsr leaderboard large-standard --policy {out} --allow-pickle --compare published")
