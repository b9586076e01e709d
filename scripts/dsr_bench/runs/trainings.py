"""The trainings of a leaderboard: their jobs, their directories, and storing their scores."""

import json
import re
import shlex
import time
from collections.abc import Collection
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path

from dsr_bench.evaluation.artifacts import add_files, move_conflicting_files
from dsr_bench.evaluation.episodes import EvaluationConfig
from dsr_bench.evaluation.evaluate import PolicyScore
from dsr_bench.evaluation.file_access import FileAccess
from dsr_bench.evaluation.training import TrainingRequest, TrainingScore, run_training
from dsr_bench.execution.cache import CacheKey
from dsr_bench.execution.jobs import Job, JobResult
from dsr_bench.execution.runner import get_score
from dsr_bench.methods.algorithms import Algorithm
from dsr_bench.methods.status import ERROR
from dsr_bench.methods.training_record import RECORD_FILE, TrainingRecord
from dsr_bench.methods.user_code import NamedCode
from dsr_bench.provenance import get_versions
from dsr_bench.runs.resume import ResumeCache
from dsr_gym import Scenario
from dsr_gym.support.safe_writing import write_atomically

TRAININGS_DIRECTORY = "trainings"
_SCENARIO_FILE = "scenario.json"
_TRACEBACK_FILE = "traceback.txt"
_SOURCE_DIRECTORY = "source"
_MAX_SLUG_BYTES = 40


class TrainingManager:
    """Creates the job of each training, and stores its score and its record when it finishes.

    Args:
        output_directory: where the trainings' directories go; None if they are not kept.
        is_parallel: whether trainings may overlap in time.
    """

    def __init__(self, cache: ResumeCache, output_directory: Path | None, has_curves: bool, is_parallel: bool) -> None:
        self._cache = cache
        self._output_directory = output_directory
        self._has_curves = has_curves
        self._run_start_time = time.time() if is_parallel else None
        self._timestamp = time.strftime("%Y%m%d-%H%M%S")
        self._names: set[tuple[str, str]] = set()
        self._requests: dict[Job, TrainingRequest] = {}
        self._scores: dict[Job, TrainingScore] = {}
        self._file_accesses: dict[Job, FileAccess] = {}
        # For a finished training that read a recently modified file: the trainings that may have written that file.
        self._blockers: dict[Job, set[Job]] = {}

    def create_job(
        self,
        label: str,
        trainer: Algorithm,
        scenario: Scenario,
        budget: int,
        seed: int,
        config: EvaluationConfig,
        dependencies: tuple[Job, ...],
    ) -> Job:
        scenario_slug = _slugify(scenario.name)
        request = TrainingRequest(
            trainer=trainer,
            scenario=scenario,
            budget=budget,
            seed=seed,
            config=config,
            has_curve=self._has_curves,
            scenario_slug=scenario_slug,
            name=self._reserve_name(scenario_slug, f"{_slugify(trainer.label)}-{budget}-steps-seed-{seed}"),
            run_start_time=self._run_start_time,
        )
        # A training with a curve or a directory also serves a run that needs none.
        curve_options = dict.fromkeys([self._has_curves, True])
        directory_options = dict.fromkeys([self._output_directory is not None, True])
        keys = [self._create_key(request, curve, kept) for curve in curve_options for kept in directory_options]
        if score := self._cache.load(trainer, keys):
            return Job(label=label, value=self._restore_score(request, score))
        root = self._output_directory
        job = Job(
            label=label,
            method=trainer.label,
            function=partial(run_training, request),
            dependencies=dependencies,
            user_code=trainer.user_code,
            is_isolated=trainer.is_isolated,
            directory=root and root / TRAININGS_DIRECTORY / scenario_slug / request.name,
        )
        self._requests[job] = request
        return job

    def get_score(self, job: Job, result: JobResult) -> PolicyScore:
        return self._scores.get(job) or get_score(result, PolicyScore)

    def handle_result(self, job: Job, result: JobResult, running_jobs: Collection[Job]) -> None:
        """Store a finished training, as soon as no running one can turn out to have shared a file with it."""
        if job not in self._requests:
            return
        score = get_score(result, TrainingScore)
        directory = ""
        if result.directory and self._output_directory:
            directory = result.directory.relative_to(self._output_directory).as_posix()
        self._scores[job] = replace(score, directory=directory, file_access=None)
        self._blockers[job] = set()
        if score.file_access:
            self._file_accesses[job] = score.file_access
            if score.file_access.read_paths:
                self._blockers[job] = self._requests.keys() & running_jobs
        for finished_job, blockers in list(self._blockers.items()):
            blockers.discard(job)
            if not blockers:
                del self._blockers[finished_job]
                self._check_shared_files(finished_job)
                self._store_training(self._requests[finished_job], self._scores[finished_job])

    def _reserve_name(self, scenario_slug: str, prefix: str) -> str:
        name = f"{prefix}-{self._timestamp}"
        number = 1
        while (scenario_slug.lower(), name.lower()) in self._names:
            number += 1
            name = f"{prefix}-{self._timestamp}-{number}"
        self._names.add((scenario_slug.lower(), name.lower()))
        return name

    def _create_key(self, request: TrainingRequest, has_curve: bool, has_directory: bool) -> CacheKey | None:
        # Most policies cannot be saved, so another evaluation needs another training. Only the QPTAS reads epsilon.
        evaluation = asdict(replace(request.config, epsilon=0.0))
        configuration = request.scenario.fingerprint, request.budget, request.seed, evaluation
        return self._cache.create_key(request.trainer, TrainingScore, configuration, has_curve, has_directory)

    def _check_shared_files(self, job: Job) -> None:
        if (access := self._file_accesses.get(job)) is None or not access.read_paths:
            return
        other_accesses = (other for other in self._file_accesses.values() if other is not access)
        if path := next(filter(None, map(access.find_shared_path, other_accesses)), None):
            note = (
                f"this training read {path}, which a parallel training also used, so it may hold the other's data; "
                "write such files to task.folder, or run with one job"
            )
            score = self._scores[job]
            self._scores[job] = TrainingScore(
                status=ERROR, note=note, steps_used=score.steps_used, directory=score.directory, warnings=score.warnings
            )

    def _store_training(self, request: TrainingRequest, score: TrainingScore) -> None:
        """The record is written last, so that a directory with a record has its score in the cache."""
        directory = self._get_directory(score)
        if directory:
            add_files(directory, _list_report_files(request, score))
            move_conflicting_files(directory, [RECORD_FILE])
        key = self._create_key(request, request.has_curve, has_directory=self._output_directory is not None)
        self._cache.save(request.trainer, key, score)
        if directory:
            self._write_record(directory, request, score)

    def _restore_score(self, request: TrainingRequest, score: TrainingScore) -> TrainingScore:
        directory = self._get_directory(score)
        # The user may have deleted the directory, which is no reason to train again.
        if directory is None:
            return replace(score, directory="")
        if not (directory / RECORD_FILE).exists():
            self._write_record(directory, request, score)
        return score

    def _get_directory(self, score: TrainingScore) -> Path | None:
        if self._output_directory and score.directory and (self._output_directory / score.directory).is_dir():
            return self._output_directory / score.directory
        return None

    def _write_record(self, directory: Path, request: TrainingRequest, score: TrainingScore) -> None:
        trainer = request.trainer
        record = TrainingRecord(
            policy=trainer.label,
            trainer=trainer.name or trainer.label,
            settings=trainer.format_settings(),
            access=trainer.access,
            scenario=request.scenario.name,
            scenario_hash=request.scenario.fingerprint,
            steps=request.budget,
            steps_used=score.steps_used,
            seed=request.seed,
            status=score.status,
            note=score.note,
            has_model=score.has_model,
            versions=get_versions() | score.libraries,
            command=_format_command(request),
            run_id=request.get_run_id(directory),
            source_digest=self._cache.get_source_digest(trainer),
        )
        write_atomically(directory / RECORD_FILE, json.dumps(record.model_dump(mode="json"), indent=2) + "\n")


