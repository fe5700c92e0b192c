import struct
import wave
from fractions import Fraction

import av
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps

from jaxtoss import io


@pytest.fixture
def clip():
    t, y, x = np.mgrid[:12, :17, :23]
    return np.stack([10 * x, 12 * y, 20 * t], axis=-1).astype(np.uint8)


@pytest.mark.parametrize(
    ("suffix", "error"),
    [(".npy", 0), (".mkv", 0), (".mp4", 3), (".avi", 3), (".webm", 3), (".gif", 4)],
)
def test_odd_sizes_round_trip(tmp_path, clip, suffix, error):
    io.write_video(tmp_path / f"a{suffix}", clip, rate=10)
    video = io.open_video(tmp_path / f"a{suffix}")
    assert video.shape == clip.shape and (video.rate == 10 or suffix == ".npy")
    assert np.abs(video.read().astype(int) - clip).mean() <= error


@pytest.mark.parametrize("frames", [slice(2, 9, 3), slice(-4, None), slice(None, -1, 5), slice(99)])
def test_frames_are_a_slice(tmp_path, clip, frames):
    io.write_video(tmp_path / "a.mkv", clip)
    assert np.array_equal(io.read_video(tmp_path / "a.mkv", frames=frames), clip[frames])


@pytest.mark.parametrize("dtype", ["u1", "u2", "f4"])
def test_downscaling_averages(tmp_path, clip, dtype):
    np.save(tmp_path / "a.npy", clip[:, :16, :22].astype(dtype))
    blocks = clip[:, :16, :22].reshape(12, 8, 2, 11, 2, 3).mean(axis=(2, 4))
    assert np.array_equal(io.read_video(tmp_path / "a.npy", downscale=2), blocks)


@pytest.mark.parametrize(
    ("matrix", "shown"),
    [
        ((0, 1, -1, 0), lambda frame: np.rot90(frame, -1)),  # A telephone held upright.
        ((0, -1, 1, 0), np.rot90),
        ((-1, 0, 0, -1), lambda frame: np.rot90(frame, 2)),
        ((-1, 0, 0, 1), np.fliplr),
    ],
)
def test_rotation_is_applied(tmp_path, clip, matrix, shown):
    path = tmp_path / "a.mp4"
    io.write_video(path, clip)
    stored, raw = io.read_video(path)[0], bytearray(path.read_bytes())
    struct.pack_into(">2i4x2i", raw, raw.index(b"tkhd") + 44, *(entry << 16 for entry in matrix))
    path.write_bytes(raw)
    assert np.array_equal(io.read_video(path)[0], shown(stored))


def test_a_title_in_latin_1_does_no_harm(tmp_path, clip):
    path = tmp_path / "a.avi"
    io.write_video(path, clip)
    path.write_bytes(path.read_bytes().replace(b"Lavf", "Café".encode("latin-1")))
    assert io.read_video(path).shape == clip.shape


def test_frame_folders(tmp_path, clip):
    for index, frame in enumerate(clip):
        io.write_image(tmp_path / f"in{index}.png", frame)
    assert np.array_equal(io.read_video(tmp_path), clip)
    io.write_image(tmp_path / "in5.png", clip[5, 1:])
    with pytest.raises(ValueError, match=r"differ in size.*in5\.png is \(16, 23, 3\)"):
        io.read_video(tmp_path)


def test_images_are_upright_and_keep_their_depth(tmp_path, clip):
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.fromarray(clip[0]).save(tmp_path / "a.png", exif=exif)
    assert np.array_equal(io.read_image(tmp_path / "a.png"), np.rot90(clip[0], -1))
    io.write_image(tmp_path / "b.png", np.uint16([[1, 60000]]))
    io.write_image(tmp_path / "c.png", [[-5, 0.6, 300]])
    assert io.read_image(tmp_path / "b.png").tolist() == [[1, 60000]]
    assert io.read_image(tmp_path / "c.png").tolist() == [[0, 1, 255]]


def test_files_without_video(tmp_path):
    with wave.open(str(tmp_path / "a.wav"), "w") as sound:
        sound.setparams((1, 2, 8000, 0, "NONE", ""))
        sound.writeframes(bytes(1600))
    (tmp_path / "a.txt").write_text("some notes\n" * 200)
    for name in ("a.wav", "a.txt"):
        with pytest.raises(ValueError, match="no video stream"):
            io.read_video(tmp_path / name)


@pytest.mark.parametrize("suffix", [".mp4", ".avi", ".mkv", ".gif", ".npy"])
def test_a_truncated_video_is_refused_or_flagged(tmp_path, suffix):
    path = tmp_path / f"a{suffix}"
    io.write_video(path, np.random.default_rng(0).integers(0, 256, (30, 32, 32, 3), np.uint8))
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    try:
        said = " ".join(io.open_video(path).notes)
    except ValueError as error:
        said = str(error)
    assert "truncated" in said.removeprefix(str(path))


