import copy
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence

import oracle
from dsr_baselines import LPGA, QPTAS, Greedy, Optimal, PriceIndex, ShortestWait
from dsr_gym import DSREnv, Evaluation, InputWarning, ScenarioError, evaluate, load_scenario
from dsr_gym.simulation import expected_rewards
from examples import GENERAL, scenario

START = {"period": 3, "queues": [4, 0, 3]}
# Written out, so that it does not depend on `Scenario.remaining`.
REST = scenario(
    *(vars(service) | {"initial_queue": q} for service, q in zip(GENERAL.services, START["queues"], strict=True)),
    horizon=5,
    arrival_prob=[0, 0.6, 1, 0.3, 0.8],
)


def returns_from(start, case, policy, reward, episodes=200_000, **arguments):
    envs = gym.make_vec("DSR-v0", episodes, scenario=case, reward=reward, **arguments)
    observations, totals, over = envs.reset(seed=0, options=start)[0], 0, [False]
    while not over[0]:
        observations, rewards, over, _, _ = envs.step(policy.predict(observations)[0])
        totals += rewards
    return Evaluation(totals)


class OnTheClockOf:
    """A policy for the rest of a scenario, playing in the whole."""

    def __init__(self, whole, policy):
        self.whole, self.policy = whole.horizon, policy

    def predict(self, observations):
        left = self.policy.scenario.horizon
        observations[:, -2] = (np.rint(observations[:, -2] * self.whole) - (self.whole - left)) / left
        return self.policy.predict(observations)


@pytest.mark.slow
@pytest.mark.parametrize("reward", ["net", "completion", "expected"])
def test_a_start_in_mid_horizon_has_the_exact_value_of_the_remaining_problem(reward):
    assert GENERAL.remaining(**START) == REST
    best = OnTheClockOf(GENERAL, Optimal(REST))
    oracle.assert_mean(returns_from(START, GENERAL, best, reward), oracle.value(REST))


@pytest.mark.slow
def test_the_whole_problems_optimal_policy_earns_that_value_too():
    start = {"period": 11, "queues": [2, 0, 1, 0]}
    exact = Optimal(load_scenario("bistros").remaining(**start)).value
    with warnings.catch_warnings(action="error"):
        oracle.assert_mean(returns_from(start, "bistros", Optimal("bistros"), "expected"), exact)


@pytest.mark.parametrize("reward", ["net", "completion"])
def test_those_who_wait_at_the_start_bring_nothing_and_get_no_refund(reward):
    env = DSREnv("bistros", reward)
    observation, _ = env.reset(seed=0, options={"period": 31, "queues": [9, 1, 0, 4]})
    assert observation.tolist() == [9, 1, 0, 4, 0.75, 0]
    steps = [env.step(0) for _ in range(10)]
    assert [step[1:3] for step in steps] == [(0, False)] * 9 + [(0, True)]
    assert 0 < steps[-1][0][:4].sum() < 14


def test_the_expected_reward_is_exact_at_queues_that_the_usual_table_leaves_out(monkeypatch):
    monkeypatch.setattr(expected_rewards, "_SMALL", 0)
    # The usual episodes have no long queues. Nor has a long one that drains from the start: the rush comes late.
    case = scenario(
        {"revenue": 1, "join_curve": [1], "service_prob": 0.6}, horizon=600, arrival_prob=[0] * 400 + [0.9] * 200
    )
    env = DSREnv(case, "expected")
    observation, _ = env.reset(seed=0, options={"period": 401, "queues": [127]})
    for left in range(200, 0, -1):
        exact = 0.9 * oracle.stats.binom.sf(observation[0], left, 0.6)
        observation, reward, *_ = env.step(1)
        assert reward == pytest.approx(exact, rel=1e-9, abs=1e-300)


def test_a_joining_curve_goes_on_falling_past_the_usual_space():
    case = scenario((1, 1, 1), horizon=2, arrival_prob=1, gamma=1.01)
    envs = gym.make_vec("DSR-v0", 20_000, scenario=case, max_queue=300)
    envs.reset(seed=0, options={"queues": [200]})
    oracle.assert_distribution(
        envs.step(np.ones(20_000, int))[4]["joined"].tolist(), {True: 1.01**-200, False: 1 - 1.01**-200}
    )


