"""`background`: check the arguments, survey the camera, and hand the fit to the driver.

The survey says how many scenes there are and how large a canvas they need. An eager call sizes its
program by that, so a still camera compiles no resampling. Under `jit` the sizes must be known
before the data, and are fixed by the clip's shape.
"""

import math
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxtoss import admm
from jaxtoss._numerics.arrays import as_real, check_video, extremes, float_type, is_traced, peek
from jaxtoss.results import Background
from jaxtoss.video.auto import camera, grid, registration, scenes
from jaxtoss.video.auto.levels import Levels, measure_levels
from jaxtoss.video.auto.masks import Controls
from jaxtoss.video.auto.problem import Layout, Problem
from jaxtoss.video.auto.stages import each_frame, stage

DEFAULTS = admm.Options(max_steps=20, tolerance=3e-3)
MOST_ADAPTATION = 16
MOST_CHANNELS = 16
MOST_SCENES, CAPACITY = 16, 32
"""The second is the area, in frames, that the scenes' canvases may take together."""
TRACED_SCENES, TRACED_CANVAS = 4, (1.25, 1.5)
"""Under `jit`: the most scenes, and the height and width of a canvas in frames."""


def background(
    video: ArrayLike,
    *,
    adaptation: int = 3,
    masks: bool = True,
    options: admm.Options | None = None,
    driver: admm.Driver = admm.solve,
    align: bool = True,
    sensitivity: Any = 1.0,
    min_area: Any = 0,
    keep_shadows: Any = False,
    region: ArrayLike | None = None,
    known: ArrayLike | None = None,
    capacity: float | None = None,
) -> Background:
    """The background of a clip, even where it is hidden most of the time or the camera moves.

    It fits a TOSS along time, frameₜ(p) ≈ Σₖ basis[t, k] · coefficients[k](transforms[t] · p),
    under weights that say where the background can be seen. They come from motion, from agreement
    with the fit and from spatial continuity. A cut or a knock starts a scene with a fit of its own.

    Args:
        video: (frames, height, width, channels) or (frames, height, width), in time order, of any
            real type and in any units. It is never copied to floats as a whole.
        adaptation: in how many ways the background may vary (static). 0 keeps it fixed, 1 follows
            the exposure, and each further one adds a pattern of changing light.
        masks: whether to compute the foreground masks (static).
        options: `max_steps`, and the `tolerance` on the mean change of the frames'
            backgrounds in one step, as a share of white.
        driver: what runs the loop; see `jaxtoss.admm`.
        align: whether to undo the camera's motion (static). A still camera is never resampled.
        sensitivity: divides the masks' thresholds, so 2 finds objects of half the contrast.
        min_area: in pixels; smaller objects are left out of the masks.
        keep_shadows: whether shadows count as foreground.
        region: (height, width), true where the masks may be, in each frame's own coordinates.
        known: a picture of the empty scene, like one frame, to use as the background.
        capacity: the area, in frames, that all scenes may take together (static). Beyond it, a
            panorama loses resolution and the last scenes are fitted as one.

    Returns:
        In the input's units: `background`, of the longest scene in its usual light; each frame's
        background through `frames()`; `masks` (frames, height, width), each in its own frame's
        coordinates; `transforms` (frames, 3, 3) and `scene_index` (frames,).

    >>> video = np.full((24, 48, 64, 3), 100, np.uint8)
    >>> for t in range(24):
    ...     video[t, 8:16, 2 * t : 2 * t + 8] = 250
    >>> result = background(video)
    >>> round(result.background.max().item()), result.masks[0, 12, 4::16].tolist()
    (100, [True, False, False, False])
    """
    clip = check_video(video)
    shape = clip.shape[1:]
    if clip.ndim == 4 and clip.shape[3] > MOST_CHANNELS:
        raise ValueError(
            f"expected at most {MOST_CHANNELS} channels, on the last axis, got shape {clip.shape}"
        )
    if not isinstance(adaptation, int | np.integer) or not 0 <= adaptation <= MOST_ADAPTATION:
        raise ValueError(
            f"adaptation must be a whole number from 0 to {MOST_ADAPTATION}, got {adaptation!r}"
        )
    if capacity is not None and not (
        isinstance(capacity, int | float) and 1 <= capacity < math.inf
    ):
        raise ValueError(f"capacity must be a number of frames, 1 or more, got {capacity!r}")
    options = admm.with_defaults(options, DEFAULTS)
    controls = _controls(shape, float_type(clip), sensitivity, keep_shadows, min_area, region)
    picture = None if known is None else _check_known(known, shape).reshape(*shape[:2], -1)
    clip = jax.device_put(clip.reshape(*clip.shape[:3], -1))
    levels, survey = _survey(*lax.stop_gradient((clip, picture)), bool(align), capacity)
    layout = _layout(survey, shape, bool(align), capacity)
    survey = survey._replace(views=jax.tree.map(lambda x: x[: layout.scenes], survey.views))
    return driver(
        Problem(
            options,
            clip,
            picture,
            levels,
            survey,
            controls,
            shape,
            layout,
            int(adaptation),
            bool(masks),
        )
    )


