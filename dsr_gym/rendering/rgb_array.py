"""A frame as an RGB picture."""

import importlib.util
import math
from functools import cache, lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFont

from dsr_gym.rendering.frame import Frame
from dsr_gym.scenario.definition import Scenario
from dsr_gym.support.wording import printable

_INK = "#1c2430"
_FAINT = "#5b6675"
_RULE = "#dfe3e8"
_WAITING = "#2f6fb2"
_JOINED = "#1b8a5a"
_DECLINED = "#c8551b"

# Lengths in pixels.
_HEADER = 112
_FOOTER = 36
_MARGIN = 16
_PADDING = 6
_PROGRESS_TOP = 96
_PROGRESS_BOTTOM = 99
_LEAST_WIDTH = 640
_COLUMN_WIDTH = 192
_LARGE_ROW = 36
_LARGE_TEXT = 16
_SMALL_ROW = 22
_SMALL_TEXT = 12
# Video encoders want sides that are multiples of this.
_BLOCK = 16

_MOST_SERVICES = 1000
_MOST_IN_ONE_COLUMN = 12
# With more services, the grid has about this many times as many rows as columns.
_ROWS_PER_COLUMN = 5
_LONGEST_NAME = 60
# The most of a service's box that its name may take.
_NAME_SHARE = 0.42
_MOST_SERVED_DOTS = 2
# The number of customers who are not drawn takes the room of so many dots.
_SLOTS_FOR_A_COUNT = 3


class _Box(NamedTuple):
    """The place of one service in the picture."""

    x: int
    y: int
    width: int
    height: int


@cache
def _font(size: int) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    # Matplotlib ships a font with more alphabets than Pillow's; this finds it without the slow import.
    spec = importlib.util.find_spec("matplotlib")
    path = Path(spec.origin if spec and spec.origin else "").parent / "mpl-data/fonts/ttf/DejaVuSans.ttf"
    return ImageFont.truetype(str(path), size) if path.exists() else ImageFont.load_default(size)


@cache
def _fitted(text: str, size: int, room: int) -> str:
    """`text`, cut in the middle if need be: the end often numbers the service."""
    keep = min(len(text), _LONGEST_NAME)
    shown = text[:200]
    while keep > 3 and _font(size).getlength(shown) > room:
        keep -= 1
        shown = f"{text[: keep - 3]}…{text[-3:]}"
    return shown


@lru_cache(maxsize=4)
def _widest_name(scenario: Scenario, size: int) -> int:
    names = scenario.service_names[:_MOST_SERVICES]
    return math.ceil(max(_font(size).getlength(printable(name[:_LONGEST_NAME])) for name in names))


def draw_image(frame: Frame) -> NDArray[np.uint8]:
    """Draw one row a service and one dot a customer, shape (height, width, 3). Both sides are multiples of 16."""
    n = min(frame.scenario.n_services, _MOST_SERVICES)
    columns = 1 if n <= _MOST_IN_ONE_COLUMN else max(2, math.ceil(math.sqrt(n / _ROWS_PER_COLUMN)))
    rows = math.ceil(n / columns)
    row_height = _LARGE_ROW if columns == 1 else _SMALL_ROW
    size = _LARGE_TEXT if columns == 1 else _SMALL_TEXT
    width = max(_LEAST_WIDTH, _COLUMN_WIDTH * columns + 2 * _MARGIN)
    height = _BLOCK * math.ceil((_HEADER + rows * row_height + _FOOTER) / _BLOCK)
    image = Image.new("RGB", (width, height), "white")
    pen = ImageDraw.Draw(image)

    accent = _FAINT
    if frame.arrived:
        accent = _JOINED if frame.joined else _DECLINED
    pen.text((_MARGIN, 12), frame.title, _INK, _font(18))
    pen.text((_MARGIN, 42), frame.event, accent, _font(15))
    pen.text((_MARGIN, 66), frame.revenue, _INK, _font(15))
    span = width - 2 * _MARGIN
    played = span * frame.period / frame.scenario.horizon
    pen.rectangle((_MARGIN, _PROGRESS_TOP, _MARGIN + span, _PROGRESS_BOTTOM), _RULE)
    pen.rectangle((_MARGIN, _PROGRESS_TOP, _MARGIN + played, _PROGRESS_BOTTOM), _WAITING)
    column_width = span // columns
    for j in range(n):
        column, row = divmod(j, rows)
        box = _Box(
            x=_MARGIN + column * column_width,
            y=_HEADER + row * row_height,
            width=column_width - _PADDING,
            height=row_height,
        )
        _draw_service(pen, frame, j, box, size, accent)
    hidden = f"     first {n:,} services shown" if n < frame.scenario.n_services else ""
    pen.text((_MARGIN, height - 24), f"● waiting     ○ just served     ▭ recommended{hidden}", _FAINT, _font(12))
    return np.array(image)


def _draw_service(pen: ImageDraw.ImageDraw, frame: Frame, j: int, box: _Box, size: int, accent: str) -> None:
    """Draw the name of service `j`, a ring for each customer just served, and a dot for each who waits."""
    middle = box.y + box.height // 2
    chosen = frame.action == j + 1
    if chosen:
        corners = (box.x, box.y + 1, box.x + box.width, box.y + box.height - 1)
        pen.rounded_rectangle(corners, radius=4, outline=accent, width=2)
    name_width = min(int(box.width * _NAME_SHARE), _widest_name(frame.scenario, size) + 2 * _PADDING)
    name = _fitted(frame.label(j), size, name_width - _PADDING)
    pen.text((box.x + _PADDING, middle), name, _INK, _font(size), anchor="lm")

    pitch = size + 1 if size < _LARGE_TEXT else size + 5
    first_dot = box.x + name_width + _PADDING
    slots = (box.width - name_width - 10) // pitch
    length = int(frame.queues[j])
    served = min(int(frame.completed[j]), _MOST_SERVED_DOTS)
    shown = length if served + length <= slots else max(slots - served - _SLOTS_FOR_A_COUNT, 0)
    for i in range(served + shown):
        left = first_dot + i * pitch
        newest = chosen and frame.joined and i == served + length - 1
        colour = _JOINED if newest else _WAITING
        dot = (left, middle - size // 2 + 1, left + size - 2, middle + size // 2 - 1)
        pen.ellipse(dot, fill=None if i < served else colour, outline=colour, width=2)
    if shown < length:
        left = first_dot + (served + shown) * pitch
        pen.text((left, middle), f"+{length - shown}", _INK, _font(size), anchor="lm")