def _slugify(text: str) -> str:
    slug = "-".join(re.findall(r"\w+", text))
    return slug.encode()[:_MAX_SLUG_BYTES].decode(errors="ignore").rstrip("-") or "unnamed"


def _list_local_sources(trainer: Algorithm) -> dict[str, bytes]:
    """Return the modules that a named trainer imports at its top from its own directory."""
    sources = trainer.code.loader.get_relative_sources() if isinstance(trainer.code, NamedCode) else {}
    return {path: content for path, content in sources.items() if not Path(path).is_absolute()}


def _list_report_files(request: TrainingRequest, score: TrainingScore) -> dict[str, bytes]:
    files = {f"{_SOURCE_DIRECTORY}/{path}": content for path, content in _list_local_sources(request.trainer).items()}
    files[_SCENARIO_FILE] = request.scenario._as_json().encode()
    if score.traceback:
        files[_TRACEBACK_FILE] = score.traceback.encode(errors="backslashreplace")
    return files


def _format_command(request: TrainingRequest) -> str:
    """Return the command that repeats the training from its directory. Of several seeds, it is the last."""
    trainer = request.trainer
    config = request.config
    if not trainer.name:
        return ""
    has_sources = bool(_list_local_sources(trainer))
    arguments = ["dsr", "leaderboard", f"../{_SCENARIO_FILE}" if has_sources else _SCENARIO_FILE, "--policy", "greedy"]
    arguments += ["--trainer", f"{trainer.name}({trainer.format_settings()})" if trainer.settings else trainer.name]
    arguments += ["--steps", str(request.budget), "--seed", str(config.seed)]
    if request.seed > config.seed:
        arguments += ["--seeds", str(request.seed - config.seed + 1)]
    if not config.pooled and not config.initial_episodes:
        arguments += ["--episodes", str(config.episodes)]
    if config.stochastic:
        arguments.append("--stochastic")
    return f"cd {_SOURCE_DIRECTORY} && {shlex.join(arguments)}" if has_sources else shlex.join(arguments)
