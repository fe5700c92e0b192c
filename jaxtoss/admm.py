"""The one iteration driver that every solver shares.

A method is a `Problem`: a pure `init`, `step` and `finish`. A driver runs it:

- `solve`, a compiled `lax.while_loop`, is the default;
- `unroll` is the same loop as a checkpointed `lax.scan`, and gives `solve` its derivative;
- `run_in_chunks` returns to Python every few steps, for progress and Ctrl-C.

`start`, `advance` and `finish` expose the loop's state, to pause a solve and resume it.
"""

import abc
import dataclasses
import enum
import time
from collections.abc import Callable, Mapping
from typing import Any, Generic, Protocol, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from jaxtoss.arrays import float_type, is_traced

State = TypeVar("State")
Result = TypeVar("Result")
Weights = TypeVar("Weights", bound=eqx.Module)
Scalar = Any
"""A Python number or a 0-d array. It is traced, so a new value never recompiles."""


class Status(enum.IntEnum):
    """How a solve ended. Results hold it as an integer array, one entry a `vmap` member."""

    CONVERGED = 0
    STEP_LIMIT = 1
    NON_FINITE = 2
    """A step gave NaN or infinity. The result is the last finite iterate."""


class Solution(eqx.Module):
    """The diagnostics that every result carries."""

    status: Int[Array, ""]
    """A `Status`."""
    steps: Int[Array, ""]
    history: Float[Array, " max_steps"]
    """The residual of each step; zero from `steps` on."""

    @property
    def diagnostics(self) -> dict[str, Any]:
        """The three fields by name, to build a result: `Restoration(..., **end.diagnostics)`."""
        return {"status": self.status, "steps": self.steps, "history": self.history}


class NonNegative(eqx.Module):
    """A base for weights: a number that is negative or not finite is refused by name."""

    def __check_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if isinstance(value, str) and not field.metadata.get("static"):
                raise ValueError(f"{field.name} must be a number, got {value!r}")
            for leaf in jax.tree.leaves(value):
                if _is_number(leaf) and not is_traced(leaf):
                    host = np.asarray(leaf)
                    if not (np.isfinite(host) & (host >= 0)).all():
                        raise ValueError(
                            f"{field.name} must be finite and not negative, got {value}"
                        )


class Options(NonNegative):
    """How long to iterate, and the ADMM penalty. None stands for the method's own default.

    The penalty of step k is ρₖ = min(penalty · growthᵏ, max_penalty). Only `max_steps` is static.

    >>> Options(max_steps=5).over(Options(max_steps=30, tolerance=0.1)).tolerance
    0.1
    """

    max_steps: Any = eqx.field(default=None, static=True)
    tolerance: Scalar = None
    penalty: Scalar = None
    growth: Scalar = None
    max_penalty: Scalar = None

    def __check_init__(self) -> None:
        steps = self.max_steps
        if steps is not None and not (isinstance(steps, int | np.integer) and steps >= 1):
            raise ValueError(f"max_steps must be a whole number of at least 1, got {steps}")
        for name in ("penalty", "growth", "max_penalty"):
            value = getattr(self, name)
            if isinstance(value, int | float) and value == 0:
                raise ValueError(f"{name} must be above zero")

    def over(self, defaults: "Options") -> "Options":
        """These options, with `defaults` wherever they say None."""
        given = {name: value for name, value in vars(self).items() if value is not None}
        return dataclasses.replace(defaults, **given)

    def penalty_at(self, index: ArrayLike) -> Array:
        """ρ of step `index`, counted from 0."""
        penalty = jnp.asarray(self.penalty)
        if self.growth is not None:
            penalty = penalty * self.growth ** jnp.asarray(index).astype(penalty.dtype)
        return penalty if self.max_penalty is None else jnp.minimum(penalty, self.max_penalty)


def with_defaults(options: Options | None, defaults: Options) -> Options:
    """A caller's `options=` argument over a method's defaults."""
    if options is not None and not isinstance(options, Options):
        raise ValueError(f"expected jaxtoss.Options, got {type(options).__name__}")
    return defaults if options is None else options.over(defaults)


