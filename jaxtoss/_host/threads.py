"""Independent pieces of NumPy work, side by side on the process's cores."""

import contextlib
import contextvars
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

# Beyond this, threads mostly wait for Python's lock.
_MOST_THREADS = 8
_busy = contextvars.ContextVar("busy", default=False)


def cores() -> int:
    """How many this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextlib.contextmanager
def in_this_thread() -> Iterator[None]:
    """For a caller that fills the cores itself: within it, `side_by_side` starts no thread."""
    token = _busy.set(True)
    try:
        yield
    finally:
        _busy.reset(token)


def side_by_side(function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    """`map`, in order. Only the outermost of nested calls takes threads."""
    count = 1 if _busy.get() else min(cores(), len(items), _MOST_THREADS)
    if count < 2:
        yield from map(function, items)
        return
    with in_this_thread():
        context = contextvars.copy_context()  # It also holds NumPy's error state.
    pool = ThreadPoolExecutor(count)
    try:
        yield from pool.map(lambda item: context.copy().run(function, item), items)
    finally:
        pool.shutdown(cancel_futures=True)
