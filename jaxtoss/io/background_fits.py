"""A fit of `background` in a file."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxtoss.io.archives import named_leaves, read_archive, write_archive
from jaxtoss.io.errors import reading
from jaxtoss.io.staging import PathLike

if TYPE_CHECKING:
    from jaxtoss.admm import Solution
    from jaxtoss.results import Background
    from jaxtoss.video.auto.model import BackgroundModel

VERSION = 1
_KIND = "background"
# Every array of the format, with its kind of number and its axes. A name is one length throughout.
_ARRAYS = {
    "status": "i", "steps": "i", "history": "f steps", "adaptation": "i", "shape": "i axes",
    "levels.black": "f", "levels.span": "f", "levels.extremes": "f 2",
    "scenes.view.box": "f scenes 2 2", "scenes.view.moving": "b scenes",
    "scenes.subspace.basis": "f scenes frames rank",
    "scenes.subspace.images": "f scenes rank channels down across",
    "scenes.subspace.spread": "f scenes down across",
    "scenes.picture.images": "f scenes rank channels rows columns",
    "scenes.picture.spread": "f scenes 2 rows columns",
    "scenes.picture.coverage": "f scenes rows columns",
    "scenes.overlay": "f scenes channels height width",
    "full": "f scenes channels all_rows all_columns",
    "positions": "i frames", "keys": "f frames cells", "camera_motion": "f",
    "fitted.labels": "i frames", "fitted.poses": "f frames 3 3", "fitted.basis": "f frames rank",
    "habits.shade": "f", "habits.glow": "f", "habits.contrast": "f",
    "controls.sensitivity": "f", "controls.keep_shadows": "b", "controls.min_area": "f",
    "controls.region": "b all_height all_width", "controls.rest": "f",
}  # fmt: skip
_OPTIONAL = ("scenes.overlay", "controls.min_area", "controls.region", "controls.rest")


def write_background_fit(path: PathLike, fit: "Background") -> None:
    """Save what `jaxtoss.background` has learnt, for `jaxtoss.video.auto.follow` on other frames.

    >>> import tempfile, jaxtoss
    >>> found = jaxtoss.background(np.full((4, 24, 32), 100, np.uint8))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_background_fit(f"{folder}/fit.npz", found)
    ...     read_background_fit(f"{folder}/fit.npz", shape=(24, 32)).background.shape
    (24, 32)
    """
    from jaxtoss.video.auto.following import model_of

    model = model_of(fit)
    if fit.status.ndim:
        raise ValueError("expected one result of jaxtoss.background, and not a batch")
    write_model(path, model, fit)


def read_background_fit(path: PathLike, *, shape: tuple[int, ...] | None = None) -> "Background":
    """What `write_background_fit` saved, without masks. A fit for frames of another `shape` raises.

    Its fields along time are those of the frames that were fitted.
    """
    from jaxtoss.video.auto.solver import result_of
    from jaxtoss.video.auto.stages import placed

    model, end = read_model(path, shape)
    model = placed(model)
    return result_of(model, end, model.fitted)


def write_model(path: PathLike, model: "BackgroundModel", end: "Solution") -> None:
    """`write_background_fit`, of a model and how its fit ended."""
    arrays = named_leaves(model.replace(resting=None)) | end.diagnostics
    fixed = {"kind": _KIND, "shape": model.shape, "adaptation": model.adaptation}
    write_archive(path, VERSION, arrays | fixed)


def read_model(
    path: PathLike, shape: tuple[int, ...] | None
) -> tuple["BackgroundModel", "Solution"]:
    """What `write_model` saved."""
    from jaxtoss.admm import Solution

    path = Path(path)
    with reading(path):
        arrays = read_archive(path, VERSION, _ARRAYS, _OPTIONAL, _KIND)
        model = _assembled(arrays)
        if shape is not None and tuple(shape) != model.shape:
            raise ValueError(
                f"the fit is of frames of {_in_words(model.shape)}, and these have "
                f"{_in_words(shape)}"
            )
    return model, Solution(*(arrays[name] for name in ("status", "steps", "history")))


def _assembled(arrays: dict[str, Any]) -> "BackgroundModel":
    from jaxtoss.video.auto import levels, masks, model, picture, scenes, subspace

    def part(kind: Any, prefix: str, **given: Any) -> Any:
        return kind(**{name: arrays.get(f"{prefix}.{name}") for name in kind._fields} | given)

    lengths = _lengths(arrays)
    own = {"view": scenes.Viewport, "subspace": subspace.Subspace, "picture": picture.Canvas}
    whole = model.BackgroundModel(
        levels=part(levels.Levels, "levels"),
        scenes=part(
            model.SceneModel, "scenes", **{n: part(k, f"scenes.{n}") for n, k in own.items()}
        ),
        fitted=part(model.Placements, "fitted"),
        habits=part(masks.Habits, "habits"),
        controls=part(masks.Controls, "controls"),
        resting=None,
        shape=tuple(arrays["shape"].tolist()),
        adaptation=int(arrays["adaptation"]),
        **{name: arrays[name] for name in ("full", "positions", "keys", "camera_motion")},
    )
    if lengths["axes"] not in (2, 3) or min(whole.shape) < 1:
        raise ValueError(f"it is damaged: its frames have the shape {whole.shape}")
    height, width, channels = (*whole.shape, 1)[:3]
    expected = {"channels": channels, "rank": max(whole.adaptation, 1)}
    expected |= {"all_height": height, "all_width": width}
    expected |= {"height": height // whole.side, "width": width // whole.side}
    expected |= dict(zip(("all_rows", "all_columns"), whole.full_canvas, strict=True))
    if any(lengths.get(axis, length) != length for axis, length in expected.items()):
        raise ValueError(f"it is damaged: its pictures do not suit frames of {whole.shape}")
    if not whole.levels.span > 0 or whole.lengths.sum() != lengths["frames"]:
        raise ValueError("it is damaged: it has no white, or frames of no scene")
    return whole


def _lengths(arrays: dict[str, np.ndarray]) -> dict[str, int]:
    """That of each named axis, if all arrays agree."""
    lengths = {"2": 2, "3": 3}
    for name, array in arrays.items():
        kind, *axes = _ARRAYS[name].split()
        shape = tuple(map(lengths.setdefault, axes, array.shape))
        if (
            array.dtype.kind != kind
            or array.ndim != len(axes)
            or array.shape != shape
            or 0 in shape
        ):
            raise ValueError(f"it is damaged: {name} is {array.dtype} of {array.shape}")
        if name not in ("history", "scenes.overlay") and not np.isfinite(array).all():
            raise ValueError(f"it is damaged: {name} holds NaN or infinity")
    return lengths


def _in_words(shape: tuple[int, ...]) -> str:
    return f"{shape[1]}x{shape[0]} pixels " + (
        f"with {shape[2]} channels" if shape[2:] else "in grey"
    )
