"""Several kinds' axes taken as one, so that a pass over all states does the work of several while they are in cache.

An array by state has the shape (outer, group, inner). Its *rows* are the group's own states. Serving and deciding are
lists of operations between two rows, and each operation runs along many *lanes* of the other two dimensions at once.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dsr_baselines.dynamic_programs.histograms import HistogramAxis
from dsr_gym.support.arrays import Array, Floats, Ints, aligned
from dsr_gym.support.kernels.compilation import in_place_kernel, kernel_part

# The innermost group grows to at least this many rows, so that the others have lanes enough.
_LEAST_INNER_ROWS = 128
_MOST_ROWS = 64
_LANES = 1024
_TRANSPOSED_LANES = 128
_ROWS_IN_A_STRIP = 8


class ServiceSteps(NamedTuple):
    """Operations between rows, which are applied in order and in place.

    Row `rows[i]` becomes `kept[i]` times itself plus `weights[i]` times row `others[i]`.
    """

    rows: Ints
    others: Ints
    kept: Floats
    weights: Floats


class Choices(NamedTuple):
    """The decisions open in each row.

    In row h, slot `slots[i]` may be chosen, and a join leads to row `targets[i]`; i from `starts[h]` on.
    """

    starts: Ints
    slots: Ints
    targets: Ints


class Lanes(NamedTuple):
    """A range of lanes: of every `block` neighbouring ones, those from `first` to below `last`."""

    block: int
    first: int
    last: int


class AxisGroup(NamedTuple):
    """Neighbouring axes taken as one. It has `rows` states, which lie `inner` apart in an array by state."""

    rows: int
    inner: int
    service: ServiceSteps
    choices: Choices

    @property
    def lanes(self) -> Lanes:
        return Lanes(block=self.inner, first=0, last=self.inner)


class SlotOffers(NamedTuple):
    """One period's expected reward and chance of a join, by slot; and the best slot that needs no state."""

    reward: Floats
    chance: Floats
    fallback: int


class Tiles(NamedTuple):
    """A part of the values, the gains and the slots; or room for one."""

    values: Floats
    gain: Floats
    slots: Array


def group_axes(axes: Sequence[HistogramAxis], first_slots: Sequence[int]) -> list[AxisGroup]:
    """Combine neighbouring axes into groups. Both go from the innermost outwards."""
    groups: list[AxisGroup] = []
    begin = 0
    inner = 1
    while begin < len(axes):
        end = begin + 1
        rows = axes[begin].size
        while end < len(axes) and (rows * axes[end].size <= _MOST_ROWS or (not groups and rows < _LEAST_INNER_ROWS)):
            rows *= axes[end].size
            end += 1
        groups.append(_combine(axes[begin:end], first_slots[begin:end], inner))
        begin = end
        inner *= rows
    return groups


def _combine(axes: Sequence[HistogramAxis], first_slots: Sequence[int], inner: int) -> AxisGroup:
    """The group of these axes, with each one's service steps and choices repeated for all states of the others."""
    rows = math.prod(axis.size for axis in axes)
    # Services that never serve have no steps at all.
    no_rows = np.zeros(0, np.int32)
    steps = [ServiceSteps(rows=no_rows, others=no_rows, kept=np.zeros(0), weights=np.zeros(0))]
    choices = []
    stride = 1
    for axis, first_slot in zip(axes, first_slots, strict=True):
        # The group's row for each state of this axis, beside each state of its other axes.
        row_of = np.arange(rows, dtype=np.int32).reshape(-1, axis.size, stride).swapaxes(0, 1).reshape(axis.size, -1)
        repeats = row_of.shape[1]
        for own in map(_in_place, reversed(axis.stages)):
            repeated = ServiceSteps(
                rows=row_of[own.rows].ravel(),
                others=row_of[own.others].ravel(),
                kept=own.kept.repeat(repeats),
                weights=own.weights.repeat(repeats),
            )
            steps.append(repeated)
        joins = axis.joins
        own_slots = (first_slot + joins.levels).repeat(repeats)
        choices.append((row_of[joins.sources].ravel(), own_slots, row_of[joins.targets].ravel()))
        stride *= axis.size
    sources, slots, targets = map(np.concatenate, zip(*choices, strict=True))
    order = np.argsort(sources, kind="stable")
    starts = np.searchsorted(sources[order], np.arange(rows + 1))
    service = ServiceSteps(*map(np.concatenate, zip(*steps, strict=True)))
    return AxisGroup(
        rows=rows,
        inner=inner,
        service=service,
        choices=Choices(starts=starts, slots=slots[order], targets=targets[order]),
    )


def _in_place(stage: sparse.csr_array) -> ServiceSteps:
    """A service matrix as steps that work in place.

    Service only ever lowers a state's number. So from the top down, each row reads rows that are still unchanged.
    """
    stage.sum_duplicates()
    sources = np.arange(stage.shape[0], dtype=stage.indices.dtype).repeat(np.diff(stage.indptr))
    moves = np.flatnonzero(stage.indices < sources)[::-1]
    rows = sources[moves]
    others = stage.indices[moves]
    weights = stage.data[moves]
    first_of_row = np.diff(rows, prepend=-1) != 0
    kept = np.where(first_of_row, stage.diagonal()[rows], 1.0)
    return ServiceSteps(rows, others, kept, weights)


def tiles_for(groups: Sequence[AxisGroup], size: int, slot_type: np.dtype[np.unsignedinteger]) -> Tiles:
    """Room for one thread to transpose a part of the innermost group."""
    cells = min(groups[0].rows * _TRANSPOSED_LANES, size) if groups else 0
    return Tiles(
        values=aligned(np.zeros(cells)), gain=aligned(np.zeros(cells)), slots=aligned(np.zeros(cells, slot_type))
    )


