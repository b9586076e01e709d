"""Loading a trained agent: a run folder, a pretrained one, or a user's own SB3 model."""

import zipfile
from pathlib import Path
from typing import Any

import torch

from dsr_agents.agent import Agent, BuiltInAgent
from dsr_agents.networks.actor_critic import Actor
from dsr_agents.networks.any_scenario import GeneralNetwork
from dsr_agents.networks.one_scenario import SlotNetwork
from dsr_agents.networks.shortlist_view import Sight
from dsr_agents.networks.stock import StockNetwork, stock_layers
from dsr_agents.stored import run_folder
from dsr_agents.stored.prepared_zip import is_prepared
from dsr_agents.stored.run_folder import RunError
from dsr_agents.stored.shipped import PRETRAINED, is_pretrained, pretrained_folders
from dsr_agents.stored.tensor_files import read_tensors
from dsr_agents.torch_state import generators_untouched
from dsr_baselines import NotApplicable
from dsr_baselines.accounting.lp_values import LPValues
from dsr_baselines.applicability import alternatives, require_expected_rewards
from dsr_gym import Scenario, load_scenario
from dsr_gym.scenario.lookup import ScenarioLike
from dsr_gym.simulation.model_arrays import model_of
from dsr_gym.support.safe_writing import PathLike
from dsr_gym.support.wording import suggestion

# These mark the folder of a training on the leaderboard.
TRAINING_RECORD = "training.json"
TRAINED_MODEL = "model.zip"


def load(source: PathLike, scenario: ScenarioLike | None = None, *, allow_pickle: bool = False) -> Any:
    """Load a policy from a run folder, a pretrained agent's name, a stable-baselines3 zip or a training's folder.

    If a pretrained agent has several training seeds, this loads seed 0.
    A zip that was trained under `VecNormalize` comes with its saved statistics applied, or raises `RunError`.

    Args:
        source: a path; or `"ppo"`, `"ppo-guided"`, `"ppo-general"` or `"ppo-stock"`.
        scenario: the scenario to play; by default the run's own. One that does not fit raises `NotApplicable`.
        allow_pickle: needed for an SB3 zip, which runs code when it is loaded. A run folder never does.

    Example:
        >>> agent = load("ppo", "bistros")
        >>> action, _ = agent.predict(agent.scenario.observation(period=11, queues=[2, 0, 1, 0]))
    """
    playing = None if scenario is None else load_scenario(scenario)
    if isinstance(source, str) and is_pretrained(source):
        if playing is None:
            raise ValueError(f"name the scenario that {source} should play")
        return load_run(pretrained_folders(source, playing)[0], playing, source, built_in=True)
    path = Path(source)
    if (path / TRAINED_MODEL).is_file() and (path / TRAINING_RECORD).is_file():
        path = _returned_model(path)
    if path.is_file() and zipfile.is_zipfile(path):
        # Our own agents play without stable-baselines3, which takes a while to import.
        from dsr_agents.stored.sb3_zip import load_zip

        return load_zip(path, playing, allow_pickle)
    if not path.exists():
        raise RunError(f"{str(source)!r} is neither a folder nor a pretrained agent; {suggestion(source, PRETRAINED)}")
    return load_run(path, playing)


def _returned_model(folder: Path) -> Path:
    """The zip of the policy that a training returned. One that the trainer saved itself need not be what was scored."""
    path = folder / TRAINED_MODEL
    if not is_prepared(path):
        raise RunError(f"the policy of the training in {folder} was not saved; to load the trainer's own zip, name it")
    return path


def load_run(
    folder: Path, playing: Scenario | None, name: str = "this agent", built_in: bool = False, seed: int | None = None
) -> Agent:
    """Load the agent of a run folder. `seed` is for sampled actions; by default it is the training seed."""
    run = run_folder.read_run(folder)
    weights = read_tensors(folder / run_folder.WEIGHTS)
    if run.kind == "general":
        if playing is None:
            raise ValueError("a general agent has no scenario of its own; name the one that it should play")
        require_expected_rewards(model_of(playing), "a general agent")
        own = playing
    else:
        own = load_scenario(folder / run_folder.SCENARIO)
        if own.fingerprint != run.fingerprint:
            raise RunError(f"{folder / run_folder.SCENARIO} is not the scenario that this run was trained on")
        playing = playing or own
        if (playing.n_services, playing.horizon) != (own.n_services, own.horizon):
            raise NotApplicable(
                f"{name} was trained on {own.name!r} ({own.n_services} services, {own.horizon} periods) and does "
                f"not fit {playing.name!r} ({playing.n_services}, {playing.horizon}); train one, or use "
                f"{alternatives(model_of(playing), 'ppo-general')}"
            )
    try:
        network = _rebuild(run, own, weights)
    except (KeyError, ValueError, RuntimeError):
        raise RunError(
            f"{folder / run_folder.WEIGHTS} does not hold finite weights for the network in {run_folder.RECORD}"
        ) from None
    agent = BuiltInAgent if built_in else Agent
    return agent(network, playing, samples=run.algo != "dqn", seed=run.seed if seed is None else seed)


def _rebuild(run: run_folder.RunRecord, scenario: Scenario, weights: dict[str, torch.Tensor]) -> Actor:
    """The run's network with these weights, which must be finite and complete."""
    model = model_of(scenario)
    guide = LPValues(model, weights["prices"].double().numpy()) if run.kind == "guided" else None
    network: Actor
    with generators_untouched():
        if run.kind == "general":
            sight = Sight(crowds=run.sees_crowds, empty_services=run.handles_many_services)
            network = GeneralNetwork(run.settings.width, sight)
        elif run.kind == "stock":
            network = StockNetwork(stock_layers(model.n_services, run.settings.width))
        else:
            network = SlotNetwork(model, run.levels, run.settings.width, guide)
    if set(weights) != set(network.actor_weights()) or not all(w.isfinite().all() for w in weights.values()):
        raise ValueError
    network.load_state_dict(weights, strict=False)
    return network
