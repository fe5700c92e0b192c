"""`restore` and `background` for an `xarray.DataArray`, whose labels say which axis is which."""

import functools
import re
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxtoss._extras import require
from jaxtoss.hsi import auto as engine
from jaxtoss.hsi.auto.grid import tile_for
from jaxtoss.io.cubes.choosing import ACROSS, SPECTRAL
from jaxtoss.io.labelled import has_marks, like, with_nan, within_range
from jaxtoss.tiling import arrays
from jaxtoss.tiling.engine import BY_BAND, is_restore

if TYPE_CHECKING:
    from xarray import DataArray

__all__ = ["background", "restore"]

_SPATIAL = re.compile(
    r"^(x|y|lat(itude)?|lon(gitude)?|easting|northing|rows?|col(umn)?s?|lines?|samples?|height"
    r"|width|(down|cross|along)_?track)$",
    re.IGNORECASE,
)
_TEMPORAL = re.compile(r"time|frame|date|^t$", re.IGNORECASE)
_COLOUR = re.compile(rf"{SPECTRAL.pattern}|colou?r|rgb|^c$", re.IGNORECASE)


def restore(
    cube: "DataArray",
    *,
    band_dim: Hashable | None = None,
    tile: tuple[int, int] | None = None,
    solve: Callable[..., Any] | None = None,
    **settings: Any,
) -> "DataArray":
    """Restore a cube of three dimensions in any order, with the values of `jaxtoss.restore`.

    The result has the input's dimensions, coordinates, attributes and name. NaN, the value of
    a `_FillValue`, `missing_value` or `nodata` attribute, and values outside a `valid_range` stay
    where they are. Integers become floats.
    Of a Dask-backed cube, in any chunks, only a sample is read, and the result is lazy.
    What the self-check finds is a warning, which a lazy result gives when it is computed.

    Args:
        band_dim: The dimension of the bands, where its name or its coordinates do not tell.
        tile: The tiles' (height, width); by default `jaxtoss.tiling.tile_shape`.
        solve: What solves a tile, in place of `jaxtoss.restore`.
        settings: Keywords of `jaxtoss.restore`, such as `sigma`, `rank` or `fit`.

    >>> import xarray as xr
    >>> noisy = xr.DataArray(np.ones((32, 48, 48)), dims=("wavelength", "y", "x"), name="radiance")
    >>> lazy = restore(noisy.chunk(wavelength=1))
    >>> lazy.name, lazy.dims, lazy.chunks
    ('radiance', ('wavelength', 'y', 'x'), ((32,), (48,), (48,)))
    """
    _check(cube, (3,), "two of the image and one of bands")
    for name, remedy in (("mask", "mark gaps with NaN"), ("uncertainty", "use jaxtoss.restore")):
        if name in settings:
            raise ValueError(f"jaxtoss.xarray.restore takes no {name}; {remedy}")
    bands = _dimension(cube, [*cube.dims], band_dim, "band_dim", SPECTRAL)
    ordered = cube.transpose(*_image_dimensions(cube, bands), bands)
    stored: Any = ordered.data if ordered.chunks else ordered.to_numpy()
    values, marked = with_nan(stored, cube)
    solve, tile = engine.restore if solve is None else solve, tile or tile_for(values.shape)
    route = arrays.restore_lazily if ordered.chunks else arrays.restore_array
    clean: Any = route(values, tile, functools.partial(_for_bands, solve, settings))
    clean = within_range(clean, cube)
    if marked is not None:
        if ordered.chunks:
            marked, stored = marked.rechunk(clean.chunks), stored.rechunk(clean.chunks)
        clean = np.where(marked, stored, clean)
    return like(ordered, clean).transpose(*cube.dims)


