"""Writing files so that a crash leaves the old content or the new, never a part."""

import itertools
import os
import uuid
import warnings
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

PathLike = str | os.PathLike[str]
_CLOSE_IT = "if another program, such as Excel, has it open, close it there"

# For each file that this process could not replace: where it put the new content, and that content.
_set_aside: dict[Path, tuple[Path, bytes]] = {}


class FileInUse(PermissionError):
    """A file cannot be replaced. Windows forbids that while a program such as Excel has it open."""


def write_atomically(path: PathLike, content: str | bytes) -> None:
    """Write `content` (text as UTF-8) to `path`, creating its folder."""
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        if isinstance(error, PermissionError) and draft.exists() and target.is_file():
            raise FileInUse(error.errno, f"it cannot be replaced; {_CLOSE_IT}", str(target)) from None
        raise OSError(error.errno, error.strerror, str(target)) from None
    finally:
        draft.unlink(missing_ok=True)


def write_or_set_aside(path: Path, content: str | bytes) -> None:
    """Write a file of a long run. If it is in use, put the content beside it and warn, so that the run goes on."""
    earlier, written = _set_aside.pop(path, (None, b""))
    with suppress(OSError):
        if earlier and earlier.read_bytes() == written:
            earlier.unlink()
    try:
        write_atomically(path, content)
    except FileInUse:
        aside = next(name for name in numbered(path) if not name.exists())
        write_atomically(aside, content)
        _set_aside[path] = aside, aside.read_bytes()
        if aside != earlier:
            message = f"{path} cannot be replaced, and is out of date; {_CLOSE_IT}. Its new content is in {aside.name}"
            warnings.warn(message, RuntimeWarning, stacklevel=2)


def remove_or_warn(path: Path) -> None:
    """Remove a file of an earlier run. If it is in use, warn, so that this run goes on."""
    try:
        path.unlink()
    except PermissionError:
        message = f"{path} is from an earlier run, and cannot be removed; {_CLOSE_IT}"
        warnings.warn(message, RuntimeWarning, stacklevel=2)


def numbered(path: Path) -> Iterator[Path]:
    """Names to try in turn: `a.json`, `a-2.json`, `a-3.json`, …."""
    yield path
    for number in itertools.count(2):
        yield path.with_stem(f"{path.stem}-{number}")
