import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageCms

import jaxtoss
from jaxtoss import io
from jaxtoss.tiling import videos
from jaxtoss.video.auto import sampling
from tests.video.auto import clips


@pytest.fixture
def scene():
    return np.random.default_rng(0).integers(90, 110, (24, 32, 3), np.uint8)


@pytest.fixture
def clip(scene, tmp_path):
    """A square that crosses the scene; also saved as in.mkv."""
    frames = np.repeat(scene[None], 24, axis=0)
    for t, frame in enumerate(frames):
        frame[8:16, t : t + 8] = 250
    io.write_video(tmp_path / "in.mkv", frames)
    return frames


def test_a_streamed_video_gives_every_frame_its_mask(run, clip, scene, monkeypatch):
    monkeypatch.setattr(sampling, "SAMPLE", 12)
    said = run("background in.mkv -o out.png --foreground f.npy --masks masks --report report")
    assert "12 of 24 frames" in said.out and not said.err
    assert np.abs(io.read_image("out.png").astype(int) - scene).mean() < 1
    assert np.abs(clip - np.load("f.npy") - scene).mean() < 1
    assert np.mean((io.read_video("masks") == 255) == (clip[..., 0] == 250)) > 0.97
    assert json.loads(Path("report/summary.json").read_text())["camera_moved"] is False


@pytest.mark.parametrize(("method", "expected"), [("mean", np.mean), ("median", np.median)])
def test_pixelwise_methods_work_in_strips(run, clip, monkeypatch, method, expected):
    monkeypatch.setattr(videos, "video_memory", lambda *_: videos.PROCESS * (1 + 1 / 36))
    run(f"background in.mkv -o out.npy --method {method} --frames 1::2 --memory 1M")
    np.testing.assert_allclose(np.load("out.npy"), expected(clip[1::2], axis=0), rtol=1e-6)


def test_the_picture_does_not_depend_on_the_units(run, clip):
    for name, values in (("bytes", clip), ("unit", clip / 255), ("floats", np.float32(clip))):
        np.save(name, values[:6])
    run("background bytes.npy unit.npy floats.npy -o out --method paper --foreground moving")
    first, *others = (io.read_image(path).astype(int) for path in Path("out").iterdir())
    assert len(others) == 2 and max(np.abs(first - other).max() for other in others) <= 1
    first, other = (io.read_video(f"moving/{name}.mp4").astype(int) for name in ("bytes", "unit"))
    assert first.max() > 30 and np.abs(first - other).mean() < 1


def test_one_frame_is_its_own_background(run, scene):
    io.write_image("in.png", scene)
    run("background in.png -o out.png --method mean")
    assert np.array_equal(io.read_image("out.png"), scene)


@pytest.mark.parametrize(
    ("flags", "status", "cause"),
    [
        ("--frames 1:2:0", 2, "START:STOP:STEP"),
        ("--frames 30:", 1, "none of its 24 frames"),
        ("--downscale 0.5", 1, "1 or more"),
        ("--foreground f.txt", 1, "no video format"),
        ("--foreground in.mkv --overwrite", 1, "never replaced"),
        ("--method etrpca --memory 100M", 1, "--downscale"),
        ("--sensitivity 2 --method median", 1, "--sensitivity needs --method auto"),
        ("--min-area -3", 2, "--min-area"),
        ("--known in.mkv", 1, "--known takes an image"),
        ("--set adaptation=much", 1, "whole number"),
        ("-o out.mp4", 1, "no image format"),
    ],
)
def test_bad_arguments(refused, clip, flags, status, cause):
    assert cause in refused(f"background in.mkv -o out.png {flags}", status)


def test_photos_with_one_image_as_output_are_one_clip_at_full_size(run, monkeypatch):
    monkeypatch.setattr(sampling.side_for, "__defaults__", (48 * 64,))
    world = clips.texture(0, 120, 150) + clips.texture(3, 60, 75).repeat(2, 0).repeat(2, 1) - 100
    for t, (top, left) in enumerate([(8, 8), (2, 13), (12, 3), (5, 6), (14, 10)]):
        photo = world[top : top + 96, left : left + 128].round().astype(np.uint8)
        photo[30:60, 25 * t : 25 * t + 18] = 250, 20, 20
        io.write_image(f"IMG_{t}.png", photo)
    photos = " ".join(f"IMG_{t}.png" for t in range(5))
    assert "128x96 pixels, from 5 frames" in run(f"background {photos} -o out.npy").out
    assert np.abs(np.load("out.npy") - world[8:104, 8:136]).mean() < 2
    monkeypatch.setattr(videos, "rows_at_once", lambda *_: 50)
    run(f"background {photos} -o strips.npy")
    # A strip's poses are shifted to its first row, which rounds them anew.
    np.testing.assert_allclose(np.load("strips.npy"), np.load("out.npy"), atol=5e-3)


def test_the_command_gives_what_python_does_whatever_else_is_asked_for(run, clip):
    run("background in.mkv -o plain.npy --memory 1M")
    run("background in.mkv -o all.npy --masks masks --foreground f.npy --objects o.csv")
    result = jaxtoss.background(clip)
    for name in ("plain.npy", "all.npy"):
        np.testing.assert_array_equal(np.load(name), result.background)
    np.testing.assert_array_equal(io.read_video("masks") > 0, result.masks)


