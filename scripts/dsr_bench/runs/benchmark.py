"""`leaderboard`: from its arguments to jobs, and from their results to the report."""

import importlib
import os
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

from dsr_bench.evaluation.episode_counts import (
    get_default_episode_count,
    get_initial_episode_count,
    get_pooled_episode_count,
)
from dsr_bench.evaluation.episodes import EvaluationConfig
from dsr_bench.execution.cache import ResultCache
from dsr_bench.execution.executors import Executor
from dsr_bench.execution.jobs import Job, JobResult
from dsr_bench.execution.runner import Progress, run_jobs
from dsr_bench.methods.algorithms import TRAINER, Algorithm, resolve_algorithms
from dsr_bench.methods.registry import is_built_in_policy
from dsr_bench.methods.resolution import Factories, get_default_policies, resolve_policies
from dsr_bench.methods.specs import PolicySpec
from dsr_bench.methods.status import OK
from dsr_bench.methods.user_code import NamedCode
from dsr_bench.provenance import get_versions
from dsr_bench.reports.writer import LEADERBOARD_FILES, write_report
from dsr_bench.results import Results
from dsr_bench.runs.earlier_results import PUBLISHED, EarlierResults
from dsr_bench.runs.precompile import precompile_kernels
from dsr_bench.runs.resources import open_run
from dsr_bench.runs.resume import ResumeCache
from dsr_bench.runs.scenario_jobs import ScenarioJobs
from dsr_bench.runs.scenarios import load_entries
from dsr_bench.runs.trainings import TrainingManager
from dsr_bench.statistics.records import Row
from dsr_bench.statistics.views import find_superseded_rows
from dsr_gym import InputWarning, Scenario
from dsr_gym.scenario.drawn_suites import drawn_suite_of
from dsr_gym.scenario.lookup import ScenarioLike
from dsr_gym.support import limits
from dsr_gym.support.errors import whole_number
from dsr_gym.support.option_names import option
from dsr_gym.support.safe_writing import PathLike

_MIN_EPSILON = 1e-9
_DEFAULT_BUDGET = 100_000
_MAX_BUDGET = 10**12


