"""Bracketing the optimum between two dynamic programs on the same states, and raising their caps where that pays.

The lower program never recommends a service at its cap. The upper one may: the customer pays, and the queue stays as it
is. docs/methods.md proves that the optimum lies between them.
"""

import math
import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from dsr_baselines.dynamic_programs.backward_induction import CappedProgram
from dsr_baselines.dynamic_programs.cap_use import revenue_at_caps
from dsr_baselines.dynamic_programs.forecast import forecast_gap
from dsr_baselines.dynamic_programs.queue_cutoffs import losses_at
from dsr_baselines.dynamic_programs.single_service import TINY
from dsr_baselines.dynamic_programs.state_space import StateSpace, count_states, obstacle, state_budget
from dsr_gym.simulation.model_arrays import ModelArrays
from dsr_gym.support.arrays import Bools, Floats, Ints
from dsr_gym.support.wording import counted

# A bracket this narrow counts as the optimum in scores.
CLOSED_GAP = 1e-6
# Each round has at least this many times the states of the last, while they fit.
_GROWTH = 2
# A cap that has just been raised is guessed to keep this share of its use.
_USE_LEFT = 0.003
# States times periods that take a fraction of a second. No search is given up within them.
QUICK_WORK = 5_000_000
# An upper program with a larger table of decisions is not kept for the next round.
_BYTES_KEPT = 2**28
# A bracket is described as if it were at least this share of its value wide.
_NARROWEST_SHOWN = 1e-13


@dataclass(frozen=True)
class Bracket:
    """Two dynamic programs on the same states, between whose values the optimum lies.

    Attributes:
        lenient: the kinds that the upper program recommends at their caps. The others have reached their cut-offs.
        value: the lower program's, which its policy earns.
        upper_bound: the upper program's value, plus `cutoff_loss`, the most that the cut-offs lose.
        seconds: the time that the search took up to here.
        quick: a wider bracket that is much quicker to solve again, if this one is slow and is not closed.
    """

    caps: Ints
    lenient: Bools
    n_states: int
    value: float
    upper_bound: float
    cutoff_loss: float
    seconds: float
    quick: "Bracket | None" = None

    def to_dict(self) -> dict[str, Any]:
        """Convert to plain data, for JSON."""
        arrays = {"caps": self.caps.tolist(), "lenient": self.lenient.tolist()}
        return vars(self) | arrays | {"quick": self.quick and self.quick.to_dict()}

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> "Bracket":
        arrays = {"caps": np.array(data["caps"], np.int64), "lenient": np.array(data["lenient"], bool)}
        return cls(**data | arrays | {"quick": data["quick"] and cls.from_dict(data["quick"])})

    @property
    def gap(self) -> float:
        """The width, as a share of `value`."""
        width = self.upper_bound - self.value
        if self.value > 0:
            return width / self.value
        return math.inf if width > 0 else 0.0

    @property
    def proven_share(self) -> float:
        """The share of the optimum that the lower program's policy is proven to earn."""
        return 1 / (1 + self.gap)

    @property
    def closed(self) -> bool:
        return self.gap <= CLOSED_GAP

    def describe(self) -> str:
        """Say where the optimum lies. Both ends are rounded outwards, with digits enough to show the gap."""
        width = max(self.upper_bound - self.value, _NARROWEST_SHOWN * self.value, TINY)
        places = max(2 - math.floor(math.log10(width)), 1)
        low = math.floor(self.value * 10**places)
        high = math.ceil(self.upper_bound * 10**places)
        ends = f"{low / 10**places:.{places}f} and {high / 10**places:.{places}f}"
        return f"{counted(self.n_states, 'state')} put the optimum between {ends}"


def least_caps(model: ModelArrays, cutoffs: Ints) -> Ints:
    """The caps to start from. Where a curve rises, a shorter queue is no advantage, and only the cut-off will do."""
    caps = np.zeros_like(cutoffs)
    rising = model.kind[list(model.rising)]
    caps[rising] = cutoffs[rising]
    return caps


