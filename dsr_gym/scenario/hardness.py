"""The paper's reduction from maximum independent set (its Theorem 3), and both ways between their solutions."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dsr_gym.scenario.definition import Scenario, Service
from dsr_gym.scenario.observations import read_observation
from dsr_gym.support import limits
from dsr_gym.support.arrays import Array
from dsr_gym.support.errors import ScenarioError, whole_number

Edges = Iterable[tuple[int, int]]


class _Reduction:
    """A checked graph, and the sizes of its scenario: the paper's L, T and C. Periods count from 1."""

    def __init__(self, n_vertices: int, edges: Edges) -> None:
        self.n = whole_number("n_vertices", n_vertices, 2)
        self.edges = [frozenset(map(self.vertex, edge)) for edge in edges]
        if not self.edges or any(len(edge) != 2 for edge in self.edges) or len(set(self.edges)) < len(self.edges):
            raise ScenarioError("edges must be one or more distinct pairs of different vertices")
        self.block = 4 * len(self.edges) * self.n
        self.horizon = len(self.edges) + self.n * self.block
        self.capacity = self.horizon + 2
        if self.backlog(1) + 2 > limits.MAX_QUEUE:
            raise ScenarioError(f"this graph needs queues of {self.backlog(1):,}; the limit is {limits.MAX_QUEUE:,}")

    def vertex(self, given: object) -> int:
        return whole_number("a vertex", given, 0, self.n - 1)

    def backlog(self, period: int) -> int:
        """The paper's ρ: the initial customers who are left at the start of a period."""
        return self.capacity * (self.horizon - period) + 1

    def edge_periods(self, vertex: int) -> list[int]:
        return [period for period, edge in enumerate(self.edges, start=1) if vertex in edge]

    def periods(self, vertex: int) -> list[int]:
        """The periods in which a customer can join the vertex's service: one for each of its edges, then its block."""
        first = len(self.edges) + self.block * vertex + 1
        return [*self.edge_periods(vertex), *range(first, first + self.block)]


def hardness_scenario(n_vertices: int, edges: Edges) -> Scenario:
    """The scenario, with initial queues and rising joining curves, whose good policies are large independent sets.

    Vertices are numbered from 0, and vertex v is action v + 1. Each of the m edges has one period, in the
    order given. Then each vertex has a block of L = 4·m·n periods, in which customers join its service only
    if it won the periods of all its edges. The queues are so long that even on a cycle of five vertices,
    `shortest-wait` and `random` are the only baselines that can play.

    Args:
        n_vertices: the graph's number of vertices, n.
        edges: its m edges, as pairs of vertices from 0.

    Example:
        >>> edges = [(0, 1), (1, 2), (2, 3), (3, 4), (4, 0)]
        >>> env = DSREnv(hardness_scenario(5, edges))
        >>> policy = IndependentSetPolicy(5, edges, {0, 2})
        >>> observations = [env.reset(seed=0)[0]]
        >>> for _ in range(env.scenario.horizon):
        ...     action, _ = policy.predict(observations[-1])
        ...     observations.append(env.step(action)[0])
        >>> independent_set(5, edges, observations)
        {0, 2}
    """
    reduction = _Reduction(n_vertices, edges)
    cells = reduction.n * reduction.backlog(1)
    limits.check_table("the joining curves of this graph", cells, bytes_each=40, advice="a smaller graph")
    services = []
    for vertex in range(reduction.n):
        lengths = [reduction.backlog(period) + joined for joined, period in enumerate(reduction.periods(vertex))]
        curve = np.zeros(max(lengths) + 2)
        curve[lengths] = 1
        services.append(
            Service(
                name=f"vertex {vertex}",
                revenue=1,
                join_curve=tuple(curve.tolist()),
                capacity_pmf=(0.0,) * reduction.capacity + (1.0,),
                initial_queue=reduction.backlog(1),
            )
        )
    return Scenario(name="independent-set", horizon=reduction.horizon, arrival_prob=1.0, services=services)


class IndependentSetPolicy:
    """The paper's policy for an independent set. On `hardness_scenario` it earns at least L for each vertex.

    Args:
        n_vertices: the graph's number of vertices, n.
        edges: its m edges, as pairs of vertices from 0.
        vertices: the set; no edge may join two of them.
    """

    def __init__(self, n_vertices: int, edges: Edges, vertices: Iterable[int]) -> None:
        reduction = _Reduction(n_vertices, edges)
        self._reduction = reduction
        chosen = set(map(reduction.vertex, vertices))
        for edge in reduction.edges:
            if edge <= chosen:
                raise ValueError(f"the set is not independent: an edge joins {min(edge)} and {max(edge)}")
        self._actions = np.zeros(reduction.horizon + 1, dtype=np.int64)
        for vertex in chosen:
            self._actions[np.array(reduction.periods(vertex)) - 1] = vertex + 1

    def predict(
        self, observation: Any, state: Any = None, episode_start: Array | None = None, deterministic: bool = True
    ) -> tuple[Array, None]:
        """Choose the service to recommend, from 1, or 0 for none.

        Args:
            observation: one observation of shape (n + 2,), or a batch of shape (batch, n + 2).
            state, episode_start, deterministic: accepted as in stable-baselines3, and not used.

        Returns:
            The action, or one for each observation of the batch; and None, as it has no state.
        """
        seen = read_observation(observation, self._reduction.n, self._reduction.horizon)
        return seen.shaped(self._actions[seen.period]), None


def independent_set(n_vertices: int, edges: Edges, observations: ArrayLike) -> set[int]:
    """The vertices that won all their edges in one episode of `hardness_scenario`, under any policy.

    They are independent, and if the episode earned R there are at least (R − m) / L of them.

    Args:
        n_vertices: the graph's number of vertices, n.
        edges: its m edges, as pairs of vertices from 0.
        observations: those of the episode. Only the one after the m periods of the edges is needed.
    """
    reduction = _Reduction(n_vertices, edges)
    m = len(reduction.edges)
    seen = read_observation(observations, reduction.n, reduction.horizon)
    after_edges = seen.queues[seen.period == m]
    if len(after_edges) != 1:
        raise ValueError(f"give one episode's observations: {len(after_edges)} of these are after {m} periods, not 1")
    joined = after_edges[0] - reduction.backlog(m + 1)
    degrees = np.array([len(reduction.edge_periods(vertex)) for vertex in range(reduction.n)])
    winners = set(np.flatnonzero(joined == degrees).tolist())
    if (joined < 0).any() or (joined > degrees).any() or any(edge <= winners for edge in reduction.edges):
        raise ValueError("these observations are not from the scenario of this graph")
    return winners
