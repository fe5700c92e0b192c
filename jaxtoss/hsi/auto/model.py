"""Rank-r TOSS as a problem for the shared driver."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from jaxtoss import admm
from jaxtoss.arrays import matmul
from jaxtoss.hsi.auto import subspace
from jaxtoss.hsi.auto.calibrate import Known, calibrate
from jaxtoss.hsi.auto.likelihood import Noise
from jaxtoss.hsi.auto.linalg import orthonormal
from jaxtoss.hsi.auto.subspace import K
from jaxtoss.hsi.auto.survey import survey
from jaxtoss.hsi.auto.completion import complete
from jaxtoss.hsi.auto.slanted import slanted_stripes
from jaxtoss.hsi.auto.stripes import spread_out
from jaxtoss.results import Restoration

Prior = Callable[[Array, Array, Array, Array], Array]
ResidualPrior = Callable[[Array, Array], Array]

MOST_DIRECTIONS = 8
"""The widest estimated subspace. Signal in further directions stays in the residual."""


class Frame(NamedTuple):
    """What calibration found, and no step changes."""

    white: Array
    """The cube, centred, with Gaussian noise of unit variance."""
    rejected: Array
    """What the noise law took off each entry on the way to `white`."""
    live: Array
    origin: Array
    unit: Array
    """origin + unit · white is in the input's units."""
    present: Array
    wiener: Array
    rank: Array
    guide: Array
    sigma: Array
    impulses: Array
    limits: Array
    saturated: Array


class State(NamedTuple):
    frame: Frame
    basis: Array
    coefficients: Array


