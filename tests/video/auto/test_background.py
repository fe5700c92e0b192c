"""Planted and real backgrounds. Each new shape costs a compilation, so there are only four."""

import re

import jax
import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

import jaxtoss
from experiments.background_quality import brightness_ramp, f_measure, load_labels
from experiments.datasets import load_clip
from jaxtoss.video.auto import follow

FRAMES, HEIGHT, WIDTH = 24, 48, 64
TIME = np.linspace(-1, 1, FRAMES)[:, None, None, None]


def texture(seed, height=HEIGHT, width=WIDTH):
    noise = np.random.default_rng(seed).normal(size=(height, width, 3))
    return np.array([120, 130, 90]) + 100 * ndimage.gaussian_filter(noise, (1.5, 1.5, 0.5))


SCENE = texture(0)
WALKING = [2 * t for t in range(FRAMES)]


def film(lefts=WALKING, behind=SCENE, light=1.0, noise=1.5):
    """A clip with a red box at `lefts`, and its true masks."""
    clip = np.broadcast_to(behind, (FRAMES, HEIGHT, WIDTH, 3)).copy()
    masks = np.zeros(clip.shape[:3], bool)
    for t, left in enumerate(lefts):
        masks[t, 14:34, left : left + 14] = True
        clip[t, 14:34, left : left + 14] = texture(1, 20, 14) * [1.5, 0.3, 0.4]
    clip = clip * light + np.random.default_rng(2).normal(0, noise, clip.shape)
    return clip.round().clip(0, 255).astype(np.uint8), masks


def overlap(found, true):
    return (found & true).sum() / (found | true).sum()


@pytest.mark.parametrize("order", [1, -1], ids=["leaves", "arrives"])
def test_an_object_that_stands_still_for_most_of_the_clip_leaves_no_ghost(order):
    clip, masks = film(([6] * 18 + [14, 22, 28, 34, 40, 46])[::order])
    assert np.abs(np.median(clip, 0) - SCENE).max() > 80
    result = jaxtoss.background(clip)
    assert result.status == jaxtoss.Status.CONVERGED
    assert np.abs(result.background - SCENE).max() < 5
    assert overlap(result.masks, masks) > 0.95


def test_clutter_that_hides_most_of_the_scene_is_removed_and_is_no_moving_camera():
    noise = np.random.default_rng(3).normal(size=(FRAMES, HEIGHT, WIDTH))
    field = ndimage.gaussian_filter(noise, (0, 12, 12), mode="wrap")
    hidden = field > np.quantile(field, 0.35, axis=0)
    leaves = np.stack([texture(10 + t) * [0.3, 0.6, 0.2] for t in range(FRAMES)])
    clip, _ = film([], np.where(hidden[..., None], leaves, SCENE))
    assert np.abs(np.median(clip, 0) - SCENE).mean() > 30
    result = jaxtoss.background(clip)
    assert np.abs(result.background - SCENE).mean() < 1
    assert not result.camera_moved


@pytest.mark.parametrize(
    "light",
    [
        1 + 0.25 * TIME,
        np.where(TIME > 0.3, 0.5, 1),
        1 + 0.25 * TIME * np.linspace(-1, 1, WIDTH)[:, None],
        1 + TIME * [0.15, 0, -0.15],
    ],
    ids=["ramp", "switch", "daylight", "white balance"],
)
def test_each_frames_background_follows_the_light(light):
    clip, masks = film(light=light)
    result = jaxtoss.background(clip)
    assert np.abs(result.frames() - SCENE * light).mean() < 1.5
    assert overlap(result.masks, masks) > 0.95

    others = follow(result, clip[[20, 4]])
    assert np.abs(others.frames() - (SCENE * light)[[20, 4]]).mean() < 2
    assert overlap(others.masks, masks[[20, 4]]) > 0.95


def test_black_opening_frames_do_not_darken_the_background():
    clip, _ = film(light=TIME > -0.7, noise=0)
    assert np.abs(jaxtoss.background(clip).background - SCENE).max() < 2


def test_heavy_noise_is_averaged_away():
    clip, masks = film(noise=20)
    result = jaxtoss.background(clip)
    assert np.abs(result.background - SCENE).mean() < 5  # One frame is 16 off.
    assert overlap(result.masks, masks) > 0.95


def test_a_shadow_is_not_foreground():
    behind = np.repeat(SCENE[None], FRAMES, 0)
    shadow = np.zeros(behind.shape[:3])
    for t in range(FRAMES):
        shadow[t, 38:, 2 * t : 2 * t + 16] = 1
    shadow = ndimage.gaussian_filter(shadow, (0, 1, 1))
    clip, masks = film(behind=behind * (1 - 0.4 * shadow[..., None]))
    assert overlap(jaxtoss.background(clip).masks, masks) > 0.95