def test_options_count_for_one_episode_and_leave_later_ones_as_they_were():
    env, plain = DSREnv(GENERAL), DSREnv(GENERAL)
    env.reset(seed=5, options=START | {"scenario": GENERAL.vary(gamma=3)})
    assert env.scenario == GENERAL.vary(gamma=3)
    plain.reset(seed=5)
    assert data_equivalence(env.reset(), plain.reset(), exact=True)
    assert env.scenario == GENERAL
    for _ in range(7):
        assert data_equivalence(env.step(1), plain.step(1), exact=True)


def test_another_scenario_plays_as_in_an_environment_of_its_own_with_the_same_changes():
    env, own = DSREnv("bistros", "expected", demand=0.5), DSREnv(load_scenario("clinics").vary(demand=0.5), "expected")
    assert data_equivalence(env.reset(seed=2, options={"scenario": "clinics"}), own.reset(seed=2), exact=True)
    for t in range(48):
        assert data_equivalence(env.step(t % 5), own.step(t % 5), exact=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"period": 0}, "period must be an integer from 1 to 7"),
        ({"period": 8}, "period must be an integer from 1 to 7"),
        ({"period": 1.5}, "period"),
        ({"queues": [1, 2]}, "3 lengths"),
        ({"queues": [1, -1, 0]}, "whole numbers"),
        ({"queues": [1, 0.5, 0]}, "whole numbers"),
        ({"queues": [1, np.nan, 0]}, "whole numbers"),
        ({"queues": [1, np.inf, 0]}, "whole numbers"),
        ({"queues": ["1", "0", "0"]}, "whole numbers"),
        ({"queues": [[1], 0, 0]}, "whole numbers"),
        ({"queues": [0, 8, 0], "period": 3}, "queue of 8 at service 2 .* ends at 7.* max_queue=13"),
        ({"scenario": "bistros"}, "same number of services"),
        ({"scenario": GENERAL.remaining(1, [20, 0, 0])}, "max_queue=27"),
        ([("period", 1)], "must be a dict"),
    ],
)
def test_a_bad_start_is_refused_and_changes_nothing(options, message):
    env = DSREnv(GENERAL)
    env.reset(seed=0)
    twin = copy.deepcopy(env)
    with pytest.raises(ValueError, match=message):
        env.reset(seed=1, options=options)
    assert data_equivalence((env.step(1), env.reset(), env.step(1)), (twin.step(1), twin.reset(), twin.step(1)), True)


def test_the_advised_width_holds_every_observation_and_a_narrower_one_says_when_it_does_not():
    stuck = scenario({"revenue": 1, "join_curve": [1], "capacity_pmf": [1]}, horizon=4, arrival_prob=1)
    with pytest.raises(ValueError, match="max_queue=9"):
        DSREnv(stuck).reset(options={"queues": [5]})
    wide, usual = DSREnv(stuck, max_queue=9), DSREnv(stuck)
    with warnings.catch_warnings(action="error"):
        wide.reset(options={"queues": [5]})
        assert all(wide.step(1)[0] in wide.observation_space for _ in range(4))
        usual.reset(options={"queues": [2]})
        assert all(usual.step(1)[0] in usual.observation_space for _ in range(2))
    with pytest.warns(InputWarning, match="larger max_queue"):
        usual.step(1)


def test_an_option_of_others_gets_one_warning():
    env = DSREnv()
    with pytest.warns(InputWarning, match="did you mean 'queues'"):
        env.reset(options={"queue": [1, 0, 0, 0]})
    with warnings.catch_warnings(action="error"):
        assert env.reset(options={"queue": [1, 0, 0, 0], "period": 21})[0].tolist() == [0, 0, 0, 0, 0.5, 0]


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))], ids=["copy", "pickle"])
def test_a_clone_after_a_start_has_the_same_future(clone):
    envs = gym.make_vec("DSR-v0", 6, scenario=[GENERAL, GENERAL.vary(horizon=5)], reward="expected")
    envs.reset(seed=1, options=START)
    envs.step([1] * 6)
    twins = clone(envs)
    for _ in range(20):
        assert data_equivalence(envs.step([1, 2, 3] * 2), twins.step([1, 2, 3] * 2), exact=True)


