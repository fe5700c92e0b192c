"""The background at full size from a fit to reduced frames, a strip of rows at a time.

The poses, the light and the weights need no more than a megapixel. Only the last stage, the
picture, sees the frames as they are, so photos of any size fit in memory.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxtoss._numerics import warping
from jaxtoss._numerics.warping import compose, invert
from jaxtoss.results import Background
from jaxtoss.video.auto import grid, picture
from jaxtoss.video.auto.model import Model
from jaxtoss.video.auto.stages import stage, take


def margin(fit: Background, factor: int) -> int:
    """How many rows above and below a strip of the picture its frames can reach, at full size."""
    if not fit.scene.may_move:
        return 0
    height, width = fit.background.shape[:2]
    probes = np.mgrid[:width:9j, :height:9j].reshape(2, -1).T
    poses = np.linalg.inv(np.asarray(fit.transforms))
    places = np.asarray(warping.project(jnp.asarray(poses), probes))
    return int(factor * (np.abs(places[..., 1] - probes[:, 1]).max() + 1)) + 3


def strip(
    fit: Background, factor: int, frames: np.ndarray, first: int, rows: range
) -> Float[Array, "rows width *channels"]:
    """These `rows` of the background, from the fitted frames' rows from `first` on.

    The fit was made on means over squares of `factor` pixels.
    """
    assert fit.transforms is not None
    video = jax.device_put(frames.reshape(*frames.shape[:3], -1))
    tops = jnp.array([first, rows.start], fit.background.dtype)
    return _strip(fit.scene, fit.transforms, video, tops, factor, len(rows))


@stage
def _strip(
    model: Model, poses: Array, video: grid.Video, tops: Array, factor: int, height: int
) -> Array:
    dtype, label = poses.dtype, model.lengths.argmax()
    scene = take(model.scenes, label)
    from_frames, from_strip = (
        compose(
            warping.from_cells(1 / factor, dtype), warping.scaling(1, jnp.append(0, top), dtype)
        )
        for top in tops
    )
    to_frames = compose(invert(compose(poses, from_frames)), from_strip)
    to_cells = compose(scene.view.to_cells(scene.subspace.spread.shape), from_strip)
    weights = model.weights * (model.labels == label)[:, None, None]
    shape, moving = (height, video.shape[2]), model.may_move and scene.view.moving
    # Means have a narrower range than the pixels that they were made of.
    levels = model.levels.including(video)
    images = picture.develop(
        video, levels, scene.subspace, weights, to_frames, to_cells, shape, moving
    ).images
    return levels.values(jnp.moveaxis(images[0], 0, -1)).reshape(*shape, *model.shape[2:])
