"""Compiled kernels on disk.

numba's own cache misses an edit to a kernel that is called from another file, and stops at a damaged file. Here a
folder belongs to one state of all the sources, and each file carries a checksum.
"""

import hashlib
import inspect
import os
import pickle
import shutil
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np

from dsr_gym.support.kernels.compile_notice import about_to_compile
from dsr_gym.support.safe_writing import write_atomically
from dsr_gym.support.source_digest import SOURCES_AT_IMPORT, digest_sources

# Several, so that installs which share a home do not evict each other.
_FOLDERS_KEPT = 4
_CACHE_SUFFIXES = (".nbc", ".nbi", ".tmp")
_CHECKSUM_BYTES = 32
# These settings of numba's change the machine code. The processor's are in `magic_tuple`.
_SETTINGS = ("BOUNDSCHECK", "DEBUGINFO", "ENABLE_AVX", "LOOP_VECTORIZE", "OPT", "SLP_VECTORIZE")


def cache_folder() -> Path | None:
    """The folder for the kernels of these sources; None if there is no place for it.

    It is outside the package: pip would leave those files behind, and their folder hides a later editable install.
    """
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        base = os.path.abspath(chosen)
    else:
        base = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(base, "dsr-gym", SOURCES_AT_IMPORT[:16]) if os.path.isabs(base) else None


class KernelCache:
    """The cache of one kernel, as numba's dispatcher calls it.

    It rests on private names of numba's, which a later version may drop. Whatever fails here only costs a compilation.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._folder = cache_folder()
        self._name = function.__name__
        # A module that is imported late may have been edited since the folder was named.
        self._source = b""
        try:
            self._source = hashlib.sha256(Path(inspect.getfile(function)).read_bytes()).digest()
        except OSError:
            self._folder = None

    @property
    def cache_path(self) -> str | None:
        return str(self._folder) if self._folder and self._folder.is_dir() else None

    def _file_name(self, signature: Any, codegen: Any) -> str:
        versions = (sys.version, numba.__version__, llvmlite.__version__, np.__version__)
        settings = [os.environ.get(f"NUMBA_{name}") for name in _SETTINGS]
        key = (self._source, str(signature), codegen.magic_tuple(), versions, settings)
        return f"{self._name}-{hashlib.sha256(repr(key).encode()).hexdigest()[:24]}.nbc"

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        found = None
        with suppress(Exception):
            found = self._load(signature, target_context)
        if found is None:
            about_to_compile()
        return found

    def _load(self, signature: Any, target_context: Any) -> Any:
        if self._folder is None:
            return None
        target_context.refresh()
        name = self._file_name(signature, target_context.codegen())
        content = (self._folder / name).read_bytes()
        payload = content[_CHECKSUM_BYTES:]
        if content[:_CHECKSUM_BYTES] != _checksum(name, payload):
            return None
        with suppress(OSError):
            # The time of last use decides which folders are kept.
            os.utime(self._folder)
        return numba.core.compiler.CompileResult._rebuild(target_context, *pickle.loads(payload))

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):
            # After an edit, this process may hold a mix of old and new code.
            if self._folder and not compiled.library.has_dynamic_globals and digest_sources() == SOURCES_AT_IMPORT:
                name = self._file_name(signature, compiled.codegen)
                payload = numba.core.serialize.dumps(compiled._reduce())
                write_atomically(self._folder / name, _checksum(name, payload) + payload)
                _remove_old_folders(self._folder.parent)

    def flush(self) -> None:
        """Do nothing: numba calls this to compile again, but nothing here can be stale."""


def _checksum(name: str, payload: bytes) -> bytes:
    return hashlib.sha256(name.encode() + payload).digest()


def _remove_old_folders(root: Path) -> None:
    folders = [folder for folder in root.iterdir() if folder.is_dir() and _holds_only_kernels(folder)]
    folders.sort(key=lambda folder: folder.stat().st_mtime, reverse=True)
    for folder in folders[_FOLDERS_KEPT:]:
        shutil.rmtree(folder, ignore_errors=True)


def _holds_only_kernels(folder: Path) -> bool:
    suffixes = {file.suffix for file in folder.rglob("*") if not file.is_dir()}
    return ".nbc" in suffixes and suffixes.issubset(_CACHE_SUFFIXES)
