"""What the general agent sees of curves that rise."""

import gymnasium as gym
import numpy as np
import pytest

from dsr_agents.environments.shortlist_env import GROUP, ShortlistVecEnv
from dsr_agents.networks.crowd_features import crowd_features
from dsr_agents.networks.scenario_tables import CLIMB, MARGIN, PEAK, SPANS, tables_of
from dsr_agents.networks.shortlist_view import Sight, view_of
from dsr_gym import DSREnv, random_scenario
from dsr_gym.scenario.observations import read_observation
from dsr_gym.simulation.model_arrays import model_of
from examples import scenario

CROWD = {"revenue": 10, "join_curve": [0.1, 0.2, 0.9, 0.9, 0], "service_prob": 0.05}


def seen_by_the_agent(case, observation, **hidden):
    return view_of(model_of(case), read_observation(observation, case.n_services, case.horizon), Sight(**hidden))


def test_the_shape_of_a_curve():
    shape = tables_of(model_of(scenario(CROWD, horizon=50, arrival_prob=0.5))).shape[0, :, 0]
    assert shape[:, PEAK].tolist() == [2, 2, 2, 3, 4]
    assert shape[:4, MARGIN].tolist() == [0, 0, 0, 1]
    # The expected time to reach two customers, from the chain on the lengths 0 and 1.
    staying = np.array([[1 - 0.05 * 0.95, 0.05 * 0.95], [0.9 * 0.05, 1 - 0.9 * 0.05 - 0.1 * 0.95]])
    assert shape[:, CLIMB].tolist() == pytest.approx([*np.linalg.solve(np.eye(2) - staying, [1, 1]), 0, 0, 0])


def test_the_joins_of_a_service_that_is_recommended_until_it_is_full():
    case = scenario(CROWD | {"service_prob": 0.3, "initial_queue": 1}, horizon=16, arrival_prob=0.8)
    envs = gym.make_vec("DSR-v0", 40_000, scenario=case)
    observations, counts = envs.reset(seed=0)[0], np.zeros(2)
    for _ in range(16):
        actions = (observations[:, 0] < 4).astype(int)
        observations, _, _, _, info = envs.step(actions)
        counts += info["joined"].mean(), (info["arrived"] * actions).mean()
    assert tables_of(model_of(case)).persisting[0, 1, 0, :, SPANS.index(16)] == pytest.approx(counts, rel=0.015)


def test_a_service_that_earns_little_until_it_has_a_crowd_is_on_the_shortlist():
    case = scenario(*[(3 + j / 10, 0.9, 0.5) for j in range(10)], CROWD, horizon=100, arrival_prob=1)
    assert set(seen_by_the_agent(case, case.observation()).actions[0]) == {11, 10, 9, 8, 7, 6, 5, 4}
    assert 11 not in seen_by_the_agent(case, case.observation(), crowds=False).actions


def test_the_best_empty_services_are_on_the_shortlist_beside_dearer_ones_with_a_queue():
    case = scenario(*[(20 - j, 0.9, 0.5) for j in range(16)], (10, 0.9, 0.5), horizon=100, gamma=1.01)
    observation = case.observation(queues=[1] * 10 + [0] * 7)
    assert set(seen_by_the_agent(case, observation).actions[0]) == {1, 2, 3, 4, 11, 12, 13, 14}
    assert set(seen_by_the_agent(case, observation, empty_services=False).actions[0]) == set(range(1, 9))


def test_there_is_nothing_to_see_where_no_curve_rises():
    queues = np.random.default_rng(0).integers(4, size=(20, 6), dtype=np.int32)
    for herding in (False, True):
        tables = tables_of(model_of(random_scenario(6, 40, general=True, herding=herding)))
        crowds = crowd_features(tables, np.zeros(20, np.int64), np.arange(20), queues)
        assert [part.any() for part in crowds] == [herding] * 5


def test_training_shows_each_scenario_as_playing_it_alone_does():
    cases = [random_scenario(n, 4 + n, n, general=True, herding=n % 2 == 1) for n in (3, 12, 7, 2, 9)]
    envs = ShortlistVecEnv(lambda number: (cases[number % 5], number), cases[1], 2 * GROUP, "expected", Sight())
    observations, numbers, compared = envs.reset(), [0, 1], set()
    alone = [DSREnv(cases[number]) for number in numbers]
    plain = [env.reset(seed=number)[0] for env, number in zip(alone, numbers, strict=True)]
    for t in range(60):
        shown = observations
        observations, _, dones, _ = envs.step(np.full(2 * GROUP, 1 + t % 2))
        for g in range(2):
            features, actions, _ = seen_by_the_agent(alone[g].scenario, plain[g])
            np.testing.assert_array_equal(shown[g * GROUP, : features.size], features[0])
            compared.add(alone[g].scenario)
            plain[g], _, terminated, _, _ = alone[g].step(actions[0, t % 2])
            assert terminated == dones[g * GROUP]
            if terminated:
                numbers[g] = max(numbers) + 1
                alone[g] = DSREnv(cases[numbers[g] % 5])
                plain[g] = alone[g].reset(seed=numbers[g])[0]
    assert compared == set(cases)
