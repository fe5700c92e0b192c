"""Which frames are read, and how much is decoded to reach them."""

import av
import numpy as np
import pytest

from jaxtoss import io
from jaxtoss.io.videos import decoding, joining
from tests.io.films import film, played, waves

GROUPS = {"g": "12", "bf": "2"}
OPEN = {"x264-params": "open-gop=1:keyint=12:min-keyint=12:b-adapt=0:bframes=4:scenecut=0"}
SLICES = [slice(200, 210), slice(-7, None), slice(47, None, 60), slice(119, 122), slice(5)]


@pytest.fixture
def decodings(monkeypatch):
    """Grows by one for each frame that is decoded."""
    seen, decoded = [], decoding.decoded

    def counting(stream, packets):
        for each in decoded(stream, packets):
            seen.append(each.packet)
            yield each

    monkeypatch.setattr(decoding, "decoded", counting)
    return seen


@pytest.mark.parametrize(
    ("name", "settings", "seeks"),
    [
        ("a.mp4", {"options": GROUPS}, True),
        ("open.mp4", {"options": OPEN}, True),
        ("trimmed.mp4", {"options": GROUPS, "stamps": range(-17, 240)}, True),
        ("fragments.mp4", {"options": GROUPS, "muxer": {"movflags": "frag_keyframe"}}, True),
        ("sound.mkv", {"options": OPEN, "sound": 8}, True),
        ("a.ts", {"options": GROUPS}, True),
        ("open.ts", {"options": GROUPS, "codec": "mpeg2video"}, True),
        ("a.webm", {"options": {"g": "12"}, "codec": "libvpx"}, True),
        ("dropped.avi", {"codec": "mjpeg", "stamps": [t + t // 4 for t in range(240)]}, True),
        ("a.h264", {"options": {"g": "12", "bf": "0"}}, True),
        ("reordered.h264", {"options": OPEN}, False),
        ("reordered.avi", {"options": OPEN}, False),
        ("refresh.mp4", {"options": {"g": "12", "intra-refresh": "1", "bf": "0"}}, False),
    ],
)
def test_chosen_frames_are_those_of_a_whole_decoding(tmp_path, decodings, name, settings, seeks):
    whole, _ = played(path := film(tmp_path / name, 240, **settings))
    video = io.open_video(path)
    assert np.array_equal(video.read([3, 107, 108, 239]), whole[[3, 107, 108, 239]])
    for frames in SLICES:
        decodings.clear()
        part = io.open_video(path, frames=frames)
        assert np.array_equal(part.read(), whole[frames]) and not part.notes
        assert part.indices == range(240)[frames]
        assert part.seconds == pytest.approx(video.seconds[frames], abs=1e-3)
        assert len(decodings) < 180 or not seeks


def test_a_stream_that_starts_between_key_frames(tmp_path):
    raw = film(tmp_path / "whole.ts", 240, options=GROUPS).read_bytes()
    (path := tmp_path / "a.ts").write_bytes(raw[188 * 25 :])
    whole = io.open_video(path)
    part = io.open_video(path, frames=slice(150, 160))
    assert np.array_equal(part.read(), whole.read([whole.indices.index(n) for n in part.indices]))
    assert np.array_equal(whole.read()[-100:], played(tmp_path / "whole.ts")[0][-100:])


def test_frames_that_the_decoder_drops_in_silence_keep_their_numbers(tmp_path):
    raw = bytearray((path := film(tmp_path / "a.ts", 150, options={"g": "12"})).read_bytes())
    with av.open(str(path)) as file:
        start = list(file.demux(video=0))[84].pos
    raw[raw.index(b"\0\0\1\x65", start) + 3] = 0x0C  # A key frame becomes filler data.
    path.write_bytes(raw)
    whole, end = io.open_video(path), io.open_video(path, frames=slice(130, None))
    assert len(played(path)[0]) < 145 and "damaged" in whole.notes[0]
    assert whole.indices[-len(end) :] == list(end.indices)
    assert np.array_equal(whole.read()[-len(end) :], end.read())


def test_the_end_of_the_mouse_costs_one_group_of_frames(data, decodings):
    video = io.open_video(data / "recordings/mouse.mp4", frames=slice(-20, None))
    assert video.indices == range(9980, 10_000) and video.seconds[0] == pytest.approx(9980 / 30)
    assert len(decodings) < 600


def test_only_the_chosen_images_of_a_folder_are_opened(tmp_path, monkeypatch):
    for index, frame in enumerate(clip := waves(30)):
        io.write_image(tmp_path / f"{index}.png", frame)
    opened, open_image = set(), joining.Image.open

    def noting(file):
        opened.add(str(getattr(file, "name", file)).rpartition("/")[2])
        return open_image(file)

    monkeypatch.setattr(joining.Image, "open", noting)
    assert np.array_equal(io.read_video(tmp_path, frames=slice(-9, -2, 5)), clip[-9:-2:5])
    assert opened == {"0.png", "21.png", "26.png"}


@pytest.mark.parametrize(
    ("frames", "cause"), [(slice(5, 2), "chosen by 5:2"), (slice(70, 80), "its 60 frames")]
)
def test_an_empty_choice_is_refused(tmp_path, frames, cause):
    with pytest.raises(ValueError, match=cause):
        io.open_video(film(tmp_path / "a.mp4", options=GROUPS), frames=frames)


@pytest.mark.parametrize("name", ["a.mp4", "a.mkv"])
def test_the_last_frames_of_a_cut_file_are_sound(tmp_path, name):
    path = film(tmp_path / name, 120, options={"g": "12"}, muxer={"movflags": "faststart"})
    whole, raw = played(path)[0], path.read_bytes()
    for length in range(len(raw) * 3 // 4, len(raw) * 7 // 8, 97):
        path.write_bytes(raw[:length])
        video = io.open_video(path, frames=slice(-6, None))
        assert np.array_equal(video.read(), whole[np.rint(30 * video.seconds).astype(int)])


@pytest.mark.parametrize("packet", range(48, 55))
def test_frames_around_a_refused_packet_keep_their_numbers(tmp_path, packet):
    path = film(tmp_path / "a.mp4", 80, options={"g": "12", "bf": "3"})
    whole, raw = played(path)[0], bytearray(path.read_bytes())
    with av.open(str(path)) as file:
        start = list(file.demux(video=0))[packet].pos
    raw[start : start + 4] = b"\x7f" * 4  # The length of its first unit.
    path.write_bytes(raw)
    video = io.open_video(path)
    assert 80 - 2 * 12 <= len(video) < 80  # At most the groups on either side are lost.
    assert np.array_equal(video.read(), whole[video.indices])
    assert video.seconds == pytest.approx(np.divide(video.indices, 30))


def test_positions_must_rise(tmp_path):
    with pytest.raises(ValueError, match="must rise"):
        io.open_video(film(tmp_path / "a.mp4", 5)).read([3, 1])


@pytest.mark.parametrize("frames", [slice(None), slice(65, 135, 7), slice(-45, -2), slice(3)])
def test_several_files_are_one_recording(tmp_path, frames):
    paths = [
        film(tmp_path / "a.mp4", 70, options=GROUPS),
        film(tmp_path / "b.mkv", 50, options=GROUPS),
        film(tmp_path / "c.avi", 40, "mjpeg", rate=10),
    ]
    video = io.open_video(paths, frames=frames)
    assert np.array_equal(video.read(), np.concatenate([played(p)[0] for p in paths])[frames])
    assert video.indices == range(160)[frames] and video.files == tuple(paths) and not video.notes
    assert video.seconds == pytest.approx(
        np.r_[np.arange(120) / 30, 4 + np.arange(40) / 10][frames]
    )


def test_a_part_that_is_no_video_or_of_another_size_is_named(tmp_path):
    first = film(tmp_path / "a.mp4", 5)
    (tmp_path / "b.mp4").write_bytes(b"nothing")
    with pytest.raises(ValueError, match=r"b\.mp4: it is not a video"):
        io.open_video([first, tmp_path / "b.mp4"])
    io.write_video(tmp_path / "c.mp4", waves(5)[:, :16])
    with pytest.raises(ValueError, match=r"differ in size.*c\.mp4"):
        io.open_video([first, tmp_path / "c.mp4"])


@pytest.mark.parametrize(
    ("name", "default", "counts", "width"),
    [
        ("a.mkv", 1, (6, 6), 128),
        ("a.mkv", 0, (6, 6), 32),
        ("a.nut", None, (6, 6), 128),
        ("a.mp4", None, (1, 6), 128),
        ("a.mov", None, (6, 1), 32),
    ],
)
def test_the_main_stream_is_read_and_the_others_are_named(tmp_path, name, default, counts, width):
    with av.open(path := str(tmp_path / name), "w") as file:
        streams = [file.add_stream("libx264", 30, width=4 * n, height=3 * n) for n in (8, 32)]
        if default is not None:
            streams[default].disposition = av.stream.Disposition.default.value
        for stream, count in zip(streams, counts, strict=True):
            for picture in waves(count):
                file.mux(stream.encode(av.VideoFrame.from_ndarray(picture)))
            file.mux(stream.encode())
    video = io.open_video(path)
    assert video.shape[2] == width and "2 video streams" in video.notes[0]
    other = io.open_video(path, variable=f"stream={int(width == 32)}")
    assert other.shape[2] == 160 - width and not other.notes
    with pytest.raises(ValueError, match="stream=2 does not exist"):
        io.open_video(path, variable="stream=2")


@pytest.mark.parametrize("layout", ["bayer_rggb16le", "bayer_gbrg16be", "bayer_bggr8", "gray16be"])
def test_raw_sensor_video_keeps_its_depth(tmp_path, layout):
    dtype, top = (np.uint8, 255) if layout.endswith("8") else (np.uint16, 4095)
    ramp = np.tile(np.linspace(0, top, 256).astype(dtype), (16, 1))
    with av.open(path := str(tmp_path / "a.nut"), "w") as file:
        stream = file.add_stream("rawvideo", 30, width=256, height=16, pix_fmt=layout)
        file.mux(stream.encode(av.VideoFrame.from_ndarray(ramp, format=layout)))
    (frame,) = io.read_video(path)
    assert frame.dtype == dtype
    assert np.abs(np.atleast_3d(frame) - ramp[..., None].astype(int))[4:-4, 4:-4].max() <= 1
