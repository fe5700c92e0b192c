"""`jaxtoss.restore` on the windows of a scene: the sample, the fit and the tiles that it takes."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, Self

import jax
import numpy as np

from jaxtoss._numerics.namespace import compact
from jaxtoss.admm import Status
from jaxtoss.hsi.auto import Fit, Noise, restore
from jaxtoss.hsi.auto.arguments import checked_job
from jaxtoss.hsi.auto.estimation.sample import choose_blocks
from jaxtoss.hsi.auto.grid import Tile
from jaxtoss.hsi.auto.job import Job, unsuited
from jaxtoss.tiling.sampling import SampledAreas, Shares
from jaxtoss.tiling.scene import Block, Window
from jaxtoss.tiling.summary import RANK, SCREE, SUMMED, Findings, Summary

BY_BAND = ("sigma", "read_noise", "gain", "speckle", "impulse_density")
"""The keywords of `restore` that may have a number for each band."""

# float32 may round by this share of the usual step from pixel to pixel. It adds no visible noise.
_ROUNDING = 1e-3
# Smaller steps come near float32's subnormal numbers, whose inverse is infinite.
_SMALLEST_STEP = 1e-30
# So many pairs of pixels give a band's usual step well enough.
_PAIRS = 512


def is_restore(solve: Any) -> bool:
    """Whether `solve` is `jaxtoss.restore`, with or without keywords."""
    return solve is restore or (isinstance(solve, functools.partial) and solve.func is restore)


@dataclasses.dataclass(frozen=True, eq=False)
class Engine:
    """The `TileSolver` that gives what `jaxtoss.restore` gives for the whole array."""

    keywords: dict[str, Any]
    fitted: np.ndarray
    """(bands,), False for those that go in as NaN, and that the summary leaves out."""
    dtype: np.dtype
    model: Fit | None = None

    @classmethod
    def of(cls, solve: Any, fitted: np.ndarray, uncertainty: bool) -> Self:
        """That of a `solve` that `is_restore`. Wrong keywords raise here, before any work."""
        given = getattr(solve, "keywords", {}) | {"uncertainty": uncertainty}
        keywords = {n: _over_all_bands(n, v, fitted) for n, v in given.items() if n != "mask"}
        if named := keywords.keys() & {"variance", "band_axis"}:
            raise ValueError(f"{named.pop()} describes one array, and the scene brings its own")
        checked_job(len(fitted), np.dtype(np.float32), **keywords)
        return cls(keywords, fitted, np.dtype(np.float32))

    @staticmethod
    def samples(
        shape: tuple[int, ...], tile: tuple[int, int], shares: Shares, frames: int
    ) -> list[SampledAreas]:
        return [SampledAreas(choose_blocks(shape, shares, frames))]

    @property
    def bands(self) -> np.ndarray:
        return np.ones_like(self.fitted)

    @property
    def fills(self) -> bool:
        return bool(self.keywords.get("repair", True))

    @functools.cached_property
    def _job(self) -> Job:
        return checked_job(len(self.fitted), self.dtype, **self.keywords)

    def fit(self, window: Window, sample: SampledAreas) -> tuple[tuple[np.dtype, Fit], Findings]:
        dtype = _working_type(window.block)
        blocks = jax.tree.map(
            lambda x: np.ascontiguousarray(np.split(x, len(sample.windows), axis=1)),
            _with_errors(window, dtype),
        )
        found = dataclasses.replace(self, dtype=dtype)._job.fit(*blocks)
        return (dtype, found), Findings(int(found.status), 0, {})

    def under(
        self, fits: Sequence[tuple[np.dtype, Fit]], low: np.ndarray, high: np.ndarray
    ) -> Self:
        return dataclasses.replace(self, dtype=fits[0][0], model=fits[0][1])

    def restore(self, window: Window, tile: Tile) -> tuple[Any, Findings]:
        assert self.model is not None
        values, errors = _with_errors(window, self.dtype)
        result = self._job.restore(values, self.model, errors)
        assert result.noise is not None
        findings = Findings.of(result, tile, with_model=False)
        findings.arrays[RANK] = np.asarray(result.rank)
        findings.arrays[SCREE] = np.append(
            np.asarray(result.eigenvalues), np.asarray(result.noise_edge)
        )
        for index, part in enumerate(jax.tree.leaves(_by_tile(result.noise))):
            findings.arrays[f"{SUMMED}noise_{index}"] = np.asarray(part, float)
        return result, findings

    def conclude(self, summary: Summary, sums: dict[str, np.ndarray]) -> None:
        assert self.model is not None
        noise, chosen = self.model.noise, np.flatnonzero(self.fitted)
        parts, structure = jax.tree.flatten(_by_tile(noise))
        means = [
            (sums[f"{SUMMED}noise_{index}"] / summary.tiles).astype(part.dtype)
            for index, part in enumerate(parts)
        ]
        stripes, repeats = jax.tree.unflatten(structure, means)
        summary.fit = self.model
        summary.noise = _of_bands(noise.replace(stripes=stripes, repeats=repeats), chosen)
        summary.check = jax.tree.map(lambda x: x[chosen] if x.ndim == 1 else x, summary.check)
        if summary.regions is not None:
            summary.regions.bands = summary.regions.bands[chosen]

    def warnings(self) -> list[str]:
        assert self.model is not None
        said = []
        if self.model.status == Status.STEP_LIMIT:
            said.append("the fit of the noise did not settle, and its best round was kept")
        if self.keywords.get("fit") is not None and (misfit := unsuited(self.model)):
            said.append(misfit)
        return said


def _by_tile(noise: Noise) -> tuple:
    """The parts that each tile measures for itself."""
    return noise.stripes, noise.repeats


def _with_errors(window: Window, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray | None]:
    errors = None if window.errors is None else window.errors.astype(dtype, copy=False)
    return _floats(window.block, dtype), errors


def _floats(block: Block, dtype: np.dtype) -> np.ndarray:
    """The window with NaN wherever it was not observed."""
    observed = compact(block.observed)
    gaps = not observed.all()
    with np.errstate(over="ignore"):  # A nodata value may be beyond float32.
        values = block.stored.astype(dtype, order="C", copy=gaps)
    if gaps:
        np.copyto(values, np.nan, where=~observed)
    return values


def _working_type(sample: Block) -> np.dtype:
    """float64 if float32 would blur a band. The sample decides, since a lazy cube shows no more."""
    if np.can_cast(sample.stored.dtype, np.float32):
        return np.dtype(np.float32)
    pixels = _floats(sample, np.dtype(np.float64)).reshape(-1, sample.stored.shape[2])
    stride = max(1, len(pixels) // _PAIRS)
    for band, following in zip(pixels[:-1:stride].T, pixels[1::stride].T, strict=True):
        steps = np.abs(following - band)
        if (varies := steps > 0).any():
            step, values = np.median(steps[varies]), band[varies]
            if (
                step < _SMALLEST_STEP
                or np.abs(values - np.float32(values)).mean() > _ROUNDING * step
            ):
                return np.dtype(np.float64)
    return np.dtype(np.float32)


def _over_all_bands(name: str, value: Any, fitted: np.ndarray) -> Any:
    """A keyword for every band, though it may skip those that are not fitted or be NaN there."""
    if fitted.all():
        return value
    count, nearest = np.count_nonzero(fitted), np.maximum(np.cumsum(fitted) - 1, 0)
    if name == "noise" and np.shape(getattr(value, "sigma", 0)) == (count,):
        return _of_bands(value, nearest)
    if name == "basis" and np.shape(value)[:1] == (count,):
        return (np.asarray(value)[nearest].T * fitted).T
    if name in BY_BAND and np.shape(value) == (count,):
        return np.asarray(value)[nearest]
    if name in BY_BAND and np.shape(value) == fitted.shape:
        return np.where(np.isnan(value), np.asarray(value)[fitted][nearest], value)
    return value


def _of_bands(noise: Noise, chosen: np.ndarray) -> Noise:
    """The law of the bands with these numbers."""
    names, old = ("sigma", "impulses", "low", "high", "growth", "trust"), noise.stripes
    parts = jax.tree.map(lambda x: x[chosen], {name: getattr(noise, name) for name in names})
    lines = {name: getattr(old, name)[..., chosen] for name in ("offset", "gain", "partial")}
    return noise.replace(**parts, stripes=dataclasses.replace(old, **lines))
