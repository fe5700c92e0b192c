"""The estimate of a tile, once the prior has had its passes.

    x̂ = mean + Â ×₃ (U + Δ) / (1 + |Δ|²) + white K Kᵀ

K Kᵀ is a Wiener filter of what lies orthogonal to U. U was found in noise, and Δ turns it: it is
the regression on Â of what both leave.
"""

from typing import NamedTuple

from jaxtoss._numerics.namespace import Tensor, at_least, dot, gram, leading, namespace, pixel_sum
from jaxtoss._numerics.orthonormal import orthonormal_columns
from jaxtoss._numerics.sweeps import sweep
from jaxtoss.hsi.auto.defects.spikes import IMPOSSIBLE
from jaxtoss.hsi.auto.law.units import Units, relative
from jaxtoss.hsi.auto.solve.encode import Encoded
from jaxtoss.hsi.auto.solve.settings import Settings
from jaxtoss.hsi.auto.solve.split import LEADING, Images
from jaxtoss.hsi.auto.solve.subspace import Directions, project


class Estimate(NamedTuple):
    """x̂ = mean + images @ spectra, in the solve's units."""

    mean: Tensor
    images: Tensor
    spectra: Tensor
    passed: Tensor
    """K."""


def estimate_of(
    denoised: Tensor, images: Images, encoded: Encoded, found: Directions, settings: Settings
) -> Estimate:
    """From Â. A basis that the `settings` hold is not refitted."""
    xp, sharp, basis, coverage = namespace(denoised), found.sharp, images.basis, encoded.coverage
    passed = leading(sharp.vectors * xp.sqrt(sharp.gains)[None], sharp.rank)
    passed = passed - dot(basis, dot(basis.T, passed))
    if settings.basis is None:
        known = denoised * coverage.live
        products = sweep(lambda x, a: (None, gram(x - found.mean, a)), encoded.working, known)[1]
        agreement = at_least(pixel_sum(images.noisy * known)[0], 1e-12)
        turn = found.own * dot(sharp.whitening.forward.T, products) / agreement
        turn = turn - dot(basis, dot(basis.T, turn)) - dot(passed, dot(passed.T, turn))
        length = xp.sqrt(1 + (turn**2).sum(axis=0, keepdims=True))
        basis, denoised = (basis + turn) / length, denoised / length[None]
    directions = xp.concatenate([basis, passed], axis=1)
    noisy, rest = xp.split(project(encoded.working, found, directions), [basis.shape[1]], axis=2)
    if settings.prior is None:
        # Noise moves no coefficient this far. A caller's own prior is left to the check.
        lost = (noisy - denoised) * coverage.live
        denoised = xp.where(abs(lost) > IMPOSSIBLE * images.deviation, noisy, denoised)
    scores = xp.concatenate([denoised, rest * coverage.live], axis=2)
    spectra = dot(directions.T, sharp.whitening.backward)
    # A prior that works on A / s keeps only a weighted mean, so the plain one is put back.
    mean = found.mean - dot(coverage.mean(scores), spectra)
    return Estimate(mean, scores, spectra, passed)


def reported_basis(estimate: Estimate, rank: Tensor, units: Units, settings: Settings) -> Tensor:
    """The first columns of U in the input's units, or the basis that was held."""
    if settings.basis is not None:
        return orthonormal_columns(settings.basis)
    spectra = leading(estimate.spectra[: -estimate.passed.shape[1]].T, rank)
    columns = settings.rank or min(LEADING, len(spectra))
    spectra = namespace(spectra).pad(spectra, [(0, 0), (0, columns)])[:, :columns]
    return orthonormal_columns(spectra * relative(units.span, spectra)[:, None])
