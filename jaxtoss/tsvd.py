"""The t-SVD algebra: matrix algebra on each slice of a transform along the tubes.

A tensor has order 3 or more. Its rows and columns are the first two axes that `axis` does not
name, and the tubes run along all the others. The `transform` L along each of those is

- "dft", which is not normalised. Of a real tensor's n slices along the last axis of the tubes,
  n // 2 + 1 are independent, and the others are their conjugates;
- "dct", the orthonormal DCT-II;
- a real (n, n) matrix with LᵀL = ℓI, or a tuple with one for each axis of the tubes.
"""

import functools
import math
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxtoss import singular
from jaxtoss._numerics.arrays import as_float, as_real, check_axis, is_traced, matmul, peek
from jaxtoss._numerics.linalg import cosines
from jaxtoss._numerics.namespace import dot
from jaxtoss._numerics.platforms import each_matrix
from jaxtoss.toss import mode_product

Axes = int | tuple[int, ...]
Transform = Literal["dft", "dct"] | ArrayLike | tuple[ArrayLike, ...]

# Beyond this depth the DFT is an FFT, and up to it a real matrix product, which is faster.
_DEEPEST_MATRIX = 512
# How far an entry of LᵀL / ℓ may lie from that of I: well above the rounding of float32.
_LARGEST_SKEW = 1e-3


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


class _Tubes(NamedTuple):
    """The way from a tensor to its independent slices, (*tubes, rows, columns), and back."""

    axes: tuple[int, ...]
    depths: tuple[int, ...]
    matrices: tuple[Any, ...] | None
    """L along each of the axes, or None for the DFT."""

    @classmethod
    def of(cls, shape: tuple[int, ...], axis: Axes, transform: Transform) -> "_Tubes":
        if len(shape) < 3:
            raise ValueError(f"expected a tensor of order 3 or more, got shape {shape}")
        named = {check_axis(k, len(shape)) for k in (axis if isinstance(axis, tuple) else (axis,))}
        sides = [k for k in range(len(shape)) if k not in named][:2]
        if len(sides) < 2:
            raise ValueError(f"tubes along the axes {axis} leave no matrices in shape {shape}")
        axes = tuple(k for k in range(len(shape)) if k not in sides)
        depths = tuple(shape[k] for k in axes)
        return cls(axes, depths, _matrices(transform, depths))

    def slices(self, x: ArrayLike) -> Array:
        count = len(self.axes)
        x = jnp.moveaxis(as_float(x), self.axes, range(count))
        if self.matrices is not None:
            for k, matrix in enumerate(self.matrices):
                x = mode_product(x, jnp.asarray(matrix, x.dtype), k)
            return x
        return combine(to_planes(x, 0)) if count == 1 else jnp.fft.rfftn(x, axes=range(count))

    def tensor(self, slices: Array) -> Array:
        count, x = len(self.axes), slices
        if self.matrices is not None:
            for k, matrix in enumerate(self.matrices):
                inverse = jnp.asarray(matrix, x.dtype).T
                x = mode_product(x, inverse / _gain(inverse), k)
        elif count == 1:
            x = from_planes(separate(slices), self.depths[0], 0)
        else:
            x = jnp.fft.irfftn(slices, self.depths, range(count))
        return jnp.moveaxis(x, range(count), self.axes)


def _matrices(transform: Transform, depths: tuple[int, ...]) -> tuple[Any, ...] | None:
    if isinstance(transform, str):
        if transform not in ("dft", "dct"):
            raise ValueError(f'transform must be "dft", "dct" or a matrix, got {transform!r}')
        return None if transform == "dft" else tuple(cosines(n, float) for n in depths)
    given = transform if isinstance(transform, tuple) else (transform,)
    matrices = tuple(as_real(matrix, "the transform") for matrix in given)
    expected, found = [(n, n) for n in depths], [matrix.shape for matrix in matrices]
    if found != expected:
        raise ValueError(f"expected a transform for each tube axis, of {expected}; got {found}")
    if not all(is_traced(matrix) or peek(_is_orthogonal, matrix) for matrix in matrices):
        raise ValueError("the transform's columns must be orthogonal and of one length")
    return matrices


def _gain(matrix: Any) -> Any:
    """ℓ."""
    return (matrix**2).sum() / len(matrix)


def _is_orthogonal(xp: Any, matrix: Any) -> Any:
    gram = dot(matrix.T, matrix)
    gain = _gain(matrix)
    return xp.abs(gram - gain * xp.eye(len(matrix))).max() < _LARGEST_SKEW * gain


def shares(shape: tuple[int, ...], axis: Axes = -1, *, transform: Transform = "dft") -> ArrayLike:
    """What each independent slice counts for in a norm: how often it occurs, over ℓ.

    >>> shares((5, 5, 4)).tolist()
    [0.25, 0.5, 0.25]
    """
    _, depths, matrices = _Tubes.of(shape, axis, transform)
    if matrices is not None:
        return jnp.full(depths, 1 / math.prod(map(_gain, matrices)))
    counts = multiplicities(depths[-1])
    return np.broadcast_to(counts, (*depths[:-1], len(counts))) / math.prod(depths)


