"""Many scenarios in stacked arrays: the same episodes as alone, in memory that follows the scenarios in play."""

import copy
import gc
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence

from dsr_gym import ScenarioError, VectorObserveScenario, random_scenario
from dsr_gym.simulation.batch import Simulator
from dsr_gym.simulation.stack import StackedScenario
from dsr_gym.support import limits
from examples import GENERAL, MIXTURE, drawn, scenario


def stack_of(envs):
    return envs.unwrapped._simulator.stack


def play(envs, steps):
    return [envs.step(actions) for actions in np.random.default_rng(0).integers(4, size=(steps, envs.num_envs))]


@pytest.mark.parametrize(
    ("reward", "released"), [("net", 10959.0), ("completion", 9905.0), ("expected", 10266.205948413788)]
)
def test_a_list_plays_the_episodes_of_version_0_2(reward, released):
    listed = [GENERAL, GENERAL.vary(horizon=12, speed=0.5), GENERAL.vary(horizon=3, arrival_prob=1), GENERAL]
    envs = gym.make_vec("DSR-v0", 400, scenario=listed, reward=reward)
    envs.reset(seed=5)
    assert sum(step[1].sum() for step in play(envs, 40)) == pytest.approx(released, rel=1e-13)


@pytest.mark.parametrize("reward", ["net", "completion", "expected"])
def test_a_scenario_with_fewer_services_plays_as_it_does_alone(reward):
    alone = Simulator([GENERAL], 50, reward)
    padded = Simulator([random_scenario(8, 30, general=True)], 50, reward, draws=False)
    padded.assign(np.ones(50, bool), [StackedScenario(GENERAL)] * 50)
    for simulator in (alone, padded):
        simulator.seed(range(50))
        simulator.reset()
    for actions in np.random.default_rng(0).integers(4, size=(20, 50)):
        assert data_equivalence(alone.step(actions)[1:3], padded.step(actions)[1:3], exact=True)
        np.testing.assert_array_equal(padded.queues, np.pad(alone.queues, [(0, 0), (0, 5)]))


@pytest.mark.parametrize("source", [MIXTURE * 100, lambda rng: MIXTURE[rng.integers(3)].to_dict()])
def test_equal_scenarios_share_a_row(source):
    envs = gym.make_vec("DSR-v0", 100, scenario=source)
    envs.reset(seed=0)
    play(envs, 20)
    assert len(stack_of(envs).entries) == 3


def test_rows_are_used_again_and_never_while_their_episodes_are_shown():
    native = VectorObserveScenario(gym.make_vec("DSR-v0", 4, scenario=drawn, autoreset_mode="SameStep"))
    observations, played = native.reset(seed=0)[0], set()
    for _ in range(300):
        played.update(native.unwrapped.scenarios)
        constants = observations[:, 7:]
        observations, _, ended, _, info = native.step([1, 2, 3, 1])
        for env in np.flatnonzero(ended):
            np.testing.assert_array_equal(info["final_obs"][env][7:], constants[env])
    assert len(played) > 150
    assert len(stack_of(native).entries) <= 2 * 4 + 16


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda envs: pickle.loads(pickle.dumps(envs))])
def test_a_clone_and_its_original_do_not_overwrite_each_others_scenarios(clone):
    original, undisturbed = (VectorObserveScenario(gym.make_vec("DSR-v0", 8, scenario=drawn)) for _ in range(2))
    for envs in (original, undisturbed):
        envs.reset(seed=0)
        play(envs, 50)
    first, second = clone(original), clone(original)
    first.reset(seed=99)
    play(first, 50)
    expected = play(undisturbed, 50)
    assert data_equivalence(play(original, 50), expected, exact=True)
    assert data_equivalence(play(second, 50), expected, exact=True)


def test_a_list_that_is_too_large_is_refused_before_it_is_built():
    listed = [random_scenario(10, 1000, seed) for seed in range(700)]
    with pytest.raises(ScenarioError, match=r"700 different scenarios.* GiB.*another reward than 'expected'"):
        gym.make_vec("DSR-v0", 4, scenario=listed, reward="expected")
    assert gym.make_vec("DSR-v0", 4, scenario=listed).reset(seed=0)[0].shape == (4, 12)


def test_a_refusal_in_the_middle_of_a_draw_changes_no_episode(monkeypatch):
    monkeypatch.setattr(limits, "MAX_STACK_BYTES", 100_000)
    small, other, large = (
        StackedScenario(MIXTURE[1]),
        StackedScenario(MIXTURE[2]),
        StackedScenario(random_scenario(3, 5000)),
    )
    refused, fresh = (Simulator([GENERAL], 3, "net", draws=False) for _ in range(2))
    with pytest.raises(ScenarioError, match="padded"):
        refused.assign(np.ones(3, bool), [small, other, large])
    assert refused.scenario_of(0) == GENERAL
    for simulator in (refused, fresh):
        simulator.assign(np.ones(3, bool), [other, small, other])
        simulator.reset()
    for _ in range(12):
        assert data_equivalence(refused.step(np.ones(3, int)), fresh.step(np.ones(3, int)), exact=True)


def test_cloning_leaves_the_garbage_collector_running():
    env = gym.make("DSR-v0").unwrapped
    env.reset(seed=0)
    env.step(1)
    before, nodes = gc.get_stats()[0]["collections"], []
    for _ in range(500):
        copy.deepcopy(env).step(1)
        nodes += [[] for _ in range(50)]
    assert gc.get_stats()[0]["collections"] > before


def test_a_start_elsewhere_needs_no_capacities_for_each_environment():
    case = scenario(*[{"revenue": 1, "join_curve": [1], "capacity_pmf": [1 / 400] * 400}] * 100, horizon=5)
    assert gym.make_vec("DSR-v0", 4096, scenario=case).reset(options={"period": 2})[0][0, -2] == np.float32(0.2)


@pytest.mark.parametrize("by_reset", [True, False])
def test_a_scenario_costs_nothing_once_its_episodes_are_over(by_reset):
    envs = gym.make_vec("DSR-v0", 1024, scenario="three-services")
    usual = envs.unwrapped._simulator.step_model.capacity_steps.shape
    envs.reset(seed=0, options={"scenario": GENERAL.vary(horizon=3), "queues": [0, 0, 0]})
    assert envs.unwrapped._simulator.step_model.capacity_steps.shape != usual
    envs.reset() if by_reset else play(envs, 4)
    assert envs.unwrapped._simulator.step_model.capacity_steps.shape == usual
