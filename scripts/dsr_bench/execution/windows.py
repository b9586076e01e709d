"""Child processes on Windows: each is a new Python in a job object, and so ends together with its descendants."""

import ctypes
import os
import subprocess
import sys
import uuid
from collections.abc import Mapping
from contextlib import suppress
from ctypes import wintypes
from multiprocessing import connection as connections
from pathlib import Path
from typing import Any

from dsr_bench.execution.interpreter import STOP_TIMEOUT, start_python

assert sys.platform == "win32"

_KERNEL = ctypes.WinDLL("kernel32", use_last_error=True)
_KERNEL.CreateJobObjectW.restype = wintypes.HANDLE
_KERNEL.OpenJobObjectW.restype = wintypes.HANDLE
_CURRENT_PROCESS = wintypes.HANDLE(-1)
# JOBOBJECT_EXTENDED_LIMIT_INFORMATION as 32-bit words, of which the fifth holds the flags.
_EXTENDED_LIMITS_CLASS = 9
_EXTENDED_LIMITS_WORD_COUNT = 36
_LIMIT_FLAGS_INDEX = 4
_KILL_ON_JOB_CLOSE = 0x2000
_ASSIGN_PROCESS_ACCESS = 0x1


class ProcessServer:
    """Starts each process as a new Python. Windows cannot preload."""

    def __init__(self, preload: tuple[str, ...], environment: Mapping[str, str], inherit_stdin: bool) -> None:
        self._environment = environment
        self._inherit_stdin = inherit_stdin

    def start_process(self, connection: Any, scratch_directory: Path) -> "ProcessGroup":
        # The child opens the job by name. An inherited handle would stay open in a virtual environment's launcher,
        # and the job would outlive this process.
        job_name = f"dsr-{uuid.uuid4().hex}"
        job = wintypes.HANDLE(_KERNEL.CreateJobObjectW(None, job_name))
        limits = (wintypes.DWORD * _EXTENDED_LIMITS_WORD_COUNT)()
        limits[_LIMIT_FLAGS_INDEX] = _KILL_ON_JOB_CLOSE
        if not _KERNEL.SetInformationJobObject(job, _EXTENDED_LIMITS_CLASS, limits, ctypes.sizeof(limits)):
            raise ctypes.WinError(ctypes.get_last_error())
        connection_handle = connection.fileno()
        os.set_handle_inheritable(connection_handle, True)
        startup = subprocess.STARTUPINFO(lpAttributeList={"handle_list": [connection_handle]})
        argument = f"{connection_handle},{job_name}"
        process = start_python(argument, self._environment, self._inherit_stdin, startupinfo=startup)
        return ProcessGroup(process, job)

    def is_running(self) -> bool:
        return True

    def stop(self) -> None:
        """Do nothing: there is no server process."""


class ProcessGroup:
    """A process in a job object, whose members Windows kills when this process closes the handle or dies."""

    def __init__(self, process: Any, job: Any) -> None:
        self._process = process
        self._job = job

    def wait(self, timeout: float) -> int | None:
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(timeout)
        return self._process.returncode

    def stop(self) -> None:
        # Ctrl-C has reached the process through the console.
        self.wait(STOP_TIMEOUT)
        self._process.kill()

    def close(self) -> None:
        _KERNEL.CloseHandle(self._job)
        self._process.wait()


def connect_child(argument: str) -> Any:
    connection_handle, job_name = argument.split(",")
    job = wintypes.HANDLE(_KERNEL.OpenJobObjectW(_ASSIGN_PROCESS_ACCESS, False, job_name))
    if not job:
        # The parent has died.
        sys.exit(1)
    _KERNEL.AssignProcessToJobObject(job, _CURRENT_PROCESS)
    _KERNEL.CloseHandle(job)
    os.set_handle_inheritable(int(connection_handle), False)
    return connections.PipeConnection(int(connection_handle))
