"""Files, labelled arrays and lazy ones give what `jaxtoss.restore` gives for the whole array."""

import dataclasses
import functools
from pathlib import Path

import jax
import numpy as np
import pytest
import xarray as xr

import jaxtoss
from jaxtoss import io, tiling
from jaxtoss.hsi.auto.job import Job
from tests.tiling import cheap

# Whether these scenes settle or pass the check is the solver's matter, and not the routes'.
pytestmark = pytest.mark.filterwarnings("ignore:backed off", "ignore:the fit of the noise")


class Kept:
    def __init__(self, shape, dtype):
        self.dtype, self.values = np.dtype(dtype), np.zeros(shape, dtype)

    def write(self, block, rows, columns):
        self.values[rows, columns] = block


def through_tiles(cube, metadata=None, dtype="f4", **settings):
    reader = io.CubeReader(cube, metadata or io.Metadata(), (Path(__file__),), "npy")
    clean, repairs = Kept(cube.shape, dtype), Kept(cube.shape, "u1")
    solve = functools.partial(jaxtoss.restore, **settings)
    summary = tiling.restore_tiles(tiling.Scene(reader), clean, solve=solve, repairs=repairs)
    return clean.values, repairs.values, summary


def labelled(cube, lazy):
    array = xr.DataArray(cube, dims=("y", "x", "band"))
    return array.chunk(y=70, band=5) if lazy else array


@pytest.fixture(scope="module")
def whole():
    """A cube of four tiles and several blocks, with gaps and an empty band; and its result."""
    cube = np.float32(cheap.mixture((280, 275, 8)))
    cube[:90, :100], cube[200, 7, 3], cube[..., 5] = np.nan, np.nan, np.nan
    return cube, jax.device_get(jaxtoss.restore(cube))


def test_a_file_gives_the_values_and_the_findings_of_the_array(whole):
    cube, expected = whole
    good = np.arange(8) != 5
    stored = np.where(good, cube, 9)
    clean, repairs, summary = through_tiles(stored, io.Metadata(good_bands=tuple(good)))
    assert summary.tiles == 4
    np.testing.assert_array_equal(clean, np.where(good, expected.clean, 9))
    np.testing.assert_array_equal(repairs, expected.repairs * good)
    counts = np.bincount(repairs.ravel(), minlength=5)[1:]
    assert [*summary.repairs.values()] == counts.tolist() and counts[[0, 1, 3]].all()
    for name in ("rank", "status", "steps"):
        assert getattr(summary, name) == getattr(expected, name)
    for name, part in vars(expected.check).items():
        assert np.array_equal(getattr(summary.check, name), part[good] if part.ndim == 1 else part)
    np.testing.assert_array_equal(summary.noise.sigma, expected.noise.sigma[good])
    offsets = summary.noise.stripes.offset
    np.testing.assert_allclose(offsets, expected.noise.stripes.offset[:, good], 1e-6)
    assert offsets[0, 1] > 30


@pytest.mark.filterwarnings("ignore:the samples have")
def test_a_lazy_array_gives_the_values_of_the_array(whole):
    cube, expected = whole
    result = jaxtoss.xarray.restore(labelled(cube, lazy=True).transpose("band", ...))
    np.testing.assert_array_equal(
        result.transpose(..., "band"), np.where(np.isnan(cube), np.nan, expected.clean)
    )


def test_counts_stay_in_their_gaps_without_repairs():
    cube = cheap.mixture((40, 50, 12))
    cube[:5, :9] = -1
    expected = jaxtoss.restore(cube, mask=cube >= 0, repair=False).clean
    clean, repairs, summary = through_tiles(cube, io.Metadata(nodata=-1), repair=False)
    np.testing.assert_array_equal(clean, expected)
    assert not repairs.any() and not any(summary.repairs.values())


@pytest.mark.parametrize(("scale", "offset"), [(1, 10**12), (1e-45, 0)])
def test_float64_is_used_only_where_float32_would_harm(scale, offset):
    cube = cheap.mixture((40, 50, 12)).astype(np.int64)
    plain, _, summary = through_tiles(cube)
    assert summary.fit.units.span.dtype == np.float32
    wide = (through_tiles(cube * scale + offset, dtype="f8")[0] - offset) / scale
    assert np.median(np.abs(wide - plain)) < 1


def test_a_law_of_the_fitted_bands_alone_is_taken():
    cube, metadata = cheap.mixture((40, 50, 6)), io.Metadata(good_bands=(False, *[True] * 5))
    noise = through_tiles(cube, metadata, sigma=[21, 22, 23, 24, 25])[2].noise
    assert through_tiles(cube, metadata, noise=noise)[2].noise.sigma.tolist() == [*range(21, 26)]


@pytest.mark.parametrize("lazy", [False, True])
def test_xarray_takes_a_fit_and_warns(lazy, monkeypatch):
    cube = np.float32(cheap.mixture((60, 60, 12)))
    held = jaxtoss.fit(cube[:30])

    def warned(values, **settings):
        with pytest.warns() as said:
            jaxtoss.xarray.restore(labelled(values, lazy), tile=(40, 60), **settings).compute()
        return " ".join(str(warning.message) for warning in said)

    result = jaxtoss.xarray.restore(labelled(cube, lazy), fit=held, check=False)
    np.testing.assert_array_equal(result, jaxtoss.restore(cube, fit=held, check=False).clean)
    assert "does not suit" in warned(cube / 10, fit=held)
    assert "noise level is over twice" in warned(cube, sigma=200)
    fit = Job.fit
    monkeypatch.setattr(Job, "fit", lambda *a: dataclasses.replace(fit(*a), status=np.int32(1)))
    assert "did not settle" in warned(cube)
