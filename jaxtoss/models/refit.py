"""Moving a basis U down the augmented Lagrangian, which is quadratic in the parts.

With one fibre a row of A, and G minus the gradient in A ×ₙ U at a penalty c, U makes two moves:

    a tilt out of its span, with A kept:  Δ (c AᵀA + δ I) = (I − UUᵀ) GᵀA
    a turn within it, with A ×ₙ U kept:   (A, U) ← (A, U) exp Ω,  H Ω + Ω H + 2δ Ω = T − Tᵀ

Only the terms on the coefficients feel the turn: T = Aᵀ(minus their gradient), and H = Σ c AᵀLᵀL A.
A line search sets the length of each move, and Cayley's map keeps U orthonormal.

The multipliers y couple U to A. That makes a weak coefficient image swing to and fro, unless its
basis vector moves more slowly than they settle. So δ is a `damping` times ‖y‖² / c a row.

A move's *decrement* is Newton's, slope² / curvature, at the first damping: twice what the move
would take off the Lagrangian. It is zero only at a stationary point.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxtoss import singular, toss
from jaxtoss._numerics.arrays import fibres, matmul
from jaxtoss._numerics.elimination import solve_positive
from jaxtoss._numerics.orthonormal import orthonormal
from jaxtoss.models.structure import Modes
from jaxtoss.models.terms import Term
from jaxtoss.models.unknowns import (
    Frame,
    NamedParts,
    Point,
    add,
    energy,
    inner,
    positive,
    pull_back,
)

# The damping is _FIRST_DAMPING · (1 + (k / _DOUBLING_STEPS)²) in step k, up to _MOST_DAMPING. The
# early steps find a good minimum, and the later ones settle in it. With no growth, half of the
# settings of RCTV that were tried never settle.
_FIRST_DAMPING, _DOUBLING_STEPS, _MOST_DAMPING = 0.3, 50, 30.0
# Eigenvalues below this many float epsilons of the trace are lost in rounding.
_ROUNDING = 16


class Quadratic(NamedTuple):
    """The augmented Lagrangian as a function of the parts."""

    terms: Sequence[Term]
    rho: Array
    forces: Callable[[NamedParts], list[Any]]
    """Minus its gradient in each term's argument."""

    def on(self, names: Any) -> list[int]:
        """The terms on these parts."""
        return [j for j, term in enumerate(self.terms) if term.on in names]

    def curvature(self, change: NamedParts) -> Array:
        """Its second derivative along a change of some parts."""
        moved = {j: self.terms[j].tangent(change[self.terms[j].on]) for j in self.on(change)}
        return add(*(self.rho[j] * energy(image) for j, image in moved.items()))


class Pace(NamedTuple):
    """How the bases move in one step. While they rest, only their decrement is measured."""

    damping: Array
    resting: Array

    @classmethod
    def at(cls, index: Array, resting: Array, dtype: DTypeLike) -> "Pace":
        growth = 1 + (index.astype(dtype) / _DOUBLING_STEPS) ** 2
        return cls(jnp.minimum(_FIRST_DAMPING * growth, _MOST_DAMPING), resting)

    def either(self, old: Any, new: Any) -> Any:
        return jax.tree.map(lambda x, y: jnp.where(self.resting, x, y), old, new)


def refitted(
    quadratic: Quadratic, frame: Frame, point: Point, mode: int, pace: Pace
) -> tuple[Frame, Point, Array]:
    """The frame and the point after a tilt and a turn of one mode's basis, and their decrement."""
    parts = frame.parts(point)
    forces = quadratic.forces(parts)
    pulls = pull_back(quadratic.terms, forces, parts)
    tilt, decrement = _tilt(quadratic, frame, point, pulls, mode, pace.damping)
    basis, a = _tilted(frame.bases[mode], tilt), point.coefficients
    if "coefficients" in pulls:
        axis = frame.axes[mode]
        skew, more = _turn(quadratic, a, axis, pulls["coefficients"], forces, pace.damping)
        turn = _cayley(skew)
        basis, a, decrement = (
            matmul(basis, turn),
            toss.mode_product(a, turn.T, axis),
            decrement + more,
        )
    basis, a = pace.either((frame.bases[mode], point.coefficients), (basis, a))
    frame = frame.with_basis(mode, basis)
    return frame, frame.allowed(point._replace(coefficients=a)), decrement


