"""The spatial prior of the dominant part: groups of similar patches have low rank."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtoss._numerics.arrays import einsum, matmul
from jaxtoss._numerics.linalg import inverse, window_sum
from jaxtoss._numerics.sharding import varying_like

# Patches are compared on this many leading images; the later ones add mostly noise.
_GUIDE_IMAGES = 4
# The distance, in noise levels, that one pixel of separation adds between two patches.
_LOCALITY = 0.15
# An image of a group is dropped if it holds no more than this share of the noise that passed.
_DAMPING = 0.2
# Successive passes cut their batches in places as unlike as can be.
_GOLDEN_CUT = 0.382


class PatchPrior(eqx.Module):
    """One pass of low-rank shrinkage over groups of similar patches.

    Every `size` × `size` patch, taken through all r images, joins one group of `members` patches:
    a leaf of a random tree of `depth` median splits over a neighbourhood. A group Y (members × d),
    less its mean, keeps the singular values above the largest that noise would give,
    σ(√members + √d), and the overlapping results are averaged. Each `index` grows other trees.

    Takes `images` and `guide` of (height, width, r), and returns that shape. Images that are zero
    in `guide` do not count towards d.

    >>> noisy = np.random.default_rng(0).standard_normal((12, 12, 1), np.float32)
    >>> bool(PatchPrior()(noisy, 1.0, noisy, 0).std() < 0.3)
    True
    """

    size: int = eqx.field(default=4, static=True)
    members: int = eqx.field(default=64, static=True)
    depth: int = eqx.field(default=6, static=True)

    def __check_init__(self) -> None:
        if (
            self.size < 1
            or self.members < 2
            or self.depth < 0
            or self.members << self.depth > 2**14
        ):
            raise ValueError(
                "expected size ≥ 1, members ≥ 2, depth ≥ 0 and members · 2^depth ≤ 16384, "
                f"got {self.size}, {self.members} and {self.depth}"
            )

    @eqx.filter_jit
    def __call__(self, images: Array, sigma: Array, guide: Array, index: Array) -> Array:
        height, width, rank = images.shape
        patch = min(self.size, height), min(self.size, width)
        corners = height - patch[0] + 1, width - patch[1] + 1
        total = corners[0] * corners[1]
        members = min(self.members, total)
        depth = min(self.depth, int(math.log2(total // members)))
        batch = members << depth
        batches = -(-total // batch)

        entries = patch[0] * patch[1] * jnp.any(guide != 0, axis=(0, 1)).sum(dtype=images.dtype)
        guide = guide[..., :_GUIDE_IMAGES]
        down, across = (np.exp(-0.7 * np.linspace(-1, 1, n) ** 2) for n in patch)
        taper = jnp.asarray(np.outer(down, across).repeat(rank), images.dtype)
        shift = index // 2 * int(_GOLDEN_CUT * batch)

        def add_batch(sums: Array, start: Array) -> tuple[Array, Array]:
            steps = (start + shift + jnp.arange(batch)) % total
            where = _snake(steps, corners, math.isqrt(batch), index % 2 == 1)
            place = _LOCALITY * (where - where[0]).astype(images.dtype)
            features = jnp.concatenate([_gather(guide, where, patch), place], axis=1)
            where = where[_tree_order(features, depth, index)]
            groups = _gather(images, where, patch).reshape(1 << depth, members, -1)
            estimates = _shrink(groups, sigma, entries, rank) * taper
            return _scatter(sums, where, estimates.reshape(batch, *patch, rank)), where

        starts = jnp.asarray(np.arange(batches) * total // batches, jnp.int32)
        sums, where = lax.scan(add_batch, jnp.zeros_like(images).reshape(height, -1), starts)
        visits = jnp.zeros((height, width), images.dtype).at[where[..., 0], where[..., 1]].add(1)
        for axis, weights in enumerate((down, across)):
            # A patch covers the pixels from its corner on, so the window lies wholly before them.
            visits = window_sum(visits, (*weights.tolist(), *[0.0] * (len(weights) - 1)), (axis,))
        return sums.reshape(images.shape) / visits[..., None]


def _snake(steps: Array, shape: tuple[int, int], side: int, upright: Array) -> Array:
    """Positions along a path that winds through strips about `side` wide, so runs are compact."""
    widths = [-(-n // max(1, round(n / side))) for n in shape]
    across, along = jnp.where(upright, shape[1], shape[0]), jnp.where(upright, *shape)
    width = jnp.where(upright, widths[1], widths[0])
    strip, within = lax.div(steps, width * along), lax.rem(steps, width * along)
    narrowed = jnp.minimum(width, across - strip * width)
    first, second = strip * width + lax.rem(within, narrowed), lax.div(within, narrowed)
    second = jnp.where(strip & 1, along - 1 - second, second)
    pair = [jnp.where(upright, second, first), jnp.where(upright, first, second)]
    return jnp.stack(pair, axis=1).astype(jnp.int32)


def _gather(images: Array, corners: Array, patch: tuple[int, int]) -> Array:
    """One flat patch for each corner. With the images interleaved, a patch's row is contiguous."""
    depth = images.shape[2]
    return lax.gather(
        images.reshape(len(images), -1),
        corners * np.array([1, depth], np.int32),
        lax.GatherDimensionNumbers((1, 2), (), (0, 1)),
        (patch[0], patch[1] * depth),
        mode="promise_in_bounds",
    ).reshape(len(corners), -1)


