"""The TOSS along time, on the grid, under weights that say where the scene is seen.

    X = A ×₁ U + X₋,    (U, A) = argmin Σₜₚ wₜₚ · ‖Xₜₚ − Σₖ Uₜₖ Aₖₚ‖² + λ Σₖ₌₁ ‖Aₖ − Āₖ‖²

U is the `basis` and A the `images`. A₀ is the background and column 0 its exposure. The others are
patterns of changing light, with columns of mean square 1, and Āₖ is what the cells around suggest.
The weight w is a cell's stillness times its agreement with the fit, so the orthogonal part X₋
keeps the foreground. One step updates w, A and U in turn.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxtoss import toss
from jaxtoss._numerics.arrays import einsum, matmul
from jaxtoss._numerics.elimination import solve_positive
from jaxtoss.video.auto import exposure, grid
from jaxtoss.video.auto.levels import DARK
from jaxtoss.video.auto.mosaic import mosaic
from jaxtoss.video.auto.stages import repeat

FLOOR = 0.025
"""The least difference that matters at mid grey, as a share of white."""
REACH = 3.0
"""How many of its mean deviations a cell may stray beyond that."""
COUPLING = 4, 0.03
"""λ, in frames: a fixed part, and a share of the scene's frames."""
HELD = 300
"""How firmly a frame keeps its exposure, in units of its cells' squared tolerance."""
SAME_LIGHT = 0.004
"""Backgrounds closer than this share of white are averaged to find the usual light."""
CERTAIN = 1e6
"""The weight, in frames, of a background that the user gives."""

Visibility = Float[Array, "frames rows columns"]
Basis = Float[Array, "frames rank"]
Images = Float[Array, "rank channels rows columns"]


class Subspace(eqx.Module):
    """The model of a clip of thumbnails."""

    basis: Basis
    images: Images
    spread: Float[Array, "rows columns"]
    """The mean fine-grained deviation of what is visible: noise, ripples, jitter."""


class Known(NamedTuple):
    """A background that the user gives, and where it has values."""

    picture: grid.Picture
    inside: Bool[Array, "rows columns"]


def start(
    clip: grid.Thumbnails,
    covered: grid.Coverage,
    known: Known | None,
    adaptation: int,
    moving: Array,
) -> tuple[Subspace, Visibility]:
    """The mosaic or the known background under each frame's exposure, and the cells' stillness."""
    gains, response = jnp.ones_like(clip[:, :, 0, 0]), jnp.ones_like(clip[0, 0])
    if adaptation and known:
        gains *= exposure.exposures_against(clip, covered & known.inside, known.picture)[:, None]
    elif adaptation:
        gains = exposure.exposures(clip, covered)
    if adaptation > 1:
        response = exposure.response(clip, covered, gains.mean(1))
    picture, stillness = mosaic(
        clip / exposure.light(gains[..., None, None], response), covered, moving
    )
    if known:
        picture = jnp.where(known.inside, known.picture, picture)
    basis, images = _first_factors(picture, gains.mean(1), response, max(adaptation, 1))
    # Cells that no frame shows take what the frames' borders hold.
    stillness *= covered + 1e-3
    return Subspace(basis, images, _first_spread(clip, covered)), stillness


def refit(
    clip: grid.Thumbnails, stillness: Visibility, model: Subspace, known: Known | None, adapt: bool
) -> tuple[Subspace, Visibility]:
    """One step: the weights, the spread, the images and then, if it may adapt, the basis."""
    behind = dominant(model.basis, model.images)
    weights = stillness * agreement(clip, behind, tolerance(model))
    # What is known need never be seen, and what hides it is no grain of its own.
    seen = weights.sum(0) + (0 if known is None else 0.1 * known.inside)
    spread = grid.blur((weights * _grain(clip, behind)).sum(0) / seen, 1)
    basis = _normalise(model, weights, recentre=known is None)
    model = Subspace(basis, _fit_images(clip, weights, basis, known), spread)
    if adapt:
        model = Subspace(_fit_basis(clip, weights, model), model.images, spread)
    return model, weights