@in_place_kernel
def serve(group: AxisGroup, lanes: Lanes, values: Floats, tile: Floats, forwards: bool) -> None:
    """Average values over the group's service step; or, `forwards`, move a distribution of the states through it.

    Only the `lanes` change. The innermost group always takes all of its own.
    """
    rows = group.rows
    inner = group.inner
    service = group.service
    # The innermost group has no lanes beside it in memory, until a tile is transposed.
    innermost = inner == 1
    block = len(tile) if innermost else rows * inner
    for outer in range(0, len(values), block):
        stride = min(block, len(values) - outer) // rows
        if innermost:
            _transpose(values[outer:], rows, stride, tile)
            lanes = Lanes(stride, 0, stride)
        part = tile if innermost else values[outer:]
        for begin in range(0, stride, lanes.block):
            for at in range(lanes.first, lanes.last, _LANES):
                _serve_tile(service, part, begin + at, stride, min(_LANES, lanes.last - at), forwards)
        if innermost:
            _transpose(tile, stride, rows, values[outer:])


@in_place_kernel
def decide(
    group: AxisGroup, lanes: Lanes, offers: SlotOffers, after: Floats, gain: Floats, slots: Array, tiles: Tiles
) -> None:
    """Keep, in every state, the group's choice that gains more than the best so far. The innermost group goes first."""
    rows = group.rows
    inner = group.inner
    choices = group.choices
    innermost = inner == 1
    least_gain = offers.reward[offers.fallback]
    block = len(tiles.values) if innermost else rows * inner
    for outer in range(0, len(after), block):
        stride = min(block, len(after) - outer) // rows
        part = Tiles(after[outer:], gain[outer:], slots[outer:])
        if innermost:
            _transpose(part.values, rows, stride, tiles.values)
            for i in range(block):
                tiles.gain[i] = least_gain
                tiles.slots[i] = offers.fallback
            lanes = Lanes(stride, 0, stride)
        for begin in range(0, stride, lanes.block):
            for at in range(lanes.first, lanes.last, _LANES):
                width = min(_LANES, lanes.last - at)
                _decide_tile(choices, offers, tiles if innermost else part, begin + at, stride, width)
        if innermost:
            _transpose(tiles.gain, stride, rows, part.gain)
            _transpose(tiles.slots, stride, rows, part.slots)


@kernel_part
def _transpose(source: Array, width: int, height: int, result: Array) -> None:
    """Transpose `source` into `result`, a strip of rows at a time.

    A whole column of a table whose width is a power of two does not fit the cache.
    """
    across = np.uint64(width)
    down = np.uint64(height)
    strip = np.uint64(_ROWS_IN_A_STRIP)
    whole_strips = down - down % strip
    for top in range(np.uint64(0), whole_strips, strip):
        for x in range(across):
            for y in range(strip):
                result[x * down + top + y] = source[(top + y) * across + x]
    for y in range(whole_strips, down):
        for x in range(across):
            result[x * down + y] = source[y * across + x]


@kernel_part
def _serve_tile(service: ServiceSteps, tile: Floats, at: int, stride: int, lanes: int, forwards: bool) -> None:
    """Apply the service steps to `lanes` lanes from `at` on; or, `forwards`, their transpose."""
    rows = service.rows
    others = service.others
    kept = service.kept
    weights = service.weights
    for number in range(len(rows)):
        i = np.uint64(len(rows) - 1 - number if forwards else number)
        row = np.uint64(at + rows[i] * stride)
        other = np.uint64(at + others[i] * stride)
        keep = kept[i]
        weight = weights[i]
        if forwards:
            for lane in range(np.uint64(lanes)):
                tile[other + lane] += weight * tile[row + lane]
                tile[row + lane] *= keep
        else:
            for lane in range(np.uint64(lanes)):
                tile[row + lane] = keep * tile[row + lane] + weight * tile[other + lane]


@kernel_part
def _decide_tile(choices: Choices, offers: SlotOffers, tiles: Tiles, begin: int, stride: int, lanes: int) -> None:
    """Keep the best choice in each state of a tile. Of equal gains the lowest slot wins, whatever the axes' order."""
    starts = choices.starts
    slots = choices.slots
    targets = choices.targets
    reward = offers.reward
    chance = offers.chance
    after = tiles.values
    best = tiles.gain
    best_slots = tiles.slots
    for h in range(len(starts) - 1):
        row = np.uint64(begin + h * stride)
        first = np.uint64(starts[h])
        last = np.uint64(starts[h + 1])
        # A choice at its cap leaves the state as it is, so only the one of those that pays most can win.
        staying = 0
        most = -np.inf
        for i in range(first, last):
            pays = reward[slots[i]]
            if targets[i] == h and (pays > most or (pays == most and slots[i] < staying)):
                staying = slots[i]
                most = pays
        for i in range(first, last):
            if targets[i] == h and slots[i] != staying:
                continue
            slot = best_slots.dtype.type(slots[i])
            target = np.uint64(begin + targets[i] * stride)
            now = reward[slot]
            joining = chance[slot]
            for lane in range(np.uint64(lanes)):
                at = row + lane
                gain = now + joining * (after[target + lane] - after[at])
                so_far = best[at]
                chosen = best_slots[at]
                unless_better = min(chosen, slot) if gain == so_far else chosen
                best[at] = max(so_far, gain)
                best_slots[at] = slot if gain > so_far else unless_better
