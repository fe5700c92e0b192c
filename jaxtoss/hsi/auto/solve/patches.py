"""The spatial prior of the dominant part: groups of similar patches have low rank.

A scene needs more spectral directions than any of its materials does. So each *family*, a few
hundred patches that lie near each other and look alike, gets a subspace of its own:

    Y = (patches − their group's mean) V diag(g)      V, λ: the spectrum of the family's pixels
    W = step(Y Yᵀ > t),    t = κ² σ² (√members + √d)²   g ∈ [0, 1] by λ;  d = size² Σ g²

Patches overlap, and each pass cuts the image differently, so the subspaces leave no seams.
"""

import functools
import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtoss._numerics.linalg import eigen, inverse
from jaxtoss._numerics.namespace import Tensor, at_least, dot, namespace
from jaxtoss._numerics.sweeps import sweep

# Patches are compared on this many leading images; the later ones add mostly noise.
_GUIDE_IMAGES = 3
# The first splits of a tree give the families. Smaller ones measure their subspace too roughly.
_FAMILY_SPLITS = 3
# An image of a group is dropped if it holds no more than this share of the noise that passed:
# inside the family's subspace, and outside it.
_DAMPING, _DAMPING_OUTSIDE = 0.22, 1.5
# The least g, by which a direction can be divided again.
_LEAST_WEIGHT = 0.03
# Successive passes cut their batches in places as unlike as can be.
_GOLDEN_CUT = 0.382


class PatchPrior(eqx.Module):
    """One pass of low-rank shrinkage over groups of similar patches.

    Every `size` × `size` patch, taken through all r images, joins one group of `members` patches:
    a leaf of a random tree of `depth` median splits over a neighbourhood. A group Y (members × d),
    less its mean, keeps the singular values above the largest that noise would give,
    about σ(√members + √d), and the overlapping results are averaged. d counts only the spectral
    directions in which the nearby groups have signal. Each `index` grows other trees.

    Takes `images` and `guide` of (height, width, r), and returns that shape.

    >>> noisy = np.random.default_rng(0).standard_normal((12, 12, 1), np.float32)
    >>> bool(PatchPrior()(noisy, 1.0, noisy, 0).std() < 0.3)
    True
    """

    size: int = eqx.field(default=4, static=True)
    members: int = eqx.field(default=64, static=True)
    depth: int = eqx.field(default=6, static=True)
    locality: float = eqx.field(default=0.15, static=True)
    """The distance, in noise levels, that one pixel of separation adds between two patches."""
    edge: float = eqx.field(default=0.05, static=True)
    """g rises from 0 to 1 as λ goes from one to two times edge · σ². Noise gives about 0.3."""
    margins: tuple[float, float] = eqx.field(default=(1.0, 1.0), static=True)
    """κ in the first pass and in later ones. With a larger one, fewer passes take the noise out."""

    def __check_init__(self) -> None:
        size, members, depth = self.size, self.members, self.depth
        if size < 1 or members < 2 or depth < 0 or members << depth > 2**14:
            raise ValueError(
                "expected size ≥ 1, members ≥ 2, depth ≥ 0 and members · 2^depth ≤ 16384, "
                f"got {size}, {members} and {depth}"
            )
        if len(self.margins) != 2 or not np.min([self.locality, self.edge, *self.margins]) >= 0:
            raise ValueError("locality, edge and the two margins must not be negative")

    @eqx.filter_jit
    def __call__(self, images: Array, sigma: Array, guide: Array, index: Array) -> Array:
        return shrink_patches(self, jnp.asarray(images), sigma, jnp.asarray(guide), index)