def leaderboard(
    scenarios: ScenarioLike | Iterable[ScenarioLike] = "bistros",
    policies: Iterable[Any] | Factories | None = None,
    episodes: int | None = None,
    seed: int = 0,
    out: PathLike | None = None,
    *,
    trainers: Any = None,
    steps: int | Iterable[int] | None = None,
    seeds: int = 1,
    draw: int = 0,
    compare: PathLike | Iterable[PathLike] | None = None,
    vary: Mapping[str, Iterable[float]] | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    epsilon: float = 0.1,
    bound_samples: int | None = None,
    allow_pickle: bool = False,
    stochastic: bool = False,
    curves: bool = True,
    keep_trainings: bool = True,
    figures: bool | None = None,
    resume: bool = False,
    progress: Progress | None = None,
) -> Results:
    """Evaluate policies and trainers on common random numbers, against the optimum or the tightest bound.

    Args:
        scenarios: one or several; `"standard"`, `"herding"`, `"all"` and the names that `draw_suite` takes are
            suites.
        policies: names, run directories, `"module:factory"` or `{label: factory}`; by default all built-in ones. A
            directory of runs or of SB3 zips, or `{label: [factory, ...]}`, holds the training seeds of one method.
        episodes: the number of evaluation episodes. By default a user's policy gets 10,000, or as few as 1,000 if the
            horizon is long, and a built-in one as many as its interval needs. On a scenario of a random suite, they
            get 1,000 and 4,000, or 100 and 400 if it is a large suite.
        seed: the random seed for the episodes, randomised policies and sampled bounds, and the first training seed.
        out: the directory for the tables, the report and the trainings. The results of built-in methods in it are
            reused.
        trainers: functions that take a `TrainingTask` and return a policy. Give built-in names, `"module:function"`,
            functions or `{label: function}`. A name runs in a fresh process for each training, unless your program has
            imported its module; a function is called as it is. A name may have settings, as in `"sb3-ppo(ent_coef=0)"`.
        steps: a trainer's budget on each scenario, 100,000 by default. Each of several budgets gets its own rows.
        seeds: how many times a trainer is run on each scenario.
        draw: which scenarios the random suites hold. Draw 0 is the test set, and the others are for tuning.
        compare: directories of earlier results, or `"published"`. Their rows are added without being evaluated again,
            and the default policies are then those that they lack.
        vary: values for arguments of `Scenario.vary`, as in `{"gamma": [1.1, 1.5]}`. Every combination is evaluated,
            up to a limit of 2,000.
        jobs, scheduler: the number of processes, or the address of a Dask scheduler.
        epsilon: the share of the optimum that the QPTAS may lose.
        bound_samples: the number of samples for the hindsight bound. With 0, that bound is skipped.
        allow_pickle: accept SB3 zips, which run code when they are loaded.
        stochastic: pass `deterministic=False` to every `predict`, so that agents sample their actions.
        curves: evaluate the trainers' checkpoints.
        keep_trainings: keep each training's directory under `out`, with the SB3 model that it returns.
        figures: as in `Results.save`.
        resume: reuse the finished trainings in `out` that have the same trainer source, settings, scenario, budget,
            seed and versions. Without it, your trainers always run.
        progress: called with the fraction of the work done, and the label of the current job.

    Example:
        >>> results = leaderboard("bistros", ["greedy", "price-index"])
        >>> [(row.policy, round(row.share, 2)) for row in results.rows]
        [('price-index', 0.99), ('greedy', 0.96)]
    """
    config = _create_config(episodes, seed, epsilon, stochastic)
    sample_count = _check_sample_count(bound_samples)
    budgets = _check_budgets(steps)
    training_seeds = range(config.seed, config.seed + whole_number(option("seeds"), seeds, 1, limits.MAX_SEEDS))
    entries = load_entries(scenarios, vary, draw)
    requested_policies = [policies] if isinstance(policies, str | os.PathLike) else policies
    specs = None if requested_policies is None else resolve_policies(requested_policies, allow_pickle)
    earlier = EarlierResults(compare, entries, out)

    with open_run(out, LEADERBOARD_FILES, jobs, scheduler) as (executor, output_directory):
        algorithms = _resolve_trainers(trainers, executor, draws_figures=out is not None and figures is not False)
        if not algorithms and (steps is not None or seeds > 1):
            raise ValueError(f"{option('steps')} and {option('seeds')} are for trainers, and none is given")
        if not entries or (specs == [] and not algorithms and not all(earlier.rows[entry.name] for entry in entries)):
            raise ValueError("a leaderboard needs at least one scenario and one policy")

        resume_cache = ResumeCache(output_directory, algorithms, resume)
        trainings_root = output_directory if keep_trainings else None
        trainings = TrainingManager(resume_cache, trainings_root, bool(curves), is_parallel=not executor.is_serial)
        plans = [
            ScenarioJobs(entry, _adapt_config(config, entry.scenario), sample_count, trainings) for entry in entries
        ]
        for plan in plans:
            plan.add_policies(_select_policies(plan.entry.scenario, specs, earlier.rows[plan.entry.name]))
            for trainer in algorithms:
                for budget in budgets:
                    plan.add_trainings(trainer, budget, training_seeds)
        resume_cache.report_matches("training")

        all_jobs = _order_jobs(plans, executor)
        with precompile_kernels(all_jobs, executor):
            cache = ResultCache(output_directory)
            job_results = run_jobs(all_jobs, executor, cache, progress, trainings.handle_result)
        results = _build_results(plans, job_results, earlier, epsilon, hides_superseded=specs is None)
        if output_directory is not None:
            write_report(results, output_directory, figures)
    return results


