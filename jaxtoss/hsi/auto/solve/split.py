"""The split of a whitened cube: its subspace U, and the noisy coefficient images N = white ×₃ Uᵀ.

U has as many columns as the rank that was found needs, from a few widths, so that few programs
are compiled. Under `jit` the rank is not known in time, and U has the most; the rest are zero.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtoss._numerics.arrays import is_traced, matmul
from jaxtoss._numerics.orthonormal import orthonormal
from jaxtoss.hsi.auto.estimation.frame import Frame
from jaxtoss.hsi.auto.estimation.spectrum import Spectrum
from jaxtoss.hsi.auto.solve import subspace
from jaxtoss.hsi.auto.solve.weighting import Weighting, image_deviation, relative_variance

LEADING = 12
"""The columns of a result's basis, and the images that a prior that the caller names gets."""
WIDTHS = (8, 16, 24)
"""Those that the default prior gets. Signal in further directions stays in the residual."""

# An eigenvalue above this holds more signal than noise, and counts towards the reported rank.
_MORE_SIGNAL = 2
# In noise levels, summed over the images. At about this contrast the two default priors tie.
_FAINT = 8


class Split(NamedTuple):
    """In the whitened frame."""

    basis: Array
    """U: orthonormal, but for zero columns past the rank."""
    wiener: Array
    """The (bands, bands) filter of a single spectrum."""
    weights: Array
    """(height, width, 1): one over each pixel's noise variance; zero where it has no data."""
    rank: Array


class Images(NamedTuple):
    """All that the passes of the prior need. Arrays of (height, width, r)."""

    noisy: Array
    """N, with its holes filled."""
    guide: Array
    """Fixed, so that a rounding error which moves one patch to another group cannot snowball."""
    weighting: Weighting
    live: Array
    used: Array
    """(r,): which columns of U are not zero."""
    faint: Array
    """Whether the scene hardly stands above the noise, even in its strongest directions."""


def split(
    frame: Frame, rough: Spectrum, rank: int | None, held: Array | None, widths: tuple[int, ...]
) -> tuple[Split, Images]:
    """U of the given `rank`, the one `held` in the input's units, or one of the `widths`."""
    relative, weights = _pixel_noise(frame, rough)
    sharp, blurred = subspace.find_directions(frame, weights, rough)
    wiener, passing, found = _ranks(sharp, blurred, max(widths))
    if held is not None:
        basis, found = _whitened(held, frame)
    elif rank is not None:
        basis, found = _leading(blurred.vectors, rank, rank)
    else:
        needed = max(widths) if is_traced(passing) else int(passing)
        width = min(width for width in widths if width >= needed)
        basis = _leading(blurred.vectors, passing, width)[0]
    return Split(basis, wiener, weights, found), _images(frame, basis, relative)


@jax.jit
def _pixel_noise(frame: Frame, rough: Spectrum) -> tuple[Array, Array]:
    relative = relative_variance(frame, rough)
    return relative, frame.coverage.live / relative.mean(axis=2, keepdims=True)


@functools.partial(jax.jit, static_argnames="most")
def _ranks(sharp: Spectrum, blurred: Spectrum, most: int) -> tuple[Array, Array, Array]:
    """The Wiener filter, how many directions get the prior, and the rank to report."""
    passing = jnp.clip(blurred.signal.sum(dtype=jnp.int32), 1, most)
    strong = (sharp.signal & (sharp.values > _MORE_SIGNAL)).sum(dtype=jnp.int32)
    return sharp.wiener(), passing, jnp.maximum(passing, strong)


@functools.partial(jax.jit, static_argnames="width")
def _leading(vectors: Array, rank: Array | int, width: int) -> tuple[Array, Array]:
    vectors = vectors[:, :width]
    return vectors * (jnp.arange(vectors.shape[1]) < rank), jnp.asarray(rank, jnp.int32)


@jax.jit
def _whitened(held: Array, frame: Frame) -> tuple[Array, Array]:
    level = frame.whitening.level
    scale = jnp.where(level > 0, level.max() / level, 0)
    basis = orthonormal(matmul(frame.whitening.unmix.T, held * scale[:, None]))
    return basis, jnp.any(held != 0, axis=0).sum(dtype=jnp.int32)


@jax.jit
def _images(frame: Frame, basis: Array, relative: Array) -> Images:
    live = frame.coverage.live
    weighting = Weighting(image_deviation(relative, basis, frame), frame.noise.pixel_correlation)
    noisy = frame.project(basis)
    power = frame.coverage.mean((noisy / weighting.deviation) ** 2)
    filled = subspace.fill_holes(noisy, live)
    guide = filled * jnp.maximum(1 - 1 / (power + 1e-30), 0.01) / weighting.deviation
    used = jnp.any(basis != 0, axis=0)
    faint = (power - used).sum() < _FAINT**2
    return Images(filled, guide * frame.layout.inside(live), weighting, live, used, faint)
