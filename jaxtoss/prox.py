"""Penalties and their proximal maps: prox(y, τ) = argminₓ ½‖x − y‖² + τ · penalty(x).

τ and p are traced. Where a penalty is a sum over entries or fibres, τ may be an array, and the
penalty's `weight` is then its counterpart. Tensor penalties take the tubes along `axis`, under
`transform`, as in `tsvd`; `gram` is explained in `singular.left_singular`.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxtoss import singular, tsvd
from jaxtoss._numerics.arrays import as_float, extremes, fold, is_traced, peek, unfold
from jaxtoss._numerics.platforms import each_matrix
from jaxtoss._numerics.sharding import varying_like

_NEWTON_STEPS = 17


def _total(values: Array, weight: ArrayLike | None) -> Array:
    return jnp.sum(values if weight is None else values * jnp.asarray(weight, values.dtype))


def l1(x: ArrayLike, *, weight: ArrayLike | None = None) -> Array:
    """‖X‖₁ = Σ|x|.

    >>> l1(jnp.array([1.0, -2.0])).item()
    3.0
    """
    return _total(jnp.abs(as_float(x)), weight)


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


def l21(x: ArrayLike, axis: int = 0, *, weight: ArrayLike | None = None) -> Array:
    """Σ‖x‖₂ over the fibres along `axis`. Of a stacked gradient it is the isotropic TV.

    >>> l21(jnp.array([[3.0], [4.0]])).item()
    5.0
    """
    return _total(_lengths(as_float(x), axis), weight)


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


def huber(x: ArrayLike, bound: ArrayLike, *, weight: ArrayLike | None = None) -> Array:
    """minₛ ½‖x − s‖² + bound · ‖s‖₁: a squared error that leaves outliers to a sparse term.

    >>> huber(jnp.array([3.0]), 1.0).item()
    2.5
    """
    x = as_float(x)
    held = clip(x, bound)
    return _total(held * (x - held / 2), weight)


def prox_huber(y: ArrayLike, tau: ArrayLike, bound: ArrayLike) -> Array:
    """y − τ · clip(y / (1 + τ), bound), entry by entry.

    >>> prox_huber(jnp.array([1.0, 5.0]), 1.0, 1.0).tolist()
    [0.5, 4.0]
    """
    y = as_float(y)
    tau = jnp.asarray(tau, y.dtype)
    return y - tau * clip(y / (1 + tau), bound)


def log_sum(x: ArrayLike, *, weight: ArrayLike | None = None) -> Array:
    """Σ log(1 + |x|): like ‖X‖₁ near zero, but it spares entries far above 1. It is not convex.

    >>> round(log_sum(jnp.array([-1.0])).item(), 4)
    0.6931
    """
    return _total(jnp.log1p(jnp.abs(as_float(x))), weight)


def prox_log_sum(y: ArrayLike, tau: ArrayLike) -> Array:
    """sign(y) times the larger root of (x − |y|)(1 + x) + τ, or zero if that costs less.

    >>> prox_log_sum(jnp.array([-2.5, 0.5]), 1.5).tolist()
    [-2.0, 0.0]
    """
    y = as_float(y)
    size, tau = jnp.abs(y), jnp.asarray(tau, y.dtype)
    squared = (size + 1) ** 2 - 4 * tau
    pull = 2 * tau / (size + 1 + jnp.sqrt(jnp.where(squared > 0, squared, 1)))
    x = jnp.maximum(size - pull, 0)
    costs_more = (squared <= 0) | (x * (x / 2 - size) + tau * jnp.log1p(x) > 0)
    return jnp.where(costs_more, 0, jnp.sign(y) * x)


def poisson(x: ArrayLike, counts: ArrayLike, *, weight: ArrayLike | None = None) -> Array:
    """Σ x − n + n log(n / x): minus the log-likelihood of counts n with means x, less its least.

    It is infinite where x is negative, or is zero under a count.

    >>> poisson(jnp.array([2.0, 0.5]), jnp.array([2.0, 0.0])).item()
    0.5
    """
    x = as_float(x)
    n = jnp.asarray(counts, x.dtype)
    ratio = jnp.where(n > 0, n, 1) / jnp.where(n > 0, x, 1)
    return _total(jnp.where(x < 0, jnp.inf, x - n + n * jnp.log(ratio)), weight)


def prox_poisson(y: ArrayLike, tau: ArrayLike, counts: ArrayLike) -> Array:
    """The root x ≥ 0 of x² − (y − τ) x − τ n, entry by entry.

    >>> prox_poisson(jnp.array([2.0, -1.0]), 1.0, jnp.array([6.0, 0.0])).tolist()
    [3.0, 0.0]
    """
    y = as_float(y)
    tau = jnp.asarray(tau, y.dtype)
    half, product = (y - tau) / 2, tau * jnp.asarray(counts, y.dtype)
    squared = half**2 + product
    larger = jnp.abs(half) + jnp.sqrt(jnp.where(squared == 0, 1, squared))
    # The two roots multiply to −τn, which gives the one of smaller size with no cancellation.
    return jnp.where((half >= 0) & (squared != 0), larger, product / larger)


def nuclear(x: ArrayLike, axis: int | None = None) -> Array:
    """The sum of the singular values of matrices (..., m, n), or of the unfolding along `axis`.

    >>> nuclear(jnp.array([[3.0, 4.0]])).item()
    5.0
    """
    return each_matrix(jnp.linalg.svdvals, _unfolded(as_float(x), axis)).sum()


def prox_nuclear(
    y: ArrayLike, tau: ArrayLike, axis: int | None = None, *, gram: bool = False
) -> Array:
    """Singular value thresholding, the map of the nuclear norm, of matrices (..., m, n).

    With an `axis` it acts on one matrix, which has the fibres along that axis as its columns.

    >>> prox_nuclear(jnp.array([[6.0, 8.0]]), 5.0).round(4).tolist()
    [[3.0, 4.0]]
    """
    y = as_float(y)
    shrunk = singular.map_singular_values(_unfolded(y, axis), lambda s: prox_l1(s, tau), gram=gram)
    return shrunk if axis is None else fold(shrunk, axis, y.shape)


def _unfolded(x: Array, axis: int | None) -> Array:
    return x if axis is None else unfold(x, axis)


def _over_slices(values: Array, x: ArrayLike, axis: tsvd.Axes, transform: tsvd.Transform) -> Array:
    shares = tsvd.shares(np.shape(x), axis, transform=transform)
    return jnp.sum(values * jnp.asarray(shares, values.dtype)[..., None])


def tnn(x: ArrayLike, axis: tsvd.Axes = -1, *, transform: tsvd.Transform = "dft") -> Array:
    """The tensor nuclear norm, (1/ℓ) Σₖ Σᵢ σᵢ(X̂ₖ). For the DFT, ℓ is the number of slices.

    >>> tnn(jnp.ones((1, 1, 2))).round(4).item()
    1.0
    """
    return _over_slices(tsvd.singular_values(x, axis, transform=transform), x, axis, transform)


def prox_tnn(
    y: ArrayLike,
    tau: ArrayLike,
    axis: tsvd.Axes = -1,
    *,
    gram: bool = False,
    transform: tsvd.Transform = "dft",
) -> Array:
    """Every σ of every slice becomes max(σ − τ, 0). The result has the shape of `y`.

    >>> prox_tnn(jnp.ones((1, 1, 2)), 1.0).round(4).ravel().tolist()
    [0.5, 0.5]
    """
    return tsvd.map_singular_values(
        y, lambda s: prox_l1(s, tau), axis, gram=gram, transform=transform
    )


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


def log_schatten(
    x: ArrayLike, p: ArrayLike = 1.0, axis: tsvd.Axes = -1, *, transform: tsvd.Transform = "dft"
) -> Array:
    """The logarithmic Schatten-p norm, (1/ℓ) Σₖ Σᵢ log(1 + σᵢ(X̂ₖ)ᵖ), for 0 < p ≤ 1.

    >>> round(log_schatten(jnp.ones((1, 1, 2))).item(), 4)
    0.5493
    """
    check_exponent(p)
    values = tsvd.singular_values(x, axis, transform=transform)
    return _over_slices(jnp.log1p(values**p), x, axis, transform)


def log_shrink(y: ArrayLike, tau: ArrayLike, p: ArrayLike = 1.0) -> Array:
    """The global minimiser over x ≥ 0 of ½(x − y)² + τ log(1 + xᵖ), for each y ≥ 0.

    >>> round(log_shrink(3.0, 1.0).item(), 4)
    2.7321
    """
    check_exponent(p)
    y = as_float(y)
    given = jnp.broadcast_arrays(y, jnp.asarray(tau, y.dtype), jnp.asarray(p, y.dtype))
    return jnp.where(jnp.isfinite(y), _log_shrink(*varying_like(given, given)), y)


def _newton(x: Array, y: Array, tau: Array, p: Array) -> Array:
    """A step on x + τφ′(x) = y, where φ′(x) = p / (x + x¹⁻ᵖ); zero if no root is left."""
    safe = jnp.where(x > 0, x, 1)
    power = safe ** (1 - p)
    pull = tau * p / (safe + power)
    slope = 1 - pull * (1 + (1 - p) * power / safe) / (safe + power)
    alive = (x > 0) & (slope > 0)
    return jnp.where(alive, jnp.maximum(x - (x + pull - y) / jnp.where(alive, slope, 1), 0), 0)


@jax.custom_jvp
def _log_shrink(y: Array, tau: Array, p: Array) -> Array:
    # The left side is convex, so from y Newton's method falls monotonically to the larger root,
    # the only one that can be a minimum.
    root = lax.fori_loop(0, _NEWTON_STEPS, lambda _, x: _newton(x, y, tau, p), y)
    return jnp.where(root * (root / 2 - y) + tau * jnp.log1p(root**p) < 0, root, 0)


@_log_shrink.defjvp
def _log_shrink_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """At the root, Newton's step has the root's derivative. This holds to every order."""
    root = _log_shrink(*primals)
    return root, jax.jvp(lambda *given: _newton(root, *given), primals, tangents)[1]


def prox_log_schatten(
    y: ArrayLike,
    tau: ArrayLike,
    p: ArrayLike = 1.0,
    axis: tsvd.Axes = -1,
    *,
    gram: bool = False,
    transform: tsvd.Transform = "dft",
) -> Array:
    """Every σ of every slice becomes `log_shrink(σ, τ, p)`. The result has the shape of `y`.

    >>> prox_log_schatten(jnp.full((1, 1, 2), 1.25), 1.5).round(4).ravel().tolist()
    [1.0, 1.0]
    """
    return tsvd.map_singular_values(
        y, lambda s: log_shrink(s, tau, p), axis, gram=gram, transform=transform
    )
