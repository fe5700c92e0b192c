"""Rank-r TOSS on one tile under a fit, as a problem for the shared drivers.

init      `encode` the tile, find its `subspace`, `destripe` it, and `split` it into images
step      one of the prior's `passes` over those
finish    form the `estimate`, `decode` it, `check` what was removed, and give the `output`
"""

from typing import NamedTuple

from jaxtoss import admm
from jaxtoss._numerics.branches import if_needed
from jaxtoss._numerics.namespace import Tensor, dot, namespace
from jaxtoss._numerics.sweeps import sweep
from jaxtoss.hsi.auto.estimation.fit import Fit
from jaxtoss.hsi.auto.law.noise import Noise
from jaxtoss.hsi.auto.law.units import relative
from jaxtoss.hsi.auto.solve import check, output, passes, split, uncertainty
from jaxtoss.hsi.auto.solve.decode import decode
from jaxtoss.hsi.auto.solve.destripe import Shared, all_sizes, find_shared
from jaxtoss.hsi.auto.solve.encode import Encoded, encode
from jaxtoss.hsi.auto.solve.estimate import estimate_of, reported_basis
from jaxtoss.hsi.auto.solve.observed import Observed, Screened, observed_of
from jaxtoss.hsi.auto.solve.settings import Settings
from jaxtoss.hsi.auto.solve.subspace import Directions, find_directions
from jaxtoss.results import Restoration


class _State(NamedTuple):
    copies: Tensor
    # No step changes the rest.
    images: split.Images
    rank: Tensor
    observed: Observed
    encoded: Encoded
    shared: Shared
    found: Directions


class SelfTuning(admm.Problem[_State, Restoration]):
    """Its result has no `removed` or `coefficients`. `sparse` and `noise` hold only the stripes."""

    screened: Screened
    fit: Fit
    settings: Settings

    @property
    def _noise(self) -> Noise:
        return self.fit.units.scaled_noise(self.fit.noise, self.fit.bands.mean.dtype)

    def init(self) -> _State:
        (units, bands), noise, settings = (
            (self.fit.units, self.fit.bands),
            self._noise,
            self.settings,
        )
        observed = observed_of(self.screened, self.fit)
        encoded = encode(observed.fitted, observed.seen, noise, bands, settings.stripes)

        def directions(tile: Encoded) -> Directions:
            return find_directions(tile.working, tile.level, noise, bands, tile.coverage)

        def destriped() -> tuple[Encoded, Directions]:
            cube, _ = sweep(
                lambda x, a: (x - dot(a, shared.spectra), None), encoded.working, shared.images
            )
            new = encoded._replace(working=cube, level=(encoded.level**2 + shared.left) ** 0.5)
            # Faint stripes leave the directions as they are.
            return new, if_needed(shared.power > 1, lambda: directions(new), found)

        found = directions(encoded)
        shared = find_shared(encoded, found, units, settings.stripes)
        encoded, found = if_needed(shared.power > 0, destriped, (encoded, found))
        held = settings.basis
        held = None if held is None else held * relative(units.step, held)[:, None]
        widest = split.WIDEST if settings.prior is None else split.LEADING
        basis, rank = split.choose_basis(found, settings.rank, held, widest)
        images = split.images_of(encoded.working, found, basis, noise, encoded.coverage)
        copies = passes.first_copies(images, settings.uncertainty)
        return _State(copies, images, rank, observed, encoded, shared, found)

    def step(self, state: _State, index: Tensor) -> tuple[_State, Tensor]:
        copies, change = passes.next_copies(self.settings.prior, state.copies, state.images, index)
        return state._replace(copies=copies), change

    def settled(self, state: _State, residual: Tensor, index: Tensor) -> Tensor:
        # The steps are a schedule: the solve is complete at its end.
        faint = state.images.faint
        count = namespace(faint).where(faint, self.options.max_steps, self.settings.clear_passes)
        return (residual <= self.options.tolerance) | (index + 1 >= count)

    def finish(self, state: _State, end: admm.Solution) -> Restoration:
        fit, noise, settings = self.fit, self._noise, self.settings
        copies, images, rank, observed, encoded, shared, found = state
        estimate = estimate_of(copies, images, encoded, found, settings)
        decoded = decode(observed, encoded, shared, estimate, noise, fit, settings)
        findings, left, error = None, fit.bands.unfollowed & settings.check, None
        if settings.check:
            remedy = check.inspect(decoded.by_pixel, decoded.tally, noise, fit)
            findings, decoded = remedy.check, output.remedied(decoded, observed, remedy)
        clean, guessed = output.with_absent_bands(
            decoded.clean, encoded.coverage.present, noise, fit
        )
        decoded, span = decoded._replace(clean=clean), fit.units.span[None, None]
        if settings.uncertainty:
            terms = uncertainty.terms(estimate, images, found, encoded, fit)
            error = span * uncertainty.errors(terms, estimate, clean, guessed, left, noise)
            error = namespace(error).where(self.screened.region, 0, error)
        clean, repairs = output.in_input_units(
            decoded, observed, self.screened, fit, left, settings.repair
        )
        return Restoration(
            **end.diagnostics,
            clean=clean,
            removed=None,  # pyright: ignore[reportArgumentType]
            sparse=span * decoded.stripes if settings.with_stripes else None,
            basis=reported_basis(estimate, rank, fit.units, settings),
            noise=all_sizes(encoded, shared, fit.units.span),
            rank=rank,
            uncertainty=error,
            check=findings,
            constant=self.screened.region,
            repairs=repairs,
        )
