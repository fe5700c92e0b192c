"""What whole recordings bring: bad frames, lamps, shadows, visitors, large frames and rest."""

import jax
import numpy as np
import pytest

import jaxtoss
from jaxtoss import io
from jaxtoss.video.auto import follow, sampling
from tests.video.auto.clips import FRAMES, SCENE, film, overlap, texture

T, Y, X = np.ogrid[:40, :90, :120]
ANIMAL = ((X - 12 - 2.4 * T) / 8) ** 2 + ((Y - 40) / 5) ** 2 <= 1


def noisy(clip, level=2):
    return (clip + np.random.default_rng(0).normal(0, level, clip.shape)).round()


def test_no_length_of_clip_is_compiled(caplog):
    with jax.log_compiles():
        for length in (17, 19):
            jaxtoss.background(film()[0][:length]).masks.block_until_ready()
    assert "Compiling" not in caplog.text


@pytest.mark.parametrize("flaw", ["none", "lamp", "telemetry"])
def test_a_warm_animal_is_found_whatever_else_a_thermal_camera_records(flaw):
    clip = noisy(29400 + 100 * np.sin(X / 11) * np.cos(Y / 7) + 300 * ANIMAL, 5).astype(np.uint16)
    if flaw == "lamp":
        clip[:, :12, :12] = 37300
    elif flaw == "telemetry":
        clip[:, -2:] = np.random.default_rng(1).integers(-120_000, 60_000, (2, 120)).clip(0)
    assert overlap(jaxtoss.background(clip).masks, ANIMAL) > 0.85


@pytest.mark.parametrize("value", [-9999, 8191])
def test_a_bad_first_frame_sets_no_threshold(value):
    clip, masks = film()
    clip = np.float32(clip)
    clip[0] = value
    result = jaxtoss.background(clip)
    assert overlap(result.masks[1:], masks[1:]) > 0.95
    assert np.abs(result.background - SCENE).max() < 5


@pytest.mark.parametrize("grain", [1, 3, 12])
def test_a_shadow_is_in_every_mask_or_in_none(grain):
    floor = 150 + grain * (texture(0, 90, 120)[..., 1] - 130) / 10
    shadow = np.roll(ANIMAL, 9, 1) & ~ANIMAL
    masks = jaxtoss.background(noisy(np.where(ANIMAL, 30, floor * (1 - 0.3 * shadow)))).masks
    rows = (masks * Y).sum((1, 2)) / masks.sum((1, 2))
    assert np.abs(np.diff(rows)).max() < 1.5 and masks[ANIMAL].mean() > 0.95


def test_a_translucent_animal_stays_whole():
    clip = noisy(texture(0, 90, 120) * (1 - 0.4 * ANIMAL[..., None]))
    assert overlap(jaxtoss.background(clip).masks, ANIMAL) > 0.85


def test_rolling_bands_are_light_and_no_motion():
    floor = texture(0, 90, 120)[..., 1]
    light = 1 + 0.15 * np.sin(2 * np.pi * (Y / 30 + 0.07 * T))
    result = jaxtoss.background(noisy(np.where(ANIMAL, 35, floor) * light))
    assert np.abs(result.background - floor).mean() < 2
    assert overlap(result.masks, ANIMAL) > 0.9
    assert (result.transforms == np.eye(3)).all()


def visited(empty, standing):
    """Six visitors in turn stand quite still at one place, and most wear black."""
    frames = []
    for left, coat in zip((22, 25, 23, 20, 24, 21), (15, 15, 15, 200, 15, 20), strict=True):
        visit = SCENE.copy()
        visit[8:40, left : left + 16] = coat
        frames += [SCENE] * empty + [visit] * standing
    return np.uint8(noisy(np.array(frames)).clip(0, 255))


def test_a_room_that_is_briefly_empty_between_visitors_is_the_background():
    assert np.abs(jaxtoss.background(visited(3, 14), masks=False).background - SCENE).max() < 10


def test_the_sample_of_a_long_recording_keeps_its_calm_moments(monkeypatch):
    monkeypatch.setattr(sampling, "SAMPLE", 16)
    clip = np.stack([texture(t) for t in range(160)])
    clip[[33, 34, 105, 106]] = SCENE
    assert {33, 34, 105, 106} < {*sampling.positions_in(sampling.HeldClip(clip)).tolist()}


def test_large_frames_keep_exact_outlines_and_specks():
    clip = np.tile(noisy(np.full((8, 300, 900), 190.0)), (1, 2, 1)).astype(np.uint8)
    truth = np.zeros(clip.shape, bool)
    for t, mask in enumerate(truth):
        mask[101:162, 90 * t + 3 : 90 * t + 54] = mask[401 + t : 404 + t, 99 * t : 99 * t + 5] = 1
    clip[truth] = 120
    result = jaxtoss.background(clip)
    assert result.scene.side == 4 and np.abs(result.background - 190).max() < 6
    assert overlap(result.masks, truth) > 0.99
    assert overlap(result.masks[:, 300:], truth[:, 300:]) > 0.9


def test_what_has_come_to_rest_leaves_the_masks_also_across_chunks():
    fit, (later, masks) = jaxtoss.background(film()[0], rest=6), film([6] * FRAMES)
    whole = follow(fit, later).masks
    assert overlap(whole[:6], masks[:6]) > 0.95 and not whole[6:].any()
    np.testing.assert_array_equal(follow(follow(fit, later[:4]), later[4:]).masks, whole[4:])


def test_real_visitors_leave_an_empty_room(data):
    path = data / "recordings/visitors.mp4"
    clip = io.read_video(path, frames=slice(9, None, 14), downscale=2)
    apart = np.abs(jaxtoss.background(clip, masks=False).background - clip[0]).mean(2)
    assert (apart > 40).sum() < 20
