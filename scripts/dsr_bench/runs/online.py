"""`learn`: from its arguments to jobs, and from their results to the report."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

from dsr_bench.evaluation.learning import LearnerScore, run_learner
from dsr_bench.execution.cache import CacheKey, ResultCache
from dsr_bench.execution.jobs import Job, JobResult
from dsr_bench.execution.runner import Progress, get_score, run_jobs
from dsr_bench.methods.algorithm_registry import LEARNERS
from dsr_bench.methods.algorithms import LEARNER, Algorithm, Learner, resolve_algorithms
from dsr_bench.provenance import get_versions
from dsr_bench.reports.writer import LEARNING_FILES, write_learning_report
from dsr_bench.results import LearningResults
from dsr_bench.runs.resources import open_run
from dsr_bench.runs.resume import ResumeCache
from dsr_bench.runs.scenario_jobs import ReferenceJobs
from dsr_bench.runs.scenarios import load_entries
from dsr_bench.statistics.learning import LearningBoard, build_learning_board
from dsr_bench.statistics.ranking import ScenarioEntry
from dsr_gym.scenario.lookup import ScenarioLike
from dsr_gym.support.errors import whole_number
from dsr_gym.support.limits import MAX_SEEDS
from dsr_gym.support.safe_writing import PathLike

_MAX_EPISODE_COUNT = 1_000_000
# Learners pass their seed to libraries that take only 32 bits.
_SEED_LIMIT = 2**32


def learn(
    scenarios: ScenarioLike | Iterable[ScenarioLike] = "bistros",
    learners: str | Learner | Iterable[Any] | Mapping[str, Learner] | None = None,
    episodes: int = 100,
    seeds: int = 5,
    out: PathLike | None = None,
    *,
    seed: int = 0,
    jobs: int = 1,
    scheduler: str | None = None,
    resume: bool = False,
    progress: Progress | None = None,
) -> LearningResults:
    """Score online learners, which do not know the model, on every episode that they run.

    Args:
        scenarios: one scenario, a list of them, or the name of a suite, such as `"herding"`.
        learners: names, `"module:function"`, functions of `(env, episodes, seed)` or `{label: function}`; by default
            all built-in ones.
        episodes: the budget of each run.
        seeds: how many times each learner runs. With one seed, all learners get the same random numbers.
        out: the directory for the tables and the report. The results of built-in learners in it are reused.
        seed: the first seed. The runs have the seeds `seed`, `seed + 1`, and so on.
        jobs, scheduler: the number of processes, or the address of a Dask scheduler.
        resume: also reuse the finished runs of your own learners, as `leaderboard` does for trainers.
        progress: called with the fraction of the work done, and the label of the current job.

    Example:
        >>> (row,) = learn("bistros", ["plug-in"], episodes=30, seeds=2).rows
        >>> row.share > 0.95
        True
    """
    episodes = whole_number("episodes", episodes, 1, _MAX_EPISODE_COUNT)
    seeds = whole_number("seeds", seeds, 1, MAX_SEEDS)
    seed = whole_number("seed", seed, 0, _SEED_LIMIT - seeds)
    entries = load_entries(scenarios, None)
    with open_run(out, LEARNING_FILES, jobs, scheduler) as (executor, output_directory):
        requested = list(LEARNERS) if learners is None else learners
        algorithms = resolve_algorithms(requested, LEARNER, executor.call_isolated)
        if not entries or not algorithms:
            raise ValueError("learning needs at least one scenario and one learner")
        resume_cache = ResumeCache(output_directory, algorithms, resume)
        plans = [
            _LearnerJobs(entry, algorithms, episodes, range(seed, seed + seeds), resume_cache) for entry in entries
        ]
        resume_cache.report_matches("run")
        cache_entries = {job: entry for plan in plans for job, entry in plan.cache_entries.items()}

        def save_score(job: Job, result: JobResult, running_jobs: Collection[Job]) -> None:
            if job in cache_entries and not result.error:
                resume_cache.save(*cache_entries[job], result.value)

        all_jobs = [job for plan in plans for job in plan.jobs]
        job_results = run_jobs(all_jobs, executor, ResultCache(output_directory), progress, save_score)
        boards = [plan.build_board(job_results) for plan in plans]
        results = LearningResults(episodes=episodes, seeds=seeds, seed=seed, versions=get_versions(), boards=boards)
        if output_directory is not None:
            write_learning_report(results, output_directory)
    return results


class _LearnerJobs:
    """The reference of one scenario, which is the leaderboard's, and a job for each learner and seed."""

    def __init__(
        self, entry: ScenarioEntry, learners: Sequence[Algorithm], episode_count: int, seeds: range, cache: ResumeCache
    ) -> None:
        self.cache_entries: dict[Job, tuple[Algorithm, CacheKey | None]] = {}
        self._entry = entry
        self._reference_jobs = ReferenceJobs(entry, sample_count=None, seed=0)
        self._runs = {
            learner.label: {seed: self._create_job(learner, episode_count, seed, cache) for seed in seeds}
            for learner in learners
        }
        self.jobs = [self._reference_jobs.reference, *(job for runs in self._runs.values() for job in runs.values())]

    def _create_job(self, learner: Algorithm, episode_count: int, seed: int, cache: ResumeCache) -> Job:
        scenario = self._entry.scenario
        key = cache.create_key(learner, LearnerScore, scenario.fingerprint, episode_count, seed)
        if score := cache.load(learner, [key]):
            return Job(value=score)
        job = Job(
            label=f"{self._entry.name}: {learner.label}, seed {seed}",
            method=learner.label,
            function=partial(run_learner, scenario, learner, episode_count, seed),
            dependencies=self._reference_jobs.planning_inputs,
            user_code=learner.user_code,
            is_isolated=learner.is_isolated,
        )
        self.cache_entries[job] = learner, key
        return job

    def build_board(self, results: Mapping[Job, JobResult]) -> LearningBoard:
        scores = {
            label: {seed: get_score(results[job], LearnerScore) for seed, job in runs.items()}
            for label, runs in self._runs.items()
        }
        return build_learning_board(self._entry, self._reference_jobs.get_reference(results), scores)
