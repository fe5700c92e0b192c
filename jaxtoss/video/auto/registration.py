"""The homography between two pictures, whatever their light and whatever moves in front.

Both are cut into tiles, and a tile counts only if its texture is found in the other picture.

1. Coarse. Phase correlation gives each tile's shift. Every pair of tiles proposes a similarity,
   and the one that most tiles agree with wins.
2. Fine. With f and k the two tiles at zero mean and unit norm, J = Σ ∇k ∇kᵀ and b = Σ ∇k (f − k),
   Gauss-Newton steps δ on the homography minimise Σ_tiles w · (Aδ − J⁻¹b)ᵀ J (Aδ − J⁻¹b), where
   Aδ is how far δ moves the tile. The weight w falls as the tile's own shift departs from that.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxtoss._numerics import warping
from jaxtoss._numerics.branches import choose, repeat
from jaxtoss._numerics.elimination import solve_positive
from jaxtoss._numerics.namespace import Tensor, dot, gram, last_sum, namespace
from jaxtoss._numerics.warping import Homography, compose
from jaxtoss.video.auto import grid
from jaxtoss.video.auto.levels import Levels
from jaxtoss.video.auto.sampling import side_for
from jaxtoss.video.auto.stages import each

COARSE_PIXELS = 20_000
"""The most pixels of the pictures that the coarse step sees."""
FAINT = 0.002
"""Texture below this share of white is taken for noise."""
ALIKE = 0.75
"""The correlation from which two tiles show the same thing."""
CORNER = 0.08
"""The least det J / (tr J)² of a tile that fixes a place; an edge has 0, and a dot 1/4."""
SLACK = 0.3
"""In fine pixels: how far a tile of the scene may be from where the homography puts it."""
RIGIDITY = 3.0
"""The price of shear and perspective, in tiles, which holds them where few tiles are seen."""
QUORUM, BREADTH = 0.06, 0.21
"""A match needs this share of the tiles, with this deviation of their places along one axis, as a
share of the picture's longer side. So one animal in a blank arena is not taken for the scene."""

Grey = Tensor
"""A reduced frame in grey."""


class Match(NamedTuple):
    """The map from a frame to a key, and the share of the tiles that bear it out."""

    homography: Homography
    support: Tensor
    """0 if the frame was not found; the map is then the guess."""
    shift: Tensor
    """How far the map moves those tiles, in pixels. Far from them it is less sure."""


class Texture(NamedTuple):
    """Flat tiles at zero mean and unit norm, their gradients (x, y), and J as (xx, xy, yy)."""

    values: Tensor
    gradients: Tensor
    structure: Tensor

    @property
    def cornered(self) -> Tensor:
        """Whether a tile has texture, and in both directions."""
        xx, xy, yy = self.structure
        return (xx * yy - xy**2 > CORNER * (xx + yy) ** 2) & ((self.values**2).sum(-1) > ALIKE)

    def slip(self, pull: Tensor) -> Tensor:
        """√(bᵀJ⁻¹b / tr J) for b = `pull`: a tile's shift in pixels, across its edges only."""
        xx, xy, yy = self.structure
        ridge = 0.01 * (xx + yy) + 1e-6
        xx, yy = xx + ridge, yy + ridge
        energy = yy * pull[0] ** 2 - 2 * xy * pull[0] * pull[1] + xx * pull[1] ** 2
        return (abs(energy) / ((xx * yy - xy**2) * (xx + yy))) ** 0.5


def in_grey(frame: Tensor, levels: Levels) -> Grey:
    """The frame as registration sees it."""
    return grid.channel_mean(levels.tamed(frame))


