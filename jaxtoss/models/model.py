"""A declared model: checked, given a start, and handed to a driver."""

import functools
import inspect
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxtoss import admm, toss
from jaxtoss._host import blas
from jaxtoss._numerics import subspace
from jaxtoss._numerics.arrays import as_real, check_axis, check_observed, float_type
from jaxtoss._numerics.programs import Closure
from jaxtoss._numerics.sharding import varying_axes, varying_like
from jaxtoss.models.iteration import RELAXATION, Estimate, Iteration
from jaxtoss.models.operators import Operator
from jaxtoss.models.terms import Data, Denoiser, Penalty, Split, Term
from jaxtoss.models.unknowns import Frame, Point, add, energy, pull_back
from jaxtoss.results import Restoration

DEFAULTS = admm.Options(max_steps=500, tolerance=1e-4)


class Model(eqx.Module):
    """minimise Σ data terms + Σ penalties, over X = A ×ₙ U + R.

    Args:
        data: a `Data`, a list of them, or just the array Y for ½‖X − Y‖².
        penalties: a list of `Penalty` and `Denoiser`.
        split: a `Split`; with None, X has no parts.
        start: X to start from, or only its shape as a tuple. By default it has the shape of the
            first data, and is that data with its gaps filled, or its back-projection.
        relaxation: α, between 0 and 2. The default is 1.7, which suits convex models, and 1 with
            a `Denoiser` or a refitted subspace.
        options: the defaults of `solve`: at most 500 steps, to a relative residual of 10⁻⁴.

    >>> from jaxtoss import prox
    >>> model = Model(jnp.array([3.0, -0.5]), [Penalty(1.0, prox.prox_l1)])
    >>> round(model.solve().clean[0].item(), 2)
    2.0
    """

    data: tuple[Data, ...]
    penalties: tuple[Term, ...]
    split: Split | None
    start: Any
    relaxation: admm.Scalar
    options: admm.Options
    shape: tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self,
        data: Data | Sequence[Data] | ArrayLike,
        penalties: Sequence[Penalty | Denoiser] = (),
        split: Split | None = None,
        *,
        start: ArrayLike | tuple[int, ...] | None = None,
        relaxation: admm.Scalar = None,
        options: admm.Options | None = None,
    ) -> None:
        listed: Any = data if isinstance(data, list | tuple) else [data]
        if not (listed and all(isinstance(term, Data) for term in listed)):
            listed = [Data(data)]
        self.data = tuple(listed)
        self.penalties = (penalties,) if isinstance(penalties, Term) else tuple(penalties)
        self.split, self.relaxation = split, relaxation
        self.options = admm.with_defaults(options, DEFAULTS)
        if start is None or isinstance(start, tuple):
            self.start, self.shape = None, start or self.data[0].observed.shape
        else:
            self.start = check_observed(start, None, "the start")[0]
            self.shape = self.start.shape

    def __check_init__(self) -> None:
        if not isinstance(self.split, Split | None):
            raise ValueError(f"expected a Split or None, got {type(self.split).__name__}")
        if isinstance(self.relaxation, int | float) and not 0 < self.relaxation < 2:
            raise ValueError(f"relaxation must lie between 0 and 2, got {self.relaxation}")
        for term in self.penalties:
            if not isinstance(term, Penalty | Denoiser):
                raise ValueError(f"expected a Penalty or a Denoiser, got {type(term).__name__}")
            if self.split is None and term.on != "whole":
                raise ValueError(f"a penalty on the {term.on} needs a Split")
            if self.split is not None and term.on == "residual" and not self.split.residual:
                raise ValueError("there is a penalty on the residual, but the split has none")

    def solve(
        self, *, options: admm.Options | None = None, driver: admm.Driver = admm.solve
    ) -> Estimate:
        """The minimiser. Under `jit`, `vmap` and `grad` it behaves as any `admm.Problem`.

        Each split's penalty adapts, from `options.penalty` if that is given. With
        `options.growth` they all follow that schedule instead; a growth of 1 holds them.
        """
        with blas.one_thread():
            return driver(self.problem(options))

    def problem(self, options: admm.Options | None = None) -> admm.Problem[Any, Estimate]:
        """The derived ADMM, as any driver takes it."""
        options, split = admm.with_defaults(options, self.options), self.split
        axis = 0 if split is None else check_axis(split.axis, len(self.shape))
        if split is not None and split.basis is not None:
            split = eqx.tree_at(
                lambda s: s.basis, split, toss.check_basis(split.basis, self.shape[axis])
            )
        terms = self._closed_terms(split, axis, self)
        if varying_axes(terms) - varying_axes(self):  # Something closed over is sharded too.
            terms = self._closed_terms(split, axis, (self, terms))
        data = tuple(
            eqx.tree_at(lambda t: (t.weight, t.prox), term, (None, None), is_leaf=_is_none)
            for term in terms[: len(self.data)]
        )
        start, basis = _begin(data, split, self.start, self.shape, axis, self._dtype)
        refit = split is not None and split.refit
        bent = refit or any(isinstance(term, Denoiser) for term in terms)
        relaxation = (1.0 if bent else RELAXATION) if self.relaxation is None else self.relaxation
        orthogonal = split is not None and split.orthogonal and split.residual
        start = varying_like(start, self, terms)
        return Iteration(options, terms, start, basis, relaxation, axis, orthogonal, refit)

    def objective(self, result: Restoration) -> Array:
        """The value of the model at a result's `clean`, `basis` and `coefficients`."""
        parts = {"whole": result.clean, "coefficients": result.coefficients}
        if self.split is not None:
            parts |= {"dominant": result.dominant, "residual": result.residual}
        return add(*(term.cost(parts[term.on]) for term in (*self.data, *self.penalties)))

    @property
    def _dtype(self) -> np.dtype:
        return float_type(*(term.observed for term in self.data))

    def _closed_terms(self, split: Split | None, axis: int, sources: Any) -> tuple[Term, ...]:
        """The terms with each function traced to a `Closure`, and their shapes checked."""

        def blank(shape: tuple[int, ...]) -> Any:
            return varying_like(np.broadcast_to(np.zeros((), self._dtype), shape), sources)

        shapes: dict[str, Any] = dict.fromkeys(("whole", "dominant", "residual"), self.shape)
        if split is not None:
            rank = split.rank if split.basis is None else split.basis.shape[1]
            shapes["coefficients"] = (*self.shape[:axis], rank, *self.shape[axis + 1 :])
        return tuple(_closed(t, shapes[t.on], blank) for t in (*self.data, *self.penalties))


