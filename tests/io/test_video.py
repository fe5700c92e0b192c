import struct
import wave

import numpy as np
import pytest
from PIL import Image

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