def weights_or_default(weights: Weights | Mapping | None, kind: type[Weights]) -> Weights:
    """A caller's `weights` argument: the method's own type, a mapping of names, or None."""
    if isinstance(weights, Mapping):
        known = [field.name for field in dataclasses.fields(kind)]
        for name in set(weights) - set(known):
            raise ValueError(f"there is no weight {name!r}; expected one of {', '.join(known)}")
        return kind(**weights)
    if weights is not None and not isinstance(weights, kind):
        given = type(weights)
        raise ValueError(
            f"expected {kind.__module__}.{kind.__name__}, got {given.__module__}.{given.__name__}"
        )
    return kind() if weights is None else weights


def relative(squared_error: Array, squared_size: Array) -> Array:
    """√(squared_error / squared_size) as a residual: zero for 0 / 0, and NaN if either is."""
    ratio = squared_error / jnp.maximum(squared_size, jnp.finfo(squared_size.dtype).tiny)
    return jnp.sqrt(lax.stop_gradient(ratio))


class Problem(eqx.Module, Generic[State, Result]):
    """A method together with its data. Subclass it, and add the data and weights as fields.

    Drivers turn each Python number in it into a traced scalar of the data's float type, so
    declare whatever must stay a Python value with `eqx.field(static=True)`. `options` needs
    `max_steps` and `tolerance`.
    """

    options: Options

    @abc.abstractmethod
    def init(self) -> State:
        """The first iterate: any pytree of arrays."""

    @abc.abstractmethod
    def step(self, state: State, index: Array) -> tuple[State, Array]:
        """The next iterate, and a scalar residual that shrinks as the solve settles."""

    @abc.abstractmethod
    def finish(self, state: State, end: Solution) -> Result:
        """The result, from the last iterate and the diagnostics."""

    def settled(self, state: State, residual: Array, index: Array) -> Array:
        """Whether step `index` ends the solve as converged."""
        return residual <= self.options.tolerance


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
    return _solve_compiled(_traceable(problem))


def unroll(problem: Problem[Any, Result]) -> Result:
    """`solve` as a `lax.scan` of `max_steps` steps, which reverse mode can cross.

    It stores one state a step and recomputes the rest. Steps after the end change nothing.
    """
    return _unroll_compiled(_traceable(problem))


def start(problem: Problem[State, Any]) -> Progress[State]:
    """The solve before its first step."""
    return _start_compiled(_traceable(problem))


def advance(problem: Problem[State, Any], progress: Progress[State], steps: int) -> Progress[State]:
    """At most `steps` further steps; `steps` is traced."""
    return _advance_compiled(_traceable(problem), progress, jnp.asarray(steps, jnp.int32))


def finish(problem: Problem[State, Result], progress: Progress[State]) -> Result:
    """The result at this point of the solve."""
    return _finish_compiled(_traceable(problem), progress)


def run_in_chunks(
    problem: Problem[Any, Result],
    report: Callable[[int, int], object] = lambda steps, max_steps: None,
    seconds: float = 0.25,
) -> Result:
    """`solve` from Python, calling `report(steps, max_steps)` about every `seconds`.

    Each chunk overwrites the state of the last, so this needs no more memory than `solve`.
    """
    problem = jax.tree.map(_on_device, _traceable(problem))
    limit = max_steps = problem.options.max_steps
    while True:
        progress, chunk, steps = _start_compiled(problem), 1, 0
        while steps < limit and int(progress.status) == Status.STEP_LIMIT:
            began = time.perf_counter()
            until = np.asarray(min(steps + chunk, limit), np.int32)
            progress = _iterate_in_place((problem, until), progress)
            steps = int(progress.steps)
            report(steps, max_steps)
            chunk = max(1, min(4 * chunk, int(chunk * seconds / (time.perf_counter() - began))))
        if steps == 0 or int(progress.status) != Status.NON_FINITE:
            break
        limit = steps - 1
    if limit < max_steps:
        progress = dataclasses.replace(progress, status=np.asarray(Status.NON_FINITE, np.int32))
    return _finish_compiled(problem, progress)


def _is_number(leaf: Any) -> bool:
    return eqx.is_array(leaf) or (isinstance(leaf, int | float) and not isinstance(leaf, bool))


def _on_device(leaf: Any) -> Any:
    return jax.device_put(leaf) if isinstance(leaf, np.ndarray) else leaf


def _data_type(problem: Problem) -> np.dtype:
    return float_type(*(x for x in jax.tree.leaves(problem) if eqx.is_array(x) and x.ndim))