def product(a: ArrayLike, b: ArrayLike, *, transform: Transform = "dft") -> Array:
    """The t-product A * B of (m, k, …) and (k, l, …): (m, l, …). The DFT convolves the tubes.

    >>> from jax import jit
    >>> jit(product)(jnp.ones((2, 3, 4)), jnp.ones((3, 5, 4))).shape
    (2, 5, 4)
    """
    left, right = np.shape(a), np.shape(b)
    if len(left) < 3 or left[1:] != (*right[:1], *right[2:]):
        raise ValueError(f"expected shapes (m, k, n, …) and (k, l, n, …), got {left} and {right}")
    tubes = _Tubes.of(left, -1, transform)
    return tubes.tensor(matmul(tubes.slices(a), tubes.slices(b)))


def transpose(x: ArrayLike, *, transform: Transform = "dft") -> Array:
    """Xᵀ: each frontal slice transposed. Under the DFT, all but the first come in reverse order.

    >>> transpose(jnp.arange(3.0).reshape(1, 1, 3)).ravel().tolist()
    [0.0, 2.0, 1.0]
    """
    tubes, swapped = _Tubes.of(np.shape(x), -1, transform), as_float(x).swapaxes(0, 1)
    if tubes.matrices:
        return swapped
    return jnp.roll(jnp.flip(swapped, tubes.axes), (1,) * len(tubes.axes), tubes.axes)


def tsvd(x: ArrayLike, *, transform: Transform = "dft") -> tuple[Array, Array, Array]:
    """Real U (m, k, …), S (k, k, …) and V (l, k, …) with X = U * S * Vᵀ; k = min(m, l).

    >>> from jax import jit
    >>> [factor.shape for factor in jit(tsvd)(jnp.ones((4, 3, 5)))]
    [(4, 3, 5), (3, 3, 5), (3, 3, 5)]
    """
    tubes = _Tubes.of(np.shape(x), -1, transform)
    slices = tubes.slices(x)
    u, s, vh = _svd(slices) if tubes.matrices else _conjugate_svd(slices, tubes.depths)
    diagonal = s[..., None] * jnp.expand_dims(
        jnp.eye(s.shape[-1], dtype=s.dtype), range(s.ndim - 1)
    )
    return tubes.tensor(u), tubes.tensor(diagonal.astype(u.dtype)), tubes.tensor(jnp.conj(vh).mT)


def _svd(slices: Array) -> tuple[Array, ...]:
    return tuple(each_matrix(functools.partial(jnp.linalg.svd, full_matrices=False), slices))


def _conjugate_svd(slices: Array, depths: tuple[int, ...]) -> tuple[Array, ...]:
    """The SVD of the DFT's slices, with conjugate factors for conjugate slices.

    A complex SVD may turn its vectors by any phase, which the inverse DFT would lose.
    """
    kept = slices.shape[:-2]
    frequencies = np.indices(kept).reshape(len(kept), -1)
    opposite = -frequencies % np.array(depths)[:, None]
    paired = np.flatnonzero(opposite[-1] < kept[-1])
    partners = np.asarray(np.ravel_multi_index(tuple(opposite[:, paired]), kept))
    real = paired[paired == partners]
    later, earlier = paired[paired > partners], partners[paired > partners]
    flat = slices.reshape(-1, *slices.shape[-2:])

    def mended(factor: Array, of_real: Array) -> Array:
        factor = factor.at[real].set(of_real.astype(factor.dtype))
        return factor.at[later].set(jnp.conj(factor[earlier])).reshape(*kept, *factor.shape[1:])

    return tuple(map(mended, _svd(flat), _svd(flat[real].real)))


def singular_values(x: ArrayLike, axis: Axes = -1, *, transform: Transform = "dft") -> Array:
    """The singular values of the independent slices, (*slices, min(rows, columns)).

    >>> singular_values(jnp.ones((1, 1, 2))).round(4).tolist()
    [[2.0], [0.0]]
    """
    return each_matrix(jnp.linalg.svdvals, _Tubes.of(np.shape(x), axis, transform).slices(x))


def map_singular_values(
    x: ArrayLike,
    shrink: singular.Shrink,
    axis: Axes = -1,
    *,
    gram: bool = False,
    transform: Transform = "dft",
) -> Array:
    """U * shrink(S) * Vᵀ, with the tubes along `axis`; see `singular.map_singular_values`.

    >>> map_singular_values(jnp.ones((1, 1, 2)), lambda s: s / 2).round(4).ravel().tolist()
    [0.5, 0.5]
    """
    tubes = _Tubes.of(np.shape(x), axis, transform)
    return tubes.tensor(singular.map_singular_values(tubes.slices(x), shrink, gram=gram))
