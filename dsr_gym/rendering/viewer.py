"""Following one episode for display. Nothing is drawn until a frame is asked for."""

import sys
import time
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded

from dsr_gym.rendering.frame import Frame
from dsr_gym.scenario.definition import Scenario
from dsr_gym.support.arrays import Ints
from dsr_gym.support.wording import suggestion

RENDER_MODES = ["ansi", "rgb_array", "human"]
RENDER_FPS = 4
_CLEAR_SCREEN = "\x1b[H\x1b[J"


class Viewer:
    """A viewer of one episode, which keeps its latest `Frame` and renders it in one mode."""

    def __init__(self, mode: str) -> None:
        if mode not in RENDER_MODES:
            raise ValueError(f"unknown render_mode {mode!r}; {suggestion(mode, RENDER_MODES)}")
        self.mode = mode
        self.frame: Frame | None = None

    def begin(self, scenario: Scenario, period: int, queues: Ints) -> None:
        self._initial = queues.astype(np.int64)
        self._served = np.zeros(len(queues), np.int64)
        self._prices = np.array([service.revenue for service in scenario.services])
        frame = Frame(
            scenario=scenario,
            period=period,
            queues=self._initial,
            completed=self._served,
            action=0,
            arrived=False,
            joined=False,
            earned=0.0,
            pending=0.0,
            opening=True,
        )
        self._show(frame)

    def record(self, action: int, arrived: bool, joined: bool, completed: Ints) -> None:
        if self.frame is None:
            raise ResetNeeded("call reset() before step()")
        queues = self.frame.queues - completed
        if joined:
            queues[action - 1] += 1
        self._served = self._served + completed
        earned = self._prices @ np.maximum(self._served - self._initial, 0)
        pending = self._prices @ (queues - np.maximum(self._initial - self._served, 0))
        frame = Frame(
            scenario=self.frame.scenario,
            period=self.frame.period + 1,
            queues=queues,
            completed=completed.copy(),
            action=action,
            arrived=arrived,
            joined=joined,
            earned=earned,
            pending=pending,
        )
        self._show(frame)

    def _show(self, frame: Frame) -> None:
        self.frame = frame
        if self.mode == "human":
            from dsr_gym.rendering.ansi import draw_text

            terminal = sys.stdout.isatty()
            print((_CLEAR_SCREEN if terminal else "") + draw_text(frame), flush=True)
            if terminal:
                time.sleep(1 / RENDER_FPS)

    def render(self) -> Any:
        if self.frame is None:
            raise ResetNeeded("call reset() before render()")
        if self.mode == "ansi":
            from dsr_gym.rendering.ansi import draw_text

            return draw_text(self.frame)
        if self.mode == "rgb_array":
            from dsr_gym.rendering.rgb_array import draw_image

            return draw_image(self.frame)
        return None
