"""The loader of users' modules, for policies, trainers and learners alike.

This module imports no numerical library, so that a user's module can be the first to do so.
"""

import importlib
import importlib.util
import inspect
import os
import sys
import sysconfig
import tempfile
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from importlib.machinery import ModuleSpec, NamespaceLoader, PathFinder, SourceFileLoader
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any, NamedTuple

from dsr_bench.methods.import_statements import find_imported_files
from dsr_bench.methods.module_variables import PickledVariables, restore_variables

OUR_PACKAGES = ("dsr_gym", "dsr_baselines", "dsr_agents", "dsr_logs", "dsr_bench")

# `sys.modules` belongs to the process, so the threads of a Dask worker run users' code one at a time.
_IMPORT_LOCK = threading.RLock()
# It matches no source file, since Python rejects a null byte.
_UNKNOWN_CONTENT = b"\0"


class SourceFile(NamedTuple):
    """A module's source, and its path relative to the directory from which it is imported."""

    relative_path: str
    content: bytes


class ModuleLoader:
    """Imports modules from a user's directory. They are in `sys.modules` only inside `activate`.

    Two loaders can therefore hold different modules of the same name. A pickled loader carries its `sources`, so an
    edit during a run changes nothing, and a worker needs no access to the files.

    Args:
        directory: the directory that is searched first, like that of a script.
        package: a top-level package that counts as the user's even if it is installed.

    Attributes:
        sources: the user's modules as they were first imported, by absolute path.
        variables: the values to assign to each module once it is imported, by its name.
    """

    def __init__(self, directory: str, package: str = "") -> None:
        self.directory = directory
        self.sources: dict[str, SourceFile] = {}
        self.variables: dict[str, PickledVariables] = {}
        self._creation_time = time.time()
        self._package = "" if package in OUR_PACKAGES else package
        self._search_path = [directory]
        self._caller_path = list(map(os.path.realpath, sys.path))
        self._modules: dict[str, ModuleType] = {}
        self._source_copies: tempfile.TemporaryDirectory[str] | None = None
        self._is_active = False

    @contextmanager
    def activate(self) -> Iterator[None]:
        """Make `import` search this directory first, and restore the import system on exit."""
        with _IMPORT_LOCK:
            if self._is_active:
                yield
                return
            outer_path = list(sys.path)
            shadowed_modules = {name: sys.modules.pop(name) for name in self._find_conflicting_modules()}
            outer_names = set(sys.modules)
            self.install()
            installed_path = list(sys.path)
            try:
                yield
            finally:
                self._is_active = False
                self._search_path += [str(entry) for entry in sys.path if entry not in installed_path]
                sys.path[:] = outer_path
                sys.meta_path = [finder for finder in sys.meta_path if finder is not self]
                own_names = [name for name, path in list_user_modules().items() if self._contains(name, path)]
                self._modules |= {name: sys.modules.pop(name) for name in own_names if name not in outer_names}
                sys.modules.update(shadowed_modules)

    def install(self) -> None:
        """Activate this loader for the rest of the process's life."""
        self._is_active = True
        importlib.invalidate_caches()
        # The standard library stays first, because dsr-gym and torch still import from it.
        sys.path[:0] = [sysconfig.get_path("stdlib"), *self._search_path]
        sys.meta_path = [self, *sys.meta_path]
        sys.modules.update({name: module for name, module in self._modules.items() if name not in sys.modules})

    def import_module(self, name: str) -> ModuleType:
        """Import a dotted name, or a file of the directory if `name` ends in `.py`. The loader must be active."""
        if not name.endswith(".py"):
            return importlib.import_module(name)
        path = Path(self._search_path[0], name)
        module_name = path.stem.replace(".", "_")
        # A file such as random.py must not replace a library's module.
        while module_name in sys.modules or module_name in sys.stdlib_module_names:
            module_name += "_"
        loader = _SnapshotLoader(module_name, str(path), self._read_source(module_name, path).content, {})
        spec: Any = importlib.util.spec_from_file_location(module_name, path, loader=loader)
        module = sys.modules[module_name] = importlib.util.module_from_spec(spec)
        loader.exec_module(module)
        return module

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        """Find a module as Python would, and load a user's module from `sources`. The import system calls this."""
        for finder in sys.meta_path:
            if isinstance(finder, ModuleLoader) or not (spec := finder.find_spec(name, path, target)):
                continue
            is_own_package = name.partition(".")[0] == self._package
            if type(spec.loader) is SourceFileLoader and spec.origin and (is_own_package or is_user_path(spec.origin)):
                content = self._read_source(name, Path(spec.origin)).content
                spec.loader = _SnapshotLoader(name, spec.origin, content, self.variables.get(name, {}))
            return spec
        return None

    def add_sources(self, modules: Mapping[str, Path]) -> None:
        """Add the files of modules that were imported without this loader."""
        for name, path in modules.items():
            if path.is_file():
                self._read_source(name, path)

    def get_relative_sources(self) -> dict[str, bytes]:
        """Return the content of each source file, by its path relative to the directory if it lies inside."""
        return {self._get_relative_path(Path(path)): source.content for path, source in self.sources.items()}

    def get_reachable_sources(self) -> dict[str, bytes]:
        """Return `get_relative_sources`, and any other module of the user's that is loaded or that these import.

        A subprocess may be the only one to import such a module.
        """
        contents = {Path(path): source.content for path, source in self.sources.items()}
        pending = [*contents, *filter(Path.is_file, list_user_modules().values())]
        for path in pending:
            if path not in contents:
                # After an edit during the run, it is unknown which version was imported.
                is_edited = path.stat().st_mtime > self._creation_time
                contents[path] = _UNKNOWN_CONTENT if is_edited else path.read_bytes()
            if path.is_relative_to(self._search_path[0]):
                files = find_imported_files(path, contents[path], self._search_path)
                pending += [file for file in dict.fromkeys(files) if file not in pending and is_user_path(str(file))]
        return {self._get_relative_path(path): content for path, content in contents.items()}

    def _get_relative_path(self, path: Path) -> str:
        root = self._search_path[0]
        return (path.relative_to(root) if path.is_relative_to(root) else path).as_posix()

    def _read_source(self, module_name: str, path: Path) -> SourceFile:
        absolute_path = os.path.abspath(path)
        if absolute_path not in self.sources:
            depth = module_name.count(".") + (2 if path.name == "__init__.py" else 1)
            self.sources[absolute_path] = SourceFile("/".join(path.parts[-depth:]), path.read_bytes())
        return self.sources[absolute_path]

    def _contains(self, module_name: str, path: Path) -> bool:
        package = module_name.partition(".")[0]
        directories = [Path(entry).resolve() for entry in self._search_path]
        return any(
            path.is_relative_to(directory / package) or (path.parent == directory and module_name == package)
            for directory in directories
        )

    def _find_conflicting_modules(self) -> list[str]:
        """Return the loaded modules from other user directories that have the name of one in this directory."""
        importlib.invalidate_caches()
        return [
            name
            for name, path in list_user_modules().items()
            if not self._contains(name, path) and PathFinder.find_spec(name.partition(".")[0], self._search_path)
        ]

    def __getstate__(self) -> tuple[Any, ...]:
        return self.directory, self._package, self.sources, self.variables, self._caller_path

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        directory, package, sources, variables, caller_path = state
        ModuleLoader.__init__(self, directory, package)
        self.variables = variables
        # An installed package must be installed on a worker too.
        user_sources = {path: source for path, source in sources.items() if is_user_path(path)}
        if all(map(os.path.isfile, user_sources)):
            self.sources = sources
            roots = (str(Path(path).parents[source.relative_path.count("/")]) for path, source in user_sources.items())
            # A directory that the user's module adds to `sys.path` is left for it to add, at its own position.
            caller_roots = dict.fromkeys(root for root in roots if os.path.realpath(root) in caller_path)
            self._search_path += [root for root in caller_roots if root not in (directory, *sys.path)]
            return
        self._source_copies = tempfile.TemporaryDirectory(prefix="dsr-source-", ignore_cleanup_errors=True)
        root = Path(self._source_copies.name).resolve()
        self._search_path.insert(0, str(root))
        for source in user_sources.values():
            (root / source.relative_path).parent.mkdir(parents=True, exist_ok=True)
            (root / source.relative_path).write_bytes(source.content)
        self._creation_time = time.time()


