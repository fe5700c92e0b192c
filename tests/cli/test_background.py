import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageCms

from jaxtoss import io
from jaxtoss.tiling import videos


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
    monkeypatch.setattr(videos, "_ENOUGH_FRAMES", 12)
    monkeypatch.setattr(videos, "_LARGEST_SAMPLE", 0)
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
        ("--set adaptation=much", 1, "whole number"),
        ("-o out.mp4", 1, "no image format"),
    ],
)
def test_bad_arguments(refused, clip, flags, status, cause):
    assert cause in refused(f"background in.mkv -o out.png {flags}", status)


def test_a_moving_camera_is_warned_of(data, run):
    shutil.copy(data / "files/realshort.mp4", "in.mp4")
    assert "the camera moves" in run("background in.mp4 -o out.png").err


@pytest.fixture
def counts(tmp_path):
    """12-bit counts with a bright square; also saved as in.tif."""
    stack = np.full((24, 24, 32), 300, np.uint16)
    for t, frame in enumerate(stack):
        frame[8:16, t : t + 8] += 2000
    tifffile.imwrite(tmp_path / "in.tif", stack)
    return stack


def test_twelve_bits_stay_twelve_bits(run, counts):
    assert not run("background in.tif -o a.png --method median --foreground a.mkv --masks m").err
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
