"""Compiling kernels with numba."""

import gc
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from types import FrameType
from typing import Any, TypeVar, cast

import numba
from numba.core.compiler import Compiler
from numba.extending import register_jitable

from dsr_gym.support.kernels.kernel_cache import KernelCache

F = TypeVar("F", bound=Callable[..., Any])

_UNDOCUMENTED = ("_nrt", "forceinline", "no_cfunc_wrapper", "no_rewrites")
_compiling = threading.local()


def kernel(function: F) -> F:
    """Compile on first use, caching on disk where that is possible.

    Kernels check no bounds: their callers validate first.
    """
    return _compiled(function)


def in_place_kernel(function: F) -> F:
    """Compile a kernel that allocates nothing, and so counts no references, which is most of a single step's work."""
    return _compiled(function, _nrt=False, no_rewrites=True, pipeline_class=_InPlaceCompiler)


def kernel_part(function: F) -> F:
    """Mark a function for kernels to call.

    It gets no way in from Python, which would take longer to compile than itself.
    """
    options = {"forceinline": True, "no_cfunc_wrapper": True, "no_rewrites": True, "pipeline_class": _PartCompiler}
    return cast(F, register_jitable(**_supported(options))(function))


def kernel_outline(function: F) -> F:
    """Mark a part that only calls other parts. It is pasted into its callers, or those would be compiled once more."""
    return _compiled(function, _nrt=False, inline="always")


class _InPlaceCompiler(Compiler):  # type: ignore[misc]
    """A compiler that skips the passes over single functions, which prepare the removal of reference counts.

    This and `_PartCompiler` each replace a private method of numba's. If that is renamed, compiling only takes longer.
    """

    def __init__(self, typing_context: Any, target_context: Any, _: Any, *others: Any) -> None:
        self._library = target_context.codegen().create_library("kernel")
        with suppress(AttributeError):
            # Without it the kernel cannot be stored, and is compiled again in each process.
            self._library.enable_object_caching()
        self._library._optimize_functions = lambda module: None
        super().__init__(typing_context, target_context, self._library, *others)


class _PartCompiler(_InPlaceCompiler):
    """A compiler that leaves optimising and machine code to the kernel that inlines the part and would redo both."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._library._optimize_final_module = self._keep_for_inlining

    def _keep_for_inlining(self) -> None:
        for function in self._library.get_defined_functions():
            if b"alwaysinline" in b" ".join(function.attributes):
                function.linkage = "available_externally"


def _supported(options: dict[str, Any]) -> dict[str, Any]:
    """The options, without the undocumented ones that this numba does not know. They only save time."""
    known: list[str] = []
    with suppress(AttributeError):
        known = dir(numba.core.cpu.CPUTargetOptions)
    return {name: value for name, value in options.items() if name in known or name not in _UNDOCUMENTED}


def _compiled(function: F, **options: Any) -> F:
    options = _supported({"no_cfunc_wrapper": True, **options})
    dispatcher: Any = numba.njit(nogil=True, error_model="numpy", **options)(function)
    if numba.extending.is_jitted(dispatcher):
        dispatcher._cache = KernelCache(function)
        dispatcher.compile = _interrupts_held()(_collector_paused()(_timed()(dispatcher.compile)))
    return cast(F, dispatcher)


class Specialised:
    """A kernel that `call` runs without checking its arguments' types, which takes microseconds.

    So they must be exactly those of the first call.
    """

    def __init__(self, function: Any) -> None:
        self._function = function
        self.call: Callable[..., Any] = self._first_call if numba.extending.is_jitted(function) else function

    def _first_call(self, *arguments: object) -> Any:
        function = self._function
        types = tuple(map(numba.typeof, arguments))
        # Compiling resets the garbage collector's counts, even if it finds the kernel ready.
        self.call = function.get_overload(types) if types in function.signatures else function.compile(types)
        return self.call(*arguments)


def working_time() -> float:
    """A clock in seconds, which stands still while this thread compiles or loads a kernel."""
    return time.perf_counter() - getattr(_compiling, "seconds", 0.0)


@contextmanager
def _timed() -> Iterator[None]:
    """Keep the time of this block out of `working_time`."""
    stopped_at = working_time()
    try:
        yield
    finally:
        _compiling.seconds = time.perf_counter() - stopped_at


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Pause garbage collection. Searching the compiler's millions of objects for cycles takes a fifth of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            if not gc.get_freeze_count():
                # This makes them old, so that they wait for the next full search.
                gc.freeze()
                gc.unfreeze()
            gc.enable()


@contextmanager
def _interrupts_held() -> Iterator[None]:
    """Deliver Ctrl-C after the block. Raised inside one of LLVM's callbacks or destructors, it would be lost."""
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    held: list[FrameType | None] = []
    signal.signal(signal.SIGINT, lambda _, frame: held.append(frame))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if held:
            handler(signal.SIGINT, held[0])
