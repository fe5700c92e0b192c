"""The principal directions of a tile, in which its noise is white.

    white = (w − mean) · forward = A ×₃ U + R + noise,    R ⊥ U

A tile with fewer pixels than the fit's sample takes the rest of its covariance from the fit.
"""

from typing import NamedTuple

import numpy as np

from jaxtoss._numerics.branches import if_needed
from jaxtoss._numerics.linalg import window_sum
from jaxtoss._numerics.namespace import Tensor, at_least, dot, gram, leading, namespace
from jaxtoss._numerics.sweeps import sweep
from jaxtoss.hsi.auto.estimation.coverage import Coverage, redundancy
from jaxtoss.hsi.auto.estimation.fit import Bands
from jaxtoss.hsi.auto.estimation.prediction import regress
from jaxtoss.hsi.auto.estimation.spectrum import Flattening, Spectrum, Whitening, decompose
from jaxtoss.hsi.auto.law.correlation import Mixing, after_filter
from jaxtoss.hsi.auto.law.likelihood import Law
from jaxtoss.hsi.auto.law.noise import Noise

# A larger image is blurred at every other row and column, which loses few samples.
_MANY_PIXELS = 30_000
# The most by which a tile corrects a band's noise variance.
_MOST_POLISH = 1.25


class Directions(NamedTuple):
    """What a tile's working cube shows."""

    mean: Tensor
    growth: Tensor
    """(1, 1, bands): the mean of v / σ², which is part of the whitening."""
    sharp: Spectrum
    blurred: Spectrum
    """Of a slight blur, in which weak smooth signal stands out."""
    own: Tensor
    """The share of the covariance that is the tile's own."""


def find_directions(
    cube: Tensor, level: Tensor, noise: Noise, bands: Bands, coverage: Coverage
) -> Directions:
    """The spectra of a working `cube` whose noise has this `level` at the typical signal."""
    xp, law, live, present = namespace(cube), Law.of(noise), coverage.live, coverage.present
    mean = xp.where(live.any(), coverage.mean(cube), bands.mean[None, None])
    factors = leading(bands.factors, xp.any(bands.factors != 0, axis=0).sum()) * present[0].T
    flattening, stride = Flattening.of(factors, level[0, 0]), 1 + (live.size > _MANY_PIXELS)

    def strip(core: slice, values: Tensor, live: Tensor) -> tuple[None, tuple]:
        rows, live = (values - mean) * live, live[core][::stride, ::stride]
        blur = window_sum(rows, (1, 2, 1), (0,))[core][::stride]
        blur = window_sum(blur, (1, 2, 1), (1,))[:, ::stride] * (live / 16)
        growth = gram(live, xp.broadcast_to(law.growth(mean + blur), blur.shape))
        return None, (
            flattening.products(rows[core]),
            flattening.products(blur),
            growth,
            live.sum(),
        )

    # With fewer pixels than bands, a strip would cost less than adding up its products.
    rows = 2 * cube.shape[2] // cube.shape[1]
    sharp, blurred, growth, count = sweep(strip, cube, live, reach=2, rows=rows)[1]
    growth = xp.where(count > 0, growth[None] / count, 1)
    samples = xp.maximum(coverage.pixels, bands.pixels.max())
    own, mixing = live.sum() / samples, Mixing.of(noise.band_correlation, cube.shape[2])

    def spectrum(covariance: Tensor, growth: Tensor, blurs: int = 0) -> Spectrum:
        response = np.cos(np.linspace(0, np.pi / 2, 64, endpoint=False)) ** (4 * blurs)
        variance, independent = after_filter(noise.pixel_correlation, response)
        whitening = Whitening((level * xp.sqrt(variance * growth))[0, 0], mixing)

        def with_the_fits() -> Tensor:
            root = xp.concatenate([factors.T, whitening.backward * present[0]])
            return own * covariance + (1 - own) * flattening.products(root)

        covariance = if_needed(own < 1, with_the_fits, covariance)
        effective = at_least(samples * independent, 1)
        return decompose(covariance, flattening, whitening, effective, coverage.bands)

    # The tile has other pixels than the sample, and shows each band's level in them.
    sharp, blurred = sharp / coverage.pixels, blurred / at_least(count, 1)
    shown = regress(spectrum(sharp, growth), mean)[2] / (level**2 * growth)
    step = xp.where(bands.told[None, None], 0, redundancy(coverage.bands) * present)
    polished = growth * xp.clip(shown, 1 / _MOST_POLISH, _MOST_POLISH) ** step
    return Directions(mean, growth, spectrum(sharp, polished), spectrum(blurred, polished, 1), own)


def project(cube: Tensor, found: Directions, directions: Tensor) -> Tensor:
    """white @ directions."""
    forward = dot(found.sharp.whitening.forward, directions)
    return sweep(lambda strip: (dot(strip - found.mean, forward), None), cube)[0]
