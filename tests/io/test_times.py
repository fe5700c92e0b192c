"""The times of frames and the size of pixels, in and out."""

import struct
import warnings
from fractions import Fraction

import h5py
import netCDF4
import numpy as np
import pytest
import tifffile
from PIL import Image

from jaxtoss import io
from tests.io.films import film, played, waves

STACK = np.zeros((4, 8, 9), np.uint8)
MILLISECOND = Fraction(1, 1000)


@pytest.mark.parametrize(
    ("name", "codec"), [("a.h264", "libx264"), ("a.m2v", "mpeg2video"), ("a.y4m", "rawvideo")]
)
def test_a_bare_stream_has_the_rate_of_its_own_header(tmp_path, name, codec):
    video = io.open_video(film(tmp_path / name, 12, codec, rate=60))
    assert video.seconds == pytest.approx(np.arange(12) / 60) and not video.notes


@pytest.mark.parametrize(("name", "codec"), [("a.h264", "libx264"), ("a.m2v", "mpeg2video")])
def test_a_bare_stream_may_change_its_rate(tmp_path, name, codec):
    path = tmp_path / name
    path.write_bytes(b"".join(film(path, 40, codec, rate).read_bytes() for rate in (60, 24)))
    times = np.r_[np.arange(40) / 60, 40 / 60 + np.arange(40) / 24]
    for frames in (slice(None), slice(70, 75)):
        assert io.open_video(path, frames=frames).seconds == pytest.approx(times[frames], abs=1e-4)


def test_the_clock_of_an_encoder_does_not_pass_for_a_rate_in_silence(tmp_path):
    path = film(tmp_path / "a.h264", stamps=range(0, 30_000, 3000), tick=Fraction(1, 90_000))
    video = io.open_video(path)
    assert video.rate == 30 or "--rate" in video.notes[0]
    assert not io.open_video(path, rate=30).notes


@pytest.mark.parametrize("name", ["a.mp4", "a.mov", "a.flv", "a.mkv", "a.avi"])
def test_an_appended_file_is_read_or_told_of(tmp_path, name):
    path = tmp_path / name
    path.write_bytes(b"".join(film(path, n, options={"bf": "0"}).read_bytes() for n in (30, 20)))
    video = io.open_video(path)
    assert len(video) == (30 if any("appended" in note for note in video.notes) else 50)
    assert video.seconds == pytest.approx(np.arange(len(video)) / 30, abs=1e-3)


def test_a_missing_rate_is_noted_and_can_be_given(tmp_path):
    video = io.open_video(path := film(tmp_path / "a.mjpeg", 12, "mjpeg", rate=60))
    assert (video.rate, video.has_rate) == (25, False)
    assert "25 a second is assumed" in video.notes[0]
    video = io.open_video(path, rate=60, frames=slice(3, None, 4))
    assert video.seconds == pytest.approx([3 / 60, 7 / 60, 11 / 60]) and not video.notes
    assert video.rate == 15


def test_a_given_rate_replaces_stated_times(tmp_path):
    path = film(
        tmp_path / "a.mp4",
        stamps=[0, 1, 5],
        metadata={"com.android.capture.fps": "240.0"},
        muxer={"movflags": "use_metadata_tags"},
    )
    assert "--rate 240" in io.open_video(path).notes[0]
    video = io.open_video(path, rate=240)
    assert video.seconds == pytest.approx(np.arange(3) / 240) and not video.notes


@pytest.mark.parametrize("starts", [(3, 4), (108_000, 3), (3, 108_000), (3, 3, 3), (2_863_290, 9)])
@pytest.mark.parametrize(("suffix", "codec"), [(".ts", "libx264"), (".mpg", "mpeg2video")])
def test_joined_pieces_follow_each_other(tmp_path, starts, suffix, codec):
    raw, frames = b"", []
    for start in starts:
        options = {"g": "12", "bf": "2"}
        piece = film(
            tmp_path / f"b{suffix}", 0, codec, stamps=range(start, start + 45), options=options
        )
        raw += piece.read_bytes()
        frames += [*played(piece)[0]]
    (path := tmp_path / f"a{suffix}").write_bytes(raw)
    for chosen in (slice(None), slice(-5, None)):
        video = io.open_video(path, frames=chosen)
        assert video.seconds == pytest.approx((np.arange(len(frames)) / 30)[chosen], abs=1e-4)
        assert np.array_equal(video.read(), frames[chosen]) and video.rate == pytest.approx(30)
        assert len(video.notes) == 1 and f"{len(starts)} pieces" in video.notes[0]


@pytest.mark.parametrize(("name", "pause"), [("a.ts", 60), ("a.mp4", 9000), ("a.mkv", 9000)])
def test_a_true_pause_is_kept(tmp_path, name, pause):
    stamps = np.r_[:20, pause : pause + 20]
    video = io.open_video(film(tmp_path / name, stamps=stamps.tolist()))
    assert video.seconds == pytest.approx(stamps / 30, abs=1e-3) and not video.notes


