"""The loop that runs a `Problem`, in pure JAX: whole, unrolled for derivatives, or in pieces."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, Generic, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtoss._numerics.arrays import float_type, full_precision
from jaxtoss._numerics.platforms import blank, computed_once, in_any_member
from jaxtoss._numerics.sharding import varying_like
from jaxtoss.problem import (
    Options,
    Problem,
    Result,
    Solution,
    State,
    Status,
    is_network,
    is_number,
)

# Under `grad`, the most steps that one and that two levels of checkpoints serve. A level more
# stores fewer states, but takes and compiles every step once more.
_MOST_STEPS_OF_LEVELS = (12, 49)


class Driver(Protocol):
    """Whatever runs a `Problem` to its result; every solver takes one as `driver=`."""

    def __call__(self, problem: Problem[Any, Result], /) -> Result: ...


class Progress(Solution, Generic[State]):
    """A solve under way. Its status is `STEP_LIMIT` for as long as more steps would be taken."""

    state: State

    @property
    def done(self) -> Array:
        """Whether the solve has ended."""
        return (self.status != Status.STEP_LIMIT) | (self.steps >= self.history.shape[-1])


def solve(problem: Problem[Any, Result]) -> Result:
    """Step until the residual is within the tolerance, a step is not finite, or `max_steps`.

    It works under `jit` and `vmap`. Under `grad` or `jvp` it runs as `unroll`.

    >>> class Halve(Problem):
    ...     def init(self): return jnp.float32(1)
    ...     def step(self, x, index): return x / 2, x / 2
    ...     def finish(self, x, end): return x, end.steps
    >>> [v.item() for v in solve(Halve(Options(max_steps=10, tolerance=0.2)))]
    [0.125, 3]
    """
    return _solve_compiled(traceable(problem))


def unroll(problem: Problem[Any, Result]) -> Result:
    """`solve` in a form that reverse mode can cross.

    A plain solve finds how many good steps there are. Scans then take just those again, so a
    failed step has no part in the derivative. At most about 3 ∛max_steps states are stored.
    """
    return _unroll_compiled(traceable(problem))


def start(problem: Problem[State, Any]) -> Progress[State]:
    """The solve before its first step."""
    return start_compiled(traceable(problem))


def advance(problem: Problem[State, Any], progress: Progress[State], steps: int) -> Progress[State]:
    """At most `steps` further steps; `steps` is traced."""
    return _advance_compiled(traceable(problem), progress, jnp.asarray(steps, jnp.int32))


def finish(problem: Problem[State, Result], progress: Progress[State]) -> Result:
    """The result at this point of the solve."""
    return finish_compiled(traceable(problem), progress)


def _data_type(problem: Problem) -> np.dtype:
    return float_type(*(x for x in jax.tree.leaves(problem) if eqx.is_array(x) and x.ndim))


def traceable(problem: Problem[State, Result]) -> Problem[State, Result]:
    """The problem with one type for all its scalars, however they were given."""
    dtype = _data_type(problem)

    def convert(leaf: Any, whole_too: bool = False) -> Any:
        if isinstance(leaf, Options):
            return jax.tree.map(functools.partial(convert, whole_too=True), leaf)
        if not is_number(leaf) or np.ndim(leaf):
            return leaf
        if not isinstance(leaf, Array):
            return leaf if np.result_type(leaf).kind == "b" else np.asarray(leaf, dtype)
        return leaf.astype(dtype) if whole_too or jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    return jax.tree.map(convert, problem, is_leaf=lambda x: isinstance(x, Options) or is_network(x))


def _start(problem: Problem[State, Any]) -> Progress[State]:
    history = jnp.zeros(problem.options.max_steps, _data_type(problem))
    with full_precision():
        first = Progress(jnp.int32(Status.STEP_LIMIT), jnp.int32(0), history, problem.init())
    return varying_like(first, problem, first)


def _step(problem: Problem[State, Any], progress: Progress[State]) -> Progress[State]:
    with full_precision():
        state, residual = problem.step(progress.state, progress.steps)
    residual = lax.stop_gradient(residual).astype(progress.history.dtype)
    settled = problem.settled(state, residual, progress.steps)
    status = jnp.where(settled, Status.CONVERGED.value, Status.STEP_LIMIT.value)
    status = jnp.where(jnp.isfinite(residual), status, Status.NON_FINITE.value)
    history = progress.history.at[progress.steps].set(residual)
    stepped = Progress(status.astype(jnp.int32), progress.steps + 1, history, state)
    return varying_like(stepped, progress)


def _flag(progress: Progress[State], failed: Array) -> Progress[State]:
    status = jnp.where(failed, jnp.int32(Status.NON_FINITE), progress.status)
    return dataclasses.replace(progress, status=status)


def _checked(progress: Progress[State]) -> Progress[State]:
    """Catch a non-finite entry of the state that has not reached the residual."""
    floats = jax.tree.leaves(eqx.filter(progress.state, eqx.is_inexact_array))
    # x - x is 0 for a finite x and NaN otherwise.
    return _flag(progress, jnp.isnan(sum(jnp.sum(x - x).real.astype(jnp.float32) for x in floats)))


def _iterate(task: tuple[Problem[State, Any], Any], progress: Progress[State]) -> Progress[State]:
    problem, until = task
    return _checked(
        lax.while_loop(lambda p: ~p.done & (p.steps < until), lambda p: _step(problem, p), progress)
    )


def _iterate_safely(
    problem: Problem[State, Any], origin: Callable[[], Progress[State]], first: Array, until: Array
) -> Progress[State]:
    """Iterate from `origin()`, at step `first`; after a failure, do it again one step short.

    Replaying costs nothing in a solve that succeeds. Holding on to the previous iterate would
    double the memory and add a pass over the state to every step.
    """
    origin = jax.jit(origin)  # Traced once for all its uses.

    def attempt(carry: tuple[Progress[State], Array, Array]) -> tuple:
        # XLA would otherwise hoist the origin out of this loop, as a second state.
        progress = _iterate((problem, carry[1]), computed_once(origin, carry[1]))
        again = (progress.status == Status.NON_FINITE) & (progress.steps > first)
        return progress, jnp.where(again, progress.steps - 1, carry[1]), again

    carry = (blank(origin), until, jnp.array(True))
    progress, reached, _ = lax.while_loop(lambda c: c[2], attempt, varying_like(carry, carry))
    return _flag(progress, reached < until)


def _run(problem: Problem[State, Any]) -> Progress[State]:
    until = jnp.int32(problem.options.max_steps)
    return _iterate_safely(problem, lambda: _start(problem), jnp.int32(0), until)


def _finish(problem: Problem[State, Result], progress: Progress[State]) -> Result:
    with full_precision():
        return problem.finish(progress.state, Solution(**progress.diagnostics))


def _unroll(problem: Problem[State, Result]) -> Result:
    frozen = jax.tree.map(lambda x: lax.stop_gradient(x) if eqx.is_array(x) else x, problem)
    end = lax.stop_gradient(Solution(**_run(frozen).diagnostics))

    def take(lengths: tuple[int, ...], state: State, first: Array) -> State:
        """The good ones of the ∏ lengths steps from step `first` on."""
        if not lengths:
            return _step_if(first < end.steps, problem, state, first)

        @functools.partial(jax.checkpoint, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]
        def part(state: State, index: Array) -> tuple[State, None]:
            run = functools.partial(take, lengths[1:], first=index)
            return lax.cond(in_any_member(index < end.steps), run, lambda same: same, state), None

        starts = first + math.prod(lengths[1:]) * jnp.arange(lengths[0], dtype=jnp.int32)
        return lax.scan(part, state, starts)[0]

    with full_precision():
        state = take(_nesting(problem.options.max_steps), _start(problem).state, jnp.int32(0))
        return problem.finish(state, end)


def _step_if(due: Array, problem: Problem[State, Any], state: State, index: Array) -> State:
    """Under `vmap` a member that has ended steps along with the others, perhaps into NaN.

    Its step is then cut off at both ends, since 0 · NaN would reach the gradient.
    """

    def cut_off(x: Any) -> Any:
        return jnp.where(due, x, lax.stop_gradient(x)) if eqx.is_inexact_array(x) else x

    stepped = jax.tree.map(cut_off, problem).step(jax.tree.map(cut_off, state), index)[0]
    return jax.tree.map(functools.partial(jnp.where, due), stepped, state)


def _nesting(steps: int) -> tuple[int, ...]:
    """The lengths of nested scans that cover `steps`, as equal as may be.

    >>> _nesting(8), _nesting(40), _nesting(100)
    ((8,), (7, 6), (5, 5, 4))
    """
    lengths = []
    for left in range(1 + sum(steps > most for most in _MOST_STEPS_OF_LEVELS), 0, -1):
        lengths.append(math.ceil(steps ** (1 / left) - 1e-9))
        steps = math.ceil(steps / lengths[-1])
    return tuple(lengths)


@eqx.filter_custom_jvp
def _solve(problem: Problem[Any, Result]) -> Result:
    return _finish(problem, _run(problem))


@_solve.def_jvp
def _solve_jvp(primals: tuple, tangents: tuple) -> tuple:
    with full_precision():  # Custom derivative rules are traced here.
        return eqx.filter_jvp(_unroll, primals, tangents)


def _advance(problem: Problem[State, Any], progress: Progress[State], steps: Array) -> Progress:
    return _iterate_safely(problem, lambda: progress, progress.steps, progress.steps + steps)


_solve_compiled: Callable = eqx.filter_jit(_solve)
_unroll_compiled = eqx.filter_jit(_unroll)
start_compiled: Any = eqx.filter_jit(_start)
_advance_compiled = eqx.filter_jit(_advance)
finish_compiled: Any = eqx.filter_jit(_finish)
iterate_in_place: Any = eqx.filter_jit(_iterate, donate="all-except-first")
