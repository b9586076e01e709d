"""Child processes on Unix: a server imports the preloaded libraries once, and forks each child.

A supervisor process ends the child together with its descendants, also if the run is killed. multiprocessing's fork
server does not fit: its children skip the interpreter's shutdown and lose buffered files, have no input for a
debugger, import the main script, and cannot be started from a Dask or joblib worker.
"""

import gc
import os
import pkgutil
import shutil
import signal
import socket
import sys
import threading
import time
from collections.abc import Mapping
from contextlib import suppress
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from dsr_bench.execution.interpreter import STOP_TIMEOUT, start_python

_DESCENDANT_TIMEOUT = 0.5
_POLL_SECONDS = 0.01


class ProcessServer:
    """A process that has imported `preload` and none of the user's code, and forks on request."""

    def __init__(self, preload: tuple[str, ...], environment: Mapping[str, str], inherit_stdin: bool) -> None:
        self._channel, server_channel = socket.socketpair()
        with server_channel:
            fd = server_channel.fileno()
            argument = ",".join([str(fd), *preload])
            # In a session of its own, a process group can read the terminal without being in the foreground.
            self._process = start_python(argument, environment, inherit_stdin, pass_fds=[fd], start_new_session=True)

    def start_process(self, connection: Any, scratch_directory: Path) -> "ProcessGroup":
        control, supervisor_control = Pipe()
        with supervisor_control:
            socket.send_fds(self._channel, [b"\0"], [supervisor_control.fileno(), connection.fileno()])
        control.send(scratch_directory)
        return ProcessGroup(control)

    def is_running(self) -> bool:
        return self._process.poll() is None

    def stop(self) -> None:
        """Stop the server. The processes that it has forked continue."""
        self._channel.close()
        self._process.kill()
        self._process.wait()


class ProcessGroup:
    """A forked process and its descendants, behind the `control` connection to their supervisor."""

    def __init__(self, control: Any) -> None:
        self._control = control
        self._exit_code: int | None = None

    def wait(self, timeout: float) -> int | None:
        """Return the exit code; None if the process is still running after `timeout` seconds."""
        try:
            if self._exit_code is None and self._control.poll(timeout):
                self._exit_code = self._control.recv()
        except (EOFError, OSError):
            self._exit_code = -signal.SIGKILL
        return self._exit_code

    def stop(self) -> None:
        if self.wait(0) is None:
            with suppress(OSError):
                self._control.send(None)
            self.wait(STOP_TIMEOUT + 2 * _DESCENDANT_TIMEOUT)

    def close(self) -> None:
        self._control.close()


def connect_child(argument: str) -> Any:
    """Run the server. This returns only in a forked child, with its connection."""
    fd, *preload = argument.split(",")
    channel = socket.socket(fileno=int(fd))
    for name in preload:
        # A child that needs the library meets the same error, and reports it.
        with suppress(Exception):
            if callable(target := pkgutil.resolve_name(name)):
                target()
    # The collector would write to, and so copy, all these objects in each child.
    gc.freeze()
    # A cluster's scheduler may signal every process, and the supervisors must outlive their children.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    while fds := socket.recv_fds(channel, 1, 2)[1]:
        if os.fork() == 0:
            channel.close()
            return _fork_supervised_child(*map(Connection, fds))
        for received_fd in fds:
            os.close(received_fd)
    os._exit(0)


def _fork_supervised_child(control: Any, connection: Any) -> Any:
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    if pid := os.fork():
        try:
            connection.close()
            _supervise(pid, control)
        finally:
            os._exit(0)
    os.setpgid(0, 0)
    control.close()
    os.set_inheritable(connection.fileno(), False)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    # Every training that sets no seed would otherwise draw the same numbers. `random` reseeds itself.
    if numpy_random := sys.modules.get("numpy.random"):
        numpy_random.seed()
    if torch := sys.modules.get("torch"):
        torch.default_generator.seed()
    return connection


def _supervise(pid: int, control: Any) -> None:
    """Stop the group on request or if the parent dies, report the exit code, and clean up."""
    with suppress(OSError):
        os.setpgid(pid, pid)
    scratch_directory = control.recv()

    def stop_on_request() -> None:
        control.poll(None)
        _signal_group(pid, signal.SIGINT)
        time.sleep(STOP_TIMEOUT)
        _signal_group(pid, signal.SIGKILL)

    threading.Thread(target=stop_on_request, daemon=True).start()
    _, wait_status = os.waitpid(pid, 0)
    # multiprocessing's resource tracker ignores SIGTERM, and uses the time to remove shared memory.
    deadline = time.monotonic() + _DESCENDANT_TIMEOUT
    while _signal_group(pid, signal.SIGTERM) and time.monotonic() < deadline:
        time.sleep(_POLL_SECONDS)
    _signal_group(pid, signal.SIGKILL)
    with suppress(EOFError, OSError):
        control.send(os.waitstatus_to_exitcode(wait_status))
        while True:
            control.recv()
    shutil.rmtree(scratch_directory, ignore_errors=True)


def _signal_group(group_id: int, signal_number: int) -> bool:
    """Send a signal, and return whether the group still has a member."""
    try:
        os.killpg(group_id, signal_number)
    except (ProcessLookupError, PermissionError):
        return False
    return True
