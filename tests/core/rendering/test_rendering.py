import gymnasium as gym
import numpy as np
import pytest
from PIL import Image

from examples import scenario

CERTAIN = scenario(
    {"name": "grill\x1b[2J", "revenue": 7, "join_curve": [1], "capacity_pmf": [1], "initial_queue": 2},
    {"name": "bar", "revenue": 3, "join_prob": 1, "service_prob": 1},
    {"name": "closed", "revenue": 1, "join_prob": 0, "service_prob": 1},
    horizon=3,
    arrival_prob=1,
)


def frames(case, mode, actions):
    env = gym.make("DSR-v0", scenario=case, render_mode=mode)
    env.reset(seed=0)
    return [(env.step(action), env.render())[1] for action in actions]


def test_text_shows_queues_recommendation_choice_and_revenue():
    first, second, last = frames(CERTAIN, "ansi", [1, 2, 3])
    assert "\x1b" not in first
    assert "+grill\\x1b[2J ###" in first
    assert "recommended bar: the customer joined\nrevenue 3.00 served, 7.00 waiting" in second
    assert "the customer declined\nrevenue 3.00 served, 7.00 refunded" in last


def test_human_mode_prints_every_step(capsys):
    frames(CERTAIN, "human", [1, 2])
    assert capsys.readouterr().out.count("period") == 3


def test_116_services_fit_a_terminal():
    lines = frames("restaurants", "ansi", range(1, 30))[-1].splitlines()
    assert len(lines) <= 24
    assert max(map(len, lines)) <= 80


@pytest.mark.parametrize("name", ["bistros", "restaurants"])
def test_pictures_keep_their_size_and_mark_the_recommendation(name):
    (one,), (other, later) = frames(name, "rgb_array", [1]), frames(name, "rgb_array", [2, 2])
    assert (one.dtype, one.shape[2], one.shape) == (np.uint8, 3, later.shape)
    assert (one[110:] != other[110:]).any()


@pytest.mark.slow
def test_gymnasium_records_a_video(tmp_path):
    from moviepy import VideoFileClip

    env = gym.wrappers.RecordVideo(gym.make("DSR-v0", scenario=CERTAIN, render_mode="rgb_array"), str(tmp_path / "v"))
    env.reset(seed=0)
    for action in (1, 2, 3):
        env.step(action)
    env.close()
    with VideoFileClip(next((tmp_path / "v").glob("*.mp4"))) as clip:
        assert clip.n_frames == 4


@pytest.mark.slow
def test_watch_plays_in_the_terminal_and_into_a_gif(dsr):
    assert dsr("watch", "index-trap", "--policy", "lpga").out.count("index-trap: period") == 21
    assert dsr("watch", "restaurants", "--policy", "greedy", "--frames", 5, "--out", "a.gif").status == 0
    with Image.open("a.gif") as gif:
        assert gif.n_frames == 5
    dsr("watch", "restaurants", "--policy", "optimal").assert_mistake("states")
