"""Random metadata from each format to each other, as readers other than ours find it."""

import dataclasses
import warnings

import h5py
import numpy as np
import pyproj
import pytest
import rasterio
import scipy.io
import xarray
from astropy.io import fits
from rasterio import Affine

from jaxtoss import io

SUFFIXES = [".img", ".tif", ".nc", ".zarr", ".h5", ".mat", ".npz", ".fits", ".npy"]
TYPES = ["u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f2", "f4", "f8"]
SYSTEMS = [
    "EPSG:32633", "EPSG:32733", "EPSG:4326", "EPSG:3857", "EPSG:2229", "EPSG:6933", "EPSG:3031",
    "EPSG:27700", "EPSG:2193", "EPSG:32651+5773", "+proj=eqearth +lon_0=20 +datum=WGS84",
    "+proj=ob_tran +o_proj=longlat +o_lat_p=39.25 +lon_0=18 +datum=WGS84",
    "+proj=eqc +lon_0=180 +R=3396190",
]  # fmt: skip
WORDS = {
    "nodata": "nodata", "mask": "mask", "wavelengths": "wavelengths", "corners": "map position",
    "crs": "coordinate system",
}  # fmt: skip
# What a format may lose, with a warning. All else it must keep.
MAY_LOSE = {".img": {"corners", "crs"}, ".fits": {"corners", "crs", "mask"}, ".npy": set(WORDS)}
SHAPE = (5, 7, 3)


def random_cube(random):
    size = random.uniform(0.01, 0.3)
    transform = Affine.translation(*random.uniform(1, 50, 2))
    transform *= Affine.rotation(random.choice([0, 0, 90, 180, random.uniform(-180, 180)]))
    transform *= Affine.shear(random.choice([0, 0, 0, 12]))
    transform *= Affine.scale(
        size * random.choice([1, 1, -1]), size * random.choice([-1, -1, 1, -2])
    )
    dtype = np.dtype(random.choice(TYPES))
    nodata = [None, 0, 101, *([np.nan, -9999.0] if dtype.kind == "f" else [])]
    metadata = io.Metadata(
        wavelengths=tuple(np.sort(random.uniform(400, 2500, SHAPE[2])).tolist()),
        nodata=nodata[random.integers(len(nodata))],
        crs=rasterio.CRS.from_user_input(random.choice(SYSTEMS)).to_wkt(),
        transform=tuple(transform)[:6],
        footprint=random.random(SHAPE[:2]) < 0.7 if random.random() < 0.5 else None,
    )
    return io.Cube(random.integers(1, 100, SHAPE).astype(dtype), metadata)


def through_gdal(path):
    with rasterio.open(path) as d:
        data, transform, mask = d.read().transpose(1, 2, 0), d.transform, d.read_masks(1) > 0
        found = {"nodata": d.nodata, "crs": d.crs and d.crs.to_wkt()}
        found["wavelengths"] = [float(d.tags(band).get("wavelength", "nan")) for band in d.indexes]
    if path.suffix == ".nc":
        with xarray.open_dataset(path) as file:
            found["wavelengths"] = file.get("wavelength")
            if "y" in file and file.y[0] < file.y[-1]:  # GDAL shows it north up.
                data, mask = data[::-1], mask[::-1]
                transform *= Affine(1, 0, 0, 0, -1, SHAPE[0])
    return data, found | {"corners": transform, "mask": mask}


def through_its_library(path):
    if path.suffix == ".npy":
        return np.load(path), {}
    if path.suffix == ".fits":
        with fits.open(path, ignore_blank=True, memmap=False) as hdus:
            data, header = hdus[0].data.transpose(1, 2, 0), fits.getheader(path)
            blank = header["BLANK"] + header.get("BZERO", 0) if "BLANK" in header else None
            return data, {"nodata": blank, "wavelengths": hdus[-1].data}
    if path.suffix == ".zarr":
        file = xarray.open_zarr(path, mask_and_scale=False, chunks=None)
        named = {**file.variables, "nodata": file.cube.attrs.get("_FillValue")}
        named["cube"] = file.cube.transpose("y", "x", "band")
        if "crs" in file:
            named["crs_wkt"] = file.crs.attrs.get("crs_wkt")
            named["geotransform"] = np.float64(file.crs.attrs.get("GeoTransform", "").split())
    elif path.suffix == ".h5":
        with h5py.File(path) as file:
            named = {**file["cube"].attrs, **{name: file[name][()] for name in file}}
    else:
        named = dict(np.load(path)) if path.suffix == ".npz" else scipy.io.loadmat(path)
    value = {name: np.squeeze(v)[()] for name, v in named.items() if name[:2] != "__"}.get
    found = {"nodata": value("nodata"), "mask": value("footprint"), "crs": value("crs_wkt")}
    corners = Affine.from_gdal(*t) if np.size(t := value("geotransform")) == 6 else None
    return np.asarray(value("cube")), found | {
        "corners": corners,
        "wavelengths": value("wavelength"),
    }


def differences(meant, found, fits_floats):
    def corners(transform):
        return [transform * (x, y) for x in (0, SHAPE[1]) for y in (0, SHAPE[0])]

    def proj(crs):
        system = pyproj.CRS(str(crs))
        return system.name if system.is_engineering else sorted(system.to_proj4().split())

    nodata = np.nan if fits_floats else found.get("nodata")
    alike = {
        "nodata": lambda: fits_floats or np.isclose(nodata, meant.nodata, 1e-3, equal_nan=True),
        "mask": lambda: np.array_equal(found["mask"], meant.footprint),
        "wavelengths": lambda: np.array_equal(found["wavelengths"], meant.wavelengths),
        "corners": lambda: np.allclose(
            corners(found["corners"]), corners(Affine(*meant.transform)), 0, 1e-6
        ),
        "crs": lambda: proj(found["crs"]) == proj(meant.crs),
    }
    stated = (meant.nodata, meant.footprint, meant.wavelengths, meant.transform, meant.crs)
    wanted = (name for name, value in zip(alike, stated, strict=True) if value is not None)
    present = {name for name in found if found[name] is not None} | (
        {"nodata"} if fits_floats else set()
    )
    return {name for name in wanted if name not in present or not alike[name]()}


def written(path, cube, seed):
    """Write `cube`, check it, and read it back."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        io.write_cube(path, cube)
    said = " ".join(str(warning.message) for warning in caught)
    with warnings.catch_warnings(action="ignore"):
        reader = through_gdal if path.suffix in (".img", ".tif", ".nc") else through_its_library
        data, found = reader(path)
        lost = differences(cube.metadata, found, path.suffix == ".fits" and data.dtype.kind == "f")
    assert np.array_equal(data, cube.data) and np.can_cast(cube.data.dtype, data.dtype), seed
    assert all(WORDS[name] in said for name in lost), (seed, lost, said, cube.metadata)
    assert lost <= MAY_LOSE.get(path.suffix, set()), (seed, lost, said, cube.metadata)
    read = io.read_cube(path, band_axis=2 if path.suffix == ".npy" else None)
    return read._replace(metadata=dataclasses.replace(read.metadata, variable=None))


@pytest.mark.parametrize("source", SUFFIXES)
def test_metadata_is_kept_or_its_loss_is_named(tmp_path, source):
    for number, target in enumerate(SUFFIXES):
        seed = (SUFFIXES.index(source), number)
        first = written(
            tmp_path / f"a{number}{source}", random_cube(np.random.default_rng(seed)), seed
        )
        written(tmp_path / f"b{number}{target}", first, seed)
