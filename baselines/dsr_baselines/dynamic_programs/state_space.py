"""The states of all queues at once, under a cap for each kind of service: how many there are, and their numbers."""

import math
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from dsr_baselines.dynamic_programs.axis_groups import SlotOffers, group_axes
from dsr_baselines.dynamic_programs.histograms import build_axis, count_histograms
from dsr_gym.simulation.model_arrays import ModelArrays
from dsr_gym.support import limits
from dsr_gym.support.arrays import Bools, Ints
from dsr_gym.support.kernels.compilation import in_place_kernel

# A dynamic program of this size takes seconds to solve, and one of the largest takes minutes.
MODEST_STATES = 1_000_000
_MOST_STATES = 10_000_000
# The memory for a state's working values, and for an entry of a sparse service matrix.
_BYTES_FOR_A_STATE = 24
_BYTES_FOR_AN_ENTRY = 12


def longest_queues(model: ModelArrays, caps: Ints) -> Ints:
    """The longest queue that each kind's states hold. A kind with the cap 0 needs no states."""
    return np.where(caps > 0, np.maximum(caps, model.initial), 0)


def axis_sizes(model: ModelArrays, caps: Ints) -> list[int]:
    tops = longest_queues(model, caps)
    return [count_histograms(count, top) for count, top in zip(model.count.tolist(), tops.tolist(), strict=True)]


def count_states(model: ModelArrays, caps: Ints) -> int:
    return math.prod(axis_sizes(model, caps))


def describe_count(states: int) -> str:
    """Write out a count, which may be too large for a float."""
    if states < 10**9:
        return f"{states:,}"
    return f"{Decimal(states):.1e}".replace("+", "")


def state_budget(model: ModelArrays, max_states: int | None) -> int:
    """The most states that could fit. A `max_states` of None allows as many as one table holds."""
    return min(max_states or _MOST_STATES, int(_table_bytes(max_states) / model.horizon))


def _table_bytes(max_states: int | None) -> float:
    """The memory that one table may take. A budget above the modest one is the user's word that there is more."""
    return limits.MAX_TABLE_BYTES * max((max_states or 0) / MODEST_STATES, 1)


def obstacle(model: ModelArrays, caps: Ints, max_states: int | None) -> str | None:
    """Why the dynamic program with these caps does not fit, or None. Nothing is allocated."""
    sizes = axis_sizes(model, caps)
    states = math.prod(sizes)
    if states > (budget := max_states or _MOST_STATES):
        return f"{describe_count(states)} states, more than the budget of {budget:,}"
    moves = np.where(model.count == 1, 1, model.count + longest_queues(model, caps))
    entries = float(np.array(sizes, dtype=float) @ (np.count_nonzero(model.capacity, axis=0) * moves))
    decision_bytes = states * model.horizon * slot_type(caps).itemsize
    memory = max(decision_bytes, _BYTES_FOR_A_STATE * states, _BYTES_FOR_AN_ENTRY * entries)
    if memory > _table_bytes(max_states):
        return f"{describe_count(states)} states over {model.horizon:,} periods, a table of {memory / 2**30:,.1f} GiB"
    return None


def slot_type(slots_by_kind: Ints) -> np.dtype[np.unsignedinteger]:
    """The smallest integer type that holds every slot."""
    return np.min_scalar_type(int(slots_by_kind.sum()))


class Layout(NamedTuple):
    """How states are numbered and decisions stored. A decision is a *slot*: 0 for none, else one kind at one length.

    Attributes:
        members: the services in order of kind; those of kind k begin at `member_starts[k]`.
        tops, strides: each kind's longest queue, and the step between its histograms in a state's number.
        terms: each kind's `HistogramAxis.terms` times its stride, from `term_starts[k]` on.
        first_slot, slot_kind: each kind's slot for an empty queue, and each slot's kind.
    """

    members: Ints
    member_starts: Ints
    tops: Ints
    strides: Ints
    terms: Ints
    term_starts: Ints
    first_slot: Ints
    slot_kind: Ints


