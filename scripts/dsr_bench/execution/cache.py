"""The cache of job results: one file for each, named by a digest of its inputs."""

import io
import json
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dsr_baselines.dynamic_programs.cap_search import Bracket
from dsr_bench.methods.status import ERROR, Score
from dsr_gym.support.safe_writing import write_atomically

_FORMAT = 3
_DIRECTORY_NAME = "cells"
_FILE_NAME_LENGTH = 32


class CacheKey(NamedTuple):
    """The dataclass of a result, and a digest of all that it depends on."""

    result_type: type
    digest: str


class ResultCache:
    """The cache in `output_directory`. Without a directory, or without a key, nothing is cached."""

    def __init__(self, output_directory: Path | None) -> None:
        self._directory = output_directory and output_directory / _DIRECTORY_NAME

    def exists(self) -> bool:
        return self._directory is not None and self._directory.is_dir()

    def save(self, key: CacheKey | None, result: Any) -> None:
        """Save a result, unless it is an error, which may be transient."""
        if self._directory is None or key is None or result is None:
            return
        if isinstance(result, Score) and result.status == ERROR:
            return
        fields = result.to_dict() if isinstance(result, Bracket) else vars(result)
        arrays: dict[str, Any] = {name: value for name, value in fields.items() if isinstance(value, np.ndarray)}
        scalars = {"format": _FORMAT} | {name: value for name, value in fields.items() if name not in arrays}
        content = io.BytesIO()
        np.savez(content, json=np.frombuffer(json.dumps(scalars).encode(), np.uint8), **arrays)
        write_atomically(self._directory / _get_file_name(key), content.getvalue())

    def load(self, key: CacheKey | None) -> Any:
        """Return the cached result; None if its file is missing, damaged or of another format."""
        if self._directory is None or key is None:
            return None
        try:
            content = (self._directory / _get_file_name(key)).read_bytes()
            with np.load(io.BytesIO(content), allow_pickle=False) as archive:
                fields = dict(archive)
            fields |= json.loads(fields.pop("json").tobytes())
            if fields.pop("format") != _FORMAT:
                return None
            return Bracket.from_dict(fields) if key.result_type is Bracket else key.result_type(**fields)
        except (OSError, EOFError, ValueError, KeyError, TypeError, zipfile.BadZipFile):
            return None


def _get_file_name(key: CacheKey) -> str:
    return f"{key.digest[:_FILE_NAME_LENGTH]}.npz"
