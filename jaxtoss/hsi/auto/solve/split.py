"""The split of a tile: its subspace U, and the noisy coefficient images N = white ×₃ Uᵀ.

Image k has the variance s²ₖ(p) = Σ_b U²_bk v_b(x_pb) / σ²_b at pixel p, and the correlation R
between pixels. The prior sees R^(−½) (A / s). That is linear in the data, so it keeps the cube's
rank and its mean, which a variance-stabilising transform does not at low counts.
"""

from typing import NamedTuple

import numpy as np

from jaxtoss._numerics.branches import if_needed
from jaxtoss._numerics.morphology import fill_holes
from jaxtoss._numerics.namespace import Tensor, at_least, dot, leading, namespace
from jaxtoss._numerics.orthonormal import orthonormal_columns
from jaxtoss.hsi.auto.law.correlation import across_pixels
from jaxtoss.hsi.auto.law.likelihood import Law
from jaxtoss.hsi.auto.law.noise import Noise
from jaxtoss.hsi.auto.law.units import Units, relative
from jaxtoss.hsi.auto.solve.encode import Encoded
from jaxtoss.hsi.auto.solve.settings import Settings
from jaxtoss.hsi.auto.solve.subspace import Directions, project, variances

LEADING, _WIDEST = 12, 24
"""The columns of a result's basis, which a caller's own prior gets too; and the most that the
default prior gets. Signal in further directions stays in the residual."""

# In noise levels, summed over the images. At about this contrast the two default priors tie.
_FAINT = 8


class CoefficientImages(NamedTuple):
    """All that the passes of the prior need. Arrays of (height, width, r)."""

    basis: Tensor
    """U."""
    noisy: Tensor
    """N, with its holes filled."""
    guide: Tensor
    """Fixed, so that a rounding error which moves one patch to another group cannot snowball."""
    deviation: Tensor
    """s."""
    correlation: Tensor
    used: Tensor
    """(1, 1, r): 1 for the columns of U that are not zero."""
    faint: Tensor
    """Whether the scene hardly stands above the noise, even in its strongest directions."""

    def whiten(self, images: Tensor) -> Tensor:
        return across_pixels(images / self.deviation, self.correlation, -0.5)

    def colour(self, images: Tensor) -> Tensor:
        return across_pixels(images, self.correlation, 0.5) * self.deviation * self.used


def choose_basis(found: Directions, units: Units, settings: Settings) -> tuple[Tensor, Tensor]:
    """U, and the rank to report: that of the `settings`, or what stands out."""
    xp, sharp, vectors = namespace(found.mean), found.sharp, found.blurred.vectors
    if (held := settings.basis) is not None:
        white = dot(sharp.whitening.forward.T, held * relative(units.step, held)[:, None])
        return orthonormal_columns(white), xp.any(white != 0, axis=0).sum(dtype=np.int32)
    if settings.rank is not None:
        return vectors[:, : settings.rank], xp.asarray(settings.rank, np.int32)
    widest = _WIDEST if settings.prior is None else LEADING
    passing = xp.clip(found.blurred.rank, 1, widest)
    # An eigenvalue above 2 holds more signal than noise.
    rank = xp.maximum(passing, xp.minimum(sharp.rank, (sharp.values > 2).sum(dtype=np.int32)))
    # The next direction is mostly signal in a few places, which the prior can tell.
    basis = leading(vectors, passing + 1, widest)
    spare = 0 if settings.prior is None else min(widest, len(basis)) - basis.shape[1]
    return xp.pad(basis, [(0, 0), (0, spare)]), rank


def images_of(
    encoded: Encoded, found: Directions, basis: Tensor, noise: Noise, weighted: bool
) -> CoefficientImages:
    """The working cube in the subspace."""
    xp, live = namespace(basis), encoded.coverage.live
    noisy = project(encoded.working, found, basis)
    deviation = if_needed(
        Law.of(noise).grows | weighted,
        lambda: xp.sqrt(variances(found, basis) * live + 1 - live),
        xp.ones_like(noisy),
    )
    power, filled = encoded.coverage.mean((noisy / deviation) ** 2), fill_holes(noisy, live)
    guide = filled * at_least(1 - 1 / (power + 1e-30), 0.01) / deviation
    used = xp.any(basis != 0, axis=0).astype(basis.dtype)[None, None]
    faint = (power - used).sum() < _FAINT**2
    return CoefficientImages(basis, filled, guide, deviation, noise.pixel_correlation, used, faint)
