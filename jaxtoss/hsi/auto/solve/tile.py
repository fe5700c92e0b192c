"""One tile under a fit, each resolution apart and without its copied lines; and tiles as one."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np

from jaxtoss._numerics.branches import if_needed
from jaxtoss._numerics.namespace import Tensor, namespace
from jaxtoss.hsi.auto.defects.repeats import find_repeats
from jaxtoss.hsi.auto.estimation.fit import Fit, by_resolution
from jaxtoss.hsi.auto.estimation.weights import RelativeVariance
from jaxtoss.hsi.auto.grid import Tile
from jaxtoss.hsi.auto.law.noise import Noise
from jaxtoss.hsi.auto.solve.absent import interpolated
from jaxtoss.hsi.auto.solve.model import SelfTuning
from jaxtoss.hsi.auto.solve.settings import Settings
from jaxtoss.results import Restoration


def restore_tile(cube: Tensor, stated: Tensor | None, fit: Fit, settings: Settings) -> Restoration:
    """`cube` is NaN where missing, and may come with `stated` standard deviations.

    The result is as `SelfTuning`'s, with the whole `noise`.
    """
    xp = namespace(cube)

    def solve(own: Tensor) -> Restoration:
        part = if_needed(~own.all(), lambda: xp.where(own[None, None], cube, np.nan), cube)
        repeats = find_repeats(part, settings.screening.repeats)
        shares = if_needed(repeats.any, lambda: repeats.shares(part), xp.zeros(2, cube.dtype))
        part, errors = if_needed(
            repeats.any,
            lambda: jax.tree.map(lambda x: repeats.drop(x, trimmed=True), (part, stated)),
            (part, stated),
        )
        weights, own_fit = _weighted(part, errors, _of_bands(fit, own))
        result = settings.driver(SelfTuning(settings.options, part, weights, own_fit, settings))
        noise = fit.noise.replace(stripes=noise_of(result).stripes, repeats=shares)
        status = xp.maximum(xp.asarray(result.status), fit.status)
        result = jax.tree.map(xp.asarray, dataclasses.replace(result, noise=noise, status=status))
        return if_needed(repeats.any, lambda: _merged(repeats.put_back, [result]), result)

    def join(own: Tensor, fine: Restoration, coarse: Restoration) -> Restoration:
        def by_band(a: Tensor, b: Tensor) -> Tensor:
            return xp.where(own[None, None], b, a) if a.ndim == 3 else xp.maximum(a, b)

        whole = _merged(by_band, [fine, coarse])
        noise = noise_of(whole).replace(repeats=noise_of(fine).repeats)
        rank = xp.add(fine.rank, coarse.rank)
        return dataclasses.replace(whole, noise=noise, rank=rank, basis=fine.basis)

    result = by_resolution(fit.bands.side, solve, join)
    return interpolated(result, cube, (fit.units.span == 0) & settings.repair)


def noise_of(result: Restoration) -> Noise:
    """That of a result of this solver, which always has one."""
    assert result.noise is not None
    return result.noise


def joined(results: list[Restoration], tiles: list[Tile]) -> Restoration:
    """The result of a scene from those of its `tiles`. It has the basis of the highest rank."""
    if len(results) == 1:
        return results[0]
    xp, across = namespace(*(r.clean for r in results)), len({t.column.core.start for t in tiles})

    def mosaic(*parts: Tensor) -> Tensor:
        cores = [part[tile.inner] for part, tile in zip(parts, tiles, strict=True)]
        rows = [xp.concatenate(cores[k : k + across], 1) for k in range(0, len(cores), across)]
        return xp.concatenate(rows)

    own = [(r.rank, r.basis, (noise_of(r).stripes, noise_of(r).repeats)) for r in results]
    ranks, bases, measured = jax.tree.map(lambda *parts: xp.stack(parts), *own)
    stripes, repeats = jax.tree.map(lambda x: x.mean(axis=0), measured)
    whole = _merged(mosaic, results)
    noise = noise_of(whole).replace(stripes=stripes, repeats=repeats)
    return dataclasses.replace(whole, basis=bases[xp.argmax(ranks)], noise=noise)


def _merged(by_pixel: Callable[..., Tensor], results: list[Restoration]) -> Restoration:
    """`by_pixel` of the cubes and the check's maps, and the greatest of each other part."""

    def merge(path: tuple, *parts: Tensor) -> Tensor:
        if parts[0].ndim == (2 if path[0].name == "check" else 3):
            return by_pixel(*parts)
        return namespace(*parts).stack(parts).max(axis=0)

    return jax.tree_util.tree_map_with_path(merge, *results)


def _weighted(cube: Tensor, stated: Tensor | None, fit: Fit) -> tuple[RelativeVariance | None, Fit]:
    """The tile's weights, and the fit at the tile's own level of noise."""
    if stated is None or fit.calibration is None:
        return None, fit
    xp, dtype = namespace(cube), fit.bands.mean.dtype
    weights = RelativeVariance.of(cube, stated * fit.calibration[None, None], fit.noise)
    weights = jax.tree.map(lambda x: x.astype(dtype), weights)
    factor = xp.sqrt(weights.by_band[0, 0])
    noise = fit.noise.replace(sigma=fit.noise.sigma * factor.astype(fit.noise.sigma.dtype))
    bands = fit.bands._replace(spread=fit.bands.spread * factor)
    return weights, dataclasses.replace(fit, noise=noise, bands=bands)


def _of_bands(fit: Fit, own: Tensor) -> Fit:
    """The fit of one resolution's bands. Its correlations are those of the finest."""
    xp, noise, bands = namespace(own), fit.noise, fit.bands
    finest, names = own[xp.argmin(bands.side)], ("band_correlation", "pixel_correlation")
    factors, pixels = xp.where(own[:, None], bands.factors, 0), xp.where(own, bands.pixels, 1)
    return dataclasses.replace(
        fit,
        noise=noise.replace(**{name: xp.where(finest, getattr(noise, name), 0) for name in names}),
        units=fit.units._replace(span=xp.where(own, fit.units.span, 0)),
        bands=bands._replace(factors=factors, pixels=pixels),
    )
