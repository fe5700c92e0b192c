"""A first background: for each block, the moment at which it shows the scene behind.

The choice is a Markov random field. A candidate pays for moving, for owning an outline that the
other candidates lack, for never coming back, a little for being rare, and for the seams with its
neighbours. Seams make an object stay or go as a whole, so its rim decides for its inside too.
"""

from collections.abc import Callable

import numpy as np

from jaxtoss._numerics.branches import repeat
from jaxtoss._numerics.namespace import Tensor, at_least, namespace
from jaxtoss.video.auto import grid
from jaxtoss.video.auto.levels import DARK
from jaxtoss.video.auto.stages import each, indices

CANDIDATES = 32
"""For each block: its stillest moment in each of this many stretches of the clip."""
LAGS = (1, 3, 9)
"""In frames. The longer ones show what sways or creeps."""
CONTRAST = 0.045
"""The difference, between square roots of shares of white, at which two cells start to differ."""
OUTLINE, VISIT, RARITY, SEAM = 90.0, 1.5, 0.2, 3.0
"""The price of each cue; that of motion is 1."""
BURST, BURST_RARITY = 20, 15.0
"""Up to this many hand-held photos show little of motion or outlines, so rarity costs more."""
SWEEPS = 30
"""Of belief propagation: enough for a message to cross the grid."""
CALM = 0.1
"""Motion, on its scale from 0 to 1, that noise alone may cause."""
UNKNOWN = 0.5
"""The motion of a block that the frames before and after do not show."""

CandidatePatches = Tensor
"""(channels, candidates, down, across, sides, blocks): each candidate's patch four times, turned so
that its top, right, bottom or left side is up."""


def mosaic(
    clip: grid.Thumbnails, covered: grid.Shown, moving: Tensor
) -> tuple[grid.Picture, Tensor]:
    """The background of a clip whose exposure is even and whose white is 1, and its stillness.

    Stillness is near 1 where a cell moves no more than the chosen background does there.
    """
    xp = namespace(clip)
    count, channels, rows, columns = clip.shape
    blocks = rows // grid.BLOCK, columns // grid.BLOCK
    # The square root evens out photon noise, and lets dark things be seen to move.
    clip = xp.sqrt(at_least(clip, 0) + DARK)
    # At the rim of what the camera saw, a frame need not show all of a block.
    shown = grid.patch_means(covered.astype(clip.dtype))
    shown = (shown + 0.01 >= 0.6 * (shown.max(0) + 0.01)) & covered.any((1, 2), keepdims=True)
    motion = _motion(clip, shown)
    moments = grid.best_of_stretches(-motion, shown, CANDIDATES).reshape(-1, blocks[0] * blocks[1])
    least_motion = xp.take_along_axis(motion.reshape(count, -1), moments, 0)

    cells = grid.patch_cells(rows, columns)
    turned = np.stack([np.rot90(cells, turns) for turns in range(4)], 2)
    places = moments[:, None, None, None] * (channels * rows * columns) + turned
    patches = xp.stack(
        [xp.take(clip.ravel(), places + k * rows * columns, mode="clip") for k in range(channels)]
    )
    neighbours = _neighbours(*blocks)
    rarity = xp.where(moving & (count <= BURST), BURST_RARITY, RARITY).astype(clip.dtype)
    choice = _cheapest_labels(
        least_motion + _appearance_cost(patches, rarity) + VISIT / _visits(patches[..., 0, :]),
        _seam_cost(patches, neighbours),
        neighbours,
    )

    moment = moments[choice, np.arange(len(choice))].reshape(1, *blocks)
    calm = xp.take_along_axis(motion, moment, 0) + CALM
    stillness = grid.enlarge(1 / (1 + (motion / (2 * calm)) ** 2), (rows, columns))
    moment = moment.repeat(grid.BLOCK, 1).repeat(grid.BLOCK, 2)
    return xp.take_along_axis(clip, moment[None], 0)[0] ** 2 - DARK, stillness


def _motion(clip: grid.Thumbnails, shown: Tensor) -> Tensor:
    """How much each block changes, from 0 to 1, averaged over the lags that the clip allows."""
    xp = namespace(clip)
    count = len(clip)
    lags = np.array([lag for lag in LAGS if lag == 1 or 8 * lag < count])[:, None]
    now = np.arange(count)

    def change(later: Tensor) -> Tensor:
        distance = grid.distance(clip[later], clip)
        size = grid.patch_means(grid.saturate(distance, CONTRAST / 2))
        return xp.where(shown & shown[later], size, np.nan)

    changes = each(change, xp.asarray(np.minimum(now + lags, count - 1)))
    which = np.arange(len(lags))[:, None]
    after = changes[which, np.where(now + lags < count, now, now - lags).clip(0)]
    before = changes[which, np.where(now >= lags, now - lags, now)]
    before, after = (
        xp.nan_to_num(xp.where(xp.isnan(one), other, one), nan=UNKNOWN)
        for one, other in ((before, after), (after, before))
    )
    # Background that has just been uncovered is still on one side only.
    return (xp.minimum(before, after) / 2 + (before + after) / 4).mean(0)


