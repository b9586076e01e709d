"""The random generators of environments that a trainer does not seed."""

import os
import weakref
from typing import Any

import numpy as np

from dsr_gym.simulation.seed_ranges import Purpose, derive_seed


class GeneratorSource:
    """Creates generators that are equal in every run, and differ between a task and its copies in other processes.

    Args:
        copy_path: the index of each copy on the way from the original, for which it is empty.
    """

    def __init__(self, seed: int, copy_path: tuple[int, ...] = ()) -> None:
        self._seed = seed
        self._reseed(copy_path)
        _SOURCES.add(self)

    def _reseed(self, copy_path: tuple[int, ...]) -> None:
        self._copy_path = copy_path
        self._copy_count = 0
        self.generator = np.random.default_rng([derive_seed(self._seed, Purpose.POLICY), *copy_path])

    def spawn_generator(self) -> np.random.Generator:
        return self.generator.spawn(1)[0]

    def __reduce__(self) -> tuple[Any, ...]:
        self._copy_count += 1
        return GeneratorSource, (self._seed, (*self._copy_path, self._copy_count))


def _count_fork() -> None:
    for source in _SOURCES:
        source._copy_count += 1


def _reseed_after_fork() -> None:
    for source in _SOURCES:
        source._reseed((*source._copy_path, source._copy_count))


_SOURCES: weakref.WeakSet[GeneratorSource] = weakref.WeakSet()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_count_fork, after_in_child=_reseed_after_fork)
