"""`restore` on tables and series, with a file's own errors, and through to components."""

import json
from pathlib import Path

import h5py
import numpy as np
import pytest
import rasterio
import tifffile
import xarray as xr
from astropy.io import fits
from astropy.wcs import WCS

import jaxtoss
from jaxtoss import io

SKY = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 20.0, "CD1_1": -1e-4, "CD2_2": 1e-4}


@pytest.fixture
def series(noisy):
    """(times, bands, height, width)."""
    return np.stack([noisy, noisy[::-1] / 2, noisy[:, ::-1]]).transpose(0, 3, 1, 2)


def write_fits(name, cards=SKY, **cubes):
    images = (fits.ImageHDU(x.transpose(2, 0, 1), fits.Header(cards), n) for n, x in cubes.items())
    fits.HDUList([fits.PrimaryHDU(), *images]).writeto(name)


@pytest.mark.parametrize("suffix", [".npy", ".h5", ".nc", ".zarr", ".fits", ".mat"])
def test_a_series_keeps_its_shape_and_has_pythons_values(run, series, suffix):
    np.save("a.npy", series)
    np.save("mask.npy", mask := np.arange(20 * 24).reshape(20, 24) != 50)
    said = run(f"restore a.npy --band-axis 1 -o b{suffix} --mask mask.npy --repairs r{suffix}").out
    expected = jaxtoss.restore(series, band_axis=1, mask=mask[None, None])
    name = None if suffix in (".npy", ".fits") else "cube"
    np.testing.assert_array_equal(io.read_array(f"b{suffix}", variable=name), expected.clean)
    np.testing.assert_array_equal(io.read_array(f"r{suffix}", variable=name), expected.repairs)
    assert "3 images of 20x24 pixels, 10 bands" in said


def test_a_labelled_series_needs_no_flag_and_is_copied(run, series):
    labelled = xr.DataArray(series, {"time": [3, 5, 8]}, ("time", "band", "y", "x"), "r")
    labelled.to_dataset().assign(cloud=labelled[:, 0]).to_netcdf("a.nc")
    tifffile.imwrite("a.tif", series, imagej=True, metadata={"axes": "ZCYX"})
    fits.writeto("a.fits", series, fits.Header({"CTYPE3": "FREQ", "CTYPE4": "STOKES"}))
    run("restore a.nc a.tif a.fits -o out")
    expected = jaxtoss.restore(series, band_axis=1).clean
    copy = xr.load_dataset("out/a.nc")
    assert copy.time.values.tolist() == [3, 5, 8] and np.array_equal(copy.cloud, series[:, 0])
    for found in (copy.r, tifffile.imread("out/a.tif"), fits.getdata("out/a.fits")):
        np.testing.assert_array_equal(found, expected)


def test_a_table(run, noisy):
    table = noisy.reshape(-1, 10).T
    np.savez("a.npz", spectra=table, wavelength=np.arange(400, 410))
    run("restore a.npz -o b.npz --removed r.tif --components c.npy")
    expected = jaxtoss.restore(table, band_axis=0)
    np.testing.assert_array_equal(io.read_array("b.npz", variable="spectra"), expected.clean)
    np.testing.assert_allclose(io.read_cube("r.tif").data[:, 0].T, expected.removed, atol=1e-6)
    assert np.load("c.npy").shape == (expected.rank, 480)


@pytest.mark.parametrize("down", [False, True])
def test_a_spreadsheet_keeps_its_titles_and_other_columns(run, noisy, down):
    table = noisy[:4].reshape(-1, 10).round(4).astype(float)
    cells = [["name", *map(str, range(400, 410))]]
    cells += [[f"=s {n}", *(str(x).replace(".", ",") for x in row)] for n, row in enumerate(table)]
    cells[5][3], table[4, 2] = "NA", np.nan
    rows = (
        zip(*cells, strict=True)
        if down
        else [[*row, "7" * (row[0] != "name") or "pH"] for row in cells]
    )
    Path("a.csv").write_text("\n".join(map(";".join, rows)))
    run("restore a.csv -o b.csv")
    before, after = (np.loadtxt(name, str, delimiter=";") for name in ("a.csv", "b.csv"))
    before, after = (before.T, after.T) if down else (before, after)
    values = np.char.replace(np.char.replace(after[1:, 1:11], ",", "."), "NA", "nan").astype(float)
    expected = np.where(np.isnan(table), np.nan, jaxtoss.restore(table, band_axis=1).clean)
    np.testing.assert_allclose(values, expected, atol=1e-6)
    after[1:, 1:11] = before[1:, 1:11] = ""
    np.testing.assert_array_equal(after, before)


def test_what_is_no_cube_says_what_it_needs(refused, series):
    np.save("a.npy", series)
    np.save("b.npy", series[0, 0])
    np.save("c.npy", series[0] > 0.3)
    assert "--band-axis N for a series" in refused("restore a.npy -o out.npy")
    assert "--band-axis N for a table" in refused("restore b.npy -o out.npy")
    assert "cannot hold a series" in refused("restore a.npy --band-axis 1 -o out.tif")
    assert "use auto for a series" in refused("restore a.npy --band-axis 1 -o o.npy --method pca")
    assert "type bool" in refused("restore c.npy --band-axis 0 -o out.npy")


def test_the_dates_of_sentinel_2(run, data):
    run(f"restore {data}/noisy/sentinel2_dates.npz --band-axis 3 -o out.npz -q")
    before, after = (io.read_array(p) for p in (data / "noisy/sentinel2_dates.npz", "out.npz"))
    change = np.abs(after - before).mean(axis=(1, 2, 3))
    assert after.shape == before.shape and np.all((change > 0) & (change < 0.002))


