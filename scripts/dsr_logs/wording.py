"""Pieces of messages about logs."""

from collections.abc import Sequence

from dsr_gym.support.option_names import ON_COMMAND_LINE, option


def listed(names: Sequence[str], most: int = 8) -> str:
    """The first names in quotes, and how many more there are."""
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(repr(name) for name in names[:most]) + more


def lines_alike(count: int) -> str:
    """The end of a message that names the first of `count` lines; empty if there is only one."""
    return f" ({count:,} lines are like this)" if count > 1 else ""


def time_span(seconds: float) -> str:
    """A length of time as text, in the unit that reads best."""
    for unit, size in (("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.1f} {unit}"
    return f"{seconds:.3g} s"


def clock_time(milliseconds: float) -> str:
    """The time of day as HH:MM."""
    minutes = int(milliseconds // 60_000) % (24 * 60)
    return f"{minutes // 60:02}:{minutes % 60:02}"


def column_option(field: str, header: str | None = None) -> str:
    """The option that names a column: a flag of its own on the command line, and a key of `columns` in Python."""
    if ON_COMMAND_LINE.get():
        return option(field) if header is None else text_option(field, header)
    return f'`columns={{"{field}": {"..." if header is None else repr(header)}}}`'


def text_option(keyword: str, *texts: str) -> str:
    """An option with values that come from the user's file, spelt for the command line or for Python."""
    if ON_COMMAND_LINE.get():
        return " ".join(f'{option(keyword)} "{text}"' for text in texts)
    return f"`{keyword}={list(texts) if len(texts) > 1 else texts[0]!r}`"
