"""Feature similarity (Zhang, Zhang, Mou, Zhang 2011) of grey images in 0..255."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtoss._numerics.platforms import each
from jaxtoss._numerics.selection import median
from jaxtoss.metrics.structural import similarity

_SCALES = 4
_ORIENTATIONS = 4
# The mean plus two deviations of a Rayleigh law, with the authors' empirical divisor.
_NOISE_MARGIN = (math.sqrt(math.pi / 2) + 2 * math.sqrt(2 - math.pi / 2)) / 1.7


def feature_similarity(first: Array, second: Array) -> Array:
    """FSIM of two (height, width) images."""
    images = _shrink(jnp.stack([first, second]))
    congruency = each(_phase_congruency, images)
    gradient = _gradient_magnitude(images)
    agreement = similarity(*congruency, floor=0.85) * similarity(*gradient, floor=160.0)
    # The tiny weight makes featureless images a plain mean rather than 0 / 0.
    weight = congruency.max(axis=0) + 1e-20
    return 1 - jnp.sum(weight * (1 - agreement)) / weight.sum()


def _shrink(images: Array) -> Array:
    """Block means that bring the shorter side to about 256 pixels."""
    factor = max(1, (min(images.shape[1:]) + 128) // 256)
    block, margin = (1, factor, factor), ((factor - 1) // 2, factor // 2)
    return (
        lax.reduce_window(images, 0.0, lax.add, block, block, ((0, 0), margin, margin)) / factor**2
    )


def _gradient_magnitude(images: Array) -> Array:
    """By the Scharr operator, with zeros outside the image."""
    padded = jnp.pad(images, ((0, 0), (1, 1), (1, 1)))
    down, across = padded[:, 2:] - padded[:, :-2], padded[:, :, 2:] - padded[:, :, :-2]
    down = 3 * down[:, :, :-2] + 10 * down[:, :, 1:-1] + 3 * down[:, :, 2:]
    across = 3 * across[:, :-2] + 10 * across[:, 1:-1] + 3 * across[:, 2:]
    return jnp.hypot(down, across) / 16


def _phase_congruency(image: Array) -> Array:
    bank = _log_gabor_bank(*image.shape)
    # The filters ignore the mean; removing it keeps its rounding error out of them.
    spectrum = jnp.fft.fft2(image - image.mean())
    responses = jnp.fft.ifft2(spectrum[None, None] * bank.astype(spectrum.dtype))
    total = responses.sum(axis=1, keepdims=True)
    aligned = responses * jnp.conj(total / (jnp.abs(total) + 1e-4).astype(total.dtype))
    energy = jnp.sum(aligned.real - jnp.abs(aligned.imag), axis=1)

    amplitude = jnp.abs(responses)
    finest_power = median(amplitude[:, 0].reshape(_ORIENTATIONS, -1) ** 2, axis=1)
    threshold = _NOISE_MARGIN * jnp.sqrt(finest_power * _noise_gain(bank).astype(image.dtype))
    significant = jnp.maximum(energy - threshold[:, None, None], 0).sum(axis=0)
    return significant / (amplitude.sum(axis=(0, 1)) + 1e-20)


def _noise_gain(bank: np.ndarray) -> np.ndarray:
    """For each orientation, the noise energy of all scales per unit of median finest power."""
    kernel = np.fft.ifft2(bank.sum(axis=1)).real
    finest = np.sum(bank[:, 0] ** 2, axis=(1, 2))
    return kernel[0].size * np.sum(kernel**2, axis=(1, 2)) / (math.log(2) * finest + 1e-300)


def _log_gabor_bank(height: int, width: int) -> np.ndarray:
    """Transfer functions, (orientations, scales, height, width)."""
    down, across = _frequencies(height)[:, None], _frequencies(width)[None, :]
    radius, angle = np.hypot(down, across), np.arctan2(-down, across)
    radius[0, 0] = 1
    wavelengths = 6 * 2.0 ** np.arange(_SCALES)[:, None, None]
    radial = np.exp(-(np.log(radius * wavelengths) ** 2) / (2 * math.log(0.55) ** 2))
    radial /= 1 + (radius / 0.45) ** 30
    radial[:, 0, 0] = 0
    spacing = math.pi / _ORIENTATIONS
    turn = np.angle(np.exp(1j * (angle - spacing * np.arange(_ORIENTATIONS)[:, None, None])))
    angular = np.exp(-(turn**2) / (2 * (spacing / 1.2) ** 2))
    return angular[:, None] * radial


def _frequencies(length: int) -> np.ndarray:
    """As the original has them: an odd axis reaches ±1/2 too."""
    return np.fft.fftfreq(length) * length / max(length - length % 2, 1)
