"""The specs of run directories, pretrained agents and SB3 zips. Each carries the content of its files."""

import importlib.util
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from dsr_baselines import NotApplicable
from dsr_bench.methods.registry import AGENTS, MODEL, SHAPED, SIMULATOR, PolicyContext
from dsr_bench.methods.specs import NotApplicableSpec, PolicySpec, create_tiny_scenario, group_seeds
from dsr_bench.methods.training_record import MODEL_FILE
from dsr_bench.provenance import compute_checksum, compute_digest
from dsr_gym import InputWarning, Policy, Scenario
from dsr_gym.scenario.lookup import built_in_name
from dsr_gym.scenario.observations import longest_queues
from dsr_gym.simulation.seed_ranges import Purpose, derive_seed

# A plain agent's features, and by default its rewards, are computed from the scenario.
_ACCESS_BY_KIND = {"plain": SHAPED, "guided": MODEL, "general": MODEL, "stock": SIMULATOR}


@dataclass(frozen=True, kw_only=True)
class _StoredSpec(PolicySpec):
    """A stored agent.

    Attributes:
        files: the content of its files, by name.
        training_fingerprint: the fingerprint of the scenario that it was trained on, if there is one and it is known.
    """

    files: Mapping[str, bytes]
    training_fingerprint: str | None = None

    def prepare(self) -> None:
        importlib.import_module("dsr_agents.stored.loading")

    def resolve_for(self, scenario: Scenario) -> list[PolicySpec]:
        if self.training_fingerprint in (None, scenario.fingerprint):
            return [self]
        return [self._add_note("trained on another scenario")]

    @contextmanager
    def _extract_files(self) -> Iterator[Path]:
        with tempfile.TemporaryDirectory() as directory, warnings.catch_warnings():
            # These warnings were shown with the original paths when the agent was resolved.
            warnings.simplefilter("ignore", InputWarning)
            for name, content in self.files.items():
                Path(directory, name).write_bytes(content)
            yield Path(directory)

    def _add_note(self, note: str) -> PolicySpec:
        return replace(self, note="; ".join(filter(None, [self.note, note])))


@dataclass(frozen=True, kw_only=True)
class RunSpec(_StoredSpec):
    """The agent of a run directory."""

    is_pretrained: bool

    def build(self, context: PolicyContext) -> Policy:
        from dsr_agents.stored.loading import load_run

        with self._extract_files() as directory:
            return load_run(directory, context.scenario, built_in=self.is_pretrained, seed=context.seed)

    def get_cache_identity(self, scenario: Scenario) -> object:
        return [compute_checksum(content) for content in self.files.values()], self.is_pretrained


@dataclass(frozen=True, kw_only=True)
class ZipSpec(_StoredSpec):
    """The model in an SB3 zip. Pickled code can import anything, so its score is never cached.

    Attributes:
        queue_bounds: the upper bounds of the queues in its observation space.
    """

    queue_bounds: tuple[int, ...] | None

    def build(self, context: PolicyContext) -> Policy:
        from dsr_agents import load

        with self._extract_files() as directory:
            # The user passed `allow_pickle` when the zip was resolved.
            model = load(directory / MODEL_FILE, context.scenario, allow_pickle=True)
        # SB3 samples actions from the global generators, which take 32-bit seeds.
        model.set_random_seed(derive_seed(context.seed, Purpose.POLICY) % 2**32)
        return model

    def resolve_for(self, scenario: Scenario) -> list[PolicySpec]:
        if self.training_fingerprint or self.queue_bounds in (None, tuple(longest_queues(scenario).tolist())):
            return super().resolve_for(scenario)
        return [self._add_note("trained with another horizon, initial queues or max_queue than this scenario has")]

    def activate(self) -> AbstractContextManager[None]:
        from dsr_agents.torch_state import generators_untouched

        return generators_untouched()


@dataclass(frozen=True, kw_only=True)
class PretrainedSpec(PolicySpec):
    """A pretrained agent's name, which stands for different run directories on each scenario."""

    def build(self, context: PolicyContext) -> Policy:
        return self.resolve_for(context.scenario)[0].build(context)

    def resolve_for(self, scenario: Scenario) -> list[PolicySpec]:
        try:
            if self.label == "ppo-general" or built_in_name(scenario):
                require_train_extra()
            else:
                require_train_extra("this agent is pretrained only for the built-in scenarios; dsr train ")
            from dsr_agents.stored.shipped import pretrained_folders

            directories = pretrained_folders(self.label, scenario)
        except NotApplicable as error:
            return [NotApplicableSpec(label=self.label, access=AGENTS[self.label].access, reason=str(error))]
        return group_seeds(self.label, [read_run_spec(path, self.label, is_pretrained=True) for path in directories])


def require_train_extra(subject: str = "") -> None:
    if not all(importlib.util.find_spec(module) for module in ("torch", "stable_baselines3", "safetensors")):
        raise NotApplicable(f'{subject}needs the train extra: in the dsr-gym directory, run pip install ".[train]"')


def read_run_spec(directory: Path, label: str, is_pretrained: bool = False) -> PolicySpec:
    """Read a run directory into a spec, with the notes for its row."""
    from dsr_agents.stored import run_folder

    run = run_folder.read_run(directory)
    if not is_pretrained:
        from dsr_agents import load

        # Report a damaged directory before any job runs.
        load(directory, create_tiny_scenario() if run.kind == "general" else None)
    names = [run_folder.RECORD, run_folder.WEIGHTS]
    if run.kind != "general":
        names.append(run_folder.SCENARIO)
    files = {name: (directory / name).read_bytes() for name in names}
    settings = run.hyperparameters | {"reward": run.reward}
    notes = []
    if run.kind == "guided":
        notes.append("guided by the LP's prices")
    if is_pretrained and AGENTS[label].tuned_on_suites:
        notes.append("its design was chosen with the built-in scenarios in view")
    if run.kind == "stock":
        notes.append(f"stable-baselines3's defaults with a discount of 1, for {run.steps:,} steps")
    if run.steps_done < run.steps:
        notes.append(f"unfinished: {run.steps_done:,} of {run.steps:,} steps")
    group_id = None
    if not is_pretrained:
        group_id = compute_digest(run.label, run.fingerprint or run.list_fingerprint, run.steps_done, settings)
    return RunSpec(
        label=f"{label} (guided)" if run.kind == "guided" and not is_pretrained else label,
        access=_ACCESS_BY_KIND[run.kind],
        note="; ".join(notes),
        group_id=group_id,
        training_seed=run.seed,
        weights_digest=compute_checksum(files[run_folder.WEIGHTS]),
        files=files,
        training_fingerprint=run.fingerprint,
        is_pretrained=is_pretrained,
        is_single_agent=run.kind == "general" or not is_pretrained,
    )
