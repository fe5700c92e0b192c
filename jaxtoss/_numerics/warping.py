"""Homographies, and images seen through them.

A homography H maps the pixel (x, y), with x to the right and (0, 0) the centre of the first
pixel, to (X/Z, Y/Z), where (X, Y, Z) = H·(x, y, 1). Leading axes are batches.
Every function runs in NumPy and traces in JAX.
"""

import functools
import operator

import numpy as np
from numpy.typing import DTypeLike

from jaxtoss._numerics.elimination import solve_positive
from jaxtoss._numerics.namespace import Tensor, namespace

Homography = Tensor
"""(*batch, 3, 3)."""
Points = Tensor
"""(*batch, points, 2)."""


def compose(*maps: Homography) -> Homography:
    """The product of the maps, so the last acts first."""
    if namespace(*maps) is np:
        return functools.reduce(operator.matmul, maps)
    return functools.reduce(lambda a, b: (a[..., None] * b[..., None, :, :]).sum(-2), maps)


def invert(homography: Homography) -> Homography:
    """H⁻¹ by cofactors, which is exact for a shift by whole pixels."""
    second, third = np.array([1, 2, 0]), np.array([2, 0, 1])
    a, b = homography[..., second, :], homography[..., third, :]
    cofactors = a[..., second] * b[..., third] - a[..., third] * b[..., second]
    return cofactors.mT / (cofactors * homography)[..., :1, :].sum(-1, keepdims=True)


def scaling(scale: Tensor, shift: Tensor, dtype: DTypeLike) -> Homography:
    """p ↦ scale·p + shift. Each is a number, or a pair for x and y."""
    xp, ones = namespace(scale, shift), np.ones(2, dtype)
    scale, shift = (xp.asarray(x, dtype) * ones for x in (scale, shift))
    upper = xp.concatenate([xp.diag(scale), shift[:, None]], 1)
    return xp.concatenate([upper, np.eye(3, dtype=dtype)[2:]])


def from_cells(side: Tensor, dtype: DTypeLike) -> Homography:
    """From the indices of cells of `side` pixels to the pixels at their centres."""
    return scaling(side, (side - 1) / 2, dtype)


def conjugate(homography: Homography, change: Homography) -> Homography:
    """The same motion in other coordinates, to which `change` leads."""
    return compose(change, homography, invert(change))


def project(homography: Homography, points: Points) -> Points:
    """Where the points go."""
    xp, points = namespace(homography, points), points.astype(homography.dtype)
    return xp.stack(_project(homography[..., None, :, :], points[..., 0], points[..., 1]), -1)


def corners(shape: tuple[int, ...]) -> np.ndarray:
    """The (x, y) of the four corner pixels of an image."""
    return np.array([[0, 0], [1, 0], [0, 1], [1, 1]]) * [shape[1] - 1, shape[0] - 1]


def displacement(first: Homography, second: Homography, shape: tuple[int, ...]) -> Tensor:
    """The mean distance between where the two maps put an image's corners."""
    apart = project(first, corners(shape)) - project(second, corners(shape))
    return namespace(apart).sqrt((apart**2).sum(-1)).mean(-1)


def centring(shape: tuple[int, ...], dtype: DTypeLike) -> Homography:
    """From an image's pixels to coordinates within ±1, in which fits are well conditioned."""
    half = max(shape[:2]) / 2
    return scaling(1 / half, -corners(shape)[-1] / 2 / half, dtype)


def jacobian(points: Points, targets: Points) -> Tensor:
    """(points, 2, 8): the linear equations for H's first 8 entries, if it maps points to targets.

    With the points as their own targets, that is the derivative of `project` at the identity.
    """
    xp = namespace(points, targets)
    lifted = xp.concatenate([points, xp.ones_like(points[:, :1])], 1)
    affine = (np.eye(2, dtype=points.dtype)[:, :, None] * lifted[:, None, None]).reshape(-1, 2, 6)
    return xp.concatenate([affine, -targets[:, :, None] * points[:, None]], 2)


def through_corners(targets: Points, shape: tuple[int, ...]) -> Homography:
    """The homography that takes an image's four corners to the targets."""
    centre = centring(shape, targets.dtype)
    source, targets = project(centre, corners(shape)), project(centre, targets)
    rows, moves = jacobian(source, targets).reshape(8, 8), (targets - source).reshape(8, 1)
    step = solve_positive(compose(rows.T, rows), compose(rows.T, moves))
    return conjugate(near_identity(step[:, 0]), invert(centre))


def near_identity(step: Tensor) -> Homography:
    """The identity plus `step` in its first 8 entries."""
    entries = namespace(step).concatenate([step, np.zeros(1, step.dtype)])
    return entries.reshape(3, 3) + np.eye(3, dtype=step.dtype)


def warp(
    planes: Tensor, to_planes: Homography, shape: tuple[int, ...], *, cubic: bool = False
) -> tuple[Tensor, Tensor]:
    """The images of `shape` whose pixel p is planes(to_planes·p), and where that is inside.

    `planes` is (*stack, height, width). It is bilinear, or with `cubic` a little sharper than
    Catmull-Rom's spline. Whole pixels keep their values, and outside the border is repeated.
    """
    rows, columns = (np.arange(size, dtype=to_planes.dtype) for size in shape[:2])
    return sample(planes, to_planes, columns[None], rows[:, None], cubic=cubic)


def sample(
    planes: Tensor, to_planes: Homography, x: Tensor, y: Tensor, *, cubic: bool = False
) -> tuple[Tensor, Tensor]:
    """`warp` at the points (x, y), which broadcast against each other."""
    xp, (height, width) = namespace(planes, to_planes, x, y), planes.shape[-2:]
    x, y = _project(to_planes, x, y)
    inside = (x > -0.5) & (x < width - 0.5) & (y > -0.5) & (y < height - 0.5)
    flat = planes.reshape(*planes.shape[:-2], height * width)

    def pixels(places: Tensor) -> Tensor:
        return xp.take(flat, places, axis=-1, mode="clip").astype(x.dtype, copy=False)

    def line(start: Tensor) -> Tensor:
        return functools.reduce(operator.add, (w * pixels(start + k) for k, w in across))

    across, down = _taps(x, width, cubic), _taps(y, height, cubic)
    return functools.reduce(operator.add, (w * line(k * width) for k, w in down)), inside


def _project(homography: Homography, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    across, down, depth = (
        homography[..., k, 0] * x + (homography[..., k, 1] * y + homography[..., k, 2])
        for k in range(3)
    )
    # What lies behind the camera goes far away, and not to the other side.
    depth = depth.clip(1e-3, np.inf)
    return across / depth, down / depth


def _taps(position: Tensor, size: int, cubic: bool) -> list[tuple[Tensor, Tensor]]:
    """The indices along one axis from which a position is interpolated, and their weights."""
    position = position.clip(0, size - 1)
    whole = namespace(position).floor(position)
    f, index = position - whole, whole.astype(np.int32)
    weights = {0: 1 - f, 1: f}
    if cubic:
        # Linear interpolation blurs by f(1 − f)/2 times the second difference. Taking that off
        # once is Catmull-Rom's spline. Half as much again keeps the response flat for longer.
        curvature, blur = {-1: 1 - f, 0: 3 * f - 2, 1: 1 - 3 * f, 2: f}, 0.75 * f * (1 - f)
        weights = {k: weights.get(k, 0) - blur * c for k, c in curvature.items()}
    return [((index + k).clip(0, size - 1) if k else index, w) for k, w in weights.items()]