@pytest.mark.parametrize(
    ("shifts", "moved"),
    [(range(FRAMES), True), ([0, 1, 2, 1] * 6, False), ([0] * 14 + [8] * 10, True)],
    ids=["pan", "jitter", "knock"],
)
def test_a_moving_camera_is_told_from_jitter(shifts, moved):
    wide = texture(0, width=2 * WIDTH)
    clip, _ = film(behind=np.stack([wide[:, s : s + WIDTH] for s in shifts]))
    assert jaxtoss.background(clip).camera_moved == moved


@pytest.mark.parametrize("value", [0, 77, 255])
def test_a_constant_clip_is_its_own_background(value):
    result = jaxtoss.background(np.full((FRAMES, HEIGHT, WIDTH, 3), value, np.uint8))
    assert result.status == jaxtoss.Status.CONVERGED
    np.testing.assert_allclose(result.frames(), value, atol=0.01)
    assert not result.masks.any()
    assert not result.camera_moved


def test_grey_floats_in_any_units_under_vmap():
    clip, masks = film()
    grey, truth = clip[:, 1:, 3:, 1].astype(np.float32), SCENE[1:, 3:, 1]
    units = [(1, 0), (1e-12, 0), (1e12, 0), (0.01, -2), (0.01, 290)]
    results = jax.vmap(jaxtoss.background)(np.stack([grey * a + b for a, b in units]))
    for picture, found, (a, b) in zip(results.background, results.masks, units, strict=True):
        assert np.abs((picture - b) / a - truth).max() < 5
        assert overlap(found, masks[:, 1:, 3:]) > 0.95


def test_one_tiny_frame_is_its_own_background_in_float64(x64):
    frame = np.random.default_rng(0).random((1, 3, 5, 2))
    result = jaxtoss.background(frame, adaptation=0, masks=False)
    assert (result.background.dtype, result.masks) == (np.float64, None)
    np.testing.assert_array_equal(result.basis, [[1]])
    np.testing.assert_allclose(result.background, frame[0], atol=1e-9)


def test_no_value_holds_the_whole_clip_as_floats():
    clip = jax.ShapeDtypeStruct((50, 480, 640, 3), np.uint8)
    program = jax.jit(jaxtoss.background).lower(clip).as_text()
    assert "50x480x640x3xui8" in program
    floats = re.findall(r"tensor<([\dx]+)xf32>", program)
    assert max(np.prod([int(n) for n in shape.split("x")]) for shape in floats) < clip.size / 3


@pytest.mark.parametrize(
    ("video", "arguments", "message"),
    [
        (np.zeros((4, 4)), {}, "expected a video"),
        (np.zeros((0, 4, 4)), {}, "expected a video"),
        (np.full((2, 4, 4), np.nan), {}, "NaN"),
        (np.zeros((2, 3, 40, 40)), {}, "channels, on the last axis"),
        (np.zeros((2, 4, 4)), {"adaptation": -1}, "adaptation must be a whole number"),
        (np.zeros((2, 4, 4)), {"adaptation": 0.5}, "adaptation must be a whole number"),
    ],
)
def test_bad_input_is_refused_by_name(video, arguments, message):
    with pytest.raises(ValueError, match=message):
        jaxtoss.background(video, **arguments)


def test_follow_refuses_other_shapes_and_other_results():
    clip, _ = film()
    fit = jaxtoss.background(clip)
    with pytest.raises(ValueError, match=r"frames of shape \(48, 64, 3\)"):
        follow(fit, clip[0])
    with pytest.raises(ValueError, match="expected a result"):
        follow(fit.background, clip)


def like_highway(frames):
    """Any clip at the shape of HighwayI, so that all real clips share one compilation."""
    chosen = np.linspace(0, len(frames) - 1, 120).round().astype(int)
    return np.stack([Image.fromarray(frames[t]).resize((320, 240)) for t in chosen])


@pytest.mark.parametrize("name", ["CaVignal", "Foliage"])
def test_real_backgrounds_that_are_mostly_hidden(data, name):
    clip, truth = load_clip(data, name)
    result = jaxtoss.background(like_highway(clip))
    assert np.abs(result.background - like_highway([truth])[0]).mean() < 2
    assert not result.camera_moved


def test_real_masks_survive_a_brightness_ramp(data):
    clip, _ = load_clip(data, "HighwayI")
    frames, labels = load_labels(data, "HighwayI")
    plain, ramped = (
        f_measure(np.asarray(jaxtoss.background(video).masks)[frames], labels)
        for video in (clip, brightness_ramp(clip))
    )
    assert plain > 0.85
    assert ramped > plain - 0.03
