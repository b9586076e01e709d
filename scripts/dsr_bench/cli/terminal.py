"""Terminal output. Results go to standard output; progress, notes and errors to standard error."""

import re
import sys
import textwrap
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.table import Column
from rich.table import Table as RichTable
from rich.text import Text

from dsr_bench.reports.formats import TextTable
from dsr_gym.support.kernels import compile_notice
from dsr_gym.support.wording import printable

# A file or a pipe has no width limit.
_NON_TERMINAL_WIDTH = 400
_COLUMN_GAP = 2
_BAR_WIDTH = 20
_MAX_LABEL_WIDTH = 45
# As in module:function, but not in the settings of a built-in trainer.
_USER_CODE_PATTERN = re.compile(r"[^(]*:\w+\s*(\(|$)")


def print_line(text: str = "") -> None:
    print(printable(text))


def print_warning(text: str) -> None:
    """Print `text` after a blank line, and in colour on a terminal."""
    console = Console(highlight=False)
    console.print()
    console.print(Text(printable(text), style="bold red"), soft_wrap=True)


def print_table(table: TextTable) -> None:
    """Print a table. If it is too wide, wrap its header, and then omit its optional columns."""
    console = Console(width=None if sys.stdout.isatty() else _NON_TERMINAL_WIDTH, highlight=False)
    header = table.header
    if sum(_compute_column_widths(header, table.rows)) - _COLUMN_GAP > console.width:
        body_widths = _compute_column_widths([""] * len(header), table.rows)
        header = [
            textwrap.fill(name, width, break_long_words=False) for name, width in zip(header, body_widths, strict=True)
        ]
    widths = _compute_column_widths(header, table.rows)
    column_count = len(widths)
    min_column_count = column_count - table.optional_column_count
    while column_count > min_column_count and sum(widths[:column_count]) - _COLUMN_GAP > console.width:
        column_count -= 1
    rich_table = RichTable(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for name, alignment in zip(header[:column_count], table.align, strict=False):
        is_numeric = alignment == "r"
        rich_table.add_column(
            Text(name), justify="right" if is_numeric else "left", overflow="fold", no_wrap=is_numeric
        )
    for row in table.rows:
        rich_table.add_row(*map(Text, row[:column_count]))
    console.print(Text(table.title, style="bold"))
    console.print(rich_table)
    for note in table.notes:
        console.print(Text(note, style="dim"), soft_wrap=True)
    console.print()


def _compute_column_widths(header: list[str], rows: list[list[str]]) -> list[int]:
    """Return each column's width, including the gap to the next one."""
    columns = zip(header, *rows, strict=True)
    return [max(cell_len(line) for cell in column for line in cell.split("\n")) + _COLUMN_GAP for column in columns]


@contextmanager
def show_progress(description: str, methods: Iterable[str] = ()) -> Iterator[Callable[..., None]]:
    """Show progress as a bar, or as a line for each tenth if stderr is no terminal.

    If any of `methods` is the user's code, the terminal is left to its output and its debugger, and there is also a
    line for each job. Yields a function of the fraction done and, optionally, the current job.
    """
    runs_user_code = any(_USER_CODE_PATTERN.match(method) for method in methods)
    console = Console(stderr=True)
    with compile_notice.at_first_compilation(compile_notice.tell):
        if console.is_terminal and not runs_user_code:
            with _show_bar(console, description) as update:
                yield update
        else:
            yield _create_line_logger(description, logs_each_job=console.is_terminal)


def _create_line_logger(description: str, logs_each_job: bool) -> Callable[..., None]:
    last_tenth = 0
    logged_labels = set()

    def log_progress(fraction: float, label: str = description) -> None:
        nonlocal last_tenth
        if int(10 * fraction) > last_tenth or (logs_each_job and label not in logged_labels):
            last_tenth = int(10 * fraction)
            logged_labels.add(label)
            print(f"{fraction:4.0%} {printable(label)}", file=sys.stderr, flush=True)

    return log_progress


@contextmanager
def _show_bar(console: Console, description: str) -> Iterator[Callable[..., None]]:
    label_column = Column(no_wrap=True, max_width=_MAX_LABEL_WIDTH)
    label = TextColumn("{task.description}", markup=False, table_column=label_column)
    columns = BarColumn(_BAR_WIDTH), TaskProgressColumn(), TimeElapsedColumn(), label
    with Progress(*columns, console=console, transient=True, refresh_per_second=4) as bar:
        task = bar.add_task(printable(description), total=1)

        def update_bar(fraction: float, job_label: str = description) -> None:
            bar.update(task, completed=fraction, description=printable(job_label))

        yield update_bar