def _scatter(sums: Array, corners: Array, patches: Array) -> Array:
    """The adjoint of `_gather`, added to interleaved images."""
    return lax.scatter_add(
        sums,
        corners * np.array([1, patches.shape[3]], np.int32),
        patches.reshape(*patches.shape[:2], -1),
        lax.ScatterDimensionNumbers((1, 2), (), (0, 1)),
        mode="promise_in_bounds",
    )


def _tree_order(features: Array, depth: int, index: Array) -> Array:
    """An order of the rows in which each of 2^depth equal runs is a leaf of a median-split tree."""
    count, length = features.shape
    leaves = 1 << depth
    row_bits = (count - 1).bit_length()
    place_bits = min(31 - depth - row_bits, 16)
    draws = np.random.default_rng(0).standard_normal((127, length))
    draws = jnp.asarray(draws, features.dtype)

    def split(level: Array, order: Array) -> Array:
        node = jnp.arange(leaves, dtype=jnp.int32) >> (depth - level).astype(jnp.int32)
        same = (node[:, None] == node).astype(features.dtype)
        average = same / same.sum(axis=1, keepdims=True)
        rows = features[order].reshape(leaves, -1, length)

        def project(direction: Array) -> Array:
            along = einsum("knf,kf->kn", rows, direction)
            return along - matmul(average, along.mean(axis=1, keepdims=True))

        # One power step turns a random direction towards those in which the node is widest.
        random = draws[(node + 17 * level + 41 * index) % len(draws)]
        along = project(matmul(average, einsum("kn,knf->kf", _unit(project(random), same), rows)))
        place = ((_unit(along, same) + 1) * (2 ** (place_bits - 1) - 1)).astype(jnp.int32)
        # XLA sorts plain integers several times faster than it sorts keys with values.
        keys = ((node[:, None] << place_bits | place).ravel() << row_bits) | order
        return lax.sort(keys, is_stable=False) & ((1 << row_bits) - 1)

    return lax.fori_loop(
        0, depth, split, varying_like(jnp.arange(count, dtype=jnp.int32), features)
    )


def _unit(values: Array, same: Array) -> Array:
    """`values` (leaves, members) scaled to at most 1 in size within each node."""
    largest = (same * jnp.abs(values).max(axis=1)).max(axis=1, keepdims=True)
    return values / (largest + 1e-30)


def _shrink(groups: Array, sigma: Array, entries: Array, rank: int) -> Array:
    """Keep each group's mean, and the directions with squared singular values above the noise's t.

    With G = YYᵀ, W = G(G + t)⁻¹ has eigenvalues above ½ exactly there. Two rounds of
    W ← 3W² − 2W³ sharpen that into a soft step, with no eigendecomposition.
    """
    count, members, length = groups.shape
    threshold = (sigma * (members**0.5 + jnp.sqrt(entries))) ** 2
    mean = groups.mean(axis=1, keepdims=True)
    centred = groups - mean
    gram = matmul(centred, centred.mT)
    identity = jnp.eye(gram.shape[-1], dtype=gram.dtype)
    rounding = 8 * jnp.finfo(gram.dtype).eps * (gram * identity).sum(axis=(1, 2), keepdims=True)
    keep = identity - inverse(gram / (threshold + rounding + 1e-12) + identity)
    for _ in range(2):
        keep = matmul(matmul(keep, keep), 3 * identity - 2 * keep)
    kept = matmul(keep, centred)
    # W also passes noise in the images that have no signal in this group; damp those.
    energy = (kept**2).sum(axis=1).reshape(count, -1, rank).mean(axis=1)
    passed = _DAMPING * sigma**2 * (keep**2).sum(axis=(1, 2))[:, None]
    gains = jnp.maximum(1 - passed / (energy + 1e-12), 0)
    return kept * jnp.tile(gains, length // rank)[:, None] + mean
