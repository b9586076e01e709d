"""Naming an option in a message as its reader would type it: as a Python keyword, or as a flag."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

ON_COMMAND_LINE = ContextVar("on_command_line", default=False)


@contextmanager
def naming_flags() -> Iterator[None]:
    """Make `option` give command-line flags within this block."""
    token = ON_COMMAND_LINE.set(True)
    try:
        yield
    finally:
        ON_COMMAND_LINE.reset(token)


def option(keyword: str, value: str | float | None = None) -> str:
    """The option alone, or set to a value that needs no quotes in a shell. True stands for a switch."""
    if isinstance(value, float):
        value = int(value) if value.is_integer() else float(f"{value:g}")
    if ON_COMMAND_LINE.get():
        flag = f"--{keyword.replace('_', '-')}"
        return flag if value is None or value is True else f"{flag} {value}"
    if value is None:
        return f"`{keyword}`"
    return f"`{keyword}={json.dumps(value) if isinstance(value, str) else value}`"
