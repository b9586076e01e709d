"""Keeping BLAS to one thread, whose short vectors gain nothing from more, and sum the same everywhere."""

import importlib
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_limit = ExitStack()
_users = 0


@cache
def _controller() -> ThreadpoolController:
    """The controller of the BLAS libraries.

    It knows only those that are loaded by now, and SciPy loads its optimisers only on demand.
    """
    importlib.import_module("scipy.optimize")
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS to one thread within the block.

    The limit holds for the whole process, so the first thread to come sets it and the last to leave lifts it.
    """
    global _users
    with _lock:
        if _users == 0:
            _limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if _users == 0:
                _limit.close()
