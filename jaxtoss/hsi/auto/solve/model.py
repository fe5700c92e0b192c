"""Rank-r TOSS on one tile, as a problem for the shared drivers.

With N the noisy coefficient images and T their whitening, each step is

    A ← T⁻¹ prior(T (A + δ (N − A)), σ)        iterative regularisation

and touches only those r images. At the end U becomes the orthonormal basis that best explains the
cube from A. The estimate is A ×₃ U + R, where R is a Wiener filter of what lies orthogonal to U.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxtoss import admm
from jaxtoss._numerics.branches import either, if_needed
from jaxtoss._numerics.namespace import (
    Tensor,
    at_least,
    dot,
    known_false,
    leading,
    mapped,
    namespace,
)
from jaxtoss._numerics.orthonormal import orthonormal_columns
from jaxtoss._numerics.sweeps import sweep
from jaxtoss.hsi.auto.estimation.fit import Fit
from jaxtoss.hsi.auto.estimation.survey import WILD
from jaxtoss.hsi.auto.law.likelihood import Law
from jaxtoss.hsi.auto.law.noise import Noise
from jaxtoss.hsi.auto.solve import check, output, split, subspace, uncertainty
from jaxtoss.hsi.auto.solve.decode import Estimate, Observed, decode
from jaxtoss.hsi.auto.solve.destripe import Shared, all_sizes, find_shared
from jaxtoss.hsi.auto.solve.encode import Encoded, encode
from jaxtoss.hsi.auto.solve.patches import PatchPrior, shrink_patches
from jaxtoss.hsi.auto.solve.settings import Settings, calling
from jaxtoss.results import Restoration

# δ: each step hands back this share of what has been taken out.
_HANDED_BACK = 0.1
# σ, as a share of the noise that has not been taken out yet. A first pass at the full level would
# erase detail that no later one brings back.
_FIRST_SHARE, _LATER_SHARE = 0.88, 0.42
# A faint scene shows only in large patches, and after many gentle passes. In a clear one, small
# patches that lie near each other match better, and a few firm passes are enough.
_FOR_FAINT = PatchPrior()
_FOR_CLEAR = PatchPrior(size=3, members=48, locality=0.4, edge=0.23, margins=(1.05, 1.55))
# The share of the stripes' variance that stays in the result.
_STRIPES_LEFT = 0.1


class _State(NamedTuple):
    coefficients: Tensor
    """(copies, height, width, r): A, and for error bars a second solve that has a probe added."""
    # No step changes the rest.
    images: split.Images
    basis: Tensor
    rank: Tensor
    observed: Observed
    encoded: Encoded
    shared: Shared
    found: subspace.Directions


class SelfTuning(admm.Problem[_State, Restoration]):
    """`init` encodes a tile under a fit, each step is one pass of the prior, and `finish` decodes.

    The result has no `removed` and no `coefficients`, and its `sparse` holds only the stripes.
    """

    screened: output.Screened
    fit: Fit
    settings: Settings

    @property
    def _noise(self) -> Noise:
        return self.fit.units.scaled_noise(self.fit.noise, self.fit.bands.mean.dtype)

    def init(self) -> _State:
        fit, noise, settings = self.fit, self._noise, self.settings
        observed = _observed(self.screened, fit)
        values = if_needed(
            ~observed.seen.all(),
            lambda: namespace(observed.seen).where(observed.seen, observed.values, 0),
            observed.values,
        )
        encoded = encode(values, observed.seen, noise, fit.bands, settings.stripes)
        found = subspace.find_directions(*encoded[:2], noise, fit.bands, encoded.coverage)
        shared = find_shared(encoded, found, fit.units, settings.stripes)

        def destriped() -> tuple[Encoded, subspace.Directions]:
            cube = sweep(
                lambda x, *rows: (x - shared.of(x, *rows), None), encoded.working, *shared[:2]
            )[0]
            new = encoded._replace(working=cube, level=(encoded.level**2 + shared.left) ** 0.5)
            return new, subspace.find_directions(*new[:2], noise, fit.bands, new.coverage)

        encoded, found = if_needed(shared.any, destriped, (encoded, found))
        held = (
            None
            if settings.basis is None
            else settings.basis * _relative(fit.units.step, values)[:, None]
        )
        widest = split.WIDEST if settings.prior is None else split.LEADING
        basis, rank = split.choose_basis(found, settings.rank, held, widest)
        images = split.images_of(encoded.working, found, basis, noise, encoded.coverage)
        return _State(
            _copies(images, settings.uncertainty),
            images,
            basis,
            rank,
            observed,
            encoded,
            shared,
            found,
        )

    def step(self, state: _State, index: Tensor) -> tuple[_State, Tensor]:
        def under(prior: Callable) -> Callable[[], tuple[Tensor, Tensor]]:
            own = (
                functools.partial(shrink_patches, prior)
                if type(prior) is PatchPrior
                else calling(prior, "prior")
            )
            return functools.partial(_pass, own, state.coefficients, state.images, index)

        if self.settings.prior is None:
            coefficients, change = either(state.images.faint, under(_FOR_FAINT), under(_FOR_CLEAR))
        else:
            coefficients, change = under(self.settings.prior)()
        return state._replace(coefficients=coefficients), change

    def settled(self, state: _State, residual: Tensor, index: Tensor) -> Tensor:
        # The steps are a schedule: the solve is complete at its end.
        passes = namespace(state.images.faint).where(
            state.images.faint, self.options.max_steps, self.settings.clear_passes
        )
        return (residual <= self.options.tolerance) | (index + 1 >= passes)

    def finish(self, state: _State, end: admm.Solution) -> Restoration:
        fit, noise, settings, (observed, encoded, shared, found) = (
            self.fit,
            self._noise,
            self.settings,
            state[4:],
        )
        xp, law, coverage = namespace(state.basis), Law.of(noise), encoded.coverage
        copies, basis, passed, estimate = _estimate(state, noise, settings.basis is None)
        prior = settings.residual_prior and calling(settings.residual_prior, "residual_prior")
        decoded = decode(
            observed,
            encoded,
            shared,
            estimate,
            noise,
            fit,
            prior,
            settings.with_stripes,
            settings.repair,
        )
        findings, left = None, fit.bands.unfollowed & settings.check
        if settings.check:
            remedy = check.inspect(decoded.by_pixel, decoded.tally, noise, fit)
            findings, decoded = remedy.check, output.remedied(decoded, observed, remedy)
        absent = ((coverage.present[0, 0] == 0) & (fit.units.span > 0)).any()
        clean, guessed = if_needed(
            absent,
            lambda: output.with_absent_bands(decoded.clean, coverage.present, law, fit),
            (decoded.clean, 0 * law.sigma),
        )
        decoded, sizes = decoded._replace(clean=clean), all_sizes(encoded, shared, fit.units.span)
        clean, repairs = output.in_input_units(
            decoded, observed, self.screened, fit, left, settings.repair
        )

        span, error = fit.units.span[None, None], None
        if settings.uncertainty:
            scene = (fit.bands.factors**2).sum(axis=1)[None]
            images, spectra = uncertainty.variance(
                copies, basis, passed, state.images, found, encoded, scene
            )
            stripes = _STRIPES_LEFT * ((sizes.offset * fit.units.step[None]) ** 2).sum(
                axis=0
            ).astype(scene.dtype)

            def errors(
                images: Tensor, signal: Tensor, clean: Tensor, region: Tensor
            ) -> tuple[Tensor, None]:
                own = law.sigma**2 * law.growth(clean)
                kept = xp.minimum((clean - estimate.mean - dot(signal, estimate.spectra)) ** 2, own)
                variance = xp.where(
                    coverage.present > 0, dot(images, spectra) + kept + stripes[None, None], guessed
                )
                return xp.where(
                    region, 0, span * xp.sqrt(xp.where(left[None, None], own, variance))
                ), None

            error = sweep(errors, images, estimate.images, decoded.clean, self.screened.region)[0]
        return Restoration(
            **end.diagnostics,
            clean=clean,
            removed=None,  # pyright: ignore[reportArgumentType]
            sparse=span * decoded.stripes if settings.with_stripes else None,
            basis=_spectra(basis, state.rank, found, fit, settings),
            noise=sizes,
            rank=state.rank,
            uncertainty=error,
            check=findings,
            constant=self.screened.region,
            repairs=repairs,
        )


def _relative(by_band: Tensor, like: Tensor) -> Tensor:
    return (by_band / (by_band.max() + np.finfo(by_band.dtype).tiny)).astype(like.dtype)


def _observed(screened: output.Screened, fit: Fit) -> Observed:
    xp, varies = namespace(screened.cube), (fit.units.span > 0)[None, None]
    aside = screened.region.any() | screened.dead.any() | ~varies.all()

    def strip(screened: output.Screened) -> tuple[Observed, None]:
        values, usable = (
            fit.units.scaled(screened.cube, fit.bands.mean.dtype),
            xp.isfinite(screened.cube),
        )
        if not known_false(aside):
            usable &= ~(screened.region | screened.dead) & varies
        seen = (abs(values) < WILD) & usable
        values = if_needed(
            ~seen.all(),
            lambda: xp.where(usable, xp.clip(values, -output.FARTHEST, output.FARTHEST), 0),
            values,
        )
        return Observed(values, usable, seen), None

    return sweep(strip, screened)[0]


def _copies(images: split.Images, probed: bool) -> Tensor:
    """N; and if `probed`, N with a probe added too."""
    if not probed:
        return images.noisy[None]
    return namespace(images.noisy).stack(
        [images.noisy, images.noisy + uncertainty.PROBE * uncertainty.probe(images)]
    )


def _pass(
    prior: Callable, last: Tensor, images: split.Images, index: Tensor
) -> tuple[Tensor, Tensor]:
    """The next A, and how far it moved."""
    xp, live, used = namespace(last), images.live, images.used
    lost = (_copies(images, len(last) > 1) - last) * live[None]
    entries = at_least(live.sum() * used.sum(), 1)
    taken = (((1 - _HANDED_BACK) * lost[0] / images.deviation) ** 2).sum() / entries
    sigma = xp.where(index == 0, _FIRST_SHARE, _LATER_SHARE * xp.sqrt(at_least(1 - taken, 0.01)))

    def denoise(copy: Tensor) -> Tensor:
        return images.colour(prior(images.whiten(copy), sigma, images.guide, index)) * used

    denoised = mapped(denoise, last + _HANDED_BACK * lost)
    return denoised, xp.sqrt(((denoised[0] - last[0]) ** 2).sum() / entries)


def _estimate(state: _State, noise: Noise, free: bool) -> tuple[Tensor, Tensor, Tensor, Estimate]:
    """The copies of A; U, refitted if `free`; the root K of the residual's filter K Kᵀ; and x̂."""
    copies, basis, cube, found = state.coefficients, state.basis, state.encoded.working, state.found
    xp, sharp, coverage = namespace(basis), found.sharp, state.encoded.coverage
    root = leading(sharp.vectors * xp.sqrt(sharp.gains)[None], sharp.rank)

    def orthogonal(to: Tensor) -> Tensor:
        return root - dot(to, dot(to.T, root))

    if free:
        length = noise.pixel_correlation_length.prod()
        turned = subspace.refit(cube, found, basis, state.images.noisy, copies[0], length)
        # The turned subspace takes in what the residual held in its new directions.
        gained = dot(orthogonal(basis), dot(orthogonal(basis).T, turned))
        copies, basis = dot(copies, dot(basis.T, turned)), turned
    else:
        gained = 0 * basis
    passed = orthogonal(basis)
    rest = subspace.project(cube, found, xp.concatenate([gained, passed], axis=1)) * coverage.live
    copies = copies + rest[None, ..., : basis.shape[1]]
    images = xp.concatenate([copies[0], rest[..., basis.shape[1] :]], axis=2)
    spectra = dot(xp.concatenate([basis, passed], axis=1).T, sharp.whitening.backward)
    # A prior that works on A / s keeps only a weighted mean, so the plain one is put back.
    mean = xp.where(
        coverage.live.any(), coverage.mean(cube) - dot(coverage.mean(images), spectra), found.mean
    )
    return copies, basis, passed, Estimate(mean, images, spectra)


def _spectra(
    basis: Tensor, rank: Tensor, found: subspace.Directions, fit: Fit, settings: Settings
) -> Tensor:
    """The first columns of U in the input's units, or the basis that was held."""
    if settings.basis is not None:
        return orthonormal_columns(settings.basis)
    columns = settings.rank or min(split.LEADING, len(basis))
    spectra = (
        dot(found.sharp.whitening.backward.T, leading(basis, rank))
        * _relative(fit.units.span, basis)[:, None]
    )
    return orthonormal_columns(namespace(basis).pad(spectra, [(0, 0), (0, columns)])[:, :columns])
