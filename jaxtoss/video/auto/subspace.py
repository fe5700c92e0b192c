"""The TOSS along time, on the grid, under weights that say where the scene is seen.

    X = A ×₁ U + X₋,    (U, A) = argmin Σₜₚ wₜₚ · ‖Xₜₚ − Σₖ Uₜₖ Aₖₚ‖² + λ Σₖ₌₁ ‖Aₖ − Āₖ‖²

U is the `basis` and A the `images`. A₀ is the background and column 0 its exposure. The others are
patterns of changing light, with columns of mean square 1, and Āₖ is what the cells around suggest.
The weight w is a cell's stillness times its agreement with the fit, so the orthogonal part X₋
keeps the foreground. One step updates w, A and U in turn.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxtoss._numerics.branches import repeat
from jaxtoss._numerics.elimination import solve_positive
from jaxtoss._numerics.linalg import inverse_root
from jaxtoss._numerics.namespace import Tensor, at_least, dot, namespace
from jaxtoss.video.auto import exposure, grid
from jaxtoss.video.auto.levels import DARK
from jaxtoss.video.auto.mosaic import mosaic
from jaxtoss.video.auto.stages import updated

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

Visibility = Tensor
"""(frames, rows, columns)."""
Basis = Tensor
"""(frames, rank)."""
Images = Tensor
"""(rank, channels, rows, columns)."""


class Subspace(NamedTuple):
    """The model of a clip of thumbnails."""

    basis: Basis
    images: Images
    spread: Tensor
    """The mean fine-grained deviation of what is visible: noise, ripples, jitter."""


class Known(NamedTuple):
    """A background that the user gives, and where it has values."""

    picture: grid.Picture
    inside: Tensor


def start(
    clip: grid.Thumbnails,
    covered: grid.Shown,
    known: Known | None,
    adaptation: int,
    moving: Tensor,
) -> tuple[Subspace, Visibility]:
    """The mosaic or the known background under each frame's exposure, and the cells' stillness."""
    xp = namespace(clip)
    gains, response = xp.ones_like(clip[:, :, 0, 0]), xp.ones_like(clip[0, 0])
    bands = exposure.bands(clip, covered) if adaptation > 2 else xp.ones_like(clip[:, 0, :, 0])
    even = clip / bands[:, None, :, None]
    if adaptation and known:
        gains *= exposure.exposures_against(even, covered & known.inside, known.picture)[:, None]
    elif adaptation:
        gains = exposure.exposures(even, covered)
    if adaptation > 1:
        response = exposure.response(even, covered, gains.mean(1))
    even /= exposure.light(gains[..., None, None], response)
    picture, stillness = mosaic(even, covered, moving)
    if known:
        picture = xp.where(known.inside, known.picture, picture)
    basis, images = _first_factors(picture, gains.mean(1), response, bands, max(adaptation, 1))
    # Cells that no frame shows take what the frames' borders hold.
    stillness *= covered.astype(clip.dtype) + 1e-3
    return Subspace(basis, images, _first_spread(clip, covered)), stillness


def refit(
    clip: grid.Thumbnails, stillness: Visibility, model: Subspace, known: Known | None, adapt: bool
) -> tuple[Subspace, Visibility]:
    """One step: the weights, the spread, the images and then, if it may adapt, the basis."""
    behind = dominant(model.basis, model.images)
    weights = stillness * agreement(clip, behind, tolerance(model))
    # What is known need never be seen, and what hides it is no grain of its own.
    seen = weights.sum(0) + (0 if known is None else 0.1 * known.inside.astype(clip.dtype))
    spread = grid.blur((weights * _grain(clip, behind)).sum(0) / seen, 1)
    basis = _normalise(model, weights, recentre=known is None)
    model = Subspace(basis, _fit_images(clip, weights, basis, known), spread)
    if adapt:
        model = Subspace(_fit_basis(clip, weights, model), model.images, spread)
    return model, weights


def dominant(basis: Basis, images: Images) -> grid.Thumbnails:
    """A ×₁ U: the background of each frame."""
    flat = images.reshape(len(images), math.prod(images.shape[1:]))
    return dot(basis, flat).reshape(*basis.shape[:-1], *images.shape[1:])


def least_difference(picture: Tensor) -> Tensor:
    """The least change of a picture that matters. Like photon noise, it grows with the light."""
    return FLOOR * (2 * (at_least(grid.channel_mean(picture), 0) + DARK)) ** 0.5


def tolerance(model: Subspace) -> Tensor:
    """The deviation at which a cell stops agreeing."""
    return least_difference(model.images[0]) + REACH * model.spread


def agreement(clip: grid.Thumbnails, behind: grid.Thumbnails, tolerance: Tensor) -> Visibility:
    """Near 1 where a cell and those around it agree with the model, and never quite 0."""
    xp = namespace(clip)
    excess = (grid.distance(clip, behind) / tolerance) ** 2
    disagreement = grid.blur(excess.clip(0, 6), 1)
    return xp.exp(-(disagreement**2)) + 1e-6 / (1 + excess)


def relative_patterns(images: Tensor) -> Tensor:
    """The patterns as factors on the background, which is how light acts."""
    return images[1:] / (at_least(images[0], 0) + DARK)


def normal_equations(clip: Tensor, weights: Tensor, basis: Basis) -> tuple[Tensor, Tensor]:
    """UᵀWU and UᵀWX of every cell or pixel."""
    pairs = (basis[:, :, None] * basis[:, None]).reshape(len(basis), -1)
    gram, moments = dominant(pairs.T, weights), dominant(basis.T, weights[:, None] * clip)
    return gram.reshape(len(moments), len(moments), *weights.shape[1:]), moments


def with_known(gram: Tensor, moments: Tensor, known: Known | None) -> tuple[Tensor, Tensor]:
    """The normal equations, with A₀ held to a known background."""
    if known is None:
        return gram, moments
    weight = known.inside * (CERTAIN * (1 + gram[0, 0]))
    gram = updated(gram, (0, 0), gram[0, 0] + weight)
    return gram, updated(moments, 0, moments[0] + weight * known.picture)


def project(frame: grid.Picture, covered: Tensor, model: Subspace, guess: Tensor) -> tuple:
    """The row of U for another frame of the scene, and the share of it that agrees with that."""
    # The patterns may start far off, so the first rounds are lenient.
    slack = namespace(frame).array([6, 3, 1.5, 1, 1], frame.dtype)
    clip, covered, usual = frame[None], covered[None], tolerance(model)

    def improve(index: Tensor, carry: tuple[Basis, Visibility]) -> tuple[Basis, Visibility]:
        weights = covered * agreement(clip, dominant(carry[0], model.images), slack[index] * usual)
        return _fit_basis(clip, weights, model._replace(basis=carry[0])), weights

    basis = (
        guess * exposure.exposures_against(clip, covered, dominant(guess, model.images))[:, None]
    )
    basis, weights = repeat(len(slack), improve, (basis, 0 * clip[:, 0]), clip)
    return basis[0], weights.sum() / (covered.sum(dtype=clip.dtype) + 1)


def _first_factors(
    picture: grid.Picture, gains: Tensor, response: Tensor, bands: Tensor, rank: int
) -> tuple[Basis, Images]:
    """The light 1 + β(g − 1) as g + (g − 1)(β − 1), and slow cosines to learn patterns from.

    Rolling bands take two patterns, a sine and a cosine: each is the strongest profile left.
    """
    xp = namespace(picture)
    time = (np.arange(len(gains)) + 0.5) / len(gains)
    cosines = np.cos(np.pi * np.outer(np.arange(max(rank, 2)), time)).astype(gains.dtype)
    first = gains - 1 + exposure.VOTE_WIDTH * cosines[1]
    columns = [gains, first, *(first.std() * cosine for cosine in cosines[2:])]
    images = [picture, (response - 1) * picture, *[0 * picture] * (rank - 2)]
    left, banded = bands - 1, (bands != 1).any()
    for k in (1, 2) if rank > 2 else ():
        profile = left[(left**2).sum(1).argmax()]
        column = dot(left, profile) / ((profile**2).sum() + 1e-12)
        left = left - column[:, None] * profile
        columns[k] = xp.where(banded, gains * column, columns[k])
        images[k] = xp.where(banded, profile[:, None] * picture, images[k])
    return xp.stack(columns[:rank], 1), xp.stack(images[:rank])


def _first_spread(clip: grid.Thumbnails, covered: grid.Shown) -> Tensor:
    """The noise of single frames. Were the spread to start below it, none would ever agree."""
    xp = namespace(clip)
    now = grid.spaced_among(updated(covered.any((1, 2)), -1, False), 32)
    flicker = _grain(clip[xp.minimum(now + 1, len(clip) - 1)], clip[now])
    return xp.full(clip.shape[2:], xp.maximum(grid.patch_means(flicker).min(0).mean(), FLOOR / 2))


def _fit_basis(clip: grid.Thumbnails, weights: Visibility, model: Subspace) -> Basis:
    """Each frame's weighted least-squares coordinates. A hidden frame keeps its exposure."""
    weights = weights / tolerance(model) ** 2
    products = grid.channel_mean(model.images[:, None] * model.images)
    rank, flat = len(products), (len(clip), -1)
    gram = dot(products.reshape(rank**2, -1), weights.reshape(flat).T).reshape(rank, rank, -1)
    weighted = (weights[:, None] * clip).reshape(flat)
    moments = dot(model.images.reshape(rank, -1), weighted.T) / clip.shape[1]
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
    flat = model.images.reshape(len(model.images), -1)
    xp, gram = namespace(weights), dot(flat, flat.T) / flat.shape[1]

    def weiszfeld(index: Tensor, centre: Tensor) -> Tensor:
        squares = (dot(basis - centre, gram) * (basis - centre)).sum(1)
        pull = share**2 / xp.sqrt(xp.abs(squares) * (index > 0) + SAME_LIGHT**2)
        return dot(pull, basis) / pull.sum()

    if recentre:
        usual = repeat(20, weiszfeld, basis[0], weights)
        basis = updated(basis - usual, np.s_[:, 0], basis[:, 0] / xp.maximum(usual[0], DARK))
    gains, patterns = basis[:, :1], basis[:, 1:]
    if patterns.size:
        covariance = dot(share * patterns.T, patterns)
        ridge = (1e-3 * xp.trace(covariance) + 1e-12) * xp.eye(len(covariance), dtype=basis.dtype)
        patterns = dot(patterns, inverse_root(covariance + ridge).T)
    return xp.concatenate([gains, patterns], 1)


