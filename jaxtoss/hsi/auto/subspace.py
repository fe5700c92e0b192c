"""The subspace of the dominant part: how it is found, and how it is updated during the solve.

Cubes here are centred and whitened: their noise has unit variance in every band.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtoss._numerics.arrays import matmul
from jaxtoss._numerics.linalg import orthonormal, window_sum
from jaxtoss.hsi.auto import spectrum
from jaxtoss.hsi.auto.spectrum import Spectrum

_BLUR = (0.25, 0.5, 0.25)


def find_directions(white: Array, live: Array, model: Spectrum) -> tuple[Spectrum, Spectrum]:
    """The spectra of the cube and of its slight blur, in which weak smooth signal stands out."""
    kernels = np.array([(0, 1, 0), _BLUR], white.dtype)
    lags = np.stack([np.correlate(kernel, kernel, "full") for kernel in kernels])
    levels = lags.max(axis=1)
    independent = (levels**2 / (lags**2).sum(axis=1)) ** 2

    def analyse(view: tuple[Array, Array, Array]) -> Spectrum:
        kernel, level, share = view
        levels = jnp.full_like(model.level, level)
        found = spectrum.analyse(window_sum(white, tuple(kernel)), live, levels, model.bands, model)
        return found._replace(pixels=found.pixels * share)

    both = lax.map(analyse, (kernels, levels, independent))
    return Spectrum(*(x[0] for x in both)), Spectrum(*(x[1] for x in both))


def refit(white: Array, noisy: Array, denoised: Array) -> Array:
    """The orthonormal basis that best explains `white` from the `denoised` coefficients."""
    rank = denoised.shape[2]
    fitted = matmul(denoised.reshape(-1, rank).T, white.reshape(-1, white.shape[2])).T
    agreement = jnp.maximum((noisy * denoised).sum(axis=(0, 1)), 1e-12)
    variance = (denoised**2).sum(axis=(0, 1)) / agreement**2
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
