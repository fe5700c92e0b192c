"""Whole jobs of `jaxtoss background`: objects, masks in one file, several files, the report."""

import json
import os
from pathlib import Path

import numpy as np
import pytest
import tifffile
import xarray

from experiments import recording_quality
from jaxtoss import io
from jaxtoss.cli import background, background_report

MEDIAN = "-o out.png --method median"


def table(path="objects.csv"):
    return np.genfromtxt(path, delimiter=",", names=True)


@pytest.fixture
def clip(tmp_path):
    """A square of 8 pixels that moves right by 2 a frame; also saved as in.mkv, at 10 a second."""
    frames = np.full((24, 32, 64, 3), 90, np.uint8)
    for t, frame in enumerate(frames):
        frame[8:16, 2 * t : 2 * t + 8] = 250
    io.write_video(tmp_path / "in.mkv", frames, 10)
    return frames


@pytest.mark.parametrize(
    ("flags", "chosen"), [("", slice(None)), ("--frames 4::2 --downscale 2", slice(4, None, 2))]
)
def test_objects_are_in_the_frames_and_pixels_of_the_file(run, clip, flags, chosen):
    assert not run(f"background in.mkv {MEDIAN} --objects objects.csv {flags}").err
    rows = [(t, t / 10, 1, 2 * t + 3.5, 11.5, 64, 2 * t, 8, 8, 8) for t in range(24)[chosen]]
    assert table().tolist() == rows
    assert table().dtype.names[:6] == ("frame", "time", "object", "x", "y", "area")


def test_an_assumed_rate_is_noted_where_times_are_written(run, clip):
    np.save("in.npy", clip)
    line = f"background in.npy {MEDIAN} --overwrite"
    assert not run(f"{line} --masks masks.tif").err
    assert not io.open_video("masks.tif").has_rate
    for flags in ("--objects objects.csv", "--masks masks.mkv", "--foreground moving.mp4"):
        assert "25 a second is assumed; --rate" in run(f"{line} {flags}").err
    assert not run(f"{line} --objects objects.csv --rate 1/300").err
    assert table()["time"].tolist() == [300 * t for t in range(24)]


@pytest.mark.parametrize("suffix", ["", ".mkv", ".avi", ".mp4", ".tif", ".zarr", ".npy"])
def test_masks_lose_nothing_in_any_format(run, clip, suffix):
    clip[:, 20:, 40:][np.random.default_rng(0).random((24, 12, 24)) < 0.1] = 250
    io.write_video("odd.mkv", clip[:, :31, :63], 10)
    assert not run(f"background odd.mkv {MEDIAN} --masks masks{suffix}").err
    masks = io.open_video(f"masks{suffix}")
    read = masks.read().reshape(24, 31, 63, -1)
    assert (read == 255 * (clip[:, :31, :63, :1] == 250)).all()
    assert masks.rate == pytest.approx(10) or suffix in ("", ".npy")


def test_a_calibrated_stack_keeps_its_units_or_says_so(run, clip, monkeypatch):
    monkeypatch.setattr("jaxtoss.io.videos.masks._CHUNK_BYTES", 5 * 16 * 32)
    stated = {"axes": "TYX", "unit": "um", "finterval": 5, "tunit": "min"}
    tifffile.imwrite("in.tif", clip[..., 0], imagej=True, resolution=(4, 4), metadata=stated)
    line = "background in.tif --method median --downscale 2 --frames 1::2"
    assert not run(f"{line} -o a.tif --foreground f.tif --masks m.tif --objects objects.csv").err
    for name in ("a.tif", "f.tif", "m.tif"):
        with tifffile.TiffFile(name) as file:
            assert file.pages.first.resolution == (2, 2) and file.imagej_metadata["unit"] == "um"
            assert file.imagej_metadata.get("finterval") == (None if name == "a.tif" else 600)
    assert table()["x_um"] == pytest.approx(table()["x"] / 4) and (table()["area_um2"] == 4).all()
    said = run(f"{line} -o a.png --masks m.zarr").err
    assert said.count("\n") == 1 and "a.png cannot hold the pixel size of 0.5 um" in said
    masks = xarray.open_zarr("m.zarr", chunks=None).masks
    assert masks.frame.values.tolist() == [*range(1, 24, 2)] and masks.x[3] == 6.5 / 4
    assert np.allclose(masks.time, 300 * masks.frame)
    assert np.array_equal(masks, io.read_video("m.tif")) and masks.any()


