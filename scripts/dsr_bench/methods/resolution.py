"""Resolving the policies that a user names: built-in ones, run directories, SB3 zips, rules and factories."""

import itertools
import os
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dsr_bench.methods.registry import (
    AGENTS,
    BASELINES,
    PRETRAINED,
    check_access,
    get_declared_access,
    is_built_in_policy,
)
from dsr_bench.methods.specs import (
    FactorySpec,
    NotApplicableSpec,
    PolicySpec,
    RowKey,
    RuleSpec,
    create_baseline_spec,
    group_seeds,
)
from dsr_bench.methods.status import OK, format_user_traceback, print_traceback
from dsr_bench.methods.stored_agents import PretrainedSpec, ZipSpec, read_run_spec
from dsr_bench.methods.training_record import MODEL_FILE, TrainingRecord, read_training_record
from dsr_bench.methods.user_code import ObjectCode, UserCode, locate_code
from dsr_bench.provenance import compute_digest
from dsr_gym import Policy, Scenario
from dsr_gym.support.errors import warn_of_shadowed_path
from dsr_gym.support.wording import counted, suggestion

if TYPE_CHECKING:
    from dsr_agents.stored.sb3_zip import ZipFacts

Factory = Callable[[Scenario], Policy]
Factories = Mapping[str, Factory | Sequence[Factory]]
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xls")


def get_default_policies(scenario: Scenario, excluded: Container[str] = ()) -> list[PolicySpec]:
    """Return the built-in policies for `scenario`."""
    names = [name for name, baseline in BASELINES.items() if baseline.is_default(scenario) and name not in excluded]
    specs: list[PolicySpec] = list(map(create_baseline_spec, names))
    for name, agent in AGENTS.items():
        if name in excluded:
            continue
        seed_specs = PretrainedSpec(label=name).resolve_for(scenario)
        if agent.is_always_listed or not isinstance(seed_specs[0], NotApplicableSpec):
            specs += seed_specs
    return specs


def resolve_policies(policies: Iterable[Any] | Factories, allow_pickle: bool) -> list[PolicySpec]:
    """Resolve the requested policies. One that is requested twice is evaluated once."""
    specs: dict[str, PolicySpec] = {}
    for policy in _remove_duplicates([policies] if isinstance(policies, Mapping) else policies):
        for spec in _resolve_policy(policy, allow_pickle):
            if specs.setdefault(spec.label, spec) != spec:
                raise ValueError(f"two different policies have the label {spec.label!r}; rename one")
    return list(specs.values())


def _remove_duplicates(policies: Iterable[Any]) -> list[Any]:
    distinct: list[Any] = []
    for policy in policies:
        items = [{label: factory} for label, factory in policy.items()] if isinstance(policy, Mapping) else [policy]
        distinct += [item for item in items if item not in distinct]
    return distinct


def _resolve_policy(policy: Any, allow_pickle: bool) -> list[PolicySpec]:
    if isinstance(policy, Mapping):
        return [spec for label, factories in policy.items() for spec in _resolve_factories(str(label), factories)]
    if not isinstance(policy, str | os.PathLike):
        raise ValueError(f"a policy is a name, a path, module:factory or {{label: factory}}, not {policy!r:.60}")
    path = Path(policy)
    if isinstance(policy, str) and is_built_in_policy(policy):
        if any(any(path.glob(pattern)) for pattern in ("**/run.json", "**/*.zip")):
            warn_of_shadowed_path(policy, "policy")
        return [create_baseline_spec(policy) if policy in BASELINES else PretrainedSpec(label=policy)]
    if str(policy) and os.path.isdir(path):
        return _read_directory(path, allow_pickle)
    if os.path.isfile(path) and path.suffix.lower() in _TABLE_SUFFIXES:
        from dsr_logs.rules.rule_file import read_rule

        return [RuleSpec(label=_get_path_label(path), rows=read_rule(path))]
    if os.path.isfile(path) and path.suffix != ".py":
        zip_spec, _ = _read_zip(path, allow_pickle)
        return [zip_spec]
    module, _, attribute = str(policy).rpartition(":")
    if module and attribute.isidentifier():
        return [_create_factory_spec(str(policy), locate_code(module, attribute))]
    hint = suggestion(policy, [*BASELINES, *AGENTS])
    raise ValueError(f"{str(policy)!r} is not a policy's name, a run directory or module:factory; {hint}")


def _get_path_label(path: Path) -> str:
    """Return the label of a stored policy, which never equals that of a built-in one."""
    return f"./{path}" if is_built_in_policy(str(path)) else str(path)


def _create_factory_spec(label: str, factory: UserCode) -> PolicySpec:
    try:
        function = factory.load()
    except ValueError as error:
        print_traceback(f"importing {label}", format_user_traceback(error))
        raise
    if not callable(function):
        raise ValueError(f"{label} is not a factory: it must take a Scenario and return a policy")
    if is_built_in_policy(label):
        raise ValueError(f"{label!r} is the name of a built-in policy; give yours another")
    access = get_declared_access(function, label)
    return FactorySpec(label=label, access=access, is_single_agent=access == PRETRAINED, factory=factory)