@pytest.mark.parametrize(
    ("name", "count"),
    [("bgs_video02.avi", 748), ("lrs_escalator.avi", 198), ("meanshift_face.gif", 17)],
)
def test_real_frame_counts(data, name, count):
    video = io.open_video(data / "files" / name)
    assert len(video) == count and not video.notes


def encode(path, frames, codec, layout, times=None, options=None, **settings):
    """A video written by PyAV alone; `times` are in milliseconds."""
    with av.open(str(path), "w") as container:
        stream = container.add_stream(codec, 25, options or {})
        stream.height, stream.width, stream.pix_fmt = *frames[0].shape[:2], layout
        if times is not None:
            settings["time_base"] = Fraction(1, 1000)
        for name, value in settings.items():
            setattr(stream.codec_context, name, value)
        for index, picture in enumerate(frames):
            frame = av.VideoFrame.from_ndarray(
                picture, "rgb48le" if picture.itemsize > 1 else "rgb24"
            )
            if times is not None:
                frame.pts, frame.time_base = times[index], Fraction(1, 1000)
            container.mux(stream.encode(frame))
        container.mux(stream.encode())


def spoil(path, packet, start, size):
    with av.open(str(path)) as container:
        found = list(container.demux(video=0))[packet]
        at = found.pos + int(start * found.size)
    with path.open("rb+") as file:
        file.seek(at + 8)
        file.write(bytes(size))


@pytest.fixture
def waves():
    t, y, x, k = np.mgrid[:30, :96, :128, :3]
    return np.uint8(128 + 100 * np.sin((x + t) / 3 + k) * np.cos(y / 4))


def test_a_lost_frame_is_skipped_and_the_others_keep_their_numbers(tmp_path, waves):
    encode(path := tmp_path / "a.avi", waves, "mjpeg", "yuvj420p")
    whole = io.read_video(path)
    spoil(path, 3, 0, 700)
    video = io.open_video(path)
    assert video.notes == ["skipping 1 damaged frame of 30, the first at frame 3"]
    assert np.array_equal(video.read(), np.delete(whole, 3, axis=0))
    assert video.times[2:4] == pytest.approx([0.08, 0.16])
    later = io.open_video(path, frames=slice(10, None))
    assert np.array_equal(later.read(), whole[10:]) and not later.notes


def test_a_failed_checksum_counts_as_damage(tmp_path, waves):
    checked = {"level": "3", "slicecrc": "1", "g": "1"}
    encode(path := tmp_path / "a.mkv", waves[:6], "ffv1", "bgr0", options=checked)
    spoil(path, 2, 0.4, 20)
    assert np.array_equal(io.read_video(path), np.delete(waves[:6], 2, axis=0))


def test_frames_predicted_from_a_damaged_one_are_skipped_too(tmp_path, waves):
    encode(path := tmp_path / "a.mp4", waves, "libx264", "yuv420p", options={"g": "10"})
    whole = io.read_video(path)
    spoil(path, 10, 0.5, 200)
    video = io.open_video(path)
    assert "10 damaged frames of 30" in video.notes[0]
    assert np.array_equal(video.read(), np.delete(whole, range(10, 20), axis=0))


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".tif"])
def test_a_damaged_image_of_a_folder_is_skipped(tmp_path, waves, suffix):
    (tmp_path := tmp_path / "axis_camera").mkdir()  # Its name must not pass for an error's words.
    for index, frame in enumerate(waves[:4]):
        io.write_image(tmp_path / f"{index}{suffix}", frame)
    whole, cut = io.read_video(tmp_path), tmp_path / f"0{suffix}"
    cut.write_bytes(cut.read_bytes()[:-400])
    video = io.open_video(tmp_path)
    assert (
        np.array_equal(video.read(), whole[1:])
        and f"of 4, the first at 0{suffix}" in video.notes[0]
    )


def test_ten_bits_are_read_as_sixteen(tmp_path):
    ramp = np.broadcast_to(np.arange(0, 4096, 16, np.uint16)[:, None], (2, 16, 256, 3)).copy()
    encode(tmp_path / "a.mov", ramp, "prores_ks", "yuv422p10le")
    read = io.read_video(tmp_path / "a.mov")
    assert read.dtype == np.uint16 and np.abs(read - ramp.astype(int)).mean() < 64


@pytest.mark.parametrize(("suffix", "error"), [(".mkv", 0), (".tif", 0), (".mp4", 700)])
@pytest.mark.parametrize("grey", [False, True])
def test_sixteen_bits_are_written(tmp_path, clip, suffix, error, grey):
    deep = (clip[..., 0] if grey else clip) * np.uint16(251)
    io.write_video(tmp_path / f"a{suffix}", deep)
    read = io.read_video(tmp_path / f"a{suffix}")
    read = read[..., 0] if read.ndim > deep.ndim else read
    assert read.dtype == np.uint16 and np.abs(read - deep.astype(int)).mean() <= error