class CapSearch:
    """Ever narrower brackets, from `caps` on, which must fit. No cap exceeds its cut-off.

    Attributes:
        history: the bracket of each round.
        lower: the latest round's lower program.

    With `start`, the queues are these and not the initial ones, and the bracket is as wide as that of any first action.
    """

    def __init__(
        self, model: ModelArrays, caps: Ints, cutoffs: Ints, max_states: int | None, start: Ints | None = None
    ) -> None:
        self._model = model
        self._cutoffs = cutoffs
        self._max_states = max_states
        self._start = start
        self.history: list[Bracket] = []
        self._began = time.perf_counter()
        self._solve(self._over_initial_queues(caps))

    @property
    def bracket(self) -> Bracket:
        return self.history[-1]

    @property
    def work(self) -> int:
        return self.bracket.n_states * self._model.horizon

    def worth_pursuing(self, gap: float) -> bool:
        return self.bracket.gap > gap and self.may_reach(gap)

    def may_reach(self, gap: float) -> bool:
        """Whether the bracket may narrow to `gap`, by a generous forecast from the rounds so far."""
        if self.work < QUICK_WORK or not obstacle(self._model, self._cutoffs, self._max_states):
            return True
        rounds = [(bracket.n_states, bracket.gap) for bracket in self.history]
        return forecast_gap(rounds, state_budget(self._model, self._max_states)) <= gap

    def raise_caps(self) -> bool:
        """Solve one more round. Returns False if no cap that is of use can be raised within the budget."""
        caps = self.higher_caps()
        if (caps == self.bracket.caps).all():
            return False
        del self.lower
        self._solve(caps)
        return True

    def _solve(self, caps: Ints) -> None:
        """Solve both programs with these caps, and add their bracket to the history."""
        model = self._model
        lenient = caps < self._cutoffs
        # The upper program goes first, so that only one large table of decisions is held at a time.
        upper_values = self._solve_upper(caps, lenient)
        self.lower = CappedProgram(StateSpace(model, caps), self._start)
        excess = 0.0 if upper_values is None else float((upper_values - self._compared(self.lower)).max(initial=0))
        loss = float(losses_at(model, caps)[~lenient].sum())
        bracket = Bracket(
            caps=caps,
            lenient=lenient,
            n_states=self.lower.n_states,
            value=self.lower.value,
            upper_bound=self.lower.value + excess + loss,
            cutoff_loss=loss,
            seconds=time.perf_counter() - self._began,
        )
        self.history.append(bracket)

    def _solve_upper(self, caps: Ints, lenient: Bools) -> Floats | None:
        """Solve the upper program and return its values; None if it is the same as the lower one."""
        self._upper: CappedProgram | None = None
        self._use = np.zeros(len(caps))
        if not lenient.any():
            return None
        upper = self._upper = CappedProgram(StateSpace(self._model, caps, lenient), self._start)
        if upper.slots.nbytes > _BYTES_KEPT:
            self._use_of_caps()
        return self._compared(upper)

    def _use_of_caps(self) -> Floats:
        """What the upper program earns at each cap. Only a further round needs it."""
        if self._upper:
            self._use = revenue_at_caps(self._upper, any_first_action=self._start is not None)
            self._upper = None
        return self._use

    def _compared(self, program: CappedProgram) -> Floats:
        """The values on which the two programs are compared: the start's, or with `start` each first action's."""
        return np.array([program.value]) if self._start is None else program.first_values

    def higher_caps(self) -> Ints:
        """The next round's caps: raised where the upper program earns most, for the states that they cost."""
        bracket = self.bracket
        use = self._use_of_caps()
        caps = self._raised_by(use)
        if use.any() and (caps == bracket.caps).all():
            # Those do not fit, and they hide the use of the others. What those could lose at most stands in.
            return self._raised_by(losses_at(self._model, caps) * bracket.lenient)
        return caps

    def _raised_by(self, use: Floats) -> Ints:
        """Raise one cap at a time, by its `use` for its cost, until the states have grown enough or none fits."""
        model = self._model
        caps = self.bracket.caps
        use = use.copy()
        while use.max() > 0 and count_states(model, caps) < _GROWTH * self.bracket.n_states:
            log_growth = np.log1p(model.count / (caps + 1))
            kind = (use / log_growth).argmax()
            raised = self._over_initial_queues(caps + (np.arange(len(caps)) == kind))
            if obstacle(model, raised, self._max_states):
                use[kind] = 0
                continue
            caps = raised
            use[kind] *= _USE_LEFT if caps[kind] < self._cutoffs[kind] else 0
        return caps

    def _over_initial_queues(self, caps: Ints) -> Ints:
        """Lift each positive cap to its kind's initial queue, but not past its cut-off.

        A kind that has states at all has them up to its initial queue, so a lower cap would save none.
        """
        return np.where(caps > 0, np.maximum(caps, np.minimum(self._model.initial, self._cutoffs)), 0)
