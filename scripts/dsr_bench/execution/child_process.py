"""A child process that executes jobs: the parent's handle, and the child's main loop."""

import codecs
import faulthandler
import io
import os
import shutil
import signal
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import CancelledError
from contextlib import suppress
from functools import partial
from multiprocessing import Pipe
from pathlib import Path
from typing import Any

from dsr_bench.execution.interpreter import STOP_TIMEOUT
from dsr_bench.execution.jobs import JobContext, JobError, JobResult, execute_serialized_job

if sys.platform == "win32":
    from dsr_bench.execution.windows import ProcessServer as ProcessServer
    from dsr_bench.execution.windows import connect_child
else:
    from dsr_bench.execution.unix import ProcessServer as ProcessServer
    from dsr_bench.execution.unix import connect_child

_POLL_SECONDS = 0.05
# The time for a child's exit handlers. A thread that never ends must not block the run.
_EXIT_TIMEOUT = 60
_MAX_KEPT_OUTPUT_LENGTH = 1_000_000
_STREAM_NAMES = ("stdout", "stderr")
# No preloaded library reads these, and JAX, TensorFlow and torch set some of them when they are imported.
_HARMLESS_VARIABLE_PREFIXES = ("JAX_", "XLA_", "TF_", "TPU_", "WANDB_", "TORCHINDUCTOR_CACHE_DIR")

# The messages from a child.
_PROGRESS, _RESULT, _INTERRUPTED, _RESTART = range(4)


class _EnvironmentChanged(BaseException):
    """The user's module set an environment variable that a preloaded library may already have read."""


class ChildProcess:
    """A process that executes jobs until `wait_for_exit`, then exits normally, and takes its descendants with it.

    It writes to this process's terminal. If `sys.stdout` is redirected, as in a notebook, its output is relayed.

    Args:
        server: starts the process.
        is_cancelled: polled while waiting; true stops the process.
        keep_output: keep the output for `get_output` instead.
    """

    def __init__(self, server: ProcessServer, is_cancelled: Callable[[], bool], keep_output: bool = False) -> None:
        self.is_closed = False
        self._is_cancelled = is_cancelled
        self._scratch_directory = Path(tempfile.mkdtemp(prefix="dsr-"))
        self._kept_streams = (io.StringIO(), io.StringIO()) if keep_output else None
        self._relays = []
        if keep_output or sys.stdout is not sys.__stdout__ or sys.stderr is not sys.__stderr__:
            self._relays = [_FileTail(self._scratch_directory / name) for name in _STREAM_NAMES]
        self._connection, child_connection = Pipe()
        with child_connection:
            self._process = server.start_process(child_connection, self._scratch_directory)
        self._send((self._scratch_directory, bool(self._relays)))

    def run_job(self, payload: bytes, context: JobContext, checks_environment: bool = False) -> JobResult | None:
        """Execute a serialised job. With `checks_environment`, return None if its setup changed `os.environ`."""
        try:
            self._send((payload, context.directory, checks_environment))
            while message := self._receive():
                message_type, value = message
                if message_type == _INTERRUPTED:
                    raise KeyboardInterrupt
                if message_type != _PROGRESS:
                    return value
                if context.progress:
                    context.progress(value)
            exit_code = self._process.wait(STOP_TIMEOUT)
        except BaseException:
            self._close()
            raise
        self._close()
        return JobResult(error=JobError(f"its process ended {_describe_exit(exit_code)}"), is_remote=True)

    def wait_for_exit(self) -> None:
        if self.is_closed:
            return
        try:
            self._send(None)
            deadline = time.monotonic() + _EXIT_TIMEOUT
            while self._process.wait(_POLL_SECONDS) is None and time.monotonic() < deadline:
                self._relay_output()
                if self._is_cancelled():
                    deadline = min(deadline, time.monotonic() + STOP_TIMEOUT)
            if self._process.wait(0) is None and not self._is_cancelled():
                print(f"note: stopping a process that still runs {_EXIT_TIMEOUT} s after its last job", file=sys.stderr)
        finally:
            self._close()

    def get_output(self) -> tuple[str, str]:
        assert self._kept_streams is not None
        stdout, stderr = (stream.getvalue()[-_MAX_KEPT_OUTPUT_LENGTH:] for stream in self._kept_streams)
        return stdout, stderr

    def _send(self, message: object) -> None:
        # `_receive` reports a process that has died.
        with suppress(OSError):
            self._connection.send(message)

    def _receive(self) -> tuple[int, Any] | None:
        """Return the next message; None if the process has ended."""
        while True:
            # A descendant may keep the pipe open, so its end of file is not enough.
            has_exited = self._process.wait(0) is not None
            try:
                message = self._connection.recv() if self._connection.poll(_POLL_SECONDS) else None
            except (EOFError, OSError):
                return None
            self._relay_output()
            if self._is_cancelled():
                raise CancelledError
            if message or has_exited:
                return message

    def _relay_output(self) -> None:
        for relay, stream in zip(self._relays, self._kept_streams or (sys.stdout, sys.stderr), strict=False):
            if text := relay.read_new_text():
                print(text, end="", file=stream, flush=True)

    def _close(self) -> None:
        self.is_closed = True
        try:
            self._process.stop()
            self._relay_output()
        finally:
            self._connection.close()
            self._process.close()
            shutil.rmtree(self._scratch_directory, ignore_errors=True)


