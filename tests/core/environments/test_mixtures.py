"""Lists and functions of scenarios, autoreset modes, time limits and wrappers: native against Gymnasium's own."""

import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from gymnasium.utils.env_checker import check_env, data_equivalence

import dsr_gym
import oracle
from dsr_gym import DSREnv, ScenarioError, random_scenario, with_scenario
from examples import GENERAL, MIXTURE, drawn, scenario

MODES = ["NextStep", "SameStep", "Disabled"]


def native_and_sync(mode, wrapped=False, **arguments):
    native = gym.make_vec("DSR-v0", 5, autoreset_mode=mode, **arguments)
    wrappers = [dsr_gym.ObserveScenario, dsr_gym.RecordTotals] if wrapped else []
    sync = gym.make_vec("DSR-v0", 5, "sync", {"autoreset_mode": mode}, wrappers, **arguments)
    return dsr_gym.VectorRecordTotals(dsr_gym.VectorObserveScenario(native)) if wrapped else native, sync


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:episodes end after")
@pytest.mark.parametrize("wrapped", [False, True])
@pytest.mark.parametrize("limit", [None, 4, 7])
@pytest.mark.parametrize(("source", "reward"), [(GENERAL, "net"), (MIXTURE, "expected"), (drawn, "completion")])
@pytest.mark.parametrize("mode", MODES)
def test_the_native_vector_is_identical_to_gymnasiums(mode, source, reward, limit, wrapped):
    arguments = {"scenario": source, "reward": reward, "max_episode_steps": limit, "max_queue": 20}
    native, sync = both = native_and_sync(mode, wrapped, **arguments, render_mode=None if wrapped else "ansi")
    assert native.unwrapped.autoreset_mode == native.metadata["autoreset_mode"] == sync.autoreset_mode
    assert native.observation_space == sync.observation_space

    def reset(seed=None, **options):
        assert data_equivalence(*(envs.reset(seed=seed, options=dict(options)) for envs in both), exact=True)

    reset(seed=7)
    for t, actions in enumerate(np.random.default_rng(0).integers(4, size=(60, 5))):
        step = native.step(actions)
        assert data_equivalence(step, sync.step(actions), exact=True)
        assert step[0] in native.observation_space
        assert native.unwrapped.scenarios == [env.unwrapped.scenario for env in sync.envs]
        assert wrapped or native.render() == sync.render()
        if mode == "Disabled" and (ended := step[2] | step[3]).any():
            reset(reset_mask=ended)
        if t == 10:
            reset(reset_mask=np.array([True, False, False, True, False]), period=2, queues=[3, 0, 5])
        if t == 30:
            reset(seed=3, reset_mask=np.array([False, True, True, False, False]), scenario=MIXTURE[1])


def test_without_autoreset_a_finished_environment_must_be_reset():
    envs = gym.make_vec("DSR-v0", 2, horizon=1, autoreset_mode="Disabled")
    envs.reset(seed=0)
    envs.step([1, 1])
    envs.reset(options={"reset_mask": np.array([True, False])})
    with pytest.raises(ResetNeeded, match="environment 1"):
        envs.step([1, 1])
    assert gym.make_vec("DSR-v0", 2).metadata["autoreset_mode"].value == "NextStep"
    with pytest.raises(ValueError, match="'SameStep'"):
        gym.make_vec("DSR-v0", 2, autoreset_mode="same")


def test_a_bad_action_changes_nothing_in_a_mixture():
    native, sync = native_and_sync("NextStep", scenario=MIXTURE)
    native.reset(seed=0)
    sync.reset(seed=0)
    for _ in range(20):
        for bad in (4, -1):
            with pytest.raises(ValueError, match="out of range"):
                native.step([1, 1, 1, 1, bad])
        assert data_equivalence(native.step([1] * 5), sync.step(np.ones(5, int)), exact=True)


@pytest.mark.parametrize("source", [MIXTURE, drawn])
def test_each_episode_is_that_of_its_own_scenario_and_follows_from_the_seed(source):
    env = DSREnv(source, "expected")

    def scenarios(seed):
        return [env.reset(seed=None if episode else seed) and env.scenario for episode in range(12)]

    played = scenarios(3)
    assert scenarios(3) == played != scenarios(4)
    assert len(set(played)) > 2
    for episode, case in enumerate(played):
        own = DSREnv(case, "expected")
        own.reset(seed=3)
        for _ in range(episode):
            own.reset()
        env.reset(seed=None if episode else 3)
        for t in range(case.horizon):
            assert data_equivalence(env.step(t % 4), own.step(t % 4), exact=True)


def test_a_list_is_drawn_from_evenly_and_independently():
    envs = gym.make_vec("DSR-v0", 6000, scenario=MIXTURE)
    envs.reset(seed=0)
    first = [case.horizon for case in envs.scenarios]
    envs.reset()
    pairs = list(zip(first, (case.horizon for case in envs.scenarios), strict=True))
    oracle.assert_distribution(pairs, {(a.horizon, b.horizon): 1 / 9 for a in MIXTURE for b in MIXTURE})
    with pytest.raises(AttributeError, match="`scenarios`"):
        _ = envs.scenario