def _fit_images(
    clip: grid.Thumbnails, weights: Visibility, basis: Basis, known: Known | None
) -> Images:
    """Each cell's weighted least-squares fit.

    Where a cell is seldom seen in some light, its patterns follow those of the cells around it.
    That lights the scene behind a parked car, and lets the fit spread into a lamp's whole pool.
    """
    xp = namespace(clip)
    rank = basis.shape[1]
    coupling = COUPLING[0] + COUPLING[1] * (weights.max((1, 2)) > 0).sum(dtype=clip.dtype)
    gram, moments = with_known(*normal_equations(clip, weights, basis), known)
    ridge = xp.where(np.arange(rank) > 0, coupling, 1e-20)
    gram += xp.diag(ridge)[..., None, None]

    def solve(_: Tensor, images: Images) -> Images:
        around = grid.blur(relative_patterns(images), 5) * xp.maximum(images[0], 0)
        return solve_positive(gram, updated(moments, np.s_[1:], moments[1:] + coupling * around))

    return repeat(12 if rank > 1 else 1, solve, xp.zeros_like(moments), gram)


def _grain(first: Tensor, second: Tensor) -> Tensor:
    """The fine-grained part of a difference, which is where noise, ripples and jitter lie.

    Were broad differences counted too, the spread would creep up until it let in the foreground.
    """
    grey = grid.channel_mean(first - second)
    return abs(grey - grid.blur(grey, 1))