def _tilt(
    quadratic: Quadratic, frame: Frame, point: Point, pulls: NamedParts, mode: int, damping: Array
) -> tuple[Array, Array]:
    """Δ and its decrement. A residual that must stay orthogonal to U tilts along."""
    moving = {"whole", "dominant", "residual"} if frame.orthogonal else {"whole", "dominant"}
    moving, basis = sorted(moving & set(pulls)), frame.bases[mode]

    def parts(u: Array) -> NamedParts:
        tilted = frame.with_basis(mode, u)
        return {name: tilted.parts(tilted.allowed(point))[name] for name in moving}

    change = jax.linearize(parts, basis)[1]
    descent = jax.linear_transpose(change, basis)({name: pulls[name] for name in moving})[0]
    c = positive(add(*(quadratic.rho[j] for j in quadratic.on(moving))))
    descent = (descent - matmul(basis, matmul(basis.T, descent))) / c
    coupling = energy(add(pulls.get("dominant"), pulls["whole"]) / c) / len(basis)
    of_residual = energy(point.residual) if frame.orthogonal else 0

    # In its own eigenbasis AᵀA keeps the weak directions, however large the data's offset.
    a = fibres(point.coefficients, frame.axes[mode])
    axes = jnp.linalg.eigh(lax.stop_gradient(matmul(a.T, a)))[1]
    hessian = matmul(matmul(a, axes).T, matmul(a, axes))
    limits = jnp.finfo(a.dtype)
    least = (_ROUNDING * limits.eps) ** 2 * jnp.trace(hessian) + limits.tiny**0.5

    def direction(damping: Any) -> Array:
        damped = hessian + (damping * coupling + of_residual + least) * _identity(hessian)
        return matmul(axes, solve_positive(damped, matmul(descent, axes).T)).T

    tilt = direction(damping)
    curvature = quadratic.curvature(change(tilt)) / c + damping * coupling * energy(tilt)
    length = inner(descent, tilt) / positive(curvature)
    return length * tilt, c * length * inner(descent, direction(_FIRST_DAMPING))


def _turn(
    quadratic: Quadratic, a: Array, axis: int, pull: Array, forces: list[Any], damping: Array
) -> tuple[Array, Array]:
    """Ω and its decrement."""
    chosen, c = quadratic.on(["coefficients"]), quadratic.rho
    terms = [quadratic.terms[j] for j in chosen]
    curved = [quadratic.terms[j].tangent(c[j] * a) for j in chosen]
    curved = pull_back(terms, curved, {"coefficients": a})["coefficients"]
    rows = fibres(a, axis)
    descent, hessian = (matmul(rows.T, fibres(x, axis)) for x in (pull, curved))
    coupling = add(*(energy(forces[j]) / positive(c[j]) for j in chosen)) / len(hessian)
    least = _least(jnp.abs(hessian).sum())

    def direction(damping: Any) -> Array:
        damped = (hessian + hessian.T) / 2 + (damping * coupling + least) * _identity(hessian)
        return _solve_lyapunov(damped, descent - descent.T)

    skew = direction(damping)
    curvature = quadratic.curvature({"coefficients": toss.mode_product(a, skew.T, axis)})
    length = inner(descent, skew) / positive(curvature + damping * coupling * energy(skew))
    return length * skew, length * inner(descent, direction(_FIRST_DAMPING))


