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

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxtoss._numerics import warping
from jaxtoss._numerics.arrays import einsum
from jaxtoss._numerics.elimination import solve_positive
from jaxtoss._numerics.platforms import computed_once
from jaxtoss._numerics.warping import Homography, compose
from jaxtoss.video.auto import grid
from jaxtoss.video.auto.levels import Levels
from jaxtoss.video.auto.stages import repeat

FINE_PIXELS, COARSE_PIXELS = 130_000, 20_000
"""The most pixels of the grey pictures that the two steps see."""
SMALLEST = 24
"""Pictures with a shorter side, in pixels, have too few tiles to be aligned."""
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

Plate = Float[Array, "rows columns"]
"""A frame in grey, at no more than FINE_PIXELS."""


class Match(NamedTuple):
    """The map from a frame's plate to a key's, and the share of the tiles that bear it out."""

    homography: Homography
    support: Float[Array, ""]
    """0 if the frame was not found; the map is then the guess."""
    shift: Float[Array, ""]
    """How far the map moves those tiles, in pixels. Far from them it is less sure."""


class Texture(NamedTuple):
    """Tiles at zero mean and unit norm, with their gradients and J as (xx, xy, yy)."""

    values: Float[Array, "*batch tiles pixels"]
    gradients: Float[Array, "2 *batch tiles pixels"]
    structure: Float[Array, "3 *batch tiles"]

    @property
    def cornered(self) -> Bool[Array, "*batch tiles"]:
        """Whether a tile has texture, and in both directions."""
        xx, xy, yy = self.structure
        return (xx * yy - xy**2 > CORNER * (xx + yy) ** 2) & ((self.values**2).sum(-1) > ALIKE)

    def slip(self, pull: Array) -> Array:
        """√(bᵀJ⁻¹b / tr J) for b = `pull`: a tile's shift in pixels, across its edges only."""
        xx, xy, yy = self.structure
        ridge = 0.01 * (xx + yy) + 1e-6
        xx, yy = xx + ridge, yy + ridge
        energy = yy * pull[0] ** 2 - 2 * xy * pull[0] * pull[1] + xx * pull[1] ** 2
        return jnp.sqrt(jnp.abs(energy) / ((xx * yy - xy**2) * (xx + yy)))


def plate_side(shape: tuple[int, ...]) -> int:
    """How many of a frame's pixels, each way, make one of its plate."""
    return _side_for(shape, FINE_PIXELS)


def plate(frame: grid.Frame, levels: Levels) -> Plate:
    """The frame as registration sees it."""
    return grid.pool(grid.channel_mean(levels.tamed(frame), -1), plate_side(frame.shape))


