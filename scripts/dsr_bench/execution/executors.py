"""The executor interface, and its backends for this machine."""

import os
import runpy
import sys
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

from dsr_bench.execution.child_process import ChildProcess
from dsr_bench.execution.jobs import Job, JobContext, JobResult, ProgressCallback, create_directory, serialize_job
from dsr_bench.execution.launcher import IsolatedRequest, ProcessLauncher
from dsr_bench.execution.warning_capture import record_warnings
from dsr_bench.methods.importing import is_user_path
from dsr_bench.methods.user_code import NamedCode, ObjectCode

_is_importing_main_script = threading.Event()


class Executor(ABC):
    """Executes up to `slot_count` jobs at a time. A future has an exception only if the user interrupted the job.

    Args:
        launcher: starts the child processes on this machine.
    """

    is_serial = False
    is_local = True

    def __init__(self, launcher: ProcessLauncher, slot_count: int) -> None:
        if _is_importing_main_script.is_set():
            raise RuntimeError(
                "each worker imports the main script, so a script that passes a function and jobs must make that call "
                'under `if __name__ == "__main__":`'
            )
        self._launcher = launcher
        self.slot_count = slot_count

    def submit(self, job: Job, inputs: Sequence[Any], progress: ProgressCallback) -> Future[JobResult]:
        try:
            return self._submit(job, inputs, progress)
        except Exception as error:
            return create_future(JobResult(error=error))

    @abstractmethod
    def _submit(self, job: Job, inputs: Sequence[Any], progress: ProgressCallback) -> Future[JobResult]: ...

    def call_isolated(self, code: NamedCode, function: Callable[[], Any]) -> Any:
        """Call `function` in a fresh process on this machine that has imported `code`."""
        job = Job(function=partial(_call_without_context, function), user_code=code, is_isolated=True)
        result = self._launcher.run_isolated(self._create_isolated_request(job, ()), JobContext(), is_probe=True)
        if result.error:
            raise ValueError(f"cannot import {code.module_name}: {result.describe_error()}")
        return result.value

    def check_health(self) -> None:  # noqa: B027
        """Raise if no job can finish any more."""

    def close(self, cancel: bool) -> None:
        """Wait for the child processes to exit. With `cancel`, interrupt them first."""
        self._launcher.close(cancel)

    def _create_isolated_request(self, job: Job, inputs: Sequence[Any]) -> IsolatedRequest:
        assert isinstance(job.user_code, NamedCode)
        return self._launcher.create_request(job.user_code, serialize_job(job, inputs, job.user_code.import_as_script))


class SerialExecutor(Executor):
    """Executes each job when it is submitted: in this process, or in a fresh one that has the terminal's input."""

    is_serial = True

    def __init__(self, preload: tuple[str, ...]) -> None:
        super().__init__(ProcessLauncher(preload, inherit_stdin=True), slot_count=1)

    def _submit(self, job: Job, inputs: Sequence[Any], progress: ProgressCallback) -> Future[JobResult]:
        assert job.function is not None
        context = JobContext(progress, prepare_directory(job))
        if job.is_isolated:
            result = self._launcher.run_isolated(self._create_isolated_request(job, inputs), context)
        else:
            with record_warnings(display=True) as warning_texts:
                result = JobResult(job.function(context, *inputs), warnings=warning_texts)
        return create_future(replace(result, directory=context.directory))


class ProcessExecutor(Executor):
    """Executes jobs in child processes. Each slot has a thread and a worker, so a crash fails only its own job."""

    def __init__(self, preload: tuple[str, ...], slot_count: int) -> None:
        super().__init__(ProcessLauncher(preload), slot_count)
        self._threads = ThreadPoolExecutor(slot_count)
        self._workers: dict[int, ChildProcess] = {}

    def _submit(self, job: Job, inputs: Sequence[Any], progress: ProgressCallback) -> Future[JobResult]:
        if job.is_isolated:
            run = partial(self._launcher.run_isolated, self._create_isolated_request(job, inputs))
        else:
            setup = _get_main_script_import() if isinstance(job.user_code, ObjectCode) else None
            run = partial(self._run_on_worker, serialize_job(job, inputs, setup))
        return self._threads.submit(self._run_in_slot, run, JobContext(progress, prepare_directory(job)))

    @staticmethod
    def _run_in_slot(run: Callable[[JobContext], JobResult], context: JobContext) -> JobResult:
        try:
            return replace(run(context), directory=context.directory)
        except Exception as error:
            return JobResult(error=error, directory=context.directory)

    def _run_on_worker(self, payload: bytes, context: JobContext) -> JobResult:
        worker = self._workers.pop(threading.get_ident(), None) or self._launcher.start_worker()
        result = worker.run_job(payload, context)
        assert result is not None
        if not worker.is_closed:
            self._workers[threading.get_ident()] = worker
        return result

    def close(self, cancel: bool) -> None:
        if cancel:
            self._launcher.cancel()
        self._threads.shutdown(cancel_futures=True)
        for worker in self._workers.values():
            self._launcher.release(worker)
        super().close(cancel)


def create_future(result: JobResult) -> Future[JobResult]:
    future: Future[JobResult] = Future()
    future.set_result(result)
    return future


def prepare_directory(job: Job) -> Path | None:
    """Return the directory of a job that can access the client's disk, and create it if it is new."""
    return create_directory(job.directory) if job.directory and job.input_files is None else job.directory


def _call_without_context(function: Callable[[], Any], context: JobContext) -> Any:
    return function()


def _get_main_script_import() -> Callable[[], None] | None:
    """Return the call that imports this program's script in a worker; None for a notebook or an installed tool."""
    main_module = sys.modules["__main__"]
    path = getattr(main_module, "__file__", None)
    if not isinstance(path, str) or not os.path.isfile(path) or not is_user_path(path):
        return None
    spec = getattr(main_module, "__spec__", None)
    return partial(_import_main_script, os.path.abspath(path), spec and spec.name, tuple(sys.argv))


@cache
def _import_main_script(path: str, module_name: str | None, arguments: tuple[str, ...]) -> None:
    """Run the script's top level, as multiprocessing would, since the function may depend on its side effects."""
    sys.argv[:] = arguments
    _is_importing_main_script.set()
    try:
        if module_name is None:
            runpy.run_path(path, run_name="__mp_main__")
        elif not module_name.endswith("__main__"):
            runpy.run_module(module_name, run_name="__mp_main__")
    finally:
        _is_importing_main_script.clear()
