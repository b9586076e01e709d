"""Queue lengths past which recommending is proven to add next to nothing."""

import numpy as np

from dsr_baselines.dynamic_programs.single_service import ServicePrograms
from dsr_gym.simulation.model_arrays import ModelArrays
from dsr_gym.support.arrays import Floats, Ints

# The share of the optimum that an exact dynamic program may lose by its cut-offs.
EXACT_LOSS = 1e-9
# The even split leaves out the queue lengths whose overflow is at most this share of an empty queue's.
_NEGLIGIBLE_OVERFLOW = 1e-6


def cutoff_losses(model: ModelArrays) -> Floats:
    """The most that the optimum, or the LP, loses if a kind is never recommended from length q on, (W + 1, K).

    With falling curves, a policy can follow a virtual copy of the best one and skip only its joins at q or
    more: its own queues are no longer, so all other customers join and finish as well. With a rising curve
    it can only stop at the first such join, and lose whatever was left to earn.
    """
    reward = model.expected_rewards
    if model.rising:
        return model.count * reward.overflow * (model.horizon * model.revenue.max())
    # No new customer at all is served unless the initial queue is.
    ever_served = model.arrival.sum() * reward.completion[model.initial, np.arange(len(model.kinds))]
    return model.count * model.revenue * np.minimum(reward.overflow * reward.completion, ever_served)


def losses_at(model: ModelArrays, caps: Ints) -> Floats:
    """The most that each kind loses if it is cut off at its cap, (K,)."""
    return cutoff_losses(model)[caps, np.arange(len(caps))]


def even_split_value(model: ModelArrays) -> float:
    """The exact revenue of recommending a random service: a lower bound on the optimum."""
    overflow = model.expected_rewards.overflow
    busy = int((overflow > _NEGLIGIBLE_OVERFLOW * overflow[0]).sum(axis=0).max())
    top = min(max(busy, int(model.initial.max()) + 1), model.expected_rewards.width)
    programs = ServicePrograms(model, top)
    theta = programs.empty()
    theta.fill(1 / model.n_services)
    return programs.repair(theta)


def cutoffs(model: ModelArrays, share: float) -> tuple[Ints, float]:
    """Each kind's cut-off, and the proven loss in revenue, which is at most `share` of the optimum."""
    losses = cutoff_losses(model)
    allowed = share * even_split_value(model) / len(model.kinds)
    caps = np.minimum((losses > allowed).sum(axis=0), model.expected_rewards.width)
    return caps, float(losses[caps, np.arange(len(caps))].sum())


def exact_caps(model: ModelArrays) -> Ints:
    """Each kind's cut-off for an exact dynamic program."""
    return cutoffs(model, EXACT_LOSS)[0]


def cutoffs_within(model: ModelArrays, tolerance: float) -> Ints:
    """The cut-offs for a bracket of this width. Of a loose one, they leave half to the caps below them."""
    return cutoffs(model, tolerance if tolerance <= EXACT_LOSS else tolerance / 2)[0]


def common_cutoff(model: ModelArrays, share: float) -> tuple[int, float]:
    """One cut-off for all kinds, above every initial queue, and its proven loss."""
    caps, _ = cutoffs(model, share)
    top = max(int(caps.max()), int(model.initial.max()) + 1)
    return top, float(cutoff_losses(model)[top].sum())
