"""The stripes that bands share, and the size of all that were found.

These stripes lie in the subspace, so they are held as a product of a few images and spectra.
"""

from typing import NamedTuple

import numpy as np

from jaxtoss._numerics.branches import if_needed
from jaxtoss._numerics.namespace import Tensor, at_least, dot, gram, leading, namespace, pixel_sum
from jaxtoss.hsi.auto.defects import shared, slanted
from jaxtoss.hsi.auto.estimation.coverage import redundancy
from jaxtoss.hsi.auto.law.noise import Stripes
from jaxtoss.hsi.auto.law.units import Units, relative
from jaxtoss.hsi.auto.solve.encode import FAINTEST, Encoded
from jaxtoss.hsi.auto.solve.subspace import Directions, project

# Stripes that bands share are in the leading directions, though often after the scene's own.
_IMAGES, _SPARE = 32, 8
# The share of the slanted stripes' variance that is taken to be left over, as noise.
_SLANTED_LEFT = 0.25


class Shared(NamedTuple):
    """stripes = images @ spectra, in the solve's units."""

    images: Tensor
    spectra: Tensor
    left: Tensor
    """The variance, by band, that taking them away leaves."""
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
    count = if_needed(partial.any(), lambda: pixel_sum(partial, gain.dtype), 0 * encoded.level)
    return Stripes(offset * span[None], gain, found.gains, count[0, 0] / encoded.coverage.pixels)


def find_shared(
    encoded: Encoded, found: Directions, units: Units, axes: tuple[bool, bool]
) -> Shared:
    """Those along the `axes` (columns, rows), and with both of them the slanted ones."""
    (cube, level, coverage, *_), spectrum = encoded, found.sharp
    xp, live, side = namespace(cube), coverage.live, min(cube.shape[:2])
    if not any(axes) or side < shared.SHORTEST:
        return Shared(0 * live, 0 * level[0], 0 * level, xp.zeros(2, cube.dtype), 0 * live.sum())
    # Where single bands have stripes, what those leave beyond the subspace tells of shared ones.
    spare = _SPARE * xp.any(encoded.lines.offsets != 0).astype(np.int32)
    vectors = leading(
        spectrum.vectors, xp.maximum(spectrum.rank, found.blurred.rank) + spare, _IMAGES
    )
    forward, back = (
        dot(spectrum.whitening.forward, vectors),
        dot(vectors.T, spectrum.whitening.backward),
    )
    images = project(cube, found, vectors) * live
    stripes, gains = _along_lines(images, forward, encoded, found, units, axes)
    parts, left, power = [(stripes, back)], 0 * level, (stripes**2).sum() / coverage.pixels
    if all(axes) and side >= slanted.SHORTEST:
        size = xp.sqrt(at_least(gram(live, images**2) / coverage.pixels, 1))
        slants, spectra = slanted.find_slanted(
            (images - stripes) / size[None], live, size.T * back / level[0]
        )
        variance = (dot(gram(slants, slants * live), spectra) * spectra).sum(
            axis=0
        ) / coverage.pixels
        left, power = _SLANTED_LEFT * variance[None, None] * level**2, power + variance.sum()
        parts.append((slants, spectra * level[0]))
    images, spectra = zip(*parts, strict=True)
    return Shared(xp.concatenate(images, axis=2), xp.concatenate(spectra), left, gains, power)


def _along_lines(
    images: Tensor,
    forward: Tensor,
    encoded: Encoded,
    found: Directions,
    units: Units,
    axes: tuple[bool, bool],
) -> tuple[Tensor, Tensor]:
    """The stripes of columns and rows in the `images`, and the sizes of their shared gains."""
    xp, (_, level, coverage, *_) = namespace(images), encoded
    above = (
        found.mean - units.scaled(0 * units.origin, level.dtype)[None, None]
    ) * coverage.present
    mean = dot(above, forward)
    signal, flat = images + mean, dot(relative(units.step, level) * coverage.present[0, 0], forward)
    brightness = dot(signal, mean[0].T / ((mean**2).sum() + 1e-30))
    flat = flat[None, None] / (abs(flat).max() + 1e-30)
    # What the stripes of single bands say of the rest: their size, and how much of it is a gain.
    offsets, gains = _line_sizes(encoded)
    by_gain, foretold = (((x / level[0]) ** 2).mean(axis=1) for x in (gains * above[0], offsets))
    stripes, sizes = 0 * images, [0 * foretold[0]] * 2
    for axis in np.flatnonzero(axes).tolist():
        scaled = 1 + xp.minimum(by_gain[axis] / (foretold[axis] + 1e-30), 1) ** 0.5 * (
            brightness - 1
        )
        images, live, scale = (x.swapaxes(0, axis) for x in (signal, coverage.live, scaled))
        gamma = shared.fit_columns(shared.Columns(images, live, scale, flat, foretold[axis]))[
            None
        ].swapaxes(0, axis)
        stripes = (
            stripes + gamma[..., :1] * signal + gamma[..., 1:2] * flat + gamma[..., 2:] * scaled
        )
        sizes[axis] = xp.sqrt((gamma[..., :1] ** 2 * coverage.live).sum() / coverage.pixels)
    # With few bands a street along the image passes for a faint stripe, unless single bands agree.
    stripes, faintest = (
        stripes * coverage.live,
        2 * FAINTEST * (1 - redundancy(coverage.bands)) / coverage.bands,
    )
    clear = (((stripes**2).sum() > faintest**2 * (images**2).sum()) | (foretold.sum() > 0)).astype(
        level.dtype
    )
    return clear * stripes, clear * xp.stack(sizes)
