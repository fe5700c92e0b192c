"""The subspace of the dominant part: how it is found, and how it is refitted after the prior."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtoss._numerics.arrays import matmul
from jaxtoss._numerics.linalg import cosines, window_sum
from jaxtoss._numerics.orthonormal import orthonormal
from jaxtoss.hsi.auto.estimation import spectrum
from jaxtoss.hsi.auto.estimation.frame import Frame
from jaxtoss.hsi.auto.estimation.spectrum import Spectrum, Whitening
from jaxtoss.hsi.auto.law.correlation import after_filter

_BLUR = (0.25, 0.5, 0.25)
# Enough to integrate the smooth spectra of the noise and the blur.
_FREQUENCIES = 64
# A larger image is blurred at every other row and column, which keeps this share of the samples.
_MANY_PIXELS, _KEPT = 30_000, 0.85


def find_directions(frame: Frame, weights: Array, rough: Spectrum) -> tuple[Spectrum, Spectrum]:
    """The spectra of the cube and of its slight blur, in which weak smooth signal stands out.

    The pixels' noise has the variance 1 / `weights`.
    """
    stride = 1 + (weights.size > _MANY_PIXELS)
    (noise, share), (blur, live, blurred_noise, blurred_share) = _views(frame, weights, stride)
    return (
        spectrum.analyse(frame.centred, weights, noise, rough, share),
        spectrum.analyse(blur, live, blurred_noise, rough, blurred_share),
    )


@functools.partial(jax.jit, static_argnames="stride")
def _views(frame: Frame, weights: Array, stride: int) -> tuple[tuple, tuple]:
    """The noise of each, and its share of independent pixels; for the blur, its pixels too."""
    live, correlation = frame.coverage.live, frame.noise.pixel_correlation
    cosine = np.cos(np.pi * np.arange(_FREQUENCIES) / _FREQUENCIES).astype(weights.dtype)

    def noise(response: np.ndarray, scale: Array | float) -> tuple[Whitening, Array]:
        variance, independent = after_filter(correlation, jnp.asarray(response))
        level = jnp.full_like(frame.origin, jnp.sqrt(variance * scale))
        return frame.whitening._replace(level=level), independent

    pixels, total, square = live.sum() + 1e-9, weights.sum() + 1e-9, (weights**2).sum() + 1e-9
    whitening, independent = noise(np.ones_like(cosine), pixels / total)
    # The weights even the noise out, so no pixel counts for less than another.
    sharp = whitening, independent * jnp.maximum(pixels * square / total**2, 1)
    blurred = window_sum(frame.centred * jnp.sqrt(weights), _BLUR)[::stride, ::stride]
    whitening, independent = noise((_BLUR[1] + 2 * _BLUR[0] * cosine) ** 2, 1.0)
    independent *= _KEPT * stride**2 if stride > 1 else 1
    return sharp, (blurred, live[::stride, ::stride].astype(weights.dtype), whitening, independent)


def refit(frame: Frame, noisy: Array, denoised: Array, weights: Array) -> Array:
    """The orthonormal basis that best explains the white cube from the `denoised` coefficients.

    The pixels' noise has the variance 1 / `weights`.
    """
    rank, weighted, cube = denoised.shape[2], denoised * weights, frame.centred
    products = matmul(weighted.reshape(-1, rank).T, cube.reshape(-1, cube.shape[2]))
    agreement = jnp.maximum((noisy * weighted).sum(axis=(0, 1)), 1e-12)
    length = frame.noise.pixel_correlation_length.prod()
    variance = length * (denoised * weighted).sum(axis=(0, 1)) / agreement**2
    return orthonormal(_smooth(matmul(products, frame.whitening.unmix).T / agreement, variance))


def _smooth(columns: Array, variance: Array) -> Array:
    """A Wiener filter along the bands, for columns with white errors of the given variance."""
    index, transform = np.arange(len(columns)), cosines(len(columns), columns.dtype)
    nearby = np.exp(-0.5 * ((index[:, None] - index) / (1 + 0.25 * index[:, None])) ** 2)
    nearby = jnp.asarray(nearby / nearby.sum(axis=1, keepdims=True), columns.dtype)
    terms = matmul(transform, columns)
    noise_share = variance / (matmul(nearby, terms**2) + 1e-30)
    return columns - matmul(transform.T, terms * jnp.minimum(noise_share, 1))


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
