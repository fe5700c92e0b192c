"""Forward differences, total variation, and the linear systems that they lead to.

(D x)[i] = x[i + 1] − x[i] has the shape of x. Its last entry wraps round if `periodic`, and is
zero if not. Axes and `periodic` are static.
"""

import functools
from collections.abc import Iterable, Sequence

import jax.numpy as jnp
import jax.scipy.fft
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxtoss._numerics.arrays import along, as_float, check_axis, precision
from jaxtoss._numerics.linalg import cosines
from jaxtoss._numerics.tridiagonal import solve_along
from jaxtoss.toss import mode_product

# Up to this length a transform is a matrix product, which outruns XLA's FFT on a CPU, stays real,
# and suits accelerators. Beyond it the n × n matrix costs too much.
_LONGEST_MATRIX = 1024


def _shift(x: Array, by: int, axis: int, edge: ArrayLike) -> Array:
    """x[i − by] for `by` of 1 or −1, with `edge` where that falls outside.

    Padding fuses into its consumer, where `jnp.roll` would cost two passes of its own.
    """
    n = x.shape[axis]
    padding = [(0, 0)] * x.ndim
    padding[axis] = (1, 0) if by > 0 else (0, 1)
    inside = (
        lax.slice_in_dim(x, 0, n - 1, axis=axis) if by > 0 else lax.slice_in_dim(x, 1, n, axis=axis)
    )
    return _replace(jnp.pad(inside, padding), 0 if by > 0 else n - 1, axis, edge)


def _replace(x: Array, index: int, axis: int, value: ArrayLike) -> Array:
    return jnp.where(lax.broadcasted_iota(jnp.int32, x.shape, axis) == index, value, x)


def forward(x: ArrayLike, axis: int, *, periodic: bool = True) -> Array:
    """D x along `axis`.

    >>> forward(jnp.array([1.0, 2.0, 4.0]), 0).tolist()
    [1.0, 2.0, -3.0]
    """
    x = as_float(x)
    axis = check_axis(axis, x.ndim)
    return _shift(x, -1, axis, lax.index_in_dim(x, 0, axis) if periodic else x) - x


def adjoint(y: ArrayLike, axis: int, *, periodic: bool = True) -> Array:
    """Dᵀy along `axis`, so that ⟨D x, y⟩ = ⟨x, Dᵀy⟩.

    >>> adjoint(jnp.array([1.0, 2.0, 4.0]), 0, periodic=False).tolist()
    [-1.0, -1.0, 2.0]
    """
    y = as_float(y)
    axis = check_axis(axis, y.ndim)
    if periodic:
        return _shift(y, 1, axis, lax.index_in_dim(y, -1, axis)) - y
    return _shift(y, 1, axis, 0) - _replace(y, y.shape[axis] - 1, axis, 0)


def gradient(x: ArrayLike, axes: Iterable[int], *, periodic: bool = True) -> tuple[Array, ...]:
    """∇x: the tuple of Dₖx for k in `axes`.

    >>> [d.tolist() for d in gradient(jnp.array([[1.0, 3.0]]), (0, 1))]
    [[[0.0, 0.0]], [[2.0, -2.0]]]
    """
    return tuple(forward(x, axis, periodic=periodic) for axis in axes)


def gradient_adjoint(
    ys: Iterable[ArrayLike], axes: Iterable[int], *, periodic: bool = True
) -> Array:
    """∇ᵀy = Σₖ Dₖᵀyₖ, for one array an axis.

    >>> gradient_adjoint([jnp.array([1.0, 0.0])], [0]).tolist()
    [-1.0, 1.0]
    """
    terms = (adjoint(y, axis, periodic=periodic) for y, axis in zip(ys, axes, strict=True))
    return functools.reduce(jnp.add, terms)


def laplacian_spectrum(x: Array, axes: Iterable[int], *, periodic: bool = True) -> Array:
    """The eigenvalues of ∇ᵀ∇, of the type of `x`; they broadcast against `transform(x)`.

    Each axis adds 4 sin²(πm/n) if periodic and 4 sin²(πm/2n) if not, for m = 0 … n − 1.

    >>> laplacian_spectrum(jnp.ones((2, 2)), (0, 1)).tolist()
    [[0.0, 4.0], [4.0, 8.0]]
    """

    def of_axis(axis: int) -> Array:
        n = x.shape[axis]
        values = 4 * np.sin(np.pi * np.arange(n) / (n if periodic else 2 * n)) ** 2
        return jnp.asarray(along(values, axis, x.ndim), x.dtype)

    return functools.reduce(jnp.add, (of_axis(check_axis(axis, x.ndim)) for axis in axes))


def transform(
    x: ArrayLike, axes: Iterable[int], *, periodic: bool = True, inverse: bool = False
) -> Array:
    """The real orthogonal transform that makes DᵀD diagonal: Hartley if periodic, else DCT-II.

    >>> transform(jnp.ones(4), [0]).round(5).tolist()[0]
    2.0
    """
    x = as_float(x)
    axes, dtype = [check_axis(axis, x.ndim) for axis in axes], x.dtype

    def matrix(n: int) -> np.ndarray:
        rows = _hartley_matrix(n) if periodic else cosines(n, float)
        return (rows.T if inverse else rows).astype(dtype)

    if sorted(axes) == list(range(x.ndim)) and max(x.shape) <= _LONGEST_MATRIX:
        # Each product turns the last axis into the first, so none needs a transposed copy.
        for _ in axes:
            *rest, n = x.shape
            x = jnp.tensordot(matrix(n), x.reshape(-1, n), (1, 1), precision=precision())
            x = x.reshape(n, *rest)
        return x
    for axis in axes:
        if x.shape[axis] <= _LONGEST_MATRIX:
            x = mode_product(x, matrix(x.shape[axis]), axis)
        elif periodic:
            spectrum = jnp.fft.fft(x, axis=axis, norm="ortho")
            x = spectrum.real - spectrum.imag
        else:
            cosine = jax.scipy.fft.idct if inverse else jax.scipy.fft.dct
            x = cosine(x, axis=axis, norm="ortho")
    return x


