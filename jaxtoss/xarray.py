"""`restore` and `background` for an `xarray.DataArray`, whose labels say which axis is which."""

import functools
import re
from collections.abc import Callable, Container, Hashable
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from jaxtoss._extras import require
from jaxtoss._numerics.folding import Folding
from jaxtoss.hsi import auto as engine
from jaxtoss.hsi.auto.grid import tile_for
from jaxtoss.hsi.auto.spectra import deviations
from jaxtoss.io.cubes.choosing import ACROSS, SPATIAL, SPECTRAL, image_axes
from jaxtoss.io.labelled import LabelledClip, band_variables, like, with_nan, within_range
from jaxtoss.tiling import arrays
from jaxtoss.tiling.engine import BY_BAND, is_restore
from jaxtoss.tiling.memory import default_budget
from jaxtoss.tiling.videos import fit_sample

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

__all__ = ["background", "restore"]

_TEMPORAL = re.compile(r"time|frame|date|^t$", re.IGNORECASE)
_BAND = "jaxtoss_band"
_COLOUR = re.compile(rf"{SPECTRAL.pattern}|colou?r|rgb|^c$", re.IGNORECASE)


def restore(
    cube: "DataArray | Dataset",
    *,
    band_dim: Hashable | None = None,
    tile: tuple[int, int] | None = None,
    solve: Callable[..., Any] | None = None,
    variance: "DataArray | None" = None,
    **settings: Any,
) -> Any:
    """Restore spectra of any dimensions, in any order, with the values of `jaxtoss.restore`.

    They may be a table, a line, an image or a series of images. A Dataset holds one band in each
    of its largest variables; the others, and errors and flags, stay as they are.

    The result has the input's dimensions, coordinates, attributes and name. NaN, the value of
    a `_FillValue`, `missing_value` or `nodata` attribute, and values outside a `valid_range` stay
    where they are. Integers become floats.
    Of a Dask-backed cube, in any chunks, only a sample is read, and the result is lazy.
    What the self-check finds is a warning, which a lazy result gives when it is computed.

    Args:
        band_dim: The dimension of the bands, where its name or its coordinates do not tell.
        tile: The tiles' (height, width); by default `jaxtoss.tiling.tile_shape`.
        solve: What solves a tile, in place of `jaxtoss.restore`.
        variance: Each entry's, on some or all of the cube's dimensions, as weights.
        settings: Keywords of `jaxtoss.restore`, such as `sigma`, `rank` or `fit`.

    >>> import xarray as xr
    >>> noisy = xr.DataArray(np.ones((32, 48, 48)), dims=("wavelength", "y", "x"), name="radiance")
    >>> lazy = restore(noisy.chunk(wavelength=1))
    >>> lazy.name, lazy.dims, lazy.chunks
    ('radiance', ('wavelength', 'y', 'x'), ((32,), (48,), (48,)))
    """
    if hasattr(cube, "data_vars"):
        keywords = {"tile": tile, "solve": solve, "variance": variance}
        return _restore_bands(cast("Dataset", cube), **keywords, **settings)
    cube = cast("DataArray", cube)
    _check(cube, range(1, 33), "one of bands, and any others")
    for name, remedy in (("mask", "mark gaps with NaN"), ("uncertainty", "use jaxtoss.restore")):
        if name in settings:
            raise ValueError(f"jaxtoss.xarray.restore takes no {name}; {remedy}")
    # Only beside the two of an image is a dimension the bands' for want of another.
    long = [name for name in cube.dims if cube.sizes[name] > 1 or name == band_dim]
    among = long if len(long) >= 3 else [*cube.dims]
    named = _dimension(cube, among, band_dim, "band_dim", SPECTRAL, len(among) == 3)
    bands = cube.dims.index(named)
    folding = Folding.of(cube.shape, bands, image_axes(cube.dims, bands))
    stored: Any = folding.fold(cube.data if cube.chunks else cube.to_numpy())
    (values, marked), errors = with_nan(stored, cube), None
    if variance is not None:
        errors = folding.fold(_errors(variance, cube)).astype(values.dtype)
    solve = functools.partial(_for_bands, engine.restore if solve is None else solve, settings)
    route = arrays.restore_lazily if cube.chunks else arrays.restore_array
    tile = tile or tile_for(values.shape, folding.frames)
    clean: Any = within_range(route(values, errors, tile, solve, folding.frames), cube)
    if marked is not None:
        if cube.chunks:
            marked, stored = marked.rechunk(clean.chunks), stored.rechunk(clean.chunks)
        clean = np.where(marked, stored, clean)
    return like(cube, folding.unfold(clean))


