"""Where the pretrained agents are."""

from pathlib import Path

from dsr_agents.stored import run_folder
from dsr_baselines import NotApplicable
from dsr_baselines.applicability import alternatives
from dsr_gym import Scenario
from dsr_gym.scenario.lookup import built_in_name
from dsr_gym.simulation.model_arrays import model_of
from dsr_gym.support.errors import warn_of_shadowed_path

_FOLDER = Path(__file__).parents[1] / "pretrained"
PRETRAINED = sorted(folder.name for folder in _FOLDER.iterdir() if folder.is_dir())


def is_pretrained(source: str) -> bool:
    """Whether `source` names a pretrained agent, which takes precedence over a directory of that name."""
    if source in PRETRAINED and (run_folder.runs_in(Path(source)) or any(Path(source).glob("**/*.zip"))):
        warn_of_shadowed_path(source, "agent")
    return source in PRETRAINED


def pretrained_folders(name: str, scenario: Scenario) -> list[Path]:
    """The agent's run folders for this scenario, one for each training seed."""
    if name == "ppo-general":
        return [_FOLDER / name]
    built_in = built_in_name(scenario)
    if built_in and (folders := run_folder.runs_in(_FOLDER / name / built_in)):
        return folders
    if name == "ppo-stock":
        raise NotApplicable(
            "this agent is pretrained only for bistros, food-court and the herding suite; use dsr train --stock"
        )
    other = alternatives(model_of(scenario), "ppo-general")
    # Guided training needs the same table as the general agent.
    flag = " --guided" if name == "ppo-guided" and other == "ppo-general" else ""
    raise NotApplicable(f"this agent is pretrained only for the built-in scenarios; use {other}, or dsr train{flag}")
