"""A user's factory, trainer or learner, in a form that can be sent to another process."""

import functools
import importlib
import os
import pickle
import sys
import warnings
from abc import ABC, abstractmethod
from contextlib import AbstractContextManager, nullcontext, suppress
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any

from dsr_bench.methods.importing import ModuleLoader, is_user_path, list_user_modules
from dsr_bench.methods.module_variables import dump_variables, restore_variables
from dsr_bench.methods.pickling import dump_by_value


class UserCode(ABC):
    """A user's callable. It, and any policy that it returns, must run inside `activate`."""

    loader: ModuleLoader

    @abstractmethod
    def load(self) -> Any:
        """Return the callable."""

    def activate(self) -> AbstractContextManager[None]:
        return self.loader.activate()


class NamedCode(UserCode):
    """The callable `module:attribute`. Each process that needs it imports the module.

    Args:
        module: the path of a file, or a name to import from the working directory or an installed package.
        attribute: the name of the callable in the module.
        arguments: `sys.argv` in a process of its own; by default only the module's name.
    """

    def __init__(self, module: str, attribute: str, arguments: list[str] | None = None) -> None:
        self.attribute = attribute
        self._working_directory = os.getcwd()
        self._module: Any = None
        if module.endswith(".py"):
            path = Path(module)
            if not path.is_file():
                raise ValueError(f"cannot import {module}: there is no such file")
            self.module_name = path.name
            self.loader = ModuleLoader(str(path.parent.resolve()))
        else:
            self.module_name = module
            self.loader = ModuleLoader(self._working_directory, package=module.partition(".")[0])
        self._arguments = arguments or [self.module_name]

    def load(self) -> Any:
        return self.get_attribute(self.attribute)

    def get_attribute(self, name: str) -> Any:
        """Return an attribute of the module. A `ValueError` says why it cannot be imported."""
        if self._module is None:
            try:
                with self.activate():
                    self._module = self.loader.import_module(self.module_name)
            except (Exception, SystemExit) as error:
                raise ValueError(self._describe_import_error(error)) from error
        return _get_attribute(self._module, self.module_name, name)

    def import_as_script(self) -> None:
        """Set up a fresh process as Python would for a script, and import the module."""
        # A Dask worker may lack the client's directory.
        with suppress(OSError):
            os.chdir(self._working_directory)
        sys.argv[:] = self._arguments
        self.loader.install()
        # `load` raises the error again inside the job, which reports it.
        with suppress(ValueError):
            self.load()
        for file in Path(self.loader.directory).glob("*.py"):
            loaded_file = getattr(sys.modules.get(file.stem), "__file__", None)
            if loaded_file and not is_user_path(loaded_file) and str(file) not in self.loader.sources:
                message = f"`import {file.stem}` gives a library's module, and not your {file.name}; rename that file"
                warnings.warn(message, stacklevel=1)

    def read_module_source(self) -> bytes:
        """Return the module's source without importing anything; empty if there is none."""
        path: str | None = os.path.join(self.loader.directory, self.module_name)
        if not self.module_name.endswith(".py"):
            search_path = [self.loader.directory, *sys.path]
            for name in self.module_name.split("."):
                spec = PathFinder.find_spec(name, search_path)
                path = spec.origin if spec else None
                search_path = list(spec.submodule_search_locations or ()) if spec else []
        return Path(path).read_bytes() if path and path.endswith(".py") else b""

    def _describe_import_error(self, error: BaseException) -> str:
        message = f"cannot import {self.module_name}: {type(error).__name__}: {error}"
        directory = Path(self.loader.directory)
        if isinstance(error, ImportError) and self.module_name.endswith(".py") and (directory / "__init__.py").exists():
            message += f"; name a file of a package as {directory.name}.{Path(self.module_name).stem}:{self.attribute}"
        if isinstance(error, ModuleNotFoundError) and error.name in ("stable_baselines3", "torch"):
            message += '; it comes with the train extra: in the dsr-gym directory, run pip install ".[train]"'
        return message

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_module": None}


class ObjectCode(UserCode):
    """A callable that the calling program holds. A worker gets it by value, with the state of its module."""

    def __init__(self, function: Any) -> None:
        self._function = function
        self._pickled_function: bytes | None = None
        while isinstance(function, functools.partial):
            function = function.func
        self._module_name = getattr(function, "__module__", None) or ""
        self.loader = ModuleLoader(_find_import_root(self._module_name))

    def activate(self) -> AbstractContextManager[None]:
        # In the calling program, the function sees that program's modules as they are.
        return nullcontext() if self._pickled_function is None else super().activate()

    def load(self) -> Any:
        if self._function is None and self._pickled_function is not None:
            with self.activate():
                # The module may configure its helpers. If it lacks a data file here, the pickled copy can still run.
                if self._module_name != "__main__" and len(self.loader.sources) > 1:
                    with suppress(Exception):
                        importlib.import_module(self._module_name)
                self._function = pickle.loads(self._pickled_function)
                for name in self.loader.variables.keys() & sys.modules.keys():
                    restore_variables(sys.modules[name], self.loader.variables[name])
        return self._function

    def __getstate__(self) -> dict[str, Any]:
        modules = list_user_modules()
        local_modules = {name: path for name, path in modules.items() if path.is_relative_to(self.loader.directory)}
        self.loader.add_sources(local_modules)
        self.loader.variables = {name: dump_variables(sys.modules[name]) for name in local_modules}
        package = self._module_name.partition(".")[0]
        try:
            pickled_function = dump_by_value(self.load(), [package] if package in modules else [])
        except (TypeError, pickle.PicklingError):
            # The module holds something like an open file, so the worker imports it instead.
            pickled_function = dump_by_value(self.load())
        return vars(self) | {"_function": None, "_pickled_function": pickled_function}


def locate_code(module: str, attribute: str, arguments: list[str] | None = None) -> UserCode:
    """Locate `module:attribute`. If this program has imported that module, its callable is used as it is."""
    if _is_imported(module):
        return ObjectCode(_get_attribute(sys.modules[module], module, attribute))
    return NamedCode(module, attribute, arguments)


def _get_attribute(module: Any, module_name: str, name: str) -> Any:
    if not hasattr(module, name):
        raise ValueError(f"{module_name} ({getattr(module, '__file__', 'built in')}) has no {name!r}")
    return getattr(module, name)


def _is_imported(module: str) -> bool:
    """Whether `sys.modules` holds the module that this name would give from the working directory."""
    if module not in sys.modules or module.endswith(".py"):
        return False
    package = module.partition(".")[0]
    importlib.invalidate_caches()
    local_spec = PathFinder.find_spec(package, [os.getcwd()])
    loaded_file = getattr(sys.modules.get(package), "__file__", None)
    if module == "__main__" or local_spec is None or local_spec.origin is None or loaded_file is None:
        return True
    return os.path.realpath(local_spec.origin) == os.path.realpath(loaded_file)


def _find_import_root(module_name: str) -> str:
    """Return the directory from which a user's module was imported, or else the working directory."""
    file = getattr(sys.modules.get(module_name), "__file__", None)
    if not isinstance(file, str) or not is_user_path(file):
        return os.getcwd()
    path = Path(file).resolve()
    return str(path.parents[module_name.count(".") + (path.name == "__init__.py")])