def test_files_named_ome_hold_ome_xml(run, clip):
    stated = {"axes": "TYXS", "unit": "um", "finterval": 5}
    tifffile.imwrite("in.tif", clip, imagej=True, resolution=(4, 2), metadata=stated)
    outputs = "-o a.ome.tif --foreground f.ome.tif --masks m.OME.tiff"
    assert not run(f"background in.tif --method median {outputs}").err
    for name, axes, values in (
        ("a.ome.tif", "YXS", np.full_like(clip[0], 90)),
        ("f.ome.tif", "TYXS", clip - 90),
        ("m.OME.tiff", "TYX", 255 * (clip[..., 0] == 250)),
    ):
        with tifffile.TiffFile(name) as file:
            assert (file.series[0].kind, file.series[0].axes) == ("ome", axes)
            assert not file.is_imagej and np.array_equal(file.asarray(), values)
            pixels = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]
        size = [pixels[f"PhysicalSize{key}"] for key in ("X", "Y", "XUnit", "YUnit")]
        assert size == [0.25, 0.5, "µm", "µm"]
        assert pixels.get("TimeIncrement") == (5 if "T" in axes else None)
    assert io.open_video("m.OME.tiff").seconds[1] == 5


def test_a_rate_that_a_format_cannot_hold_is_noted(run, clip):
    said = run(f"background in.mkv {MEDIAN} --rate 2000 --foreground f.gif --masks m.mkv").err
    assert "f.gif cannot hold such a frame rate, so it plays 100 times slower" in said
    assert io.open_video("m.mkv").seconds == pytest.approx(np.arange(24) / 200)
    assert io.open_video("f.gif").seconds == pytest.approx(np.arange(24) / 20)


def test_several_files_with_one_image_as_output_are_one_recording(run, clip):
    for name, part in zip((9, 10), np.split(clip, [7]), strict=True):
        io.write_video(f"part{name}.mkv", part, 10)
    run(f"background in.mkv {MEDIAN} --objects whole.csv")
    line = f"{MEDIAN} --overwrite --objects objects.csv --masks masks"
    assert not run(f"background part9.mkv part10.mkv {line}").err
    assert table().tolist() == table("whole.csv").tolist()
    assert sorted(os.listdir("masks"))[-1] == "000023.png"
    assert "not that of their numbers" in run(f"background part10.mkv part9.mkv {line}").err
    run(
        "background part9.mkv part10.mkv -o o --method mean --objects o --masks o --mask-format tif"
    )
    assert {path.name for path in Path("o").glob("part9*")} == {
        "part9.png",
        "part9.csv",
        "part9.tif",
    }


@pytest.mark.parametrize(("flags", "passes"), [("", 1), ("--masks m.tif --objects o.csv", 2)])
def test_frames_are_read_only_for_what_is_asked(run, clip, monkeypatch, flags, passes):
    read, frames_at = [], io.VideoReader.frames_at

    def counting(video, positions):
        read.extend(positions)
        return frames_at(video, positions)

    monkeypatch.setattr(io.VideoReader, "frames_at", counting)
    run(f"background in.mkv {MEDIAN} {flags}")
    assert read == [*range(24)] * passes


def test_a_missing_part_is_named(refused, clip):
    said = refused(f"background in.mkv gone.mkv {MEDIAN}")
    assert said.endswith("in.mkv and 1 more: gone.mkv: no such file or folder\n")


