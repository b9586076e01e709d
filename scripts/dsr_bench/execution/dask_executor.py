"""The executor for a Dask cluster, whose workers need not share the client's disk."""

import logging
import os
import shutil
import sys
import tempfile
import threading
import time
import uuid
import warnings
from collections.abc import Sequence
from concurrent.futures import Future
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from dsr_bench.execution.executors import Executor, prepare_directory
from dsr_bench.execution.jobs import (
    Job,
    JobContext,
    JobError,
    JobResult,
    ProgressCallback,
    create_directory,
    execute_serialized_job,
    serialize_job,
)
from dsr_bench.execution.launcher import DEFAULT_VARIABLES, IsolatedRequest, ProcessLauncher
from dsr_gym.support.errors import require_extra
from dsr_gym.support.safe_writing import write_or_set_aside

_SLOT_COUNT = 256
_CONNECT_TIMEOUT = 5
_RESPONSE_TIMEOUT = 30
_WORKER_TIMEOUT = 60
# A nanny restarts a worker within a few seconds, which needs no warning.
_WARNING_DELAY = 3

Files = dict[str, bytes | str]
"""By relative path and in the order of writing: a file's content, or a symbolic link's target."""

# On a worker: the launcher of the latest run, by the run's id. Libraries may be upgraded between two runs.
_launchers: dict[str, ProcessLauncher] = {}
_launchers_lock = threading.Lock()


class _WorkerRequest(NamedTuple):
    """A job as it is sent to a worker.

    Attributes:
        marker: a file that exists only on the client's disk. A worker that sees it writes to `directory` in place.
        files: the initial content of the directory, if the worker does not.
    """

    run_id: str
    job: bytes | IsolatedRequest
    directory: str | None
    marker: str | None
    files: Files


class _WorkerResponse(NamedTuple):
    """A job's result, its standard output and error, and its files unless it wrote them in place."""

    result: JobResult
    output: tuple[str, str]
    files: Files | None


class DaskExecutor(Executor):
    """Executes jobs on the cluster of the scheduler at `address`."""

    is_local = False

    def __init__(self, preload: tuple[str, ...], address: str) -> None:
        super().__init__(ProcessLauncher(preload, inherit_stdin=True), _SLOT_COUNT)
        require_extra("cluster", "distributed")
        import dask.config
        from distributed import Client

        if not address.strip():
            raise ValueError("the scheduler's address is empty")
        # `check_health` reports a lost connection, once.
        for name in ("distributed", "distributed.client"):
            logging.getLogger(name).setLevel(logging.CRITICAL)
        try:
            self._client = Client(address, timeout=_CONNECT_TIMEOUT, set_as_default=False)
        except (OSError, ValueError) as error:
            raise ConnectionError(f"cannot reach a Dask scheduler at {address}: {error}") from None
        self._cleanup = ExitStack()
        # Jobs carry weights and LP solutions.
        self._cleanup.enter_context(dask.config.set({"distributed.admin.large-graph-warning-threshold": "1GB"}))
        self._dask_executor = self._client.get_executor(pure=False)
        self._address = address
        self._run_id = uuid.uuid4().hex
        self._no_worker_since: float | None = None
        self._has_warned = False

    def _submit(self, job: Job, inputs: Sequence[Any], progress: ProgressCallback) -> Future[JobResult]:
        marker = None
        files: Files = {}
        if job.directory and job.input_files is None:
            marker = self._create_marker(job.directory.parent)
        elif job.directory and job.input_files:
            paths = [job.directory / name for name in job.input_files]
            files = {path.name: path.read_bytes() for path in paths if path.exists()}
        serialized = self._create_isolated_request(job, inputs) if job.is_isolated else serialize_job(job, inputs)
        directory = job.directory.as_posix() if job.directory else None
        request = _WorkerRequest(self._run_id, serialized, directory, marker, files)
        future: Future[JobResult] = Future()
        # Inside `partial`, Dask does not search the request for its own futures.
        dask_future = self._dask_executor.submit(partial(_run_on_worker, request))
        dask_future.add_done_callback(partial(self._receive, job, future))
        return future

    def _create_marker(self, directory: Path) -> str:
        marker = directory / f".dsr-{self._run_id}"
        if not marker.exists():
            directory.mkdir(parents=True, exist_ok=True)
            marker.touch()
            self._cleanup.callback(marker.unlink, missing_ok=True)
        return str(marker)

    @staticmethod
    def _receive(job: Job, future: Future[JobResult], dask_future: Future[_WorkerResponse]) -> None:
        try:
            result, output, files = dask_future.result()
            if files is not None and (directory := prepare_directory(job)):
                _write_files(directory, files)
                result = replace(result, directory=directory)
            for stream, text in zip((sys.stdout, sys.stderr), output, strict=True):
                print(text, end="", file=stream, flush=True)
        except Exception as error:
            result = JobResult(error=JobError(f"its worker failed: {type(error).__name__}: {error}"))
        future.set_result(result)

    def check_health(self) -> None:
        """Raise `ConnectionError` if no job can finish any more. Dask itself would wait indefinitely."""
        if self._count_workers():
            self._no_worker_since = None
            self._has_warned = False
            return
        self._no_worker_since = self._no_worker_since or time.monotonic()
        elapsed = time.monotonic() - self._no_worker_since
        if elapsed > _WORKER_TIMEOUT:
            raise ConnectionError(
                f"the scheduler at {self._address} has had no worker for {_WORKER_TIMEOUT} s; what is finished is kept"
            )
        if elapsed > _WARNING_DELAY and not self._has_warned:
            self._has_warned = True
            message = f"the scheduler at {self._address} has no worker; waiting up to {_WORKER_TIMEOUT} s for one"
            warnings.warn(message, RuntimeWarning, stacklevel=2)

    def _count_workers(self) -> int:
        if self._client.status == "running":
            # A client that is closing raises many kinds of error, including AttributeError.
            with suppress(Exception):
                return len(self._client.nthreads(callback_timeout=_RESPONSE_TIMEOUT))
        raise ConnectionError(f"lost the Dask scheduler at {self._address}; what is finished is kept")

    def close(self, cancel: bool) -> None:
        with self._cleanup, suppress(TimeoutError, OSError):
            self._client.close()
        super().close(cancel)