def dominant(basis: Basis, images: Images) -> grid.Thumbnails:
    """A ×₁ U: the background of each frame."""
    return toss.mode_product(images, basis, axis=0)


def least_difference(picture: Array) -> Array:
    """The least change of a picture that matters. Like photon noise, it grows with the light."""
    return FLOOR * jnp.sqrt(2 * (jnp.maximum(grid.channel_mean(picture), 0) + DARK))


def tolerance(model: Subspace) -> Float[Array, "rows columns"]:
    """The deviation at which a cell stops agreeing."""
    return least_difference(model.images[0]) + REACH * model.spread


def agreement(clip: grid.Thumbnails, behind: grid.Thumbnails, tolerance: Array) -> Visibility:
    """Near 1 where a cell and those around it agree with the model, and never quite 0."""
    excess = (grid.distance(clip, behind) / tolerance) ** 2
    disagreement = grid.blur(jnp.minimum(excess, 6), 1)
    return jnp.exp(-(disagreement**2)) + 1e-6 / (1 + excess)


def relative_patterns(images: Array) -> Array:
    """The patterns as factors on the background, which is how light acts."""
    return images[1:] / (jnp.maximum(images[0], 0) + DARK)


def normal_equations(clip: Array, weights: Array, basis: Basis) -> tuple[Array, Array]:
    """UᵀWU and UᵀWX of every cell or pixel."""
    pairs = (basis[:, :, None] * basis[:, None]).reshape(len(basis), -1)
    gram = toss.mode_product(weights, pairs.T, axis=0)
    moments = [toss.mode_product(weights * x, basis.T, axis=0) for x in jnp.unstack(clip, axis=1)]
    moments = jnp.stack(moments, 1)
    return gram.reshape(len(moments), len(moments), *weights.shape[1:]), moments


def with_known(gram: Array, moments: Array, known: Known | None) -> tuple[Array, Array]:
    """The normal equations, with A₀ held to a known background."""
    if known is None:
        return gram, moments
    weight = CERTAIN * known.inside * (1 + gram[0, 0])
    return gram.at[0, 0].add(weight), moments.at[0].add(weight * known.picture)


def project(clip: grid.Thumbnails, covered: grid.Coverage, model: Subspace) -> tuple[Basis, Array]:
    """The rows of U for other frames of the scene, and the share of each that agrees with it."""
    # The patterns start at 0 and may be far off, so the first rounds are lenient.
    slack = jnp.array([6, 3, 2, 1.5, 1, 1], clip.dtype)

    def weights(basis: Basis, slack: Array | float) -> Visibility:
        return covered * agreement(clip, dominant(basis, model.images), slack * tolerance(model))

    def improve(index: Array, basis: Basis) -> Basis:
        moved = Subspace(basis, model.images, model.spread)
        return _fit_basis(clip, weights(basis, slack[index]), moved)

    gains = exposure.exposures_against(clip, covered, model.images[0])
    basis = jnp.zeros((len(clip), len(model.images)), clip.dtype).at[:, 0].set(gains)
    basis = repeat(len(slack), improve, basis, clip)
    return basis, weights(basis, 1).sum((1, 2)) / (covered.sum((1, 2), dtype=clip.dtype) + 1)


def _first_factors(
    picture: grid.Picture, gains: Array, response: Array, rank: int
) -> tuple[Basis, Images]:
    """The light 1 + β(g − 1) as g + (g − 1)(β − 1), and slow cosines to learn patterns from."""
    time = (np.arange(len(gains)) + 0.5) / len(gains)
    basis = jnp.asarray(np.cos(np.pi * np.outer(time, np.arange(rank))), gains.dtype)
    images = jnp.zeros((rank, *picture.shape), picture.dtype).at[0].set(picture)
    if rank > 1:
        basis = basis.at[:, 1].set(gains - 1 + exposure.VOTE_WIDTH * basis[:, 1])
        basis = basis.at[:, 2:].multiply(basis[:, 1].std())
        images = images.at[1].set((response - 1) * picture)
    return basis.at[:, 0].set(gains), images


