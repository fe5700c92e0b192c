"""Rank-r TOSS on one tile under a fit, as a problem for the shared drivers.

init      `encode` the tile, find its `subspace`, `destripe` it, and `split` it into images N
step      A ← T⁻¹ prior(T (A + δ (N − A)), σ): iterative regularisation, where T whitens N
finish    form the `estimate`, `decode` it, `check` what was removed, and give the `output`
"""

import functools
from typing import NamedTuple

from jaxtoss import admm
from jaxtoss._numerics.branches import either, if_needed, mapped
from jaxtoss._numerics.namespace import Tensor, at_least, dot, namespace
from jaxtoss._numerics.sweeps import sweep
from jaxtoss.hsi.auto.estimation.fit import Fit
from jaxtoss.hsi.auto.estimation.weights import RelativeVariance
from jaxtoss.hsi.auto.law.noise import Noise
from jaxtoss.hsi.auto.solve import absent, output, split, uncertainty
from jaxtoss.hsi.auto.solve.check import checked
from jaxtoss.hsi.auto.solve.decode import decode
from jaxtoss.hsi.auto.solve.destripe import Shared, all_sizes, find_shared
from jaxtoss.hsi.auto.solve.encode import Encoded, encode
from jaxtoss.hsi.auto.solve.estimate import estimate_of, reported_basis
from jaxtoss.hsi.auto.solve.observed import Observed, observed_of
from jaxtoss.hsi.auto.solve.patches import PatchPrior, shrink_patches
from jaxtoss.hsi.auto.solve.settings import Prior, Settings, calling
from jaxtoss.hsi.auto.solve.subspace import Directions, find_directions
from jaxtoss.results import Restoration

# δ: each step hands back this share of what has been taken out.
_FEEDBACK = 0.1
# σ, as a share of the noise that has not been taken out yet. A first pass at the full level would
# erase detail that no later one brings back.
_FIRST_SHARE, _LATER_SHARE = 0.88, 0.42
# A faint scene shows only in large patches, and after many gentle passes. In a clear one, small
# patches that lie near each other match better, and a few firm passes are enough.
_FOR_FAINT = PatchPrior(members=48, margins=(0.93, 1.0))
_FOR_CLEAR = PatchPrior(size=3, members=48, locality=0.4, edge=0.23, margins=(1.05, 1.55))


class _State(NamedTuple):
    copies: Tensor
    """Of A, as (copies, height, width, r): error bars need a second that has a probe added."""
    # No step changes the rest.
    first: Tensor
    images: split.CoefficientImages
    rank: Tensor
    observed: Observed
    encoded: Encoded
    shared: Shared
    found: Directions


