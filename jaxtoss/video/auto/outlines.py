"""A mask at full size from that of a reduced frame, each of whose pixels is a cell of the frame.

Only two kinds of cell are looked at closely: those on an outline, and those that differ as much
as a bold speck of a few pixels would make them.
"""

import operator

import numpy as np

from jaxtoss._numerics import warping
from jaxtoss._numerics.namespace import Tensor, namespace
from jaxtoss.video.auto import grid
from jaxtoss.video.auto.levels import DARK, Levels
from jaxtoss.video.auto.masks import Verdict
from jaxtoss.video.auto.sampling import side_for
from jaxtoss.video.auto.stages import updated

SPECK = 3
"""The fewest pixels of one cell that make an object."""


def at_full_size(
    verdict: Verdict,
    frame: Tensor,
    behind: grid.Picture,
    scene: grid.Picture,
    to_scene: warping.Homography | None,
    levels: Levels,
) -> Tensor:
    """The mask of a (height, width, channels) frame.

    `behind` is the reduced frame's background, which lends its light to the `scene` at full size.
    """
    xp, (mask, difference, sigma, edge, seed, least) = namespace(frame), verdict
    side = side_for(frame.shape)
    near = grid.around(mask, operator.or_)
    # Noise and the slip of edges are greater in single pixels.
    bold = seed + side * sigma
    examined = near & ~grid.around(mask, operator.and_)
    examined |= ~near & (difference > sigma + SPECK / side**2 * bold)
    cells = np.nonzero(examined) if xp is np else tuple(np.indices(mask.shape).reshape(2, -1))
    y, x = (side * n + k[..., None] for n, k in zip(cells, np.indices((side, side)), strict=True))
    pixels = levels.shares(xp.moveaxis(frame[y, x], -1, 0))
    if to_scene is None:
        usual = scene[:, y, x]
    else:
        usual = warping.sample(scene, to_scene, x.astype(scene.dtype), y.astype(scene.dtype))[0]
    mean, lit = usual.mean((1, 2), keepdims=True), behind[:, None, None, *cells]
    gain = ((lit + DARK) / (abs(mean) + DARK)).clip(0, 3)
    apart = pixels - lit - gain * (usual - mean)
    grey = grid.channel_mean(apart, 0)
    plain = abs(grey) + grid.channel_mean(abs(apart - grey), 0)

    # Beside a mask, a cell whose difference is light adds nothing to it.
    unexplained = 2 * difference[cells] > plain.mean((0, 1))
    beside = unexplained & (plain > xp.maximum(edge, least)[cells])
    speck = plain > bold[cells]
    speck &= speck.sum((0, 1)) >= SPECK
    found = xp.where(mask[cells], plain > least[cells], xp.where(near[cells], beside, speck))
    found = xp.where(examined[cells], found, mask[cells])
    return updated(grid.repeated(mask, side, frame.shape[:2]), (y, x), found)
