"""`background` and `follow`: the stages put together as a problem for the shared driver."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxtoss import admm
from jaxtoss._numerics.arrays import check_video, float_type
from jaxtoss.results import Background
from jaxtoss.video.auto import camera, exposure, grid, subspace
from jaxtoss.video.auto.masks import foreground_masks
from jaxtoss.video.auto.mosaic import mosaic
from jaxtoss.video.auto.picture import Scene, develop, light_fields

DEFAULTS = admm.Options(max_steps=20, tolerance=3e-3)
MOST_ADAPTATION = 16
MOST_CHANNELS = 16


def background(
    video: ArrayLike,
    *,
    adaptation: int = 3,
    masks: bool = True,
    options: admm.Options | None = None,
    driver: admm.Driver = admm.solve,
) -> Background:
    """The background of a fixed camera's clip, even where it is hidden most of the time.

    It fits a temporal subspace, frameₜ ≈ Σₖ basis[t, k] · coefficients[k], under weights that
    say where the background can be seen. They come from motion, from agreement with the fit and
    from spatial continuity.

    Args:
        video: (frames, height, width, channels) or (frames, height, width), in time order, of any
            real type and in any units. It is never copied to floats as a whole.
        adaptation: in how many ways the background may vary (static). 0 keeps it fixed, 1 follows
            the exposure, and each further one adds a pattern of changing light.
        masks: whether to compute the foreground masks (static).
        options: `max_steps`, and the `tolerance` on the mean change of the frames'
            backgrounds in one step, as a share of white.
        driver: what runs the loop; see `jaxtoss.admm`.

    Returns:
        In the input's units: `background`, in the clip's usual light; each frame's background as
        `basis` (frames, 1 + adaptation) and `coefficients`, which `frames()` multiplies out;
        `masks` (frames, height, width); and `camera_moved`, true if no one background exists.

    >>> video = np.full((24, 48, 64, 3), 100, np.uint8)
    >>> for t in range(24):
    ...     video[t, 8:16, 2 * t : 2 * t + 8] = 250
    >>> result = background(video)
    >>> round(result.background.max().item()), result.masks[0, 12, 4::16].tolist()
    (100, [True, False, False, False])
    """
    clip = check_video(video)
    if clip.ndim == 4 and clip.shape[3] > MOST_CHANNELS:
        raise ValueError(
            f"expected at most {MOST_CHANNELS} channels, on the last axis, got shape {clip.shape}"
        )
    if not isinstance(adaptation, int | np.integer) or not 0 <= adaptation <= MOST_ADAPTATION:
        raise ValueError(
            f"adaptation must be a whole number from 0 to {MOST_ADAPTATION}, got {adaptation!r}"
        )
    options = admm.with_defaults(options, DEFAULTS)
    return driver(_Problem(options, clip, int(adaptation), bool(masks)))


def follow(fit: Background, frames: ArrayLike) -> Background:
    """`fit` with the `basis` and `masks` of other frames of the same scene.

    Each frame is treated alone, so a video of any length can be fitted on a sample of its frames
    and then followed in chunks. `frames` is (count, *fit.background.shape), in the fit's units;
    their foreground is `frames - follow(fit, frames).frames()`.

    >>> video = np.full((24, 48, 64, 3), 100, np.uint8)
    >>> dimmed = follow(background(video), video[:2] - 20)
    >>> round(dimmed.frames().mean().item()), dimmed.masks.any().item()
    (80, False)
    """
    if not isinstance(getattr(fit, "scene", None), Scene):
        raise ValueError("expected a result of jaxtoss.background as the fit")
    clip = check_video(frames)
    if clip.shape[1:] != fit.background.shape:
        raise ValueError(
            f"expected a stack of frames of shape {fit.background.shape}, got shape {clip.shape}"
        )
    assert fit.basis is not None
    basis, masks = _follow(fit.scene, clip, fit.basis.shape[1] - 1)
    return dataclasses.replace(fit, basis=basis, masks=masks)


class _State(NamedTuple):
    levels: exposure.Levels
    clip: grid.Thumbnails
    stillness: subspace.Visibility
    camera_motion: Array
    model: subspace.Subspace
    weights: subspace.Visibility


class _Problem(admm.Problem[_State, Background]):
    video: Array
    adaptation: int = eqx.field(static=True)
    masks: bool = eqx.field(static=True)

    def init(self) -> _State:
        clip = grid.thumbnails(_with_channels(self.video), float_type(self.video))
        levels = exposure.measure_levels(clip, self.video.dtype)
        clip = levels.shares(clip)
        gains = exposure.exposures(clip) if self.adaptation else jnp.ones_like(clip[:, :, 0, 0])
        picture, stillness = mosaic(clip / gains[..., None, None])
        model = subspace.first_subspace(clip, picture, gains.mean(1), max(self.adaptation, 1))
        motion = camera.camera_motion(clip, picture)
        return _State(levels, clip, stillness, motion, model, stillness)

    def step(self, state: _State, index: Array) -> tuple[_State, Array]:
        model, weights = subspace.refit(
            state.clip, state.stillness, state.model, adapt=self.adaptation > 0
        )
        sample = grid.spaced(len(state.clip), 16)
        change = jnp.abs(
            subspace.fitted(model, sample) - subspace.fitted(state.model, sample)
        ).mean()
        return state._replace(model=model, weights=weights), change

    def finish(self, state: _State, end: admm.Solution) -> Background:
        video, basis = _with_channels(self.video), state.model.basis
        scene = develop(video, state.levels, state.model, state.weights)
        lit = scene.levels.span * scene.picture
        patterns = lit * light_fields(scene.model, video.shape[1:3])
        images = jnp.concatenate([scene.levels.black + lit[None], lit[None], patterns])
        images = images[: 1 + self.adaptation]
        images = jnp.moveaxis(images, 1, -1).reshape(-1, *self.video.shape[1:])
        return Background(
            background=images[0],
            basis=_public_basis(basis, self.adaptation),
            coefficients=images,
            masks=foreground_masks(video, basis, scene) if self.masks else None,
            camera_motion=state.camera_motion,
            camera_moved=state.camera_motion > camera.MOVED,
            scene=scene,
            **end.diagnostics,
        )


@eqx.filter_jit
def _follow(scene: Scene, frames: Array, adaptation: int) -> tuple[Array, Array]:
    frames, dtype = _with_channels(frames), scene.picture.dtype
    basis = jnp.ones((len(frames), 1), dtype)
    if adaptation:
        clip = scene.levels.shares(grid.thumbnails(frames, dtype))
        gains = exposure.exposures_against(clip, scene.model.images[0])
        basis = subspace.track(clip, gains, scene.model)
    return _public_basis(basis, adaptation), foreground_masks(frames, basis, scene)


def _with_channels(video: Array) -> Array:
    return video if video.ndim == 4 else video[..., None]


def _public_basis(basis: Array, adaptation: int) -> Array:
    """A column of ones, for the background itself, and then the departures from it."""
    departures = basis.at[:, 0].add(-1)[:, :adaptation]
    return jnp.concatenate([jnp.ones_like(basis[:, :1]), departures], 1)