def _traceable(problem: Problem[State, Result]) -> Problem[State, Result]:
    """The problem with one type for all its scalars, however they were given."""
    dtype = _data_type(problem)

    def convert(leaf: Any) -> Any:
        if not _is_number(leaf) or np.ndim(leaf):
            return leaf
        if not isinstance(leaf, Array):
            return leaf if np.result_type(leaf).kind == "b" else np.asarray(leaf, dtype)
        return leaf.astype(dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    return jax.tree.map(convert, problem)


def _start(problem: Problem[State, Any]) -> Progress[State]:
    history = jnp.zeros(problem.options.max_steps, _data_type(problem))
    return Progress(jnp.int32(Status.STEP_LIMIT), jnp.int32(0), history, problem.init())


def _step(problem: Problem[State, Any], progress: Progress[State]) -> Progress[State]:
    state, residual = problem.step(progress.state, progress.steps)
    residual = lax.stop_gradient(residual).astype(progress.history.dtype)
    settled = problem.settled(state, residual, progress.steps)
    status = jnp.where(settled, Status.CONVERGED.value, Status.STEP_LIMIT.value)
    status = jnp.where(jnp.isfinite(residual), status, Status.NON_FINITE.value)
    history = progress.history.at[progress.steps].set(residual)
    return Progress(status.astype(jnp.int32), progress.steps + 1, history, state)


def _flag(progress: Progress[State], failed: Array) -> Progress[State]:
    status = jnp.where(failed, jnp.int32(Status.NON_FINITE), progress.status)
    return dataclasses.replace(progress, status=status)


def _checked(progress: Progress[State]) -> Progress[State]:
    """Catch a non-finite entry of the state that has not reached the residual."""
    floats = jax.tree.leaves(eqx.filter(progress.state, eqx.is_inexact_array))
    # x - x is 0 for a finite x and NaN otherwise.
    return _flag(progress, jnp.isnan(sum(jnp.sum(x - x).real.astype(jnp.float32) for x in floats)))


def _iterate(task: tuple[Problem[State, Any], Array], progress: Progress[State]) -> Progress[State]:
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

    def zeros() -> Progress[State]:
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(origin))

    def attempt(carry: tuple[Progress[State], Array, Array]) -> tuple:
        # The branch keeps XLA from hoisting the origin out of this loop, as a second state.
        progress = _iterate((problem, carry[1]), lax.cond(carry[2], origin, zeros))
        again = (progress.status == Status.NON_FINITE) & (progress.steps > first)
        return progress, jnp.where(again, progress.steps - 1, carry[1]), again

    progress, reached, _ = lax.while_loop(
        lambda c: c[2], attempt, (zeros(), until, jnp.array(True))
    )
    return _flag(progress, reached < until)


def _finish(problem: Problem[State, Result], progress: Progress[State]) -> Result:
    return problem.finish(progress.state, Solution(**progress.diagnostics))


def _unroll(problem: Problem[Any, Result]) -> Result:
    def guarded(progress: Progress) -> Progress:
        stepped = _checked(_step(problem, progress))
        failed = stepped.status == Status.NON_FINITE
        kept = jax.tree.map(lambda old, new: jnp.where(failed, old, new), progress, stepped)
        return _flag(kept, failed)

    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def body(progress: Progress, _: None) -> tuple[Progress, None]:
        return lax.cond(progress.done, lambda p: p, guarded, progress), None

    return _finish(problem, lax.scan(body, _start(problem), length=problem.options.max_steps)[0])


@eqx.filter_custom_jvp
def _solve(problem: Problem[Any, Result]) -> Result:
    until = jnp.int32(problem.options.max_steps)
    return _finish(problem, _iterate_safely(problem, lambda: _start(problem), jnp.int32(0), until))


@_solve.def_jvp
def _solve_jvp(primals: tuple, tangents: tuple) -> tuple:
    return eqx.filter_jvp(_unroll, primals, tangents)


def _advance(problem: Problem[State, Any], progress: Progress[State], steps: Array) -> Progress:
    return _iterate_safely(problem, lambda: progress, progress.steps, progress.steps + steps)


_solve_compiled: Callable = eqx.filter_jit(_solve)
_unroll_compiled = eqx.filter_jit(_unroll)
_start_compiled = eqx.filter_jit(_start)
_advance_compiled = eqx.filter_jit(_advance)
_finish_compiled = eqx.filter_jit(_finish)
_iterate_in_place = eqx.filter_jit(_iterate, donate="all-except-first")
