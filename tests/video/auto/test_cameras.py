"""Cameras that shake, pan, zoom and cut, against the poses that were planted."""

import functools

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.sharding import AbstractMesh, PartitionSpec
from scipy import ndimage

from jaxtoss import Status, background
from jaxtoss.video.auto import follow
from tests.video.auto.clips import (
    FRAMES,
    HEIGHT,
    SCENE,
    TIME,
    WIDTH,
    WORLD,
    film,
    overlap,
    poses_of,
    seen_by,
    shaken,
    texture,
)

RAMP = TIME.ravel()
MOTIONS = {
    "shake": shaken(0),
    "pan": poses_of(left=7 * RAMP),
    "zoom": poses_of(zoom=1 + 0.1 * RAMP),
    "pan and zoom": poses_of(left=7 * RAMP, zoom=1 + 0.15 * RAMP),
}
CORNERS = np.array([[0, WIDTH, 0, WIDTH], [0, 0, HEIGHT, HEIGHT], [1, 1, 1, 1]])
AFTER = {
    "cut": texture(5),
    "knock": np.roll(SCENE, (2, 3), (0, 1)),
    "infrared": np.repeat(SCENE[..., :1], 3, 2),
}
LIGHT = 1 + 0.2 * TIME


def moving(motion):
    return film(behind=seen_by(MOTIONS[motion]), light=LIGHT)


def changing(event):
    behind = np.stack([SCENE] * 14 + [AFTER[event]] * 10)
    clip, masks = film([t * 7 % 50 for t in range(FRAMES)], behind)
    if event == "infrared":
        clip[14:] = clip[14:, ..., :1]
    return clip, masks, behind


@functools.cache
def batch():
    """A still camera, a moving one and a cut, as one program under `vmap`."""
    clips = film()[0], moving("pan and zoom")[0], changing("cut")[0]
    return jax.jit(jax.vmap(background))(np.stack(clips))


def member(index):
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index], batch())


def corner_error(transforms, poses, corners=CORNERS):
    """How far the frames disagree on where the background's corners lie in the world."""
    places = poses @ np.linalg.inv(transforms) @ corners
    places = places[:, :2] / places[:, 2:]
    return np.abs(places - np.median(places, 0)).mean((1, 2)).max()


@pytest.mark.parametrize(
    ("motion", "traced"), [*((name, False) for name in MOTIONS), ("pan and zoom", True)]
)
def test_a_moving_camera_is_aligned_whatever_the_exposure(motion, traced):
    poses, (clip, masks) = MOTIONS[motion], moving(motion)
    result = member(1) if traced else background(clip)
    assert corner_error(result.transforms, poses) < 0.3
    assert np.abs(result.frames() - seen_by(poses) * LIGHT).mean() < 1.5
    assert overlap(result.masks, masks) > 0.9
    view = poses[:1] @ np.linalg.inv(result.transforms[0])
    found, truth = np.asarray(result.background), seen_by(view)[0]
    assert np.abs(found / found.mean() * truth.mean() - truth).mean() < 1.5
    assert result.camera_moved or motion == "shake"

    others = follow(result, clip[[20, 4]])
    assert np.abs(others.frames() - (seen_by(poses) * LIGHT)[[20, 4]]).mean() < 2
    assert overlap(others.masks, masks[[20, 4]]) > 0.9