@pytest.mark.parametrize("rate", [240, 700, 2000])
def test_a_fast_camera_in_a_file_that_counts_milliseconds(tmp_path, rate):
    video = io.open_video(film(tmp_path / "a.mkv", 60, "ffv1", rate))
    assert video.seconds == pytest.approx(np.arange(60) / rate, rel=1e-4) and not video.notes


WHOLE = {
    "trimmed.mp4": {"stamps": range(-60, 60)},
    "trimmed.mov": {"stamps": range(-200, 20), "options": {"g": "12"}},
    "late.mp4": {"stamps": range(300, 360)},
    "late.mkv": {"stamps": range(300, 360)},
    "late.flv": {"stamps": range(300, 360)},
    "dropped.avi": {"codec": "mjpeg", "stamps": [t + t // 4 for t in range(60)]},
    "sound.mkv": {"sound": 5},
    "sound.mp4": {"sound": 5},
    "sound.avi": {"sound": 5, "codec": "mjpeg"},
    "sound.nut": {"sound": 5},
    "a.wmv": {"codec": "wmv2"},
    "slow.mkv": {"rate": Fraction(1, 60), "count": 5},
}


@pytest.mark.parametrize("name", WHOLE)
def test_a_whole_file_is_not_called_truncated(tmp_path, name):
    video = io.open_video(path := film(tmp_path / name, **WHOLE[name]))
    assert len(video) == len(played(path)[0]) and not video.notes


def test_a_file_whose_end_is_trimmed_is_whole(tmp_path):
    raw = bytearray((path := film(tmp_path / "a.mp4", 120, options={"g": "12"})).read_bytes())
    struct.pack_into(">I", raw, raw.index(b"elst") + 12, 1000)
    path.write_bytes(raw)
    video = io.open_video(path)
    assert len(video) == 30 and not video.notes


@pytest.mark.parametrize("zeros", [False, True])
@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("a.mp4", {"muxer": {"movflags": "faststart"}}),
        ("a.mkv", {"sound": 0.2}),
        ("a.avi", {"stamps": [t + t // 4 for t in range(120)]}),
    ],
)
def test_a_cut_file_is_still_told_of(tmp_path, name, settings, zeros):
    raw = (path := film(tmp_path / name, 120, "mjpeg", **settings)).read_bytes()
    path.write_bytes(raw[: len(raw) * 3 // 4].ljust(len(raw) * zeros, b"\0"))
    video = io.open_video(path)
    assert len(video) < 100
    assert any(("damaged" if zeros and "mp4" in name else "truncated") in n for n in video.notes)


@pytest.mark.parametrize(
    ("stated", "interval"),
    [
        ({"finterval": 50, "tunit": "ms"}, 0.05),
        ({"finterval": 20, "tunit": "\\u00B5s"}, 2e-5),
        ({"finterval": 5, "tunit": "min", "fps": 7}, 300),
        ({"finterval": 2, "tunit": "Hours"}, 7200),
        ({"fps": 8}, 0.125),
        ({"finterval": 2, "tunit": "frames"}, None),
        ({"finterval": 0}, None),
        ({"TimeIncrement": 0.5}, 0.5),
        ({"TimeIncrement": 3, "TimeIncrementUnit": "µs"}, 3e-6),
        ({"TimeIncrement": 1, "TimeIncrementUnit": "d"}, 86400),
    ],
)
def test_the_interval_of_a_stack(tmp_path, stated, interval):
    kind = {"ome" if "TimeIncrement" in stated else "imagej": True}
    tifffile.imwrite(tmp_path / "a.tif", STACK, metadata={"axes": "TYX", **stated}, **kind)
    video = io.open_video(tmp_path / "a.tif")
    assert video.has_rate == bool(interval) and 1 / video.rate == pytest.approx(interval or 0.04)


def test_each_plane_of_an_ome_stack_may_have_its_time(tmp_path):
    planes = {"DeltaT": [5, 6, 105, 106, 305, 306, 905, 906], "DeltaTUnit": ["ms"] * 8}
    stated = {"axes": "TCYX", "TimeIncrement": 0.1, "Plane": planes}
    tifffile.imwrite(tmp_path / "a.ome.tif", np.stack([STACK] * 2, 1), metadata=stated)
    assert io.open_video(tmp_path / "a.ome.tif").times == pytest.approx([0, 0.1, 0.3, 0.9])


def test_micro_manager_states_the_interval_in_its_summary(tmp_path):
    stated = {"axes": "TYX", "Info": '{"Interval_ms": 250.0, "Frames": 4}'}
    tifffile.imwrite(tmp_path / "a.tif", STACK, imagej=True, metadata=stated)
    assert io.open_video(tmp_path / "a.tif").rate == 4


def test_photos_have_the_times_at_which_they_were_taken(tmp_path):
    for name, time in enumerate(["01 23:59:00", "02 00:00:00", "02 00:02:30"]):
        exif = Image.Exif()
        exif[0x8769] = {0x9003: f"2024:05:{time}"}
        Image.fromarray(STACK[0]).save(tmp_path / f"{name}.jpg", exif=exif)
    assert io.open_video(tmp_path, frames=slice(1, None)).seconds.tolist() == [60, 210]


def test_an_array_has_the_times_and_the_pixels_of_its_coordinates(tmp_path):
    axes = {"t": ([3, 4, 6, 7], "minutes since 2020-1-1"), "y": (range(0, -16, -2), "mm")}
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["frames"] = STACK
        for axis, (name, (values, unit)) in enumerate((axes | {"x": (range(9), "mm")}).items()):
            file[name] = list(values)
            file[name].attrs["units"] = unit
            file[name].make_scale(name)
            file["frames"].dims[axis].attach_scale(file[name])
    video = io.open_video(tmp_path / "a.h5")
    assert video.times == [0, 60, 180, 240] and video.calibration == (1, 2, "mm")


def test_netcdf_states_its_units_as_bytes(tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        for name, size, unit in zip("tyx", STACK.shape, ("hours", "cm", "cm"), strict=True):
            file.createDimension(name, size)
            file.createVariable(name, "i4", name)[:] = 2 * np.arange(size)
            file[name].units = unit
        file.createVariable("frames", "u1", tuple("tyx"))[:] = STACK
    video = io.open_video(tmp_path / "a.nc")
    assert video.seconds[1] == 7200 and video.calibration == (2, 2, "cm")


MIXED_UNITS = {"PhysicalSizeX": 500, "PhysicalSizeXUnit": "nm", "PhysicalSizeY": 0.25}


@pytest.mark.parametrize(
    ("stated", "expected"),
    [
        ({"ome": True, "metadata": MIXED_UNITS}, (500, 250, "nm")),
        (
            {"imagej": True, "resolution": (2, 0.5), "metadata": {"unit": "cm", "yunit": "mm"}},
            (0.5, 0.2, "cm"),
        ),
        ({"resolution": (28.35, 28.35), "resolutionunit": "centimeter"}, None),
        ({"resolution": (2540, 2540), "resolutionunit": "inch"}, (10, 10, "µm")),
        ({"imagej": True, "resolution": (4, 2), "metadata": {"unit": "um"}}, (0.25, 0.5, "um")),
        (
            {"imagej": True, "resolution": (4, 4), "metadata": {"unit": "\\u00B5m"}},
            (0.25, 0.25, "µm"),
        ),
        ({"ome": True, "metadata": {"PhysicalSizeX": 0.1, "PhysicalSizeY": 0.3}}, (0.1, 0.3, "µm")),
        ({"resolution": (2e4, 2e4), "resolutionunit": "centimeter"}, (0.5, 0.5, "µm")),
        ({"resolution": (50800, 50800), "resolutionunit": "inch"}, (0.5, 0.5, "µm")),
        ({"resolution": (72, 72), "resolutionunit": "inch"}, None),
        ({"imagej": True, "metadata": {"unit": "pixel"}}, None),
    ],
)
def test_the_size_of_a_pixel_goes_in_and_out(tmp_path, stated, expected):
    tifffile.imwrite(tmp_path / "a.tif", np.zeros((6, 8, 12), np.uint8), **stated)
    assert io.open_video(tmp_path / "a.tif").calibration == (expected and pytest.approx(expected))
    small = io.open_video(tmp_path / "a.tif", downscale=2)
    io.write_image(tmp_path / "b.tif", small.read()[0], calibration=small.calibration)
    again = io.open_video(tmp_path / "b.tif").calibration
    assert again == (expected and pytest.approx((2 * expected[0], 2 * expected[1], expected[2])))


@pytest.mark.parametrize("timed", [False, True])
@pytest.mark.parametrize("rate", [1 / 86400, 1 / 3600, 0.3, 240, 2000, 250_000])
@pytest.mark.parametrize("suffix", [".mp4", ".mkv", ".avi", ".webm", ".gif", ".tif"])
def test_any_rate_is_written_or_told_to_be_changed(tmp_path, suffix, rate, timed):
    path, times = tmp_path / f"a{suffix}", np.arange(8) / rate
    with (
        warnings.catch_warnings(record=True, action="always") as said,
        io.create_video(path, rate, times=times if timed else None) as append,
    ):
        for frame in waves(8):
            append(frame)
    seconds = io.open_video(path).seconds
    factor = 10 ** np.round(np.log10(seconds[-1] / times[-1]))
    assert seconds == pytest.approx(factor * times, abs=0.15 * factor / rate)
    assert len(said) == (factor != 1) and (factor == 1 or suffix not in (".mp4", ".tif"))
