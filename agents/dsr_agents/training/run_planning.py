"""From what a user asks for to the record of a run, new or resumed."""

import shlex
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import Any, Self

from dsr_agents.hyperparameters import STOCK_PPO, hyperparameters_for
from dsr_agents.networks.one_scenario import choose_levels
from dsr_agents.stored import run_folder
from dsr_agents.stored.run_folder import Kind, RunError, RunRecord
from dsr_gym import InputWarning, Scenario, ScenarioError, __version__, load_scenario
from dsr_gym.evaluation.monte_carlo import quietest_reward
from dsr_gym.scenario.drawn_suites import draw_of
from dsr_gym.scenario.lookup import ScenarioLike, built_in_name, load_scenarios
from dsr_gym.simulation.model_arrays import model_of
from dsr_gym.support.errors import whole_number
from dsr_gym.support.option_names import option

# Its critic is coarse, so a general agent leans on longer stretches of real reward. With less entropy, it
# stops trying to gather the crowds that take longest.
_GENERAL_DEFAULTS: dict[str, Any] = {
    "width": 32,
    "n_steps": 64,
    "gae_lambda": 0.98,
    "ent_coef": 0.2,
    "batch_size": 1024,
    "learning_rate": 2e-3,
}
# The LP counts on gathering every crowd at once, so regret against it is mostly noise. And a crowd pays off late.
_GUIDED_WHERE_CURVES_RISE: dict[str, Any] = {"reward": "expected", "gae_lambda": 0.8}
_DEFAULT_STEPS = 2_000_000
# Every checkpoint holds DQN's replay buffer, so by default its observations have about this many numbers.
_BUFFER_NUMBERS = 4_000_000
_SMALLEST_BUFFER = 10_000
_LARGEST_BUFFER = 300_000
_RECORDED_LIBRARIES = ("stable-baselines3", "torch", "gymnasium", "numpy")