def background(
    video: "DataArray",
    *,
    time_dim: Hashable | None = None,
    channel_dim: Hashable | None = None,
    **settings: Any,
) -> "DataArray":
    """The background of a clip of three dimensions, or four with channels, in any order.

    The result is like one frame: it has all of the input's labels but those along time. Gaps (NaN
    or a fill value) take their pixel's median over time, and a pixel with nothing else stays a
    gap. The clip is read whole, also if it is Dask-backed.

    Args:
        time_dim, channel_dim: Those dimensions, where their names or coordinates do not tell.
        settings: Keywords of `jaxtoss.background`, such as `align`.

    >>> import xarray as xr
    >>> clip = xr.DataArray(np.full((24, 48, 64, 3), 9, np.uint8), dims=("time", "y", "x", "rgb"))
    >>> background(clip).dims  # doctest: +SKIP
    ('y', 'x', 'rgb')
    """
    from jaxtoss.video import auto

    _check(video, (3, 4), "time, two of the image, and perhaps one of channels")
    if channel_dim is not None and video.ndim == 3:
        raise ValueError(f"a clip of the dimensions {video.dims} has none left for channel_dim")
    others = [name for name in video.dims if name != channel_dim]
    time = _dimension(video, others, time_dim, "time_dim", _TEMPORAL)
    others = [name for name in video.dims if name != time]
    channels = (
        [_dimension(video, others, channel_dim, "channel_dim", _COLOUR)] if others[2:] else []
    )
    ordered = video.transpose(time, *_image_dimensions(video, time, *channels), *channels)
    clip, empty = ordered.to_numpy(), False
    first = clip[0]
    if clip.dtype.kind == "f" or has_marks(video):
        clip, empty = _without_gaps(with_nan(clip, video)[0])
    settings.setdefault("masks", False)
    picture = np.asarray(auto.background(clip, **settings).background)
    picture = np.where(empty, first, picture).astype(np.promote_types(first.dtype, np.float32))
    along_time = [name for name, values in video.coords.items() if time in values.dims]
    frame = ordered.drop_vars(along_time).isel({time: 0})
    return like(frame, picture).transpose(*others)


def _check(array: Any, ranks: tuple[int, ...], expected: str) -> None:
    if not isinstance(array, require("xarray", "jaxtoss.xarray").DataArray):
        hint = "; choose one of its variables" if hasattr(array, "data_vars") else ""
        raise ValueError(f"expected an xarray.DataArray, got {type(array).__name__}{hint}")
    if array.ndim not in ranks or not array.size:
        raise ValueError(f"expected these dimensions: {expected}; got {dict(array.sizes)}")
    if array.dtype.kind not in "biuf":
        raise ValueError(f"expected real numbers, got {array.dtype}")


def _dimension(
    array: "DataArray", among: list[Hashable], given: Hashable, argument: str, pattern: re.Pattern
) -> Hashable:
    """The one that is `given`, is named so, has such a coordinate, or alone is not the image's."""
    if given is not None:
        if given not in among:
            raise ValueError(f"{argument}={given!r} is none of the dimensions {among}")
        return given
    labelled = [
        values.dims[0]
        for name, values in array.coords.items()
        if values.ndim == 1
        and (pattern.search(str(name)) or (pattern is _TEMPORAL and values.dtype.kind in "mM"))
    ]
    # A line scanner's rows have times, so a coordinate never outweighs a name.
    free = [name for name in among if not _SPATIAL.search(str(name))]
    named = [name for name in among if pattern.search(str(name))]
    found = named or [name for name in free if name in labelled] or free
    if len(found) != 1:
        raise ValueError(
            f"cannot tell which of the dimensions {found or among} is meant; pass {argument}="
        )
    return found[0]


def _image_dimensions(array: "DataArray", *others: Hashable) -> list[Hashable]:
    """Down, then across, as a file with these names is read."""
    image = [name for name in array.dims if name not in others]
    return image[::-1] if ACROSS.fullmatch(str(image[0])) else image


def _without_gaps(clip: np.ndarray) -> tuple[np.ndarray, Any]:
    """The clip with each pixel's median in its gaps, and the pixels that have nothing but gaps."""
    gaps = ~np.isfinite(clip)
    if (empty := gaps.all(axis=0)).all():
        raise ValueError("the clip has no valid data: every entry is NaN or a fill value")
    if not gaps.any():
        return clip, empty
    usual = np.empty(clip.shape[1:], clip.dtype)
    usual[~empty] = np.nanmedian(np.where(gaps, np.nan, clip)[:, ~empty], axis=0)
    usual[empty] = np.median(usual[~empty])
    return np.where(gaps, usual, clip), empty


def _for_bands(
    solve: Callable[..., Any], settings: dict[str, Any], fitted: np.ndarray
) -> Callable[..., Any]:
    """`solve` with its settings, of which a custom one's lose the bands that have no data."""
    if is_restore(solve):
        return functools.partial(solve, **settings)
    by_band = (name for name in BY_BAND if np.shape(settings.get(name, 0)) == fitted.shape)
    return functools.partial(
        solve, **settings | {n: np.asarray(settings[n])[fitted] for n in by_band}
    )
