"""The driver for a person who waits. It reads the clock and compiles on a second thread.

Neither changes the result, but it cannot run under `jit`.
"""

import dataclasses
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxtoss.admm.loop import Progress, finish_compiled, iterate_in_place, start_compiled, traceable
from jaxtoss.problem import Problem, Result, State, Status


def run_in_chunks(
    problem: Problem[Any, Result],
    report: Callable[[int, int], object] = lambda steps, max_steps: None,
    seconds: float = 0.25,
) -> Result:
    """`solve` from Python, calling `report(steps, max_steps)` about every `seconds`.

    Each chunk overwrites the state of the last, so this needs no more memory than `solve`.
    """
    problem = jax.tree.map(_on_device, traceable(problem))
    limit = max_steps = problem.options.max_steps
    progress = _start_while_compiling(problem)
    while True:
        chunk, steps = 1, 0
        while steps < limit and jax.device_get(progress.status) == Status.STEP_LIMIT:
            began = time.perf_counter()
            until = np.asarray(min(steps + chunk, limit), np.int32)
            progress = iterate_in_place((problem, until), progress)
            steps = int(jax.device_get(progress.steps))
            report(steps, max_steps)
            chunk = max(1, min(4 * chunk, int(chunk * seconds / (time.perf_counter() - began))))
        if steps == 0 or jax.device_get(progress.status) != Status.NON_FINITE:
            break
        progress, limit = start_compiled(problem), steps - 1
    if limit < max_steps:
        progress = dataclasses.replace(progress, status=np.asarray(Status.NON_FINITE, np.int32))
    return finish_compiled(problem, progress)


def _start_while_compiling(problem: Problem[State, Any]) -> Progress[State]:
    """The start. Another thread meanwhile fills JAX's caches with the loop and the finish."""
    x64 = jax.config.read("jax_enable_x64")
    precision = jax.config.jax_default_matmul_precision  # pyright: ignore[reportAttributeAccessIssue]

    def stand_in(leaf: Any) -> Any:
        is_array = isinstance(leaf, jax.ShapeDtypeStruct)
        return np.broadcast_to(np.zeros((), leaf.dtype), leaf.shape) if is_array else leaf

    def compile_the_rest(shapes: Progress[State]) -> None:
        with jax.enable_x64(x64), jax.default_matmul_precision(precision):
            progress = jax.tree.map(stand_in, shapes)
            iterate_in_place.lower((problem, np.zeros((), np.int32)), progress).compile()
            finish_compiled.lower(problem, progress).compile()

    # Lowering holds the interpreter, so the start, which is needed first, goes first.
    start_compiled.lower(problem)
    with ThreadPoolExecutor(1) as pool:
        # If this fails, so will the real calls, which report it.
        pool.submit(compile_the_rest, eqx.filter_eval_shape(start_compiled, problem))
        return start_compiled(problem)


def _on_device(leaf: Any) -> Any:
    return jax.device_put(leaf) if isinstance(leaf, np.ndarray) else leaf
