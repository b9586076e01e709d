"""Training an agent into a run folder."""

import math
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from dsr_agents.agent import Agent
from dsr_agents.stored import run_folder
from dsr_agents.stored.loading import load
from dsr_agents.torch_state import generators_reserved, one_torch_thread
from dsr_agents.training.learning_curve import draw_curve
from dsr_agents.training.loop import OnValidation, TrainingLoop
from dsr_agents.training.run_planning import TrainingRequest, stored_fingerprint
from dsr_agents.training.tasks import ManyScenariosTask, OneScenarioTask, RunTask
from dsr_gym import Scenario, ScenarioError, load_scenario
from dsr_gym.scenario.lookup import ScenarioLike
from dsr_gym.support.errors import require_extra
from dsr_gym.support.safe_writing import PathLike


def train(
    scenario: ScenarioLike | Sequence[ScenarioLike],
    algo: str | None = None,
    steps: int | None = None,
    seed: int | None = None,
    out: PathLike | None = None,
    *,
    guided: bool | None = None,
    stock: bool | None = None,
    hyperparameters: Mapping[str, Any] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    tensorboard: bool = False,
    progress: Callable[[float], None] | None = None,
    callback: OnValidation | None = None,
) -> Agent:
    """Train on one scenario or on several, and return the agent that did best in validation.

    Args:
        scenario: a built-in name, a path, a dict or a `Scenario`. A list or a suite trains one general agent on all of
            its scenarios, whatever their sizes. It is returned for the first, and `for_scenario` gives it another.
        algo: `"ppo"` (the default), `"a2c"` or `"dqn"`.
        steps: the total number of steps, 2,000,000 by default. Training ends with the rollout that reaches it.
        seed: the random seed, 0 by default. As in SB3, it also seeds the global generators of NumPy and torch.
        out: the run folder. Without one, nothing is kept.
        guided: start from the price index, and learn what it misses.
        stock: SB3's PPO with its own defaults and discount 1. The last weights are kept, not the best.
        hyperparameters: those to change, as in `{"width": 32}`. The run's `run.json` lists all.
        resume: go on with the run in `out`; arguments left out keep their stored values.
        overwrite: replace the run in `out`.
        tensorboard: also log to the folder `tensorboard` in `out`.
        progress: called now and then with the share of the steps done.
        callback: called with the steps so far and the score, after each validation from the first update on. An
            exception that it raises, such as Optuna's `TrialPruned`, ends the training and reaches the caller.

    Example:
        >>> agent = train("bistros", steps=10_000, out="runs/first")
        >>> agent.scenario.name
        'bistros'
    """
    if scenario is None:
        raise ScenarioError("name a scenario to train on, or call train_general")
    request = TrainingRequest.of(
        scenario, algo=algo, steps=steps, seed=seed, guided=guided, hyperparameters=hyperparameters or {}, stock=stock
    )
    if out is None and (resume or tensorboard):
        raise ValueError("resume and tensorboard need a run folder: give out")
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch if out is None else out)
        with claimed(folder, request, resume, overwrite):
            advance(folder, tensorboard=tensorboard, progress=progress, callback=callback, curve=out is not None)
        return load(folder, request.scenario or request.listed[0])


def train_general(
    out: PathLike,
    steps: int | None = None,
    seed: int | None = None,
    *,
    hyperparameters: Mapping[str, Any] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    tensorboard: bool = False,
    progress: Callable[[float], None] | None = None,
    callback: OnValidation | None = None,
) -> None:
    """Train PPO on random scenarios. `load(out, scenario)` then plays any.

    Args:
        out: the run folder.
        steps, seed, hyperparameters, resume, overwrite, tensorboard, progress, callback: as for `train`.
    """
    folder = Path(out)
    request = TrainingRequest(scenario=None, algo="ppo", steps=steps, seed=seed, hyperparameters=hyperparameters or {})
    with claimed(folder, request, resume, overwrite):
        advance(folder, tensorboard=tensorboard, progress=progress, callback=callback)


@contextmanager
def claimed(folder: Path, request: TrainingRequest, resume: bool, overwrite: bool) -> Iterator[run_folder.RunRecord]:
    """Hold `folder` for this process alone, with the run's record and scenario in it."""
    run, resumed = request.plan(folder, resume, overwrite)
    if not resumed:
        # Whatever would stop the run stops it now, before an old one is removed.
        with generators_reserved():
            TrainingLoop(folder, run, _task(run, request.scenario, request.listed), tensorboard=False, progress=None)
    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = FileLock(folder / run_folder.LOCK).acquire(timeout=0)
    except Timeout:
        raise run_folder.RunError(f"another process is training in {folder}") from None
    with lock:
        run, resumed = request.plan(folder, resume, overwrite)
        if not resumed:
            _remove_run(folder)
        run.write(folder)
        if request.scenario and not (folder / run_folder.SCENARIO).exists():
            request.scenario.save(folder / run_folder.SCENARIO)
        if request.listed:
            run_folder.write_list(folder, request.listed)
        yield run


def _remove_run(folder: Path) -> None:
    """Remove what training wrote, apart from the record. Whatever else is in the folder stays."""
    if not (folder / run_folder.RECORD).exists():
        return
    files = [folder / name for name in (run_folder.CHECKPOINT, run_folder.WEIGHTS, run_folder.LOG, run_folder.CURVE)]
    files += folder.glob(f"{run_folder.TENSORBOARD}/events.out.tfevents.*")
    run = run_folder.read_run(folder)
    if run.fingerprint and stored_fingerprint(folder) == run.fingerprint:
        files.append(folder / run_folder.SCENARIO)
    with suppress(run_folder.RunError):
        if run_folder.read_list(folder, run):
            files.append(folder / run_folder.LIST)
    for file in files:
        file.unlink(missing_ok=True)


def advance(
    folder: Path,
    seconds: float = math.inf,
    *,
    tensorboard: bool = False,
    progress: Callable[[float], None] | None = None,
    callback: OnValidation | None = None,
    curve: bool = True,
) -> run_folder.RunRecord:
    """Train the run in `folder` to its total, or for about `seconds`."""
    if tensorboard:
        require_extra("train", "tensorboard")
    run = run_folder.read_run(folder)
    scenario = None if run.kind == "general" else load_scenario(folder / run_folder.SCENARIO)
    listed = run_folder.read_list(folder, run)
    task = _task(run, scenario, listed)
    with generators_reserved(), one_torch_thread():
        loop = TrainingLoop(folder, run, task, tensorboard, progress, callback)
        loop.learn(seconds)
    if run.steps_done >= run.steps and curve:
        trained_on = run.scenario or f"{len(listed) or 'random'} scenarios"
        title = f"{run.label} on {trained_on}, seed {run.seed}"
        draw_curve(folder / run_folder.CURVE, title, task.measure, loop.history.rows, task.landmarks())
    if progress:
        progress(min(run.steps_done / run.steps, 1))
    return run


def _task(run: run_folder.RunRecord, scenario: Scenario | None, listed: Sequence[Scenario]) -> RunTask:
    return ManyScenariosTask(run, listed) if scenario is None else OneScenarioTask(run, scenario)
