"""Saying what the wait is when kernels have to be compiled, and letting others know of it."""

import multiprocessing
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

NOTICE = "compiling for this machine, which takes some seconds; later runs reuse the result"

_listeners: list[Callable[[], None]] = []
_told = False


@contextmanager
def at_first_compilation(listener: Callable[[], None]) -> Iterator[None]:
    """Call `listener` when a kernel is first missing from the cache within this block."""
    _listeners.append(listener)
    try:
        yield
    finally:
        if listener in _listeners:
            _listeners.remove(listener)


def about_to_compile() -> None:
    """Call the listeners, and give the notice if a terminal shows it."""
    while _listeners:
        _listeners.pop()()
    # A program's log has no use for it, and many workers would each repeat it.
    if sys.stderr and sys.stderr.isatty() and multiprocessing.parent_process() is None:
        tell()


def tell() -> None:
    """Print the notice, at most once in a process."""
    global _told
    if not _told:
        _told = True
        print(f"dsr-gym: {NOTICE}", file=sys.stderr, flush=True)
