"""Reading a JSON file of ours that carries the version of its format."""

import json
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from dsr_gym.support import limits
from dsr_gym.support.text.text_decoding import read_text

Stored = TypeVar("Stored", bound=BaseModel)


def load_record(path: Path, kind: type[Stored], newest: int, most_bytes: int = limits.MAX_LOG_BYTES) -> Stored:
    """Read a record of format `newest` or older. A `ValueError` names the file and what is wrong with it."""
    try:
        data: Any = json.loads(read_text(path, most_bytes))
        version = data.get("format") if isinstance(data, dict) else None
        if isinstance(version, int) and version > newest:
            raise ValueError(f"format {version} is newer than this dsr-gym reads ({newest}); upgrade dsr-gym")
        return kind.model_validate(data)
    except ValidationError as error:
        problem = error.errors()[0]
        raise ValueError(f"{path}: {'.'.join(map(str, problem['loc']))}: {problem['msg']}") from None
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path}: {error}") from None
