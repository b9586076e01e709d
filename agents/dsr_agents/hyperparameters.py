"""Each algorithm's settings, with defaults tuned for this problem. Most are SB3's, under SB3's names."""

from collections.abc import Mapping
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from dsr_gym.support.wording import suggestion


class Hyperparameters(BaseModel):
    """The settings that all algorithms share.

    `learning_rate` and `ent_coef` are starting values, which fall linearly over the run.
    """

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, frozen=True)

    n_envs: int = Field(512, ge=1)
    width: int = Field(48, ge=1, le=4096)
    reward: Literal["expected", "net", "completion", "regret"] = "expected"
    validation_interval: int | None = Field(None, ge=1)
    validation_episodes: int | None = Field(None, ge=2)
    learning_rate: float = Field(3e-3, gt=0)
    gamma: float = Field(1.0, ge=0, le=1)
    max_grad_norm: float = Field(0.5, gt=0)

    def for_sb3(self) -> dict[str, Any]:
        """The settings that are arguments of SB3's algorithm."""
        return self.model_dump(exclude={"n_envs", "width", "reward", "validation_interval", "validation_episodes"})


class A2CSettings(Hyperparameters):
    """The settings of A2C."""

    n_envs: int = Field(256, ge=1)
    n_steps: int = Field(2, ge=1)
    learning_rate: float = Field(2e-3, gt=0)
    gae_lambda: float = Field(0.25, ge=0, le=1)
    ent_coef: float = Field(0.2, ge=0)
    vf_coef: float = Field(0.5, ge=0)
    normalize_advantage: bool = True


class PPOSettings(A2CSettings):
    """The settings of PPO: those of A2C with other defaults, and those of its clipped updates."""

    n_envs: int = Field(512, ge=1)
    n_steps: int = Field(16, ge=2)
    learning_rate: float = Field(3e-3, gt=0)
    batch_size: int = Field(512, ge=2)
    n_epochs: int = Field(1, ge=1)
    ent_coef: float = Field(0.05, ge=0)
    clip_range: float = Field(0.2, gt=0)
    target_kl: float | None = Field(None, gt=0)


class DQNSettings(Hyperparameters):
    """The settings of DQN."""

    n_envs: int = Field(256, ge=1)
    learning_rate: float = Field(2e-3, gt=0)
    max_grad_norm: float = Field(10, gt=0)
    buffer_size: int = Field(300_000, ge=1)
    learning_starts: int = Field(4096, ge=0)
    batch_size: int = Field(512, ge=1)
    tau: float = Field(1.0, gt=0, le=1)
    train_freq: int = Field(1, ge=1)
    gradient_steps: int = Field(1, ge=1)
    target_update_interval: int = Field(15_000, ge=1)
    exploration_fraction: float = Field(0.8, gt=0, le=1)
    exploration_initial_eps: float = Field(1.0, ge=0, le=1)
    exploration_final_eps: float = Field(0.2, ge=0, le=1)


ALGORITHMS: dict[str, type[Hyperparameters]] = {"ppo": PPOSettings, "a2c": A2CSettings, "dqn": DQNSettings}

# SB3's own defaults for PPO, where ours differ. Its discount of 0.99 is not this objective, so ours stays.
STOCK_PPO: dict[str, Any] = {
    "n_envs": 1,
    "width": 64,
    "reward": "net",
    "learning_rate": 3e-4,
    "n_steps": 2048,
    "batch_size": 64,
    "n_epochs": 10,
    "gae_lambda": 0.95,
    "ent_coef": 0.0,
}


def hyperparameters_for(algo: str, given: Mapping[str, Any]) -> Hyperparameters:
    """The algorithm's defaults, overridden by `given`. Numbers may be given as text."""
    if algo not in ALGORITHMS:
        raise ValueError(f"unknown algorithm {algo!r}; {suggestion(algo, ALGORITHMS)}")
    known = ALGORITHMS[algo].model_fields
    for name in given:
        if name not in known:
            raise ValueError(f"{algo} has no hyperparameter {name!r}; {suggestion(name, known)}")
    try:
        return ALGORITHMS[algo].model_validate(dict(given))
    except ValidationError as error:
        problem = error.errors()[0]
        reason = problem["msg"].removeprefix("Input ")
        raise ValueError(f"hyperparameter {problem['loc'][0]} {reason}, not {problem['input']!r}") from None
