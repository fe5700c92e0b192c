"""The temporal subspace on the grid, fitted under weights that say where the scene is seen.

Frame t is modelled as Σₖ basis[t, k] · images[k]. Image 0 is the background and column 0 its
exposure. The others are patterns of changing light, with columns of mean 0 and variance 1.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxtoss.arrays import einsum, matmul
from jaxtoss.video.auto import grid

FLOOR = 0.025
"""A difference below this share of white never counts as foreground."""
REACH = 3.0
"""How many of its mean deviations a cell may stray beyond that."""

Visibility = Float[Array, "frames rows columns"]


class Subspace(eqx.Module):
    """The model of a clip of thumbnails."""

    basis: Float[Array, "frames rank"]
    images: Float[Array, "rank channels rows columns"]
    spread: Float[Array, "rows columns"]
    """The mean deviation of the visible background from the model: noise, ripples, jitter."""


def first_subspace(picture: Array, gains: Array, rank: int) -> Subspace:
    """A model with no patterns yet, whose columns start as the slowest cosines."""
    time = (np.arange(len(gains)) + 0.5) / len(gains)
    cosines = np.sqrt(2) * np.cos(np.pi * np.outer(time, np.arange(rank)))
    basis = jnp.asarray(cosines, gains.dtype).at[:, 0].set(gains)
    images = jnp.zeros((rank, *picture.shape), picture.dtype).at[0].set(picture)
    return Subspace(basis, images, jnp.full(picture.shape[1:], FLOOR / 2, picture.dtype))


def residuals(clip: grid.Thumbnails, model: Subspace) -> grid.Thumbnails:
    """What the model leaves of each frame."""
    return clip - einsum("tk,kcij->tcij", model.basis, model.images)


def tolerance(model: Subspace) -> Float[Array, "rows columns"]:
    """The deviation at which a cell stops agreeing. Like photon noise, it grows with the light."""
    brightness = jnp.maximum(grid.channel_mean(model.images[0]), 0)
    return FLOOR * jnp.sqrt(2 * brightness + 0.04) + REACH * model.spread


def agreement(residual: grid.Thumbnails, tolerance: Array) -> Visibility:
    """Near 1 where a cell and those around it agree with the model, and never quite 0."""
    excess = (grid.channel_mean(jnp.abs(residual)) / tolerance) ** 2
    disagreement = grid.blur(jnp.minimum(excess, 6), 1)
    return jnp.exp(-(disagreement**2)) + 1e-6 / (1 + excess)


def fit_basis(clip: grid.Thumbnails, weights: Visibility, model: Subspace) -> Array:
    """Each frame's weighted least-squares coordinates. A hidden frame keeps its exposure."""
    count, rank = model.basis.shape
    weights = weights / tolerance(model) ** 2
    products = einsum("kcij,lcij->klij", model.images, model.images)
    gram = einsum("tij,klij->tkl", weights, products)
    moments = einsum("tcij,kcij->tk", weights[:, None] * clip, model.images)
    prior = np.array([1e3] + [3.0] * (rank - 1), clip.dtype)
    moments = moments.at[:, 0].add(prior[0] * model.basis[:, 0])
    return jnp.linalg.solve(gram + np.diag(prior), moments[..., None]).reshape(count, rank)


def normalise(basis: Array, weights: Visibility) -> Array:
    """Make the light in which the scene is mostly seen the origin, and whiten the patterns."""
    share = weights.mean((1, 2))
    share = share / share.sum()
    order = jnp.argsort(basis[:, 0])
    median_gain = basis[order[jnp.argmax(jnp.cumsum(share[order]) >= 0.5)], 0]
    gains = basis[:, :1] / jnp.maximum(median_gain, 1e-3)
    patterns = basis[:, 1:] - matmul(share, basis[:, 1:])
    if patterns.size:
        covariance = matmul(share * patterns.T, patterns)
        ridge = (1e-3 * jnp.trace(covariance) + 1e-12) * jnp.eye(len(covariance), dtype=basis.dtype)
        patterns = jnp.linalg.solve(jnp.linalg.cholesky(covariance + ridge), patterns.T).T
    return jnp.concatenate([gains, patterns], 1)


def fit_images(clip: grid.Thumbnails, weights: Visibility, basis: Array) -> Array:
    """Each cell's weighted least-squares fit. Patterns shrink where a cell is seldom seen."""
    count, rank = basis.shape
    gram = einsum("tkl,tij->ijkl", basis[:, :, None] * basis[:, None], weights)
    moments = einsum("tk,tcij->ijkc", basis, weights[:, None] * clip)
    ridge = np.diag([1e-20] + [4 + 0.03 * count] * (rank - 1)).astype(clip.dtype)
    return jnp.linalg.solve(gram + ridge, moments).transpose(2, 3, 0, 1)


def refit(
    clip: grid.Thumbnails, stillness: Visibility, model: Subspace, *, adapt: bool
) -> tuple[Subspace, Visibility]:
    """One round: the weights, the spread, the images and then, if it may adapt, the basis."""
    residual = residuals(clip, model)
    weights = stillness * agreement(residual, tolerance(model))
    # Noise, ripples and jitter are fine-grained. Were broad deviations counted too, the spread
    # would creep up until it let in the foreground.
    grey = grid.channel_mean(residual)
    grain = jnp.abs(grey - grid.blur(grey, 1))
    spread = grid.blur((weights * grain).sum(0) / weights.sum(0), 1)
    basis = normalise(model.basis, weights)
    model = Subspace(basis, fit_images(clip, weights, basis), spread)
    if adapt:
        model = Subspace(fit_basis(clip, weights, model), model.images, spread)
    return model, weights


def track(clip: grid.Thumbnails, gains: Array, model: Subspace) -> Array:
    """The basis rows of other frames of the scene, from a guess at their exposure."""

    def improve(basis: Array, slack: Array) -> tuple[Array, None]:
        moved = Subspace(basis, model.images, model.spread)
        weights = agreement(residuals(clip, moved), slack * tolerance(model))
        return fit_basis(clip, weights, moved), None

    # The patterns start at 0 and may be far off, so the first rounds are lenient.
    basis = jnp.zeros((len(clip), len(model.images)), clip.dtype).at[:, 0].set(gains)
    return lax.scan(improve, basis, np.array([3, 2, 1.5, 1, 1], clip.dtype))[0]