def shrunk_inside(
    shrink: Callable[[Array], Array], v: Array, modes: Modes, bases: tuple, pace: Pace
) -> tuple[Array, tuple, Array]:
    """The shrinkage of a penalty with its own split: z = C ×ₙ V, each V, and their decrement / ρ.

    C = shrink(v ×ₙ Vᵀ). A V that is refitted then solves Procrustes's problem, V ← polar(vᵀC + δV).
    """
    frame, decrement = Frame(bases, modes.axes), jnp.zeros((), v.dtype)
    coefficients = shrink(frame.project(v))
    for mode in (k for k, is_free in enumerate(modes.refit) if is_free):
        basis, axis = frame.bases[mode], modes.axes[mode]
        rows = fibres(frame.with_basis(mode, _identity(basis)).expand(coefficients), axis)
        pull = matmul(fibres(v, axis).T, rows)
        coupling = energy(v - frame.expand(coefficients)) / len(basis)
        least = _least(energy(rows))
        first = _polar(pull + (_FIRST_DAMPING * coupling + least) * basis)
        decrement += energy(matmul(rows, (first - basis).T))
        moved = _polar(pull + (pace.damping * coupling + least) * basis)
        frame = frame.with_basis(mode, pace.either(basis, moved))
    return frame.expand(coefficients), frame.bases, decrement


def turn_towards(edges: Sequence[Array], targets: Sequence[Array], index: Array) -> Array:
    """The turn Q of a hand-written ADMM in step `index`: (A, U) ← (Qᵀ A, U Q).

    With one row an image, it brings the `edges` ∇A nearest to their `targets` z − y/ρ. That is
    Procrustes's problem, Q = polar(∇A (z − y/ρ)ᵀ + δ I).
    """
    e, t = (jnp.concatenate([fibres(x, 0) for x in members]) for members in (edges, targets))
    damping = Pace.at(index, jnp.array(False), e.dtype).damping * energy(t - e) / e.shape[1]
    return _polar(matmul(e.T, t) + (damping + _least(energy(e))) * _identity(e))


def _least(size: Array) -> Array:
    """The damping that keeps a matrix of this size clear of rounding."""
    limits = jnp.finfo(size.dtype)
    return _ROUNDING * limits.eps * size + limits.tiny**0.5


def _polar(matrix: Array) -> Array:
    return orthonormal(
        singular.map_singular_values(matrix / positive(energy(matrix)) ** 0.5, jnp.sign)
    )


def _solve_lyapunov(matrix: Array, right: Array) -> Array:
    """Ω with H Ω + Ω H = `right`, for a positive definite H. Tied eigenvalues do no harm."""
    values, axes = jnp.linalg.eigh(lax.stop_gradient(matrix))

    def solve(_: Any, b: Array) -> Array:
        turned = matmul(axes.T, matmul(b, axes)) / (values[:, None] + values[None])
        return matmul(axes, matmul(turned, axes.T))

    return lax.custom_linear_solve(
        lambda x: matmul(matrix, x) + matmul(x, matrix), right, solve, symmetric=True
    )


def _tilted(basis: Array, tilt: Array) -> Array:
    """(U (I − Q) + Δ) (I + Q)⁻¹ with Q = ΔᵀΔ / 4. Unlike Gram-Schmidt it adds no turn."""
    quarter, identity = matmul(tilt.T, tilt) / 4, _identity(basis)
    u = solve_positive(identity + quarter, (basis - matmul(basis, quarter) + tilt).T).T
    return matmul(u, 3 * identity - matmul(u.T, u)) / 2  # Or the rounding would add up.


def _cayley(skew: Array) -> Array:
    """(I − Ω/2)⁻¹ (I + Ω/2): a rotation near exp Ω."""
    ahead = _identity(skew) + skew / 2
    return solve_positive(matmul(ahead.T, ahead), matmul(ahead, ahead))


def _identity(like: Array) -> Array:
    return jnp.eye(like.shape[-1], dtype=like.dtype)
