"""The parameters of the noise law, and its variance function.

    v(x) = σ² (k₀ + k₁ t + k₂ t²),    t = max(x − dark, 0) / (typical − dark)

σ sets the strength and k the shape, so that either can be replaced alone. The read noise, gain and
speckle of a data sheet follow from them.
"""

import dataclasses

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxtoss._numerics.namespace import Tensor, dot, namespace
from jaxtoss.hsi.auto.law.correlation import Mixing

BAND_LAGS, PIXEL_LAGS = 8, 4
"""How far correlations reach. Resampling kernels end within these; a scene's structure does not."""

# The least variance, as a share of σ². The signal is known only roughly, and a variance of zero
# would turn any error in it into an outlier.
LEAST_VARIANCE = 0.02


class Growth(eqx.Module):
    """How each band's variance grows with the signal."""

    dark: Float[Array, " bands"]
    """The signal at which only read noise is left."""
    typical: Float[Array, " bands"]
    shares: Float[Array, "bands 3"]
    """k: the read, shot and speckle variances at the typical signal, over σ²."""

    def __call__(self, signal: Array) -> Array:
        """v(signal) / σ²."""
        xp, axes = namespace(signal, self.dark), (None,) * max(np.ndim(signal) - self.dark.ndim, 0)
        dark, reach, k = self.dark[axes], (self.typical - self.dark)[axes], self.shares[axes]
        t = xp.maximum(signal - dark, 0) / xp.where(reach > 0, reach, np.inf)
        return xp.maximum(k[..., 0] + t * (k[..., 1] + t * k[..., 2]), LEAST_VARIANCE)

    def in_units(self, origin: Array, unit: Array) -> "Growth":
        """The same function of origin + unit · signal."""
        return Growth(origin + unit * self.dark, origin + unit * self.typical, self.shares)


class Stripes(eqx.Module):
    """The size of the detector errors that were taken out; columns first, then rows."""

    offset: Float[Array, "2 bands"]
    """The root mean square of the lines' mean errors, in the input's units."""
    gain: Float[Array, "2 bands"]
    """The same of the errors in their gains."""
    shared_gain: Float[Array, " 2"]
    """The same of the gain errors that all bands share, as from dust on a slit."""
    partial: Float[Array, " bands"]
    """The share of entries in stripes over a part of a line."""


class Noise(eqx.Module):
    """The noise of a cube, in the input's units. Pass it as `noise=` to hold it fixed.

    The variance at a signal x is read_noise² + gain · (x − dark) + speckle² · (x − dark)².
    Parts left out are absent. `stripes` and `repeats` describe one cube, and are never held.

    >>> Noise(np.ones(2), np.zeros((2, 3)), np.zeros(2), np.full(2, np.inf)).gain.tolist()
    [0.0, 0.0]
    """

    sigma: Float[Array, " bands"]
    """The standard deviation over the scene, impulses aside; zero for a constant band."""
    impulses: Float[Array, "bands 3"]
    """The shares of entries that are at a limit before the Gaussian noise is added, at a limit
    after it, and anywhere in the band's range."""
    low: Float[Array, " bands"]
    """The value at which the band saturates from below, or −∞."""
    high: Float[Array, " bands"]
    """The value at which it saturates from above, or +∞."""
    growth: Growth = eqx.field(default=None)
    band_correlation: Float[Array, " 8"] = eqx.field(default=None)
    """The noise's correlation between bands that are 1, 2, … apart."""
    pixel_correlation: Float[Array, "2 4"] = eqx.field(default=None)
    """The same between pixels, down the columns and along the rows."""
    trust: Float[Array, " bands"] = eqx.field(default=None)
    """The shrinkage factor, from 0 to 1, on the noise that is removed inside the signal subspace.

    It is below 1 only with few bands, where faint noise cannot be told from the scene's texture.
    """
    stripes: Stripes = eqx.field(default=None)
    repeats: Float[Array, " 2"] = eqx.field(default=None)
    """The shares of rows, and of columns, that are copies of the one before."""

    def __post_init__(self) -> None:
        bands, dtype = np.shape(self.sigma)[-1:], getattr(self.sigma, "dtype", np.float32)

        def zeros(*shape: int) -> Tensor:
            return np.zeros(shape, dtype)

        absent = {
            "growth": Growth(
                zeros(*bands), zeros(*bands) + 1, zeros(*bands, 3) + (np.arange(3) == 0)
            ),
            "band_correlation": zeros(BAND_LAGS),
            "pixel_correlation": zeros(2, PIXEL_LAGS),
            "trust": zeros(*bands) + 1,
            "stripes": Stripes(zeros(2, *bands), zeros(2, *bands), zeros(2), zeros(*bands)),
            "repeats": zeros(2),
        }
        for name, part in absent.items():
            if getattr(self, name) is None:
                setattr(self, name, part)

    @property
    def impulse_density(self) -> Float[Array, " bands"]:
        """The share of each band's entries that are impulses of any kind."""
        return self.impulses.sum(axis=-1)

    @property
    def saturates(self) -> Array:
        """Whether each band is cut off at either end."""
        return (self.low > -np.inf) | (self.high < np.inf)

    @property
    def dark(self) -> Float[Array, " bands"]:
        """The signal at which only read noise is left; zero unless the data has an offset."""
        return self.growth.dark

    @property
    def read_noise(self) -> Float[Array, " bands"]:
        """The standard deviation in the dark."""
        return self._deviation(0)

    @property
    def gain(self) -> Float[Array, " bands"]:
        """The variance that a unit of signal adds: the input's units for each photon."""
        return self._deviation(1) ** 2

    @property
    def speckle(self) -> Float[Array, " bands"]:
        """The multiplicative noise, as a share of the signal."""
        return self._deviation(2)

    @property
    def band_correlation_length(self) -> Float[Array, ""]:
        """1 + 2 Σ ρ: how many neighbouring bands make one independent sample."""
        return 1 + 2 * self.band_correlation.sum(axis=-1)

    @property
    def pixel_correlation_length(self) -> Float[Array, " 2"]:
        """The same in pixels, down the columns and along the rows."""
        return 1 + 2 * self.pixel_correlation.sum(axis=-1)

    @property
    def covariance(self) -> Float[Array, "bands bands"]:
        """σ_a σ_b ρ(a − b): the noise's covariance between bands over the scene, impulses aside.

        It is positive definite but for constant bands, so a detector can add it to its own.
        """
        if self.sigma.ndim > 1:
            return jax.vmap(lambda one: one.covariance)(self)
        xp, bands = namespace(self.sigma), len(self.sigma)
        root = Mixing.of(xp.asarray(self.band_correlation), bands).mix * self.sigma[None]
        return dot(root.T, root)

    def variance(self, signal: Array) -> Array:
        """v(signal), for a signal of (..., bands)."""
        growth = self.growth(signal)
        return self.sigma[(None,) * (growth.ndim - self.sigma.ndim)] ** 2 * growth

    def replace(self, **parts: object) -> "Noise":
        """A copy with other fields."""
        return dataclasses.replace(self, **parts)

    def _deviation(self, power: int) -> Array:
        # Operators only, so that fields on the host stay there and nothing is compiled.
        reach = self.growth.typical - self.growth.dark
        reach = reach + (reach <= 0).astype(reach.dtype)
        return self.sigma * self.growth.shares[..., power] ** 0.5 / reach ** (power / 2)