def tile_side(shape: tuple[int, ...]) -> int:
    """The side of a fine tile, in a plate of this shape."""
    return int(np.clip(min(shape) // 6, 6, 16))


def texture(tiles: Float[Array, "*batch tiles side side"]) -> Texture:
    """The texture of tiles, less a rim of one pixel."""
    flat = (*tiles.shape[:-2], -1)
    values = tiles[..., 1:-1, 1:-1].reshape(flat)
    across = (tiles[..., 1:-1, 2:] - tiles[..., 1:-1, :-2]).reshape(flat) / 2
    down = (tiles[..., 2:, 1:-1] - tiles[..., :-2, 1:-1]).reshape(flat) / 2
    values, x, y = (part - part.mean(-1, keepdims=True) for part in (values, across, down))
    scale = lax.rsqrt((values**2 + FAINT**2).sum(-1, keepdims=True))
    values *= scale
    # A shift that only scales a tile looks like a change of exposure, and tells nothing.
    x, y = (scale * (g - values * (g * values).sum(-1, keepdims=True)) for g in (x, y))
    return Texture(values, jnp.stack([x, y]), jnp.stack([p.sum(-1) for p in (x * x, x * y, y * y)]))


def cut(image: Array, side: int, most: int) -> tuple[Float[Array, "tiles side side"], np.ndarray]:
    """Up to `most` tiles each way, spread over the image, and the (x, y) of their centres."""
    counts = (min(most, 2 * size // side - 1) for size in image.shape)
    top, left = (grid.spaced(n - side + 1, k) for n, k in zip(image.shape, counts, strict=True))
    starts = np.stack(np.meshgrid(left, top), -1).reshape(-1, 2)
    tiles = jax.vmap(lambda start: lax.dynamic_slice(image, start[::-1], (side, side)))(starts)
    return tiles, starts + (side - 1) / 2


def register(key: Array, frame: Plate, guess: Homography) -> Match:
    """Find a plate in `key`, a grey picture of any size at about its scale."""
    side = _side_for(frame.shape, COARSE_PIXELS)
    to_fine = warping.from_cells(side, frame.dtype)
    coarse = _search(
        _even_contrast(grid.pool(key, side)),
        _even_contrast(grid.pool(frame, side)),
        warping.conjugate(guess, warping.invert(to_fine)),
    )
    match = refine(key, frame, warping.conjugate(coarse, to_fine))
    return match._replace(homography=jnp.where(match.support > 0, match.homography, guess))


def correlate(first: Array, second: Array) -> tuple[Float[Array, "*batch 2"], Array]:
    """The shift s = (x, y) at which first(p) is most like second(p + s), and the peak's height."""
    height, width = first.shape[-2:]
    window = np.outer(np.hanning(height + 2)[1:-1], np.hanning(width + 2)[1:-1]).astype(first.dtype)

    def phases(image: Array) -> Array:
        spectrum = jnp.fft.rfft2((image - image.mean((-2, -1), keepdims=True)) * window)
        size = jnp.abs(spectrum)
        # The floor keeps noise from being whitened into a texture.
        floor = 0.5 * size.mean((-2, -1), keepdims=True) + FAINT * math.sqrt(height * width)
        return spectrum / (size + floor)

    surface = jnp.fft.irfft2(phases(second) * phases(first).conj(), (height, width))
    surface = surface.reshape(*surface.shape[:-2], -1)
    row, column = jnp.divmod(surface.argmax(-1), width)
    rows, columns = np.array([[0, 0, 0, -1, 1], [0, -1, 1, 0, 0]], np.int32)
    around = (row[..., None] + rows) % height * width + (column[..., None] + columns) % width
    peak, left, right, above, below = jnp.unstack(jnp.take_along_axis(surface, around, -1), axis=-1)

    def vertex(index: Array, size: int, before: Array, after: Array) -> Array:
        whole = ((index + size // 2) % size - size // 2).astype(peak.dtype)
        return whole + (after - before) / (2 * (2 * peak - before - after) + 1e-9)

    return jnp.stack(
        [vertex(column, width, left, right), vertex(row, height, above, below)], -1
    ), peak


def _side_for(shape: tuple[int, ...], pixels: int) -> int:
    wanted = math.ceil(math.sqrt(shape[0] * shape[1] / pixels))
    return max(1, min(wanted, min(shape[:2]) // SMALLEST))


def _even_contrast(image: Array) -> Array:
    """The detail at one contrast everywhere, so that bold foreground has no greater say."""
    detail = image - grid.blur(image, 2)
    return detail * lax.rsqrt(grid.blur(detail**2, 2) + (2 * FAINT) ** 2)


def _seen_from(key: Array, homography: Homography, shape: tuple[int, ...]) -> tuple[Array, Array]:
    picture, inside = warping.warp(key[..., None], homography, shape)
    return picture[..., 0], inside


def _search(key: Array, frame: Array, guess: Homography) -> Homography:
    """The coarse step, from the guess and from the guess moved by the shift of the whole."""
    side = min(32, min(frame.shape) // 2)
    tiles, centres = cut(frame, side, 8)
    places = (centres[:, 0] + 1j * centres[:, 1]).astype(jnp.result_type(frame.dtype, 1j))
    first, second = np.nonzero(np.triu(np.abs(places[:, None] - places) >= side))

    def attempt(start: Homography) -> tuple[Homography, Array]:
        shifts, peaks = correlate(tiles, cut(_seen_from(key, start, frame.shape)[0], side, 8)[0])
        shifts, trust = lax.complex(*shifts.T), grid.saturate(peaks**2, 0.1**2)
        # As complex numbers, a similarity shifts z by a·z + b. The first proposal is to stay.
        a = jnp.append(0, (shifts[first] - shifts[second]) / (places[first] - places[second]))
        b = jnp.append(0, shifts[first]) - a * np.append(0, places[first]).astype(places.dtype)
        votes = trust * jnp.exp(-(jnp.abs(a[:, None] * places + b[:, None] - shifts) ** 2))
        totals = votes.sum(1).at[0].add(0.5)
        weights = votes[totals.argmax()] + 1e-9
        centre, b = ((weights * z).sum() / weights.sum() for z in (places, shifts))
        arms = places - centre
        a = (weights * arms.conj() * (shifts - b)).sum() / (
            (weights * jnp.abs(arms) ** 2).sum() + side
        )
        b -= a * centre
        step = jnp.stack([a.real, -a.imag, b.real, a.imag, a.real, b.imag, 0, 0])
        return compose(start, warping.near_identity(step)), totals.max()

    shift = correlate(frame, _seen_from(key, guess, frame.shape)[0])[0]
    moved = compose(guess, warping.scaling(1, shift, frame.dtype))
    found, totals = jax.vmap(attempt)(jnp.stack([guess, moved]))
    return found[totals.argmax()]


def refine(key: Array, frame: Plate, start: Homography, rounds: int = 4) -> Match:
    """The fine step alone, for a start within a pixel or two. If that fails, it stays."""
    side, dtype = tile_side(frame.shape) + 2, frame.dtype
    tiles, centres = cut(grid.smooth(frame), side, 14)
    key, offsets = grid.smooth(key)[..., None], np.arange(side) - (side - 1) / 2
    x, y = (jnp.asarray(centres[:, k, None] + offsets, dtype) for k in range(2))
    own, centring = texture(tiles), warping.centring(frame.shape, dtype)
    places = warping.project(centring, centres)
    motion = warping.jacobian(places, places) / centring[0, 0]  # A, in pixels.
    xx, xy, yy = own.structure
    structure = jnp.stack([jnp.stack([xx, xy], -1), jnp.stack([xy, yy], -1)], -1)
    stiffness = einsum("pab,pbk->pak", structure, motion)  # J·A.
    # The four combinations of H's entries that a similarity leaves at 0.
    bends = np.zeros((4, 8), dtype)
    bends[[0, 0, 1, 1, 2, 3], [0, 4, 1, 3, 6, 7]] = 1, -1, 1, 1, 1, 1
    prior = RIGIDITY / 100 * bends.T @ bends / centring[0, 0] ** 2

    def gauss_newton(index: Array, carry: tuple[Homography, Array]) -> tuple[Homography, Array]:
        homography = carry[0]
        seen, inside = warping.sample(key, homography, x[:, None], y[:, :, None])
        other = texture(computed_once(lambda: seen[..., 0], index)).values
        likeness = (own.values * other).sum(-1) * inside[:, :: side - 1, :: side - 1].all((1, 2))
        pull = -(own.gradients * other).sum(-1)
        trust = jnp.clip(likeness, 0, 1) ** 4 / (xx + yy + 1e-6)
        bent = warping.conjugate(homography, centring)
        bent = (bent / bent[2, 2]).ravel()[:8]

        def reweigh(round_: Array, step: Array) -> Array:
            slip = own.slip(pull - (stiffness * step).sum(-1).T)
            slack = SLACK * jnp.where(index + round_ == 0, 3, 1)
            weights = trust / (1 + (slip / slack) ** 2) ** 2
            normal = einsum("pak,pal->kl", weights[:, None, None] * motion, stiffness)
            right = einsum("pak,ap->k", motion, weights * pull) - (prior * bent).sum(1)
            damping = 0.01 * np.eye(8, dtype=dtype) / centring[0, 0] ** 2
            return solve_positive(normal + prior + damping, right[:, None])[:, 0]

        step = repeat(3, reweigh, jnp.zeros(8, dtype), pull)
        update = warping.conjugate(warping.near_identity(step), warping.invert(centring))
        agree = own.cornered & (likeness > ALIKE) & (own.slip(pull) < 2 * SLACK)
        return compose(homography, update), agree

    nothing = jnp.zeros(len(centres), bool)
    homography, agree = repeat(rounds, gauss_newton, (start, nothing), (key, frame))
    moves = jnp.linalg.norm(warping.project(homography, centres) - centres.astype(dtype), axis=1)
    support = _support(agree, (centres / max(frame.shape)).astype(dtype))
    homography = jnp.where(support > 0, homography / homography[2, 2], start)
    return Match(homography, support, (agree * moves).sum() / (agree.sum() + 1))


def _support(agree: Bool[Array, " tiles"], places: np.ndarray) -> Array:
    """The share of the tiles that agree, or 0 if they are too few or too close together."""
    count = agree.sum(dtype=places.dtype)
    weights = agree[:, None] / jnp.maximum(count, 1)
    variance = (weights * places**2).sum(0) - (weights * places).sum(0) ** 2
    enough = (count >= max(4, QUORUM * len(places))) & (variance.max() > BREADTH**2)
    return jnp.where(enough, count / len(places), 0)
