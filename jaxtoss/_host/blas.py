"""BLAS on one thread for the length of a solve.

On a CPU, JAX decomposes matrices with SciPy's BLAS, whose threads spin between calls. Beside XLA's
own threads that costs a solver of many small matrices about a third of its speed.
"""

import contextlib
import functools
import importlib
import threading
from collections.abc import Iterator
from typing import Any

import threadpoolctl

_lock = threading.Lock()
_holders: list[Any] = []


@contextlib.contextmanager
def one_thread(for_jax: bool = True) -> Iterator[None]:
    """The limit is the whole process's, so the last of overlapping blocks lifts it.

    Unless it is `for_jax`, SciPy is not loaded for its sake.
    """
    with _lock:
        _holders.append(_holders[0] if _holders else _controller(for_jax).limit(limits=1))
    try:
        yield
    finally:
        with _lock:
            limit = _holders.pop()
            if not _holders:
                limit.restore_original_limits()


@functools.cache
def _controller(for_jax: bool) -> threadpoolctl.ThreadpoolController:
    if for_jax:
        importlib.import_module("scipy.linalg")
    return threadpoolctl.ThreadpoolController().select(user_api="blas")
