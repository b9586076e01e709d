"""What torch and SB3 keep for the whole process: the number of threads, and the random generators."""

import random
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch

_GENERATORS = threading.RLock()
_WAIT_SECONDS = 0.2


@contextmanager
def one_torch_thread() -> Iterator[None]:
    """Run torch on one thread. Small networks gain nothing from more, and one always sums in the same order."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@contextmanager
def generators_reserved() -> Iterator[None]:
    """Reserve the global generators of NumPy and torch. SB3 draws from them, so threads must take turns."""
    # Without a timeout, Ctrl-C cannot end the wait on Windows.
    while not _GENERATORS.acquire(timeout=_WAIT_SECONDS):
        continue
    try:
        yield
    finally:
        _GENERATORS.release()


@contextmanager
def generators_untouched() -> Iterator[None]:
    """Restore the global generators on leaving.

    Building a network, or seeding an SB3 model, must not move the user's streams, or another thread's.
    """
    with generators_reserved(), torch.random.fork_rng(devices=[]):
        of_python = random.getstate()
        of_numpy = np.random.get_state()  # noqa: NPY002
        try:
            yield
        finally:
            random.setstate(of_python)
            np.random.set_state(of_numpy)  # noqa: NPY002
