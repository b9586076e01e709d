"""The LP through HiGHS, in the variables x and y − x, which need no rows for x ≤ y."""

import numpy as np
from scipy import sparse

from dsr_baselines.applicability import NotApplicable
from dsr_baselines.dynamic_programs.histograms import service_kernel
from dsr_baselines.dynamic_programs.queue_cutoffs import common_cutoff, cutoffs
from dsr_baselines.dynamic_programs.single_service import ServicePrograms
from dsr_baselines.lp.highs import HighsRunner
from dsr_baselines.lp.solution import cutoff_share, relative_gap, rounded_up
from dsr_gym.simulation.model_arrays import ModelArrays
from dsr_gym.support.arrays import Floats, Ints

MAX_VARIABLES = 150_000
# The first caps lie this far above the initial queues.
_FIRST_HEADROOM = 2


def count_variables(model: ModelArrays, caps: Ints) -> int:
    return model.horizon * int((caps + np.maximum(caps, model.initial) + 1).sum())


def solve_with_highs(model: ModelArrays, tolerance: float, max_work: float) -> tuple[float, float, Floats, Floats]:
    """Solve the LP with HiGHS. Returns the value, bound, prices and θ.

    Value and bound come from our own sweeps, not from HiGHS's objective.

    HiGHS slows sharply with the queue lengths that it is given. So it starts with short ones, and gets more only
    for the kinds whose longer queues beat the prices that it found. It stops short after `max_work`, in rows
    times iterations.
    """
    limit, _ = cutoffs(model, cutoff_share(tolerance))
    caps = np.minimum(model.initial + _FIRST_HEADROOM, limit)
    if (variables := count_variables(model, caps)) > MAX_VARIABLES:
        raise NotApplicable(
            f"the LP has {variables:,} variables or more, and HiGHS is given at most {MAX_VARIABLES:,}; "
            'use method="decomposition"'
        )
    top, loss = common_cutoff(model, cutoff_share(tolerance))
    programs = ServicePrograms(model, top)
    gains = programs.empty()
    lengths = np.arange(1, top + 1)[:, None]
    runner = HighsRunner(max_work)
    while True:
        prices, theta = _solve_capped(programs, caps.tolist(), runner)
        value = programs.repair(theta)
        bound = rounded_up(programs.backward(prices, gains) + loss, model.horizon)
        beats_price = (gains > prices[:, None, None]).any(axis=0)
        wanted = np.where(beats_price, lengths, 0).max(axis=0)
        raised = np.minimum(np.clip(wanted, caps, caps + 1 + caps // 2), limit)
        if (
            relative_gap(value, bound) <= tolerance
            or runner.exhausted
            or (raised == caps).all()
            or count_variables(model, raised) > MAX_VARIABLES
        ):
            return value, bound, prices, theta
        caps = raised


def _solve_capped(programs: ServicePrograms, caps: list[int], runner: HighsRunner) -> tuple[Floats, Floats]:
    """The prices and θ, when each kind is recommended only below its cap."""
    model = programs.model
    horizon = model.horizon
    blocks = [_block(model, k, cap) for k, cap in enumerate(caps)]
    flows, shares, starts, costs = zip(*blocks, strict=True)
    matrix = sparse.vstack([sparse.hstack(shares), sparse.block_diag(flows)], format="csc")
    cost = np.concatenate(costs)
    unit = float(cost.max()) or 1.0
    columns, duals = runner.maximise(matrix, cost / unit, np.concatenate(starts), horizon)
    theta = np.zeros_like(programs.empty())
    block_ends = np.cumsum([len(own_cost) for own_cost in costs])
    columns_by_kind = np.split(np.maximum(columns, 0), block_ends[:-1])
    for k, own in enumerate(columns_by_kind):
        x = own[: horizon * caps[k]].reshape(horizon, caps[k])
        y = x + own[x.size :].reshape(horizon, -1)[:, : caps[k]]
        theta[:, : caps[k], k] = np.divide(x, y, out=np.zeros_like(x), where=y > 0)
    return np.maximum(duals[:horizon], 0) * unit, theta


def _block(model: ModelArrays, k: int, cap: int) -> tuple[sparse.sparray, sparse.sparray, Floats, Floats]:
    """One kind's flow rows, its part of the joint rows, the flows' right side and the objective."""
    horizon = model.horizon
    levels = max(cap, int(model.initial[k])) + 1
    served = service_kernel(model, k, levels).T.tocsc()
    joining = (served[:, 1 : cap + 1] - served[:, :cap]).multiply(model.joining(cap)[None, :, k])
    now = sparse.eye(horizon)
    before = sparse.eye(horizon, k=-1, format="csr")
    picked = sparse.kron(now, np.eye(levels, cap)) - sparse.kron(before, served[:, :cap])
    picked -= sparse.kron(before @ sparse.diags(model.arrival), joining)
    idle = sparse.eye(horizon * levels) - sparse.kron(before, served)
    share = sparse.kron(now, np.full((1, cap), float(model.count[k])))
    start = np.zeros(horizon * levels)
    start[model.initial[k]] = 1
    cost = np.r_[model.count[k] * model.expected_rewards.table[:-1, :cap, k].ravel(), np.zeros(horizon * levels)]
    unshared = sparse.csr_array((horizon, horizon * levels))
    return sparse.hstack([picked, idle]), sparse.hstack([share, unshared]), start, cost
