"""Small videos, written by PyAV alone."""

from fractions import Fraction

import av
import numpy as np

_LAYOUTS = {"mjpeg": "yuvj420p"}


def waves(count, start=0):
    """Frames that all differ, and that codecs predict from each other."""
    t, y, x = np.ogrid[start : start + count, :32, :48]
    grey = 128 + 60 * np.sin((x + t) / 5) * np.cos(y / 4) + 50 * np.sin(t / 17)
    return np.uint8(grey)[..., None].repeat(3, axis=3)


def film(path, count=60, codec="libx264", rate=30, stamps=None, tick=None, sound=0, **more):
    """`stamps` count in `tick`, by default a frame. `sound` is in seconds."""
    options, metadata = more.pop("options", {}), more.pop("metadata", {})
    stamps = range(count) if stamps is None else stamps
    with av.open(str(path), "w", container_options=more.pop("muxer", {}), **more) as file:
        file.metadata.update(metadata)
        layout = _LAYOUTS.get(codec, "yuv420p")
        stream = file.add_stream(codec, rate, options, width=48, height=32, pix_fmt=layout)
        stream.codec_context.time_base = tick = tick or 1 / Fraction(rate)
        audio = sound and file.add_stream("mp2", 32000, layout="mono")
        for stamp, picture in zip(stamps, waves(len(stamps)), strict=True):
            frame = av.VideoFrame.from_ndarray(picture)
            frame.pts, frame.time_base = stamp, tick
            file.mux(stream.encode(frame))
        file.mux(stream.encode())
        if audio:
            silence = np.zeros((1, int(32000 * sound)), np.int16)
            frame = av.AudioFrame.from_ndarray(silence, layout="mono")
            frame.sample_rate, frame.pts = 32000, 0
            file.mux([*audio.encode(frame), *audio.encode()])
    return path


def played(path):
    """The frames and their times, as PyAV gives them from the start."""
    with av.open(str(path)) as file:
        frames = list(file.decode(video=0))
    return np.stack([f.to_ndarray(format="rgb24") for f in frames]), [f.time for f in frames]