def _hartley_matrix(n: int) -> np.ndarray:
    angles = 2 * np.pi * np.outer(np.arange(n), np.arange(n)) / n
    return (np.cos(angles) + np.sin(angles)) / np.sqrt(n)


def solve(
    rhs: ArrayLike,
    axes: Sequence[int],
    *,
    shift: ArrayLike = 1.0,
    scale: ArrayLike = 1.0,
    periodic: bool = True,
) -> Array:
    """x with (shift · I + scale · ∇ᵀ∇) x = rhs, for traced scalars shift > 0 and scale ≥ 0.

    >>> solve(jnp.array([5.0, 0.0]), [0]).round(4).tolist()
    [3.0, 2.0]
    """
    rhs = as_float(rhs)

    def by_transforms(b: Array) -> Array:
        diagonal = shift + scale * laplacian_spectrum(b, axes, periodic=periodic)
        spectrum = transform(b, axes, periodic=periodic) / diagonal
        return transform(spectrum, axes, periodic=periodic, inverse=True)

    def by_sweeps(b: Array) -> Array:
        return _solve_by_sweeps(b, shift, jnp.asarray(scale, b.dtype))

    if periodic or rhs.ndim != 3 or len(axes) != 3 or not 1 < rhs.shape[2] <= _LONGEST_MATRIX:
        return by_transforms(rhs)
    return lax.custom_linear_solve(
        lambda x: (
            shift * x
            + scale * gradient_adjoint(gradient(x, axes, periodic=False), axes, periodic=False)
        ),
        rhs,
        lambda _, b: lax.platform_dependent(b, cpu=by_sweeps, default=by_transforms),
        symmetric=True,
    )


def _solve_by_sweeps(rhs: Array, shift: ArrayLike, scale: Array) -> Array:
    """The non-wrapping solve along three axes, with half of the products, which bound a CPU.

    The middle axis takes two sweeps and no transform. Along the last, the symmetric and the
    antisymmetric part are solved apart, since each has only every other cosine.
    """
    length = rhs.shape[2]
    half, waves = (length + 1) // 2, cosines(length, rhs.dtype)
    diagonal = scale * laplacian_spectrum(rhs, (0, 2), periodic=False) + shift
    # Folding an odd length counts its centre twice.
    counts = 1 + (np.arange(half) == length // 2).astype(rhs.dtype)

    def part(parity: int) -> Array:
        folded = rhs[..., :half] + (-1) ** parity * rhs[..., ::-1][..., :half]
        matrix = waves[parity::2, :half]
        spectrum = transform(mode_product(folded, matrix / counts), [0], periodic=False)
        solved = solve_along(spectrum, 1, diagonal[..., parity::2], scale)
        return mode_product(transform(solved, [0], periodic=False, inverse=True), matrix.T)

    even, odd = part(0), part(1)
    return jnp.concatenate([even + odd, (even - odd)[..., : length // 2][..., ::-1]], axis=2)


def total_variation(x: ArrayLike, axes: Iterable[int], *, periodic: bool = True) -> Array:
    """TV(x) = Σₖ ‖Dₖx‖₁ over `axes`: a scalar.

    >>> total_variation(jnp.array([0.0, 1.0, 3.0]), [0], periodic=False).item()
    3.0
    """
    return functools.reduce(
        jnp.add, (jnp.abs(d).sum() for d in gradient(x, axes, periodic=periodic))
    )


def _named_tv(x: ArrayLike, orders: Sequence[int], layout: str, axes: int, periodic: bool) -> Array:
    if np.ndim(x) not in orders:
        raise ValueError(f"expected {layout}, got shape {np.shape(x)}")
    return total_variation(x, range(axes), periodic=periodic)


def spatial_tv(image: ArrayLike, *, periodic: bool = True) -> Array:
    """The paper's two forms of TVₛ: of a matrix (height, width), and of a colour image.

    >>> spatial_tv(jnp.array([[[0.0, 1.0]], [[2.0, 1.0]]])).item()
    4.0
    """
    return _named_tv(image, (2, 3), "an image of (height, width[, channels])", 2, periodic)


def spatial_spectral_tv(cube: ArrayLike, *, periodic: bool = True) -> Array:
    """TVₛ,ₛ of a cube: along height, width and bands.

    >>> spatial_spectral_tv(jnp.array([[[0.0, 1.0]], [[2.0, 1.0]]])).item()
    8.0
    """
    return _named_tv(cube, (3,), "a cube of (height, width, bands)", 3, periodic)


def spatial_temporal_tv(video: ArrayLike, *, periodic: bool = True) -> Array:
    """TVₛ,ₜ of a video: along frames, height and width, and not along colour.

    >>> spatial_temporal_tv(jnp.array([[[[0.0, 1.0]]]])).item()
    0.0
    """
    return _named_tv(video, (3, 4), "a video of (frames, height, width[, channels])", 3, periodic)
