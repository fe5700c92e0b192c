import json
import shutil
from pathlib import Path

import numpy as np
import pytest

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
