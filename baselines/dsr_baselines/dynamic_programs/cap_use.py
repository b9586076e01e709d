"""Playing a dynamic program's policy forward, to see how often it makes each decision."""

from typing import NamedTuple

import numpy as np

from dsr_baselines.dynamic_programs.backward_induction import CappedProgram
from dsr_baselines.dynamic_programs.state_space import StateSpace
from dsr_baselines.dynamic_programs.sweeps import Sweeps
from dsr_gym.support.arrays import Array, Floats, Ints, aligned
from dsr_gym.support.kernels.compilation import kernel

# Less probability is dropped, because subnormal numbers are a hundred times slower.
_LEAST_MASS = 1e-60


class _Jumps(NamedTuple):
    """How far a join moves the state's number: for a slot, `table[starts[slot] + histogram]`.

    The histogram is the state's number over `strides[slot]`, modulo `sizes[slot]`.
    """

    starts: Ints
    strides: Ints
    sizes: Ints
    table: Ints


def revenue_at_caps(upper: CappedProgram, any_first_action: bool) -> Floats:
    """What each kind is expected to earn from customers who join it at its cap, (K,)."""
    space = upper.space
    taken = slot_chances(upper, any_first_action)
    earned = np.sum([space.offers(period).reward * chances for period, chances in enumerate(taken)], axis=0)
    last_slots = space.layout.first_slot[1:] - 1
    return np.where(space.lenient, earned[last_slots], 0.0)


def slot_chances(program: CappedProgram, any_first_action: bool = False) -> Floats:
    """The chance of each decision, by period and slot.

    With `any_first_action`, the first period's decision is not the policy's, but each one alike, and is not counted.
    """
    space = program.space
    jumps = _jumps(space)
    pmf = aligned(np.zeros(space.size))
    starts = program.first_states if any_first_action else program.first_states[:1]
    pmf[starts] = 1 / len(starts)
    taken = np.zeros((len(program.slots), len(jumps.starts)))
    with Sweeps(space) as sweeps:
        for period, slots in enumerate(program.slots):
            if period > 0 or not any_first_action:
                taken[period] = _join(jumps, space.offers(period).chance, slots, pmf)
            sweeps.serve_forwards(pmf)
    return taken


def _jumps(space: StateSpace) -> _Jumps:
    n_slots = len(space.layout.slot_kind)
    strides, sizes = np.ones((2, n_slots), np.int64)
    tables = [np.zeros(1, np.int64)] * n_slots
    for kind, axis in space.axes.items():
        joins = axis.joins
        stride = space.layout.strides[kind]
        for level in range(space.caps[kind]):
            slot = space.layout.first_slot[kind] + level
            here = joins.levels == level
            if space.model.count[kind] == 1:
                tables[slot] = np.array([stride])
                continue
            strides[slot] = stride
            sizes[slot] = axis.size
            tables[slot] = np.zeros(axis.size, np.int64)
            tables[slot][joins.sources[here]] = stride * (joins.targets[here] - joins.sources[here])
    return _Jumps(starts=np.cumsum(sizes) - sizes, strides=strides, sizes=sizes, table=np.concatenate(tables))


@kernel
def _join(jumps: _Jumps, chance: Floats, slots: Array, pmf: Floats) -> Floats:
    """Let the customer choose, and return the chance of each slot. From the top down, nobody is moved twice."""
    starts = jumps.starts
    strides = jumps.strides
    sizes = jumps.sizes
    table = jumps.table
    taken = np.zeros(len(chance))
    for state in range(len(pmf) - 1, -1, -1):
        mass = pmf[state] if pmf[state] > _LEAST_MASS else 0.0
        slot = slots[state]
        histogram = state // strides[slot] % sizes[slot] if sizes[slot] > 1 else 0
        taken[slot] += mass
        pmf[state] = mass - mass * chance[slot]
        pmf[np.uint64(state + table[np.uint64(starts[slot] + histogram)])] += mass * chance[slot]
    return taken
