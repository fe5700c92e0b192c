"""Rank-r TOSS as a problem for the shared driver."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxtoss import admm
from jaxtoss._numerics.arrays import matmul
from jaxtoss._numerics.linalg import orthonormal
from jaxtoss.hsi.auto import subspace
from jaxtoss.hsi.auto.calibrate import Known
from jaxtoss.hsi.auto.frame import Frame, whiten
from jaxtoss.results import Restoration

Prior = Callable[[Array, Array, Array, Array], Array]
ResidualPrior = Callable[[Array, Array], Array]

MOST_DIRECTIONS = 12
"""The widest estimated subspace. Signal in further directions stays in the residual."""

# Iterative regularisation: each step hands back a share of what has been taken out, and asks the
# prior for a share of the noise that has not been taken out yet.
_HANDED_BACK = 0.1
_FIRST_SHARE, _LATER_SHARE = 0.88, 0.42
# An entry this many noise levels from the estimate is reported as sparse.
_OUTLYING = 4


class _State(NamedTuple):
    basis: Array
    """Orthonormal in the whitened frame; columns past the rank are zero."""
    coefficients: Array
    # No step changes the rest.
    frame: Frame
    wiener: Array
    rank: Array
    guide: Array
    """Fixed, so that a rounding error which moves one patch to another group cannot snowball."""


class SelfTuning(admm.Problem[_State, Restoration]):
    """The model of `restore`. `init` fits the noise, and each step is one pass of the prior."""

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

    def init(self) -> _State:
        frame, rough = whiten(self.cube, self.observed, self.known, self.limits, self.may_be_sparse)
        sharp, blurred = subspace.find_directions(frame.white, frame.live, rough)
        if self.basis is None:
            width = min(self.rank or MOST_DIRECTIONS, len(frame.unit))
            rank = self.rank or jnp.maximum(blurred.signal.sum(), 1)
            basis = blurred.vectors[:, :width] * (jnp.arange(width) < rank)
        else:
            scale = jnp.where(frame.unit > 0, frame.unit.max() / frame.unit, 0)
            basis = orthonormal(self.basis * scale[:, None])
            rank = jnp.any(self.basis != 0, axis=0).sum()
        noisy = matmul(frame.white, basis)
        gains = jnp.maximum(1 - sharp.pixels / (noisy**2).sum(axis=(0, 1)), 0.01)
        filled = subspace.fill_holes(noisy, frame.live)
        return _State(basis, filled, frame, sharp.wiener(), jnp.int32(rank), filled * gains)

    def step(self, state: _State, index: Array) -> tuple[_State, Array]:
        basis, last, frame = state.basis, state.coefficients, state.frame
        noisy = jnp.where(frame.live, matmul(frame.white, basis), last)
        used = jnp.any(basis != 0, axis=0).astype(basis.dtype)
        entries = jnp.maximum(frame.live.sum(dtype=basis.dtype) * used.sum(), 1)
        images = last + _HANDED_BACK * (noisy - last)
        left = jnp.maximum(1 - ((noisy - images) ** 2).sum() / entries, 0.01)
        sigma = jnp.where(index == 0, _FIRST_SHARE, _LATER_SHARE * jnp.sqrt(left))
        denoised = _like(images, self.prior(images, sigma, state.guide, index), "prior") * used
        change = jnp.sqrt(((denoised - last) ** 2).sum() / entries)
        if self.basis is None:
            basis = subspace.refit(frame.white, noisy, denoised)
            # The turned subspace takes in what the residual held in its new directions.
            gained = matmul(frame.white, matmul(_residual_filter(state), basis))
            denoised = matmul(denoised, matmul(state.basis.T, basis)) + gained
        return state._replace(basis=basis, coefficients=denoised), change

    def settled(self, state: _State, residual: Array, index: Array) -> Array:
        # The steps are a schedule: the solve is complete at its end.
        return (residual <= self.options.tolerance) | (index + 1 >= self.options.max_steps)

    def finish(self, state: _State, end: admm.Solution) -> Restoration:
        frame, basis, noise = state.frame, state.basis, state.frame.noise
        beyond = matmul(frame.white, _residual_filter(state))
        estimate = matmul(state.coefficients, basis.T) + beyond
        misfit = jnp.where(self.observed, frame.white + frame.rejected - estimate, 0)
        rare = _like(misfit, self.residual_prior(misfit, noise.impulse_density), "residual_prior")
        clean = jnp.clip(frame.origin + frame.unit * (estimate + rare), noise.low, noise.high)
        clean = _bridge(clean, frame.present)

        removed = jnp.where(self.observed, self.cube - clean, 0)
        gaussian = jnp.where(jnp.abs(misfit - rare) < _OUTLYING, frame.unit * (misfit - rare), 0)
        spectra = self.basis
        if spectra is None:
            spectra = orthonormal(basis * (frame.unit / (frame.unit.max() + 1e-37))[:, None])
        else:
            spectra = orthonormal(spectra)
        return Restoration(
            clean=clean,
            removed=removed,
            sparse=removed - gaussian,
            basis=spectra,
            coefficients=matmul(clean, spectra),
            noise=noise,
            rank=state.rank,
            **end.diagnostics,
        )


def _residual_filter(state: _State) -> Array:
    """The Wiener filter of what lies orthogonal to the subspace."""
    basis = state.basis
    orthogonal = jnp.eye(len(basis), dtype=basis.dtype) - matmul(basis, basis.T)
    return matmul(matmul(orthogonal, state.wiener), orthogonal)


def _like(given: Array, returned: Array, name: str) -> Array:
    """What a caller's function returned, checked against what it was given."""
    if jnp.shape(returned) != given.shape:
        raise ValueError(f"{name} must return the shape {given.shape}, got {jnp.shape(returned)}")
    return jnp.asarray(returned, given.dtype)


def _bridge(cube: Array, present: Array) -> Array:
    """`cube` with each band that was never observed interpolated between its neighbours."""
    index = jnp.arange(len(present), dtype=cube.dtype)
    below = jnp.where(present & (index <= index[:, None]), index, -jnp.inf).max(axis=1)
    above = jnp.where(present & (index >= index[:, None]), index, jnp.inf).min(axis=1)
    nearest = (index[:, None] == below) | (index[:, None] == above)
    weights = nearest / jnp.maximum(jnp.abs(index[:, None] - index), 1)
    return matmul(cube, weights / jnp.maximum(weights.sum(axis=0), 1e-9))
