"""The temporal subspace on the grid, fitted under weights that say where the scene is seen.

Frame t is modelled as Σₖ basis[t, k] · images[k]. Image 0 is the background and column 0 its
exposure. The others are patterns of changing light, with columns of mean square 1.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxtoss._numerics.arrays import einsum, matmul
from jaxtoss._numerics.elimination import solve_positive
from jaxtoss.video.auto import grid

FLOOR = 0.025
"""The least difference that matters at mid grey, as a share of white."""
REACH = 3.0
"""How many of its mean deviations a cell may stray beyond that."""
DARK = 0.02
"""Below this share of white, a ratio to the background is mostly noise."""

Visibility = Float[Array, "frames rows columns"]


class Subspace(eqx.Module):
    """The model of a clip of thumbnails."""

    basis: Float[Array, "frames rank"]
    images: Float[Array, "rank channels rows columns"]
    spread: Float[Array, "rows columns"]
    """The mean fine-grained deviation of what is visible: noise, ripples, jitter."""


def first_subspace(clip: grid.Thumbnails, picture: Array, gains: Array, rank: int) -> Subspace:
    """A model with no patterns yet, whose columns start as the slowest cosines."""
    time = (np.arange(len(gains)) + 0.5) / len(gains)
    cosines = np.sqrt(2) * np.cos(np.pi * np.outer(time, np.arange(rank)))
    basis = jnp.asarray(cosines, gains.dtype).at[:, 0].set(gains)
    images = jnp.zeros((rank, *picture.shape), picture.dtype).at[0].set(picture)
    # The picture is made of single frames. Were the spread to start below their noise, no other
    # frame would ever agree with it.
    now = grid.spaced(max(len(clip) - 1, 1), 32)
    flicker = _grain(clip[np.minimum(now + 1, len(clip) - 1)], clip[now])
    noise = jnp.maximum(grid.patch_means(flicker).min(0).mean(), FLOOR / 2)
    return Subspace(basis, images, jnp.full(picture.shape[1:], noise))


def least_difference(picture: Array) -> Array:
    """The least change of a picture that matters. Like photon noise, it grows with the light."""
    return FLOOR * jnp.sqrt(2 * (jnp.maximum(grid.channel_mean(picture), 0) + DARK))


def tolerance(model: Subspace) -> Float[Array, "rows columns"]:
    """The deviation at which a cell stops agreeing."""
    return least_difference(model.images[0]) + REACH * model.spread


def fitted(model: Subspace, frames: np.ndarray | slice = slice(None)) -> grid.Thumbnails:
    """The background of each of these frames."""
    return einsum("tk,kcij->tcij", model.basis[frames], model.images)


def agreement(clip: grid.Thumbnails, behind: grid.Thumbnails, tolerance: Array) -> Visibility:
    """Near 1 where a cell and those around it agree with the model, and never quite 0."""
    excess = (grid.distance(clip, behind) / tolerance) ** 2
    disagreement = grid.blur(jnp.minimum(excess, 6), 1)
    return jnp.exp(-(disagreement**2)) + 1e-6 / (1 + excess)


def fit_basis(clip: grid.Thumbnails, weights: Visibility, model: Subspace) -> Array:
    """Each frame's weighted least-squares coordinates. A hidden frame keeps its exposure."""
    weights = weights / tolerance(model) ** 2
    products = grid.channel_mean(model.images[:, None] * model.images)
    gram = einsum("tij,klij->tkl", weights, products).T
    moments = einsum("tcij,kcij->tk", weights[:, None] * clip, model.images).T / clip.shape[1]
    prior = np.diag([300] + [1] * (len(gram) - 1)).astype(clip.dtype)
    moments = moments + prior[:, :1] * model.basis[:, 0]
    return solve_positive(gram + prior[..., None], moments[:, None])[:, 0].T


