"""The flags of `jaxtoss restore`."""

from pathlib import Path
from typing import Any

from jaxtoss.baselines import CUBE_METHODS
from jaxtoss.cli import values
from jaxtoss.cli.flags.common import add_command, add_flag, add_layout, add_method, add_running
from jaxtoss.cli.flags.noise import add_noise_flags

_TYPES = ("uint8", "int16", "uint16", "int32", "uint32", "float32", "float64")


def add_restore(commands: Any) -> None:
    parser = add_command(
        commands,
        "restore",
        "remove noise, impulses, stripes and gaps from hyperspectral cubes",
        "scene.hdr -o clean.hdr --report report/",
        "scene.mat -o clean.tif --method paper --set low_rank=100",
        "flight/*.tif -o clean/ --memory 2G",
        "flight/*.hdr -o clean/ --format zarr --scheduler tcp://head:8786",
    )
    inputs = "ENVI, GDAL rasters, .mat, HDF5, netCDF, FITS, Zarr, NumPy, .csv, instruments, images"
    add_flag(parser, "inputs", "IN", inputs, Path, nargs="+")
    output = "the input's format, .hdr, .tif, .mat, .h5, .nc, .zarr, .fits, .npy, .npz or a folder"
    add_flag(parser, "-o --output", "OUT", output, required=True)
    add_method(parser, [*CUBE_METHODS])
    add_noise_flags(parser)
    group = add_layout(parser)
    add_flag(group, "--nodata", "V", "the value that marks no data: left out, and kept", float)
    add_flag(group, "--bad-bands", "LIST", "more bands to leave out, from 0: 0-3,107", values.bands)
    add_flag(
        group, "--missing", "V", "the value that marks gaps to fill in, such as 0 or nan", float
    )
    add_flag(group, "--mask", "FILE", "1 where observed, 0 at gaps to fill in; 2-D or 3-D", Path)
    errors = "ignore the file's own errors and quality flags"
    group.add_argument("--no-errors", dest="errors", action="store_const", const=False, help=errors)
    add_flag(group, "--dark", "FILE", "a laboratory camera's dark frames, to subtract", Path)
    add_flag(group, "--white", "FILE", "its white reference; the output is then reflectance", Path)
    add_flag(group, "--white-dark", "FILE", "the dark at the white's exposure", Path)
    panel = "the white's reflectance: a number, or a table of wavelengths and reflectances"
    add_flag(group, "--panel", "R", panel)
    group = parser.add_argument_group("output")
    add_flag(
        group, "--dtype", "TYPE", f"{', '.join(_TYPES)} (default: the input's)", choices=_TYPES
    )
    add_flag(group, "--removed", "OUT", "also write what was removed, as a float32 cube", Path)
    add_flag(group, "--uncertainty", "OUT", "also write each entry's standard error", Path)
    repairs = "also write each entry's repair: 0 none, 1 gap, 2 impulse, 3 dead line, 4 stripe"
    add_flag(group, "--repairs", "OUT", repairs, Path)
    add_flag(
        group, "--components", "OUT", "also write each kept direction's image, as MNF does", Path
    )
    add_flag(group, "--report", "DIR", "write figures, each band's noise and a JSON summary", Path)
    add_flag(
        group, "--format", "SUFFIX", "the format of outputs in a folder (default: each input's)"
    )
    group.add_argument("--mat73", action="store_true", help="write .mat as v7.3 instead of v5")
    add_flag(group, "--tile", "SIDE", "the tiles' size in pixels, with their halo", values.grid)
    add_running(group)
    group = parser.add_argument_group("cluster").add_mutually_exclusive_group()
    add_flag(group, "--workers", "N", "start N worker processes on this machine", values.count)
    add_flag(
        group, "--scheduler", "ADDRESS", "use the workers of this Dask scheduler", values.address
    )