def _errors(variance: "DataArray", cube: "DataArray") -> Any:
    """The standard deviations, in the cube's shape."""
    xarray = require("xarray", "jaxtoss.xarray")
    if not (isinstance(variance, xarray.DataArray) and set(variance.dims) <= set(cube.dims)):
        raise ValueError(f"variance must be a DataArray on some of the dimensions {cube.dims}")
    whole = xarray.align(variance, cube, join="exact")[0].broadcast_like(cube).transpose(*cube.dims)
    return deviations(whole.data if cube.chunks else whole.to_numpy())


def _restore_bands(dataset: "Dataset", **keywords: Any) -> "Dataset":
    """The bands are the largest variables that share their dimensions, in the Dataset's order."""
    names = band_variables(dataset)
    first, parts = dataset[names[0]], []
    for name in names:
        band = dataset[name].transpose(*first.dims)
        parts.append(band.copy(deep=False, data=with_nan(band.data, band)[0]).variable)
    stacked = type(parts[0]).concat(parts, _BAND, combine_attrs="drop").transpose(..., _BAND)
    cube = restore(type(first)(stacked), band_dim=_BAND, **keywords)
    restored = {}
    for index, name in enumerate(names):
        band = dataset[name]
        clean = within_range(cube.isel({_BAND: index}).transpose(*band.dims).data, band)
        marked = with_nan(band.data, band)[1]
        restored[name] = like(band, clean if marked is None else np.where(marked, band.data, clean))
    return dataset.assign(restored)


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
    gap. A lazy clip is read a few frames at a time, as a video file is.

    Args:
        time_dim, channel_dim: Those dimensions, where their names or coordinates do not tell.
        settings: Keywords of `jaxtoss.background`, such as `align`.

    >>> import xarray as xr
    >>> clip = xr.DataArray(np.full((24, 48, 64, 3), 9, np.uint8), dims=("time", "y", "x", "rgb"))
    >>> background(clip).dims
    ('y', 'x', 'rgb')
    """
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
    frames, first = LabelledClip(ordered), ordered[0].to_numpy()
    fit = fit_sample(frames, default_budget(), **settings | {"masks": False})
    picture = np.where(frames.empty, first, np.asarray(fit.background))
    picture = picture.astype(np.promote_types(first.dtype, np.float32))
    along_time = [name for name, values in video.coords.items() if time in values.dims]
    frame = ordered.drop_vars(along_time).isel({time: 0})
    return like(frame, picture).transpose(*others)


def _check(array: Any, ranks: Container[int], expected: str) -> None:
    if not isinstance(array, require("xarray", "jaxtoss.xarray").DataArray):
        hint = "; choose one of its variables" if hasattr(array, "data_vars") else ""
        raise ValueError(f"expected an xarray.DataArray, got {type(array).__name__}{hint}")
    if array.ndim not in ranks or not array.size:
        raise ValueError(f"expected these dimensions: {expected}; got {dict(array.sizes)}")
    if array.dtype.kind not in "biuf":
        raise ValueError(f"expected real numbers, got {array.dtype}")


def _dimension(
    array: "DataArray",
    among: list[Hashable],
    given: Hashable,
    argument: str,
    pattern: re.Pattern,
    by_default: bool = True,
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
    free = [name for name in among if not SPATIAL.fullmatch(str(name))]
    named = [name for name in among if pattern.search(str(name))]
    found = named or [name for name in free if name in labelled] or free * by_default
    if len(found) != 1:
        role = {SPECTRAL: "the one of bands", _TEMPORAL: "time"}.get(pattern, "meant")
        raise ValueError(
            f"cannot tell which of the dimensions {found or among} is {role}; pass {argument}="
        )
    return found[0]


def _image_dimensions(array: "DataArray", *others: Hashable) -> list[Hashable]:
    """Down, then across, as a file with these names is read."""
    image = [name for name in array.dims if name not in others]
    return image[::-1] if ACROSS.fullmatch(str(image[0])) else image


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