def test_the_panorama_holds_all_of_a_pan():
    lefts = np.round(7 * RAMP)
    result = background(film([], seen_by(poses_of(left=lefts)))[0])
    image, coverage, transform = result.panorama()
    left, top = WIDTH // 2 - 7, HEIGHT // 2
    assert np.abs(image - WORLD[top : top + HEIGHT, left : left + WIDTH + 14]).mean() < 1
    columns = np.arange(WIDTH + 14) - 7 - lefts[:, None]
    assert np.abs(coverage[HEIGHT // 2] - ((columns >= 0) & (columns < WIDTH)).sum(0)).max() <= 1
    x = int(transform[0, 2])
    np.testing.assert_allclose(image[:, x : x + WIDTH], result.background, atol=1e-3)


def test_a_pan_beyond_the_capacity_warns_and_names_the_capacity_that_it_needs():
    clip, _ = film(behind=seen_by(MOTIONS["pan"]))
    with pytest.warns(UserWarning, match=r"91% of the frames' resolution; capacity=2 keeps"):
        background(clip, capacity=1, driver=lambda problem: problem)


def test_the_finest_detail_of_a_shaken_clip_is_kept_and_sharpened_within_bounds():
    grain = np.random.default_rng(4).normal(0, 12, (HEIGHT, WIDTH, 1))
    spectrum = np.fft.fft2(SCENE + grain, axes=(0, 1))

    def shifted(by):
        return np.fft.ifft2(ndimage.fourier_shift(spectrum, (*by, 0)), axes=(0, 1)).real

    def detail(picture):
        return np.diff(picture[6:-6, 6:-6], 4, axis=1).std()

    frames = np.stack([shifted(by) for by in np.random.default_rng(5).uniform(-3, 3, (FRAMES, 2))])
    result = background(film([], frames, noise=0)[0])
    assert 1.2 < detail(result.background) / detail(frames[0]) < 1.8


def test_in_a_shaken_clip_a_logo_is_background_and_a_change_of_colour_alone_is_not():
    behind, masks = seen_by(MOTIONS["shake"]), film()[1]
    behind[:, 38:44, 6:20] = 220
    behind[masks] += 50, -50, 0
    assert overlap(background(film([], behind)[0]).masks, masks) > 0.9


def test_a_clear_sky_does_not_hide_the_shake():
    behind = seen_by(MOTIONS["shake"])
    behind[:, :26] = np.linspace(60, 110, 26)[:, None, None]
    ground = CORNERS.clip([[8], [30], [1]], [[56], [44], [1]])
    transforms = background(film([], behind, noise=4)[0]).transforms
    assert corner_error(transforms, MOTIONS["shake"], ground) < 0.7


def test_a_subject_that_bobs_on_water_is_no_moving_camera():
    random = np.random.default_rng(0)
    water = ndimage.gaussian_filter(random.normal(0, 40, (FRAMES, 96, 128, 1)), (0, 1, 2, 0))
    clip = 120 + water.repeat(3, 3)
    for t, frame in enumerate(clip):
        top, left = 34 + round(6 * np.sin(t)), 22 + t // 2
        frame[top : top + 30, left : left + 70] = 2 * texture(1, 30, 70) - 170
    result = background(clip.clip(0, 255).astype(np.uint8), masks=False)
    np.testing.assert_array_equal(result.transforms, np.tile(np.eye(3), (FRAMES, 1, 1)))


def test_alignment_can_be_turned_off():
    result = background(film(behind=seen_by(MOTIONS["pan"]))[0], align=False)
    np.testing.assert_array_equal(result.transforms, np.tile(np.eye(3), (FRAMES, 1, 1)))
    assert result.camera_moved


@pytest.mark.parametrize(("event", "traced"), [*((name, False) for name in AFTER), ("cut", True)])
def test_a_new_scene_has_its_own_background(event, traced):
    clip, masks, behind = changing(event)
    result = member(2) if traced else background(clip)
    assert result.scene_index.tolist() == [0] * 14 + [1] * 10
    assert np.abs(result.background - SCENE).mean() < 1
    assert np.abs(result.background_of(1) - AFTER[event]).mean() < 1
    assert np.abs(result.frames() - behind).mean() < 1
    assert overlap(result.masks, masks) > 0.9
    assert follow(result, clip[[20, 4]]).scene_index.tolist() == [1, 0]
    with pytest.raises(ValueError, match="a scene from 0 to 1"):
        result.background_of(2)


def test_a_flash_starts_no_scene_and_floods_no_mask():
    clip, masks = film()
    clip[11] = texture(7)[..., ::-1] * [2, 0.2, 1]
    result = background(clip)
    assert result.scene_index.tolist() == [0] * 11 + [-1] + [0] * 12
    masks[11] = False
    assert overlap(result.masks, masks) > 0.95


@settings(max_examples=8)
@given(
    seed=st.integers(0, 999),
    distinct=st.sampled_from([1, 2, 3, FRAMES]),
    shake=st.sampled_from([0, 2]),
    brightness=st.sampled_from([0.01, 0.1, 1, 3]),
    contrast=st.sampled_from([0, 0.05, 1]),
)
def test_no_clip_gives_garbage(seed, distinct, shake, brightness, contrast):
    behind = 120 + contrast * (seen_by(shaken(seed, shake) if shake else poses_of()) - 120)
    gains = brightness * np.random.default_rng(seed).uniform(0.6, 1.4, (FRAMES, 1, 1, 1))
    clip = film(behind=behind, light=gains, noise=seed % 3)[0][np.arange(FRAMES) % distinct]
    assert_is_sound(background(clip), clip)


def assert_is_sound(result, clip):
    assert result.status != Status.NON_FINITE
    assert np.isfinite(result.transforms).all() and np.isfinite(result.coefficients).all()
    for picture in (result.background, result.frames()):
        assert clip.min() <= picture.min() and picture.max() <= clip.max()
    assert abs(result.background.mean() - clip.mean()) <= 0.5 * clip.mean() + 1


def test_a_still_clip_gets_the_same_result_under_vmap_as_alone():
    traced, alone = member(0), background(film()[0])
    np.testing.assert_array_equal(traced.transforms, alone.transforms)
    np.testing.assert_allclose(traced.frames(), alone.frames(), atol=0.5)
    assert overlap(traced.masks, alone.masks) > 0.99


def test_a_batch_gives_the_frames_of_each_of_its_members():
    each = [member(index).frames(20) for index in range(3)]
    np.testing.assert_allclose(batch().frames(20), each, atol=1e-3)


@pytest.mark.slow
def test_it_traces_in_shard_map_with_strict_promotion():
    def fit_and_follow(clips):
        fit = background(clips[0], min_area=9)
        return follow(fit, clips[0, :2]).frames()[None]

    spec = PartitionSpec("data")
    sharded = jax.shard_map(
        fit_and_follow, mesh=AbstractMesh((2,), ("data",)), in_specs=spec, out_specs=spec
    )
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        shape = jax.eval_shape(sharded, np.zeros((2, FRAMES, *SCENE.shape), np.uint8)).shape
    assert shape == (2, 2, *SCENE.shape)
