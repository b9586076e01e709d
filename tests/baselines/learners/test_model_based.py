import subprocess
import sys

import numpy as np
import pytest

from dsr_baselines import Beliefs, Random
from dsr_baselines.learners.model_based import _play
from dsr_bench import learn
from dsr_gym import DSREnv, scenario_names
from examples import scenario


@pytest.mark.slow
def test_the_model_is_recovered_with_rising_curves_and_batches():
    curve, law = [0.3, 0.9, 0.6, 0], [0.8, 0.05, 0.15]
    rising = {"revenue": 5, "join_curve": curve, "capacity_pmf": law, "initial_queue": 2}
    case = scenario(rising, (3, 0.7, 0.4), horizon=40, arrival_prob=[0.4] * 20 + [0.9] * 20)
    env, policy, beliefs = DSREnv(case), Random(case), Beliefs(np.array([5.0, 3.0]), 40, np.array([2, 0]))
    for seed in range(2000):
        _play(env, policy, env.reset(seed=seed)[0], beliefs)
    found = beliefs.scenario()
    first, second = found.services
    np.testing.assert_allclose(found.arrival_prob, case.arrival_prob, atol=0.02)
    np.testing.assert_allclose(first.join_curve, [*curve, 0.5, 0.5, 0.5, 0], atol=0.025)
    np.testing.assert_allclose(first.capacity_law, law, atol=0.01)
    np.testing.assert_allclose(second.capacity_law, [0.6, 0.4], atol=0.015)
    assert (found.initial_queues, second.join_curve[1]) == ((2, 0), pytest.approx(0.7 * 1.2**-2.5, abs=0.025))


def test_an_episode_of_another_length_is_refused():
    with pytest.raises(ValueError, match=r"queues must have the shape \(2, 1\)"):
        Beliefs([5], 2, [0]).add([[0]], [1], [True], [True], [[0]])


@pytest.mark.slow
def test_a_hundred_episodes_are_enough_where_curves_fall():
    for board in learn(["bistros", "food-court"], "plug-in", 100, 3).boards:
        shares = np.array([run.shares for run in board.runs["plug-in"]])
        assert shares.mean() > 0.97
        assert shares[:, 50:].mean() > 0.99


@pytest.mark.slow
@pytest.mark.thorough
@pytest.mark.parametrize("name", scenario_names("herding"))
def test_thompson_ends_near_the_optimum_where_curves_rise(name):
    (run,) = learn(name, "thompson", 300, 1).boards[0].runs["thompson"]
    assert np.mean(run.shares[-30:]) > 0.98


@pytest.mark.slow
def test_they_need_no_torch():
    program = (
        "import sys, dsr_bench; dsr_bench.learn('three-services', ['plug-in', 'thompson'], 2, 1); print(*sys.modules)"
    )
    modules = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout.split()
    assert "dsr_baselines.planner.policy" in modules
    assert "torch" not in modules