def _resolve_factories(label: str, factories: Any) -> list[PolicySpec]:
    """Resolve one factory, or a list of them, which are the training seeds of one method."""
    if not isinstance(factories, list | tuple):
        return [_create_factory_spec(label, ObjectCode(factories))]
    if not factories:
        raise ValueError(f"{label} has an empty list of factories")
    if len({id(factory) for factory in factories}) < len(factories):
        raise ValueError(f"{label} lists one factory twice; its seeds must be trained separately")
    specs = [_create_factory_spec(label, ObjectCode(factory)) for factory in factories]
    if len({spec.access for spec in specs}) > 1:
        raise ValueError(f"the factories of {label} declare different access, so they are not the seeds of one method")
    return group_seeds(label, [replace(spec, training_seed=index) for index, spec in enumerate(specs)])


def _read_directory(path: Path, allow_pickle: bool) -> list[PolicySpec]:
    """Read one training, several trainings, runs of `dsr train`, or SB3 zips."""
    from dsr_agents.stored import run_folder

    if record := read_training_record(path):
        return [_read_training(path, record, allow_pickle)]
    if records := {child: record for child in sorted(path.iterdir()) if (record := read_training_record(child))}:
        with_model = {child: record for child, record in records.items() if record.has_model} or records
        return [_read_training(child, record, allow_pickle) for child, record in with_model.items()]
    if directories := run_folder.runs_in(path):
        return [read_run_spec(directory, _get_path_label(directory)) for directory in directories]
    if zip_paths := _find_zips(path):
        return _read_zips(zip_paths, path, allow_pickle)
    raise ValueError(f"{path} is not a directory of runs or of SB3 zips: it has no run.json and no zip")


def _read_training(directory: Path, record: TrainingRecord, allow_pickle: bool) -> PolicySpec:
    """Read a training's model. Only trainings with the same code, settings, budget and scenario form a seed group."""
    if not record.has_model:
        reason = f"it failed ({record.note})" if record.status != OK else "only a returned SB3 model is saved"
        raise ValueError(
            f"{directory} is the directory of a training whose policy was not saved: {reason}. To evaluate what the "
            "trainer saved itself, name its zip, or load it in a module:factory"
        )
    spec, _ = _read_zip(directory / MODEL_FILE, allow_pickle)
    origin = RowKey(method=record.policy, budget=record.steps)
    configuration = record.policy, record.source_digest, record.settings, record.steps, record.scenario_hash
    return replace(
        spec,
        label=_get_path_label(directory),
        access=record.access and check_access(record.access, str(directory)),
        note="; ".join(filter(None, [f"from {origin}", spec.note])),
        group_id=compute_digest(str(directory.parent), configuration),
        training_seed=record.seed,
        training_fingerprint=record.scenario_hash,
    )


def _find_zips(directory: Path) -> list[Path]:
    """Return the zips in `directory`, or else the one of each subdirectory, where each seed has its own statistics."""
    if paths := sorted(directory.glob("*.zip")):
        return paths
    paths = sorted(directory.glob("*/*.zip"))
    for first, second in itertools.pairwise(paths):
        if first.parent == second.parent:
            raise ValueError(f"{first.parent} holds several zips, such as {first.name} and {second.name}; keep one")
    return paths


def _read_zips(paths: list[Path], directory: Path, allow_pickle: bool) -> list[PolicySpec]:
    """Read a directory's zips, and group the seeds of one method.

    A zip with another algorithm or other inputs, or a second save of one run, gets a row of its own.
    """
    from dsr_agents.stored.sb3_zip import checkpoint_steps

    specs: list[PolicySpec] = []
    known_runs = set()
    for path in paths:
        spec, facts = _read_zip(path, allow_pickle)
        inputs = facts.inputs and (spec.queue_bounds, facts.inputs.describe())
        group_id = compute_digest(str(directory), facts.algorithm, inputs, facts.most_services, checkpoint_steps(path))
        run = (group_id, facts.started or spec.files[MODEL_FILE])
        specs.append(spec if run in known_runs else replace(spec, group_id=group_id))
        known_runs.add(run)
    return specs


def _read_zip(path: Path, allow_pickle: bool) -> "tuple[ZipSpec, ZipFacts]":
    from dsr_agents import load
    from dsr_agents.stored.sb3_zip import STATISTICS, facts_of

    facts = facts_of(load(path, allow_pickle=allow_pickle))
    files = {MODEL_FILE: path.read_bytes()}
    notes = facts.inputs.describe() if facts.inputs else []
    if facts.statistics_path:
        files[STATISTICS] = Path(facts.statistics_path).read_bytes()
        notes.append(f"observations normalised by {facts.statistics_path}")
    if facts.most_services:
        notes.append(f"sees the scenario's parameters; trained with up to {counted(facts.most_services, 'service')}")
    elif facts.algorithm == "MaskablePPO":
        notes.append("evaluated without action masks, which a zip does not hold; a factory can pass them")
    spec = ZipSpec(
        label=_get_path_label(path),
        access=PRETRAINED if facts.most_services else "",
        is_single_agent=True,
        files=files,
        training_seed=facts.seed,
        queue_bounds=tuple(facts.inputs.longest.tolist()) if facts.inputs else None,
        weights_digest=facts.weights,
        note="; ".join(notes),
    )
    return spec, facts