class _FileTail:
    def __init__(self, path: Path) -> None:
        path.touch()
        self._path = path
        self._offset = 0
        self._decoder = codecs.getincrementaldecoder("utf-8")("replace")

    def read_new_text(self) -> str:
        with self._path.open("rb") as file:
            file.seek(self._offset)
            content = file.read()
        self._offset += len(content)
        return self._decoder.decode(content).replace("\r\n", "\n")


def _describe_exit(exit_code: int | None) -> str:
    if exit_code is not None and exit_code < 0:
        with suppress(ValueError):
            name = signal.Signals(-exit_code).name
            return f"by the signal {name}{', which often means that memory ran out' if name == 'SIGKILL' else ''}"
    return f"with the exit status {exit_code}"


def run_child() -> None:
    """The child's main loop."""
    connection = connect_child(sys.argv[1])
    pid = os.getpid()
    try:
        scratch_directory, redirects_output = connection.recv()
        if redirects_output:
            _redirect_output(scratch_directory)
        faulthandler.enable()
        while request := connection.recv():
            payload, directory, checks_environment = request
            context = JobContext(lambda fraction: connection.send((_PROGRESS, fraction)), directory, scratch_directory)
            after_setup = partial(_check_environment, dict(os.environ)) if checks_environment else None
            try:
                message = _RESULT, execute_serialized_job(payload, context, after_setup)
            except _EnvironmentChanged:
                message = _RESTART, None  # type: ignore[assignment]
            # A process that the user's code has forked may return here too.
            if os.getpid() != pid:
                return
            connection.send(message)
    except KeyboardInterrupt:
        with suppress(OSError):
            connection.send((_INTERRUPTED, None))
    except (EOFError, ConnectionError):
        # The parent has died.
        return
    finally:
        # A module that outlives `sys.modules` has its globals released in order at exit. In a garbage cycle, an open
        # file may lose its buffer.
        sys.dsr_loaded_modules = list(sys.modules.values())  # type: ignore[attr-defined]


def _check_environment(variables_before: dict[str, str]) -> None:
    changed_names = {name for name, _ in variables_before.items() ^ os.environ.items()}
    if any(not name.startswith(_HARMLESS_VARIABLE_PREFIXES) for name in changed_names):
        raise _EnvironmentChanged


def _redirect_output(directory: Path) -> None:
    for name in _STREAM_NAMES:
        stream = getattr(sys, name)
        with (directory / name).open("ab") as file:
            os.dup2(file.fileno(), stream.fileno())
        stream.reconfigure(encoding="utf-8", errors="backslashreplace")