class SelfTuning(admm.Problem[_State, Restoration]):
    """Its result has no `removed` or `coefficients`. `sparse` and `noise` hold only the stripes."""

    cube: Tensor
    """In the input's units, and NaN where missing."""
    weights: RelativeVariance | None
    fit: Fit
    settings: Settings

    @property
    def _noise(self) -> Noise:
        return self.fit.units.scaled_noise(self.fit.noise, self.fit.bands.mean.dtype)

    def init(self) -> _State:
        fit, noise, settings = self.fit, self._noise, self.settings
        observed = observed_of(self.cube, fit, settings.screening.regions, self.weights)
        by_pixel = self.weights and self.weights.by_pixel
        encoded = encode(observed, self.weights, noise, fit.bands, settings.stripes)

        def directions(tile: Encoded) -> Directions:
            return find_directions(
                tile.working, tile.level, noise, fit.bands, tile.coverage, by_pixel
            )

        def destriped() -> tuple[Encoded, Directions]:
            cube, _ = sweep(
                lambda x, a: (x - dot(a, shared.spectra), None), encoded.working, shared.images
            )
            new = encoded._replace(working=cube)
            # Faint stripes leave the directions as they are.
            return new, if_needed(shared.power > 1, lambda: directions(new), found)

        found = directions(encoded)
        shared = find_shared(encoded, found, fit.units, settings.stripes, self.weights)
        encoded, found = if_needed(shared.power > 0, destriped, (encoded, found))
        basis, rank = split.choose_basis(found, fit.units, settings)
        images = split.images_of(encoded, found, basis, noise, by_pixel is not None)
        first = uncertainty.probed(images) if settings.uncertainty else images.noisy[None]
        return _State(first, first, images, rank, observed, encoded, shared, found)

    def step(self, state: _State, index: Tensor) -> tuple[_State, Tensor]:
        last, images, live = state.copies, state.images, state.encoded.coverage.live
        xp, lost = namespace(last), (state.first - last) * live[None]
        entries = at_least(live.sum() * images.used.sum(), 1)
        left = 1 - (((1 - _FEEDBACK) * lost[0] / images.deviation) ** 2).sum() / entries
        sigma = xp.where(index == 0, _FIRST_SHARE, _LATER_SHARE * xp.sqrt(at_least(left, 0.01)))

        def under(prior: Prior) -> Tensor:
            # It runs in NumPy too, which a subclass may not.
            if isinstance(prior, PatchPrior) and type(prior) is PatchPrior:
                call = functools.partial(shrink_patches, prior)
            else:
                call = calling(prior, "prior")
            return mapped(
                lambda x: images.colour(call(images.whiten(x), sigma, images.guide, index)),
                last + _FEEDBACK * lost,
            )

        if self.settings.prior is None:
            new = either(images.faint, lambda: under(_FOR_FAINT), lambda: under(_FOR_CLEAR))
        else:
            new = under(self.settings.prior)
        return state._replace(copies=new), xp.sqrt(((new[0] - last[0]) ** 2).sum() / entries)

    def settled(self, state: _State, residual: Tensor, index: Tensor) -> Tensor:
        # The steps are a schedule: the solve is complete at its end.
        faint = state.images.faint
        count = namespace(faint).where(faint, self.options.max_steps, self.settings.clear_passes)
        return (residual <= self.options.tolerance) | (index + 1 >= count)

    def finish(self, state: _State, end: admm.Solution) -> Restoration:
        fit, noise, settings = self.fit, self._noise, self.settings
        copies, _, images, rank, observed, encoded, shared, found = state
        estimate = estimate_of(copies[0], images, encoded, found, noise, settings)
        decoded = decode(observed, encoded, shared, estimate, noise, fit, settings)
        findings, left, error = None, fit.bands.unfollowed & settings.check, None
        clean, repairs = decoded.clean, decoded.repairs
        coverage, span = encoded.coverage, fit.units.span[None, None]
        if settings.check:
            findings, clean, repairs = checked(
                decoded, observed, estimate, coverage.live, noise, fit
            )
        clean, guessed = absent.predicted(clean, coverage.present, noise.sigma, fit)
        if settings.uncertainty:
            xp, parts = namespace(clean), (copies, images, estimate, clean, encoded, found)
            variance = uncertainty.variance_of(*parts, noise, fit, observed.relative_variance)
            variance = xp.where(guessed > 0, guessed, variance)
            raw = if_needed(left.any(), lambda: noise.variance(clean), variance)
            error = span * xp.sqrt(xp.where(left[None, None], raw, variance))
            error = xp.where(observed.region, 0, error)
        clean, repairs = output.in_input_units(
            clean, repairs, observed, self.cube, fit, left, settings.repair
        )
        return Restoration(
            **end.diagnostics,
            clean=clean,
            removed=None,  # pyright: ignore[reportArgumentType]
            sparse=span * decoded.stripes if settings.with_stripes else None,
            basis=reported_basis(estimate, rank, fit.units, settings),
            noise=fit.noise.replace(stripes=all_sizes(encoded, shared, fit.units.span)),
            rank=rank,
            uncertainty=error,
            check=findings,
            constant=observed.region,
            repairs=repairs,
            eigenvalues=found.sharp.values,
            noise_edge=found.sharp.edge,
        )
