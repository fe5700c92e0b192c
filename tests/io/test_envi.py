import dataclasses
import gzip

import numpy as np
import pytest
from spectral.io import envi as spectral_envi

from jaxtoss import io
from jaxtoss.io.cubes import envi_header

HEADER = """ENVI
; a comment = {
description = {made at 20 °C;
 bands = 9}
samples = 7
lines = 5
bands = 4
data type = 2
interleave = bip
byte order = 0
data ignore value = -1
wavelength units = µm
wavelength = {0.4, 0.5,
 0.6, 0.7}
bbl = {1.0, 0.0, 1.0, 1.0}
"""


@pytest.fixture
def pair(tmp_path, cube):
    def write(text=HEADER, encoding="utf-8", data="a.img", header="a.hdr"):
        cube.tofile(tmp_path / data)
        (tmp_path / header).write_bytes(text.encode(encoding))
        return tmp_path / header

    return write


@pytest.mark.parametrize("interleave", ["bsq", "bil", "bip"])
@pytest.mark.parametrize("order", [0, 1])
def test_reads_what_spectral_python_writes(tmp_path, cube, interleave, order):
    for dtype in ("u1", "i2", "i4", "f4", "f8", "u2", "u4", "i8", "u8"):
        path = str(tmp_path / f"{dtype}.hdr")
        spectral_envi.save_image(path, cube, dtype=dtype, interleave=interleave, byteorder=order)
        with io.open_cube(path) as reader:
            assert reader.dtype == dtype
            assert np.array_equal(reader.read(slice(1, 4), slice(2, 6)), cube[1:4, 2:6])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "latin-1"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_line_endings(pair, encoding, newline):
    clean = io.read_cube(pair()).metadata
    assert (clean.wavelength_units, clean.good_bands[1], clean.nodata) == ("µm", False, -1)
    assert io.read_cube(pair(HEADER.replace("\n", newline), encoding)).metadata == clean


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("interleave = bip", "  InterLeave\t=BIP  "),
        ("data type = 2", "Data  Type = 2 ; int16"),
        ("data type", "data_type"),
        ("wavelength = {", "Wavelength =\n{"),
        ("0.7}", "0.7,\n; done\n}"),
        ("ENVI", "\nenvi"),
    ],
)
def test_other_spellings(pair, cube, old, new):
    clean, odd = io.read_cube(pair()), io.read_cube(pair(HEADER.replace(old, new)))
    assert odd.metadata == clean.metadata and np.array_equal(odd.data, cube)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("lines = 5", "lines = 5000000000", "280000000000 bytes, but a.img holds only 280"),
        ("lines = 5", "lines = five", "'lines' holds 'five'"),
        ("lines = 5", "lines = -5", "'lines' is -5"),
        ("lines = 5", "lines = 5\nlines = 4", "'lines' twice"),
        ("samples = 7", "", "no 'samples'"),
        ("data type = 2", "data type = 6", "complex"),
        ("interleave = bip", "", "expected bsq, bil or bip"),
        ("1.0, 1.0}", "1.0}", "'bbl' has 3 entries for 4 bands"),
        ("1.0, 1.0}", "1.0, 1.0", "never closes"),
        ("ENVI", "NIFTI", "not an ENVI header"),
    ],
)
def test_bad_headers_name_the_cause(pair, old, new, cause):
    with pytest.raises(ValueError, match=cause):
        io.read_cube(pair(HEADER.replace(old, new)).with_suffix(".img"))


@pytest.mark.parametrize(
    ("data", "header"),
    [("a", "a.hdr"), ("a.RAW", "a.HDR"), ("a.bil", "a.bil.hdr"), ("a.x1", "a.hdr")],
)
def test_either_file_finds_the_other(pair, cube, data, header):
    path = pair(data=data, header=header)
    assert np.array_equal(io.read_cube(path).data, cube)
    assert np.array_equal(io.read_cube(path.with_name(data)).data, cube)


def test_two_possible_data_files_are_listed(pair):
    pair(data="a.raw")
    with pytest.raises(ValueError, match=r"a\.img, a\.raw"):
        io.read_cube(pair())


def test_offset_and_compression(pair, cube):
    path = pair(HEADER + "header offset = 3\nfile compression = 1")
    path.with_suffix(".img").write_bytes(gzip.compress(b"abc" + cube.tobytes()))
    assert np.array_equal(io.read_cube(path).data, cube)


def test_a_header_is_written_word_for_word_until_it_is_changed(pair, tmp_path):
    source = pair(HEADER.replace("0.4,", "0.400,") + "sensor type =\n")
    cube = io.read_cube(source)
    io.write_cube(tmp_path / "b.hdr", cube, dataclasses.replace(cube.metadata, nodata=-2))
    old, new = (spectral_envi.read_envi_header(str(tmp_path / n)) for n in ("a.hdr", "b.hdr"))
    assert {key: new[key] for key in old} == old | {"data ignore value": "-2"}


def test_text_cannot_break_out_of_its_field(tmp_path, cube):
    names = ("a}\nbands = 1", "b, c", "{d", "; e")
    tags = {"note": "x\nlines = 1", "description": "{a} b = {c}", "Samples": "1", "a=b": "{"}
    io.write_cube(tmp_path / "a.hdr", cube, io.Metadata(band_names=names, tags=tags))
    header = spectral_envi.read_envi_header(str(tmp_path / "a.hdr"))
    assert [header[key] for key in ("lines", "samples", "bands")] == ["5", "7", "4"]
    assert header["band names"] == ["a) bands = 1", "b; c", "(d", "e"]
    assert np.array_equal(io.read_cube(tmp_path / "a.hdr").data, cube)


@pytest.mark.parametrize("line", ["\x1b[1mbbl = {1}\x1b[0m", "\u200bbbl = {1}"])
def test_invisible_characters_do_not_hide_a_field(line):
    assert envi_header.parse(f"ENVI\n{line}") == {"bbl": "{1}"}
