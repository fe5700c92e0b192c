"""Penalties and their proximal maps: prox(y, τ) = argminₓ ½‖x − y‖² + τ · penalty(x).

τ and p are traced. Tensor penalties take the tubes along `axis`; `gram` is explained in
`singular.left_singular`.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxtoss import singular, tsvd
from jaxtoss._numerics.arrays import as_float, extremes, is_traced, peek
from jaxtoss._numerics.platforms import each_matrix
from jaxtoss._numerics.sharding import varying_like

_NEWTON_STEPS = 16


def l1(x: ArrayLike) -> Array:
    """‖X‖₁ = Σ|x|.

    >>> l1(jnp.array([1.0, -2.0])).item()
    3.0
    """
    return jnp.abs(as_float(x)).sum()


def prox_l1(y: ArrayLike, tau: ArrayLike) -> Array:
    """Soft thresholding, sign(y) · max(|y| − τ, 0), entry by entry.

    >>> prox_l1(jnp.array([3.0, -0.5]), 1.0).tolist()
    [2.0, 0.0]
    """
    y = as_float(y)
    return y - clip(y, tau)


def clip(y: Array, tau: ArrayLike) -> Array:
    """y − prox_l1(y, τ): y limited to [−τ, τ]. It is the scaled multiplier of an ℓ1 split.

    >>> clip(jnp.array([3.0, -0.5]), 1.0).tolist()
    [1.0, -0.5]
    """
    return _clip(y, jnp.asarray(tau, y.dtype))


@jax.custom_jvp
def _clip(y: Array, bound: Array) -> Array:
    return jnp.clip(y, -bound, bound)


@_clip.defjvp
def _clip_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """JAX's own rule shares out ties, for which reverse mode keeps four arrays of y's size."""
    (y, bound), (dy, dbound) = primals, tangents
    return _clip(y, bound), jnp.where(jnp.abs(y) < bound, dy, jnp.sign(y) * dbound)


def l21(x: ArrayLike, axis: int = 0) -> Array:
    """Σ‖x‖₂ over the fibres along `axis`. Of a stacked gradient it is the isotropic TV.

    >>> l21(jnp.array([[3.0], [4.0]])).item()
    5.0
    """
    return _lengths(as_float(x), axis).sum()


def prox_l21(y: ArrayLike, tau: ArrayLike, axis: int = 0) -> Array:
    """Each fibre along `axis` is shortened by τ, to no less than zero.

    >>> prox_l21(jnp.array([6.0, 8.0]), 5.0).tolist()
    [3.0, 4.0]
    """
    y = as_float(y)
    lengths = _lengths(y, axis)
    return y * prox_l1(lengths, tau) / jnp.where(lengths > 0, lengths, 1)


def _lengths(x: Array, axis: int) -> Array:
    squares = jnp.sum(x**2, axis, keepdims=True)
    return jnp.where(squares == 0, 0, jnp.sqrt(jnp.where(squares == 0, 1, squares)))


def huber(x: ArrayLike, bound: ArrayLike) -> Array:
    """minₛ ½‖x − s‖² + bound · ‖s‖₁: a squared error that leaves outliers to a sparse term.

    >>> huber(jnp.array([3.0]), 1.0).item()
    2.5
    """
    x = as_float(x)
    held = clip(x, bound)
    return jnp.sum(held * (x - held / 2))


def prox_huber(y: ArrayLike, tau: ArrayLike, bound: ArrayLike) -> Array:
    """y − τ · clip(y / (1 + τ), bound), entry by entry.

    >>> prox_huber(jnp.array([1.0, 5.0]), 1.0, 1.0).tolist()
    [0.5, 4.0]
    """
    y = as_float(y)
    tau = jnp.asarray(tau, y.dtype)
    return y - tau * clip(y / (1 + tau), bound)


def nuclear(x: ArrayLike) -> Array:
    """The sum of the singular values of matrices (..., m, n).

    >>> nuclear(jnp.array([[3.0, 4.0]])).item()
    5.0
    """
    return each_matrix(jnp.linalg.svdvals, as_float(x)).sum()


def prox_nuclear(y: ArrayLike, tau: ArrayLike, *, gram: bool = False) -> Array:
    """Singular value thresholding of matrices (..., m, n): the map of the nuclear norm.

    >>> prox_nuclear(jnp.array([[6.0, 8.0]]), 5.0).round(4).tolist()
    [[3.0, 4.0]]
    """
    return singular.map_singular_values(as_float(y), lambda s: prox_l1(s, tau), gram=gram)


def _mean_over_slices(values: Array, depth: int) -> Array:
    return jnp.sum(values * (tsvd.multiplicities(depth)[:, None] / depth).astype(values.dtype))


def tnn(x: ArrayLike, axis: int = -1) -> Array:
    """The tensor nuclear norm, (1/n) Σₖ Σᵢ σᵢ(X̂ₖ) over the n slices of the DFT.

    >>> tnn(jnp.ones((1, 1, 2))).round(4).item()
    1.0
    """
    return _mean_over_slices(tsvd.singular_values(x, axis), np.shape(x)[axis])


def prox_tnn(y: ArrayLike, tau: ArrayLike, axis: int = -1, *, gram: bool = False) -> Array:
    """Every σ of every slice becomes max(σ − τ, 0). The result has the shape of `y`.

    >>> prox_tnn(jnp.ones((1, 1, 2)), 1.0).round(4).ravel().tolist()
    [0.5, 0.5]
    """
    return tsvd.map_singular_values(y, lambda s: prox_l1(s, tau), axis, gram=gram)


def check_exponent(p: ArrayLike) -> None:
    """Refuse a Schatten exponent outside (0, 1].

    >>> check_exponent(2)
    Traceback (most recent call last):
    ValueError: expected an exponent p with 0 < p <= 1, got 2
    """
    if is_traced(p):
        return
    least, greatest = peek(extremes, p)
    if not 0 < least <= greatest <= 1:
        raise ValueError(f"expected an exponent p with 0 < p <= 1, got {p}")


def log_schatten(x: ArrayLike, p: ArrayLike = 1.0, axis: int = -1) -> Array:
    """The logarithmic Schatten-p norm, (1/n) Σₖ Σᵢ log(1 + σᵢ(X̂ₖ)ᵖ), for 0 < p ≤ 1.

    >>> round(log_schatten(jnp.ones((1, 1, 1))).item(), 4)
    0.6931
    """
    check_exponent(p)
    return _mean_over_slices(jnp.log1p(tsvd.singular_values(x, axis) ** p), np.shape(x)[axis])


def log_shrink(y: ArrayLike, tau: ArrayLike, p: ArrayLike = 1.0) -> Array:
    """The global minimiser over x ≥ 0 of ½(x − y)² + τ log(1 + xᵖ), for each y ≥ 0.

    >>> round(log_shrink(3.0, 1.0).item(), 4)
    2.7321
    """
    check_exponent(p)
    y = as_float(y)
    tau, p = jnp.asarray(tau, y.dtype), jnp.asarray(p, y.dtype)

    def newton(x: Array, y: Array, tau: Array, p: Array) -> Array:
        """A step on x + τφ′(x) = y, where φ′(x) = p / (x + x¹⁻ᵖ); zero if no root is left."""
        safe = jnp.where(x > 0, x, 1)
        power = safe ** (1 - p)
        pull = tau * p / (safe + power)
        slope = 1 - pull * (1 + (1 - p) * power / safe) / (safe + power)
        alive = (x > 0) & (slope > 0)
        return jnp.where(alive, jnp.maximum(x - (x + pull - y) / jnp.where(alive, slope, 1), 0), 0)

    # The left side is convex, so from y Newton's method falls monotonically to the larger root,
    # the only one that can be a minimum. One more step from there has the root's derivative.
    fixed = lax.stop_gradient(jnp.broadcast_arrays(y, tau, p))
    first = varying_like(fixed[0], fixed)
    root = lax.fori_loop(0, _NEWTON_STEPS, lambda _, x: newton(x, *fixed), first)
    beats_zero = root * (root / 2 - y) + tau * jnp.log1p(root**p) < 0
    shrunk = newton(jnp.where(beats_zero, root, 0), y, tau, p)
    return jnp.where(jnp.isfinite(y), shrunk, y)


def prox_log_schatten(
    y: ArrayLike, tau: ArrayLike, p: ArrayLike = 1.0, axis: int = -1, *, gram: bool = False
) -> Array:
    """Every σ of every slice becomes `log_shrink(σ, τ, p)`. The result has the shape of `y`.

    >>> round(prox_log_schatten(jnp.full((1, 1, 1), 3.0), 1.0).item(), 4)
    2.7321
    """
    return tsvd.map_singular_values(y, lambda s: log_shrink(s, tau, p), axis, gram=gram)
