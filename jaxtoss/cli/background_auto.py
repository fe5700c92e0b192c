"""`jaxtoss background --method auto`: its controls, its fit, and what to say of the camera."""

import functools
import warnings
from argparse import Namespace
from collections.abc import Callable, Container, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxtoss import io
from jaxtoss.cli import methods
from jaxtoss.io.images import IMAGE_SUFFIXES
from jaxtoss.results.background import Panorama
from jaxtoss.tiling import videos

if TYPE_CHECKING:
    from jaxtoss.admm import Solution
    from jaxtoss.video.auto.model import BackgroundModel

_CONTROLS = ("sensitivity", "min_area", "keep_shadows", "region", "rest")
_FLAGS = ("no_align", "known", *_CONTROLS, "panorama", "fit", "save_fit")


class Found(NamedTuple):
    """What any method finds in a video."""

    background: np.ndarray
    layers: Iterator[videos.Layer]
    """Each frame's, computed when asked for."""
    facts: dict[str, Any]
    other_scenes: dict[int, np.ndarray]
    """Their backgrounds, by their numbers from 1."""
    panorama: Panorama | None
    save: Callable[[Path], None] | None = None
    """Writes the fit to a file."""


def controls(arguments: Namespace, video: io.VideoReader) -> dict[str, Any]:
    """The arguments of `jaxtoss.background` that the flags stand for."""
    given = {name: value for name in _FLAGS if (value := getattr(arguments, name))}
    if given and arguments.method != "auto":
        raise ValueError(f"--{next(iter(given)).replace('_', '-')} needs --method auto")
    if arguments.fit and (arguments.known or arguments.no_align or arguments.set):
        raise ValueError(
            "--fit uses a fit as it was saved, so --known, --no-align and --set do not apply"
        )
    for name in ("panorama", "fit", "save_fit"):
        given.pop(name, None)
    if arguments.rest:
        given["rest"] = round(arguments.rest * video.rate)
        if given["rest"] < 2:
            raise ValueError(
                f"--rest {arguments.rest:g} is under two frames at {float(video.rate):g} a second"
            )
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
    video: io.VideoReader, settings: dict[str, Any], arguments: Namespace, signed: Container[int]
) -> Found:
    """Fit the video or read --fit, and add what the user should know to the video's notes.

    The layers have a foreground only at the `signed` positions.
    """
    from jaxtoss.io.background_fits import write_model
    from jaxtoss.video.auto.scenes import MOVED

    if arguments.fit:
        model, end = _saved(arguments.fit, video, settings)
    else:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "the view moves so far")  # A note says so.
            model, _, end = videos.fit_video(video, arguments.memory, **settings)
    labels, positions = np.asarray(model.fitted.labels), np.asarray(model.positions)
    scenes, firsts = np.unique(labels, return_index=True)
    main, moved = int(np.bincount(labels).argmax()), bool(model.camera_motion > MOVED)
    starts = [] if arguments.fit else [video.indices[p] for p in positions[firsts]]
    facts = methods.outcome(int(end.status), int(end.steps)) | {
        "frames_fitted": len(labels),
        "camera_moved": moved,
        "camera_motion": float(model.camera_motion),
        "aligned": model.may_move,
        "scene_starts": starts,
    }
    if len(starts) > 1:
        when = "at" if len(labels) == len(video) else "shortly before"
        video.notes.append(
            f"a cut, a knock or a change of light starts a new scene {when} frame "
            f"{', '.join(map(str, starts[1:]))}; the background is that of scene {main + 1}, and "
            "the others' are written beside it"
        )
    video.notes += _camera_notes(model, moved, settings.get("align", True), arguments.panorama)
    return Found(
        np.asarray(model.background(main)),
        _noting_unknown_scenes(videos.layers(model, video, signed), video),
        facts,
        {s + 1: np.asarray(model.background(s)) for s in scenes.tolist() if s != main},
        Panorama(*model.panorama(main)).trimmed() if arguments.panorama else None,
        functools.partial(write_model, model=model, end=end),
    )


def _saved(
    path: Path, video: io.VideoReader, settings: dict[str, Any]
) -> tuple["BackgroundModel", "Solution"]:
    """A saved model, with the controls that flags give in place of its own, and how it ended."""
    from jaxtoss.io.background_fits import read_model
    from jaxtoss.video.auto.following import misfit
    from jaxtoss.video.auto.solver import checked_controls

    model, end = read_model(path, video.shape[1:])
    given = {name: settings[name] for name in _CONTROLS if name in settings}
    checked = checked_controls(model.shape, model.levels.span.dtype, **given)
    controls = model.controls._replace(**{name: getattr(checked, name) for name in given})
    if said := misfit(model, videos.Streamed(video)):
        video.notes.append(said)
    return model.replace(controls=controls), end


def _picture(flag: str, path: Path, arguments: Namespace, video: io.VideoReader) -> np.ndarray:
    if path.suffix.lower() not in IMAGE_SUFFIXES:
        raise ValueError(f"{flag} takes an image ({', '.join(IMAGE_SUFFIXES)}), not {path}")
    picture = io.read_video(path, frames=slice(1), downscale=arguments.downscale)[0]
    if picture.shape[:2] != video.shape[1:3]:
        sizes = ("x".join(map(str, shape[1::-1])) for shape in (picture.shape, video.shape[1:]))
        raise ValueError("{} {} has {} pixels, and the frames {}".format(flag, path, *sizes))
    return picture


def _camera_notes(
    model: "BackgroundModel", moved: bool, align: bool, panorama: Path | None
) -> Iterator[str]:
    if moved and not align:
        yield "the camera moves and alignment is off, so the result may be smeared"
    elif moved and model.may_move and not panorama:
        yield "the camera moves, so the background is its middle view; --panorama writes them all"
    if (coarseness := model.coarseness()) > 1.01:
        yield (
            f"the view moves so far that the background has {1 / coarseness:.0%} of the frames' "
            "resolution; choose a part with --frames"
        )


def _noting_unknown_scenes(
    layers: Iterator[videos.Layer], video: io.VideoReader
) -> Iterator[videos.Layer]:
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
