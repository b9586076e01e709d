"""Detecting parallel trainings that exchange a file by accident, such as one `best_model.zip`."""

import os
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache
from typing import Any

from dsr_bench.methods.importing import is_user_path

# Libraries share these caches between processes by design.
_IGNORED_SUFFIXES = (".py", ".pyc", ".nbc", ".nbi")
_CACHE_VARIABLES = ("XDG_CACHE_HOME", "MPLCONFIGDIR", "TORCHINDUCTOR_CACHE_DIR", "JAX_COMPILATION_CACHE_DIR")

_active_records: list["FileAccess"] = []


@dataclass
class FileAccess:
    """The files that a training opened between `start_time` and `end_time`.

    Attributes:
        run_start_time: when the run began.
        read_paths: the files that it read, and that had been modified since then.
        written_paths: the files that it wrote from Python. `torch.save` opens its file from C++, and is not seen.
        temporary_paths: the paths that `tempfile` gave it, which no other training knows.
    """

    run_start_time: float
    start_time: float = field(default_factory=time.time)
    end_time: float = 0.0
    read_paths: set[str] = field(default_factory=set)
    written_paths: set[str] = field(default_factory=set)
    temporary_paths: set[str] = field(default_factory=set)

    def find_shared_path(self, other: "FileAccess") -> str | None:
        """Return a file that this training read while `other` may have written it."""
        if self.start_time > other.end_time or other.start_time > self.end_time:
            return None
        return min(self.read_paths & (other.read_paths | other.written_paths), default=None)


@contextmanager
def record_file_access(run_start_time: float, own_directory: str, run_id: str) -> Iterator[FileAccess]:
    """Record the user's files that this process opens, except those in `own_directory` or named after `run_id`."""
    _install_audit_hook()
    access = FileAccess(run_start_time)
    _active_records.append(access)
    try:
        yield access
    finally:
        _active_records[:] = [record for record in _active_records if record is not access]
        access.end_time = time.time()
        own_prefixes = (
            os.path.join(os.path.realpath(own_directory), ""),
            *map(os.path.realpath, access.temporary_paths),
        )
        ignored_prefixes = (*own_prefixes, *_list_ignored_prefixes())
        for paths in (access.read_paths, access.written_paths):
            real_paths = {os.path.realpath(path) for path in paths if run_id not in path}
            paths.clear()
            paths.update(path for path in real_paths if is_user_path(path) and not path.startswith(ignored_prefixes))


def _list_ignored_prefixes() -> list[str]:
    temporary_directory = os.path.realpath(tempfile.gettempdir())
    return [
        *("/dev/", "/proc/", "/sys/"),
        os.path.join(os.path.realpath(os.path.expanduser("~")), "."),
        *(os.path.join(temporary_directory, prefix) for prefix in ("dsr-", "torchinductor_")),
        *(os.path.realpath(os.environ[name]) for name in _CACHE_VARIABLES if os.environ.get(name)),
    ]


@cache
def _install_audit_hook() -> None:
    # Python cannot remove an audit hook, so one serves all recordings.
    sys.addaudithook(_record_open)


def _record_open(event: str, arguments: tuple[Any, ...]) -> None:
    """The audit hook. It calls nothing that opens a file or imports a module, so it cannot re-enter itself."""
    if event in ("tempfile.mkdtemp", "tempfile.mkstemp"):
        for access in _active_records:
            access.temporary_paths.add(os.fsdecode(arguments[0]))
    if event != "open" or not _active_records:
        return
    file, _, flags = arguments
    # `file` may be a descriptor, or may not exist.
    with suppress(OSError, TypeError, ValueError):
        path = os.path.abspath(os.fsdecode(file))
        if path.endswith(_IGNORED_SUFFIXES):
            return
        is_write = flags & (os.O_WRONLY | os.O_TRUNC | os.O_CREAT)
        for access in _active_records:
            if is_write:
                access.written_paths.add(path)
            elif os.path.isfile(path) and os.path.getmtime(path) > access.run_start_time:
                access.read_paths.add(path)