def _first_spread(clip: grid.Thumbnails, covered: grid.Coverage) -> Array:
    """The noise of single frames. Were the spread to start below it, none would ever agree."""
    now = grid.spaced_among(covered.any((1, 2)).at[-1].set(False), 32)
    flicker = _grain(clip[jnp.minimum(now + 1, len(clip) - 1)], clip[now])
    return jnp.full(clip.shape[2:], jnp.maximum(grid.patch_means(flicker).min(0).mean(), FLOOR / 2))


def _fit_basis(clip: grid.Thumbnails, weights: Visibility, model: Subspace) -> Basis:
    """Each frame's weighted least-squares coordinates. A hidden frame keeps its exposure."""
    weights = weights / tolerance(model) ** 2
    products = grid.channel_mean(model.images[:, None] * model.images)
    gram = einsum("tij,klij->tkl", weights, products).T
    moments = einsum("tcij,kcij->tk", weights[:, None] * clip, model.images).T / clip.shape[1]
    prior = np.diag([HELD] + [1] * (len(gram) - 1)).astype(clip.dtype)
    moments = moments + prior[:, :1] * model.basis[:, 0]
    return solve_positive(gram + prior[..., None], moments[:, None])[:, 0].T


def _normalise(model: Subspace, weights: Visibility, *, recentre: bool) -> Basis:
    """The basis with the usual light at (1, 0, 0, ...), and the patterns' columns whitened.

    The usual light is the geometric median of the frames' backgrounds: where a lamp is on for
    most of the clip it is on, and not half on. A frame counts by the square of what it shows,
    since foreground that hides the scene also shades it and pulls the camera's exposure.
    """
    basis, share = model.basis, weights.mean((1, 2))
    share = share / share.sum()
    gram = einsum("kcij,lcij->kl", model.images, model.images) / model.images[0].size

    def weiszfeld(index: Array, centre: Array) -> Array:
        squares = (matmul(basis - centre, gram) * (basis - centre)).sum(1)
        pull = share**2 * lax.rsqrt(jnp.abs(squares) * (index > 0) + SAME_LIGHT**2)
        return matmul(pull, basis) / pull.sum()

    if recentre:
        usual = repeat(20, weiszfeld, basis[0], weights)
        basis = (basis - usual).at[:, 0].set(basis[:, 0] / jnp.maximum(usual[0], DARK))
    gains, patterns = basis[:, :1], basis[:, 1:]
    if patterns.size:
        covariance = matmul(share * patterns.T, patterns)
        ridge = (1e-3 * jnp.trace(covariance) + 1e-12) * jnp.eye(len(covariance), dtype=basis.dtype)
        factor = lax.linalg.cholesky(covariance + ridge, symmetrize_input=False)
        patterns = lax.linalg.triangular_solve(factor, patterns, lower=True, transpose_a=True)
    return jnp.concatenate([gains, patterns], 1)


def _fit_images(
    clip: grid.Thumbnails, weights: Visibility, basis: Basis, known: Known | None
) -> Images:
    """Each cell's weighted least-squares fit.

    Where a cell is seldom seen in some light, its patterns follow those of the cells around it.
    That lights the scene behind a parked car, and lets the fit spread into a lamp's whole pool.
    """
    rank = basis.shape[1]
    coupling = COUPLING[0] + COUPLING[1] * (weights.max((1, 2)) > 0).sum(dtype=clip.dtype)
    gram, moments = with_known(*normal_equations(clip, weights, basis), known)
    gram += jnp.diag(jnp.where(np.arange(rank) > 0, coupling, 1e-20))[..., None, None]

    def solve(_: Array, images: Images) -> Images:
        around = grid.blur(relative_patterns(images), 5) * jnp.maximum(images[0], 0)
        return solve_positive(gram, moments.at[1:].add(coupling * around))

    return repeat(12 if rank > 1 else 1, solve, jnp.zeros_like(moments), gram)


def _grain(first: Array, second: Array) -> Array:
    """The fine-grained part of a difference, which is where noise, ripples and jitter lie.

    Were broad differences counted too, the spread would creep up until it let in the foreground.
    """
    grey = grid.channel_mean(first) - grid.channel_mean(second)
    return jnp.abs(grey - grid.blur(grey, 1))
