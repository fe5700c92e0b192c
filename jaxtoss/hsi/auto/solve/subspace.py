"""The subspace of a tile: how it is found, and how it is refitted after the prior.

    white = (w − mean) · forward = A ×₃ U + R + noise,    R ⊥ U

Where the noise grows with the signal, each pixel is weighted by one over its noise's variance, for
which a pilot estimate gives the signal. A tile with fewer pixels than the fit's sample takes the
rest of its covariance from the fit.
"""

from typing import NamedTuple

import numpy as np

from jaxtoss._numerics.branches import if_needed
from jaxtoss._numerics.linalg import cosines, local_mean, window_sum
from jaxtoss._numerics.namespace import (
    Tensor,
    at_least,
    dot,
    gram,
    known_false,
    leading,
    namespace,
    pixel_sum,
)
from jaxtoss._numerics.orthonormal import orthonormal_columns
from jaxtoss._numerics.sweeps import sweep
from jaxtoss.hsi.auto.estimation.coverage import Coverage, redundancy
from jaxtoss.hsi.auto.estimation.fit import Bands
from jaxtoss.hsi.auto.estimation.prediction import regress
from jaxtoss.hsi.auto.estimation.spectrum import Flattening, Spectrum, Whitening, decompose
from jaxtoss.hsi.auto.law.correlation import Mixing, after_filter
from jaxtoss.hsi.auto.law.likelihood import Law
from jaxtoss.hsi.auto.law.noise import Noise

# The pilot needs only the directions that carry the brightness, and a pixel's weight few bands.
_PILOT_IMAGES, PILOT_BANDS = 8, 64
# A larger image is blurred at every other row and column, which keeps this share of the samples.
_MANY_PIXELS, _KEPT = 30_000, 0.85
_RARE_PIXELS = 10
# The most by which a tile corrects a band's noise variance.
_MOST_POLISH = 1.25


class Pilot(NamedTuple):
    """A rough signal, mean + images @ spectra. It is smooth where the detail is only noise."""

    images: Tensor
    spectra: Tensor
    mean: Tensor

    def growth(self, images: Tensor, law: Law, step: int = 1) -> Tensor:
        """v / σ² in every `step`-th band, for a strip of the `images`."""
        law, mean = law.of_every(step), self.mean[..., ::step]
        if known_false(law.grows):
            return law.growth(mean) + 0 * images[..., :1]
        return law.growth(mean + dot(images, self.spectra[:, ::step] * 1))


class Directions(NamedTuple):
    """What a tile's working cube shows."""

    mean: Tensor
    weights: Tensor
    """(height, width, 1): one over each pixel's noise variance; zero where it has no data."""
    pilot: Pilot
    growth: Tensor
    """(1, 1, bands): the weighted mean of v / σ², which is part of the whitening."""
    sharp: Spectrum
    blurred: Spectrum
    """Of a slight blur, in which weak smooth signal stands out."""
    own: Tensor
    """The share of the covariance that is the tile's own."""


def _pilot(
    cube: Tensor, level: Tensor, law: Law, bands: Bands, coverage: Coverage
) -> tuple[Pilot, Tensor]:
    """The pilot, and the pixels' weights."""
    xp, live, mean = namespace(cube), coverage.live, bands.mean[None, None]
    white = bands.factors[:, :_PILOT_IMAGES] * coverage.present[0].T / level[0].T
    basis, power = orthonormal_columns(white), (white**2).sum(axis=0)[:, None]
    spectra = basis.T * level[0] * power / (power + 1)

    def fitted() -> tuple[Tensor, Tensor]:
        step, rough = 1 + cube.shape[2] // PILOT_BANDS, Pilot(live, spectra, mean)
        shares = coverage.present[0, :, ::step].T

        def noise(images: Tensor) -> Tensor:
            mean = sweep(lambda x: (dot(rough.growth(x, law, step), shares), None), images)[0]
            return at_least(mean / at_least(shares.sum(), 1), 1e-3)

        images = dot(cube, basis / level[0].T) - dot(mean / level, basis)
        smooth = local_mean(images, live, (1.0, 4.0, 6.0, 4.0, 1.0))
        energy = local_mean((images - smooth) ** 2, live, (1.0,) * 7)
        # That blur leaves 0.79 of white noise's variance in the detail.
        images = smooth + (images - smooth) * at_least(
            1 - 0.79 * noise(smooth) / (energy + 1e-9), 0
        )
        return images, live / noise(images)

    images, weights = if_needed(
        law.grows, fitted, (xp.zeros((*live.shape[:2], basis.shape[1]), cube.dtype), live)
    )
    return Pilot(images, spectra, mean), weights


