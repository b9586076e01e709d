"""Recording the warnings of a job for its row."""

import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

_MAX_WARNING_COUNT = 5
_MAX_WARNING_LENGTH = 400
# Python hides these from end users, and they do not affect a score.
_DEVELOPER_CATEGORIES = (DeprecationWarning, PendingDeprecationWarning, ImportWarning, ResourceWarning)


def limit_warnings(texts: Iterable[str]) -> list[str]:
    """Return the first few distinct warnings, which are all that a row keeps."""
    return list(dict.fromkeys(texts))[:_MAX_WARNING_COUNT]


@contextmanager
def record_warnings(display: bool) -> Iterator[list[str]]:
    """Record this thread's warnings, each as one line. With `display`, they are also shown as usual."""
    texts: list[str] = []
    thread_id = threading.get_ident()
    show_warning = warnings.showwarning

    def record_warning(message: Warning | str, category: type[Warning], *args: Any, **kwargs: Any) -> None:
        is_own_thread = threading.get_ident() == thread_id
        if is_own_thread and not issubclass(category, _DEVELOPER_CATEGORIES):
            text = " ".join(str(message).split())
            shortened = text if len(text) <= _MAX_WARNING_LENGTH else f"{text[:_MAX_WARNING_LENGTH]}…"
            texts[:] = limit_warnings([*texts, shortened])
        if display or not is_own_thread:
            show_warning(message, category, *args, **kwargs)

    # This also resets the registry of shown warnings, so that each job gets its own.
    with warnings.catch_warnings():
        warnings.showwarning = record_warning
        yield texts