def shrink_patches(
    prior: PatchPrior, images: Tensor, sigma: Tensor, guide: Tensor, index: Tensor
) -> Tensor:
    """The pass of a `prior`, in the library of the `images`."""
    xp, (height, width, rank) = namespace(images), images.shape
    patch = min(prior.size, height), min(prior.size, width)
    room = height - patch[0] + 1, width - patch[1] + 1
    members = min(prior.members, math.prod(room))
    depth = min(prior.depth, int(math.log2(math.prod(room) // members)))
    corners = _batches(room, width, members << depth, index, xp)
    offsets = (np.arange(patch[0])[:, None] * width + np.arange(patch[1])).ravel().astype(np.int32)
    down, across = (np.exp(-0.7 * np.linspace(-1, 1, n) ** 2).tolist() for n in patch)
    taper = np.outer(down, across).ravel().astype(images.dtype)
    # Images that are absent count as zero, as they are under JAX.
    looks = xp.pad(guide[..., :_GUIDE_IMAGES], [(0, 0), (0, 0), (0, max(_GUIDE_IMAGES - rank, 0))])
    flat, looks = (x.reshape(height * width, -1) * 1 for x in (images, looks))

    def gather(pixels: Tensor, at: Tensor) -> Tensor:
        return xp.take(pixels, at[..., None] + offsets[None, None], axis=0, mode="clip")

    def estimate(at: Tensor) -> tuple[tuple[Tensor, Tensor], None]:
        place = xp.stack([at // width, at % width], axis=2).astype(images.dtype)
        apart, content = prior.locality * (place - place[:, :1]), gather(looks, at)
        at = _in_leaves(
            at, xp.concatenate([content.reshape(*at.shape, -1), apart], 2), depth, index
        )
        groups = gather(flat, at).reshape(len(at) << depth, members, -1, rank)
        families = len(at) << min(depth, _FAMILY_SPLITS)
        found = _denoise(prior, groups, families, sigma, taper, index == 0)
        return (at, found.reshape(len(at), -1)), None

    (corners, found), _ = sweep(estimate, corners, entries=4 * corners.shape[1])
    # A patch that came in two batches counts once, and each pixel fetches those that cover it.
    slots = _last_places(corners.ravel(), height * width).reshape(height, width)
    slots, found = slots[: room[0], : room[1]] * patch[0], found.reshape(-1, patch[1], rank)
    rows = _overlapped(
        [w * xp.take(found, slots + i, 0, mode="clip") for i, w in enumerate(down)], 0
    )
    sums = _overlapped([w * rows[:, :, j] for j, w in enumerate(across)], 1)
    visits = np.outer(np.convolve(np.ones(room[0]), down), np.convolve(np.ones(room[1]), across))
    return sums / visits[..., None].astype(images.dtype)


def _overlapped(parts: list[Tensor], axis: int) -> Tensor:
    """The sum of the `parts`, each one step further along the `axis`."""
    xp, last, ends = namespace(parts[0]), len(parts) - 1, np.eye(parts[0].ndim, dtype=int)[axis]
    return sum(xp.pad(part, np.outer(ends, (k, last - k))) for k, part in enumerate(parts))


def _last_places(values: Tensor, size: int) -> Tensor:
    """For each number below `size`, its last place among the `values`."""
    places = np.arange(len(values), dtype=np.int32)
    if namespace(values) is jnp:
        return jnp.zeros_like(values, shape=size).at[values].max(places)
    found = np.zeros(size, np.int32)
    np.maximum.at(found, values, places)
    return found


def _batches(room: tuple[int, int], width: int, batch: int, index: Tensor, xp: Any) -> Tensor:
    """(batches, batch): the flat corners of the patches, in compact runs that cover them all."""
    total = math.prod(room)
    count = -(-total // batch)
    steps = (np.arange(count)[:, None] * -(-total // count) + np.arange(batch)).astype(np.int32)
    path = xp.asarray(_snakes(room, width, math.isqrt(batch)))[index % 2]
    return path[(steps + index // 2 * int(_GOLDEN_CUT * batch)) % total]


@functools.lru_cache(8)
def _snakes(room: tuple[int, int], width: int, side: int) -> np.ndarray:
    """Two paths through all corners, which wind along strips of rows and of columns."""
    corners = np.arange(room[0] * width, dtype=np.int32).reshape(-1, width)[:, : room[1]]

    def wound(grid: np.ndarray) -> np.ndarray:
        strips = np.array_split(grid, max(round(len(grid) / side), 1))
        return np.concatenate([strip.T[:: (-1) ** k].ravel() for k, strip in enumerate(strips)])

    return np.stack([wound(corners), wound(corners.T)])


def _in_leaves(corners: Tensor, features: Tensor, depth: int, index: Tensor) -> Tensor:
    """Each row of `corners`, ordered so that 2^depth equal runs are the leaves of a median tree."""
    xp, (trees, count, length) = namespace(features), features.shape
    draws = np.random.default_rng(0).standard_normal((127, length)).astype(features.dtype)
    draws, row_bits = xp.asarray(draws), (count - 1).bit_length()
    for level in range(depth):
        nodes, size = 1 << level, count >> level
        rows = features.reshape(trees, nodes, size, length)
        direction = draws[(np.arange(nodes, dtype=np.int32) + 17 * level + 41 * index) % len(draws)]
        along = dot(rows, direction[None, :, :, None])
        # One power step turns a random direction towards those in which the node is widest.
        along = dot(rows, dot(_unit(along).mT, rows).mT)
        place = ((_unit(along)[..., 0] + 1) * (2**15 - 1)).astype(np.int32)
        # Plain integers sort several times faster than keys with values.
        order = xp.sort(place << row_bits | np.arange(size, dtype=np.int32)[None, None], axis=2)
        starts = np.arange(0, trees * count, size, dtype=np.int32).reshape(trees, nodes, 1)
        order = ((order & ((1 << row_bits) - 1)) + starts).ravel()
        corners = corners.ravel()[order]
        if level + 1 < depth:
            features = xp.take(features.reshape(-1, length), order, axis=0, mode="clip")
    return corners.reshape(trees, count)


def _unit(values: Tensor) -> Tensor:
    """(trees, nodes, size, 1) values, centred and scaled to at most 1 within each node."""
    values = values - values.mean(axis=2, keepdims=True)
    return values / (abs(values).max(axis=2, keepdims=True) + 1e-30)


def _denoise(
    prior: PatchPrior,
    groups: Tensor,
    families: int,
    sigma: Tensor,
    taper: np.ndarray,
    first: Tensor,
) -> Tensor:
    """The estimates of (groups, members, pixels, r) patches; runs of groups are the `families`."""
    xp, (count, members, pixels, rank) = namespace(groups), groups.shape
    ones, groups = np.ones((1, 1, members), groups.dtype), groups.reshape(count, members, -1)
    mean = dot(ones / members, groups)
    centred = (groups - mean).reshape(families, -1, pixels * rank)
    values, vectors = _spectra(centred, taper, first)
    weights = xp.clip(values / (prior.edge * sigma**2 + 1e-12) - 1, _LEAST_WEIGHT, 1)
    turned = dot(centred.reshape(families, -1, rank), vectors * weights[:, None])
    weights, vectors = (xp.repeat(x, count // families, axis=0) for x in (weights, vectors))

    entries = at_least(pixels * (weights**2 - _LEAST_WEIGHT**2).sum(axis=1), 0)
    margin = xp.where(first, *np.asarray(prior.margins, groups.dtype))
    turned = turned.reshape(groups.shape)
    keep = _projector(turned, (margin * sigma * (members**0.5 + xp.sqrt(entries))) ** 2)
    kept, keep = dot(keep, turned), keep.reshape(count, 1, -1)
    # W also passes noise in the images that have no signal in this group; damp those.
    damping = _DAMPING_OUTSIDE + weights * (_DAMPING - _DAMPING_OUTSIDE)
    passed = damping * (sigma * weights) ** 2 * pixels * dot(keep, keep.mT)[:, 0]
    energy = dot(ones, kept * kept).reshape(count, pixels, rank).sum(axis=1)
    gains = at_least(1 - passed / (energy + 1e-12), 0) / weights
    kept = dot(kept.reshape(count, -1, rank), gains[..., None] * vectors.mT)
    return kept.reshape(groups.shape) + mean


def _spectra(patches: Tensor, taper: np.ndarray, first: Tensor) -> tuple[Tensor, Tensor]:
    """λ and V of (families, patches, pixels · r)."""
    xp, identity = namespace(patches), np.eye(patches.shape[2] // len(taper), dtype=patches.dtype)
    # In noise, a slight blur shows weak directions best; later the middle of each patch does.
    blur, middle = (np.kron((taper**n / (taper**n).sum())[:, None], identity) for n in (2, 8))
    spectra = dot(patches, xp.where(first, blur, middle))
    # Equal eigenvalues, as of empty images, would have no derivative.
    apart = identity * np.arange(len(identity), dtype=patches.dtype) * 1e-9
    return eigen(dot(spectra.mT, spectra) / spectra.shape[1] - apart[None])


def _projector(groups: Tensor, threshold: Tensor) -> Tensor:
    """W: it keeps the directions whose squared singular values are above the noise's t.

    With G = YYᵀ, G(G + t)⁻¹ has eigenvalues above ½ exactly there. Two rounds of
    W ← 3W² − 2W³ sharpen that into a soft step, with no eigendecomposition.
    """
    xp, gram = namespace(groups), dot(groups, groups.mT)
    identity = np.eye(gram.shape[-1], dtype=gram.dtype)[None]
    rounding = 8 * np.finfo(gram.dtype).eps * xp.trace(gram, axis1=1, axis2=2)
    keep = identity - inverse(gram * (1 / (threshold + rounding + 1e-12))[:, None, None] + identity)
    for _ in range(2):
        square = dot(keep, keep)
        keep *= -2
        keep += 3 * identity
        keep = dot(square, keep)
    return keep
