"""A frame as text, 80 columns wide."""

import math

from rich.cells import cell_len, set_cell_size

from dsr_gym.rendering.frame import Frame

_WIDTH = 80
_ROWS_IN_A_COLUMN = 20
_MOST_COLUMNS = 6


def draw_text(frame: Frame) -> str:
    """Draw one cell a service, with a # for each customer. `>` marks the recommendation, and `+` a join."""
    n = frame.scenario.n_services
    columns = min(math.ceil(n / _ROWS_IN_A_COLUMN), _MOST_COLUMNS)
    rows = math.ceil(n / columns)
    width = _WIDTH // columns
    labels = [frame.label(j) for j in range(n)]
    name_width = min(max(map(cell_len, labels)), width // 3 + 1)
    if columns > 2 and any(cell_len(label) > name_width for label in labels):
        labels = [str(j + 1) for j in range(n)]
        name_width = len(str(n))
    room = width - name_width - 3

    def cell(j: int) -> str:
        mark = " "
        if frame.action == j + 1:
            mark = "+" if frame.joined else ">"
        length = int(frame.queues[j])
        bar = "#" * length if length <= room else f"#{length}"
        return set_cell_size(f"{mark}{set_cell_size(labels[j], name_width)} {bar or '.'}", width)

    body = ["".join(cell(j) for j in range(row, n, rows)).rstrip() for row in range(rows)]
    return "\n".join([frame.title, frame.event, frame.revenue, *body]) + "\n"