def tile_side(shape: tuple[int, ...]) -> int:
    """The side of a fine tile, in a grey frame of this shape."""
    return int(np.clip(min(shape) // 6, 6, 16))


def unit_tiles(tiles: Tensor) -> tuple[Tensor, Tensor]:
    """Tiles less a rim of one pixel, flat and at zero mean and unit norm; and their scales."""
    values = _centred(tiles[..., 1:-1, 1:-1])
    scale = (last_sum(values**2) + values.shape[-1] * FAINT**2) ** -0.5
    return values * scale, scale


def texture(tiles: Tensor) -> Texture:
    """The texture of (*batch, tiles, side, side)."""
    xp, (values, scale) = namespace(tiles), unit_tiles(tiles)
    across = _centred(tiles[..., 1:-1, 2:] - tiles[..., 1:-1, :-2]) / 2
    down = _centred(tiles[..., 2:, 1:-1] - tiles[..., :-2, 1:-1]) / 2
    # A shift that only scales a tile looks like a change of exposure, and tells nothing.
    x, y = (scale * (g - values * last_sum(g * values)) for g in (across, down))
    return Texture(values, xp.stack([x, y]), xp.stack([p.sum(-1) for p in (x * x, x * y, y * y)]))


def cut(image: Tensor, side: int, most: int) -> tuple[Tensor, np.ndarray]:
    """Up to `most` tiles each way, spread over the image, and the (x, y) of their centres."""
    counts = (min(most, 2 * size // side - 1) for size in image.shape)
    top, left = (grid.spaced(n - side + 1, k) for n, k in zip(image.shape, counts, strict=True))
    starts = np.stack(np.meshgrid(left, top), -1).reshape(-1, 2)
    square = np.arange(side)[:, None] * image.shape[1] + np.arange(side)
    places = (starts[:, 1] * image.shape[1] + starts[:, 0])[:, None, None] + square
    tiles = namespace(image).take(image.ravel(), places.astype(np.int32), mode="clip")
    return tiles, starts + (side - 1) / 2


def register(key: Tensor, frame: Grey, guess: Homography) -> Match:
    """Find a grey frame in `key`, a grey picture of any size at about its scale."""
    side = side_for(frame.shape, COARSE_PIXELS)
    to_fine = warping.from_cells(side, frame.dtype)
    coarse = _search(
        even_contrast(grid.pool(key, side)),
        even_contrast(grid.pool(frame, side)),
        warping.conjugate(guess, warping.invert(to_fine)),
    )
    match = refine(key, frame, warping.conjugate(coarse, to_fine))
    return match._replace(homography=choose(match.support > 0, match.homography, guess))


def correlate(first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """The shift s = (x, y) at which first(p) is most like second(p + s), and the peak's height."""
    xp = namespace(first)
    height, width = first.shape[-2:]
    window = np.outer(np.hanning(height + 2)[1:-1], np.hanning(width + 2)[1:-1]).astype(first.dtype)

    def phases(image: Tensor) -> Tensor:
        spectrum = xp.fft.rfft2((image - image.mean((-2, -1), keepdims=True)) * window)
        size = xp.abs(spectrum)
        # The floor keeps noise from being whitened into a texture.
        floor = 0.5 * size.mean((-2, -1), keepdims=True) + FAINT * math.sqrt(height * width)
        return spectrum / (size + floor)

    surface = xp.fft.irfft2(phases(second) * phases(first).conj(), (height, width))
    surface = surface.reshape(*surface.shape[:-2], -1)
    row, column = xp.divmod(surface.argmax(-1), width)
    rows, columns = np.array([[0, 0, 0, -1, 1], [0, -1, 1, 0, 0]], np.int32)
    around = (row[..., None] + rows) % height * width + (column[..., None] + columns) % width
    peak, left, right, above, below = xp.take_along_axis(surface, around, -1).T

    def vertex(index: Tensor, size: int, before: Tensor, after: Tensor) -> Tensor:
        whole = ((index + size // 2) % size - size // 2).astype(peak.dtype)
        return whole + (after - before) / (2 * (2 * peak - before - after) + 1e-9)

    return xp.stack(
        [vertex(column, width, left, right), vertex(row, height, above, below)], -1
    ), peak


def _centred(tiles: Tensor) -> Tensor:
    flat = tiles.reshape(*tiles.shape[:-2], -1)
    return flat - last_sum(flat) / flat.shape[-1]


def even_contrast(image: Tensor) -> Tensor:
    """The detail at one contrast everywhere, so that bold foreground has no greater say."""
    detail = image - grid.blur(image, 2)
    return detail / (grid.blur(detail**2, 2) + (2 * FAINT) ** 2) ** 0.5


def _search(key: Tensor, frame: Tensor, guess: Homography) -> Homography:
    """The coarse step, from the guess and from the guess moved by the shift of the whole."""
    xp = namespace(key)
    side = min(32, min(frame.shape) // 2)
    tiles, centres = cut(frame, side, 8)
    places = (centres[:, 0] + 1j * centres[:, 1]).astype(np.result_type(frame.dtype, 1j))
    first, second = np.nonzero(np.triu(np.abs(places[:, None] - places) >= side))

    def attempt(start: Homography) -> tuple[Homography, Tensor]:
        shifts, peaks = correlate(tiles, cut(warping.warp(key, start, frame.shape)[0], side, 8)[0])
        shifts, certainty = shifts[:, 0] + 1j * shifts[:, 1], grid.saturate(peaks**2, 0.1**2)
        # As complex numbers, a similarity shifts z by a·z + b. The first proposal is to stay.
        a = (shifts[first] - shifts[second]) / (places[first] - places[second])
        a, b = (xp.pad(z, (1, 0)) for z in (a, shifts[first] - a * places[first]))
        misses = a[:, None] * places + b[:, None] - shifts
        votes = certainty * xp.exp(-(misses.real**2 + misses.imag**2).clip(0, 30))
        totals = votes.sum(1) + np.eye(1, len(a), dtype=frame.dtype)[0] / 2
        weights = votes[totals.argmax()] + 1e-9
        centre, b = ((weights * z).sum() / weights.sum() for z in (places, shifts))
        arms = places - centre
        a = (weights * arms.conj() * (shifts - b)).sum() / (
            (weights * xp.abs(arms) ** 2).sum() + side
        )
        b -= a * centre
        step = xp.stack([a.real, -a.imag, b.real, a.imag, a.real, b.imag, 0 * b.real, 0 * b.real])
        return compose(start, warping.near_identity(step)), totals.max()

    shift = correlate(frame, warping.warp(key, guess, frame.shape)[0])[0]
    moved = compose(guess, warping.scaling(1, shift, frame.dtype))
    found, totals = each(attempt, xp.stack([guess, moved]))
    return found[totals.argmax()]


def refine(key: Tensor, frame: Grey, start: Homography, rounds: int = 4) -> Match:
    """The fine step alone, for a start within a pixel or two. If that fails, it stays."""
    xp = namespace(key)
    side, dtype = tile_side(frame.shape) + 2, frame.dtype
    tiles, centres = cut(grid.smooth(frame), side, 14)
    key, offsets = grid.smooth(key), np.arange(side) - (side - 1) / 2
    x, y = (xp.asarray(centres[:, k, None] + offsets, dtype) for k in range(2))
    own, centring = texture(tiles), warping.centring(frame.shape, dtype)
    places = warping.project(centring, centres)
    motion = warping.jacobian(places, places) / centring[0, 0]  # A, in pixels.
    xx, xy, yy = own.structure
    structure = xp.stack([xp.stack([xx, xy], -1), xp.stack([xy, yy], -1)], -1)
    stiffness = dot(structure, motion)  # J·A.
    # The four combinations of H's entries that a similarity leaves at 0.
    bends = np.zeros((4, 8), dtype)
    bends[[0, 0, 1, 1, 2, 3], [0, 4, 1, 3, 6, 7]] = 1, -1, 1, 1, 1, 1
    prior = RIGIDITY / 100 * bends.T @ bends / centring[0, 0] ** 2

    def gauss_newton(index: Tensor, carry: tuple[Homography, Tensor]) -> tuple[Homography, Tensor]:
        homography = carry[0]
        seen, inside = warping.sample(key, homography, x[:, None], y[:, :, None])
        other = unit_tiles(seen)[0]
        likeness = (own.values * other).sum(-1) * inside[:, :: side - 1, :: side - 1].all((1, 2))
        pull = -(own.gradients * other).sum(-1)
        certainty = xp.clip(likeness, 0, 1) ** 4 / (xx + yy + 1e-6)
        bent = warping.conjugate(homography, centring)
        bent = (bent / bent[2, 2]).ravel()[:8]

        def reweigh(round_: Tensor, step: Tensor) -> Tensor:
            slip = own.slip(pull - (stiffness * step).sum(-1).T)
            slack = xp.where(index + round_ == 0, 3 * SLACK, SLACK).astype(dtype)
            weights = certainty / (1 + (slip / slack) ** 2) ** 2
            normal = gram(weights[:, None, None] * motion, stiffness)
            right = gram(motion, (weights * pull).T[..., None])[:, 0] - (prior * bent).sum(1)
            damping = 0.01 * np.eye(8, dtype=dtype) / centring[0, 0] ** 2
            return solve_positive(normal + prior + damping, right[:, None])[:, 0]

        step = repeat(3, reweigh, xp.zeros(8, dtype), pull)
        update = warping.conjugate(warping.near_identity(step), warping.invert(centring))
        agree = own.cornered & (likeness > ALIKE) & (own.slip(pull) < 2 * SLACK)
        return compose(homography, update), agree

    nothing = xp.zeros(len(centres), bool)
    homography, agree = repeat(rounds, gauss_newton, (start, nothing), (key, frame))
    moves = xp.linalg.norm(warping.project(homography, centres) - centres.astype(dtype), axis=1)
    support = _support(agree, (centres / max(frame.shape)).astype(dtype))
    homography = xp.where(support > 0, homography / homography[2, 2], start)
    return Match(homography, support, (agree * moves).sum() / (agree.sum(dtype=dtype) + 1))


def _support(agree: Tensor, places: np.ndarray) -> Tensor:
    """The share of the tiles that agree, or 0 if they are too few or too close together."""
    xp = namespace(agree)
    count = agree.sum(dtype=places.dtype)
    weights = agree[:, None] / xp.maximum(count, 1)
    variance = (weights * places**2).sum(0) - (weights * places).sum(0) ** 2
    enough = (count >= max(4, QUORUM * len(places))) & (variance.max() > BREADTH**2)
    return xp.where(enough, count / len(places), 0)