def _run_on_worker(request: _WorkerRequest) -> _WorkerResponse:
    directory = None
    is_in_place = bool(request.marker and os.access(request.marker, os.W_OK))
    if request.directory and is_in_place:
        directory = create_directory(Path(request.directory))
    elif request.directory:
        directory = Path(tempfile.mkdtemp(prefix="dsr-training-"), Path(request.directory).name).resolve()
        directory.mkdir()
        _write_files(directory, request.files)
    output = ("", "")
    if isinstance(request.job, IsolatedRequest):
        result, output = _get_launcher(request.run_id).run_captured(
            request.job, JobContext(directory=directory), _is_cancelled
        )
    else:
        for name, value in DEFAULT_VARIABLES.items():
            os.environ.setdefault(name, value)
        result = execute_serialized_job(request.job, JobContext(directory=directory))
    if directory is None or is_in_place:
        return _WorkerResponse(replace(result, directory=directory), output, files=None)
    files = {name: content for name, content in _read_files(directory).items() if request.files.get(name) != content}
    # If the client is gone, the worker holds the only copy of a new directory.
    if request.files or not _is_cancelled():
        shutil.rmtree(directory.parent, ignore_errors=True)
    return _WorkerResponse(result, output, files)


def _get_launcher(run_id: str) -> ProcessLauncher:
    with _launchers_lock:
        if run_id not in _launchers:
            while _launchers:
                _launchers.popitem()[1].stop_servers()
            _launchers[run_id] = ProcessLauncher(preload=())
        return _launchers[run_id]


def _is_cancelled() -> bool:
    """Whether the client has released the task of this worker thread. Dask lets such a task run to its end."""
    from distributed import get_worker

    worker = get_worker()
    task = worker.state.tasks.get(worker.get_current_task())
    return task is None or task.state == "cancelled"


def _read_files(directory: Path) -> Files:
    paths = [path for path in directory.rglob("*") if path.is_symlink() or path.is_file()]
    paths.sort(key=lambda path: path.lstat().st_mtime_ns)
    files: Files = {}
    for path in paths:
        name = path.relative_to(directory).as_posix()
        if not path.is_symlink():
            files[name] = path.read_bytes()
        elif (target := path.readlink()).is_relative_to(directory):
            files[name] = os.path.relpath(target, path.parent)
        else:
            files[name] = str(target)
    return files


def _write_files(directory: Path, files: Files) -> None:
    for name, content in files.items():
        if isinstance(content, bytes):
            write_or_set_aside(directory / name, content)
        else:
            (directory / name).parent.mkdir(parents=True, exist_ok=True)
            (directory / name).symlink_to(content)
