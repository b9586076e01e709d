"""What the episodes so far say about the model. Each chance has counts of its own, and a Beta prior."""

import numpy as np
from numpy.typing import ArrayLike

from dsr_gym import Scenario
from dsr_gym.support.arrays import Floats, Ints

# The horizon is divided into this many stretches, each with one chance of an arrival.
_STRETCHES = 10
# A curve is modelled for so many queue lengths past those that were tried. That is how far a plan can be curious.
_LENGTHS_AHEAD = 3
# The last axis of each table of counts.
_FAILURES = 0
_SUCCESSES = 1


class Beliefs:
    """A posterior over the probabilities of arriving, joining and being served, for model-based learning.

    Each probability has a Beta prior of its own. Nothing ties one queue length to the next, so a joining curve may rise
    or fall.

    Args:
        revenue: each service's revenue.
        horizon: the number of periods in an episode.
        initial_queues: each service's queue length when an episode begins.

    Example:
        >>> beliefs = Beliefs(revenue=[5.0], horizon=2, initial_queues=[0])
        >>> beliefs.add([[0], [0]], actions=[1, 0], arrived=[True, False], joined=[True, False], completed=[[1], [0]])
        >>> [round(chance, 2) for chance in beliefs.scenario().arrival_prob]
        [0.67, 0.33]
    """

    def __init__(self, revenue: ArrayLike, horizon: int, initial_queues: ArrayLike) -> None:
        self._revenue = np.asarray(revenue, float)
        self._initial = np.asarray(initial_queues, int)
        if self._revenue.ndim != 1 or self._initial.shape != self._revenue.shape:
            raise ValueError("revenue and initial_queues must each have one number for each service")
        n = len(self._revenue)
        self._stretch = np.arange(horizon) * min(_STRETCHES, horizon) // horizon
        self._arrivals = np.zeros((self._stretch[-1] + 1, 2))
        self._joins = np.zeros((n, int(self._initial.max()) + 1, 2))
        # At [j, k]: having served k in a period with more waiting, whether service j served another.
        self._serves = np.zeros((n, 1, 2))

    def add(
        self, queues: ArrayLike, actions: ArrayLike, arrived: ArrayLike, joined: ArrayLike, completed: ArrayLike
    ) -> None:
        """Count what happened in one whole episode.

        Args:
            queues: the queue lengths before each period, of shape (horizon, n).
            actions: each period's action, of shape (horizon,).
            arrived, joined: those entries of each step's `info`, of shape (horizon,).
            completed: that entry of each step's `info`, of shape (horizon, n).
        """
        by_period = self._stretch.shape
        by_service = (*by_period, len(self._revenue))
        queues = _shaped("queues", queues, by_service)
        actions = _shaped("actions", actions, by_period)
        arrived = _shaped("arrived", arrived, by_period)
        joined = _shaped("joined", joined, by_period)
        completed = _shaped("completed", completed, by_service)

        np.add.at(self._arrivals, (self._stretch, arrived), 1)
        periods = np.flatnonzero(arrived & (actions > 0))
        services = actions[periods] - 1
        self._joins = _widened(self._joins, int(queues.max()) + 1)
        np.add.at(self._joins, (services, queues[periods, services], joined[periods]), 1)

        present = queues.copy()
        present[periods, services] += joined[periods]
        self._serves = _widened(self._serves, int(completed.max()) + 1)
        for served in range(self._serves.shape[1]):
            self._serves[:, served, _FAILURES] += ((completed == served) & (present > served)).sum(axis=0)
            self._serves[:, served, _SUCCESSES] += (completed > served).sum(axis=0)

    def scenario(self, rng: np.random.Generator | None = None) -> Scenario:
        """Build a scenario from the posterior.

        Args:
            rng: draws each probability, as in Thompson sampling. By default, each is its posterior mean.
        """

        def chances(counts: Floats) -> Floats:
            failures = counts[..., _FAILURES] + 1
            successes = counts[..., _SUCCESSES] + 1
            return rng.beta(successes, failures) if rng else successes / (successes + failures)

        curves = chances(_widened(self._joins, self._joins.shape[1] + _LENGTHS_AHEAD))
        services = []
        for j, goes_on in enumerate(chances(self._with_usual_speed())):
            tried = np.flatnonzero(self._joins[j].any(axis=1)).max(initial=self._initial[j] - 1) + 1
            # A batch is taken to be no larger than the largest that was seen.
            largest = max(np.count_nonzero(self._serves[j, :, _SUCCESSES]), 1)
            at_least = np.r_[1, np.cumprod(goes_on[:largest]), 0]
            services.append(
                {
                    "revenue": self._revenue[j],
                    "join_curve": np.r_[curves[j, : tried + _LENGTHS_AHEAD], 0],
                    "capacity_pmf": -np.diff(at_least),
                    "initial_queue": self._initial[j],
                }
            )
        arrivals = chances(self._arrivals)[self._stretch]
        return Scenario(horizon=len(arrivals), arrival_prob=arrivals, services=services)

    def _with_usual_speed(self) -> Floats:
        """The counts of service, each starting at the mean speed of all.

        Otherwise an untried service could seem the fastest.
        """
        idle, served = self._serves[:, 0].sum(axis=0) + 1
        counts = self._serves.copy()
        counts[:, 0, _FAILURES] += max(idle / served - 1, 0)
        return counts


def _shaped(name: str, values: ArrayLike, shape: tuple[int, ...]) -> Ints:
    array = np.asarray(values, int)
    if array.shape != shape:
        raise ValueError(f"{name} must have the shape {shape}, with a row for each period, not {array.shape}")
    return array


def _widened(counts: Floats, width: int) -> Floats:
    """Pad the counts' second axis with zeros, to at least this width."""
    return np.pad(counts, ((0, 0), (0, max(width - counts.shape[1], 0)), (0, 0)))