def _controls(
    shape: tuple[int, ...],
    dtype: np.dtype,
    sensitivity: Any,
    keep_shadows: Any,
    min_area: Any,
    region: Any,
) -> Controls:
    def number(name: str, value: Any, expected: str, least: float) -> Any:
        if not is_traced(value):
            real = np.ndim(value) == 0 and np.asarray(value).dtype.kind in "biuf"
            if not (real and least <= float(value) < math.inf):
                raise ValueError(f"{name} must be {expected}, got {value!r}")
            return np.asarray(value, dtype)
        return value.astype(dtype)

    sensitivity = number("sensitivity", sensitivity, "a number above 0", 1e-30)
    min_area = number("min_area", min_area, "a number of pixels, 0 or more", 0)
    keep_shadows = number("keep_shadows", keep_shadows, "true or false", 0) > 0
    if region is not None:
        region = as_real(region, "the region").astype(bool)
        if region.shape != shape[:2]:
            raise ValueError(f"expected a region of shape {shape[:2]}, got {region.shape}")
    every_size = not is_traced(min_area) and min_area <= 1
    return Controls(sensitivity, keep_shadows, None if every_size else min_area, region)


def _check_known(known: ArrayLike, shape: tuple[int, ...]) -> Any:
    picture = as_real(known, "the known background")
    if picture.shape != shape:
        raise ValueError(f"expected a known background of shape {shape}, got {picture.shape}")
    checkable = picture.dtype.kind == "f" and not is_traced(picture)
    if checkable and not np.isfinite(peek(extremes, picture)).all():
        raise ValueError("the known background has NaN or infinite entries")
    return picture


def _survey(
    video: Array, known: Array | None, align: bool, capacity: float | None
) -> tuple[Levels, scenes.Survey]:
    count, shape = len(video), video.shape[1:3]
    levels, thumbnails = _glance(video, known)
    poses, view = jnp.asarray(np.tile(np.eye(3, dtype=thumbnails.dtype), (count, 1, 1))), None
    if count > 1 and min(shape) >= registration.SMALLEST:
        home = camera.find_home(video, levels)
        # So few frames away from home could neither make a scene nor have one aligned.
        few = min(scenes.SHORTEST - 1, scenes.RESTLESS * count)
        if is_traced(home.frames) or (~jax.device_get(home.frames)).sum() > few:
            poses = camera.track(video, levels, home)
        if known is not None and align:
            view = camera.pose_of(known, video, levels, home)
    most = min(TRACED_SCENES, 2 + count // 64) if is_traced(thumbnails) else MOST_SCENES
    most = (
        1
        if known is not None
        else max(1, min(most, count // scenes.SHORTEST, int(capacity or most)))
    )
    return levels, scenes.survey(thumbnails, poses, shape, most, jnp.asarray(align), view)


@stage
def _glance(video: grid.Video, known: Array | None) -> tuple[Levels, grid.Thumbnails]:
    levels = measure_levels(video)
    levels = levels if known is None else levels.including(known)
    return levels, each_frame(lambda frame: grid.thumbnail(levels.tamed(frame)), video)


def _layout(
    survey: scenes.Survey, shape: tuple[int, ...], align: bool, capacity: float | None
) -> Layout:
    size = np.array(shape[:2])
    if is_traced(*jax.tree.leaves(survey)):
        count = len(survey.views.moving)
        may_move = align and len(survey.labels) > 1 and size.min() >= registration.SMALLEST
        frames = np.array(TRACED_CANVAS)
        frames *= math.sqrt(capacity / count / frames.prod()) if capacity else 1
    else:
        labels, _, views, _ = jax.device_get(survey)
        count, may_move = int(labels.max()) + 1, views.moving.any()
        # In steps of a quarter of a frame, so that like clips share a compilation.
        frames = np.ceil(4 * views.box[:, 1, ::-1].max(0) / size).clip(5) / 4
        needed = count * frames.prod()
        frames *= min(1, math.sqrt((capacity or CAPACITY) / needed))
        resolution = (size * frames.clip(1) / views.box[:count, 1, ::-1]).min()
        if may_move and resolution < 0.99:
            warnings.warn(
                f"the view moves so far that the background has {resolution:.0%} of the frames' "
                f"resolution; capacity={math.ceil(needed)} keeps it all",
                stacklevel=3,
            )
    height, width = np.ceil(size * (frames.clip(1) if may_move else 1)).astype(int).tolist()
    return Layout(count, (height, width), bool(may_move))