def test_components_give_the_cube_back_and_lie_on_the_map(run, noisy, render_only):
    render_only("scree.png", "components.png")
    cube, place = np.tile(noisy, (3, 2, 1)), (30.0, 0.0, 5e5, 0.0, -30.0, 4e6)
    cube = cube + np.random.default_rng(1).normal(0, 0.02, cube.shape).astype(np.float32)
    cube[:2], good = -1, (False, *[True] * 9)
    crs = rasterio.CRS.from_epsg(32633).to_wkt()
    io.write_cube("a.tif", cube, io.Metadata(crs=crs, transform=place, nodata=-1, good_bands=good))
    run("restore a.tif -o out.zarr --tile 40 --components c.tif --report report")
    summary = json.loads(Path("report/summary.json").read_text())
    with rasterio.open("c.tif") as file:
        assert file.transform[:6] == place and file.crs.to_epsg() == 32633
        images = file.read().transpose(1, 2, 0)
    assert images.shape == (60, 48, summary["rank"]) and np.isnan(images[:2]).all()
    mean, *spectra = np.genfromtxt("report/components.csv", delimiter=",", skip_header=1).T[2:]
    left = (mean + images @ spectra - io.read_cube("out.zarr").data)[2:, :, 1:]
    assert left.std() < 0.1 * np.median(summary["sigma"][1:])
    covariance = np.cov(images[2:].reshape(-1, len(spectra)).T)
    np.testing.assert_allclose(covariance, np.diag(sorted(np.diag(covariance))[::-1]), atol=1e-5)
    above = np.array(summary["eigenvalues"]) > summary["noise_edge"]
    assert summary["rank"] == 2 <= above.sum() < 5 and io.read_image("report/scree.png").std() > 10


def test_errors_weigh_and_flags_mask(run, truth, render_only):
    render_only()
    sigma = np.broadcast_to(np.float32([0.005] * 12 + [0.05] * 12)[:, None], truth.shape)
    cube = np.random.default_rng(0).normal(truth, sigma).astype(np.float32)
    flags, weights = np.zeros(truth.shape, np.int16), sigma**-2
    flags[3, 4, 2:6], flags[15:, :6], weights[9, 4] = 4, 1, 0
    cube[(flags > 0) | (weights == 0)] = 0.9
    write_fits("a.fits", SCI=cube, IVAR=weights, DQ=flags)
    said = run("restore a.fits -o b.fits --report report --components c.fits").err
    assert "variance from IVAR is used as weights" in said and "DQ flags are used" in said
    assert "IVAR in b.fits still holds the input's errors" in said and "cannot hold" not in said
    summary = json.loads(Path("report/summary.json").read_text())
    assert (summary["variance"], summary["quality_flags"]) == ("IVAR", "DQ")
    clean = io.read_cube("b.fits").data
    assert np.abs(clean - truth)[[3, 9], 4].max() < 0.05
    assert np.all(clean[15:, :6] == cube[15:, :6])  # It lies outside the field.
    assert "IVAR is used" not in run("restore a.fits -o plain.npy --no-errors").err
    noisier = np.s_[:, 12:]
    assert np.std((clean - truth)[noisier]) < 0.8 * np.std((np.load("plain.npy") - truth)[noisier])
    sky = (
        WCS(h, naxis=2).wcs_pix2world(7, 5, 0) for h in (fits.Header(SKY), fits.getheader("c.fits"))
    )
    np.testing.assert_allclose(*sky, 1e-12)


def test_muse_is_weighted_and_keeps_its_emission_line(run, data):
    """Its STAT overstates the variance of the galaxy's core some thirty times."""
    with fits.open(data / "files/muse_CUBE.fits") as file:
        cube, stat = (file[name].data[1250:1500].transpose(1, 2, 0) for name in ("DATA", "STAT"))
        write_fits("a.fits", DATA=cube, STAT=stat)
    with io.open_cube(data / "files/muse_CUBE.fits") as whole:
        assert whole.errors.name == "STAT"
    assert "variance from STAT is used as weights" in run("restore a.fits -o b.fits").err
    peaks = [x[3:7, 8:13, 160:170].max(axis=2) for x in (io.read_cube("b.fits").data, cube)]
    np.testing.assert_allclose(*peaks, rtol=0.04)


def test_hyperspys_line_scan(run, noisy):
    with h5py.File("a.hspy", "w") as file:
        file.attrs["file_format"] = "HyperSpy"
        group = file.create_group("Experiments/line")
        group["data"] = noisy.reshape(-1, 10)
        for n, units in enumerate(("nm", "eV")):
            group.create_group(f"axis-{n}").attrs.update(units=units, navigate=n < 1, scale=2)
    assert "480x1 pixels, 10 bands" in run("restore a.hspy -o b.hspy").out


def test_a_lone_spectrum_stays_with_a_warning(run, noisy):
    np.save("one.npy", noisy[3, 4])
    assert "keep much of their noise" in run("restore one.npy --band-axis 0 -o a.h5").err
    with h5py.File("a.h5") as file:
        np.testing.assert_array_equal(file["cube"], noisy[3, 4])


def test_a_name_cannot_drive_the_terminal(run, noisy):
    Path("in.npy").rename(name := "a\x1b[2J\x07.npy")
    said = run(f"restore {name} missing{name} -o out --method pca --scale band", 1)
    assert "a?[2J?.npy" in said.out and not {"\x1b", "\x07"} & set(said.out + said.err)
