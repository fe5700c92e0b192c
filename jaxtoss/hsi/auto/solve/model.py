"""Rank-r TOSS as a problem for the shared driver.

With N = white ×₃ Uᵀ the noisy coefficient images and T their whitening, each step is

    A ← T⁻¹ prior(T (A + δ (N − A)), σ)        iterative regularisation
    U ← the orthonormal basis that best explains white from A

and the estimate is A ×₃ U + R, where R is a Wiener filter of what lies orthogonal to U.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxtoss import admm
from jaxtoss._numerics.arrays import matmul
from jaxtoss._numerics.orthonormal import orthonormal
from jaxtoss._numerics.platforms import each
from jaxtoss.hsi.auto.estimation.frame import Frame, whiten
from jaxtoss.hsi.auto.estimation.given import Given
from jaxtoss.hsi.auto.solve import output, subspace, uncertainty
from jaxtoss.hsi.auto.solve.rare import object_contrast
from jaxtoss.hsi.auto.solve.weighting import Weighting, image_deviation, relative_variance
from jaxtoss.results import Restoration

Prior = Callable[[Array, Array, Array, Array], Array]

MOST_DIRECTIONS = 12
"""The widest estimated subspace. Signal in further directions stays in the residual."""

# An eigenvalue above this holds more signal than noise, and counts towards the reported rank.
_MORE_SIGNAL = 2
# δ: each step hands back this share of what has been taken out.
_HANDED_BACK = 0.1
# σ, as a share of the noise that has not been taken out yet. A first pass at the full level would
# erase detail that no later one brings back.
_FIRST_SHARE, _LATER_SHARE = 0.88, 0.42


def _as_in_formulas(method: Callable) -> Callable:
    """The law broadcasts over bands and multiplies by masks, also under strict promotion."""

    @functools.wraps(method)
    def relaxed(*arguments: Any) -> Any:
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            return method(*arguments)

    return relaxed


class _State(NamedTuple):
    basis: Array
    """Orthonormal in the whitened frame; columns past the rank are zero."""
    coefficients: Array
    """(copies, height, width, r): A, and for error bars a second solve that has a probe added."""
    # No step changes the rest.
    frame: Frame
    weighting: Weighting
    pixel_weights: Array
    wiener: Array
    rank: Array
    guide: Array
    """Fixed, so that a rounding error which moves one patch to another group cannot snowball."""


class SelfTuning(admm.Problem[_State, Restoration]):
    """The model of `restore`. `init` fits the noise, and each step is one pass of the prior."""

    cube: Array
    mask: Array | None
    given: Given
    basis: Array | None
    prior: Prior
    residual_prior: output.ResidualPrior
    rank: int | None = eqx.field(static=True)
    may_be_sparse: bool = eqx.field(static=True)
    check: bool = eqx.field(static=True)
    uncertainty: bool = eqx.field(static=True)

    @property
    def values(self) -> Array:
        """The cube, with NaN where it was not observed."""
        finite = jnp.isfinite(self.cube)
        return jnp.where(finite if self.mask is None else finite & self.mask, self.cube, jnp.nan)

    @_as_in_formulas
    def init(self) -> _State:
        frame, rough = whiten(self.values, self.given, self.may_be_sparse)
        live, correlation = frame.coverage.live, frame.noise.pixel_correlation
        relative = relative_variance(frame, rough)
        weights = 1 / relative.mean(axis=2, keepdims=True)
        even = frame.white * jnp.sqrt(weights)
        sharp, blurred = subspace.find_directions(even, live, correlation, rough)
        if self.basis is None:
            width = min(self.rank or MOST_DIRECTIONS, len(frame.origin))
            rank = self.rank or jnp.clip(blurred.signal.sum(), 1, width)
            basis = blurred.vectors[:, :width] * (jnp.arange(width) < rank)
            rank = self.rank or jnp.maximum(
                rank, (sharp.signal & (sharp.values > _MORE_SIGNAL)).sum()
            )
        else:
            level = frame.whitening.level
            scale = jnp.where(level > 0, level.max() / level, 0)
            basis = orthonormal(matmul(frame.whitening.unmix.T, self.basis * scale[:, None]))
            rank = jnp.any(self.basis != 0, axis=0).sum()
        weighting = Weighting(image_deviation(relative, basis, frame), correlation)
        noisy = matmul(frame.white, basis)
        power = ((noisy / weighting.deviation) ** 2).sum(axis=(0, 1))
        gains = jnp.maximum(1 - live.sum() / (power + 1e-30), 0.01)
        filled = subspace.fill_holes(noisy, live)
        guide = filled * gains / weighting.deviation
        copies = self._copies(filled, weighting, basis)
        return _State(
            basis, copies, frame, weighting, weights, sharp.wiener(), jnp.int32(rank), guide
        )

    def _copies(self, images: Array, weighting: Weighting, basis: Array) -> Array:
        if not self.uncertainty:
            return images[None]
        probe = weighting.colour(uncertainty.probe(images)) * jnp.any(basis != 0, axis=0)
        return jnp.stack([images, images + uncertainty.PROBE * probe])

    @_as_in_formulas
    def step(self, state: _State, index: Array) -> tuple[_State, Array]:
        basis, last, frame, weighting = (
            state.basis,
            state.coefficients,
            state.frame,
            state.weighting,
        )
        live, used = frame.coverage.live, jnp.any(basis != 0, axis=0)
        noisy = jnp.where(live, self._copies(matmul(frame.white, basis), weighting, basis), last)
        entries = jnp.maximum(live.sum(dtype=basis.dtype) * used.sum(), 1)
        images = last + _HANDED_BACK * (noisy - last)
        taken = (((noisy[0] - images[0]) / weighting.deviation) ** 2).sum() / entries
        left = jnp.sqrt(jnp.maximum(1 - taken, 0.01))
        sigma = jnp.where(index == 0, _FIRST_SHARE, _LATER_SHARE * left)

        def denoise(copy: Array) -> Array:
            returned = self.prior(weighting.whiten(copy), sigma, state.guide, index)
            return weighting.colour(output.checked_like(copy, returned, "prior")) * used

        denoised = each(denoise, images) if self.uncertainty else denoise(images[0])[None]
        change = jnp.sqrt(((denoised[0] - last[0]) ** 2).sum() / entries)
        if self.basis is None:
            weights, length = (
                state.pixel_weights * live,
                frame.noise.pixel_correlation_length.prod(),
            )
            basis = subspace.refit(frame.white, noisy[0], denoised[0], weights, length)
            # The turned subspace takes in what the residual held in its new directions.
            gained = matmul(frame.white, matmul(_residual_filter(state), basis))
            denoised = matmul(denoised, matmul(state.basis.T, basis)) + gained
        return state._replace(basis=basis, coefficients=denoised), change

    def settled(self, state: _State, residual: Array, index: Array) -> Array:
        # The steps are a schedule: the solve is complete at its end.
        return (residual <= self.options.tolerance) | (index + 1 >= self.options.max_steps)

    @_as_in_formulas
    def finish(self, state: _State, end: admm.Solution) -> Restoration:
        frame = state.frame
        # The frame is centred, and a prior that works on A / s keeps only a weighted mean.
        images, residual = state.coefficients[0], _residual_filter(state)
        drift = frame.coverage.mean(images)
        estimate = matmul(images - drift, state.basis.T) + matmul(frame.white, residual)
        contrast = object_contrast(images, frame.coverage.live) / len(state.basis) ** 0.5
        variance = None
        if self.uncertainty:
            probed = state.coefficients[1]
            variance = uncertainty.variance(
                images, probed, state.basis, residual, state.weighting, frame
            )
        parts = output.assemble(
            self.values, frame, estimate, contrast, variance, self.residual_prior, self.check
        )
        spectra = self.basis
        if spectra is None:
            level = frame.whitening.level
            spectra = (
                matmul(frame.whitening.mix.T, state.basis)
                * (level / (level.max() + 1e-37))[:, None]
            )
        spectra = orthonormal(spectra)
        return Restoration(
            **parts,
            basis=spectra,
            coefficients=matmul(parts["clean"], spectra),
            noise=frame.noise,
            rank=state.rank,
            **end.diagnostics,
        )


def _residual_filter(state: _State) -> Array:
    """The Wiener filter of what lies orthogonal to the subspace."""
    basis = state.basis
    orthogonal = jnp.eye(len(basis), dtype=basis.dtype) - matmul(basis, basis.T)
    return matmul(matmul(orthogonal, state.wiener), orthogonal)
