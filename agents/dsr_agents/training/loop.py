"""The training loop: SB3 learns, and between rollouts we validate, log and save."""

import csv
import io
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import TensorBoardOutputFormat

from dsr_agents.stored import run_folder
from dsr_agents.stored.tensor_files import write_tensors
from dsr_agents.training.checkpoint import ValidationHistory, load_checkpoint, save_checkpoint
from dsr_agents.training.sb3_algorithms import annealed
from dsr_agents.training.tasks import RunTask
from dsr_gym.support.safe_writing import write_or_set_aside

_SAVE_EVERY_SECONDS = 10
# By default, a run has this many validations, unless they would be fewer steps apart than this.
_VALIDATIONS = 20
_SHORTEST_INTERVAL = 100_000

OnValidation = Callable[[int, float], object]


class _Paused(Exception):
    """Leaves SB3's `learn` when the time is up."""


class TrainingLoop(BaseCallback):
    """Trains one run in its folder, from the checkpoint if there is one."""

    def __init__(
        self,
        folder: Path,
        run: run_folder.RunRecord,
        task: RunTask,
        tensorboard: bool,
        progress: Callable[[float], None] | None,
        on_validation: OnValidation | None = None,
    ) -> None:
        super().__init__()
        self._folder = folder
        self._run = run
        self._task = task
        self._progress = progress
        self._settings = run.settings
        self._tensorboard = tensorboard
        self._on_validation = on_validation
        self.model, self._network = task.build()
        self._interval = self._settings.validation_interval or max(run.steps // _VALIDATIONS, _SHORTEST_INTERVAL)
        self.history = ValidationHistory()
        self._began = self._saved = self._deadline = math.inf

    def learn(self, seconds: float = math.inf) -> None:
        """Train to the run's total, or pause at the first chance after about `seconds`."""
        if (checkpoint := self._folder / run_folder.CHECKPOINT).exists():
            self.history = load_checkpoint(checkpoint, self.model)
        if self._tensorboard:
            self.model.logger.output_formats.append(TensorBoardOutputFormat(str(self._folder / run_folder.TENSORBOARD)))
        self._saved = time.perf_counter()
        self._began = self._saved - self.history.seconds
        self._deadline = self._saved + seconds
        self._first_step = self.model.num_timesteps
        try:
            if (left := self._run.steps - self._first_step) > 0:
                self.model.learn(left, self, log_interval=None, reset_num_timesteps=False)  # type: ignore[arg-type]
                self._validate()
            self._save()
            if left > 0:
                self._report_validation()
        except _Paused:
            pass
        finally:
            self.model.logger.close()

    def _on_step(self) -> bool:
        return True

    def _on_rollout_start(self) -> None:
        model: Any = self.model
        done = model.num_timesteps
        rows = self.history.rows
        if hasattr(self._settings, "ent_coef"):
            model.ent_coef = annealed(self._settings.ent_coef, 1 - done / self._run.steps)
        due = not rows or done // self._interval > rows[-1]["steps"] // self._interval
        if due:
            self._validate()
        now = time.perf_counter()
        pausing = now > self._deadline and done > self._first_step
        if due or pausing or now > self._saved + _SAVE_EVERY_SECONDS:
            self._save()
        if due and done:
            self._report_validation()
        if self._progress:
            self._progress(done / self._run.steps)
        if pausing:
            raise _Paused

    def _validate(self) -> None:
        if not all(weights.isfinite().all() for weights in self._network.parameters()):
            raise run_folder.RunError("training diverged: the weights are no longer finite; lower learning_rate")
        mean, stderr = self._task.validate(self._network)
        logger = self.model.logger
        steps = self.model.num_timesteps
        row = {"steps": steps, "seconds": time.perf_counter() - self._began}
        row |= {"validation_mean": mean, "validation_stderr": stderr}
        self.history.rows.append(row | {key: float(value) for key, value in logger.name_to_value.items()})
        if self._kept_step() == steps:
            self.history.best = self._network.actor_weights()
        logger.record("validation/mean", mean)
        logger.dump(steps)

    def _report_validation(self) -> None:
        """Tell the callback the last score. Call this after saving, so that a run that it stops can be resumed."""
        if self._on_validation:
            self._on_validation(self.model.num_timesteps, self.history.rows[-1]["validation_mean"])

    def _kept_step(self) -> int:
        """The step whose weights are kept: the best, or for a stock run the last, which a newcomer would play."""
        row = self.history.rows[-1] if self._run.kind == "stock" else self.history.best_row
        return int(row["steps"])

    def _save(self) -> None:
        """Write the run's files. The checkpoint goes first: the others follow from it, so a kill loses nothing."""
        history = self.history
        folder = self._folder
        self._saved = time.perf_counter()
        history.seconds = self._saved - self._began
        save_checkpoint(folder / run_folder.CHECKPOINT, self.model, history)
        write_tensors(folder / run_folder.WEIGHTS, history.best)
        table = io.StringIO()
        columns = list(dict.fromkeys(key for row in history.rows for key in row))
        writer = csv.DictWriter(table, columns, lineterminator="\n")
        writer.writeheader()
        writer.writerows(history.rows)
        write_or_set_aside(folder / run_folder.LOG, table.getvalue())
        self._run.steps_done = self.model.num_timesteps
        self._run.seconds = round(history.seconds, 1)
        self._run.weights_from_step = self._kept_step()
        self._run.write(folder)
