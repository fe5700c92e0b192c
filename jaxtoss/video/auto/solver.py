"""`background`: sample the clip, survey the camera, fit, and follow every frame under the fit.

An array and a video on disk take this one route. An eager call on a CPU runs it in NumPy, and
sizes its scenes by the survey. Under `jit` they must be sized before the data is seen.
"""

import math
import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.typing import ArrayLike

from jaxtoss import admm
from jaxtoss._numerics.arrays import as_real, check_video, extremes, float_type, is_traced, peek
from jaxtoss._numerics.namespace import Tensor, namespace
from jaxtoss.results import Background
from jaxtoss.video.auto import camera, following, sampling, scenes
from jaxtoss.video.auto import model as models
from jaxtoss.video.auto.levels import Levels, measure_levels
from jaxtoss.video.auto.masks import Controls
from jaxtoss.video.auto.problem import BackgroundProblem, FittedClip, Layout
from jaxtoss.video.auto.stages import constant, placed, stage

DEFAULTS = admm.Options(max_steps=20, tolerance=3e-3)
MOST_ADAPTATION = 16
MOST_CHANNELS = 16
MOST_SCENES, CAPACITY = 16, 32
"""The second is the area, in frames, that the scenes' canvases may take together."""
MOST_PIXELS = 64e6
"""Of large frames they take no more than this, or two frames."""
TRACED_SCENES, TRACED_CANVAS = 4, (1.25, 1.5)
"""Under `jit`: the most scenes, and the height and width of a canvas in frames."""