def _is_none(leaf: Any) -> bool:
    return leaf is None


def _closed(term: Any, shape: tuple[int, ...], blank: Any) -> Term:
    """The term with arrays for leaves, so that what its functions close over is traced too."""
    part, changes = blank(shape), {}

    def real(x: Any) -> Array:
        return as_real(x, f"what a function on the {term.on} returns").astype(part.dtype)

    def in_type(function: Any) -> Any:
        return lambda *given: jax.tree.map(real, function(*given))

    if term.operator is not None and not isinstance(term.operator, Operator):
        changes["operator"] = Closure.of(in_type(term.operator), part)
    outputs = eqx.filter_eval_shape(_apply, changes.get("operator", term.operator), part)
    if isinstance(term, Data) and getattr(outputs, "shape", None) != term.observed.shape:
        raise ValueError(
            f"X of shape {shape} gives {jax.tree.map(np.shape, outputs)}, but the data has "
            f"{term.observed.shape}; give the model the shape of X as start="
        )
    if term.prox is not None:
        name, tau = ("network", ()) if isinstance(term, Denoiser) else ("prox", (blank(()),))
        _check_arity(term.prox, 1 + len(tau))
        forms = dict.fromkeys(leaf.shape for leaf in jax.tree.leaves(outputs))
        closures = [Closure.of(in_type(term.prox), blank(form), *tau) for form in forms]
        for form, closure in zip(forms, closures, strict=True):
            if (found := jax.tree.map(np.shape, closure.program.outputs)) != form:
                raise ValueError(f"a {name} on the {term.on} turns shape {form} into {found}")
        changes[name] = _ByShape(tuple(forms), closures)
    if not isinstance(term, Denoiser):
        changes["value"] = None
    return eqx.tree_at(
        lambda t: [getattr(t, name) for name in changes],
        term,
        [*changes.values()],
        is_leaf=_is_none,
    )


def _apply(operator: Any, part: Array) -> Any:
    return part if operator is None else operator(part)


def _check_arity(function: Any, count: int) -> None:
    try:
        inspect.signature(function).bind(*[None] * count)
    except TypeError:
        raise ValueError(
            "a Penalty takes prox(v, tau) and a Denoiser network(v); "
            f"{function!r} does not take {count} arguments"
        ) from None
    except ValueError:  # It has no signature to read.
        return


class _ByShape(eqx.Module):
    """A function traced for each shape among an operator's outputs."""

    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    closures: list[Closure]

    def __call__(self, v: Array, *tau: Array) -> Array:
        return self.closures[self.shapes.index(v.shape)](v, *tau)


@functools.partial(jax.jit, static_argnums=(3, 4, 5))
def _begin(
    data: tuple[Data, ...],
    split: Split | None,
    start: Any,
    shape: tuple,
    axis: int,
    dtype: np.dtype,
) -> tuple[Point, Any]:
    """The first (A, R), and the orthonormal basis."""
    x = _guess(data, shape, axis if split else -1, dtype) if start is None else start.astype(dtype)
    if split is None:
        return Point(None, x), None
    basis = toss.principal_subspace(x, split.rank, axis) if split.basis is None else split.basis
    frame = Frame(toss.orthonormalize(basis, dtype), axis, False)
    coefficients = frame.project(x)
    residual = x - frame.expand(coefficients) if split.residual else None
    return Point(coefficients, residual), frame.basis


def _guess(data: tuple[Data, ...], shape: tuple, axis: int, dtype: np.dtype) -> Array:
    """HᵀY of the first data term, with its gaps filled, at the scale that fits Y best."""
    term = data[0]
    y = term.observed.astype(dtype)
    if term.mask is not None:
        y = subspace.filled(y, term.mask, axis if y.ndim == len(shape) else -1)
    if term.operator is None:
        return y
    like = varying_like(jnp.zeros(shape, dtype), term)
    back = pull_back([term], [varying_like(y, term)], {"whole": like})["whole"]
    forth = energy(term.linear(back))
    return back * energy(back) / jnp.where(forth > 0, forth, 1)
