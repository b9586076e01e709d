"""Resolving the trainers and learners that a user names or passes."""

import copy
import sys
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from dsr_baselines import NotApplicable
from dsr_bench.methods.algorithm_registry import LEARNERS, TRAINERS, EntryPoint
from dsr_bench.methods.importing import SourceFile, list_user_modules
from dsr_bench.methods.pickling import compute_function_digest
from dsr_bench.methods.registry import SIMULATOR, get_declared_access
from dsr_bench.methods.settings import (
    KeywordParameters,
    check_settings,
    format_settings,
    get_keyword_parameters,
    split_settings,
)
from dsr_bench.methods.status import format_user_traceback, print_traceback
from dsr_bench.methods.user_code import NamedCode, ObjectCode, UserCode, locate_code
from dsr_bench.provenance import compute_checksum, compute_digest
from dsr_gym import InputWarning
from dsr_gym.support.option_names import ON_COMMAND_LINE
from dsr_gym.support.wording import abridged, suggestion

Learner = Callable[[Any, int, int], object]
IsolatedCall = Callable[[NamedCode, Callable[[], Any]], Any]
"""Calls a function in a fresh process that has imported the code, and returns its result."""

_MAX_LISTED_MODULES = 3


@dataclass(frozen=True, kw_only=True)
class Algorithm:
    """A trainer or a learner.

    Attributes:
        code: the user's callable, or a built-in one.
        name: its name on a command line, in a directory with its source files; empty for a function.
        settings: the keyword arguments that it is called with.
    """

    label: str
    code: UserCode | EntryPoint
    name: str = ""
    access: str = SIMULATOR
    settings: Mapping[str, Any] = field(default_factory=dict)

    @property
    def user_code(self) -> UserCode | None:
        return self.code if isinstance(self.code, UserCode) else None

    @property
    def is_isolated(self) -> bool:
        """Whether each call has a fresh process."""
        return isinstance(self.code, NamedCode)

    def format_settings(self) -> str:
        function = self.code.load() if isinstance(self.code, ObjectCode) else None
        return format_settings({**(function.keywords if isinstance(function, partial) else {}), **self.settings})

    def compute_source_digest(self) -> str | None:
        """Return a digest of its code; None for a function that cannot be pickled."""
        if isinstance(self.code, ObjectCode):
            return compute_function_digest(self.code.load(), list_user_modules())
        sources = self.code.loader.get_relative_sources() if isinstance(self.code, NamedCode) else {}
        return compute_digest(self.name, {path: compute_checksum(content) for path, content in sources.items()})


class AlgorithmKind(NamedTuple):
    """What distinguishes trainers from learners."""

    noun: str
    built_in: Mapping[str, EntryPoint]
    arguments: str
    accepts_settings: bool = False


LEARNER = AlgorithmKind(noun="learner", built_in=LEARNERS, arguments="(env, episodes, seed)")
TRAINER = AlgorithmKind(noun="trainer", built_in=TRAINERS, arguments="a task", accepts_settings=True)


class _FunctionInfo(NamedTuple):
    access: str
    parameters: KeywordParameters


class _ModuleInfo(NamedTuple):
    """The result of importing a module in a fresh process."""

    functions: dict[str, _FunctionInfo] = {}  # noqa: RUF012
    sources: dict[str, SourceFile] = {}  # noqa: RUF012
    error: str = ""
    traceback: str = ""


def resolve_algorithms(requested: Any, kind: AlgorithmKind, call_isolated: IsolatedCall) -> list[Algorithm]:
    """Resolve names, functions and `{label: function}`. One that is requested twice runs once."""
    algorithms = [_locate_algorithm(label, item, kind) for label, item in _index_by_label(requested, kind).items()]
    functions = _inspect_named_modules(algorithms, kind, call_isolated)
    resolved = []
    for algorithm in algorithms:
        info = functions.get(algorithm.label)
        # Inspecting a built-in trainer imports torch, and none requires a setting. Without torch, its rows say so.
        if info is None and (algorithm.user_code or algorithm.settings):
            with suppress(NotApplicable):
                info = _inspect_function(algorithm.code.load(), algorithm.label, kind)
        if info and kind.accepts_settings:
            check_settings(algorithm.label, algorithm.settings, info.parameters)
        resolved.append(replace(algorithm, access=info.access) if info else algorithm)
    return resolved


