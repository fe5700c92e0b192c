"""Each frame's exposure gₜ, and how far each cell follows it, before any background is known.

Two patches with the same texture show the same thing, whatever their brightness. The ratio of
their means is then a vote on the ratio of the two exposures; foreground casts almost none. With
the votes' weights w, log g minimises Σ w · (log gₜ − log gₐ − vote)² over frames t and anchors a.
"""

import numpy as np

from jaxtoss._numerics.branches import repeat
from jaxtoss._numerics.elimination import solve_positive
from jaxtoss._numerics.namespace import Tensor, at_least, dot, namespace
from jaxtoss.video.auto import grid

ANCHORS = 12
"""The frames that all others are compared with."""
NOISE = 0.005
"""Texture fainter than this share of white is taken for noise."""
VOTE_WIDTH = 0.03
"""A vote this far from the consensus, in log exposure, counts half."""
RESPONSES = (1.0, 0.0, 0.5, 1.25)
"""How far a cell may follow the exposure: wholly, not at all as the sky does, or in between."""
BANDED, FLICKER = 0.35, 0.01
"""Bands must leave under the first share of a typical cell's change, which is over the second."""


def bands(clip: grid.Thumbnails, covered: grid.Shown) -> Tensor:
    """(frames, rows): the light of a flickering lamp under a rolling shutter, or else ones."""
    xp, frames = namespace(clip), grid.spaced_among(covered.any((1, 2)), 32)
    grey = at_least(grid.channel_mean(clip), 0) + NOISE
    ratios = grey / xp.median(grey[frames], 0)
    rows = xp.median(ratios, 2, keepdims=True)
    left, whole = (
        xp.median(abs(ratios[frames] / x[frames] - 1))
        for x in (rows, xp.median(rows, 1, keepdims=True))
    )
    found = (left < BANDED * whole) & (whole > FLICKER) & covered.any((1, 2))[:, None]
    return xp.where(found, rows[..., 0] / rows.mean(1), 1)


def exposures(clip: grid.Thumbnails, covered: grid.Shown) -> Tensor:
    """(frames, channels): gains with a mean of 1 over the scene's frames.

    Every frame is compared with a few anchor frames and not with the one before it, so errors do
    not add up and a stretch in which the scene is hidden does no harm.
    """
    xp, members = namespace(clip), covered.any((1, 2))
    anchors = grid.spaced_among(members, ANCHORS)
    certainty, brightness = _compare(clip, covered, anchors)
    theirs = brightness[anchors].mT.reshape(-1, clip.shape[1])

    def refit(index: Tensor, level: Tensor) -> Tensor:
        even = grid.channel_mean(brightness - level[..., None], 1)
        weights = _discount(certainty, (even[:, None] - even[anchors]) * (index > 0))
        links = weights.sum(-1)
        pulls = (weights.sum(1)[:, None] * brightness).sum(2)
        pulls -= dot(weights.reshape(len(clip), -1), theirs)
        among = links[anchors]
        level = solve_positive(xp.diag(1.0001 * among.sum(1)) - among, pulls[anchors])
        return (pulls + dot(links, level)) / links.sum(1, keepdims=True)

    gains = xp.exp(repeat(5, refit, xp.zeros_like(clip[:, :, 0, 0]), clip))
    return xp.where(members[:, None], gains / gains.mean(0, where=members[:, None]), 1)


def exposures_against(clip: grid.Thumbnails, covered: Tensor, picture: grid.Picture) -> Tensor:
    """The gain of each frame over a known background."""
    xp = namespace(clip)
    covered = xp.concatenate([xp.ones_like(covered[:1]), covered])
    certainty, brightness = _compare(xp.concatenate([picture[None], clip]), covered, np.array([0]))
    votes = grid.channel_mean(brightness[1:] - brightness[0], 1)

    def refit(index: Tensor, level: Tensor) -> Tensor:
        weights = _discount(certainty[1:, 0], (votes - level[:, None]) * (index > 0))
        return (weights * votes).sum(1) / weights.sum(1)

    return xp.exp(repeat(5, refit, xp.zeros_like(votes[:, 0]), clip))


def response(clip: grid.Thumbnails, covered: grid.Shown, gains: Tensor) -> Tensor:
    """β, such that a cell's light is 1 + β·(gₜ − 1): the one that keeps it the steadiest."""
    xp, frames = namespace(clip), grid.spaced_among(covered.any((1, 2)), 32)
    frames = frames[xp.argsort(gains[frames], stable=True)]
    choices = xp.array(RESPONSES, clip.dtype)
    grey = at_least(grid.channel_mean(clip[frames]), 0) + NOISE
    even = xp.log(grey / light(gains[frames, None, None], choices[:, None, None, None]))
    # Each frame is paired with one in quite another light.
    turn = len(frames) // 2
    both = covered[frames] & xp.roll(covered[frames], turn, 0)
    unrest = grid.saturate((even - xp.roll(even, turn, 1)) ** 2, (2 * VOTE_WIDTH) ** 2)
    # Unless another is clearly steadier, a cell follows the exposure.
    costs = grid.blur((both * unrest).mean(1), 1) - 0.1 * (choices[:, None, None] == 1)
    return choices[costs.argmin(0)]


def light(gains: Tensor, response: Tensor) -> Tensor:
    """1 + β·(g − 1), and never so little that dividing by it would blow up."""
    return namespace(gains).maximum(1 + response * (gains - 1), 0.5 * gains)


def _compare(clip: grid.Thumbnails, covered: grid.Shown, anchors: Tensor) -> tuple:
    """How alike each patch's texture is to the anchors', and its log brightness.

    They are (frames, anchors, blocks) and (frames, channels, blocks).
    """
    xp, cells = namespace(clip), grid.patch_cells(*clip.shape[2:]).reshape(grid.PATCH**2, -1)
    patches = xp.take(grid.channel_mean(clip).reshape(len(clip), -1), cells.T, 1, mode="clip")
    texture = patches - patches.mean(2, keepdims=True)
    texture /= xp.sqrt((texture**2 + NOISE**2).sum(2, keepdims=True))
    correlation = dot(texture.transpose(1, 0, 2), texture[anchors].transpose(1, 2, 0))
    brightness = xp.log(at_least(grid.patch_means(clip), 0) + NOISE)
    shown = grid.patch_means(covered.astype(clip.dtype)).reshape(len(clip), -1) > 0.99
    # The small floor leaves a scene with no texture to a plain majority of its blocks.
    certainty = xp.exp(16 * xp.log(at_least(correlation, 0.1))).transpose(1, 2, 0) + 1e-5
    certainty = certainty * (shown[:, None] & shown[anchors]) + 1e-12
    return certainty, brightness.reshape(*clip.shape[:2], -1)


def _discount(certainty: Tensor, error: Tensor) -> Tensor:
    return certainty / (1 + (error / VOTE_WIDTH) ** 2)
