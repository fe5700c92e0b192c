"""Homographies, and images seen through them.

A homography H maps the pixel (x, y), with x to the right and (0, 0) the centre of the first
pixel, to (X/Z, Y/Z), where (X, Y, Z) = H·(x, y, 1). Leading axes are batches.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Shaped

from jaxtoss._numerics.elimination import solve_positive

Homography = Float[Array, "*batch 3 3"]
Points = Float[Array, "*batch points 2"]


def compose(*maps: ArrayLike) -> Homography:
    """The product of the maps, so the last acts first."""
    product = jnp.asarray(maps[0])
    for factor in map(jnp.asarray, maps[1:]):
        product = (product[..., None] * factor[..., None, :, :]).sum(-2)
    return product


def invert(homography: Homography) -> Homography:
    """H⁻¹ by cofactors, which is exact for a shift by whole pixels."""
    cofactors = jnp.cross(jnp.roll(homography, -1, -2), jnp.roll(homography, -2, -2))
    return cofactors.mT / (cofactors * homography)[..., :1, :].sum(-1, keepdims=True)


def scaling(scale: ArrayLike, shift: ArrayLike, dtype: np.dtype) -> Homography:
    """p ↦ scale·p + shift. Each is a number, or a pair for x and y."""
    scale, shift = (jnp.broadcast_to(jnp.asarray(x, dtype), (2,)) for x in (scale, shift))
    return jnp.diag(jnp.append(scale, 1)).at[:2, 2].set(shift)


def from_cells(side: ArrayLike, dtype: np.dtype) -> Homography:
    """From the indices of cells of `side` pixels to the pixels at their centres."""
    side = jnp.asarray(side, dtype)
    return scaling(side, (side - 1) / 2, dtype)


def conjugate(homography: Homography, change: Homography) -> Homography:
    """The same motion in other coordinates, to which `change` leads."""
    return compose(change, homography, invert(change))


def project(homography: Homography, points: ArrayLike) -> Points:
    """Where the points go."""
    points = jnp.asarray(points, homography.dtype)
    return jnp.stack(_project(homography[..., None, :, :], points[..., 0], points[..., 1]), -1)


def corners(shape: tuple[int, ...]) -> np.ndarray:
    """The (x, y) of the four corner pixels of an image."""
    return np.array([[0, 0], [1, 0], [0, 1], [1, 1]]) * [shape[1] - 1, shape[0] - 1]


def displacement(first: Homography, second: Homography, shape: tuple[int, ...]) -> Array:
    """The mean distance between where the two maps put an image's corners."""
    apart = project(first, corners(shape)) - project(second, corners(shape))
    return jnp.sqrt((apart**2).sum(-1)).mean(-1)


def centring(shape: tuple[int, ...], dtype: np.dtype) -> Homography:
    """From an image's pixels to coordinates within ±1, in which fits are well conditioned."""
    half = max(shape[:2]) / 2
    return scaling(1 / half, -corners(shape)[-1] / 2 / half, dtype)


def jacobian(points: Array, targets: Array) -> Float[Array, "points 2 8"]:
    """The rows of the linear equations for H's first 8 entries, if it maps points to targets.

    With the points as their own targets, that is the derivative of `project` at the identity.
    """
    lifted = jnp.concatenate([points, jnp.ones_like(points[:, :1])], 1)
    affine = (np.eye(2, dtype=points.dtype)[:, :, None] * lifted[:, None, None]).reshape(-1, 2, 6)
    return jnp.concatenate([affine, -targets[:, :, None] * points[:, None]], 2)


def through_corners(targets: Points, shape: tuple[int, ...]) -> Homography:
    """The homography that takes an image's four corners to the targets."""
    centre = centring(shape, targets.dtype)
    source, targets = project(centre, corners(shape)), project(centre, targets)
    rows, moves = jacobian(source, targets).reshape(8, 8), (targets - source).reshape(8, 1)
    step = solve_positive(compose(rows.T, rows), compose(rows.T, moves))
    return conjugate(near_identity(step[:, 0]), invert(centre))


def near_identity(step: Float[Array, " 8"]) -> Homography:
    """The identity plus `step` in its first 8 entries."""
    return jnp.append(step, 0).reshape(3, 3) + np.eye(3, dtype=step.dtype)


def warp(
    image: Shaped[Array, "*stack height width channels"],
    to_image: Float[Array, "3 3"],
    shape: tuple[int, ...],
    *index: Array,
    cubic: bool = False,
) -> tuple[Float[Array, "rows columns channels"], Bool[Array, "rows columns"]]:
    """The picture of `shape` whose pixel p is image[index](to_image·p), and where that is inside.

    It is bilinear, or with `cubic` a little sharper than Catmull-Rom's spline. Whole pixels keep
    their values, and outside the border is repeated.
    """
    rows, columns = (jnp.arange(size, dtype=to_image.dtype) for size in shape[:2])
    return sample(image, to_image, columns[None], rows[:, None], *index, cubic=cubic)


def sample(
    image: Array, to_image: Homography, x: Array, y: Array, *index: Array, cubic: bool = False
) -> tuple[Array, Array]:
    """`warp` at the points (x, y), which broadcast against each other."""
    height, width = image.shape[-3:-1]
    x, y = _project(to_image, x, y)
    inside = (x > -0.5) & (x < width - 0.5) & (y > -0.5) & (y < height - 0.5)
    flat = image.reshape(*image.shape[:-3], height * width, -1)

    def pixels(row: Array, column: Array) -> Array:
        place = flat.at[(*index, row * width + column)]
        values = place.get(mode="promise_in_bounds", wrap_negative_indices=False)
        return values.astype(to_image.dtype)

    across = _taps(x, width, cubic)
    lines = [
        down * sum(weight * pixels(row, column) for column, weight in across)
        for row, down in _taps(y, height, cubic)
    ]
    return sum(lines[1:], lines[0]), inside


def _project(homography: Array, x: Array, y: Array) -> tuple[Array, Array]:
    across, down, depth = (
        homography[..., k, 0] * x + homography[..., k, 1] * y + homography[..., k, 2]
        for k in range(3)
    )
    # What lies behind the camera goes far away, and not to the other side.
    depth = jnp.maximum(depth, 1e-3)
    return across / depth, down / depth


def _taps(position: Array, size: int, cubic: bool) -> list[tuple[Array, Array]]:
    """The indices along one axis from which a position is interpolated, and their weights."""
    position = jnp.clip(position, 0, size - 1)
    whole = jnp.floor(position)
    f = (position - whole)[..., None]
    weights = {0: 1 - f, 1: f}
    if cubic:
        # Linear interpolation blurs by f(1 − f)/2 times the second difference. Taking that off
        # once is Catmull-Rom's spline. Half as much again keeps the response flat for longer.
        curvature = {-1: 1 - f, 0: 3 * f - 2, 1: 1 - 3 * f, 2: f}
        weights = {k: weights.get(k, 0) - 0.75 * f * (1 - f) * c for k, c in curvature.items()}
    return [(jnp.clip(whole.astype(jnp.int32) + k, 0, size - 1), w) for k, w in weights.items()]