def test_paths_under_a_moving_camera_get_a_note(run, clip, monkeypatch):
    fit = background._with_fixed_weights
    monkeypatch.setattr(
        background, "_with_fixed_weights", lambda *a: fit(*a)._replace(facts={"camera_moved": True})
    )
    assert "include the camera's motion" in run(f"background in.mkv {MEDIAN} --objects o.csv").err


@pytest.mark.parametrize(
    ("flags", "status", "cause"),
    [
        ("--masks m.gif", 1, "not to .gif"),
        ("--masks in.mkv --overwrite", 1, "never replaced"),
        ("--masks a.tif --foreground a.tif", 1, "written twice"),
        ("--objects no/objects.csv", 1, "does not exist"),
        ("--objects objects.xlsx", 1, "not .xlsx"),
        ("--masks m --mask-format tif", 1, "several inputs"),
        *((f"--rate {rate}", 2, "frames a second") for rate in ("0", "1/0", "nan", "fast", "3/")),
    ],
)
def test_bad_arguments(refused, clip, flags, status, cause):
    assert cause in refused(f"background in.mkv {MEDIAN} {flags}", status)


def test_the_report_has_the_paths_and_the_activity(run, clip, monkeypatch):
    from jaxtoss import plot

    drawn = {}
    monkeypatch.setattr(plot, "save", lambda figure, path: drawn.update({path.stem: figure.axes}))
    for name, value in {"_MOST_BINS": 12, "_MOST_POINTS": 16, "_MOST_TRACKS": 2}.items():
        monkeypatch.setattr(background_report, name, value)
    for t in range(0, 24, 4):
        clip[t, 28:30, 2 * t + 8 : 2 * t + 10] = 250
    io.write_video("in.mkv", clip, 10)
    run(f"background in.mkv {MEDIAN} --downscale 2 --report report")
    x, y = drawn["paths"][0].lines[0].get_data()
    assert (x[0], x[-1], set(y)) == (3.5, 49.5, {11.5}) and len(x) < 20
    assert drawn["paths"][0].get_xlim() == (-0.5, 63.5)
    _, objects, speed = (panel.lines[0].get_xydata() for panel in drawn["activity"])
    assert objects[:2] == pytest.approx(np.array([[0.05, 1.5], [0.25, 1]]))
    assert speed[1, 1] == pytest.approx(20)
    largest = json.loads(Path("report/summary.json").read_text())["largest_tracks"][0]
    assert (largest["frames"], largest["mean_area"], largest["path_length"]) == (24, 64, 46)


@pytest.mark.parametrize(("method", "furthest"), [("median", 25), ("auto", 15)])
def test_the_mouse_is_one_object_where_its_dark_body_is(run, data, method, furthest):
    path = data / "recordings/mouse.mp4"
    flags = "--frames 8250:8550:3 --downscale 4 --objects objects.csv"
    run(f"background {path} -o out.png --method {method} {flags}")
    rows = np.sort(table(), order=["frame", "area"])[::-1]
    rows = rows[np.unique(rows["frame"], return_index=True)[1]]
    grey = io.read_video(path, frames=slice(8250, 8550, 3))[..., 1]
    limit = 0.62 * np.median(grey[::10], axis=0)
    y, x = np.transpose([np.median(np.nonzero(frame < limit), axis=1) for frame in grey])
    assert rows["frame"].tolist() == [*range(8250, 8550, 3)] and len(set(rows["object"])) == 1
    assert rows["time"] == pytest.approx(rows["frame"] / 30)
    distances = np.hypot(rows["x"] - x, rows["y"] - y)
    assert np.median(distances) < 4 and distances.max() < furthest  # Its body is 50 pixels long.


def test_the_path_of_the_mouse_is_as_long_as_that_of_its_dark_body(data):
    reference, tracked = (
        np.hypot(*np.diff(find(data / "recordings/mouse.mp4", first=9600), axis=0).T)
        for find in (recording_quality.reference_path, recording_quality.tracked_path)
    )
    assert len(tracked) == len(reference) == 399
    assert tracked.sum() == pytest.approx(reference.sum(), rel=0.08)
    assert tracked.max() < recording_quality.JUMP
