"""On first use, a second process compiles the kernels that the leaderboard needs last into the kernel cache."""

import os
import subprocess
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress

from dsr_baselines import LPGA, QPTAS, Greedy, ShortestWait
from dsr_baselines.dynamic_programs.threads import usable_cores
from dsr_bench.execution.executors import Executor
from dsr_bench.execution.jobs import Job
from dsr_bench.methods.specs import create_tiny_scenario
from dsr_gym import evaluate
from dsr_gym.scenario.observations import read_observation
from dsr_gym.simulation.model_arrays import model_of
from dsr_gym.support.errors import MissingExtra
from dsr_gym.support.kernels.compile_notice import at_first_compilation
from dsr_gym.support.kernels.kernel_cache import cache_folder

_STDIN = 0


@contextmanager
def precompile_kernels(jobs: Sequence[Job], executor: Executor) -> Iterator[None]:
    """Start the second process when this one first compiles, and kill it on exit.

    A failure of that process only costs time: this one compiles every kernel that it does not find.
    """

    def start_process() -> None:
        if executor.is_serial and usable_cores() > 1 and cache_folder() and sys.executable:
            with suppress(OSError):
                # With -P, no file in the working directory is imported as a module.
                command = [sys.executable, "-P", "-m", __name__]
                null = subprocess.DEVNULL
                process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=null, stderr=null)
                stack.enter_context(process)
                stack.callback(process.kill)

    with ExitStack() as stack, at_first_compilation(start_process):
        # This needs a kernel, and so detects a first use at once, also if workers do all the rest.
        if any(job.function and not job.is_isolated for job in jobs):
            Greedy(create_tiny_scenario())
        yield


def _compile_kernels() -> None:
    scenario = create_tiny_scenario()
    # The first two need no LP, which the leaderboard is compiling meanwhile.
    for baseline in (ShortestWait, Greedy, LPGA, QPTAS):
        evaluate(baseline(scenario), scenario, episodes=2)
    with suppress(MissingExtra):
        from dsr_agents.networks.shortlist_view import Sight, view_of

        observation = read_observation(scenario.observation(), scenario.n_services, scenario.horizon)
        view_of(model_of(scenario), observation, Sight())


def _exit_with_parent() -> None:
    """Exit when the parent's end of the pipe closes, which it does even if the parent is killed."""
    os.read(_STDIN, 1)
    os._exit(0)


if __name__ == "__main__":
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    _compile_kernels()
