"""`jaxtoss demo`: a real cube and a synthetic clip, with nothing to download."""

from argparse import Namespace
from pathlib import Path

import numpy as np

from jaxtoss import io, plot
from jaxtoss.cli import console, destinations, methods
from jaxtoss.hsi.auto import restore
from jaxtoss.tiling.summary import check_warnings

_CREDIT = (
    "Indian Pines (AVIRIS, 1992): M. F. Baumgardner, L. L. Biehl and D. A. Landgrebe, Purdue "
    "University, doi:10.4231/R7RX991C, CC BY 3.0. Restored with jaxtoss."
)
# The two ends of the spectrum, and the edges of the two water-vapour gaps.
_NOISY_BANDS = (1, 103, 144, 199)
_FILES = ("background.png", "clip.mp4", "clip.png", "indian_pines.png")


def run(arguments: Namespace) -> int:
    """Write the demonstration's pictures."""
    from tensorly.datasets import load_indian_pines

    places = destinations.Destinations((), arguments.overwrite)
    files = [arguments.output / name for name in _FILES]
    places.claim(files, destinations.REPORT_BYTES, new_folder=True)
    pines, clip = load_indian_pines(), synthetic_clip()
    cube, wavelengths = np.asarray(pines["tensor"], np.float32), pines["ticks"][1]
    with console.progress("Indian Pines", arguments.quiet) as progress:
        progress.sample(0, 1)
        restored = restore(cube)
    clean = np.asarray(restored.clean)
    console.warn(Path("Indian Pines"), check_warnings(restored.check))
    with console.progress("synthetic clip", arguments.quiet) as progress:
        progress.solve(0, 1)
        fit = methods.video_method("auto", {}).reporting_to(progress)(clip)
    background, masks = np.asarray(fit.background), np.asarray(fit.masks)
    moving = np.abs(clip - np.asarray(fit.frames())) / 255
    samples = [(t, clip[t] / 255, moving[t], masks[t]) for t in (8, 30, 52)]
    with places.publishing(), io.atomic_folder(arguments.output) as draft:
        labels = {"wavelengths": wavelengths, "units": "nm", "credit": _CREDIT}
        plot.save(plot.showcase(cube, clean, _NOISY_BANDS, **labels), draft / "indian_pines.png")
        io.write_video(draft / "clip.mp4", clip, rate=15)
        io.write_image(draft / "background.png", background)
        plot.save(plot.background(samples, background / 255), draft / "clip.png")
    if not arguments.quiet:
        print("\n".join(console.one_line(str(file)) for file in files))
    return 0


def synthetic_clip(count: int = 60, height: int = 120, width: int = 160) -> np.ndarray:
    """A uint8 clip of hills behind striped balls that are never out of sight, under sensor noise.

    >>> synthetic_clip(2, 12, 16).shape
    (2, 12, 16, 3)
    """
    random = np.random.default_rng(0)
    y, x = np.mgrid[:height, :width] / height
    scene = np.array([110, 165, 230]) + y[..., None] * np.array([170, 110, 20])
    scene[np.hypot(x - 1.05, y - 0.2) < 0.09] = (255, 232, 150)
    hills = ((0.45, 5, (120, 150, 165)), (0.6, 7, (85, 140, 105)), (0.78, 4, (70, 115, 60)))
    for level, waves, colour in hills:
        below = y > level + 0.06 * np.sin(waves * x + 9 * level)
        scene[below] = colour + 5 * np.sin(70 * (y + 0.2 * x))[below][:, None]
    clip = np.repeat(scene[None], count, axis=0)
    for ball, colour in enumerate(((215, 60, 50), (245, 170, 30), (60, 50, 130), (240, 240, 240))):
        for t, frame in enumerate(clip):
            across = (0.35 * ball + (-1) ** ball * (0.02 + 0.004 * ball) * t) % (width / height)
            down = 0.8 - 0.55 * abs(np.sin(0.09 * t + ball))
            inside = np.hypot(x - across, y - down) < 0.13
            stripes = np.sin(45 * (x - across + y - down) + 0.8 * t)[inside][:, None] > 0
            frame[inside] = np.array(colour) * (1 - 0.3 * stripes)
    return np.clip(clip + random.normal(0, 3, clip.shape), 0, 255).astype(np.uint8)
