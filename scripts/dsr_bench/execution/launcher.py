"""Starting child processes: their environment variables, and the libraries that they find preloaded."""

import os
import re
import sys
import threading
from collections.abc import Callable
from importlib.machinery import PathFinder
from typing import NamedTuple

from dsr_bench.execution.child_process import ChildProcess, ProcessServer
from dsr_bench.execution.jobs import JobContext, JobResult
from dsr_bench.methods.import_statements import list_imports
from dsr_bench.methods.user_code import NamedCode

# The system libraries of macOS do not survive a fork, and Windows has none.
CAN_PRELOAD = sys.platform == "linux"

# One thread, so that no seeded result depends on the number of jobs.
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
# JAX would otherwise reserve three quarters of the GPU's memory in each process.
DEFAULT_VARIABLES = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}

# The first optimiser imports `_dynamo`. That may initialise a GPU's driver, which does not survive a fork.
_HAS_GPU = any(map(os.path.exists, ("/dev/nvidiactl", "/dev/kfd", "/dev/dxg")))
_TORCH = ("torch",) if _HAS_GPU else ("torch", "torch._dynamo")
# These take seconds to import, and neither start threads nor initialise CUDA.
_PRELOAD_BY_IMPORT = {
    "torch": _TORCH,
    "stable_baselines3": (*_TORCH, "stable_baselines3"),
    "dsr_agents": (*_TORCH, "stable_baselines3"),
    "sb3_contrib": (*_TORCH, "stable_baselines3", "sb3_contrib"),
}


class IsolatedRequest(NamedTuple):
    """A serialised job for a fresh process, the user's module that it imports, and what may be preloaded."""

    payload: bytes
    module: tuple[str, str]
    preload: tuple[str, ...]


class ProcessLauncher:
    """Starts the child processes of one run.

    Args:
        preload: what every child may find preloaded, as for `open_executor`.
        inherit_stdin: whether children read this process's input, as a debugger must.
    """

    def __init__(self, preload: tuple[str, ...], inherit_stdin: bool = False) -> None:
        self._preload = preload
        self._inherit_stdin = inherit_stdin
        self._environment = DEFAULT_VARIABLES | dict(os.environ) | dict.fromkeys(_THREAD_VARIABLES, "1")
        self._servers: dict[tuple[str, ...], ProcessServer] = {}
        self._servers_lock = threading.Lock()
        self._without_preload: set[tuple[object, ...]] = set()
        self._exit_threads: list[threading.Thread] = []
        self._slot = threading.local()
        self._cancelled = threading.Event()

    def create_request(self, code: NamedCode, payload: bytes) -> IsolatedRequest:
        preload = (*_find_slow_imports(code), *self._preload)
        return IsolatedRequest(payload, (code.loader.directory, code.module_name), preload)

    def start_worker(self) -> ChildProcess:
        """Start a process for many jobs."""
        return self._start_child(self._preload, self._cancelled.is_set)

    def run_isolated(self, request: IsolatedRequest, context: JobContext, is_probe: bool = False) -> JobResult:
        """Run a job in a fresh process, whose exit overlaps with whatever follows, except this thread's next one.

        The next job does not wait for a process that `is_probe`, which has only imported its module.
        """
        if exit_thread := getattr(self._slot, "exit_thread", None):
            exit_thread.join()
        child, result = self._run_in_fresh_process(request, context, self._cancelled.is_set)
        exit_thread = self.release(child)
        self._slot.exit_thread = None if is_probe else exit_thread
        return result

    def run_captured(
        self, request: IsolatedRequest, context: JobContext, is_cancelled: Callable[[], bool]
    ) -> tuple[JobResult, tuple[str, str]]:
        """Run a job in a fresh process, wait for its exit, and also return its standard output and error."""
        child, result = self._run_in_fresh_process(request, context, is_cancelled, keep_output=True)
        child.wait_for_exit()
        return result, child.get_output()

    def release(self, child: ChildProcess) -> threading.Thread:
        """Let a child exit in the background. `close` waits for it."""
        thread = threading.Thread(target=child.wait_for_exit)
        thread.start()
        self._exit_threads.append(thread)
        return thread

    def cancel(self) -> None:
        """Make every child stop."""
        self._cancelled.set()
        self.stop_servers()

    def stop_servers(self) -> None:
        with self._servers_lock:
            while self._servers:
                self._servers.popitem()[1].stop()

    def close(self, cancel: bool) -> None:
        self.stop_servers()
        try:
            for thread in () if cancel else self._exit_threads:
                thread.join()
        finally:
            self._cancelled.set()
            for thread in self._exit_threads:
                thread.join()

    def _run_in_fresh_process(
        self, request: IsolatedRequest, context: JobContext, is_cancelled: Callable[[], bool], keep_output: bool = False
    ) -> tuple[ChildProcess, JobResult]:
        """Run a job, and restart it without a preload if its module sets variables that libraries read on import."""
        key = (request.module, request.preload)
        while True:
            preload = () if key in self._without_preload or not CAN_PRELOAD else request.preload
            child = self._start_child(preload, is_cancelled, keep_output)
            result = child.run_job(request.payload, context, checks_environment=bool(preload))
            if result is not None:
                return child, result
            self._without_preload.add(key)
            child.wait_for_exit()

    def _start_child(
        self, preload: tuple[str, ...], is_cancelled: Callable[[], bool], keep_output: bool = False
    ) -> ChildProcess:
        preload = preload if CAN_PRELOAD else ()
        with self._servers_lock:
            if preload not in self._servers or not self._servers[preload].is_running():
                self._servers[preload] = ProcessServer(preload, self._environment, self._inherit_stdin)
            return ChildProcess(self._servers[preload], is_cancelled, keep_output)


def _find_slow_imports(code: NamedCode) -> tuple[str, ...]:
    """Return the slow libraries that the import statements of the user's source files name."""
    if any(PathFinder.find_spec(name, [code.loader.directory]) for name in _PRELOAD_BY_IMPORT):
        return ()
    sources = [source.content for source in code.loader.sources.values()] or [code.read_module_source()]
    # A function may set a variable and then import a library, which must not be loaded by then.
    includes_functions = not any(re.search(rb"\b(environ|putenv)\b", source) for source in sources)
    packages = {name.partition(".")[0] for source in sources for name in list_imports(source, includes_functions)}
    return max((modules for name, modules in _PRELOAD_BY_IMPORT.items() if name in packages), key=len, default=())
