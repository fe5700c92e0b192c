"""Rank-r TOSS as a problem for the shared drivers.

With N = white ×₃ Uᵀ the noisy coefficient images and T their whitening, each step is

    A ← T⁻¹ prior(T (A + δ (N − A)), σ)        iterative regularisation

and touches only those r images. At the end U becomes the orthonormal basis that best explains the
cube from A. The estimate is A ×₃ U + R, where R is a Wiener filter of what lies orthogonal to U.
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
from jaxtoss._numerics.branches import either
from jaxtoss._numerics.orthonormal import orthonormal
from jaxtoss._numerics.platforms import each
from jaxtoss.hsi.auto.estimation.frame import Frame, whiten
from jaxtoss.hsi.auto.estimation.given import Given
from jaxtoss.hsi.auto.solve import output, subspace, uncertainty
from jaxtoss.hsi.auto.solve.patches import PatchPrior
from jaxtoss.hsi.auto.solve.rare import object_contrast
from jaxtoss.hsi.auto.solve.split import LEADING, WIDTHS, Images, Split, split
from jaxtoss.results import Restoration

Prior = Callable[[Array, Array, Array, Array], Array]

# δ: each step hands back this share of what has been taken out.
_HANDED_BACK = 0.1
# σ, as a share of the noise that has not been taken out yet. A first pass at the full level would
# erase detail that no later one brings back.
_FIRST_SHARE, _LATER_SHARE = 0.88, 0.42
# A faint scene shows only in large patches, and after many gentle passes. In a clear one, small
# patches that lie near each other match better, and a few firm passes are enough.
_FOR_FAINT = PatchPrior()
_FOR_CLEAR = PatchPrior(size=3, members=48, locality=0.4, edge=0.23, margins=(1.05, 1.55))
CLEAR_PASSES = 3


def _as_in_formulas(method: Callable) -> Callable:
    """The law broadcasts over bands and multiplies by masks, also under strict promotion."""

    @functools.wraps(method)
    def relaxed(*arguments: Any) -> Any:
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            return method(*arguments)

    return relaxed


class _State(NamedTuple):
    coefficients: Array
    """(copies, height, width, r): A, and for error bars a second solve that has a probe added."""
    # No step changes the rest.
    images: Images
    split: Split
    frame: Frame


class SelfTuning(admm.Problem[_State, Restoration]):
    """The model of `restore`. `init` fits the noise, and each step is one pass of the prior.

    The three functions only call compiled stages, as `admm.run_in_stages` wants.
    """

    cube: Array
    mask: Array | None
    given: Given
    basis: Array | None
    prior: Prior | None
    """None for the patch prior that suits the scene."""
    residual_prior: output.ResidualPrior
    rank: int | None = eqx.field(static=True)
    clear_passes: int = eqx.field(static=True)
    """The most steps for a scene that is not faint."""
    check: bool = eqx.field(static=True)
    uncertainty: bool = eqx.field(static=True)

    @_as_in_formulas
    def init(self) -> _State:
        frame, rough = whiten(_observed(self.cube, self.mask), self.given)
        widths = WIDTHS if self.prior is None else (LEADING,)
        found, images = split(frame, rough, self.rank, self.basis, widths)
        return _State(_first_copies(images, self.uncertainty), images, found, frame)

    @_as_in_formulas
    def step(self, state: _State, index: Array) -> tuple[_State, Array]:
        def under(prior: Prior) -> Callable[[], tuple[Array, Array]]:
            return functools.partial(_pass, prior, state.coefficients, state.images, index)

        if self.prior is None:
            coefficients, change = either(state.images.faint, under(_FOR_FAINT), under(_FOR_CLEAR))
        else:
            coefficients, change = under(self.prior)()
        return state._replace(coefficients=coefficients), change

    def settled(self, state: _State, residual: Array, index: Array) -> Array:
        # The steps are a schedule: the solve is complete at its end.
        passes = either(
            state.images.faint, lambda: self.options.max_steps, lambda: self.clear_passes
        )
        return (residual <= self.options.tolerance) | (index + 1 >= passes)

    @_as_in_formulas
    def finish(self, state: _State, end: admm.Solution) -> Restoration:
        frame, columns = state.frame, self.rank or min(LEADING, self.cube.shape[2])
        estimate, spectra, limits = _estimate(state, self.basis, columns)
        cube = _observed(self.cube, self.mask)
        parts = output.assemble(cube, frame, estimate, self.residual_prior, self.check)
        return Restoration(
            **parts,
            basis=spectra,
            coefficients=_coefficients(parts["clean"], spectra),
            noise=frame.finite_noise.replace(**limits),
            rank=state.split.rank,
            **end.diagnostics,
        )


_coefficients = jax.jit(matmul)


@jax.jit
def _observed(cube: Array, mask: Array | None) -> Array:
    finite = jnp.isfinite(cube)
    return jnp.where(finite if mask is None else finite & mask, cube, jnp.nan)


def _copies(images: Images, probed: bool) -> Array:
    """N; and if `probed`, N with a probe added too."""
    if not probed:
        return images.noisy[None]
    probe = images.weighting.colour(uncertainty.probe(images.noisy)) * images.used
    return jnp.stack([images.noisy, images.noisy + uncertainty.PROBE * probe])


_first_copies = jax.jit(_copies, static_argnames="probed")


@eqx.filter_jit
def _pass(prior: Prior, last: Array, images: Images, index: Array) -> tuple[Array, Array]:
    """The next A, and how far it moved."""
    live, used, weighting, probed = images.live, images.used, images.weighting, len(last) > 1
    noisy = jnp.where(live, _copies(images, probed), last)
    entries = jnp.maximum(live.sum(dtype=last.dtype) * used.sum(), 1)
    blend = last + _HANDED_BACK * (noisy - last)
    taken = (((noisy[0] - blend[0]) / weighting.deviation) ** 2).sum() / entries
    left = jnp.sqrt(jnp.maximum(1 - taken, 0.01))
    sigma = jnp.where(index == 0, _FIRST_SHARE, _LATER_SHARE * left)

    def denoise(copy: Array) -> Array:
        returned = prior(weighting.whiten(copy), sigma, images.guide, index)
        return weighting.colour(output.checked_like(copy, returned, "prior")) * used

    denoised = each(denoise, blend) if probed else denoise(blend[0])[None]
    return denoised, jnp.sqrt(((denoised[0] - last[0]) ** 2).sum() / entries)


@functools.partial(jax.jit, static_argnames="columns")
def _estimate(
    state: _State, held: Array | None, columns: int
) -> tuple[output.Estimate, Array, dict[str, Array]]:
    """A ×₃ U + R; the first `columns` of U in the input's units, or those `held`; the limits."""
    copies, images, (basis, wiener, weights, _), frame = state
    mix, level = frame.whitening.mix, frame.whitening.level
    if held is None:
        turned = subspace.refit(frame, images.noisy, copies[0], weights)
        # The turned subspace takes in what the residual held in its new directions.
        gained = frame.project(matmul(_residual_filter(basis, wiener), turned))
        copies, basis = matmul(copies, matmul(basis.T, turned)) + gained, turned
        held = matmul(mix.T, basis) * (level / (level.max() + 1e-37))[:, None]
        held = jnp.pad(held, [(0, 0), (0, columns)])[:, :columns]
    residual = _residual_filter(basis, wiener)
    # The frame is centred, and a prior that works on A / s keeps only a weighted mean.
    dominant = matmul(copies[0] - frame.coverage.mean(copies[0]), matmul(basis.T, mix))
    contrast = object_contrast(copies[0, ..., :LEADING], frame.coverage) / len(basis) ** 0.5
    variance = None
    if len(copies) > 1:
        variance = uncertainty.variance(
            copies[0], copies[1], basis, residual, images.weighting, frame
        )
    estimate = output.Estimate(dominant + frame.project(matmul(residual, mix)), contrast, variance)
    return estimate, orthonormal(held), {"low": frame.noise.low, "high": frame.noise.high}


def _residual_filter(basis: Array, wiener: Array) -> Array:
    """The Wiener filter of what lies orthogonal to the subspace."""
    orthogonal = jnp.eye(len(basis), dtype=basis.dtype) - matmul(basis, basis.T)
    return matmul(matmul(orthogonal, wiener), orthogonal)
