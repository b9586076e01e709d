"""What a model's wrappers did in training to its observations and its actions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dsr_gym.scenario.observations import ELAPSED_COLUMN
from dsr_gym.support.arrays import Array, Bools, Ints

REMEDY = "return a policy with `applies_wrappers = True` whose predict makes the same change and calls the model"
NEEDS_SCENARIO = "this model sees the scenario's parameters; name the scenario when you load it"


class Stack(NamedTuple):
    """A stage that keeps the latest observations of an episode.

    Attributes:
        padding: stands for the frames before the first; None if the first is repeated.
        axis: the axis of a batch along which the frames are joined; None if they get a new one.
    """

    frames: int
    padding: Array | float | None
    axis: int | None = None

    def pushed(self, stack: Array | None, frame: Array, starting: Bools) -> Array:
        """The next stack, of shape (batch, frames, ...), with the newest frame last."""
        newest = frame[:, None]
        earlier = np.repeat(newest, self.frames - 1, axis=1)
        if self.padding is not None:
            earlier[:] = self.padding
        if stack is not None:
            earlier[~starting] = stack[~starting, 1:]
        return np.concatenate([earlier, newest], axis=1)

    def joined(self, stack: Array) -> Array:
        """A stack as the model sees it, with its frames joined along `axis`."""
        return stack if self.axis is None else np.concatenate(list(stack.swapaxes(0, 1)), axis=self.axis)


Stage = Stack | Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Preparation:
    """The way from a batch of plain observations to the model, and from its actions back.

    Attributes:
        stages: one for each wrapper that changes observations, beginning with the innermost.
        actions: the environment's action for each action of the model. Only zips of version 0.4 have such a table.
    """

    stages: tuple[Stage, ...] = ()
    actions: Ints | None = None

    @property
    def is_needed(self) -> bool:
        return bool(self.stages) or self.actions is not None

    @property
    def has_stacks(self) -> bool:
        return any(isinstance(stage, Stack) for stage in self.stages)

    def observe(self, batch: Array, stacks: Sequence[Array], starting: Bools) -> tuple[Array, list[Array]]:
        """What the model sees, and the `stacks` for the next call. The first call has none."""
        earlier = iter(stacks)
        pushed = []
        for stage in self.stages:
            if isinstance(stage, Stack):
                pushed.append(stage.pushed(next(earlier, None), batch, starting))
                batch = stage.joined(pushed[-1])
            else:
                batch = stage(batch)
        return batch, pushed

    def act(self, actions: Array) -> Array:
        """What the environment gets for these actions of the model."""
        return actions if self.actions is None else self.actions[actions]


def reshape_batch(batch: Array, shape: tuple[int, ...]) -> Array:
    return batch.reshape(len(batch), *shape)


def are_plain(observations: Array) -> bool:
    """Whether `DSR-v0` can give these: whole queue lengths, a share of the horizon, and a flag."""
    counts = np.delete(observations, ELAPSED_COLUMN, axis=1)
    whole = counts - np.floor(counts) == 0
    return bool(whole.all() and observations.min() >= 0 and observations[:, ELAPSED_COLUMN:].max() <= 1)