def _create_config(episodes: int | None, seed: int, epsilon: float, stochastic: bool) -> EvaluationConfig:
    seed = whole_number("seed", seed)
    episodes = 0 if episodes is None else whole_number("episodes", episodes, 2, limits.MAX_EPISODES)
    if not _MIN_EPSILON <= epsilon < 1:
        raise ValueError(f"epsilon must be in [1e-9, 1), got {epsilon!r}")
    return EvaluationConfig(episodes=episodes, seed=seed, epsilon=float(epsilon), stochastic=bool(stochastic))


def _check_sample_count(sample_count: int | None) -> int | None:
    if sample_count == 1:
        raise ValueError(f"{option('bound_samples')} must be 0, or at least 2")
    return None if sample_count is None else whole_number(option("bound_samples"), sample_count)


def _check_budgets(steps: Any) -> list[int]:
    if steps is None:
        return [_DEFAULT_BUDGET]
    budgets = list(steps) if isinstance(steps, Iterable) and not isinstance(steps, str) else [steps]
    if not budgets:
        raise ValueError(f"{option('steps')} needs at least one budget")
    return sorted({whole_number(option("steps"), budget, 1, _MAX_BUDGET) for budget in budgets})


def _resolve_trainers(trainers: Any, executor: Executor, draws_figures: bool) -> list[Algorithm]:
    def call_isolated(code: NamedCode, function: Callable[[], Any]) -> Any:
        # This process is idle while the child imports its libraries, so it imports matplotlib meanwhile.
        with ThreadPoolExecutor(1) as thread:
            if draws_figures:
                thread.submit(importlib.import_module, "dsr_bench.reports.pdf")
            return executor.call_isolated(code, function)

    algorithms = [] if trainers is None else resolve_algorithms(trainers, TRAINER, call_isolated)
    for trainer in algorithms:
        if is_built_in_policy(trainer.label):
            raise ValueError(f"{trainer.label!r} is the name of a built-in policy; give your trainer another")
    return algorithms


def _adapt_config(config: EvaluationConfig, scenario: Scenario) -> EvaluationConfig:
    """Choose the number of episodes for `scenario`, unless the user has."""
    if config.episodes:
        return config
    if suite := drawn_suite_of(scenario):
        user_count = get_pooled_episode_count(suite, is_built_in=False)
        built_in_count = get_pooled_episode_count(suite, is_built_in=True)
        return replace(config, episodes=user_count, initial_episodes=built_in_count, pooled=True)
    default_count = get_default_episode_count(scenario)
    return replace(config, episodes=default_count, initial_episodes=get_initial_episode_count(scenario))


def _select_policies(scenario: Scenario, specs: list[PolicySpec] | None, earlier_rows: list[Row]) -> list[PolicySpec]:
    """Return the requested policies for `scenario`, or else the built-in ones that `earlier_rows` lack."""
    if specs is not None:
        return [resolved for spec in specs for resolved in spec.resolve_for(scenario)]
    known_names = {row.policy for row in earlier_rows if row.status == OK or row.source == PUBLISHED}
    return get_default_policies(scenario, excluded=known_names)


def _order_jobs(plans: Sequence[ScenarioJobs], executor: Executor) -> list[Job]:
    # A large scenario that started last would leave all workers but one idle.
    if not executor.is_serial:
        plans = sorted(plans, key=lambda plan: -plan.entry.scenario.n_services * plan.entry.scenario.horizon)
    return [job for plan in plans for job in plan.jobs]


def _build_results(
    plans: Sequence[ScenarioJobs],
    job_results: Mapping[Job, JobResult],
    earlier: EarlierResults,
    epsilon: float,
    hides_superseded: bool,
) -> Results:
    boards = [plan.build_board(job_results, earlier.rows[plan.entry.name]) for plan in plans]
    results = Results(epsilon=epsilon, versions=get_versions(), boards=boards, sources=earlier.versions)
    if hides_superseded:
        for board in results.boards:
            board.left_out = find_superseded_rows(board)
    for message in results.repeats():
        warnings.warn(message, InputWarning, stacklevel=3)
    return results