def _index_by_label(requested: Any, kind: AlgorithmKind) -> dict[str, Any]:
    items: dict[str, Any] = {}
    is_sequence = isinstance(requested, Iterable) and not isinstance(requested, str | Mapping)
    for entry in requested if is_sequence else [requested]:
        default_label = entry if isinstance(entry, str) else getattr(entry, "__name__", type(entry).__name__)
        for label, item in entry.items() if isinstance(entry, Mapping) else [(default_label, entry)]:
            if items.setdefault(str(label), item) != item:
                raise ValueError(
                    f"two different {kind.noun}s have the label {label!r}; name them, as in {{label: {kind.noun}}}"
                )
    return items


def _locate_algorithm(label: str, item: Any, kind: AlgorithmKind) -> Algorithm:
    if label in kind.built_in and item != label:
        raise ValueError(
            f"{label!r} is the name of a built-in {kind.noun}; give yours another, as in {{label: {kind.noun}}}"
        )
    if not isinstance(item, str):
        return Algorithm(label=label, code=ObjectCode(item))
    name, settings = split_settings(item) if kind.accepts_settings else (item, {})
    if name in kind.built_in:
        return Algorithm(label=label, code=kind.built_in[name], name=name, settings=settings)
    module, _, attribute = name.rpartition(":")
    if not module or not attribute.isidentifier():
        raise ValueError(f"{name!r} is not a {kind.noun}'s name or module:function; {suggestion(name, kind.built_in)}")
    # The arguments of the dsr command are not meant for the user's module.
    code = locate_code(module, attribute, None if ON_COMMAND_LINE.get() else list(sys.argv))
    name = f"{code.module_name}:{attribute}" if isinstance(code, NamedCode) else ""
    return Algorithm(label=label, code=code, name=name, settings=settings)


def _inspect_named_modules(
    algorithms: list[Algorithm], kind: AlgorithmKind, call_isolated: IsolatedCall
) -> dict[str, _FunctionInfo]:
    """Import each named module once in a fresh process, so that an error shows before anything trains."""
    codes_by_module: dict[tuple[str, str], dict[str, NamedCode]] = {}
    for algorithm in algorithms:
        if isinstance(code := algorithm.code, NamedCode):
            codes_by_module.setdefault((code.loader.directory, code.module_name), {})[algorithm.label] = code
    functions: dict[str, _FunctionInfo] = {}
    for codes in codes_by_module.values():
        first_code = next(iter(codes.values()))
        attributes = {label: code.attribute for label, code in codes.items()}
        info: _ModuleInfo = call_isolated(first_code, partial(_inspect_module, first_code, attributes, kind))
        if info.error:
            print_traceback(f"importing {first_code.module_name}", info.traceback)
            raise ValueError(info.error)
        _warn_of_shared_modules(first_code, info.sources)
        for code in codes.values():
            code.loader.sources = copy.copy(info.sources)
        functions |= info.functions
    return functions


def _inspect_module(code: NamedCode, attributes: Mapping[str, str], kind: AlgorithmKind) -> _ModuleInfo:
    try:
        functions = {
            label: _inspect_function(code.get_attribute(attribute), label, kind)
            for label, attribute in attributes.items()
        }
    except ValueError as error:
        return _ModuleInfo(error=str(error), traceback=format_user_traceback(error))
    code.loader.add_sources(list_user_modules())
    return _ModuleInfo(functions=functions, sources=code.loader.sources)


def _inspect_function(function: Any, label: str, kind: AlgorithmKind) -> _FunctionInfo:
    if not callable(function):
        raise ValueError(f"{label} is not a {kind.noun}: it must be a function of {kind.arguments}")
    return _FunctionInfo(get_declared_access(function, label) or SIMULATOR, get_keyword_parameters(function))


def _warn_of_shared_modules(code: NamedCode, sources: Mapping[str, SourceFile]) -> None:
    source_paths = {Path(path).resolve() for path in sources}
    if shared := [name for name, path in list_user_modules().items() if path.resolve() in source_paths]:
        message = (
            f"{code.module_name} runs in a fresh process, which imports {abridged(shared, _MAX_LISTED_MODULES)} again. "
            f"If this program has changed anything there, import {code.attribute} and pass the function itself"
        )
        warnings.warn(message, InputWarning, stacklevel=2)
