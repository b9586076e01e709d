"""Choosing an executor, and closing it when the run ends or is interrupted."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from dsr_bench.execution.executors import Executor, ProcessExecutor, SerialExecutor
from dsr_gym.support.errors import whole_number
from dsr_gym.support.option_names import option

# As a shell reports termination by SIGTERM.
TERMINATED_STATUS = 128 + signal.SIGTERM
_MAX_JOBS = 1024


class _Terminated(KeyboardInterrupt):
    """SIGTERM, raised so that the run unwinds as it does for Ctrl-C."""


@contextmanager
def open_executor(jobs: int, scheduler: str | None, preload: tuple[str, ...] = ()) -> Iterator[Executor]:
    """Open this process, `jobs` child processes, or the cluster of a `scheduler`.

    `preload` lists the modules to import, and the `module:function`s to call, once for all child processes.
    """
    jobs = whole_number("jobs", jobs, 1, _MAX_JOBS)
    executor: Executor
    if scheduler is None:
        executor = SerialExecutor(preload) if jobs == 1 else ProcessExecutor(preload, jobs)
    elif jobs > 1:
        raise ValueError(f"give {option('jobs')} or {option('scheduler')}, not both")
    else:
        from dsr_bench.execution.dask_executor import DaskExecutor

        executor = DaskExecutor(preload, scheduler)
    with _unwind_on_sigterm():
        try:
            yield executor
        except BaseException:
            executor.close(cancel=True)
            raise
        executor.close(cancel=False)


@contextmanager
def _unwind_on_sigterm() -> Iterator[None]:
    """Turn SIGTERM into `SystemExit` after the block has cleaned up, unless the program handles that signal."""
    if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    owner_pid = os.getpid()

    def handle_sigterm(*_: object) -> None:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        # A process that a trainer has forked inherits this handler, and must terminate as usual.
        if os.getpid() != owner_pid:
            signal.raise_signal(signal.SIGTERM)
        raise _Terminated

    signal.signal(signal.SIGTERM, handle_sigterm)
    try:
        yield
    except _Terminated:
        raise SystemExit(TERMINATED_STATUS) from None
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
