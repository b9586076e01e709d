"""The parameters of several scenarios in stacked arrays, so that one kernel call can play them all."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from dsr_gym.scenario.definition import Scenario
from dsr_gym.simulation.model_arrays import ModelArrays, model_for_starts, model_of
from dsr_gym.support import limits
from dsr_gym.support.arrays import Array, frozen
from dsr_gym.support.errors import TooLarge

Describe = Callable[[ModelArrays], dict[str, Array]]
"""A function that gives some of one scenario's arrays by name."""

# A few scenarios stay after their episodes, because resets often return to them.
_SPARE_ROWS = 16
_SPARE_BYTES = 2**28


class StackedScenario(NamedTuple):
    """A scenario as an entry of a stack.

    With a `longest_start`, the arrays also cover episodes that start in any period, with queues up to that long.
    """

    scenario: Scenario
    longest_start: int = 0

    @property
    def model(self) -> ModelArrays:
        return model_for_starts(self.scenario, self.longest_start) if self.longest_start else model_of(self.scenario)


class ScenarioStack:
    """Arrays with one row for each distinct scenario. A row is padded with zeros to the size of the largest.

    Attributes:
        entries: the scenario of each row.
        arrays: those that the `describers` give, each with the rows as an added first axis.
    """

    def __init__(self, describers: Iterable[Describe], entries: Sequence[StackedScenario] = ()) -> None:
        self._describers = list(describers)
        self.entries: list[StackedScenario] = []
        self.arrays: dict[str, Array] = {}
        # The least recently used come first.
        self._rows: dict[StackedScenario, int] = {}
        self.rows_for(entries)

    def rows_for(self, entries: Sequence[StackedScenario], in_play: Iterable[int] = ()) -> list[int]:
        """The row of each entry. A new one may take the place of any row that is not `in_play`."""
        new = []
        for entry in dict.fromkeys(entries):
            if entry in self._rows:
                self._rows[entry] = self._rows.pop(entry)
            else:
                new.append(entry)
        if new:
            free = self._free_rows({*in_play, *(self._rows[entry] for entry in entries if entry in self._rows)})
            needed = len(self.entries) + max(len(new) - len(free), 0)
            for entry in new:
                self._put(entry, free.pop() if free else len(self.entries), needed)
        return [self._rows[entry] for entry in entries]

    def add(self, describe: Describe) -> None:
        """From now on, also stack the arrays that `describe` gives."""
        if describe not in self._describers:
            for row, entry in enumerate(self.entries):
                self._write(describe(entry.model), row, len(self.entries))
            self._describers.append(describe)

    def _free_rows(self, taken: set[int]) -> list[int]:
        """The rows that may be overwritten. The one to take first comes last."""
        row_bytes = sum(array[0].nbytes for array in self.arrays.values())
        spare = min(_SPARE_ROWS, _SPARE_BYTES // max(row_bytes, 1))
        return [row for row in reversed(self._rows.values()) if row not in taken][spare:]

    def _put(self, entry: StackedScenario, row: int, needed: int) -> None:
        model = entry.model
        described = {}
        for describe in self._describers:
            described.update(describe(model))
        self._write(described, row, needed)
        if row < len(self.entries):
            del self._rows[self.entries[row]]
            self.entries[row] = entry
        else:
            self.entries.append(entry)
        self._rows[entry] = row

    def _write(self, described: dict[str, Array], row: int, needed: int) -> None:
        """Write one scenario's arrays into `row`, in a stack that must hold `needed` rows."""
        if needed == 1:
            # One scenario's tables can be large, and need no copy.
            self.arrays.update((name, frozen(own[None])) for name, own in described.items())
            return
        self._make_room(described, needed)
        for name, own in described.items():
            array = self.arrays[name]
            if own.shape == array.shape[1:]:
                array[row] = own
            else:
                array[row] = 0
                array[row][tuple(map(slice, own.shape))] = own

    def _make_room(self, described: dict[str, Array], needed: int) -> None:
        """Let the arrays hold `needed` rows of at least these sizes, or raise and change nothing."""
        shapes = {}
        for name, own in described.items():
            array = self.arrays[name] if name in self.arrays else own[None][:0]
            shape = own.shape if own.shape == array.shape[1:] else tuple(map(max, own.shape, array.shape[1:]))
            if len(array) < needed or shape != array.shape[1:] or not array.flags.writeable:
                shapes[name] = shape
        if not shapes:
            return
        row_bytes = {name: array[0].nbytes for name, array in self.arrays.items()}
        row_bytes |= {name: math.prod(shape) * described[name].itemsize for name, shape in shapes.items()}
        _check_size(needed, row_bytes)
        for name, shape in shapes.items():
            # The further rows spare a copy for each new scenario, and take no memory until they are written.
            grown = np.zeros((needed + needed // 4, *shape), described[name].dtype)
            if name in self.arrays:
                old = self.arrays[name][: len(self.entries)]
                grown[tuple(map(slice, old.shape))] = old
            self.arrays[name] = grown

    def __reduce__(self) -> tuple[Any, ...]:
        # The arrays can be large, and follow from the scenarios.
        return ScenarioStack, (self._describers, self.entries)

    def __deepcopy__(self, memo: object) -> Self:
        """A copy that shares the arrays until one of the two writes."""
        self.arrays = {name: frozen(array.view()) for name, array in self.arrays.items()}
        twin = object.__new__(type(self))
        vars(twin).update((name, value.copy()) for name, value in vars(self).items())
        return twin


def _check_size(rows: int, row_bytes: dict[str, int]) -> None:
    total = rows * sum(row_bytes.values())
    if total > limits.MAX_STACK_BYTES:
        advice = "use fewer or smaller scenarios"
        if 2 * row_bytes.get("expected_reward", 0) > sum(row_bytes.values()):
            advice += ", or another reward than 'expected', whose tables take most of that"
        raise TooLarge(
            f"the parameters of {rows:,} different scenarios, each padded to the size of the largest, would take "
            f"{total / 2**30:,.1f} GiB, which exceeds the limit of {limits.MAX_STACK_BYTES / 2**30:g} GiB; {advice}"
        )