def test_a_picture_shows_the_start():
    env = DSREnv("bistros", render_mode="ansi")
    env.reset(seed=0, options={"period": 11, "queues": [7, 0, 0, 0], "scenario": "clinics"})
    assert "clinics: period 10 of 48" in env.render()
    assert "opening" in env.render()
    assert env.step(0)[0][:4].tolist() == env._episodes.viewers[0].frame.queues.tolist()
    assert "revenue 0.00 served, 0.00 waiting" in env.render()


def test_a_scenarios_observation_is_the_environments():
    for options in ({}, START, {"period": 7}):
        expected = DSREnv(GENERAL).reset(options=options)[0]
        assert data_equivalence(GENERAL.observation(**options), expected, exact=True)
    paper = load_scenario("three-services")
    assert Optimal(paper).predict(paper.observation(period=29, queues=[0, 1, 1]))[0] == 2
    with pytest.raises(ValueError, match="period"):
        GENERAL.observation(period=0)


@pytest.mark.parametrize("make", [LPGA, QPTAS])
@pytest.mark.parametrize("options", [{"period": 11}, {"queues": [1, 0, 0]}])
def test_a_baseline_with_virtual_queues_says_that_it_cannot_start_elsewhere(make, options):
    policy = make("index-trap")
    for _ in range(2):
        with pytest.raises(ValueError, match=r"scenario\.remaining"):
            policy.predict(policy.scenario.observation(**options))
        evaluate(policy, "index-trap", 1)


@pytest.mark.slow
def test_a_baseline_says_when_a_start_is_beyond_what_it_planned_for():
    bistros, court = load_scenario("bistros"), load_scenario("food-court")
    for make in (Optimal, PriceIndex, Greedy):
        with pytest.warns(InputWarning, match="no queue this long"):
            make(bistros).predict(bistros.observation(queues=[100, 0, 0, 0]))
    for options in ({"period": 50}, {"queues": np.minimum(Optimal(court).caps, 1)}):
        with pytest.warns(InputWarning, match="only on its own episodes"):
            Optimal(court).predict(court.observation(**options))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["clinics", "food-court", "pop-ups"])
def test_no_baseline_warns_on_its_own_episodes(name):
    with warnings.catch_warnings(action="error"):
        for make in (Optimal, PriceIndex, Greedy, ShortestWait):
            assert evaluate(make(name), name, 3000).mean > 0


def test_the_keywords_of_vary_make_the_varied_scenario():
    changes = {"horizon": 80, "gamma": 1.3, "arrival_prob": 0.7, "demand": 0.5, "speed": 1.5}
    varied = load_scenario("bistros").vary(**changes)
    assert gym.make("DSR-v0", **changes).unwrapped.scenario == gym.make_vec("DSR-v0", 2, **changes).scenario == varied
    with pytest.raises(ScenarioError, match="bistros: demand 9"):
        gym.make("DSR-v0", demand=9)


def test_all_arguments_may_come_in_one_dict_and_a_scenario_is_not_taken_for_one():
    env = DSREnv({"scenario": "clinics", "reward": "expected", "horizon": 10})
    assert (env.scenario.name, env.scenario.horizon) == ("clinics", 10)
    env.reset(seed=0)
    assert env.step(1)[1] % 1
    assert DSREnv({}).scenario == DSREnv({"reward": "expected"}).scenario == load_scenario("bistros")
    assert DSREnv({"scenario": GENERAL.to_dict()}).scenario == DSREnv(GENERAL.to_dict()).scenario == GENERAL
    with pytest.raises(ScenarioError, match="'services' to be a scenario, or 'scenario' to hold"):
        DSREnv({"horizon": 5, "arrival_prob": 0.5})
    with pytest.raises(TypeError, match="did you mean 'reward'"):
        DSREnv({"scenario": "clinics", "rewards": "net"})
    with pytest.raises(TypeError, match="not both"):
        DSREnv({"scenario": "clinics"}, "expected")
