"""`dsr watch`."""

import io
import math
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dsr_bench.cli.options import OUTPUT, POLICIES, AllowPickle

if TYPE_CHECKING:
    from dsr_gym import DSREnv, Policy

_MIN_FPS = 0.1
_MAX_FPS = 50
_GIF_COLOUR_COUNT = 64
_LAST_FRAME_MILLISECONDS = 2000
_CLEAR_SCREEN = "\x1b[H\x1b[J"
_SCENARIO_HELP = "A built-in scenario or a scenario file."
_POLICY_HELP = "The policy to watch: any that dsr leaderboard takes, such as the directory of a training."
_SEED_HELP = "The random seed for the episode and for a randomised policy."
_FRAMES_HELP = "The largest number of frames to show. A longer episode is shown at even intervals."


def watch(
    scenario: Annotated[str, typer.Argument(help=_SCENARIO_HELP, metavar="SCENARIO")] = "bistros",
    policy: Annotated[str, POLICIES.create_option("NAME", _POLICY_HELP)] = "greedy",
    seed: Annotated[int, POLICIES.create_option("S", _SEED_HELP)] = 0,
    allow_pickle: AllowPickle = False,
    out: Annotated[Path | None, OUTPUT.create_option("FILE.gif", "Write a GIF instead of terminal output.")] = None,
    fps: Annotated[float, OUTPUT.create_option("X", "The number of frames shown in a second.")] = 4,
    frames: Annotated[int, OUTPUT.create_option("N", _FRAMES_HELP)] = 200,
) -> None:
    """Render one episode of a policy.

    \b
    Example:
      dsr watch bistros --policy optimal --out bistros.gif
    """
    from dsr_bench.cli import terminal
    from dsr_bench.methods.registry import PolicyContext
    from dsr_bench.methods.resolution import resolve_policies
    from dsr_bench.methods.status import describe_error, format_user_traceback, print_traceback
    from dsr_bench.reports.manifest import is_replaceable
    from dsr_gym import DSREnv
    from dsr_gym.support.errors import whole_number

    if out and out.suffix.lower() != ".gif":
        raise ValueError(f"--out must name a .gif file, not {out}")
    if out and not is_replaceable(out):
        raise FileExistsError(f"{out} exists and is not one of our GIFs; move it, or choose another --out")
    if not _MIN_FPS <= fps <= _MAX_FPS:
        raise ValueError(f"fps must be from {_MIN_FPS} to {_MAX_FPS}, not {fps}")
    env = DSREnv(scenario, render_mode="rgb_array" if out else "ansi")
    stride = math.ceil(env.scenario.horizon / (whole_number("frames", frames, 2) - 1))
    specs = resolve_policies([policy], allow_pickle)
    if len(specs) > 1:
        raise ValueError(f"{policy} holds several agents; name one, such as {specs[0].label}")
    try:
        with specs[0].activate():
            built_policy = specs[0].build(PolicyContext(scenario=env.scenario, seed=seed))
            rendered_frames = _render_episode(env, built_policy, seed, stride)
            if out:
                _write_gif(rendered_frames, out, fps)
                terminal.print_line(f"Wrote {out}")
            else:
                _print_frames(rendered_frames, fps)
    except (ValueError, OSError):
        raise
    except Exception as error:
        print_traceback(policy, format_user_traceback(error))
        raise ValueError(f"{policy} failed: {describe_error(error)}") from error


def _render_episode(env: "DSREnv", policy: "Policy", seed: int, stride: int) -> Iterator[Any]:
    """Yield the frames of one episode. The policy gets a batch of one, as it gets batches on the leaderboard."""
    import numpy as np

    observation, _ = env.reset(seed=seed)
    state = None
    yield env.render()
    for period in range(1, env.scenario.horizon + 1):
        episode_start = np.array([period == 1])
        actions, state = policy.predict(observation[None], state=state, episode_start=episode_start, deterministic=True)
        observation, _, terminated, _, _ = env.step(np.ravel(actions)[0])
        if terminated or period % stride == 0:
            yield env.render()


def _print_frames(rendered_frames: Iterator[str], fps: float) -> None:
    for frame in rendered_frames:
        if sys.stdout.isatty():
            print(_CLEAR_SCREEN + frame, flush=True)
            time.sleep(1 / fps)
        else:
            print(frame, flush=True)


def _write_gif(rendered_frames: Iterator[Any], out: Path, fps: float) -> None:
    from PIL import Image

    from dsr_bench.reports.manifest import record_files
    from dsr_gym.support.safe_writing import write_atomically

    frames = [
        Image.fromarray(frame).quantize(_GIF_COLOUR_COUNT, Image.Quantize.FASTOCTREE) for frame in rendered_frames
    ]
    first_frame, *other_frames = frames
    content = io.BytesIO()
    durations = [1000 / fps] * len(other_frames) + [_LAST_FRAME_MILLISECONDS]
    first_frame.save(content, "GIF", save_all=True, append_images=other_frames, duration=durations, loop=0)
    record_files(out.parent, {out.name: content.getvalue()})
    write_atomically(out, content.getvalue())
