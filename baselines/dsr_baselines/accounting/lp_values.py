"""Regret against the LP's value functions, which reach far larger scenarios than the optimum does."""

from typing import NamedTuple, Self

import numpy as np

from dsr_baselines.accounting.totals import Regrets, Totals
from dsr_baselines.lp.solution import LPSolution
from dsr_baselines.policies.price_index import gain_table
from dsr_gym import Scenario
from dsr_gym.evaluation.monte_carlo import Step
from dsr_gym.simulation.model_arrays import ModelArrays, model_of
from dsr_gym.support.arrays import Floats, Ints
from dsr_gym.support.kernels.compilation import kernel


class LPValues:
    """Each service's own value when a recommendation costs `prices`, and the gains that follow from it.

    Under any policy, expected revenue is `bound` minus the expected sum of the regrets. They hold no noise
    from arrivals or service, so they are also the better signal to learn from.
    """

    def __init__(self, model: ModelArrays, prices: Floats) -> None:
        if prices.shape != (model.horizon,) or not (np.isfinite(prices) & (prices >= 0)).all():
            raise ValueError("the prices must be one number of at least 0 for each period")
        self.prices = prices
        self._kind = model.kind
        self._table, self.bound = gain_table(model, prices)

    def gains(self, period: Ints, queues: Ints) -> Floats:
        """Each action's gain, (B, n + 1)."""
        return _look_up(self._table, self._kind, period, queues)

    def regrets(self, period: Ints, queues: Ints, actions: Ints) -> Regrets:
        total, avoidable, chosen, best = _regrets(self._table, self.prices, self._kind, period, queues, actions)
        return Regrets(total, avoidable, chosen, best)


class PricedBound(NamedTuple):
    """The part of an `LPSolution` that regret is measured with. It is small enough to be stored."""

    scenario: Scenario
    prices: Floats
    upper_bound: float


class LPValueFunction:
    """The LP's bound, to measure regret from."""

    kind = "LP bound"
    bias = 0.0

    def __init__(self, lp: LPSolution | PricedBound) -> None:
        self.scenario = lp.scenario
        self._values = LPValues(model_of(lp.scenario), lp.prices)
        # Prices that were rounded for storing give a slightly higher bound.
        self.value = max(lp.upper_bound, self._values.bound)
        # The LP's bound includes an allowance for its cut-offs, which nobody earns.
        self._allowance = self.value - self._values.bound

    def ledger(self) -> Self:
        """Return itself, which can be its own ledger because it keeps nothing from one step to the next."""
        return self

    def enter(self, step: Step, totals: Totals) -> None:
        """Add one step's regrets to `totals`."""
        regrets = self._values.regrets(np.full(len(step.actions), step.period), step.queues, step.actions)
        if step.period == 0:
            regrets = regrets._replace(total=regrets.total + self._allowance)
        totals.add(step.period, step.first_episode, regrets)

    def settle(self) -> None:
        """Do nothing, because every step was settled when it was entered."""


@kernel
def _look_up(table: Floats, kind: Ints, period: Ints, queues: Ints) -> Floats:
    gains = np.zeros((len(queues), len(kind) + 1))
    for b in range(len(queues)):
        for j in range(len(kind)):
            gains[b, j + 1] = table[period[b], min(queues[b, j], table.shape[1] - 1), kind[j]]
    return gains


@kernel
def _regrets(
    table: Floats, prices: Floats, kind: Ints, period: Ints, queues: Ints, actions: Ints
) -> tuple[Floats, Floats, Ints, Ints]:
    """The fields of `Regrets` for these decisions.

    The value functions count on the price, and on every service's gain above it. An action brings one gain.
    """
    total = np.empty(len(queues))
    avoidable = np.empty(len(queues))
    chosen = np.zeros(len(queues), np.int64)
    best = np.zeros(len(queues), np.int64)
    longest = table.shape[1] - 1
    for b in range(len(queues)):
        t = np.uint64(period[b])
        price = counted_on = prices[t]
        most = brought = 0.0
        for j in range(len(kind)):
            gain = table[t, np.uint64(min(queues[b, j], longest)), np.uint64(kind[j])]
            counted_on += max(gain - price, 0.0)
            if gain > most:
                most = gain
                best[b] = kind[j] + 1
        if actions[b]:
            service = actions[b] - 1
            chosen[b] = kind[service] + 1
            brought = table[t, min(queues[b, service], longest), kind[service]]
        total[b] = max(counted_on - brought, 0.0)
        avoidable[b] = most - brought
    return total, avoidable, chosen, best
