"""A standard deviation s that is stated for each entry, as a factor ρ on the law's variance.

    ρ ∝ s² / g(y),    median ρ = median κ² s² / v(y),    ρ = by_band · by_pixel · by_entry

κ matches s to the noise that each band shows, so only the pattern of s counts. Where s² follows the
values, g is its quadratic in them, and the law's own growth takes that part: files overstate it on
bright sources, whose detail would then go as noise. Otherwise g is 1, and the law has no growth.

The first factor joins the law's level, the second weighs the pixels, and the third says how far an
entry must stand out to be kept. No pixel gets more noise than its spectrum is rough enough for.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxtoss._numerics.linalg import inverse, window_sum
from jaxtoss._numerics.namespace import Tensor, at_least, dot, last_sum, namespace, pixel_sum
from jaxtoss.hsi.auto.law.noise import Noise

# ρ stays between this and its inverse, which float32 still resolves beside each other.
_QUIETEST = 1e-4
# The law has one level a band, so it is fitted on the pixels within this factor of the median's.
_ALIKE = 2
# An entry with this many times the variance of its band and its pixel is left to the other bands.
_NOISY = 9
# s² follows the values if g leaves less than this share of the variance of its logarithm.
_UNEXPLAINED = 0.3
# In standard errors: by so much a spectrum may be smoother than its noise.
_CHANCE = 3


class RelativeVariance(NamedTuple):
    """ρ over an image."""

    by_band: Tensor
    by_pixel: Tensor
    by_entry: Tensor
    """At least 1: the misfit of a quieter entry is mostly the estimate's own error."""

    @classmethod
    def of(cls, cube: Tensor, stated: Tensor, noise: Noise) -> "RelativeVariance":
        """For a tile that is NaN where missing, from κ s. ρ is 1 where that is zero."""
        xp, known = namespace(cube, stated), (cube == cube) & (stated > 0)
        growth, grows = noise.growth(cube), noise.growth.shares[:, 1:].any()
        shape = _pattern(cube, stated, known, grows)[0]
        level = _median((stated / noise.sigma[None, None]) ** 2 / growth, known)
        rho = shape * level / _median(shape, known)
        rho = rho * _allowed(cube, xp.where(known, rho * growth, np.nan), noise)
        return cls.split(xp.where(known & (rho > 0), rho, 1), cube == cube)

    @classmethod
    def split(cls, rho: Tensor, seen: Tensor) -> "RelativeVariance":
        xp, ones = namespace(rho), seen.astype(rho.dtype)
        rho = xp.clip(rho, _QUIETEST, 1 / _QUIETEST)

        def mean(x: Tensor, summed: Callable[[Tensor], Tensor]) -> Tensor:
            return summed(x * ones) / at_least(summed(ones), 1)

        # In logarithms first, where a few wild variances move no mean.
        rest = xp.log(rho) - mean(xp.log(rho), pixel_sum)
        ones = ones * (xp.exp(rest - mean(rest, last_sum)) < _NOISY).astype(rho.dtype)
        by_band = at_least(1 + mean(rho - 1, pixel_sum), _QUIETEST)
        by_pixel = at_least(1 + mean(rho / by_band - 1, last_sum), _QUIETEST)
        return cls(by_band, by_pixel, at_least(rho / (by_band * by_pixel), 1))

    @property
    def noisy(self) -> Tensor:
        """The entries that are left to the other bands."""
        return self.by_entry > _NOISY

    @property
    def quiet(self) -> Tensor:
        """1 at the pixels in which to look for stripes. A noisy line would pass for one."""
        return (self.by_pixel < _ALIKE).astype(self.by_pixel.dtype)