def _appearance_cost(patches: CandidatePatches, rarity: Tensor) -> Tensor:
    """The price of outlines and of rarity, against all other candidates.

    Where two candidates agree on two cells in a row and differ beyond them, something ends there.
    The one with the stronger edge at that place holds it, and is in front.
    """
    xp = namespace(patches)
    patches = patches[:, :, :, 1:-1].copy()
    edges = grid.saturate(grid.distance(patches[:, :, 3:], patches[:, :, 1:-2], 0), CONTRAST)

    def cost(other: Tensor) -> Tensor:
        distance = (grid.distance(patches, patches[:, other, None], 0) / CONTRAST) ** 2
        agree = xp.exp(-4 * (distance[:, :-3] + distance[:, 1:-2]).clip(0, 8))
        differ = grid.saturate(distance[:, 3:], 1)
        return differ * (OUTLINE * agree * (edges - edges[other]) + rarity)

    return _fold(xp.add, cost, len(edges), edges).mean((1, 2, 3)) / len(edges)


def _visits(patches: Tensor) -> Tensor:
    """How many separate times each candidate is seen. The scene comes back, and exactly."""

    def likeness(other: Tensor) -> Tensor:
        distance = grid.distance(patches, patches[:, other, None], 0).mean((1, 2))
        return 1 / (1 + (3 * distance / CONTRAST) ** 4)

    alike = each(likeness, indices(patches.shape[1], patches))
    return at_least(alike[0] ** 2 + (at_least(alike[1:] - alike[:-1], 0) ** 2).sum(0), 1)


def _neighbours(rows: int, columns: int) -> np.ndarray:
    """For each side of each block, the flat index of the (side, block) that faces it, or -1."""
    index = np.arange(4 * rows * columns, dtype=np.int32).reshape(4, rows, columns)
    top, right, bottom, left = np.pad(index, ((0, 0), (1, 1), (1, 1)), constant_values=-1)
    facing = bottom[:-2, 1:-1], left[1:-1, 2:], top[2:, 1:-1], right[1:-1, :-2]
    return np.stack(facing).reshape(4, -1)


def _seam_cost(patches: CandidatePatches, neighbours: np.ndarray) -> Tensor:
    """How much two candidates of adjacent blocks differ on the cells that their patches share."""
    xp, own = namespace(patches), patches[:, :, :2]
    other = xp.take(own.reshape(*own.shape[:4], -1)[:, :, ::-1, ::-1], neighbours, -1, mode="clip")
    channels, count, down, across, *edges = own.shape
    own, other = (x.reshape(channels, count, down * across, *edges) for x in (own, other))

    def cost(cell: Tensor) -> Tensor:
        distance = grid.distance(own[:, :, None, cell], other[:, None, :, cell], 0)
        return SEAM / (down * across) * grid.saturate(distance, CONTRAST)

    return _fold(xp.add, cost, down * across, own)


def _cheapest_labels(own: Tensor, pairs: Tensor, neighbours: np.ndarray) -> Tensor:
    """Minimise own costs plus those of pairs of neighbours, by min-sum belief propagation.

    Beliefs are discounted, as in tree-reweighted message passing, since a grid is full of loops
    that would count the same evidence again.
    """
    xp = namespace(own)

    def sweep(_: Tensor, received: Tensor) -> Tensor:
        beliefs = 0.75 * (own + received.sum(1))[:, None] - received
        sent = _fold(xp.minimum, lambda k: beliefs[k] + pairs[k], len(own), own)
        sent = sent.reshape(len(own), -1)
        fresh = xp.where(
            neighbours >= 0, xp.take(sent - sent.min(0), neighbours, 1, mode="clip"), 0
        )
        return 0.3 * received + 0.7 * fresh

    received = repeat(SWEEPS, sweep, xp.zeros_like(pairs[0]), own)
    return (own + received.sum(1)).argmin(0)


def _fold(combine: Callable, term: Callable[[Tensor], Tensor], count: int, data: Tensor) -> Tensor:
    """The sum or the least of `count` terms, of which only one is held at a time."""
    return repeat(count - 1, lambda k, so_far: combine(so_far, term(k + 1)), term(0), data)
