"""The estimate of a tile, once the prior has had its passes.

    x̂ = mean + A ×₃ U + white K Kᵀ

U becomes the orthonormal basis that best explains the cube from A, and K Kᵀ is a Wiener filter of
what lies orthogonal to it.
"""

from typing import NamedTuple

from jaxtoss._numerics.namespace import Tensor, dot, leading, namespace
from jaxtoss._numerics.orthonormal import orthonormal_columns
from jaxtoss.hsi.auto.defects.spikes import IMPOSSIBLE
from jaxtoss.hsi.auto.law.units import Units, relative
from jaxtoss.hsi.auto.solve import subspace
from jaxtoss.hsi.auto.solve.encode import Encoded
from jaxtoss.hsi.auto.solve.settings import Settings
from jaxtoss.hsi.auto.solve.split import LEADING, Images


class Estimate(NamedTuple):
    """x̂ = mean + images @ spectra, in the solve's units; and its whitened parts."""

    mean: Tensor
    images: Tensor
    spectra: Tensor
    copies: Tensor
    """Of A."""
    basis: Tensor
    passed: Tensor
    """K."""


def estimate_of(
    copies: Tensor, images: Images, encoded: Encoded, found: subspace.Directions, settings: Settings
) -> Estimate:
    """From the `copies` of A. A basis that the `settings` hold is not refitted."""
    xp, sharp, (cube, _, coverage, *_) = namespace(copies), found.sharp, encoded
    basis, root = images.basis, leading(sharp.vectors * xp.sqrt(sharp.gains)[None], sharp.rank)

    def orthogonal(to: Tensor) -> Tensor:
        return root - dot(to, dot(to.T, root))

    gained = 0 * basis
    if settings.basis is None:
        length = (1 + 2 * images.correlation.sum(axis=1)).prod()
        turned = subspace.refit(cube, found, basis, images.noisy, copies[0], length)
        # The turned subspace takes in what the residual held in its new directions.
        gained = dot(orthogonal(basis), dot(orthogonal(basis).T, turned))
        copies, basis = dot(copies, dot(basis.T, turned)), turned
    passed, count = orthogonal(basis), basis.shape[1]
    scores = subspace.project(cube, found, xp.concatenate([gained, basis, passed], axis=1))
    taken, noisy, rest = xp.split(scores * coverage.live, [count, 2 * count], axis=2)
    copies = copies + taken[None]
    if settings.prior is None:
        # Noise moves no coefficient this far. A caller's own prior is left to the check.
        lost = (noisy - copies[0]) * coverage.live
        copies = copies + xp.where(abs(lost) > IMPOSSIBLE * images.deviation, lost, 0)[None]
    scores = xp.concatenate([copies[0], rest], axis=2)
    spectra = dot(xp.concatenate([basis, passed], axis=1).T, sharp.whitening.backward)
    # A prior that works on A / s keeps only a weighted mean, so the plain one is put back.
    mean = coverage.mean(cube) - dot(coverage.mean(scores), spectra)
    return Estimate(
        xp.where(coverage.live.any(), mean, found.mean), scores, spectra, copies, basis, passed
    )


def reported_basis(estimate: Estimate, rank: Tensor, units: Units, settings: Settings) -> Tensor:
    """The first columns of U in the input's units, or the basis that was held."""
    if settings.basis is not None:
        return orthonormal_columns(settings.basis)
    spectra = leading(estimate.spectra[: estimate.basis.shape[1]].T, rank)
    columns = settings.rank or min(LEADING, len(spectra))
    spectra = namespace(spectra).pad(spectra, [(0, 0), (0, columns)])[:, :columns]
    return orthonormal_columns(spectra * relative(units.span, spectra)[:, None])