def screened(image: Tensor, stated: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Of a sample: whether s² follows the values, and the pixels and entries that are alike."""
    xp, seen = namespace(image, stated), image == image
    known = seen & (stated > 0)
    shape, follows = _pattern(image, stated, known, np.False_)
    weights = RelativeVariance.split(xp.where(known, shape / _median(shape, known), 1), seen)
    live = seen.any(axis=2, keepdims=True)
    off = weights.by_pixel / _median(weights.by_pixel, live)
    return follows, ((off < _ALIKE) & (off > 1 / _ALIKE)) | ~live, ~weights.noisy


def calibration(image: Tensor, stated: Tensor, noise: Noise) -> Tensor:
    """(bands,): κ, from the entries that the law was fitted on; zero if s is unknown in all."""
    xp, known = namespace(image, stated), (image == image) & (stated > 0)
    ratio = _median(noise.sigma[None, None] * xp.sqrt(noise.growth(image)) / stated, known)[0, 0]
    return xp.where(xp.isfinite(ratio), ratio, 0)


def _pattern(cube: Tensor, stated: Tensor, known: Tensor, grows: Tensor) -> tuple[Tensor, Tensor]:
    """s² / g up to a factor; and whether s² follows the values, as it does if the law `grows`."""
    xp, bands = namespace(cube, stated), cube.shape[2]
    square = xp.clip(stated / _median(stated, known), _QUIETEST**0.5, _QUIETEST**-0.5) ** 2
    square, values = xp.where(known, square, 1), xp.where(known, at_least(cube, 0), 0)
    t = xp.nan_to_num(values / values.max(axis=(0, 1), keepdims=True))
    # Least squares of g / s² − 1, or the brightest entries alone would decide.
    terms = xp.stack([known.astype(t.dtype), t, t * t]) / square[None]
    terms = terms.reshape(3, -1, bands).transpose(2, 0, 1)
    terms = terms / (xp.sqrt((terms**2).sum(axis=2, keepdims=True)) + 1e-30)
    normal = dot(terms, terms.mT) + 1e-5 * np.eye(3, dtype=t.dtype)[None]
    fitted = dot(dot(terms.sum(axis=2)[:, None], inverse(normal)), terms)[:, 0].T.reshape(t.shape)
    rest = xp.where(known, square / at_least(fitted * square, _QUIETEST), 1)
    left, whole = (
        xp.where(known, xp.log(x / _median(x, known)) ** 2, 0).sum() for x in (rest, square)
    )
    # A variance that is the same everywhere leaves the law as free as none does.
    follows = grows | (left <= _UNEXPLAINED * whole + _QUIETEST * known.sum(dtype=t.dtype))
    return xp.where(follows, rest, square), follows


def _allowed(cube: Tensor, claimed: Tensor, noise: Noise) -> Tensor:
    """(height, width, 1): the share of the variances `claimed`, in σ², that a spectrum allows."""
    xp, (first, second) = namespace(cube), noise.band_correlation[:2]
    rough = (xp.diff(cube, 2, axis=2) / noise.sigma[None, None, 1:-1]) ** 2
    rough, claimed = rough / at_least(6 - 8 * first + 2 * second, 0.1), claimed[..., 1:-1]
    known = xp.isfinite(rough + claimed)
    shown, claimed, count = (
        last_sum(xp.where(known, x, 0)) for x in (rough, claimed, 1 + 0 * claimed)
    )
    # Neighbours are pooled, or chance alone would make the weights rough.
    total, count = (window_sum(x, (1, 1, 1)) for x in (count * shown / (claimed + 1e-30), count))
    margin = xp.exp(_CHANCE * 2 / xp.sqrt(at_least(count, 1)))
    return xp.where(count > 0, xp.minimum(margin * total / count, 1), 1)


def _median(image: Tensor, known: Tensor) -> Tensor:
    """(1, 1, bands), and infinite where nothing is `known`."""
    xp = namespace(image)
    ordered = xp.sort(xp.where(known, image, np.inf).reshape(-1, image.shape[2]), axis=0)
    return xp.take_along_axis(ordered, pixel_sum(known, np.int32)[0] // 2, axis=0)[None]
