"""`jaxtoss background --method auto`: its controls, its fit, and what to say of the camera."""

from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxtoss import io
from jaxtoss.cli import methods
from jaxtoss.io.images import IMAGE_SUFFIXES
from jaxtoss.tiling import videos

_FLAGS = ("no_align", "known", "sensitivity", "min_area", "keep_shadows", "region", "panorama")


class Found(NamedTuple):
    """What any method finds in a video."""

    background: np.ndarray
    layers: Iterator[videos.Layer]
    """Each frame's, computed when asked for."""
    facts: dict[str, Any]
    other_scenes: dict[int, np.ndarray]
    """Their backgrounds, by their numbers from 1."""
    panorama: Any


def controls(arguments: Namespace, video: io.VideoReader) -> dict[str, Any]:
    """The arguments of `jaxtoss.background` that the flags stand for."""
    given = {name: value for name in _FLAGS if (value := getattr(arguments, name))}
    if given and arguments.method != "auto":
        raise ValueError(f"--{next(iter(given)).replace('_', '-')} needs --method auto")
    given.pop("panorama", None)
    if given.pop("no_align", False):
        given["align"] = False
    if arguments.known:
        given["known"] = known = _picture("--known", arguments.known, arguments, video)
        whole = known.dtype.kind != "f" and video.dtype.kind != "f"
        if known.shape != video.shape[1:] or (whole and known.dtype != video.dtype):
            raise ValueError(
                f"--known {arguments.known} is {known.shape} {known.dtype}, and the frames are "
                f"{video.shape[1:]} {video.dtype}"
            )
    if arguments.region:
        region = np.atleast_3d(_picture("--region", arguments.region, arguments, video))
        region = region[..., :3].max(axis=2)
        if not region.max() > 0:
            raise ValueError(f"--region {arguments.region} is all black, so no mask would be left")
        # Half way, since JPEG and --downscale blur its edge.
        given["region"] = region > region.max() / 2
    return given


def fit(
    video: io.VideoReader, settings: dict[str, Any], arguments: Namespace, wants_layers: bool
) -> Found:
    """Fit the video within --memory, and add what the user should know to its notes."""
    budget = video.shape, video.dtype.itemsize, arguments.memory
    alone = not (wants_layers or arguments.panorama or arguments.known)
    if reduced := alone and videos.is_large(*budget):
        settings.pop("region", None)
        result, background = videos.fit_reduced(video, arguments.memory, **settings)
        layers = iter(())
    else:
        whole = len(videos.sample_positions(*budget)) == len(video)
        result = videos.fit_sample(
            video, arguments.memory, masks=whole and wants_layers, **settings
        )
        background = np.asarray(result.background)
        layers = (videos.layers if whole else videos.followed_layers)(result, video)
    labels = np.asarray(result.scene.labels)
    positions = np.linspace(0, len(video) - 1, len(labels)).round().astype(int)
    starts = [video.indices[p] for p in positions[np.unique(labels, return_index=True)[1]]]
    main = int(np.bincount(labels).argmax())
    facts = methods.outcome(int(result.status), int(result.steps)) | {
        "frames_fitted": len(labels),
        "camera_moved": bool(result.camera_moved),
        "camera_motion": float(result.camera_motion),
        "aligned": result.scene.may_move,
        "scene_starts": starts,
    }
    others = [] if reduced else [scene for scene in range(len(starts)) if scene != main]
    if len(starts) > 1:
        when = "at" if len(labels) == len(video) else "shortly before"
        video.notes.append(
            f"a cut, a knock or a change of light starts a new scene {when} frame "
            f"{', '.join(map(str, starts[1:]))}; the background is that of scene {main + 1}, and "
            + ("--frames chooses another" if reduced else "the others' are written beside it")
        )
    video.notes += _camera_notes(result, settings.get("align", True), bool(arguments.panorama))
    return Found(
        background,
        _noting_floods(layers, video),
        facts,
        {scene + 1: np.asarray(result.background_of(scene)) for scene in others},
        result.panorama() if arguments.panorama else None,
    )


def _picture(flag: str, path: Path, arguments: Namespace, video: io.VideoReader) -> np.ndarray:
    if path.suffix.lower() not in IMAGE_SUFFIXES:
        raise ValueError(f"{flag} takes an image ({', '.join(IMAGE_SUFFIXES)}), not {path}")
    picture = io.read_video(path, frames=slice(1), downscale=arguments.downscale)[0]
    if picture.shape[:2] != video.shape[1:3]:
        sizes = ("x".join(map(str, shape[1::-1])) for shape in (picture.shape, video.shape[1:]))
        raise ValueError("{} {} has {} pixels, and the frames {}".format(flag, path, *sizes))
    return picture


def _camera_notes(result: Any, align: bool, has_panorama: bool) -> Iterator[str]:
    if result.camera_moved and not align:
        yield "the camera moves and alignment is off, so the result may be smeared"
    elif result.camera_moved and result.scene.may_move and not has_panorama:
        yield "the camera moves, so the background is its middle view; --panorama writes them all"
    if (coarseness := result.scene.coarseness()) > 1.01:
        yield (
            f"the view moves so far that the background has {1 / coarseness:.0%} of the frames' "
            "resolution; raise --memory, or choose a part with --frames"
        )


def _noting_floods(layers: Iterator[videos.Layer], video: io.VideoReader) -> Iterator[videos.Layer]:
    unknown = []
    for index, layer in zip(video.indices, layers, strict=False):
        if layer.scene < 0:
            unknown.append(index)
        yield layer
    if unknown:
        video.notes.append(
            f"{len(unknown)} of the frames, from frame {unknown[0]} on, show none of the fitted "
            "scenes, so their masks are empty"
        )
