"""The spatial prior of the dominant part: groups of similar patches have low rank.

A scene needs more spectral directions than any of its materials does. So each *family*, a few
hundred patches that lie near each other and look alike, gets a subspace of its own:

    Y = (patches − their group's mean) V diag(g)      V, λ: the spectrum of the family's pixels
    W = step(Y Yᵀ > t),    t = κ² σ² (√members + √d)²   g ∈ [0, 1] by λ;  d = size² Σ g²

Patches overlap, and each pass cuts the image differently, so the subspaces leave no seams.
"""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtoss._numerics.arrays import einsum, matmul
from jaxtoss._numerics.linalg import extent_of, inverse, window_sum
from jaxtoss._numerics.platforms import computed_once, each_matrix
from jaxtoss._numerics.sharding import varying_like

# Patches are compared on this many leading images; the later ones add mostly noise.
_GUIDE_IMAGES = 6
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

    Takes `images` and `guide` of (height, width, r), and returns that shape. Last rows and columns
    that are zero in `guide` are padding, and may come back as they are.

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
        if len(self.margins) != 2 or not all(
            x >= 0 for x in (self.locality, self.edge, *self.margins)
        ):
            raise ValueError("locality, edge and the two margins must not be negative")

    @eqx.filter_jit
    def __call__(self, images: Array, sigma: Array, guide: Array, index: Array) -> Array:
        height, width, rank = images.shape
        patch = min(self.size, height), min(self.size, width)
        room = np.array([height - patch[0] + 1, width - patch[1] + 1], np.int32)
        members = min(self.members, int(room.prod()))
        depth = min(self.depth, int(math.log2(room.prod() // members)))
        batch = members << depth
        guide = guide[..., :_GUIDE_IMAGES]
        corners = extent_of(jnp.any(guide != 0, axis=2)) - np.array(patch, np.int32) + 1
        # A patch must not come twice in a batch.
        corners = jnp.where((corners.min() > 0) & (corners.prod() >= batch), corners, room)
        total = corners.prod()
        batches = -(-total // batch)

        down, across = (np.exp(-0.7 * np.linspace(-1, 1, n) ** 2) for n in patch)
        taper = np.outer(down, across).ravel().astype(images.dtype)
        shift = index // 2 * int(_GOLDEN_CUT * batch)

        def estimate(where: Array) -> tuple[Array, Array]:
            place = self.locality * (where - where[0]).astype(images.dtype)
            # Fused with what follows it, a gather would copy one entry at a time.
            looks = computed_once(lambda: _gather(guide, where, patch), index)
            features = jnp.concatenate([looks, place], axis=1)
            where = where[_tree_order(features, depth, index)]
            groups = _gather(images, where, patch).reshape(1 << depth, members, -1, rank)
            return where, _denoise(self, groups, sigma, taper, index == 0) * taper[:, None]

        def add_batch(sums: Array, number: Array) -> tuple[Array, Array]:
            steps = (number * -(-total // batches) + shift + jnp.arange(batch)) % total
            where = _snake(steps, corners, math.isqrt(batch), index % 2 == 1)
            shape = 1 << depth, members, len(taper), rank
            nothing = varying_like(jnp.zeros(shape, images.dtype), images)
            where, found = lax.cond(number < batches, estimate, lambda at: (at, nothing), where)
            return _scatter(sums, where, found.reshape(batch, *patch, rank)), where

        numbers = jnp.arange(-(-int(room.prod()) // batch), dtype=jnp.int32)
        sums, where = lax.scan(add_batch, jnp.zeros_like(images).reshape(height, -1), numbers)
        visits = jnp.zeros((height, width), images.dtype)
        visits = visits.at[where[..., 0], where[..., 1]].add(
            (numbers < batches).astype(images.dtype)[:, None]
        )
        for axis, weights in enumerate((down, across)):
            # A patch covers the pixels from its corner on, so the window lies wholly before them.
            visits = window_sum(visits, (*weights.tolist(), *[0.0] * (len(weights) - 1)), (axis,))
        visits = visits[..., None]
        return jnp.where(visits > 0, sums.reshape(images.shape) / (visits + 1e-30), images)


def _snake(steps: Array, shape: Array, side: int, upright: Array) -> Array:
    """Positions along a path that winds through strips about `side` wide, so runs are compact."""
    across, along = jnp.where(upright, shape[::-1], shape)
    width = -(-across // jnp.maximum((across + side // 2) // side, 1))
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


def _denoise(
    prior: PatchPrior, groups: Array, sigma: Array, taper: np.ndarray, first: Array
) -> Array:
    """The estimates of (groups, members, pixels, r) patches; runs of groups are the families."""
    count, members, pixels, rank = groups.shape
    families = min(count, 1 << _FAMILY_SPLITS)
    mean = groups.mean(axis=1, keepdims=True)
    centred = groups - mean
    vectors, values = _spectra(centred.reshape(families, -1, pixels, rank), taper, first)
    weights = jnp.clip(values / (prior.edge * sigma**2 + 1e-12) - 1, _LEAST_WEIGHT, 1)
    turned = matmul(centred.reshape(families, -1, rank), vectors * weights[:, None])
    turned = turned.reshape(count, members, pixels * rank)
    weights = weights.repeat(count // families, axis=0)

    entries = pixels * (weights**2).sum(axis=1)
    margin = jnp.where(first, *prior.margins)
    keep = _projector(turned, (margin * sigma * (members**0.5 + jnp.sqrt(entries))) ** 2)
    kept = matmul(keep, turned).reshape(count, -1, rank)
    # W also passes noise in the images that have no signal in this group; damp those.
    damping = _DAMPING_OUTSIDE + weights * (_DAMPING - _DAMPING_OUTSIDE)
    passed = damping * (sigma * weights) ** 2 * pixels * (keep**2).sum(axis=(1, 2))[:, None]
    gains = jnp.maximum(1 - passed / ((kept**2).sum(axis=1) + 1e-12), 0) / weights
    back = gains[..., None] * vectors.mT.repeat(count // families, axis=0)
    return matmul(kept, back).reshape(groups.shape) + mean


def _spectra(patches: Array, taper: np.ndarray, first: Array) -> tuple[Array, Array]:
    """V and λ of (families, patches, pixels, r)."""
    rank = patches.shape[3]
    # In noise, a slight blur shows weak directions best; later the middle of each patch does.
    blur, middle = (taper**power / (taper**power).sum() for power in (2, 8))
    summing = jnp.kron(jnp.where(first, blur, middle)[:, None], np.eye(rank, dtype=patches.dtype))
    spectra = matmul(patches.reshape(*patches.shape[:2], -1), summing)
    covariance = matmul(spectra.mT, spectra) / spectra.shape[1]
    # Equal eigenvalues, as of empty images, would have no derivative.
    apart = np.diag(1e-9 * np.arange(rank)).astype(patches.dtype)
    return each_matrix(lax.linalg.eigh, covariance - apart[None])


def _projector(groups: Array, threshold: Array) -> Array:
    """W: it keeps the directions whose squared singular values are above the noise's t.

    With G = YYᵀ, G(G + t)⁻¹ has eigenvalues above ½ exactly there. Two rounds of
    W ← 3W² − 2W³ sharpen that into a soft step, with no eigendecomposition.
    """
    gram = matmul(groups, groups.mT)
    identity = jnp.eye(gram.shape[-1], dtype=gram.dtype)[None]
    rounding = 8 * jnp.finfo(gram.dtype).eps * (gram * identity).sum(axis=(1, 2))
    keep = identity - inverse(gram / (threshold + rounding + 1e-12)[:, None, None] + identity)
    for _ in range(2):
        keep = matmul(matmul(keep, keep), 3 * identity - 2 * keep)
    return keep
