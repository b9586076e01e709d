import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from gymnasium.wrappers import TimeLimit

from dsr_gym import DSREnv, InputWarning

pytestmark = pytest.mark.filterwarnings("error::dsr_gym.InputWarning")


class FiveTimes(gym.Wrapper):
    def step(self, action):
        for _ in range(5):
            result = self.env.step(action)
            if result[2]:
                break
        return result


def play(env, episodes=20, **options):
    for _ in range(episodes):
        env.reset(options=options)
        while not any(env.step(1)[2:4]):
            pass


def play_vector(envs, steps, rounds=1):
    for _ in range(rounds):
        envs.reset()
        for _ in range(steps):
            envs.step(np.ones(envs.num_envs, int))


def used(env):
    play(env, 1)
    return env


@pytest.mark.parametrize(
    "use",
    [
        lambda limit: play(gym.make("DSR-v0", max_episode_steps=limit)),
        lambda limit: play(TimeLimit(used(gym.make("DSR-v0")), limit)),
        lambda limit: play(TimeLimit(FiveTimes(DSREnv()), limit // 5)),
        lambda limit: play(gym.make("DSR-v0", scenario=lambda rng: "bistros", max_episode_steps=limit)),
        lambda limit: play(TimeLimit(DSREnv(horizon=50), limit), period=11),
        lambda limit: play_vector(gym.make_vec("DSR-v0", 2, max_episode_steps=limit), 100),
        lambda limit: play_vector(gym.make_vec("DSR-v0", 2), limit, rounds=5),
    ],
)
def test_episodes_that_keep_being_cut_short_get_one_warning(use):
    with pytest.warns(InputWarning, match=r"skips the refunds.*horizon=35") as caught:
        use(35)
    assert len(caught) == 1
    use(40)


def test_a_limit_shows_among_shorter_scenarios_and_also_after_one_step():
    with pytest.warns(InputWarning, match="after 40 of the horizon of 48"):
        play(TimeLimit(DSREnv(["bistros", "clinics"]), 40))
    with pytest.warns(InputWarning, match="after 1 of"):
        play(TimeLimit(DSREnv(), 1))


def test_other_early_resets_are_no_time_limit():
    env = DSREnv()
    for steps in [3, 9, 3, 5, 0, 0, 0, 0, *[7, 40] * 5]:
        env.reset()
        for _ in range(steps):
            env.step(1)
    play_vector(gym.make_vec("DSR-v0", 2), 100, rounds=5)


def test_gymnasiums_checker_stays_quiet():
    with warnings.catch_warnings(action="error"):
        check_env(gym.make("DSR-v0").unwrapped)
