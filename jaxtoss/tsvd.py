"""The t-SVD algebra of third-order tensors: matrix algebra on each slice of a DFT along the tubes.

The DFT is not normalised. A real tensor of depth n has n // 2 + 1 independent slices; the others
are their conjugates.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxtoss import singular
from jaxtoss._numerics.arrays import as_float, check_axis, matmul
from jaxtoss._numerics.platforms import each_matrix
from jaxtoss.toss import mode_product

# Beyond this depth the DFT is an FFT, and up to it a real matrix product, which is faster.
_DEEPEST_MATRIX = 512


def multiplicities(depth: int) -> np.ndarray:
    """How often each independent slice occurs among the `depth` slices: once if real, else twice.

    >>> multiplicities(4).tolist(), multiplicities(5).tolist()
    ([1, 2, 1], [1, 2, 2])
    """
    return np.where(2 * np.arange(depth // 2 + 1) % depth == 0, 1, 2)


def _dft_matrix(depth: int) -> np.ndarray:
    """(slices, 2, depth): the real and the imaginary row of each frequency."""
    rows = np.fft.rfft(np.eye(depth), axis=0)
    return np.stack([rows.real, rows.imag], axis=1)


def to_planes(x: ArrayLike, axis: int = -1) -> Array:
    """The independent slices as reals, (slices, 2, rows, columns): real, then imaginary part.

    >>> to_planes(jnp.ones((3, 4, 6))).shape
    (4, 2, 3, 4)
    """
    x = as_float(x)
    if x.ndim != 3:
        raise ValueError(f"expected a tensor of order 3, got shape {x.shape}")
    x = jnp.moveaxis(x, check_axis(axis, 3), 0)
    if len(x) > _DEEPEST_MATRIX:
        return separate(jnp.fft.rfft(x, axis=0))
    dft = _dft_matrix(len(x)).reshape(-1, len(x)).astype(x.dtype)
    return mode_product(x, dft, 0).reshape(-1, 2, *x.shape[1:])


def from_planes(planes: Array, depth: int, axis: int = -1) -> Array:
    """The inverse of `to_planes`, for a tensor of `depth` along `axis`.

    >>> from_planes(to_planes(jnp.ones((3, 4, 5))), 5).shape
    (3, 4, 5)
    """
    if depth > _DEEPEST_MATRIX:
        return jnp.moveaxis(jnp.fft.irfft(combine(planes), depth, axis=0), 0, axis)
    inverse = (_dft_matrix(depth) * multiplicities(depth)[:, None, None] / depth).reshape(-1, depth)
    x = mode_product(planes.reshape(-1, *planes.shape[2:]), inverse.T.astype(planes.dtype), 0)
    return jnp.moveaxis(x, 0, axis)


def combine(planes: Array) -> Array:
    """Planes (..., 2, rows, columns) as complex matrices (..., rows, columns).

    >>> combine(jnp.ones((2, 1, 1))).item()
    (1+1j)
    """
    return lax.complex(planes[..., 0, :, :], planes[..., 1, :, :])


def separate(slices: Array) -> Array:
    """The inverse of `combine`.

    >>> separate(jnp.array([[1 + 2j]])).ravel().tolist()
    [1.0, 2.0]
    """
    return jnp.stack([slices.real, slices.imag], axis=-3)


def product(a: ArrayLike, b: ArrayLike) -> Array:
    """The t-product A * B of (m, k, n) and (k, l, n): (m, l, n), convolving along the tubes.

    >>> product(jnp.ones((2, 3, 4)), jnp.ones((3, 5, 4))).shape
    (2, 5, 4)
    """
    left, right = np.shape(a), np.shape(b)
    if len(left) != 3 or len(right) != 3 or left[1:] != (right[0], right[2]):
        raise ValueError(f"expected shapes (m, k, n) and (k, l, n), got {left} and {right}")
    return from_planes(separate(matmul(combine(to_planes(a)), combine(to_planes(b)))), left[2])


def transpose(x: ArrayLike) -> Array:
    """Xᵀ: each frontal slice transposed, and all but the first in reverse order.

    >>> transpose(jnp.arange(3.0).reshape(1, 1, 3)).ravel().tolist()
    [0.0, 2.0, 1.0]
    """
    return jnp.roll(as_float(x).transpose(1, 0, 2)[..., ::-1], 1, axis=2)


def tsvd(x: ArrayLike) -> tuple[Array, Array, Array]:
    """Real U (m, k, n), S (k, k, n) and V (l, k, n) with X = U * S * Vᵀ; k = min(m, l).

    >>> [factor.shape for factor in tsvd(jnp.ones((4, 3, 5)))]
    [(4, 3, 5), (3, 3, 5), (3, 3, 5)]
    """
    slices, depth = combine(to_planes(x)), np.shape(x)[2]
    svd = functools.partial(jnp.linalg.svd, full_matrices=False)
    factors = each_matrix(svd, slices)
    # A complex SVD may turn a real slice's vectors by any phase, which the inverse DFT would lose.
    real = np.flatnonzero(multiplicities(depth) == 1)
    real_factors = each_matrix(svd, slices[real].real)
    u, s, vh = (
        f.at[real].set(r.astype(f.dtype)) for f, r in zip(factors, real_factors, strict=True)
    )
    diagonal = s[..., None] * jnp.eye(s.shape[-1], dtype=s.dtype)[None]
    u, s, v = (from_planes(separate(f), depth) for f in (u, diagonal, singular.hermitian(vh)))
    return u, s, v


def singular_values(x: ArrayLike, axis: int = -1) -> Array:
    """The singular values of the independent slices, (depth // 2 + 1, min(rows, columns)).

    >>> singular_values(jnp.ones((1, 1, 2))).round(4).tolist()
    [[2.0], [0.0]]
    """
    return each_matrix(jnp.linalg.svdvals, combine(to_planes(x, axis)))


def map_singular_values(
    x: ArrayLike, shrink: singular.Shrink, axis: int = -1, *, gram: bool = False
) -> Array:
    """U * shrink(S) * Vᵀ, with the tubes along `axis`; see `singular.map_singular_values`.

    >>> map_singular_values(jnp.ones((1, 1, 2)), lambda s: s / 2).round(4).ravel().tolist()
    [0.5, 0.5]
    """
    slices = singular.map_singular_values(combine(to_planes(x, axis)), shrink, gram=gram)
    return from_planes(separate(slices), np.shape(x)[axis], axis)
