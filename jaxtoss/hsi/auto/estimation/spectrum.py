"""The Gaussian model of a pixel's spectrum: a few strong directions over the noise.

With Σ the noise's covariance between bands, the whitened spectra have the covariance

    Σ^(−½) Cov(y) Σ^(−½) = V diag(λ) Vᵀ

Pure noise leaves λ below (1 + √c)², where c is the bands for each independent pixel (Marchenko and
Pastur). What passes that edge is signal, with covariance L. The other bands then predict band b as

    m_b = y_b − (P (y − mean))_b / P_bb,    P = (L + diag Σ)⁻¹

P leaves Σ's correlations out, so that m follows the signal and not the neighbouring bands' noise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtoss._numerics.arrays import matmul
from jaxtoss._numerics.branches import if_needed
from jaxtoss._numerics.linalg import inverse_root
from jaxtoss.hsi.auto.law.correlation import band_filters

REDUNDANT_BANDS = 24
"""With fewer bands, a scene may fill every direction, and none is sure to hold noise alone."""
LONGEST_STEP = 1.6
"""The largest eigenvalue of a step towards the prediction; at 2 the rounds would diverge."""

# The leading eigenvalue of pure noise scatters about its limit; this is clear of that.
_EDGE_MARGIN = 1.1
# The widest c that is put down to an imperfect law. It keeps the edge below 2.3.
_WIDEST_BULK = 0.2
# A band that the others hardly predict may have its noise taken for a direction of its own.
# Its level is raised by this power of P_bb, until that direction sinks below the edge.
_OWN_FACTOR = 0.15
# Beside an eigenvalue of this size, float32 still resolves those of the noise as well as it can.
_RESOLVED = 100


class Whitening(NamedTuple):
    """Σ = (mix · level)ᵀ (mix · level)."""

    level: Array
    mix: Array
    unmix: Array
    covariance: Array
    """Of the whitened noise; below the identity where `mix` is floored."""

    @classmethod
    def of(cls, level: Array, correlation: Array) -> "Whitening":
        return cls(level, *band_filters(correlation, len(level)))

    @property
    def forward(self) -> Array:
        """Spectra @ this have white noise."""
        return self.unmix / self.level[:, None]

    @property
    def backward(self) -> Array:
        return self.mix * self.level


class Spectrum(NamedTuple):
    """λ and V, largest first."""

    mean: Array
    whitening: Whitening
    values: Array
    vectors: Array
    pixels: Array
    bands: Array
    """How many independent pixels, and how many bands that vary, went in."""
    aspect: Array
    """c."""

    @property
    def noise_values(self) -> Array:
        """The λ that the noise alone would give each direction."""
        return (matmul(self.whitening.covariance, self.vectors) * self.vectors).sum(axis=0)

    def counting(self, pixels: Array) -> "Spectrum":
        """The spectrum of so many independent `pixels`, with its c.

        c is also the variance of the noise's λ, which tells when the pixels count for less.
        """
        nominal = self.bands / pixels
        if len(self.values) < REDUNDANT_BANDS:
            return self._replace(pixels=pixels, aspect=nominal)
        expected = self.noise_values

        def narrow(_: Array, aspect: Array) -> Array:
            bulk = (self.values < _edge(aspect)) & (jnp.arange(len(expected)) < self.bands)
            scale = (bulk * self.values).sum() / ((bulk * expected).sum() + 1e-6) + 1e-6
            # Only the lower half: faint signal widens the upper one.
            below = jnp.minimum(self.values / scale - expected, 0)
            scatter = 2 * (bulk * below**2).sum() / (bulk.sum() + 1)
            return jnp.maximum(jnp.minimum(scatter, _WIDEST_BULK), nominal)

        aspect = lax.fori_loop(0, 2, narrow, 0 * self.values[0] + _WIDEST_BULK)
        return self._replace(pixels=pixels, aspect=aspect)

    @property
    def signal(self) -> Array:
        """Which eigenvalues pass the edge."""
        return self.values > _edge(self.aspect)

    @property
    def gains(self) -> Array:
        """The least-squares gain on each eigenvector, which allows for the vector's own error."""
        aspect, values = self.aspect, jnp.maximum(self.values, 1e-6)
        gap = jnp.maximum(values - 1 - aspect, 0)
        kept = jnp.sqrt(jnp.maximum(gap**2 - 4 * aspect, 0)) / values
        return jnp.where(values > _edge(aspect), kept, 0)

    def wiener(self) -> Array:
        """The (bands, bands) filter that estimates a whitened spectrum from its noisy self."""
        return matmul(self.vectors * self.gains, self.vectors.T)


def _edge(aspect: Array) -> Array:
    return (1 + _EDGE_MARGIN * jnp.sqrt(aspect)) ** 2


def blank(level: Array, bands: Array) -> Spectrum:
    """White noise alone, of which `bands` bands vary: a start for `analyse`."""
    zero, identity = jnp.zeros_like(level), jnp.eye(len(level), dtype=level.dtype)
    return Spectrum(
        zero, Whitening(level, identity, identity, identity), zero, identity, bands, bands, bands
    )


