"""Passes over all states, divided among threads.

Each state gets the same operations in the same order however the work is divided, so no result depends on the number
of threads. They are Python's own and end with the solution, since numba's can clash with torch's and with a fork.
"""

import itertools
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import NamedTuple, Self, TypeVar

from dsr_baselines.dynamic_programs.axis_groups import AxisGroup, Lanes, SlotOffers, Tiles, decide, serve, tiles_for
from dsr_baselines.dynamic_programs.state_space import StateSpace
from dsr_baselines.dynamic_programs.threads import thread_count
from dsr_gym.support.arrays import Array, Floats
from dsr_gym.support.kernels.compilation import Specialised

Piece = TypeVar("Piece")

# With fewer states, waking a thread takes about as long as its work.
_LEAST_STATES_FOR_A_THREAD = 100_000
_MOST_THREADS = 8
# A thread takes about this many states through several groups at once, while they are in its cache.
_PIECE = 131_072
_LEAST_BLOCKS = 8
_LEAST_LANES = 1024


class _Stage(NamedTuple):
    """A group with its own way into the kernels, since groups differ in the types of their arrays."""

    group: AxisGroup
    serve: Specialised
    decide: Specialised


class Sweeps:
    """The passes over one state space, as a context manager that holds their threads.

    The states form a table in which the inner groups vary along a row, or *block*. For those groups the table is
    divided into slabs of whole blocks, and for the outer groups into strips of columns.
    """

    def __init__(self, space: StateSpace) -> None:
        threads = max(min(thread_count(), _MOST_THREADS, space.size // _LEAST_STATES_FOR_A_THREAD), 1)
        self._pool = ThreadPoolExecutor(threads)
        self._tiles = [tiles_for(space.groups, space.size, space.slot_type) for _ in range(threads)]
        inner = max(sum(group.rows * group.inner * _LEAST_BLOCKS <= space.size for group in space.groups), 1)
        stages = [_Stage(group=group, serve=Specialised(serve), decide=Specialised(decide)) for group in space.groups]
        self._inner = stages[:inner]
        self._outer = stages[inner:]
        block = self._outer[0].group.inner if self._outer else space.size
        pieces = max(space.size // _PIECE // threads, 1)
        self._slabs = [slice(block * a, block * b) for a, b in _divided(space.size // block, threads * pieces)]
        strips = threads * min(pieces, max(block // _LEAST_LANES // threads, 1))
        self._strips = [Lanes(block, first, last) for first, last in _divided(block, strips)]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._pool.shutdown()

    def step_back(self, offers: SlotOffers, after: Floats, gain: Floats, slots: Array) -> None:
        """Turn the arrays of a `SolvedPeriod` into those of the period before it, which has these `offers`."""

        def serve_outer(strip: Lanes, tiles: Tiles) -> None:
            columns = slice(strip.first, strip.last)
            after.reshape(-1, strip.block)[:, columns] += gain.reshape(-1, strip.block)[:, columns]
            for stage in reversed(self._outer):
                stage.serve.call(stage.group, strip, after, tiles.values, False)

        def serve_and_decide_inner(slab: slice, tiles: Tiles) -> None:
            for stage in reversed(self._inner):
                stage.serve.call(stage.group, stage.group.lanes, after[slab], tiles.values, False)
            for stage in self._inner:
                stage.decide.call(stage.group, stage.group.lanes, offers, after[slab], gain[slab], slots[slab], tiles)

        def decide_outer(strip: Lanes, tiles: Tiles) -> None:
            for stage in self._outer:
                stage.decide.call(stage.group, strip, offers, after, gain, slots, tiles)

        self._on_threads(serve_outer, self._strips)
        self._on_threads(serve_and_decide_inner, self._slabs)
        if self._outer:
            self._on_threads(decide_outer, self._strips)
        if not self._inner:
            gain[0] = offers.reward[offers.fallback]
            slots[0] = offers.fallback

    def serve_forwards(self, chances: Floats) -> None:
        """Move a distribution of the states through the service step."""

        def outer(strip: Lanes, tiles: Tiles) -> None:
            for stage in self._outer:
                stage.serve.call(stage.group, strip, chances, tiles.values, True)

        def inner(slab: slice, tiles: Tiles) -> None:
            for stage in self._inner:
                stage.serve.call(stage.group, stage.group.lanes, chances[slab], tiles.values, True)

        self._on_threads(inner, self._slabs)
        self._on_threads(outer, self._strips)

    def _on_threads(self, work: Callable[[Piece, Tiles], None], pieces: Sequence[Piece]) -> None:
        """Do `work` on every piece. Each thread takes the next when it is free, so that a busy core delays nobody."""
        if len(self._tiles) == 1:
            for piece in pieces:
                work(piece, self._tiles[0])
            return
        waiting = iter(pieces)

        def take_pieces(tiles: Tiles) -> None:
            for piece in waiting:
                work(piece, tiles)

        others: list[Future[None]] = []
        # No thread can be started once the main one has ended. This one then takes all the pieces.
        with suppress(RuntimeError):
            others.extend(self._pool.submit(take_pieces, tiles) for tiles in self._tiles[1:])
        take_pieces(self._tiles[0])
        for other in others:
            if not other.cancel():
                other.result()


def _divided(total: int, parts: int) -> list[tuple[int, int]]:
    """The ends of nearly equal parts, none of which is empty."""
    return list(itertools.pairwise(sorted({total * part // parts for part in range(parts + 1)})))
