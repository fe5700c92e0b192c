"""Taking the stripes that bands share off a working cube, and the size of all that were found.

These stripes are linear in a few images, so they are held as a product:

    stripes = gain · (w − zero) + images @ spectra
"""

from typing import NamedTuple

import numpy as np

from jaxtoss._numerics.namespace import Tensor, at_least, dot, gram, leading, namespace
from jaxtoss.hsi.auto.defects import shared, slanted
from jaxtoss.hsi.auto.estimation.coverage import redundancy
from jaxtoss.hsi.auto.law.noise import Stripes
from jaxtoss.hsi.auto.law.units import Units
from jaxtoss.hsi.auto.solve.encode import FAINTEST, Encoded
from jaxtoss.hsi.auto.solve.subspace import Directions, project

# Stripes that bands share are in the leading directions, though often after the scene's own.
_IMAGES = 32
# The share of the slanted stripes' variance that is taken to be left over, as noise.
_SLANTED_LEFT = 0.25


class Shared(NamedTuple):
    """In the solve's units. The first two have the tile's rows."""

    gain: Tensor
    images: Tensor
    spectra: Tensor
    zero: Tensor
    left: Tensor
    """The variance, by band, that taking them away leaves."""
    sizes: Tensor
    """The root mean square of the gain along columns, and along rows."""
    any: Tensor

    def of(self, signal: Tensor, gain: Tensor, images: Tensor) -> Tensor:
        """The stripes in a strip of a cube, for its rows of `gain` and `images`."""
        return gain * (signal - self.zero) + dot(images, self.spectra)


def line_sizes(encoded: Encoded) -> tuple[Tensor, Tensor]:
    """(2, bands): the root mean square of the offsets, and of the gains, of single bands."""
    xp, live = namespace(encoded.level), encoded.coverage.live
    width = live.shape[1]
    count = at_least(xp.stack([live.max(axis=0).sum(), live.max(axis=1).sum()]), 1)[:, None]
    offset, gain = (
        xp.stack([(x[:width] ** 2).sum(0), (x[width:] ** 2).sum(0)]) / count for x in encoded.lines
    )
    return xp.sqrt(offset), xp.sqrt(gain)


def all_sizes(encoded: Encoded, found: Shared, span: Tensor) -> Stripes:
    """What a result reports, in the input's units."""
    (offset, gain), partial = line_sizes(encoded), encoded.partial
    share = (
        partial.sum(axis=(0, 1), dtype=gain.dtype)
        if namespace(partial) is not np or partial.any()
        else 0 * gain[0]
    )
    return Stripes(offset * span[None], gain, found.sizes, share / encoded.coverage.pixels)


def find_shared(
    encoded: Encoded, found: Directions, units: Units, axes: tuple[bool, bool]
) -> Shared:
    """Those along the `axes` (columns, rows), and with both of them the slanted ones."""
    cube, level, coverage, spectrum = encoded.working, encoded.level, encoded.coverage, found.sharp
    xp, dtype, live, side = namespace(cube), cube.dtype, coverage.live, min(cube.shape[:2])
    zero = units.scaled(0 * units.origin, dtype)[None, None] * coverage.present
    nothing = Shared(0 * live, 0 * live, 0 * zero[0], zero, 0 * zero, xp.zeros(2, dtype), np.False_)
    if not any(axes) or side < shared.SHORTEST:
        return nothing
    vectors = leading(spectrum.vectors, xp.maximum(spectrum.rank, found.blurred.rank), _IMAGES)
    forward, back = (
        dot(spectrum.whitening.forward, vectors),
        dot(vectors.T, spectrum.whitening.backward),
    )
    images, mean = project(cube, found, vectors) * live, dot(found.mean - zero, forward)
    brightness = dot(images + mean, mean[0].T / ((mean**2).sum() + 1e-30))
    flat = (units.step / (units.step.max() + np.finfo(dtype).tiny)).astype(dtype)[
        None, None
    ] * coverage.present
    flat = flat / (abs(dot(flat, forward)).max() + 1e-30)

    # What the stripes of single bands say of the rest: their size, and how much of it is a gain.
    offsets, gains = line_sizes(encoded)
    by_gain, foretold = (
        ((x / level[0]) ** 2).mean(axis=1) for x in (gains * (found.mean - zero)[0], offsets)
    )
    proportional = xp.minimum(xp.sqrt(by_gain / (foretold + 1e-30)), 1)
    gain, offset, own, sizes = 0 * live, 0 * live, 0 * images, []
    for axis, wanted in enumerate(axes):
        scaled = 1 + proportional[axis] * (brightness - 1)
        turned = (x.swapaxes(0, axis) for x in (images + mean, live, scaled))
        columns = shared.Columns(*turned, dot(flat, forward), foretold[axis])
        gamma = shared.fit_columns(columns) if wanted else xp.zeros((1, images.shape[2] + 2), dtype)
        gamma = gamma[None].swapaxes(0, axis)
        gain, offset, own = (
            gain + gamma[..., :1],
            offset + gamma[..., 1:2],
            own + scaled * gamma[..., 2:],
        )
        sizes.append(xp.sqrt((gamma[..., :1] ** 2 * live).sum() / coverage.pixels))

    # With few bands a street along the image passes for a faint stripe, unless single bands agree.
    stripes = (gain * (images + mean) + offset * dot(flat, forward) + own) * live
    faintest = 2 * FAINTEST * (1 - redundancy(coverage.bands)) / coverage.bands
    clear = (((stripes**2).sum() > faintest**2 * (images**2).sum()) | (foretold.sum() > 0)).astype(
        dtype
    )
    parts, left = [(clear * offset, flat[0]), (clear * own, back)], 0 * zero
    if all(axes) and side >= slanted.SHORTEST:
        size = xp.sqrt(at_least(gram(live, images**2) / coverage.pixels, 1))
        slants, spectra = slanted.find_slanted(
            (images - clear * stripes) / size[None], live, size.T * back / level[0]
        )
        spectra = spectra * level[0]
        parts.append((slants, spectra))
        left = (
            _SLANTED_LEFT
            * (dot(gram(slants, slants * live), spectra) * spectra).sum(axis=0)[None, None]
            / coverage.pixels
        )
    images, spectra = (
        xp.concatenate([x for x, _ in parts], axis=2),
        xp.concatenate([x for _, x in parts]),
    )
    present = xp.any(clear * stripes != 0) | xp.any(left > 0)
    return Shared(clear * gain, images, spectra, zero, left, clear * xp.stack(sizes), present)
