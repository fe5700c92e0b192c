"""The subspace of the dominant part: how it is found, and how it is updated during the solve.

Cubes here are centred and whitened: their noise has unit variance in every band.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtoss.arrays import matmul
from jaxtoss.hsi.auto import spectrum
from jaxtoss.hsi.auto.linalg import orthonormal, window_sum

K = dict(smooth=1, refit=1, blur=0.25, lam=0.42, dl=0.1, s0=0.88)
_BLUR = (0.25, 0.5, 0.25)


def find_directions(white: Array, live: Array, model: spectrum.Spectrum) -> spectrum.Spectrum:
    """The spectrum of the slightly blurred cube, in which weak but smooth signal stands out."""
    lags = np.correlate(_BLUR, _BLUR, "full")
    unit = jnp.ones_like(model.level)
    level = unit * float(lags.max())
    blurred = spectrum.analyse(
        window_sum(white, _BLUR), live, level, model.bands, model._replace(level=unit)
    )
    independent = float(lags.max() ** 2 / (lags**2).sum()) ** 2
    return blurred._replace(pixels=blurred.pixels * independent)


def refit(white: Array, noisy: Array, denoised: Array) -> Array:
    """The orthonormal basis that best explains `white` from the `denoised` coefficients."""
    rank = denoised.shape[2]
    fitted = matmul(white.reshape(-1, white.shape[2]).T, denoised.reshape(-1, rank))
    agreement = jnp.maximum((noisy * denoised).sum(axis=(0, 1)), 1e-12)
    variance = (denoised**2).sum(axis=(0, 1)) / agreement**2
    if not K["smooth"]:
        return orthonormal(fitted / agreement)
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
