"""The subspace of the dominant part: how it is found, and how it is updated during the solve.

Cubes here are centred and whitened: their noise has unit variance in every band.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtoss._numerics.arrays import matmul
from jaxtoss._numerics.linalg import window_sum
from jaxtoss._numerics.orthonormal import orthonormal
from jaxtoss._numerics.platforms import each
from jaxtoss.hsi.auto.estimation import spectrum
from jaxtoss.hsi.auto.estimation.spectrum import Spectrum, Whitening
from jaxtoss.hsi.auto.law.correlation import after_filter

_BLUR = (0.25, 0.5, 0.25)
# Enough to integrate the smooth spectra of the noise and the blur.
_FREQUENCIES = 64


def find_directions(
    white: Array, live: Array, correlation: Array, rough: Spectrum
) -> tuple[Spectrum, Spectrum]:
    """The spectra of the cube and of its slight blur, in which weak smooth signal stands out."""
    kernels = np.array([(0, 1, 0), _BLUR], white.dtype)
    identity = jnp.eye(white.shape[2], dtype=white.dtype)

    def analyse(kernel: Array) -> Spectrum:
        cosine = np.cos(np.pi * np.arange(_FREQUENCIES) / _FREQUENCIES).astype(white.dtype)
        variance, independent = after_filter(correlation, (kernel[1] + 2 * kernel[0] * cosine) ** 2)
        level = jnp.full_like(rough.values, jnp.sqrt(variance))
        whitening = Whitening(level, identity, identity, rough.whitening.covariance)
        return spectrum.analyse(
            window_sum(white, tuple(kernel)), live, whitening, rough, independent
        )

    both = each(analyse, kernels)
    return jax.tree.map(lambda x: x[0], both), jax.tree.map(lambda x: x[1], both)


def refit(white: Array, noisy: Array, denoised: Array, weights: Array, length: Array) -> Array:
    """The orthonormal basis that best explains `white` from the `denoised` coefficients.

    The pixels' noise has the variance 1 / `weights`, and `length` of them make one sample.
    """
    rank, weighted = denoised.shape[2], denoised * weights
    fitted = matmul(weighted.reshape(-1, rank).T, white.reshape(-1, white.shape[2])).T
    agreement = jnp.maximum((noisy * weighted).sum(axis=(0, 1)), 1e-12)
    variance = length * (denoised * weighted).sum(axis=(0, 1)) / agreement**2
    return orthonormal(_smooth(fitted / agreement, variance))


def _smooth(columns: Array, variance: Array) -> Array:
    """A Wiener filter along the bands, for columns with white errors of the given variance."""
    bands = len(columns)
    index = np.arange(bands)
    cosines = np.cos(np.pi * np.outer(index, index + 0.5) / bands)
    cosines = jnp.asarray(cosines / np.linalg.norm(cosines, axis=1, keepdims=True), columns.dtype)
    nearby = np.exp(-0.5 * ((index[:, None] - index) / (1 + 0.25 * index[:, None])) ** 2)
    nearby = jnp.asarray(nearby / nearby.sum(axis=1, keepdims=True), columns.dtype)
    terms = matmul(cosines, columns)
    noise_share = variance / (matmul(nearby, terms**2) + 1e-30)
    return columns - matmul(cosines.T, terms * jnp.minimum(noise_share, 1))


def fill_holes(images: Array, live: Array) -> Array:
    """`images` with each pixel that is not `live` set to a mean of ever more distant live ones."""
    height, width, _ = images.shape

    def widen(state: tuple[Array, Array]) -> tuple[Array, Array]:
        stack, reach = state
        summed = stack
        for axis, size in enumerate((height, width)):
            index = jnp.arange(size)
            before, after = (
                jnp.take(summed, index + d, axis, mode="clip") for d in (-reach, reach)
            )
            summed = before + summed + after
        filled = summed / jnp.maximum(summed[..., -1:], 1)
        return jnp.where(stack[..., -1:] > 0, stack, filled), reach + (reach + 1) // 2

    def has_holes(state: tuple[Array, Array]) -> Array:
        return (state[0][..., -1] == 0).any() & (state[1] < max(height, width))

    stack = jnp.where(live, jnp.pad(images, [(0, 0), (0, 0), (0, 1)], constant_values=1), 0)
    return lax.while_loop(has_holes, widen, (stack, jnp.int32(1)))[0][..., :-1]
