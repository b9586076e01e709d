"""The job that runs one training and evaluates its policy in the same process, so that the policy is never pickled."""

import copy
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

from dsr_baselines import LPSolution
from dsr_baselines.dynamic_programs.cap_search import Bracket
from dsr_bench.evaluation.artifacts import save_model, save_unevaluated_model
from dsr_bench.evaluation.checkpoints import CheckpointEvaluator, prepare_trained_policy
from dsr_bench.evaluation.episodes import EvaluationConfig, EvaluationEpisodes
from dsr_bench.evaluation.evaluate import PolicyScore, evaluate_policy
from dsr_bench.evaluation.file_access import FileAccess, record_file_access
from dsr_bench.evaluation.process_state import check_new_agent, limit_to_one_thread, reserve_global_generators
from dsr_bench.execution.jobs import JobContext
from dsr_bench.methods.algorithms import Algorithm
from dsr_bench.methods.registry import PolicyContext
from dsr_bench.methods.status import Score
from dsr_bench.provenance import compute_checksum, get_imported_versions
from dsr_bench.task.training_task import TrainingTask
from dsr_gym import Policy, Scenario
from dsr_gym.support.kernels.compilation import working_time

AnyScore = TypeVar("AnyScore", bound=Score)


@dataclass(frozen=True, kw_only=True)
class TrainingRequest:
    """One trainer on one scenario, with one budget and one seed.

    Attributes:
        seed: the index of the training seed.
        has_curve: whether its checkpoints are evaluated.
        scenario_slug, name: the names of the scenario's directory and of the training's own, which form its `run_id`.
        run_start_time: when the run began; None if no other training can overlap with this one.
    """

    trainer: Algorithm
    scenario: Scenario
    budget: int
    seed: int
    config: EvaluationConfig
    has_curve: bool
    scenario_slug: str
    name: str
    run_start_time: float | None = None

    def get_run_id(self, directory: Path | None) -> str:
        return f"{self.scenario_slug}--{directory.name if directory else self.name}"


@dataclass(frozen=True, kw_only=True)
class TrainingScore(PolicyScore):
    """A training's score, with its `file_access` until that has been compared with the other trainings'."""

    file_access: FileAccess | None = None


def run_training(
    request: TrainingRequest, context: JobContext, lp: LPSolution | None, bracket: Bracket | None
) -> TrainingScore:
    """Train a policy, save it and evaluate it. An error in the user's code becomes the status of the score."""
    config = request.config
    episodes = EvaluationEpisodes(PolicyContext(request.scenario, config.seed, config.epsilon, lp, bracket), config)
    user_code = request.trainer.user_code
    with ExitStack() as stack:
        directory = stack.enter_context(_open_directory(context))
        stack.enter_context(user_code.activate() if user_code else nullcontext())
        file_access = None
        if user_code and request.run_start_time:
            run_id = request.get_run_id(context.directory)
            file_access = stack.enter_context(record_file_access(request.run_start_time, str(directory), run_id))
        score = add_provenance(_train_and_evaluate(request, context, directory, episodes), request.trainer)
    return TrainingScore(**vars(score), file_access=file_access)


def add_provenance(score: AnyScore, algorithm: Algorithm) -> AnyScore:
    """Add the libraries and the user's modules that are imported now. The algorithm's code must be active."""
    if algorithm.user_code is None:
        return score
    sources = algorithm.user_code.loader.get_reachable_sources()
    checksums = {path: compute_checksum(content) for path, content in sources.items()}
    return replace(score, libraries=get_imported_versions(), source_checksums=checksums)


@contextmanager
def _open_directory(context: JobContext) -> Iterator[Path]:
    if context.directory:
        yield context.directory
    elif context.scratch_directory:
        # It is removed after this process has exited, since an exit handler may still write to it.
        yield Path(tempfile.mkdtemp(dir=context.scratch_directory)).resolve()
    else:
        with tempfile.TemporaryDirectory(prefix="dsr-training-", ignore_cleanup_errors=True) as path:
            yield Path(path).resolve()


def _train_and_evaluate(
    request: TrainingRequest, context: JobContext, directory: Path, episodes: EvaluationEpisodes
) -> PolicyScore:
    checkpoints = CheckpointEvaluator(episodes)
    task = TrainingTask(
        request.scenario,
        request.budget,
        request.seed,
        context.progress,
        folder=directory,
        run_id=request.get_run_id(context.directory),
        _on_checkpoint=checkpoints.evaluate if request.has_curve else None,
        _scratch_directory=context.scratch_directory,
    )
    seconds = None
    has_model = False
    try:
        trainer = request.trainer.code.load()
        start_time = working_time()
        returned = _call_trainer(trainer, request.trainer, task)
        seconds = working_time() - start_time - checkpoints.seconds
        policy = _prepare_returned_policy(returned, request, context.directory)
        has_model = context.directory is not None and save_model(policy, directory, request.scenario.n_services)
        score = evaluate_policy(policy, episodes)
        score = replace(score, checkpoints=checkpoints.get_curve(task.steps_used))
    except KeyboardInterrupt:
        raise
    except BaseException as error:
        score = PolicyScore.from_error(error)
    return replace(score, planning_seconds=seconds, steps_used=task.steps_used, has_model=has_model)


def _call_trainer(trainer: Any, algorithm: Algorithm, task: TrainingTask) -> object:
    # SB3 mutates `policy_kwargs`, for example, which must not affect the next training.
    settings = copy.deepcopy(dict(algorithm.settings))
    with ExitStack() as stack:
        # An overshoot is the cause of any error that follows from it.
        stack.callback(task._close)
        if not algorithm.is_isolated:
            stack.enter_context(reserve_global_generators())
            stack.enter_context(limit_to_one_thread())
        return trainer(task, **settings)


def _prepare_returned_policy(returned: object, request: TrainingRequest, directory: Path | None) -> Policy:
    try:
        if request.trainer.user_code and not request.trainer.is_isolated:
            check_new_agent(returned)
        return prepare_trained_policy(returned, request.scenario, "a trainer must return")
    except Exception:
        if directory:
            save_unevaluated_model(returned, directory)
        raise
