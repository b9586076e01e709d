"""The seeds of `dsr train` as jobs."""

import math
from collections.abc import Callable, Collection, Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from dsr_agents.stored import run_folder
from dsr_agents.training.entry_points import advance, claimed
from dsr_agents.training.run_planning import TrainingRequest
from dsr_bench.execution.cache import ResultCache
from dsr_bench.execution.executors import Executor
from dsr_bench.execution.jobs import Job, JobContext, JobError, JobResult
from dsr_bench.execution.runner import run_jobs

# A job on a cluster returns its checkpoint after this time, which bounds the loss if a worker dies.
_CLUSTER_JOB_SECONDS = 20


def train_agents(
    requests: Mapping[Path, TrainingRequest],
    executor: Executor,
    resume: bool,
    overwrite: bool,
    tensorboard: bool,
    progress: Callable[[float], None],
) -> None:
    """Train each request in its directory. If one fails, the others finish before its error is raised."""
    seconds = math.inf if executor.is_local else _CLUSTER_JOB_SECONDS
    fractions = dict.fromkeys(requests, 0.0)
    errors: list[Exception] = []

    def create_job(directory: Path) -> Job:
        function = partial(_continue_run, seconds, tensorboard)
        return Job(label=str(directory), function=function, directory=directory, input_files=run_folder.FILES)

    def handle_result(job: Job, result: JobResult, running_jobs: Collection[Job]) -> Job | None:
        assert job.directory is not None
        if isinstance(result.error, JobError):
            errors.append(ChildProcessError(f"training {job.directory} failed: {result.error}"))
        elif result.error:
            errors.append(result.error)
        else:
            fractions[job.directory] = min(result.value, 1)
        return None if result.error or result.value >= 1 else create_job(job.directory)

    def report_progress(fraction: float, label: str) -> None:
        # A cluster's jobs report nothing while they run.
        progress(fraction if executor.is_local else sum(fractions.values()) / len(fractions))

    for directory, request in requests.items():
        request.plan(directory, resume, overwrite)
    with ExitStack() as locks:
        for directory, request in requests.items():
            locks.enter_context(claimed(directory, request, resume, overwrite))
        run_jobs(list(map(create_job, requests)), executor, ResultCache(None), report_progress, handle_result)
    if errors:
        raise errors[0]


def _continue_run(seconds: float, tensorboard: bool, context: JobContext) -> float:
    """Train for about `seconds`, and return the fraction of the run's steps that is done."""
    assert context.directory is not None
    run = advance(context.directory, seconds, tensorboard=tensorboard, progress=context.progress)
    return run.steps_done / run.steps
