"""How many threads a dynamic program may use."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_sharing_the_cores = ContextVar("sharing_the_cores", default=False)


def usable_cores() -> int:
    """The number of cores that this process may use. A container or `taskset` may leave it fewer than there are."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def thread_count() -> int:
    """The number of threads to use: one for each usable core, and at most `OMP_NUM_THREADS`.

    Dask, Ray and joblib set that variable in their workers.
    """
    if _sharing_the_cores.get():
        return 1
    # OpenMP allows a list, whose first number is for the outermost level.
    asked = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return min(usable_cores(), max(int(asked), 1)) if asked.isdecimal() else usable_cores()


@contextmanager
def one_thread() -> Iterator[None]:
    """Keep dynamic programs to one thread, for a task that runs beside others, which need the other cores."""
    token = _sharing_the_cores.set(True)
    try:
        yield
    finally:
        _sharing_the_cores.reset(token)
