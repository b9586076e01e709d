import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import dsr_gym
from dsr_gym import SERVICE_FEATURES, SHARED_FEATURES, ObserveServices, VectorObserveServices, by_service
from examples import GENERAL, RISING, ROOT

SIZES = [RISING, dsr_gym.random_scenario(6, 9, 3, general=True), GENERAL]


def test_each_feature_is_what_its_name_says():
    seen = by_service(GENERAL.observation(period=4, queues=[1, 0, 9], joined=True), GENERAL)
    services = dict(zip(SERVICE_FEATURES, seen["services"].T.tolist(), strict=True))
    assert services["queue"] == [1, 0, 9]
    assert services["join_prob"] == pytest.approx([0.7, 0.8, 0.5 * 1.2 ** (-9 / 0.25)])
    assert services["revenue"] == [5, 3, 8]
    assert services["mean_capacity"] == pytest.approx([0.7, 0.6, 0.25])
    assert services["service_prob"] == pytest.approx([0.3, 0.4, 0.25])
    for q, tabulated in enumerate([1, 0.7, 0.4, 0, 0, 0, 0, 0]):
        expected = [tabulated, 0.8 * 1.2 ** (-q / 0.6), 0.5 * 1.2 ** (-q / 0.25)]
        assert services[f"join_prob_at_{q}"] == pytest.approx(expected)
    shared = {"elapsed": 3 / 7, "periods_left": 4, "arrival_prob": 0.6, "mean_arrival_prob": 2.7 / 4, "joined": 1}
    assert dict(zip(SHARED_FEATURES, seen["shared"].tolist(), strict=True)) == pytest.approx(shared)
    assert seen["mask"].tolist() == [True] * 4


def test_the_manual_lists_the_features_in_their_order():
    page = (ROOT / "docs/environment.md").read_text("utf-8")
    for names in (SERVICE_FEATURES[:6], SHARED_FEATURES):
        assert all(f"| {index} | `{name}`" in page.replace("5 to 12", "5") for index, name in enumerate(names))
    assert len(SERVICE_FEATURES) == 13


def test_the_wrapper_gives_by_service_and_then_rows_of_zeros():
    env = ObserveServices(gym.make("DSR-v0", scenario=SIZES, pad=True))
    for seed in range(12):
        seen, _ = env.reset(seed=seed)
        case = env.unwrapped.scenario
        n = case.n_services
        plain = dsr_gym.DSREnv(case)
        observation, _ = plain.reset(seed=seed)
        for period in range(case.horizon + 1):
            expected = by_service(observation, case)
            assert seen in env.observation_space
            assert np.array_equal(seen["services"], np.pad(expected["services"], [(0, 6 - n), (0, 0)]))
            assert np.array_equal(seen["shared"], expected["shared"])
            assert seen["mask"].tolist() == [True] * (n + 1) + [False] * (6 - n)
            if period < case.horizon:
                seen = env.step(1 + period % 2)[0]
                observation = plain.step(1 + period % 2)[0]


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_the_vector_wrapper_agrees_with_single_ones(mode):
    native = VectorObserveServices(gym.make_vec("DSR-v0", 4, scenario=SIZES, pad=True, autoreset_mode=mode))
    makers = [lambda: ObserveServices(dsr_gym.DSREnv(SIZES, pad=True))] * 4
    singles = gym.vector.SyncVectorEnv(makers, autoreset_mode=mode)
    assert native.observation_space == singles.observation_space
    np.testing.assert_equal(native.reset(seed=1)[0], singles.reset(seed=1)[0])
    for actions in np.random.default_rng(0).integers(7, size=(40, 4)):
        ours, theirs = native.step(actions), singles.step(actions)
        np.testing.assert_equal(ours[0], theirs[0])
        np.testing.assert_equal(list(ours[4].get("final_obs", [])), list(theirs[4].get("final_obs", [])))


@pytest.mark.filterwarnings("ignore:.*is different from the unwrapped version")
def test_gymnasiums_checker_passes():
    check_env(ObserveServices(gym.make("DSR-v0", scenario=SIZES, pad=True)), skip_render_check=True)


def test_observations_of_another_kind_are_refused():
    with pytest.raises(ValueError, match="for 3 services"):
        by_service(RISING.observation(), GENERAL)
    with pytest.raises(TypeError, match="wrap this before"):
        ObserveServices(dsr_gym.ObserveScenario(gym.make("DSR-v0")))
