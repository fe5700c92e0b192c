"""Planted and real backgrounds from a still camera."""

import numpy as np
import pytest
from scipy import ndimage

import jaxtoss
from experiments.background_quality import brightness_ramp, f_measure, load_labels
from experiments.datasets import load_clip
from jaxtoss.cli.demo import synthetic_clip
from jaxtoss.video.auto import follow
from tests.video.auto.clips import FRAMES, HEIGHT, SCENE, TIME, WIDTH, film, overlap, texture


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


def shadowed():
    behind = np.repeat(SCENE[None], FRAMES, 0)
    shadow = np.zeros(behind.shape[:3])
    for t in range(FRAMES):
        shadow[t, 38:, 2 * t : 2 * t + 16] = 1
    shadow = ndimage.gaussian_filter(shadow, (0, 1, 1))
    return *film(behind=behind * (1 - 0.4 * shadow[..., None])), shadow > 0.5


def test_a_shadow_is_not_foreground():
    clip, masks, _ = shadowed()
    assert overlap(jaxtoss.background(clip).masks, masks) > 0.95


def test_shadows_are_kept_on_request():
    clip, masks, shadow = shadowed()
    assert overlap(jaxtoss.background(clip, keep_shadows=True).masks, masks | shadow) > 0.85


def test_a_plain_animal_on_a_tinted_floor_is_no_shadow():
    masks = film()[1]
    clip, _ = film([], np.where(masks[..., None], 100.0, [204, 200, 196]))
    result = jaxtoss.background(clip)
    assert overlap(result.masks, masks) > 0.95
    np.testing.assert_array_equal(result.transforms, np.tile(np.eye(3), (FRAMES, 1, 1)))


def flies_of(contrast):
    flies = np.zeros((FRAMES, HEIGHT, WIDTH), bool)
    for t in range(FRAMES):
        flies[t, 5 + t : 8 + t, 2 * t + 3 : 2 * t + 6] = True
    return film([], 190.0 - flies[..., None] * np.full(3, contrast), noise=1)[0], flies


def test_objects_of_a_few_pixels_are_found():
    clip, flies = flies_of(60)
    assert overlap(jaxtoss.background(clip).masks, flies) > 0.95


def test_what_is_faint_is_found_alone_and_takes_sensitivity_beside_what_is_bold():
    clip, flies = flies_of(18)
    assert overlap(jaxtoss.background(clip).masks, flies) > 0.9
    for t, frame in enumerate(clip):
        frame[38:46, 2 * t : 2 * t + 8] = 130
    assert not jaxtoss.background(clip).masks[:, :34].any()
    assert overlap(jaxtoss.background(clip, sensitivity=3).masks[:, :34], flies[:, :34]) > 0.9


@pytest.mark.parametrize("case", ["clouds", "lamp"])
def test_light_on_a_part_of_the_scene_is_background(case):
    behind, light = SCENE.copy(), np.ones((FRAMES, HEIGHT, WIDTH, 1))
    if case == "clouds":
        behind[:12] = 215, 228, 245
        light[:, 12:] = np.interp(TIME, [-1, -0.4, 0, 0.4, 0.8], [1, 1, 0.5, 0.5, 1])
    else:
        light[15:, 30:, 34:] = 1.6
    clip, _ = film([], behind, light)
    result = jaxtoss.background(clip)
    assert result.masks.mean() < 0.002
    assert case == "lamp" or np.abs(result.frames() - behind * light).mean() < 1.5


@pytest.mark.parametrize("value", [0, 77, 255])
def test_a_constant_clip_is_its_own_background(value):
    result = jaxtoss.background(np.full((FRAMES, HEIGHT, WIDTH, 3), value, np.uint8))
    assert result.status == jaxtoss.Status.CONVERGED
    np.testing.assert_allclose(result.frames(), value, atol=0.01)
    assert not result.masks.any()
    assert not result.camera_moved


@pytest.mark.parametrize(
    "units", [(1, 0), (1e-12, 0), (1e12, 0), (0.01, -2), (0.01, 290), (1, 8000)]
)
def test_grey_floats_in_any_units_with_a_dead_and_a_hot_pixel(units):
    (clip, masks), (a, b) = film(), units
    grey = np.float32(clip[..., 1] * np.float64(a) + b)
    sound = jaxtoss.background(grey)
    assert np.abs((sound.background - b) / a - SCENE[..., 1]).max() < 5
    assert overlap(sound.masks, masks) > 0.95

    grey[:, 5, 7], grey[:, 40, 50] = 0, 65535 * a + b
    flawed = jaxtoss.background(grey)
    assert (flawed.masks != sound.masks).mean() < 1e-3
    assert (np.abs(flawed.background - sound.background) > a).sum() == 2