class StateSpace:
    """The numbered states and decisions when each kind is recommended at queue lengths below its cap.

    Attributes:
        lenient: the kinds that may also be recommended at their cap. The customer pays, and the queue stays as it is.
        axes, groups: the axis of each kind that has one, and the same in groups. The innermost come first.
    """

    def __init__(self, model: ModelArrays, caps: Ints, lenient: Bools | None = None) -> None:
        self.model = model
        self.caps = caps
        self.lenient = np.zeros(len(caps), dtype=bool) if lenient is None else lenient
        sizes = np.array(axis_sizes(model, caps))
        self.size = int(sizes.prod())
        order = np.argsort(-sizes, kind="stable")
        strides = np.empty_like(sizes)
        strides[order] = np.cumprod(sizes[order]) // sizes[order]
        self.axes = {k: build_axis(model, k, int(caps[k]), self.lenient[k]) for k in order.tolist() if caps[k]}
        terms = [(self.axes[k].terms * strides[k]).ravel() for k in sorted(self.axes)]
        tops = longest_queues(model, caps)
        slots_by_kind = caps + self.lenient
        self.slot_type = slot_type(slots_by_kind)
        self.layout = Layout(
            members=np.argsort(model.kind, kind="stable"),
            member_starts=np.r_[0, np.cumsum(model.count)],
            tops=tops,
            strides=strides,
            terms=np.concatenate([np.zeros(0, np.int64), *terms]),
            term_starts=np.r_[0, np.cumsum(tops * (model.count + 1))],
            first_slot=np.r_[1, 1 + np.cumsum(slots_by_kind)],
            slot_kind=np.r_[0, np.repeat(np.arange(len(caps)), slots_by_kind)],
        )
        first_slot = self.layout.first_slot
        kinds = self.layout.slot_kind
        self.groups = group_axes(list(self.axes.values()), [first_slot[k] for k in self.axes])
        self._slot_lengths = np.maximum(np.arange(len(kinds)) - first_slot[kinds], 0)
        self._slot_joining = model.joining(int(caps.max()) + 1)[self._slot_lengths, kinds]
        # A lenient kind with the cap 0 offers the same in every state, as recommending nothing does.
        self._stateless_slots = np.r_[0, first_slot[:-1][self.lenient & (caps == 0)]]

    def offers(self, period: int, price: float = 0.0) -> SlotOffers:
        """What each slot offers in this period. `price` is earned by recommending nothing."""
        reward = self.model.expected_rewards.table[period, self._slot_lengths, self.layout.slot_kind]
        reward[0] = price
        fallback = int(self._stateless_slots[reward[self._stateless_slots].argmax()])
        return SlotOffers(reward=reward, chance=self.model.arrival[period] * self._slot_joining, fallback=fallback)

    def numbers(self, queues: Ints) -> Ints:
        """The state of each row of queues. One past the longest that the states hold counts as that long."""
        numbers = np.zeros(len(queues), np.int64)
        _add_state_numbers(self.layout, queues, numbers)
        return numbers

    def actions(self, slots: Ints, queues: Ints) -> Ints:
        """The action that each slot stands for, at its row of queues."""
        actions = np.zeros(len(slots), np.int64)
        _lift_to_services(self.layout, slots, queues, actions)
        return actions


@in_place_kernel
def _add_state_numbers(layout: Layout, queues: Ints, numbers: Ints) -> None:
    members = layout.members
    member_starts = layout.member_starts
    tops = layout.tops
    strides = layout.strides
    terms = layout.terms
    term_starts = layout.term_starts
    for k in range(len(tops)):
        first = member_starts[k]
        count = member_starts[k + 1] - member_starts[k]
        top = tops[k]
        if count == 1 and top:
            for b in range(len(queues)):
                numbers[b] += strides[k] * min(queues[b, np.uint64(members[first])], top)
            continue
        lowest = members[first]
        side_by_side = members[first + count - 1] == lowest + count - 1
        for q in range(1, top + 1):
            for b in range(len(queues)):
                at_least_q = 0
                if side_by_side:
                    # Without the look-up, this compiles to vector instructions.
                    for j in range(np.uint64(lowest), np.uint64(lowest + count)):
                        at_least_q += queues[b, j] >= q
                else:
                    for m in range(first, first + count):
                        at_least_q += queues[b, members[m]] >= q
                numbers[b] += terms[term_starts[k] + (q - 1) * (count + 1) + at_least_q]


@in_place_kernel
def _lift_to_services(layout: Layout, slots: Ints, queues: Ints, actions: Ints) -> None:
    """Fill in `actions`: the first service of the slot's kind with the slot's queue length, as in the paper."""
    members = layout.members
    member_starts = layout.member_starts
    first_slot = layout.first_slot
    slot_kind = layout.slot_kind
    for b in range(len(slots)):
        if slots[b]:
            k = slot_kind[slots[b]]
            for m in range(member_starts[k], member_starts[k + 1]):
                if queues[b, members[m]] == slots[b] - first_slot[k]:
                    actions[b] = members[m] + 1
                    break