class SelfTuning(admm.Problem[State, Restoration]):
    """See `restore`."""

    cube: Array
    mask: Array | None
    known: Known
    limits: Array | None
    basis: Array | None
    prior: Prior
    residual_prior: ResidualPrior
    rank: int | None = eqx.field(static=True)
    may_be_sparse: bool = eqx.field(static=True)

    @property
    def observed(self) -> Array:
        finite = jnp.isfinite(self.cube)
        return finite if self.mask is None else finite & self.mask

    def init(self) -> State:
        found = survey(self.cube, self.observed)
        outside = jnp.array([[-jnp.inf], [jnp.inf]], self.cube.dtype)
        if self.limits is None:
            limits = jnp.stack([found.origin, found.greatest])
            limits = jnp.where(found.saturated, limits, outside)
        else:
            limits = self.limits
        known = self.known
        if known.sigma is not None:
            known = known._replace(sigma=known.sigma / jnp.where(found.span > 0, found.span, 1))
        values, sigma = found.values, None
        if self.may_be_sparse:
            values, sigma = complete(values)
        fit = calibrate(values, *found.scaled(limits), known)
        sigma = (
            fit.noise.sigma
            if sigma is None
            else jnp.where(jnp.isnan(sigma), fit.noise.sigma, sigma)
        )

        seen = ~jnp.isnan(values)
        live = seen.any(axis=2, keepdims=True)
        mean = jnp.where(live, fit.gaussian, 0).sum(axis=(0, 1)) / fit.model.pixels
        centred = jnp.where(live, fit.gaussian - mean, 0)
        slanted = slanted_stripes(centred / fit.model.level, fit.model) * fit.model.level
        # What is left of slanted stripes counts as noise.
        level = jnp.sqrt(fit.level**2 + K["left"] * (slanted**2).mean(axis=(0, 1)))
        white = (centred - slanted) / level
        offsets = spread_out(fit.offsets, values.shape[1])
        rejected = jnp.where(seen, (values - offsets - fit.gaussian) / level, 0)
        unit = found.span * level

        last = fit.model._replace(level=fit.model.level / level)
        sharp, directions = subspace.find_directions(white, live, last)
        if self.basis is None:
            width = min(self.rank or K["cap"], white.shape[2])
            rank = self.rank or jnp.maximum(directions.signal.sum(), 1)
            basis = directions.vectors[:, :width] * (jnp.arange(width) < rank)
        else:
            basis = orthonormal(self.basis * jnp.where(unit > 0, unit.max() / unit, 0)[:, None])
            rank = jnp.any(self.basis != 0, axis=0).sum()
        noisy = matmul(white, basis)
        power = (noisy**2).sum(axis=(0, 1)) / fit.model.pixels
        coefficients = subspace.fill_holes(noisy, live)
        frame = Frame(
            white,
            rejected,
            live,
            found.origin + found.span * mean,
            unit,
            found.present,
            sharp.wiener(),
            jnp.asarray(rank, jnp.int32),
            coefficients * jnp.maximum(1 - 1 / power, 0.01),
            found.span * sigma if self.known.sigma is None else self.known.sigma,
            fit.noise.impulses,
            jnp.where(jnp.isfinite(limits), limits, 0),
            jnp.isfinite(limits),
        )
        return State(frame, basis, coefficients)

    def step(self, state: State, index: Array) -> tuple[State, Array]:
        frame, basis, last = state
        noisy = jnp.where(frame.live, matmul(frame.white, basis), last)
        entries = jnp.maximum(frame.live.sum() * jnp.any(basis != 0, axis=0).sum(), 1)
        # Each pass gets back a little of what was taken, and expects the noise that is left.
        images = last + K["dl"] * (noisy - last)
        taken = ((noisy - images) ** 2).sum() / entries
        sigma = jnp.where(index == 0, K["s0"], K["lam"] * jnp.sqrt(jnp.maximum(1 - taken, 0.01)))
        denoised = self.prior(images, sigma, frame.guide, index) * jnp.any(basis != 0, axis=0)
        change = jnp.sqrt(((denoised - last) ** 2).sum() / entries)
        if self.basis is None and K["refit"]:
            basis = subspace.refit(frame.white, noisy, denoised)
            denoised = matmul(denoised, matmul(state.basis.T, basis))
        return State(frame, basis, denoised), change

    def settled(self, state: State, residual: Array, index: Array) -> Array:
        return (residual <= self.options.tolerance) | (index + 1 >= self.options.max_steps)

    def finish(self, state: State, end: admm.Solution) -> Restoration:
        frame, basis, coefficients = state
        outside = jnp.array([[-jnp.inf], [jnp.inf]], self.cube.dtype)
        low, high = jnp.where(frame.saturated, frame.limits, outside)
        noise = Noise(frame.sigma, frame.impulses, low, high)

        orthogonal = jnp.eye(len(basis), dtype=basis.dtype) - matmul(basis, basis.T)
        beyond = matmul(matmul(orthogonal, frame.wiener), orthogonal)
        estimate = matmul(coefficients, basis.T) + matmul(frame.white, beyond)
        misfit = jnp.where(self.observed, frame.white + frame.rejected - estimate, 0)
        rare = self.residual_prior(misfit, noise.impulse_density)
        clean = jnp.clip(frame.origin + frame.unit * (estimate + rare), low, high)
        clean = _bridge(clean, frame.present)

        removed = jnp.where(self.observed, self.cube - clean, 0)
        sparse = removed - jnp.where(jnp.abs(misfit - rare) < 4, frame.unit * (misfit - rare), 0)
        spectra = self.basis
        if spectra is None:
            spectra = orthonormal(basis * (frame.unit / (frame.unit.max() + 1e-37))[:, None])
        return Restoration(
            clean=clean,
            removed=removed,
            sparse=sparse,
            basis=spectra,
            coefficients=matmul(clean, spectra),
            noise=noise,
            rank=frame.rank,
            **end.diagnostics,
        )


def _bridge(cube: Array, present: Array) -> Array:
    """`cube` with each band that was never observed interpolated between its neighbours."""
    index = jnp.arange(len(present))
    before = lax.cummax(jnp.where(present, index, -1))
    after = lax.cummin(jnp.where(present, index, len(present)), reverse=True)
    before, after = (
        jnp.where(before < 0, after, before),
        jnp.where(after == len(present), before, after),
    )
    share = ((index - before) / jnp.maximum(after - before, 1)).astype(cube.dtype)
    first, second = (jnp.take(cube, band, axis=2, mode="clip") for band in (before, after))
    return first + share * (second - first)
