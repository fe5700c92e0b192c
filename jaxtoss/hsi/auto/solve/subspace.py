"""The principal directions of a tile, in which its noise is white.

    white = (w − mean) · forward = A ×₃ U + R + noise,    R ⊥ U

Where the noise grows with the signal, noisy pixels weigh less. A tile with fewer pixels than the
fit's sample takes the rest of its covariance from the fit.
"""

from typing import NamedTuple

import numpy as np

from jaxtoss._numerics.branches import if_needed
from jaxtoss._numerics.linalg import local_mean, window_sum
from jaxtoss._numerics.namespace import Tensor, at_least, constant, dot, gram, last_sum, namespace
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
# Neighbouring bands brighten together, so at most this many stand for all.
_PILOT_BANDS = 64
# The most by which a tile corrects a band's noise variance.
_MOST_CORRECTION = 1.25


class Directions(NamedTuple):
    """What a tile's working cube shows."""

    mean: Tensor
    pilot: Tensor
    """(height, width, a few bands): v / σ², at the signal that a blur shows."""
    weights: Tensor
    growth: Tensor
    """(1, 1, bands): the weighted mean of v / σ², which is part of the whitening."""
    sharp: Spectrum
    blurred: Spectrum
    """Of a slight blur, in which weak smooth signal stands out."""
    own: Tensor
    """The share of the covariance that is the tile's own."""


def find_directions(
    cube: Tensor,
    level: Tensor,
    noise: Noise,
    bands: Bands,
    coverage: Coverage,
    by_pixel: Tensor | None,
) -> Directions:
    """The spectra of a working `cube` whose noise has this `level` at the typical signal.

    `by_pixel` is a factor on each pixel's variance, if one was stated.
    """
    xp, law, live, present = namespace(cube), Law.of(noise), coverage.live, coverage.present
    mean = xp.where(live.any(), coverage.mean(cube), bands.mean[None, None])
    factors = bands.factors_in(present)
    flattening, stride = Flattening.of(factors, level[0, 0]), 1 + (live.size > _MANY_PIXELS)

    pilot = _pilot(cube, law, live) if by_pixel is None else _pilot(cube, law, live) * by_pixel
    # Half of a pixel's variance counts as the usual one, or a few dark pixels would decide.
    usual = 1 if by_pixel is None else xp.exp(coverage.mean(xp.log(by_pixel)))
    weights = live / (usual + last_sum(pilot) / pilot.shape[2])
    weights = weights / (coverage.mean(weights) + 1e-9)

    def strip(core: slice, values: Tensor, weight: Tensor, by_pixel: Tensor) -> tuple[None, tuple]:
        def blurred(x: Tensor, middle: int = 2) -> Tensor:
            x = window_sum(x, (1, middle, 1), (0,))[core][::stride]
            return window_sum(x, (1, middle, 1), (1,))[:, ::stride] / (middle + 2) ** 2

        rows = (values - mean) * xp.sqrt(weight)
        # Beside a gap or the image's edge, the blur holds a smaller share of noise.
        blur, share = blurred(rows), blurred(weight, 4)
        growth = law.growth(mean + blur / (blurred(xp.sqrt(weight)) + 1e-9))
        noise_share = share if by_pixel is None else blurred(weight * by_pixel, 4)
        growth = gram(noise_share, xp.broadcast_to(growth, blur.shape))
        return None, (*map(flattening.products, (rows[core], blur)), growth, share.sum())

    # With fewer pixels than bands, a strip would cost less than adding up its products.
    rows = 2 * cube.shape[2] // cube.shape[1]
    sharp, blurred, growth, count = sweep(strip, cube, weights, by_pixel, reach=2, rows=rows)[1]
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
    sharp, blurred = sharp / coverage.pixels, blurred / (count + 1e-9)
    shown = regress(spectrum(sharp, growth), mean)[2] / (level**2 * growth)
    step = xp.where(bands.told[None, None], 0, redundancy(coverage.bands) * present)
    corrected = growth * xp.clip(shown, 1 / _MOST_CORRECTION, _MOST_CORRECTION) ** step
    spectra = spectrum(sharp, corrected), spectrum(blurred, corrected, blurs=1)
    return Directions(mean, pilot, weights, growth, *spectra, own)


def _pilot(cube: Tensor, law: Law, live: Tensor) -> Tensor:
    step = _step(cube.shape[2])

    def strip(core: slice, values: Tensor, live: Tensor) -> tuple[Tensor, None]:
        # Without the blur, an entry's variance would follow its own noise.
        return law.of_every(step).growth(local_mean(values, live, (1, 4, 6, 4, 1))[core]), None

    some = cube[..., ::step]
    return if_needed(law.grows, lambda: sweep(strip, some, live, reach=2)[0], constant(1, some))


def _step(bands: int) -> int:
    return -(-bands // _PILOT_BANDS)


def variances(found: Directions, basis: Tensor) -> Tensor:
    """(height, width, r): that of the noise in white @ basis."""
    xp, step, (bands, count) = namespace(basis), _step(len(basis)), basis.shape
    shares = dot(found.sharp.whitening.mixing.unmix, basis) ** 2 + 1e-12
    shares = xp.pad(shares, [(0, -bands % step), (0, 0)]).reshape(-1, step, count).sum(axis=1)
    return dot(found.pilot, shares / shares.sum(axis=0)[None] / found.growth[0, :, ::step].T)


def project(cube: Tensor, found: Directions, directions: Tensor) -> Tensor:
    """white @ directions."""
    forward = dot(found.sharp.whitening.forward, directions)
    return sweep(lambda strip: (dot(strip - found.mean, forward), None), cube)[0]