def test_a_known_background_a_region_and_a_least_area():
    """The red box never leaves, so only the known picture can tell that it is foreground."""
    clip, masks = film([6] * FRAMES)
    clip[:, 5:8, 30:33] = clip[:, 20:30, 52:62] = 255
    region = np.arange(WIDTH) < np.full((HEIGHT, 1), 48)
    result = jaxtoss.background(
        clip, known=SCENE.round().astype(np.uint8), region=region, min_area=20
    )
    np.testing.assert_allclose(result.background, SCENE.round(), atol=0.05)
    assert overlap(result.masks, masks) > 0.97
    assert not result.masks[:, :10].any() and not result.masks[:, :, 48:].any()


def test_one_tiny_frame_is_its_own_background_in_float64(x64):
    frame = np.random.default_rng(0).random((1, 3, 5, 2))
    result = jaxtoss.background(frame, adaptation=0, masks=False)
    assert (result.background.dtype, result.masks) == (np.float64, None)
    np.testing.assert_array_equal(result.basis, [[1]])
    np.testing.assert_allclose(result.background, frame[0], atol=1e-9)


@pytest.mark.parametrize(
    ("video", "arguments", "message"),
    [
        (np.zeros((4, 4)), {}, "expected a video"),
        (np.zeros((0, 4, 4)), {}, "expected a video"),
        (np.full((2, 4, 4), np.nan), {}, "NaN"),
        (np.zeros((2, 3, 40, 40)), {}, "channels, on the last axis"),
        (np.zeros((2, 4, 4)), {"adaptation": -1}, "adaptation must be a whole number"),
        (np.zeros((2, 4, 4)), {"sensitivity": 0}, "sensitivity must be a number above 0"),
        (np.zeros((2, 4, 4)), {"sensitivity": "high"}, "sensitivity must be a number above 0"),
        (np.zeros((2, 4, 4)), {"min_area": np.nan}, "min_area must be a number of pixels"),
        (np.zeros((2, 4, 4)), {"region": np.ones((4, 5))}, r"a region of shape \(4, 4\)"),
        (np.zeros((2, 4, 4)), {"known": np.ones((4, 4, 3))}, r"background of shape \(4, 4\)"),
        (np.zeros((2, 4, 4)), {"known": np.full((4, 4), np.inf)}, "known background has NaN"),
        (np.zeros((2, 4, 4)), {"capacity": 0.5}, "capacity must be"),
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


@pytest.mark.parametrize("name", ["CaVignal", "Foliage", "Snellen"])
def test_real_backgrounds_that_are_mostly_hidden(data, name):
    clip, truth = load_clip(data, name)
    result = jaxtoss.background(clip[::2], masks=False)
    assert np.abs(result.background - truth).mean() < 2
    assert not result.camera_moved


@pytest.mark.parametrize(("name", "least"), [("fog", 0.3), ("flock", 0.45)])
def test_real_masks_of_faint_cars_and_of_a_dark_boat(data, name, least):
    masks = jaxtoss.background(jaxtoss.io.read_video(data / "clips" / name / "input")).masks
    frames, labels = load_labels(data, name)
    assert f_measure(np.asarray(masks)[frames], labels) > least


def test_a_real_canoe_stands_out_from_its_ripples(data):
    clip = load_clip(data, "canoe")[0][::4]
    masks = np.asarray(jaxtoss.background(clip).masks)
    hull = ndimage.binary_erosion(clip[..., 0] > clip[..., 1] + 20.0, np.ones((1, 3, 3)))
    assert masks[hull].mean() > 0.9 and masks[:, 180:].mean() < 0.002


def test_real_masks_survive_a_brightness_ramp(data):
    clip, _ = load_clip(data, "HighwayI")
    frames, labels = load_labels(data, "HighwayI")
    plain, ramped = (
        f_measure(np.asarray(jaxtoss.background(video).masks)[frames], labels)
        for video in (clip, brightness_ramp(clip))
    )
    assert plain > 0.85
    assert ramped > plain - 0.03


def test_a_pale_object_beside_bold_ones_stays_whole():
    clip = synthetic_clip()
    result = jaxtoss.background(clip)
    balls, masks = np.abs(clip - np.asarray(result.background)).max(-1) > 20, result.masks
    found = (masks & balls).sum((1, 2))
    assert (found / balls.sum((1, 2))).min() > 0.97 and found.sum() > 0.99 * masks.sum()