def test_a_saved_fit_gives_the_same_masks_and_takes_new_controls(run, refused, clip):
    run("background in.mkv -o a.npy --masks a --save-fit fit.npz")
    assert not run("background in.mkv -o b.npy --masks b --fit fit.npz").err
    np.testing.assert_array_equal(np.load("a.npy"), np.load("b.npy"))
    np.testing.assert_array_equal(io.read_video("a"), io.read_video("b"))
    run("background in.mkv -o c.npy --masks c --fit fit.npz --min-area 100")
    assert io.read_video("a").any() and not io.read_video("c").any()
    assert "32x24 pixels" in refused("background in.mkv -o d.png --fit fit.npz --downscale 2")
    assert "do not apply" in refused("background in.mkv -o d.png --fit fit.npz --no-align")
    np.save("other.npy", np.random.default_rng(1).integers(0, 255, clip.shape, np.uint8))
    assert "does not suit" in run("background other.npy -o d.png --fit fit.npz").err


def test_rest_is_in_seconds_and_carries_over_from_chunk_to_chunk(run, refused):
    clip = np.concatenate([clips.film([])[0], clips.film([])[0], clips.film([6] * 24)[0]])
    np.save("in.npy", clip)
    run("background in.npy -o out.png --masks masks --rate 5 --rest 4")
    found = io.read_video("masks")[:, 24, 12] > 0
    assert np.flatnonzero(found).tolist() == [*range(48, 68)]
    assert "under two frames" in refused("background in.npy -o b.png --rate 5 --rest 0.1")


def test_photos_with_a_folder_as_output_are_warned_of(run, scene):
    for name in "ab":
        io.write_image(f"{name}.png", scene)
    assert "taken as one clip" in run("background a.png b.png -o out --method mean").err


def test_a_cut_is_noted_and_each_scene_is_written(run):
    after = clips.texture(5)
    clip, masks = clips.film(range(0, 48, 2), np.stack([clips.SCENE] * 14 + [after] * 10))
    region = np.arange(64) < np.full((48, 1), 40)
    np.save("in.npy", clip)
    io.write_image("region.png", region)
    said = run("background in.npy -o out.png --masks masks --region region.png --panorama all.png")
    assert "a new scene at frame 14" in said.err
    assert np.abs(io.read_image("out.png") - clips.SCENE).mean() < 1
    assert np.abs(io.read_image("out-scene2.png") - after)[:, :28].mean() < 1
    assert np.array_equal(io.read_image("all.png"), io.read_image("out.png"))
    assert (io.read_image("all-coverage.png") == 255).all()
    assert clips.overlap(io.read_video("masks") > 0, masks & region) > 0.9


@pytest.fixture
def counts(tmp_path):
    """12-bit counts with a bright square; also saved as in.tif."""
    stack = np.full((24, 24, 32), 300, np.uint16)
    for t, frame in enumerate(stack):
        frame[8:16, t : t + 8] += 2000
    tifffile.imwrite(tmp_path / "in.tif", stack)
    return stack


def test_twelve_bits_stay_twelve_bits(run, counts):
    flags = "--foreground a.mkv --masks m --rate 5"
    assert not run(f"background in.tif -o a.png --method median {flags}").err
    assert np.array_equal(io.read_image("a.png"), counts[0, :1].repeat(24, axis=0))
    assert np.array_equal(io.read_video("a.mkv") >> 4, counts - 300)
    assert np.array_equal(io.read_video("m") > 0, counts > 300)
    said = run("background in.tif -o b.jpg --method median --foreground b.gif").err
    assert "b.jpg holds 8 bits, with 4095 as white" in said and "b.gif holds 8 bits" in said
    assert io.read_video("b.gif").max() == round(2000 / 4095 * 255)


@pytest.mark.parametrize("dtype", ["f4", "i2"])
def test_a_tiff_keeps_the_type_and_the_channels(run, refused, counts, dtype):
    stack = np.stack([counts, counts // 10], axis=1).astype(dtype) - 100
    tifffile.imwrite("two.tif", stack, imagej=True, metadata={"axes": "TCYX"})
    assert "C=0" in refused("background two.tif -o a.png --method median")
    run("background two.tif -o a.tif --method median --foreground f.tif")
    assert (
        tifffile.imread("a.tif").dtype == dtype and (tifffile.imread("a.tif") == [200, -70]).all()
    )
    assert np.array_equal(tifffile.imread("f.tif")[..., 0], counts - 300)


@pytest.mark.parametrize("suffix", [".jpg", ".png", ".tif"])
def test_the_profile_and_the_pixel_aspect_reach_the_background(run, scene, suffix):
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    Path("burst").mkdir()
    for t in range(3):
        Image.fromarray(scene).save(f"burst/{t}.jpg", icc_profile=profile, dpi=(300, 400))
    assert not run(f"background burst -o a{suffix} --method mean").err
    with Image.open(f"a{suffix}") as image:
        across, down = next(
            image.info[k] for k in ("aspect", "resolution", "dpi") if k in image.info
        )
        assert image.info["icc_profile"] == profile and 3 * down == 4 * across