def normalise(model: Subspace, weights: Visibility) -> Array:
    """The basis with the usual light at (1, 0, 0, ...), and the patterns' columns whitened.

    The usual light is the geometric median of the frames' backgrounds: where a lamp is on for
    most of the clip it is on, and not half on.
    """
    basis, share = model.basis, weights.mean((1, 2))
    share = share / share.sum()
    gram = einsum("kcij,lcij->kl", model.images, model.images) / model.images[0].size

    def recentre(index: Array, centre: Array) -> Array:
        squares = (matmul(basis - centre, gram) * (basis - centre)).sum(1)
        pull = share * lax.rsqrt(jnp.abs(squares) * (index > 0) + 1e-6)
        return matmul(pull, basis) / pull.sum()

    usual = lax.fori_loop(0, 20, recentre, basis[0])
    gains, patterns = basis[:, :1] / jnp.maximum(usual[0], 1e-3), (basis - usual)[:, 1:]
    if patterns.size:
        covariance = matmul(share * patterns.T, patterns)
        ridge = (1e-3 * jnp.trace(covariance) + 1e-12) * jnp.eye(len(covariance), dtype=basis.dtype)
        factor = lax.linalg.cholesky(covariance + ridge, symmetrize_input=False)
        patterns = lax.linalg.triangular_solve(factor, patterns, lower=True, transpose_a=True)
    return jnp.concatenate([gains, patterns], 1)


def relative_patterns(images: Array) -> Array:
    """The patterns as factors on the background, which is how light acts."""
    return images[1:] / (jnp.maximum(images[0], 0) + DARK)


def fit_images(clip: grid.Thumbnails, weights: Visibility, basis: Array) -> Array:
    """Each cell's weighted least-squares fit.

    Where a cell is seldom seen in some light, its patterns lean on those of the cells around it.
    That lights the scene behind a parked car, and lets the fit spread into a lamp's whole pool.
    """
    count, rank = basis.shape
    lean = 4 + 0.03 * count
    gram = einsum("tkl,tij->klij", basis[:, :, None] * basis[:, None], weights)
    gram += np.diag([0] + [lean] * (rank - 1)).astype(clip.dtype)[..., None, None]
    moments = einsum("tk,tcij->kcij", basis, weights[:, None] * clip)

    def solve(_: int, images: Array) -> Array:
        around = grid.blur(relative_patterns(images), 5) * jnp.maximum(images[0], 0)
        return solve_positive(gram, moments.at[1:].add(lean * around))

    return lax.fori_loop(0, 12 if rank > 1 else 1, solve, jnp.zeros_like(moments))


def refit(
    clip: grid.Thumbnails, stillness: Visibility, model: Subspace, *, adapt: bool
) -> tuple[Subspace, Visibility]:
    """One round: the weights, the spread, the images and then, if it may adapt, the basis."""
    behind = fitted(model)
    weights = stillness * agreement(clip, behind, tolerance(model))
    spread = grid.blur((weights * _grain(clip, behind)).sum(0) / weights.sum(0), 1)
    basis = normalise(model, weights)
    model = Subspace(basis, fit_images(clip, weights, basis), spread)
    if adapt:
        model = Subspace(fit_basis(clip, weights, model), model.images, spread)
    return model, weights


def track(clip: grid.Thumbnails, gains: Array, model: Subspace) -> Array:
    """The basis rows of other frames of the scene, from a guess at their exposure."""

    def improve(basis: Array, slack: Array) -> tuple[Array, None]:
        moved = Subspace(basis, model.images, model.spread)
        weights = agreement(clip, fitted(moved), slack * tolerance(model))
        return fit_basis(clip, weights, moved), None

    # The patterns start at 0 and may be far off, so the first rounds are lenient.
    basis = jnp.zeros((len(clip), len(model.images)), clip.dtype).at[:, 0].set(gains)
    return lax.scan(improve, basis, jnp.array([3, 2, 1.5, 1, 1], clip.dtype))[0]


def _grain(first: Array, second: Array) -> Array:
    """The fine-grained part of a difference, which is where noise, ripples and jitter lie.

    Were broad differences counted too, the spread would creep up until it let in the foreground.
    """
    grey = grid.channel_mean(first) - grid.channel_mean(second)
    return jnp.abs(grey - grid.blur(grey, 1))
