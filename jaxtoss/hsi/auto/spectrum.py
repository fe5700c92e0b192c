"""The Gaussian model of a pixel's spectrum: a few strong directions over noise in every band."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtoss._numerics.arrays import matmul
from jaxtoss._numerics.linalg import inverse_root

# The leading eigenvalue of pure noise scatters about its limit; this is clear of that.
_EDGE_MARGIN = 1.1


class Spectrum(NamedTuple):
    """The eigenpairs, largest first, of the covariance of spectra divided by their noise level."""

    mean: Array
    level: Array
    """The noise's standard deviation in each band."""
    values: Array
    vectors: Array
    pixels: Array
    bands: Array
    """How many independent pixels, and how many bands that vary, went in."""

    @property
    def signal(self) -> Array:
        """Which eigenvalues pass the largest of pure noise, (1 + √(bands / pixels))²."""
        return self.values > (1 + _EDGE_MARGIN * jnp.sqrt(self.bands / self.pixels)) ** 2

    @property
    def gains(self) -> Array:
        """The least-squares gain on each eigenvector, which allows for the vector's own error."""
        ratio = self.bands / self.pixels
        values = jnp.maximum(self.values, 1e-6)
        gap = jnp.maximum(values - 1 - ratio, 0)
        return jnp.where(self.signal, jnp.sqrt(jnp.maximum(gap**2 - 4 * ratio, 0)) / values, 0)

    def wiener(self) -> Array:
        """The (bands, bands) filter that estimates a whitened spectrum from its noisy self."""
        return matmul(self.vectors * self.gains, self.vectors.T)

    def precision(self) -> tuple[Array, Array]:
        """The inverse of the model's covariance of whitened spectra, and its diagonal."""
        scaled = self.vectors * jnp.maximum(1 - self.gains, 1 / (1 + self.values))
        return matmul(scaled, self.vectors.T), (scaled * self.vectors).sum(axis=1)


def blank(level: Array) -> Spectrum:
    """Noise alone: a start for `analyse`."""
    one = jnp.ones((), level.dtype)
    identity = jnp.eye(len(level), dtype=level.dtype)
    return Spectrum(jnp.zeros_like(level), level, jnp.zeros_like(level), identity, one, one)


def analyse(cube: Array, counted: Array, level: Array, bands: Array, last: Spectrum) -> Spectrum:
    """The spectrum of the pixels that `counted` marks, for noise of the given `level`.

    A good sensor's eigenvalues span more than float32 resolves. So the data is first flattened
    by the `last` estimate, and the matrix that is decomposed is (C + I)⁻¹, whose large
    eigenvalues are the ones near the noise.
    """
    rows, counted = cube.reshape(-1, len(level)), counted.reshape(-1, 1)
    pixels = jnp.maximum(counted.sum(dtype=cube.dtype), 1)
    mean = jnp.where(counted, rows, 0).sum(axis=0) / pixels
    flatten = last.vectors * lax.rsqrt(last.values + 1) / last.level[:, None]
    flat = matmul(jnp.where(counted, rows - mean, 0), flatten)
    back = flatten * level[:, None]
    total = matmul(flat.T, flat) / pixels + matmul(back.T, back)
    eps = jnp.finfo(cube.dtype).eps
    total = total * (1 + 8 * eps * len(level) * jnp.eye(len(level), dtype=cube.dtype))
    root = matmul(inverse_root(total), back.T)
    vectors, inverses = lax.linalg.eigh(matmul(root.T, root), symmetrize_input=False)
    values = 1 / jnp.clip(inverses, 8 * eps, 1) - 1
    return Spectrum(mean, level, values, vectors, pixels, bands)


def noise_ratio(spectrum: Spectrum) -> Array:
    """The factor by which each band's noise variance exceeds `level`², by factor analysis.

    What the other bands cannot predict of a band is its noise divided by the diagonal of the
    model's precision. With too few pixels for that regression, the mean eigenvalue of the
    directions without signal takes its place.
    """
    pixels, bands, values = spectrum.pixels, spectrum.bands, spectrum.values
    # More factors than this could explain any covariance, with no noise at all.
    signal = spectrum.signal & (jnp.arange(len(values)) < jnp.minimum(bands, pixels / 2) // 2)
    inverses = 1 / jnp.maximum(values, 1e-2)
    functions = jnp.stack([jnp.where(signal, inverses, 1), inverses, values * ~signal, ~signal])
    modelled, measured, left, share = matmul(functions, spectrum.vectors.T**2)
    # An exponent of 1 would let a band's noise stay on as a factor of that band alone.
    regressed, averaged = modelled**0.85 / measured, left / (share + 1e-6)
    plenty = pixels > 3 * bands
    spare = jnp.maximum(pixels - jnp.where(plenty, bands, signal.sum(dtype=values.dtype) + 1), 1)
    return jnp.maximum(jnp.where(plenty, regressed, averaged) * pixels / spare, 1e-2)
