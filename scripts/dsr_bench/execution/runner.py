"""The job runner: it resolves dependencies, consults the cache, and submits the remaining jobs to an executor."""

import re
import warnings
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Collection, Sequence
from concurrent import futures
from dataclasses import replace
from functools import partial
from typing import TypeVar

from dsr_bench.execution.cache import ResultCache
from dsr_bench.execution.executors import Executor
from dsr_bench.execution.jobs import Job, JobResult
from dsr_bench.methods.status import ERROR, Score, print_traceback
from dsr_gym import InputWarning

Progress = Callable[[float, str], None]
ResultHandler = Callable[[Job, JobResult, Collection[Job]], Job | None]
"""Called with each executed job, its result, and the jobs that are still running. It may return a follow-up job."""

AnyScore = TypeVar("AnyScore", bound=Score)

# Without a timeout, Ctrl-C cannot interrupt the wait on Windows.
_POLL_SECONDS = 0.25
# A frame's file name and line. The directory differs between workers that have copies of the source.
_FRAME_LOCATION = re.compile(r'[^/\\"]+", line \d+')


def run_jobs(
    jobs: Sequence[Job],
    executor: Executor,
    cache: ResultCache,
    progress: Progress | None = None,
    on_result: ResultHandler | None = None,
) -> dict[Job, JobResult]:
    """Return the result of each job. A dependency runs once, and only if a job that needs it is not cached."""
    return _JobRunner(jobs, executor, cache, progress, on_result).run()


def get_score(result: JobResult, score_type: type[AnyScore]) -> AnyScore:
    """Return a job's score, or an error score if the job itself failed."""
    return score_type(status=ERROR, note=result.describe_error()) if result.error else result.value


class _JobRunner:
    def __init__(
        self,
        jobs: Sequence[Job],
        executor: Executor,
        cache: ResultCache,
        progress: Progress | None,
        on_result: ResultHandler | None,
    ) -> None:
        self._executor = executor
        self._cache = cache
        self._progress = progress
        self._on_result = on_result
        self._requested = dict.fromkeys(jobs)
        self._results: dict[Job, JobResult] = {}
        self._dependents: dict[Job, list[Job]] = defaultdict(list)
        self._consumer_counts: Counter[Job] = Counter()
        self._pending: set[Job] = set()
        self._ready: deque[Job] = deque()
        self._running: dict[futures.Future[JobResult], Job] = {}
        self._running_fractions: dict[Job, float] = {}
        self._finished_count = 0
        self._reported: set[object] = set()

    def run(self) -> dict[Job, JobResult]:
        for job in self._requested:
            self._plan(job)
        running = self._running
        while self._ready or running:
            while self._ready and len(running) < self._executor.slot_count:
                job = self._ready.popleft()
                running[self._submit(job)] = job
            done = futures.wait(running, _POLL_SECONDS, futures.FIRST_COMPLETED).done
            failed = {future for future in done if future.exception() or future.result().error}
            for future in done - failed:
                self._finish(running.pop(future), future.result())
            if failed or not done:
                # With a lost scheduler every job fails, and none is the cause.
                self._executor.check_health()
            for future in failed:
                self._finish(running.pop(future), future.result())
            if running and not done:
                self._report_progress(next(iter(running.values())))
        return {job: result for job, result in self._results.items() if job in self._requested}

    def _plan(self, job: Job) -> None:
        """Take a job's result from the cache, or else schedule it after its dependencies."""
        if job in self._results or job in self._pending:
            return
        value = job.value if job.function is None else self._cache.load(job.cache_key)
        if job.function is None or value is not None:
            self._store_result(job, JobResult(value))
            return
        self._pending.add(job)
        for dependency in job.dependencies:
            self._plan(dependency)
            self._dependents[dependency].append(job)
            self._consumer_counts[dependency] += 1
        if self._is_ready(job):
            self._ready.append(job)

    def _is_ready(self, job: Job) -> bool:
        return not any(dependency in self._pending for dependency in job.dependencies)

    def _submit(self, job: Job) -> futures.Future[JobResult]:
        inputs = [self._results[dependency].value for dependency in job.dependencies]
        for dependency in job.dependencies:
            self._consumer_counts[dependency] -= 1
            # An LP solution can be large.
            if not self._consumer_counts[dependency] and dependency not in self._requested:
                self._results[dependency] = JobResult()
        if self._executor.is_serial:
            self._report_progress(job)
        return self._executor.submit(job, inputs, partial(self._update_progress, job))

    def _finish(self, job: Job, result: JobResult) -> None:
        self._running_fractions.pop(job, None)
        if isinstance(result.value, Score):
            result = replace(result, value=replace(result.value, warnings=result.warnings))
        if not result.error:
            self._cache.save(job.cache_key, result.value)
        follow_up = self._on_result(job, result, self._running.values()) if self._on_result else None
        self._report_messages(job, result)
        if follow_up:
            self._plan(follow_up)
        self._store_result(job, result)
        self._report_progress(job)

    def _store_result(self, job: Job, result: JobResult) -> None:
        self._results[job] = result
        self._pending.discard(job)
        self._finished_count += job in self._requested
        # Dependents go first, so that scenarios finish one after another.
        for dependent in reversed(self._dependents.pop(job, [])):
            if dependent in self._pending and result.error:
                self._store_result(dependent, JobResult(error=result.error))
            elif dependent in self._pending and self._is_ready(dependent):
                self._ready.appendleft(dependent)

    def _report_messages(self, job: Job, result: JobResult) -> None:
        """Show each distinct traceback, and each distinct warning from another process, once."""
        method = job.method or job.label
        if isinstance(score := result.value, Score) and score.traceback:
            frames = tuple(_FRAME_LOCATION.findall(score.traceback))
            if self._is_first_report(frames, score.note.partition(":")[0]):
                print_traceback(job.label, score.traceback)
        for text in result.warnings if result.is_remote else ():
            if self._is_first_report(method, text):
                warnings.warn(f"{method} warned: {text}", InputWarning, stacklevel=2)

    def _is_first_report(self, *key: object) -> bool:
        is_first = key not in self._reported
        self._reported.add(key)
        return is_first

    def _update_progress(self, job: Job, fraction: float) -> None:
        if job in self._requested:
            self._running_fractions[job] = fraction
        # Other executors call this from their threads, and the main loop reports for them.
        if self._executor.is_serial:
            self._report_progress(job)

    def _report_progress(self, job: Job) -> None:
        if self._progress:
            done = self._finished_count + sum(list(self._running_fractions.values()))
            self._progress(done / len(self._requested), job.label)
