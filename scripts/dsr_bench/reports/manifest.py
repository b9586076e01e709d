"""The manifest of checksums, which identifies the files that dsr wrote and may replace."""

import hashlib
import json
from collections.abc import Iterable, Mapping
from pathlib import Path

from dsr_gym.support.option_names import option
from dsr_gym.support.safe_writing import remove_or_warn, write_atomically, write_or_set_aside

_MANIFEST_FORMAT = 1
_MANIFEST_NAME = ".dsr-written.json"


def list_recorded_files(directory: Path, subdirectory: str) -> list[str]:
    """List the existing files in `subdirectory` that the manifest names, relative to `directory`."""
    manifest = _read_manifest(directory) or {}
    names = (f"{subdirectory}/{path.name}" for path in sorted((directory / subdirectory).glob("*")))
    return [name for name in names if name in manifest]


def remove_files(directory: Path, names: list[str]) -> None:
    check_replaceable(directory, names)
    for name in names:
        remove_or_warn(directory / name)


def is_replaceable(path: Path) -> bool:
    """Return whether `path` does not exist, or matches a checksum in the manifest of its directory."""
    return not path.exists() or _matches_manifest(path.parent, path.name, _read_manifest(path.parent) or {})


def check_replaceable(directory: Path, names: Iterable[str]) -> None:
    """Raise FileExistsError if any of `names` exists in `directory` and does not match the manifest."""
    manifest = _read_manifest(directory)
    for name in names:
        path = directory / name
        if not path.exists() or _matches_manifest(directory, name, manifest or {}):
            continue
        if manifest is None:
            reason = f"exists, and its directory has no manifest ({_MANIFEST_NAME}) to show that dsr wrote it"
        else:
            reason = "was not written by dsr, or has been edited"
        raise FileExistsError(f"{path} {reason}; move it, or choose another {option('out')}")


def write_files(directory: Path, contents: Mapping[str, str | bytes]) -> None:
    """Write `contents` by file name and record them in the manifest. Raise if a file is not replaceable."""
    check_replaceable(directory, contents)
    record_files(directory, contents)
    for name, content in contents.items():
        write_or_set_aside(directory / name, content)


def record_files(directory: Path, contents: Mapping[str, str | bytes]) -> None:
    """Add the checksums of `contents` to the manifest. The caller must have checked that the files are replaceable."""
    # Keep the other entries, because several commands may write to one directory.
    checksums = _read_manifest(directory) or {}
    for name, content in contents.items():
        checksums[name] = [_compute_checksum(content)]
        # Keep the current file's checksum too, in case the process is killed before it replaces the file.
        if (directory / name).exists():
            checksums[name].append(_compute_checksum((directory / name).read_bytes()))
    manifest = {"format": _MANIFEST_FORMAT, "sha256": checksums}
    write_atomically(directory / _MANIFEST_NAME, json.dumps(manifest, indent=2) + "\n")


def _read_manifest(directory: Path) -> dict[str, list[str]] | None:
    path = directory / _MANIFEST_NAME
    if not path.exists():
        return None
    try:
        data = json.loads(path.read_bytes())
        version = data["format"]
        checksums = dict(data["sha256"])
    except (ValueError, KeyError, TypeError):
        raise ValueError(f"{path} is damaged; delete it, or choose another {option('out')}") from None
    if version != _MANIFEST_FORMAT:
        raise ValueError(
            f"{path}: format {version} is newer than this dsr-gym reads ({_MANIFEST_FORMAT}); upgrade dsr-gym"
        )
    return checksums


def _matches_manifest(directory: Path, name: str, manifest: Mapping[str, list[str]]) -> bool:
    path = directory / name
    return name in manifest and path.is_file() and _compute_checksum(path.read_bytes()) in manifest[name]


def _compute_checksum(content: str | bytes) -> str:
    content = content.encode() if isinstance(content, str) else content
    # Git may convert line endings, which does not count as an edit.
    return hashlib.sha256(content.replace(b"\r\n", b"\n")).hexdigest()