class _SnapshotLoader(SourceFileLoader):
    """Compiles `content` instead of the file or its cached bytecode."""

    def __init__(self, name: str, path: str, content: bytes, variables: PickledVariables) -> None:
        super().__init__(name, path)
        self._content = content
        self._variables = variables

    def get_code(self, fullname: str) -> CodeType:
        return self.source_to_code(self._content, self.path)

    def exec_module(self, module: Any) -> None:
        # A saved model may pickle the module by value, and must not refer to this class.
        module.__loader__ = module.__spec__.loader = SourceFileLoader(self.name, self.path)
        super().exec_module(module)
        restore_variables(module, self._variables)


def list_user_modules() -> dict[str, Path]:
    """Return the source file, or a namespace package's directory, of each loaded module that is the user's."""
    modules = {}
    for name, module in list(sys.modules.items()):
        package = name.partition(".")[0]
        if package in (*OUR_PACKAGES, "__main__", "__mp_main__") or not issubclass(type(module), ModuleType):
            continue
        # `getattr` would load a lazy module.
        attributes = object.__getattribute__(module, "__dict__")
        location = attributes.get("__file__")
        if location is None and isinstance(attributes.get("__loader__"), NamespaceLoader):
            location = next(iter(inspect.getattr_static(attributes["__path__"], "_path", [])), None)
        if isinstance(location, str) and is_user_path(location):
            path = Path(location)
            # A compiled extension cannot be loaded twice, so it counts as a library.
            if path.is_dir() or (path.suffix == ".py" and path.is_file()):
                modules[name] = path.parent.resolve() / path.name
    return modules


@cache
def is_user_path(path: str) -> bool:
    """Whether `path` lies outside the standard library, the installed packages and dsr-gym."""
    if "site-packages" in path or "dist-packages" in path or is_our_path(path):
        return False
    return not _is_inside(path, _STANDARD_LIBRARY_DIRECTORIES)


def is_our_path(path: str) -> bool:
    return _is_inside(path, _OUR_DIRECTORIES)


def _is_inside(path: str, directories: tuple[str, ...]) -> bool:
    # Homebrew, for example, reaches the standard library through a symbolic link.
    return (os.path.realpath(path) + os.sep).startswith(directories)


def _get_directory_prefix(path: str) -> str:
    return os.path.realpath(path) + os.sep


_STANDARD_LIBRARY_DIRECTORIES = (
    _get_directory_prefix(sysconfig.get_path("stdlib")),
    _get_directory_prefix(os.path.dirname(os.path.realpath(os.__file__))),
)
_OUR_DIRECTORIES = tuple(
    _get_directory_prefix(os.path.dirname(spec.origin))
    for spec in map(importlib.util.find_spec, OUR_PACKAGES)
    if spec and spec.origin
)
