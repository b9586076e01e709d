"""The names under which a model.zip from version 0.4 pickled its task, for example in a learning-rate lambda.

stable-baselines3 unpickles such a zip itself, so the modules `dsr_bench.hidden.*` must be importable.
"""

import sys
from typing import Any

from dsr_bench.task.budget import StepBudget, restore_budget
from dsr_bench.task.seeding import GeneratorSource


class TrainingTask:
    """A finished task. Unpickling sets its `steps`, `seed`, `revenue` and `horizon`."""

    _budget: StepBudget
    _folder: Any

    @property
    def steps_used(self) -> int:
        return self._budget.steps_used

    @property
    def folder(self) -> Any:
        return self._folder


class CheckpointSchedule:
    """Receives the pickled attributes, which nothing reads."""


def _make_env(*_: object, **__: object) -> None:
    raise RuntimeError("the training is over, so its policy cannot use the task's environments any more")


UnseededStreams = GeneratorSource
_join = restore_budget

for _submodule in ("budget", "checkpoints", "streams", "task"):
    sys.modules[f"{__name__}.{_submodule}"] = sys.modules[__name__]