@pytest.mark.parametrize("source", [MIXTURE, drawn])
def test_gymnasiums_checker_passes(source):
    with warnings.catch_warnings(action="error"):
        check_env(gym.make("DSR-v0", scenario=source).unwrapped)


def test_scenarios_must_agree_in_their_number_of_services():
    with pytest.raises(ScenarioError, match="'bistros' has 4 services and 'index-trap' has 3"):
        gym.make("DSR-v0", scenario=["bistros", "index-trap"])
    with pytest.raises(ScenarioError, match="empty"):
        gym.make("DSR-v0", scenario=[])
    envs = gym.make_vec("DSR-v0", 20, scenario=lambda rng: random_scenario(int(rng.integers(2, 9)), 5))
    with pytest.raises(ScenarioError, match="same number of services"):
        envs.reset(seed=0)
    with pytest.raises(ResetNeeded):
        envs.step(np.zeros(20, int))


def test_a_start_must_fit_every_scenario_of_a_list():
    for seed in range(5):
        with pytest.raises(ValueError, match="from 1 to 3"):
            DSREnv(MIXTURE).reset(seed=seed, options={"period": 5})


def test_the_observed_parameters_are_the_scenarios():
    case = scenario(
        (3, 0.8, 0.5),
        {"revenue": 2, "join_curve": [0.1, 0.9], "capacity_pmf": [0.5, 0, 0.5]},
        horizon=4,
        arrival_prob=[1, 0.6, 0.2, 0.4],
        gamma=2,
    )
    env = dsr_gym.ObserveScenario(DSREnv(case))
    observation, _ = env.reset(options={"period": 2, "queues": [1, 0]})
    first, second = [3, 0.5, *(0.8 * 0.25 ** np.arange(8))], [2, 1, 0.1, *[0.9] * 7]
    np.testing.assert_allclose(observation, [1, 0, 0.25, 0, 0.6, 0.4, 4, *first, *second], rtol=1e-6)
    assert data_equivalence(with_scenario(case.observation(2, [1, 0]), case), observation, exact=True)


def test_a_wrapper_refuses_what_it_would_misread():
    with pytest.raises(TypeError, match="plain observation"):
        dsr_gym.ObserveScenario(gym.wrappers.NormalizeObservation(gym.make("DSR-v0")))
    with pytest.raises(TypeError, match="not a SyncVectorEnv"):
        dsr_gym.VectorRecordTotals(gym.make_vec("DSR-v0", 2, "sync"))


@pytest.mark.parametrize("seed", range(20))
def test_the_totals_agree_with_following_each_customer(seed):
    env = dsr_gym.RecordTotals(DSREnv(GENERAL))
    env.reset()
    env.step(1)
    env.reset(seed=seed, options={"queues": [1, 2, 0]})
    # Each customer is the period in which they joined, or None for an initial one.
    queues, waits, arrived = [[None], [None, None], []], [], 0
    for t, action in enumerate(np.random.default_rng(seed).integers(4, size=7)):
        info = env.step(action)[4]
        assert ("totals" in info) == (t == 6)
        arrived += info["arrived"]
        if info["joined"]:
            queues[action - 1].append(t)
        for queue, count in zip(queues, info["completed"], strict=True):
            waits += [t - since for since in [queue.pop(0) for _ in range(count)] if since is not None]
    refunded = [7 - since for queue in queues for since in queue if since is not None]
    assert info["totals"] == {
        "arrived": arrived,
        "joined": len(waits + refunded),
        "served": len(waits),
        "refunded": len(refunded),
        "mean_wait": pytest.approx(np.mean(waits + refunded or [0])),
    }


def test_a_wrapper_in_between_hides_no_step_and_no_reset_from_the_totals():
    class Twice(gym.Wrapper):
        def step(self, action):
            self.env.step(action)
            return self.env.step(action)

    def totals(env, steps):
        env.reset(seed=0)
        return [info["totals"] for info in (env.step(2)[4] for _ in range(steps)) if "totals" in info]

    record, autoreset = dsr_gym.RecordTotals, gym.wrappers.Autoreset
    right = totals(autoreset(record(DSREnv())), 122)
    assert len(right) == 3
    assert totals(record(autoreset(DSREnv())), 122) == right
    assert totals(record(Twice(DSREnv())), 20) == right[:1]


@pytest.mark.parametrize(("make", "action"), [(DSREnv, 1), (lambda source: dsr_gym.DSRVectorEnv(2, source), [1, 2])])
def test_a_start_that_a_drawn_scenario_refuses_leaves_the_seed(make, action):
    env, twin = make(drawn), make(drawn)
    env.reset(seed=0)
    twin.reset(seed=0)
    with pytest.raises(ValueError, match="period"):
        env.reset(seed=9, options={"period": 99})
    assert data_equivalence((env.reset(), env.step(action)), (twin.reset(), twin.step(action)), exact=True)
