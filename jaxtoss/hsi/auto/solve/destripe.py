"""The stripes that bands share, and the size of all that were found.

These stripes lie in the subspace, so they are held as a product of a few images and spectra.
"""

from typing import NamedTuple

import numpy as np

from jaxtoss._numerics.branches import if_needed
from jaxtoss._numerics.namespace import Tensor, at_least, dot, gram, leading, namespace, pixel_sum
from jaxtoss.hsi.auto.defects import lines, shared, slanted
from jaxtoss.hsi.auto.estimation.weights import RelativeVariance
from jaxtoss.hsi.auto.law.noise import Stripes
from jaxtoss.hsi.auto.law.units import Units
from jaxtoss.hsi.auto.solve.encode import Encoded
from jaxtoss.hsi.auto.solve.subspace import Directions, project

# Stripes that bands share are in the leading directions, though often after the scene's own.
_IMAGES, _SPARE = 32, 8


class Shared(NamedTuple):
    """stripes = images @ spectra, in the solve's units."""

    images: Tensor
    spectra: Tensor
    gains: Tensor
    """The root mean square of the shared gain along columns, and along rows."""
    power: Tensor
    """A pixel's mean square, in noise variances."""


def _line_sizes(encoded: Encoded) -> list[Tensor]:
    """(2, bands): the root mean square of the offsets, and of the gains, of single bands."""
    xp, live = namespace(encoded.level), encoded.coverage.live
    count = at_least(xp.stack([live.max(axis=axis).sum() for axis in (0, 1)]), 1)[:, None]
    squares = (xp.split(x**2, [live.shape[1]]) for x in encoded.lines)
    return [xp.sqrt(xp.stack([x.sum(axis=0) for x in both]) / count) for both in squares]


def all_sizes(encoded: Encoded, found: Shared, span: Tensor) -> Stripes:
    """What a result reports, in the input's units."""
    (offset, gain), partial = _line_sizes(encoded), encoded.partial
    count = if_needed(
        encoded.runs.any(), lambda: pixel_sum(partial != 0, gain.dtype), 0 * gain[None, :1]
    )
    return Stripes(offset * span[None], gain, found.gains, count[0, 0] / encoded.coverage.pixels)


def find_shared(
    encoded: Encoded,
    found: Directions,
    units: Units,
    axes: tuple[bool, bool],
    weights: RelativeVariance | None,
) -> Shared:
    """Those along the `axes` (columns, rows), and with both of them the slanted ones."""
    (cube, level, coverage, *_), spectrum = encoded, found.sharp
    xp, live, side = namespace(cube), coverage.live, min(cube.shape[:2])
    if not any(axes) or side < shared.SHORTEST:
        return Shared(0 * live, 0 * level[0], xp.zeros(2, cube.dtype), 0 * live.sum())
    # Where single bands have stripes, what those leave beyond the subspace tells of shared ones.
    spare = _SPARE * encoded.lines.offsets.any().astype(np.int32)
    count = xp.maximum(spectrum.rank, found.blurred.rank) + spare
    vectors = leading(spectrum.vectors, count, _IMAGES)
    spectra = dot(vectors.T, spectrum.whitening.backward) / level[0]
    live = live * weights.quiet if weights else live
    images = project(cube, found, vectors) * live
    above = (found.mean - units.scaled(0 * units.origin, cube.dtype)[None, None]) * coverage.present
    mean = dot(above, dot(spectrum.whitening.forward, vectors))
    brightness = dot(images, mean[0].T / ((mean**2).sum() + 1e-30))

    # What the stripes of single bands say of the rest: their size, and how much of it is a gain.
    offsets, gains = _line_sizes(encoded)
    by_gain, expected = (((x / level[0]) ** 2).mean(axis=1) for x in (gains * above[0], offsets))
    stripes, sizes = 0 * images, [0 * expected[0]] * 2
    for axis in np.flatnonzero(axes).tolist():
        scale = 1 + xp.minimum(by_gain[axis] / (expected[axis] + 1e-30), 1) ** 0.5 * brightness
        signal, there, scale = (x.swapaxes(0, axis) for x in (images + mean, live, scale))
        new, gain = shared.find_columns(signal, there, scale, expected[axis])
        stripes, sizes[axis] = stripes + new.swapaxes(0, axis), xp.sqrt((gain**2).mean())
    # With few bands a street along the image passes for a faint stripe, unless single bands agree.
    faintest = (2 * lines.faintest(coverage.bands)) ** 2 * (images**2).sum()
    clear = (((stripes**2).sum() > faintest) | expected.any()).astype(cube.dtype)
    stripes = clear * stripes

    if all(axes) and side >= slanted.SHORTEST:
        slants, own = slanted.find_slanted(images - stripes, live, spectra)
        stripes, spectra = xp.concatenate([stripes, slants], 2), xp.concatenate([spectra, own])
    power = (dot(gram(stripes, stripes), spectra) * spectra).sum() / coverage.pixels
    return Shared(stripes, spectra * level[0], clear * xp.stack(sizes), power)
