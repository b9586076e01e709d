"""A package's names, imported when they are first used."""

import importlib
from collections.abc import Callable, Mapping
from typing import Any


def imported_on_demand(package: str, modules: Mapping[str, str]) -> Callable[[str], Any]:
    """The package's `__getattr__`. `modules` gives the module from which each name is taken."""

    def find(name: str) -> Any:
        if name not in modules:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(importlib.import_module(modules[name]), name)

    return find
