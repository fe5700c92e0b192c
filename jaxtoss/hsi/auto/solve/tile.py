"""One tile under a fit: what is no measurement is set aside, and the rest is solved."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxtoss import admm
from jaxtoss._numerics.branches import if_needed
from jaxtoss._numerics.namespace import Tensor, namespace
from jaxtoss.hsi.auto.defects.regions import find_regions
from jaxtoss.hsi.auto.defects.repeats import find_repeats
from jaxtoss.hsi.auto.estimation.fit import Fit, Screening, by_resolution
from jaxtoss.hsi.auto.grid import Tile
from jaxtoss.hsi.auto.solve import output
from jaxtoss.hsi.auto.solve.model import SelfTuning
from jaxtoss.hsi.auto.solve.observed import Screened
from jaxtoss.hsi.auto.solve.settings import Settings
from jaxtoss.results import Restoration


def restore_tile(
    cube: Tensor,
    fit: Fit,
    settings: Settings,
    screening: Screening,
    options: admm.Options,
    driver: admm.Driver,
) -> Restoration:
    """`cube` is NaN where missing. The result is as `SelfTuning`'s, with the whole `noise`."""
    xp, sides = namespace(cube), fit.bands.side

    def solve(own: Tensor) -> Restoration:
        part = if_needed(~own.all(), lambda: xp.where(own[None, None], cube, np.nan), cube)
        repeats = find_repeats(part, screening.repeats)
        shares = if_needed(repeats.any, lambda: repeats.shares(part), xp.zeros(2, cube.dtype))
        part = if_needed(repeats.any, lambda: repeats.drop(part, trimmed=True), part)
        screened = Screened(part, *find_regions(part, screening.regions))
        result = driver(SelfTuning(options, screened, _of_bands(fit, own), settings))
        result = jax.tree.map(xp.asarray, result)
        result = if_needed(repeats.any, lambda: on_pixels(repeats.put_back, result), result)
        return dataclasses.replace(result, noise=(result.noise, shares))

    def join(own: Tensor, whole: Restoration, new: Restoration) -> Restoration:
        def by_band(a: Tensor, b: Tensor) -> Tensor:
            return xp.where(own.reshape(*[1] * (a.ndim - 1), -1), b, a)

        names = "clean", "sparse", "uncertainty", "constant", "repairs"
        cubes = {n: jax.tree.map(by_band, getattr(whole, n), getattr(new, n)) for n in names}
        return dataclasses.replace(
            whole,
            **cubes,
            check=jax.tree.map(xp.maximum, whole.check, new.check),
            noise=(jax.tree.map(xp.maximum, whole.noise[0], new.noise[0]), whole.noise[1]),
            status=xp.maximum(whole.status, new.status),
            rank=xp.add(whole.rank, new.rank),
        )

    result = by_resolution(sides, solve, join)
    result = dataclasses.replace(
        result,
        noise=fit.noise.replace(stripes=result.noise[0], repeats=result.noise[1]),
        status=xp.maximum(result.status, fit.status),
    )
    unknown = (fit.units.span == 0) & settings.repair
    return if_needed(unknown.any(), lambda: _bridged(result, cube, unknown), result)


def on_pixels(function: Any, *results: Restoration) -> Restoration:
    """The first of the `results`, with `function` of them all in each part that is by pixel."""

    def parts(result: Restoration) -> tuple:
        found = result.check and (result.check.structure, result.check.returned)
        return (
            result.clean,
            result.sparse,
            result.uncertainty,
            result.constant,
            result.repairs,
            found,
        )

    clean, sparse, uncertainty, constant, repairs, found = jax.tree.map(
        function, *map(parts, results)
    )
    check = found and dataclasses.replace(results[0].check, structure=found[0], returned=found[1])
    return dataclasses.replace(
        results[0],
        clean=clean,
        sparse=sparse,
        uncertainty=uncertainty,
        constant=constant,
        repairs=repairs,
        check=check,
    )


def joined(results: list[Restoration], tiles: list[Tile]) -> Restoration:
    """The result of a scene from those of its `tiles`. It has the basis of the highest rank."""
    if len(results) == 1:
        return results[0]
    xp, across = namespace(*(r.clean for r in results)), len({t.column.core.start for t in tiles})

    def mosaic(*parts: Tensor) -> Tensor:
        cores = [part[tile.inner] for part, tile in zip(parts, tiles, strict=True)]
        return xp.concatenate(
            [xp.concatenate(cores[k : k + across], 1) for k in range(0, len(cores), across)]
        )

    whole, small = on_pixels(mosaic, *results), [on_pixels(lambda x: x[:1, :1], r) for r in results]
    stack = jax.tree.map(lambda *parts: xp.stack(parts), *small)
    most = jax.tree.map(lambda x: x.max(axis=0), stack)
    stripes = jax.tree.map(lambda x: x.mean(axis=0), stack.noise.stripes)
    summary = dataclasses.replace(
        most,
        basis=stack.basis[xp.argmax(stack.rank)],
        noise=whole.noise.replace(stripes=stripes, repeats=stack.noise.repeats.mean(axis=0)),
    )
    return on_pixels(lambda _, part: part, summary, whole)


def _of_bands(fit: Fit, own: Tensor) -> Fit:
    """The fit of one resolution's bands. Its correlations are those of the finest."""
    xp, noise, bands = namespace(own), fit.noise, fit.bands
    finest = own[xp.argmin(bands.side)]
    lags = {
        n: xp.where(finest, getattr(noise, n), 0) for n in ("band_correlation", "pixel_correlation")
    }
    return dataclasses.replace(
        fit,
        noise=noise.replace(**lags),
        units=fit.units._replace(span=xp.where(own, fit.units.span, 0)),
        bands=bands._replace(
            factors=xp.where(own[:, None], bands.factors, 0), pixels=xp.where(own, bands.pixels, 1)
        ),
    )


def _bridged(result: Restoration, cube: Tensor, unknown: Tensor) -> Restoration:
    """The result with each band that neither the fit nor the tile has seen interpolated."""
    xp = namespace(cube)
    present = ~unknown | xp.isfinite(cube).any(axis=(0, 1))

    def bridged() -> Restoration:
        clean, error = output.bridge(result.clean, present), result.uncertainty
        error = None if error is None else output.bridged_error(error, clean, present)
        return dataclasses.replace(result, clean=clean, uncertainty=error)

    return if_needed(~present.all() & present.any(), bridged, result)
