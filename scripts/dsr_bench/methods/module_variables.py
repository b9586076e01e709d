"""Giving a worker's copy of a module the settings that the calling program has assigned, as in `config.LR = 0.1`."""

import dataclasses
import enum
import pickle
from argparse import Namespace
from collections.abc import Iterator
from contextlib import suppress
from pathlib import PurePath
from types import ModuleType, SimpleNamespace
from typing import Any

import cloudpickle

PickledVariables = dict[tuple[str, str], bytes]
"""Pickled values by class name, which is empty for a global variable, and variable name."""

# A larger value is a data set, which the worker's import loads too.
_MAX_ITEM_COUNT = 10_000
_SCALAR_TYPES = (type(None), int, float, complex, str, bytes, range, PurePath, enum.Enum)


def dump_variables(module: ModuleType) -> PickledVariables:
    """Pickle the plain data among the variables of `module` and of its classes."""
    variables = {}
    for class_name, owner in _list_owners(module).items():
        for name, value in list(vars(owner).items()):
            if not name.startswith("__") and (pickled_value := _dump_plain_data(value)):
                variables[class_name, name] = pickled_value
    return variables


def restore_variables(module: ModuleType, variables: PickledVariables) -> None:
    """Assign the values that differ, so that an unchanged object keeps its identity."""
    owners = _list_owners(module)
    for (class_name, name), pickled_value in variables.items():
        # Inside a circular import, a value's class may not exist yet. `ObjectCode.load` restores it afterwards.
        with suppress(AttributeError):
            if (owner := owners.get(class_name)) and pickled_value != _dump_plain_data(vars(owner).get(name, ...)):
                setattr(owner, name, pickle.loads(pickled_value))


def _list_owners(module: ModuleType) -> dict[str, Any]:
    classes = {name: value for name, value in vars(module).items() if type(value) is type}
    return {"": module} | {name: cls for name, cls in classes.items() if cls.__module__ == module.__name__}


def _dump_plain_data(value: object) -> bytes:
    """Return the pickle of scalars, arrays, and containers of those; empty for any other value."""
    pending = [value]
    try:
        for item in pending:
            for child in _iterate_children(item):
                pending.append(child)
                if len(pending) > _MAX_ITEM_COUNT:
                    return b""
        return bytes(cloudpickle.dumps(value))
    except (TypeError, pickle.PicklingError):
        return b""


def _iterate_children(value: Any) -> Iterator[Any]:
    """Yield the items of a container. A `TypeError` means that `value` is not plain data."""
    value_type = type(value)
    if issubclass(value_type, dict):
        yield from value.items()
    elif issubclass(value_type, list | tuple | set | frozenset):
        yield from value
    elif issubclass(value_type, Namespace | SimpleNamespace) or dataclasses.is_dataclass(value_type):
        yield from vars(value).values()
    elif value_type.__module__ == "numpy" and hasattr(value_type, "flat"):
        yield from (None for _ in range(value.size))
    elif not issubclass(value_type, _SCALAR_TYPES):
        raise TypeError(value_type)
