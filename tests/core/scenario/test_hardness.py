import re

import numpy as np
import pytest

from dsr_baselines import LPGA, QPTAS, NotApplicable
from dsr_bench import leaderboard
from dsr_gym import DSREnv, IndependentSetPolicy, evaluate, hardness_scenario, independent_set, load_scenario
from examples import RISING, scenario

CYCLE = [(0, 1), (1, 2), (2, 3), (3, 4), (4, 0)]
BLOCK = 4 * 5 * 5


@pytest.fixture(scope="module")
def cycle():
    return hardness_scenario(5, CYCLE)


def play(case, actions):
    env = DSREnv(case)
    first, steps = env.reset(seed=0)[0], [env.step(action) for action in actions]
    return [first, *(step[0] for step in steps)], sum(step[1] for step in steps)


@pytest.mark.parametrize(("chosen", "revenue"), [({0, 2}, 204), ({1}, 102), (set(), 0)])
def test_an_independent_set_earns_a_block_for_each_vertex(cycle, chosen, revenue):
    assert evaluate(IndependentSetPolicy(5, CYCLE, chosen), cycle, 2).returns.tolist() == [revenue] * 2


def test_any_episode_gives_an_independent_set_as_large_as_its_revenue_shows(cycle):
    rng, sizes = np.random.default_rng(0), set()
    for _ in range(20):
        winners = [int(rng.choice(edge)) for edge in CYCLE]
        observations, revenue = play(cycle, [v + 1 for v in winners] + [v + 1 for v in range(5) for _ in range(BLOCK)])
        found = independent_set(5, CYCLE, observations)
        assert found == {v for v in range(5) if winners.count(v) == 2}
        assert revenue - 5 <= BLOCK * len(found) <= revenue
        sizes.add(len(found))
    assert {1, 2} <= sizes


def test_what_does_not_belong_to_the_graph_is_refused(cycle):
    with pytest.raises(ValueError, match="joins 0 and 1"):
        IndependentSetPolicy(5, CYCLE, {0, 1})
    with pytest.raises(ValueError, match="one episode's observations"):
        independent_set(5, CYCLE, play(cycle, [1, 2])[0])
    with pytest.raises(ValueError, match="not from the scenario"):
        independent_set(5, CYCLE, [0, 0, 0, 0, 0, 5 / cycle.horizon, 0])


@pytest.mark.parametrize("method", [LPGA, QPTAS])
def test_the_papers_policies_refuse_rising_curves(cycle, method):
    with pytest.raises(NotApplicable, match=r"never rise.*with initial queues as well.*use shortest-wait$"):
        method(cycle)


def test_every_policy_that_a_refusal_advises_takes_the_scenario(cycle):
    crowd = scenario(*({"revenue": r, "join_curve": [0.9] * 5 + [0], "service_prob": 0.1} for r in range(1, 13)))
    names = "optimal|qptas|lpga|price-index|greedy|shortest-wait|ppo-general"
    for case in (cycle, RISING, crowd, load_scenario("clinics")):
        rows = leaderboard(case, [*names.split("|"), "ppo"], 2, bound_samples=0).rows
        advice = [row.note.rpartition("use ")[2] for row in rows if row.status == "not applicable"]
        advised = set(re.findall(names, " ".join(advice)))
        assert advised
        assert advised <= {row.policy for row in rows if row.status == "ok"}


@pytest.mark.parametrize("edges", [[], [(0, 0)], [(0, 1), (1, 0)], [(0, 7)]])
def test_a_bad_graph_is_refused(edges):
    with pytest.raises(ValueError, match=r"edges|vertex"):
        hardness_scenario(3, edges)