@pytest.mark.parametrize("suffix", [".mp4", ".mov", ".mkv", ".webm", ".gif"])
def test_uneven_times_and_colours_are_kept(tmp_path, suffix):
    times, frames = [0, 40, 80, 280, 480, 1480], np.full((6, 16, 16, 3), (200, 40, 60), np.uint8)
    tags = {"color_primaries": 9, "color_trc": 18, "colorspace": 9}
    options = {"x264-params": "sar=4/3"}
    encode(tmp_path / "in.mkv", frames, "libx264", "yuv420p", times, options, **tags)
    video = io.open_video(tmp_path / "in.mkv")
    assert video.look == (Fraction(4, 3), None, (9, 18, 9)) and not video.notes
    path = tmp_path / f"out{suffix}"
    with io.create_video(path, video.rate, times=video.times, look=video.look) as append:
        for frame in frames:
            append(frame)
    with av.open(str(path)) as container:
        stream, read = container.streams.video[0], list(container.decode(video=0))
        assert [1000 * frame.time for frame in read] == pytest.approx(times)
        assert np.abs(read[0].to_ndarray(format="rgb24") - frames[0].astype(int)).max() < 4
        assert suffix == ".gif" or (stream.color_primaries, stream.color_trc) == (9, 18)
        assert suffix in (".gif", ".webm") or stream.sample_aspect_ratio == Fraction(4, 3)


def test_a_gif_keeps_frames_that_are_alike(tmp_path):
    clip = np.repeat(np.uint8([0, 200]), [7 * 64, 3 * 64]).reshape(10, 8, 8)
    io.write_video(tmp_path / "a.gif", clip, 25)
    video = io.open_video(tmp_path / "a.gif")
    assert np.array_equal(video.read()[..., 0], clip) and video.rate == 25


@pytest.mark.parametrize("options", [{"imagej": True}, {"ome": True, "compression": "zlib"}])
def test_a_hyperstack_has_channels_and_asks_for_its_plane(tmp_path, options):
    stack = np.random.default_rng(0).integers(0, 4000, (6, 3, 2, 8, 9), np.uint16)
    tifffile.imwrite(tmp_path / "a.tif", stack, metadata={"axes": "TZCYX"}, **options)
    with pytest.raises(ValueError, match=r"T 6, Z 3, C 2.*--variable Z=0"):
        io.open_video(tmp_path / "a.tif")
    read = io.read_video(tmp_path / "a.tif", variable="Z=1")
    assert np.array_equal(read, stack[:, 1].transpose(0, 2, 3, 1))
    assert np.array_equal(io.read_video(tmp_path / "a.tif", variable="z=2,c=1"), stack[:, 2, 1])


def test_a_recording_in_several_stacks_of_one_directory_each(tmp_path):
    stack = np.random.default_rng(0).integers(0, 4000, (18, 8, 9), np.uint16)
    for part, frames in enumerate(np.split(stack, 3)):
        described = {"axes": "TYX", "finterval": 0.5}
        tifffile.imwrite(
            tmp_path / f"{part}.tif", frames, imagej=True, truncate=True, metadata=described
        )
    video = io.open_video(tmp_path)
    assert np.array_equal(video.read(), stack) and (video.rate, video.white) == (2, 4095)


@pytest.mark.parametrize("suffix", [".png", ".tif", ".ppm"])
def test_deep_colour_images(tmp_path, clip, suffix):
    deep, path = clip[3] * np.uint16(13), tmp_path / f"a{suffix}"
    io.write_image(path, deep)
    with av.open(str(path)) as container:
        assert np.array_equal(next(container.decode()).to_ndarray(format="rgb48le"), deep)
    assert np.array_equal(io.read_image(path), deep)


@pytest.mark.parametrize("raw", [b"P5 2 1\n# c\n4095\n\3\xe8\0\7", b"P2 2 1 4095\n1000 7\n"])
def test_twelve_bit_netpbm_keeps_its_units(tmp_path, raw):
    (tmp_path / "a.pgm").write_bytes(raw)
    assert io.read_image(tmp_path / "a.pgm").tolist() == [[1000, 7]]


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("photometric", ["minisblack", "miniswhite"])
def test_tiff_orientations(tmp_path, orientation, photometric):
    stored, turn = np.arange(20, dtype=np.uint8).reshape(4, 5), [(274, "H", 1, orientation)]
    tifffile.imwrite(tmp_path / "a.tif", stored, photometric=photometric, extratags=turn)
    picture = Image.fromarray(stored if photometric == "minisblack" else 255 - stored)
    picture.getexif()[274] = orientation
    assert np.array_equal(io.read_image(tmp_path / "a.tif"), ImageOps.exif_transpose(picture))


def test_a_type_that_ome_lacks_is_refused(tmp_path, clip):
    with pytest.raises(ValueError, match="OME-TIFF cannot hold int64"):
        io.write_video(tmp_path / "a.ome.tif", clip.astype(np.int64))
    assert not any(tmp_path.iterdir())