def find_directions(
    cube: Tensor, level: Tensor, noise: Noise, bands: Bands, coverage: Coverage
) -> Directions:
    """The spectra of a working `cube` whose noise has this `level` at the typical signal."""
    xp, law, pixels = namespace(cube), Law.of(noise), coverage.pixels
    pilot, weights = _pilot(cube, level, law, bands, coverage)
    total = weights.sum()
    mean = xp.where(total > 0, gram(weights, cube)[None] / (total + 1e-30), pilot.mean)
    factors = (
        leading(bands.factors, xp.any(bands.factors != 0, axis=0).sum()) * coverage.present[0].T
    )
    flattening, stride = Flattening.of(factors, level[0, 0]), 1 + (weights.size > _MANY_PIXELS)

    def strip(core: slice, values: Tensor, weight: Tensor, images: Tensor) -> tuple[None, tuple]:
        rows = (values - mean) * xp.sqrt(weight)
        blur = window_sum(rows, (1, 2, 1), (0,))[core][::stride]
        blur = window_sum(blur, (1, 2, 1), (1,))[:, ::stride] * xp.sign(
            weight[core][::stride, ::stride]
        )
        growth = (
            stride**2
            * gram(
                weight[core][::stride, ::stride],
                pilot.growth(images[core][::stride, ::stride], law),
            )[None]
        )
        return None, (flattening.products(rows[core]), flattening.products(blur) / 256, growth)

    _, (sharp, blurred, growth) = sweep(
        strip, cube, weights, pilot.images, reach=2, rows=2 * cube.shape[2] // cube.shape[1]
    )
    growth, own = (
        xp.where(total > 0, growth / pixels, 1),
        xp.minimum(coverage.live.sum() / bands.pixels.max(), 1),
    )
    mixing = Mixing.of(noise.band_correlation, cube.shape[2])
    cosine = np.cos(np.pi * np.arange(64) / 64)

    def spectrum(
        products: Tensor, count: Tensor, response: np.ndarray, kept: float, growth: Tensor
    ) -> Spectrum:
        variance, independent = after_filter(noise.pixel_correlation, response)
        whitening = Whitening((level * xp.sqrt(variance * growth))[0, 0], mixing)

        def of_the_fit() -> Tensor:
            return flattening.products(
                xp.concatenate([factors.T, whitening.backward * coverage.present[0]])
            )

        covariance = own * products / at_least(count, 1) + (1 - own) * if_needed(
            own < 1, of_the_fit, 0 * products
        )
        samples = at_least(xp.maximum(pixels, bands.pixels.max()) * independent * kept, 1)
        return decompose(covariance, flattening, whitening, samples, coverage.bands)

    # The tile has more pixels than the sample, and so shows each band's level more exactly.
    shown = regress(spectrum(sharp, pixels, 1 + 0 * cosine, 1, growth), mean)[2] / (
        level**2 * growth
    )
    step = xp.where(bands.told[None, None], 0, redundancy(coverage.bands) * coverage.present)
    polished = growth * xp.clip(shown, 1 / _MOST_POLISH, _MOST_POLISH) ** step
    kept = coverage.live[::stride, ::stride].sum()
    return Directions(
        mean,
        weights,
        pilot,
        growth,
        spectrum(sharp, pixels, 1 + 0 * cosine, 1, polished),
        spectrum(blurred, kept, (0.5 + 0.5 * cosine) ** 2, _KEPT if stride > 1 else 1, polished),
        own,
    )


def project(cube: Tensor, found: Directions, directions: Tensor) -> Tensor:
    """white @ directions, for a cube or a strip of it."""
    forward = dot(found.sharp.whitening.forward, directions)
    return sweep(lambda strip: (dot(strip - found.mean, forward), None), cube)[0]


def refit(
    cube: Tensor, found: Directions, basis: Tensor, noisy: Tensor, denoised: Tensor, length: Tensor
) -> Tensor:
    """The orthonormal basis that best explains the white cube from the `denoised` coefficients.

    `length` pixels share their noise.
    """
    weighted = denoised * found.weights
    products = sweep(lambda a, strip: (None, gram(a, strip - found.mean)), weighted, cube)[1]
    agreement = at_least(pixel_sum(noisy * weighted)[0], 1e-12)
    columns = dot(products, found.sharp.whitening.forward).T / agreement
    variance = length * pixel_sum(denoised * weighted)[0] / agreement**2
    # A direction that a few pixels carry is a rare thing's, whose spectrum need not be smooth.
    pixels = pixel_sum(denoised * weighted)[0] ** 2 / (
        pixel_sum((denoised * weighted) ** 2)[0] + 1e-30
    )
    variance = variance * at_least(1 - _RARE_PIXELS / (pixels + 1e-9), 0)
    return orthonormal_columns(basis + found.own * (_smooth(columns, found.own * variance) - basis))


def _smooth(columns: Tensor, variance: Tensor) -> Tensor:
    """A Wiener filter along the bands, for columns with white errors of the given variance."""
    index, transform = (
        np.arange(len(columns), dtype=columns.dtype),
        cosines(len(columns), columns.dtype),
    )
    nearby = np.exp(
        -0.5 * np.minimum(((index[:, None] - index) / (1 + 0.25 * index[:, None])) ** 2, 50)
    )
    terms = dot(transform, columns)
    noise_share = variance / (dot(nearby / nearby.sum(axis=1, keepdims=True), terms**2) + 1e-30)
    return columns - dot(transform.T, terms * namespace(terms).minimum(noise_share, 1))