def analyse(
    cube: Array,
    weights: Array,
    whitening: Whitening,
    last: Spectrum,
    independent: Array | float = 1.0,
) -> Spectrum:
    """The spectrum of (..., bands) pixels with (..., 1) `weights`; a share is `independent`.

    A good sensor's eigenvalues span more than float32 resolves. So such data is first flattened
    by the `last` estimate, and the matrix that is decomposed is (C + I)⁻¹, whose large
    eigenvalues are the ones near the noise.
    """
    share = np.asarray(independent, cube.dtype) if isinstance(independent, float) else independent
    return _decompose(_moments(cube, weights, last), whitening, last, share)


class _Moments(NamedTuple):
    mean: Array
    flatten: Array
    covariance: Array
    """Of spectra @ flatten."""
    pixels: Array


@jax.jit
def _moments(cube: Array, weights: Array, last: Spectrum) -> _Moments:
    rows, weights = cube.reshape(-1, cube.shape[-1]), weights.reshape(-1, 1).astype(cube.dtype)
    total = weights.sum() + 1e-9
    mean = matmul(weights.T, rows)[0] / total
    flatten, strong = last.whitening.forward, last.values[0] > _RESOLVED
    flatten = jnp.where(
        strong,
        matmul(flatten, last.vectors * lax.rsqrt(last.values + 1)),
        jnp.diag(1 / last.whitening.level),
    )
    rows = (rows - mean) * jnp.sqrt(weights)
    flat = if_needed(strong, lambda: matmul(rows, flatten), rows / last.whitening.level)
    pixels = jnp.maximum(total**2 / ((weights**2).sum() + 1e-18), 1)
    return _Moments(mean, flatten, matmul(flat.T, flat) / total, pixels)


@jax.jit
def _decompose(
    moments: _Moments, whitening: Whitening, last: Spectrum, independent: Array
) -> Spectrum:
    mean, flatten, covariance, pixels = moments
    back, eps = matmul(whitening.backward, flatten), jnp.finfo(mean.dtype).eps
    covariance += matmul(back.T, back)
    covariance *= 1 + 8 * eps * len(mean) * jnp.eye(len(mean), dtype=mean.dtype)
    root = matmul(inverse_root(covariance), back.T)
    vectors, inverses = lax.linalg.eigh(matmul(root.T, root), symmetrize_input=False)
    values = 1 / jnp.clip(inverses, 8 * eps, 1) - 1
    found = last._replace(mean=mean, whitening=whitening, values=values, vectors=vectors)
    return found.counting(pixels * independent)


class Predictor(NamedTuple):
    """Each band from the others. Variances are in units of the noise's."""

    precision: Array
    """P, for bands divided by their noise level."""
    regression: Array
    """(y − mean) @ this is y − m."""
    spread: Array
    """The variance of y − m under the model."""
    excess: Array
    """The factor by which the data's noise variance exceeds the model's."""

    @property
    def stable_gain(self) -> Array:
        """The largest factor on y − m under which bands that predict each other do not run away."""
        return 1 + (LONGEST_STEP - 1) / jnp.maximum(self._coupling - 1, 1e-3)

    @property
    def _coupling(self) -> Array:
        """By band, a bound on the eigenvalues of P over its diagonal."""
        largest = jnp.minimum(jnp.abs(self.precision).sum(axis=0).max(), 1)
        return largest / jnp.diagonal(self.precision)

    def stable_step(self, moving: Array) -> Array:
        """The share of the way to m that bands may go at once, where (..., bands) are `moving`.

        Bands that predict each other overshoot together. This keeps the step's eigenvalues below 2.
        """
        bound = jnp.minimum(self._coupling, moving.sum(axis=-1, keepdims=True))
        return LONGEST_STEP / jnp.maximum(bound, LONGEST_STEP)


def predictor(model: Spectrum, saturated: bool = False) -> Predictor:
    """The predictor of a model. Unless `saturated`, at most half of its directions are signal.

    More than that could explain any covariance, with no noise at all.
    """
    values, level = model.values, model.whitening.level
    most = len(values) if saturated else jnp.minimum(model.bands, model.pixels / 2) // 2
    gains = model.gains * (jnp.arange(len(values)) < most)
    signal = gains > 0
    directions = matmul(model.whitening.mix.T, model.vectors)
    factors = directions * jnp.sqrt(gains / jnp.maximum(1 - gains, 1 / (1 + values)))
    # Through QR, since forming L would lose its small eigenvalues.
    identity = jnp.eye(len(values), dtype=values.dtype)
    root = jnp.linalg.qr(jnp.concatenate([factors.T, identity]))[0][len(values) :]
    precision, own = matmul(root, root.T), (root**2).sum(axis=1)

    shown = (matmul(precision, directions) / own[:, None]) ** 2
    modelled = matmul(shown, jnp.where(signal, values, model.noise_values))
    spare = jnp.maximum(model.pixels - signal.sum() - 1, 1)
    excess = matmul(shown, values) / modelled * model.pixels / spare
    excess *= jnp.minimum(2 * own, 1) ** -_OWN_FACTOR
    return Predictor(precision, precision * (level / own) / level[:, None], modelled, excess)