def background(
    video: ArrayLike,
    *,
    adaptation: int = 3,
    masks: bool = True,
    options: admm.Options | None = None,
    driver: admm.Driver = admm.run_in_stages,
    align: bool = True,
    sensitivity: Any = 1.0,
    min_area: Any = 0,
    keep_shadows: Any = False,
    region: ArrayLike | None = None,
    known: ArrayLike | None = None,
    capacity: float | None = None,
    rest: Any = None,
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
        rest: in frames; what has lain still for so long leaves the masks, as moved bedding should.

    Returns:
        `background`, of the longest scene in its usual light and the input's units; each frame's
        background through `frames()`; `masks` (frames, height, width), each in its own frame's
        coordinates; `transforms` (frames, 3, 3) and `scene_index` (frames,).

    >>> video = np.full((24, 48, 64, 3), 100, np.uint8)
    >>> for t in range(24):
    ...     video[t, 8:16, 2 * t : 2 * t + 8] = 250
    >>> result = background(video)
    >>> round(result.background.max().item()), result.masks[0, 12, 4::16].tolist()
    (100, [True, False, False, False])
    """
    settings = {name: value for name, value in locals().items() if name not in ("video", "masks")}
    clip = placed(check_video(video))
    picture = checked_known(known, clip.shape[1:])
    return fit(sampling.HeldClip(clip), _Whole(clip, picture, bool(masks)), **settings)


class _Whole(eqx.Module):
    """The sequel to the fit of an array: the result for all its frames."""

    clip: Tensor
    known: Tensor | None
    masks: bool = eqx.field(static=True)

    def __call__(self, found: FittedClip) -> Background:
        model = found.at_full_size(sampling.HeldClip(self.clip), self.known, None).model
        later, frames, masks = following.treat(model, self.clip, self.masks)
        result = result_of(model, found.end, frames, masks)
        return eqx.tree_at(lambda x: x.scene.levels, result, later.levels)


def result_of(
    model: models.BackgroundModel,
    end: admm.Solution,
    frames: models.Placements,
    masks: Tensor | None = None,
) -> Background:
    """A model as users see it, with what it finds for some frames."""
    coefficients = models.coefficients(model)
    fields = models.public_parts(model, frames) | end.diagnostics
    fields |= {"background": coefficients[0], "coefficients": coefficients, "masks": masks}
    moved = model.camera_motion > scenes.MOVED
    fields |= {"camera_motion": model.camera_motion, "camera_moved": moved}
    put = jax.tree.map(lambda x: jax.device_put(x) if namespace(x) is np else x, fields)
    return Background(scene=model, **put)


def fit(
    source: sampling.FrameSource,
    sequel: Callable[[FittedClip], Any],
    *,
    adaptation: int = 3,
    options: admm.Options | None = None,
    driver: admm.Driver = admm.run_in_stages,
    align: bool = True,
    known: ArrayLike | None = None,
    capacity: float | None = None,
    **controls: Any,
) -> Any:
    """`sequel` of the fit to a sample of the frames. The keywords are those of `background`."""
    shape = tuple(source.shape[1:])
    if len(shape) == 3 and shape[2] > MOST_CHANNELS:
        raise ValueError(
            f"expected at most {MOST_CHANNELS} channels, on the last axis, got shape {source.shape}"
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
    chosen = checked_controls(shape, float_type(source), **controls)
    known = checked_known(known, shape)
    positions = sampling.positions_in(source)
    video = source.each(sampling.reduced, positions)
    levels, picture = _levels(*constant((video, known)))
    side, align = sampling.side_for(shape), bool(align)
    survey = _survey(*constant((video, picture)), levels, side, align, capacity)
    layout = _layout(survey, video.shape[2:], side, align, capacity)
    survey = survey._replace(views=jax.tree.map(lambda x: x[: layout.scenes], survey.views))
    parts = placed((video, positions, picture, levels, survey, chosen, sequel))
    return driver(BackgroundProblem(options, *parts, shape, layout, int(adaptation)))


def checked_controls(
    shape: tuple[int, ...],
    dtype: np.dtype,
    sensitivity: Any = 1.0,
    keep_shadows: Any = False,
    min_area: Any = 0,
    region: Any = None,
    rest: Any = None,
) -> Controls:
    """The choices for the masks of frames of `shape`."""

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
    if rest is not None:
        rest = number("rest", rest, "a number of frames, 1 or more", 1)
    every_size = not is_traced(min_area) and min_area <= 1
    return Controls(sensitivity, keep_shadows, None if every_size else min_area, region, rest)


def checked_known(known: ArrayLike | None, shape: tuple[int, ...]) -> Tensor | None:
    """A known background for frames of `shape`, with three axes."""
    if known is None:
        return None
    picture = as_real(known, "the known background")
    if picture.shape != shape:
        raise ValueError(f"expected a known background of shape {shape}, got {picture.shape}")
    checkable = picture.dtype.kind == "f" and not is_traced(picture)
    if checkable and not np.isfinite(peek(extremes, picture)).all():
        raise ValueError("the known background has NaN or infinite entries")
    return placed(picture).reshape(*shape[:2], -1)


@stage
def _levels(video: Tensor, known: Tensor | None) -> tuple[Levels, Tensor | None]:
    """The clip's levels, and the known background as a reduced frame."""
    levels = measure_levels(video)
    return (levels, None) if known is None else (levels.including(known), sampling.reduced(known))


def _survey(
    video: Tensor, known: Tensor, levels: Levels, side: int, align: bool, capacity: float | None
) -> scenes.SceneAssignment:
    count, view = len(video), None
    poses = np.tile(np.eye(3, dtype=levels.span.dtype), (count, 1, 1))
    if count > 1 and min(video.shape[2:]) >= sampling.SMALLEST:
        home = camera.find_home(video, levels, side)
        # So few frames away from home could neither make a scene nor have one aligned.
        few = min(scenes.SHORTEST - 1, scenes.RESTLESS * count)
        if is_traced(home.frames) or (~np.asarray(home.frames)).sum() > few:
            poses = camera.track(video, levels, home, side)
        if known is not None and align:
            view = camera.pose_of(known, video, levels, home, side)
    most = min(TRACED_SCENES, 2 + count // 64) if is_traced(levels.span) else MOST_SCENES
    most = max(1, min(most, count // scenes.SHORTEST, int(capacity or most)))
    return scenes.survey(video, levels, poses, view, side, most if known is None else 1, align)


def _layout(
    survey: scenes.SceneAssignment,
    shape: tuple[int, ...],
    side: int,
    align: bool,
    capacity: float | None,
) -> Layout:
    size = np.array(shape)
    if is_traced(*jax.tree.leaves(survey)):
        count = len(survey.views.moving)
        may_move = align and len(survey.labels) > 1 and size.min() >= sampling.SMALLEST
        frames = np.array(TRACED_CANVAS)
        frames *= math.sqrt(capacity / count / frames.prod()) if capacity else 1
    else:
        labels, _, views, _ = jax.device_get(survey)
        count, may_move = int(labels.max()) + 1, views.moving.any()
        frames = views.box[:count, 1, ::-1].max(0) / size
        needed = count * frames.prod()
        capacity = capacity or np.clip(MOST_PIXELS / (size.prod() * side**2), 2, CAPACITY)
        frames *= min(1, math.sqrt(capacity / needed))
        resolution = (size * frames.clip(1) / views.box[:count, 1, ::-1]).min()
        if may_move and resolution < 0.99:
            warnings.warn(
                f"the view moves so far that the background has {resolution:.0%} of the frames' "
                f"resolution; capacity={math.ceil(needed)} keeps it all",
                stacklevel=4,
            )
    height, width = np.ceil(size * (frames.clip(1) if may_move else 1) - 1e-6).astype(int).tolist()
    return Layout(count, (height, width), bool(may_move))
