"""The estimate of a tile, once the prior has had its passes.

    x̂ = mean + Â ×₃ U + white K Kᵀ

K Kᵀ is a Wiener filter of what lies orthogonal to U. U was found in noise, so it is refitted: it
becomes the regression on Â of what that filter leaves.
"""

from typing import NamedTuple

from jaxtoss._numerics.namespace import Tensor, at_least, dot, gram, leading, namespace, pixel_sum
from jaxtoss._numerics.orthonormal import orthonormal_columns
from jaxtoss._numerics.sweeps import sweep
from jaxtoss.hsi.auto.defects.spikes import IMPOSSIBLE
from jaxtoss.hsi.auto.estimation.levels import grain_filter
from jaxtoss.hsi.auto.law.noise import Noise
from jaxtoss.hsi.auto.law.units import Units, relative
from jaxtoss.hsi.auto.solve.encode import Encoded
from jaxtoss.hsi.auto.solve.settings import Settings
from jaxtoss.hsi.auto.solve.split import LEADING, CoefficientImages
from jaxtoss.hsi.auto.solve.subspace import Directions, project


class LowRankEstimate(NamedTuple):
    """x̂ = mean + images @ spectra, in the solve's units."""

    mean: Tensor
    images: Tensor
    spectra: Tensor
    passed: Tensor
    """K."""
    grain: Tensor
    """(bands, bands): of a misfit in noise levels, the part that may be the scene's own grain."""


def estimate_of(
    denoised: Tensor,
    images: CoefficientImages,
    encoded: Encoded,
    found: Directions,
    noise: Noise,
    settings: Settings,
) -> LowRankEstimate:
    """From Â. A basis that the `settings` hold is not refitted."""
    xp, sharp, basis, coverage = namespace(denoised), found.sharp, images.basis, encoded.coverage
    root = leading(sharp.vectors * xp.sqrt(sharp.gains)[None], sharp.rank)
    passed = root - dot(basis, dot(basis.T, root))
    if settings.basis is None:
        known = denoised * found.weights
        products = sweep(lambda x, a: (None, gram(x - found.mean, a)), encoded.working, known)[1]
        agreement = at_least(pixel_sum(images.noisy * known)[0], 1)
        slopes = dot(sharp.whitening.forward.T, products) / agreement
        slopes = slopes - dot(passed, dot(passed.T, slopes))
        basis = orthonormal_columns(basis + found.own * (slopes - basis))
        denoised = dot(denoised, dot(images.basis.T, basis))
        passed = root - dot(basis, dot(basis.T, root))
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
    return LowRankEstimate(mean, scores, spectra, passed, grain_filter(sharp, noise.trust))


def reported_basis(
    estimate: LowRankEstimate, rank: Tensor, units: Units, settings: Settings
) -> Tensor:
    """The first columns of U in the input's units, or the basis that was held."""
    if settings.basis is not None:
        return orthonormal_columns(settings.basis)
    spectra = leading(estimate.spectra[: -estimate.passed.shape[1]].T, rank)
    columns = settings.rank or min(LEADING, len(spectra))
    spectra = namespace(spectra).pad(spectra, [(0, 0), (0, columns)])[:, :columns]
    return orthonormal_columns(spectra * relative(units.span, spectra)[:, None])
