"""Training, saving and loading stable-baselines3 agents. Needs the `train` extra."""

from typing import TYPE_CHECKING

from dsr_gym.support.errors import require_extra
from dsr_gym.support.lazy_names import imported_on_demand

require_extra("train", "torch", "stable_baselines3", "safetensors")

if TYPE_CHECKING:
    from dsr_agents.agent import Agent
    from dsr_agents.environments.sb3_vec_env import make_vec_env
    from dsr_agents.environments.sb3_wrappers import VecObserveScenario, VecObserveServices, VecRecordTotals
    from dsr_agents.stored.loading import load
    from dsr_agents.stored.run_folder import RunError
    from dsr_agents.training.entry_points import train, train_general
    from dsr_gym.sb3_models.adapter import apply_wrappers

__all__ = [
    "Agent",
    "RunError",
    "VecObserveScenario",
    "VecObserveServices",
    "VecRecordTotals",
    "apply_wrappers",
    "load",
    "make_vec_env",
    "train",
    "train_general",
]

# Imported on demand: a leaderboard that only hands the agents' files to its workers then needs no torch.
_LAZY = {
    "Agent": "dsr_agents.agent",
    "RunError": "dsr_agents.stored.run_folder",
    "VecObserveScenario": "dsr_agents.environments.sb3_wrappers",
    "VecObserveServices": "dsr_agents.environments.sb3_wrappers",
    "VecRecordTotals": "dsr_agents.environments.sb3_wrappers",
    "apply_wrappers": "dsr_gym.sb3_models.adapter",
    "load": "dsr_agents.stored.loading",
    "make_vec_env": "dsr_agents.environments.sb3_vec_env",
    "train": "dsr_agents.training.entry_points",
    "train_general": "dsr_agents.training.entry_points",
}
__getattr__ = imported_on_demand(__name__, _LAZY)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
