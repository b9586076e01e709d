"""A job is a frozen request, and executing it gives a `JobResult`."""

import io
import pickle
import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from dsr_bench.execution.warning_capture import record_warnings

if TYPE_CHECKING:
    from dsr_bench.execution.cache import CacheKey
    from dsr_bench.methods.user_code import UserCode

ProgressCallback = Callable[[float], None]


class JobContext(NamedTuple):
    """What the executor provides to a job's function.

    Attributes:
        progress: takes the fraction of the job that is done; None on a Dask worker.
        directory: where the files of `Job.directory` are on this machine.
        scratch_directory: a parent for temporary files that is removed even after a crash; None for the system's.
    """

    progress: ProgressCallback | None = None
    directory: Path | None = None
    scratch_directory: Path | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Job:
    """A unit of work.

    Attributes:
        label: its name in the progress display.
        method: the name under which its warnings and tracebacks are reported; by default `label`.
        function: takes a `JobContext`, and then the value of each of `dependencies`. None if `value` is known.
        cache_key: None if the runner must not cache its result.
        user_code: the user's code that `function` calls.
        is_isolated: whether it runs in a fresh process, which first imports `user_code` as a script.
        directory: the directory for its files. The executor creates it, and appends a number if it exists.
        input_files: for a `directory` that exists already, the names of the files that the job needs.
    """

    label: str = ""
    method: str = ""
    function: Callable[..., Any] | None = None
    value: Any = None
    dependencies: "tuple[Job, ...]" = ()
    cache_key: "CacheKey | None" = None
    user_code: "UserCode | None" = None
    is_isolated: bool = False
    directory: Path | None = None
    input_files: tuple[str, ...] | None = None


class JobError(ChildProcessError):
    """A job failed in another process, or that process died."""


@dataclass(frozen=True)
class JobResult:
    """The `value` that a job's function returned, or its `error`.

    Attributes:
        warnings: the warnings that it raised.
        is_remote: whether it ran in another process, so that its warnings have not been shown.
        directory: the final path of `Job.directory`.
    """

    value: Any = None
    error: Exception | None = None
    warnings: list[str] = field(default_factory=list)
    is_remote: bool = False
    directory: Path | None = None

    def describe_error(self) -> str:
        return str(self.error) if isinstance(self.error, JobError) else f"{type(self.error).__name__}: {self.error}"


def serialize_job(job: Job, inputs: Sequence[Any], setup: Callable[[], None] | None = None) -> bytes:
    """Pickle a job for `execute_serialized_job`, which calls `setup` before it unpickles anything else."""
    from dsr_bench.provenance import get_source_digest

    stream = io.BytesIO()
    # One pickler for all parts, so that `setup` and the function share their `UserCode`.
    pickler = pickle.Pickler(stream)
    for part in (setup, get_source_digest(), (job.function, inputs)):
        pickler.dump(part)
    return stream.getvalue()


def execute_serialized_job(
    payload: bytes, context: JobContext, after_setup: Callable[[], None] | None = None
) -> JobResult:
    """Execute a job from another process. `after_setup` may raise a `BaseException` to abort it."""
    unpickler = pickle.Unpickler(io.BytesIO(payload))
    with record_warnings(display=False) as warning_texts:
        try:
            if setup := unpickler.load():
                setup()
            if after_setup:
                after_setup()
            # These import NumPy, which a user's module may have to configure first.
            from dsr_baselines.dynamic_programs.threads import one_thread
            from dsr_bench.provenance import check_source_digest

            check_source_digest(unpickler.load())
            function, inputs = unpickler.load()
            with one_thread():
                return JobResult(value=function(context, *inputs), warnings=warning_texts, is_remote=True)
        except Exception as error:
            # The client may be unable to unpickle the original.
            job_error = JobError(f"{type(error).__name__}: {error}")
            job_error.add_note("".join(traceback.format_exception(error)))
            return JobResult(error=job_error, warnings=warning_texts, is_remote=True)


def create_directory(path: Path) -> Path:
    """Create `path`, or `path-2`, `path-3`, … if it exists, and return the new directory."""
    from dsr_gym.support.safe_writing import numbered

    path.parent.mkdir(parents=True, exist_ok=True)
    candidates = numbered(path)
    while True:
        try:
            (candidate := next(candidates)).mkdir()
        except FileExistsError:
            continue
        return candidate
