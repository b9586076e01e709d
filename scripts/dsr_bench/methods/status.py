"""The status of a score, and the description of an error in a user's code."""

import sys
import traceback
from dataclasses import dataclass, field
from pathlib import Path
from types import TracebackType
from typing import Self

from dsr_baselines import NotApplicable
from dsr_bench.methods.importing import is_our_path, is_user_path
from dsr_gym.support.wording import printable

OK = "ok"
NOT_APPLICABLE = "not applicable"
ERROR = "error"

_MAX_MESSAGE_LENGTH = 1000


@dataclass(frozen=True, kw_only=True)
class Score:
    """The fields that the scores of policies, trainings and learners share.

    Attributes:
        status, note: as in its row.
        traceback: for an error, the traceback from the user's code on.
        warnings: the warnings that its job raised.
        libraries: the version of each distribution that a user's trainer or learner imported.
        source_checksums: the checksum of each of the user's modules that it imported, by path.
        library_digest: in the cache, a digest of the client's versions of those libraries.
        is_reused: whether it is a training from an earlier run.
    """

    status: str
    note: str = ""
    traceback: str = ""
    warnings: list[str] = field(default_factory=list)
    libraries: dict[str, str] = field(default_factory=dict)
    source_checksums: dict[str, str] = field(default_factory=dict)
    library_digest: str = ""
    is_reused: bool = False

    @classmethod
    def from_error(cls, error: BaseException) -> Self:
        if isinstance(error, NotApplicable):
            return cls(status=NOT_APPLICABLE, note=str(error))
        return cls(status=ERROR, note=describe_error(error), traceback=format_user_traceback(error))


def describe_error(error: BaseException) -> str:
    """Return the error in one line, with the innermost line of the user's code that led to it."""
    locations = [(frame.f_code.co_filename, line) for frame, line in traceback.walk_tb(_skip_our_frames(error))]
    user_locations = [(file, line) for file, line in locations if is_user_path(file) and not file.startswith("<")]
    description = f"{type(error).__name__}: {error}"[:_MAX_MESSAGE_LENGTH]
    if not locations:
        return description
    file, line = user_locations[-1] if user_locations else locations[0]
    return f"{description} ({Path(file).name}, line {line})"


def format_user_traceback(error: BaseException) -> str:
    """Format the traceback from the first frame outside dsr-gym on; empty if the error arose in dsr-gym alone."""
    first_frame = _skip_our_frames(error)
    if first_frame is None and not isinstance(error, SyntaxError):
        return format_user_traceback(error.__cause__) if error.__cause__ else ""
    return "".join(traceback.format_exception(type(error), error, first_frame))


def print_traceback(label: str, text: str) -> None:
    if text:
        print(*map(printable, [f"{label} failed:", *text.splitlines()]), sep="\n", file=sys.stderr, flush=True)


def _skip_our_frames(error: BaseException) -> TracebackType | None:
    frame = error.__traceback__
    while frame is not None:
        module_name = str(frame.tb_frame.f_globals.get("__name__"))
        is_machinery = module_name.partition(".")[0] in ("importlib", "_frozen_importlib", "contextlib")
        if not is_machinery and not is_our_path(frame.tb_frame.f_code.co_filename):
            break
        frame = frame.tb_next
    return frame
