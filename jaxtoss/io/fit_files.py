"""A `Fit` of `restore` in a file."""

import functools
from pathlib import Path

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxtoss.hsi.auto import Fit
from jaxtoss.hsi.auto import fit as fit_cube
from jaxtoss.io.archives import named_leaves, read_archive, write_archive
from jaxtoss.io.errors import reading
from jaxtoss.io.staging import PathLike

VERSION = 1
_LEVELS = "noise.sigma"
# The bands of the fit that shows what a file must hold. No other axis of a fit has this length.
_EXAMPLE_BANDS = 13
# The last axis of these may have any length.
_OPEN_ENDED = ("history", "bands.factors")
# Headers round wavelengths. Bands are the same within this share of the step between them.
_SHIFT = 0.1


def write_fit(path: PathLike, fit: Fit, wavelengths: ArrayLike | None = None) -> None:
    """Save a result of `jaxtoss.fit`, with the `wavelengths` of its bands if they are known.

    >>> import tempfile, jaxtoss
    >>> found = jaxtoss.fit(np.random.default_rng(0).normal(size=(16, 16, 4)))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_fit(f"{folder}/fit.npz", found)
    ...     read_fit(f"{folder}/fit.npz", bands=4).noise.sigma.shape
    (4,)
    """
    if not isinstance(fit, Fit) or np.ndim(fit.noise.sigma) != 1:
        raise ValueError(f"expected one result of jaxtoss.fit, got {type(fit).__name__}")
    arrays = named_leaves(fit)
    if wavelengths is not None:
        arrays["wavelengths"] = np.asarray(wavelengths, float)
        if arrays["wavelengths"].shape != (shape := arrays[_LEVELS].shape):
            raise ValueError(f"expected {shape[0]} wavelengths, got {np.shape(wavelengths)}")
    write_archive(path, VERSION, arrays)


def read_fit(
    path: PathLike, *, bands: int | None = None, wavelengths: ArrayLike | None = None
) -> Fit:
    """What `write_fit` saved. A fit of other `bands` or other stated `wavelengths` raises."""
    path = Path(path)
    with reading(path):
        expected = named_leaves(_example())
        arrays = read_archive(path, VERSION, [*expected, "wavelengths"], ["wavelengths"])
        stated = arrays.pop("wavelengths", None)
        count = len(np.atleast_1d(arrays[_LEVELS]))
        for name, like in expected.items():
            _check_part(name, arrays[name], like, count)
        if bands not in (None, count):
            raise ValueError(f"the fit is of {count} bands, and the cube has {bands}")
        if stated is not None:
            _check_part("wavelengths", stated, np.zeros(_EXAMPLE_BANDS), count)
            if wavelengths is not None:
                _check_wavelengths(stated, np.asarray(wavelengths, float))
    return jax.tree.unflatten(jax.tree.structure(_example()), arrays.values())


@functools.cache
def _example() -> Fit:
    """A tiny fit, so that the names, shapes and types are the engine's own."""
    return fit_cube(np.zeros((2, 2, _EXAMPLE_BANDS), np.float32))


def _check_part(name: str, part: np.ndarray, like: np.ndarray, bands: int) -> None:
    shape = tuple(bands if length == _EXAMPLE_BANDS else length for length in like.shape)
    if name in _OPEN_ENDED and part.ndim == like.ndim:
        shape = (*shape[:-1], max(part.shape[-1], 1))
    if part.shape != shape or part.dtype.kind != like.dtype.kind:
        raise ValueError(
            f"it is damaged: {name} is {part.dtype} of {part.shape}, not {like.dtype} of {shape}"
        )
    if name not in ("history", "wavelengths") and np.isnan(part).any():
        raise ValueError(f"it is damaged: {name} holds NaN")


def _check_wavelengths(stated: np.ndarray, own: np.ndarray) -> None:
    if own.shape != stated.shape:
        raise ValueError(f"the fit is of {len(stated)} bands, and the cube has {own.size}")
    step = np.median(np.abs(np.diff(stated))) if len(stated) > 1 else abs(stated[0]) / 100
    if (apart := np.flatnonzero(np.abs(own - stated) > _SHIFT * step)).size:
        band = apart[0]
        raise ValueError(
            f"the fit is of other wavelengths: its band {band} is at {stated[band]:g}, "
            f"and the cube's at {own[band]:g}"
        )