@dataclass(frozen=True)
class TrainingRequest:
    """What a user asks to train. None stands for the stored value when resuming, and otherwise for the default.

    Without a scenario, the agent is a general one. It trains on the `listed` scenarios, or else on random ones.
    """

    scenario: Scenario | None
    algo: str | None = None
    steps: int | None = None
    seed: int | None = None
    guided: bool | None = None
    hyperparameters: Mapping[str, Any] = field(default_factory=dict)
    stock: bool | None = None
    listed: Sequence[Scenario] = ()

    @classmethod
    def of(cls, given: ScenarioLike | Sequence[ScenarioLike] | None, **settings: Any) -> Self:
        """The request for one scenario, a suite, or a list of either."""
        sources: Any = []
        if given is not None:
            sources = given if isinstance(given, list | tuple) else [given]
        scenarios = [scenario for source in sources for scenario in load_scenarios(source)]
        if given is not None and not scenarios:
            raise ScenarioError("the list of scenarios is empty")
        if len(scenarios) > 1 and any(draw_of(scenario).endswith("draw 0") for scenario in scenarios):
            message = "draw 0 is the test set, so this agent's score on it will not be one on unseen scenarios"
            warnings.warn(message, InputWarning, stacklevel=3)
        if len(scenarios) == 1:
            return cls(scenario=scenarios[0], **settings)
        return cls(scenario=None, listed=scenarios, **settings)

    def plan(self, folder: Path, resume: bool, overwrite: bool) -> tuple[RunRecord, bool]:
        """The run to train in `folder`, and whether it goes on from what is there. Nothing is written."""
        if resume and overwrite:
            raise RunError(f"choose one of {option('resume')} and {option('overwrite')}")
        if (folder / run_folder.RECORD).exists():
            stored = self._stored_run(folder)
            if resume:
                return self._resumed(stored, folder), True
            if not overwrite:
                advice = f"go on with {option('resume', True)}, or replace it with {option('overwrite', True)}"
                raise RunError(f"{folder} already holds a run; {advice}")
        elif resume:
            raise RunError(f"{folder} holds no run to resume; check the name, or start one without {option('resume')}")
        elif folder.exists() and not _is_free(folder):
            raise RunError(f"{folder} exists and is not a run folder; choose a new or empty folder")
        return self._new(), False

    def _stored_run(self, folder: Path) -> RunRecord:
        """The record of the run in `folder`.

        Only a valid record proves that the files of a run are ours. Other programs write a run.json too.
        """
        try:
            run = run_folder.read_run(folder)
        except RunError as error:
            raise RunError(
                f"{folder} is not a run folder that this dsr-gym can use, and is left alone: {error}"
            ) from None
        path = folder / run_folder.SCENARIO
        if self.scenario and path.exists():
            found = stored_fingerprint(folder)
            if found is None or found not in (run.fingerprint, self.scenario.fingerprint):
                raise RunError(f"{path} is not the scenario of that run; move it, or choose another folder")
        if self.listed and (folder / run_folder.LIST).exists() and not run_folder.read_list(folder, run):
            raise RunError(f"{folder / run_folder.LIST} is not part of that run; move it, or choose another folder")
        return run

    def _kind(self) -> Kind:
        if self.scenario is None:
            return "general"
        if self.stock:
            return "stock"
        return "guided" if self.guided else "plain"

    def _check_kind(self, algo: str) -> None:
        hyperparameters_for(algo, self.hyperparameters)
        if algo != "ppo" and self._kind() != "plain":
            raise ValueError(f"{self._kind()} agents are trained with ppo, not {algo}")
        if self.listed and (self.stock or self.guided):
            raise ValueError("a list of scenarios trains a general agent, which can be neither stock nor guided")
        if self.stock and self.guided:
            raise ValueError("choose one of stock and guided")
        if self.hyperparameters.get("reward") == "regret" and not self.guided:
            raise ValueError("only a guided agent can learn from the reward 'regret'")
        changed = [name for name in self.hyperparameters if not name.startswith("validation_")]
        if self.stock and changed:
            raise ValueError(f"a stock agent keeps stable-baselines3's defaults, so {changed[0]} cannot be set")

    def _defaults(self, algo: str) -> dict[str, Any]:
        if self.scenario is None:
            return _GENERAL_DEFAULTS
        if self.stock:
            return STOCK_PPO
        if self.guided:
            return _GUIDED_WHERE_CURVES_RISE if model_of(self.scenario).rising else {"reward": "regret"}
        defaults: dict[str, Any] = {"reward": quietest_reward(self.scenario)}
        if algo == "dqn":
            fitting = _BUFFER_NUMBERS // (self.scenario.n_services + 2)
            defaults["buffer_size"] = min(max(fitting, _SMALLEST_BUFFER), _LARGEST_BUFFER)
        return defaults

    def _new(self) -> RunRecord:
        scenario = self.scenario
        algo = self.algo or "ppo"
        self._check_kind(algo)
        run = RunRecord(
            kind=self._kind(),
            algo=algo,
            scenario=scenario.name if scenario else None,
            fingerprint=scenario.fingerprint if scenario else None,
            seed=0 if self.seed is None else whole_number("seed", self.seed),
            steps=_DEFAULT_STEPS if self.steps is None else whole_number("steps", self.steps, 1),
            hyperparameters=hyperparameters_for(algo, {**self._defaults(algo), **self.hyperparameters}).model_dump(),
            levels=choose_levels(model_of(scenario)) if scenario else [],
            list_fingerprint=run_folder.fingerprint_of(self.listed),
            command="",
            versions={"dsr-gym": __version__} | {library: version(library) for library in _RECORDED_LIBRARIES},
        )
        words = ["dsr", "train", *self._sources()]
        if run.kind in ("guided", "stock"):
            words.append(f"--{run.kind}")
        words += ["--algo", algo, "--steps", str(run.steps), "--seed", str(run.seed)]
        for name in self.hyperparameters:
            words += ["--set", f"{name}={run.hyperparameters[name]}"]
        run.command = shlex.join(words)
        return run

    def _sources(self) -> list[str]:
        """The words that name the scenarios in the run's command."""
        if self.scenario:
            return [built_in_name(self.scenario) or run_folder.SCENARIO]
        names = [each.name if draw_of(each) else built_in_name(each) for each in self.listed]
        return [name or f"<line {n} of {run_folder.LIST}>" for n, name in enumerate(names, 1)] or ["--general"]

    def _resumed(self, run: RunRecord, folder: Path) -> RunRecord:
        """The stored run with its new total of steps. Any other change is refused."""
        fingerprint = self.scenario.fingerprint if self.scenario else None
        if (run.fingerprint, run.list_fingerprint) != (fingerprint, run_folder.fingerprint_of(self.listed)):
            trained = f"a list ({folder / run_folder.LIST})" if run.list_fingerprint else "random scenarios"
            if run.scenario is not None:
                trained = f"{run.scenario!r} ({folder / run_folder.SCENARIO})"
            raise RunError(f"{folder} was trained on {trained}, and cannot go on with another scenario")
        stored = {"algo": run.algo, "seed": run.seed, "guided": run.kind == "guided", "stock": run.kind == "stock"}
        stored |= run.hyperparameters
        asked = {"algo": self.algo, "seed": self.seed, "guided": self.guided, "stock": self.stock}
        changed = hyperparameters_for(run.algo, {**run.hyperparameters, **self.hyperparameters}).model_dump()
        for name, value in (asked | changed).items():
            if value is not None and value != stored.get(name, value):
                raise RunError(f"{folder} has {name}={stored[name]}, and cannot go on with {value}")
        if run.steps_done and not (folder / run_folder.CHECKPOINT).exists():
            raise RunError(f"{folder} cannot be resumed: it has no {run_folder.CHECKPOINT}")
        if self.steps is not None and whole_number("steps", self.steps, 1) != run.steps:
            if self.steps < run.steps_done:
                raise RunError(f"{folder} has already made {run.steps_done:,} steps; steps is the total")
            run.steps = int(self.steps)
            run.command += f"; then, after {run.steps_done} steps, --resume --steps {run.steps}"
        return run


def _is_free(folder: Path) -> bool:
    """Whether a run may begin in this folder. Hidden files are no obstacle, unless our lock's name has content."""
    if not folder.is_dir() or any(not path.name.startswith(".") for path in folder.iterdir()):
        return False
    lock = folder / run_folder.LOCK
    return not lock.exists() or lock.stat().st_size == 0


def stored_fingerprint(folder: Path) -> str | None:
    """The fingerprint of the scenario file in a run folder; None if it is no scenario."""
    try:
        return load_scenario(folder / run_folder.SCENARIO).fingerprint
    except ScenarioError:
        return None
