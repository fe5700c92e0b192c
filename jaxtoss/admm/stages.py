"""The driver for a problem whose functions run in NumPy, or call compiled stages of their own."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxtoss._numerics.arrays import is_traced
from jaxtoss.admm.loop import solve, traceable
from jaxtoss.problem import Problem, Result, Solution, Status


def run_in_stages(
    problem: Problem[Any, Result],
    report: Callable[[int, int], object] = lambda steps, max_steps: None,
) -> Result:
    """`solve`, with `init`, `step` and `finish` called from Python and not compiled as a whole.

    They can then skip, and never compile, what this input does not need. `report(steps,
    max_steps)` follows each step. Under `jit`, `vmap` or `grad` this is `solve`.

    >>> from jaxtoss import Options
    >>> class Halve(Problem):
    ...     def init(self): return np.float32(1)
    ...     def step(self, x, index): return x / 2, x / 2
    ...     def finish(self, x, end): return x, end.steps
    >>> [v.item() for v in run_in_stages(Halve(Options(max_steps=10, tolerance=0.2)))]
    [0.125, 3]
    """
    if is_traced(*jax.tree.leaves(problem)):
        return solve(problem)
    problem = traceable(problem)
    state, status, residuals = problem.init(), Status.STEP_LIMIT, []
    max_steps = problem.options.max_steps
    while status == Status.STEP_LIMIT and len(residuals) < max_steps:
        index: Any = np.int32(len(residuals))
        stepped, residual = problem.step(state, index)
        if is_traced(residual):  # A function in the problem has closed over a traced value.
            return solve(problem)
        residual = jax.device_get(residual)
        if not np.isfinite(residual):
            status = Status.NON_FINITE
            break
        state = stepped
        residuals.append(residual)
        status = Status.CONVERGED if problem.settled(state, residual, index) else status
        report(len(residuals), max_steps)
    history = np.zeros(max_steps, np.result_type(problem.options.tolerance))
    history[: len(residuals)] = residuals
    whole = functools.partial(np.asarray, dtype=np.int32)
    end = jax.device_put(Solution(whole(status), whole(len(residuals)), history))  # pyright: ignore[reportArgumentType]
    return problem.finish(state, end)
