"""Counting a trainer's steps across its processes, and stopping it at the limit."""

import mmap
import os
import shutil
import tempfile
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import Any

from filelock import FileLock

# The highest progress of a trainer or learner that is still running.
MAX_RUNNING_PROGRESS = 0.999

# A rollout of this length is accepted even with the tiny budget of a smoke test.
_MIN_OVERSHOOT_LIMIT = 8192
_PROGRESS_REPORT_COUNT = 50

# The counter's file is an int64 array: a flag for the end of the training, the number of slots in use, and the slots.
_CLOSED_INDEX = 0
_SLOT_COUNT_INDEX = 1
_FIRST_SLOT_INDEX = 2
_MAX_SLOT_COUNT = 2**16
_ITEM_SIZE = 8


class BudgetExhausted(BaseException):
    """A learner or a trainer stepped past its limit. It is no `Exception`, so that `except Exception` lets it pass."""


class OverBudget(ValueError):
    """A trainer was stopped at its limit."""


class SharedCounter:
    """Step counts in a memory-mapped file. Each process writes only to its own slot, so counting needs no lock.

    Args:
        directory: the directory of the counter's files.
    """

    def __init__(self, directory: str) -> None:
        self.directory = directory
        with Path(directory, "counts").open("r+b") as file:
            self.values = memoryview(mmap.mmap(file.fileno(), 0)).cast("q")

    @classmethod
    def create(cls, parent_directory: Path | None = None) -> "SharedCounter":
        """Create a counter at 0, whose files are removed with it."""
        directory = tempfile.mkdtemp(prefix="dsr-steps-", dir=parent_directory)
        # A write to a sparse file's mapping would raise SIGBUS on a full disk.
        Path(directory, "counts").write_bytes(bytes(_ITEM_SIZE * (_FIRST_SLOT_INDEX + _MAX_SLOT_COUNT)))
        counter = cls(directory)
        weakref.finalize(counter, _remove_counter, counter.values, directory, os.getpid())
        return counter

    def reserve_slot(self) -> int:
        """Return an index of `values` for this process."""
        with FileLock(Path(self.directory, "lock")):
            slot_count = self.values[_SLOT_COUNT_INDEX]
            if slot_count == _MAX_SLOT_COUNT:
                raise RuntimeError(f"at most {_MAX_SLOT_COUNT:,} processes can step the environments of one training")
            self.values[_SLOT_COUNT_INDEX] = slot_count + 1
        return _FIRST_SLOT_INDEX + slot_count

    @property
    def total(self) -> int:
        return sum(self.values[_FIRST_SLOT_INDEX : _FIRST_SLOT_INDEX + self.values[_SLOT_COUNT_INDEX]])

    @property
    def is_closed(self) -> bool:
        return bool(self.values[_CLOSED_INDEX])

    def close(self) -> None:
        self.values[_CLOSED_INDEX] = 1


class StepBudget:
    """The steps that a trainer may take. A forked or unpickled copy in another process shares the count."""

    _progress: Callable[[float], None] | None
    _slot: int
    _process_steps: int
    _next_check: int

    def __init__(self, steps: int, counter: SharedCounter, progress: Callable[[float], None] | None = None) -> None:
        self.steps = steps
        self._limit = steps + max(steps // 2, _MIN_OVERSHOOT_LIMIT)
        self._counter = counter
        self._values = counter.values
        self._reset_process_state(is_original=True, progress=progress)
        _BUDGETS[counter.directory] = self

    @property
    def steps_used(self) -> int:
        return self._counter.total

    def count_steps(self, step_count: int) -> None:
        """Add steps before their results are returned. This is a hot path, so all else is left to `_check_limit`."""
        self._process_steps += step_count
        if self._process_steps > self._next_check:
            self._check_limit()
        else:
            self._values[self._slot] = self._process_steps

    def close(self) -> None:
        """End the training. Raise `OverBudget` if it was stopped, which in a subprocess looks like any other crash."""
        self._counter.close()
        self._next_check = -1
        self._progress = None
        if self.steps_used > self._limit:
            raise OverBudget(self._describe_overshoot())

    def _check_limit(self) -> None:
        if self._counter.is_closed:
            raise RuntimeError("the training is over, so its policy cannot use the task's environments any more")
        self._slot = self._slot or self._counter.reserve_slot()
        self._values[self._slot] = self._process_steps
        steps_used = self.steps_used
        if steps_used > self._limit:
            raise BudgetExhausted(self._describe_overshoot())
        # Another process is not notified when the training ends, so it checks at every step.
        if self._is_original:
            self._next_check = self._process_steps + min(self.steps // _PROGRESS_REPORT_COUNT, self._limit - steps_used)
        if self._progress:
            self._progress(min(steps_used / self.steps, MAX_RUNNING_PROGRESS))

    def _describe_overshoot(self) -> str:
        return (
            f"the trainer was stopped after {self.steps_used:,} steps: its budget is {self.steps:,}, and the limit is "
            f"{self._limit:,}. Steps for validation count too, such as those of EvalCallback; stop when "
            "task.steps_used reaches task.steps, and keep a rollout (n_steps × environments) well below that"
        )

    def _reset_process_state(self, is_original: bool = False, progress: Callable[[float], None] | None = None) -> None:
        self._is_original = is_original
        self._progress = progress
        # A process reserves its slot at its first step.
        self._slot = 0
        self._process_steps = 0
        self._next_check = -1

    def __reduce__(self) -> tuple[Any, ...]:
        return restore_budget, (self.steps, self._counter.directory, self.steps_used)


def restore_budget(steps: int, directory: str, steps_used: int) -> StepBudget:
    """Unpickle a budget. A saved model may outlive the counter, and then gets a closed budget."""
    if budget := _BUDGETS.get(directory):
        return budget
    try:
        counter = SharedCounter(directory)
    except FileNotFoundError:
        counter = SharedCounter.create()
        counter.values[counter.reserve_slot()] = steps_used
        counter.close()
    budget = StepBudget(steps, counter)
    budget._reset_process_state()
    return budget


def _remove_counter(values: memoryview, directory: str, owner_pid: int) -> None:
    if os.getpid() == owner_pid:
        # Windows cannot delete a file that is still mapped.
        values.release()
        shutil.rmtree(directory, ignore_errors=True)


def _reset_after_fork() -> None:
    for budget in _BUDGETS.values():
        budget._reset_process_state()


# A fork handler, because `os.getpid()` in every step would cost more than the counting.
_BUDGETS: weakref.WeakValueDictionary[str, StepBudget] = weakref.WeakValueDictionary()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_reset_after_fork)
