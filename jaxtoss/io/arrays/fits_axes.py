"""The coordinates along one axis of a FITS image (Greisen and others 2006, FITS paper III).

    x = CD (p − CRPIX),    p = 1, 2, …

    linear    CRVAL + x                    -LOG    CRVAL · exp(x / CRVAL)
    IRAF      10^(CRVAL + x)               -TAB    a table's column, at the index CRVAL + x

wcslib gets only the other algorithms, and only that axis: it crashes on some real headers.
"""

import contextlib
import re
from typing import Any

import numpy as np

_SPECTRAL = re.compile(r"A?WAV|FREQ|ENER|V(ELO|RAD|OPT)|FELO|ZOPT|LAMBDA|BETA|BAND", re.IGNORECASE)
_NON_LINEAR = re.compile(r"[FWAV]2[FWAV]|GR[IA]")
_SKY = re.compile(
    r"C(TYPE|UNIT|RVAL|RPIX|DELT|ROTA)[12]|(CD|PC)[12]_[12]|PV[12]_\d+|RADESYS|EQUINOX|L..POLE"
)


def on_the_sky(tags: dict[str, str]) -> dict[str, str]:
    """The cards that place an image, unless one of the first two axes holds the bands."""
    spectral = any(_SPECTRAL.match(tags.get(f"CTYPE{n}", "")) for n in (1, 2))
    return {} if spectral else {key: text for key, text in tags.items() if _SKY.fullmatch(key)}


def sky_cards(tags: dict[str, str]) -> dict[str, Any]:
    """The same as a header's values. What no card can hold is left out."""
    cards: dict[str, Any] = {}
    for key, text in on_the_sky(tags).items():
        with contextlib.suppress(ValueError):
            if key[:5] not in ("CTYPE", "CUNIT", "RADES"):
                cards[key] = float(text)
            elif text.isascii() and text.isprintable():
                cards[key] = text
    return cards


def spectral_axis(header: Any, rank: int) -> int:
    """Its number from 1: the axis of a spectral type, or else the first long one after the sky."""
    kinds = {n: str(header.get(f"CTYPE{n}", "")) for n in range(1, rank + 1)}
    long = (n for n in kinds if n > 2 and header[f"NAXIS{n}"] > 1)
    return next((n for n in kinds if _SPECTRAL.match(kinds[n])), next(long, 3))


def centres(header: Any, axis: int, hdus: Any) -> dict[str, Any]:
    """The attributes that hold them. An axis that is stated but unusable raises a ValueError."""
    kind, units = (str(header.get(f"{key}{axis}", "")).strip() for key in ("CTYPE", "CUNIT"))
    keys = (f"CRVAL{axis}", f"CDELT{axis}", f"CD{axis}_{axis}", f"PS{axis}_0")
    if not any(key in header for key in keys):
        return {}
    try:
        reference, origin = (float(header.get(f"{key}{axis}", 0)) for key in ("CRVAL", "CRPIX"))
        step = float(header.get(f"CDELT{axis}", 1)) * float(header.get(f"PC{axis}_{axis}", 1))
        if f"PC{axis}_{axis}" not in header:
            step = float(header.get(f"CD{axis}_{axis}", step))
        x, algorithm = step * (np.arange(header[f"NAXIS{axis}"]) + 1 - origin), kind[5:]
        if algorithm == "TAB":
            values, units = _tabulated(header, axis, hdus, reference + x)
        elif algorithm == "LOG":
            values = reference * np.exp(x / reference)
        elif _NON_LINEAR.fullmatch(algorithm):
            values = _by_wcslib(header, axis, reference, x)
        else:
            values = 10 ** (reference + x) if header.get("DC-FLAG") == 1 else reference + x
        if not np.isfinite(values).all():
            raise ValueError("its values are not finite")
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        reason = " ".join(str(error).split())
        raise ValueError(f"its spectral axis {kind} is not understood: {reason}") from None
    return {"wavelength": values, "wavelength_units": units}


def _tabulated(header: Any, axis: int, hdus: Any, index: np.ndarray) -> tuple[np.ndarray, str]:
    table = hdus[header[f"PS{axis}_0"], header.get(f"PV{axis}_1", 1)]
    name, along = header[f"PS{axis}_1"], header.get(f"PS{axis}_2", "").strip()
    values = np.ravel(table.data[name]).astype(float)
    places = np.ravel(table.data[along]) if along else np.arange(1, len(values) + 1)
    if len(values) == len(index) and not along:
        index = places  # JWST's cubes are one off the standard.
    if len(places) != len(values) or index.min() < places.min() or index.max() > places.max():
        raise ValueError(f"the table {table.name} does not cover the axis")
    order = np.argsort(places)
    units = table.columns[name].unit or header.get(f"CUNIT{axis}", "")
    return np.interp(index, places[order], values[order]), units


def _by_wcslib(header: Any, axis: int, reference: float, x: np.ndarray) -> np.ndarray:
    from astropy import units
    from astropy.wcs import WCS

    world: Any = WCS(naxis=1)
    unit: Any = units.Unit(header.get(f"CUNIT{axis}", ""))
    world.wcs.ctype, world.wcs.cunit = [header[f"CTYPE{axis}"]], [unit]
    world.wcs.crval = [reference]
    world.wcs.restfrq = header.get("RESTFRQ", header.get("RESTFREQ", 0))
    world.wcs.restwav = header.get("RESTWAV", 0)
    world.wcs.set_pv(
        [(1, m, header[f"PV{axis}_{m}"]) for m in range(7) if f"PV{axis}_{m}" in header]
    )
    values = world.wcs_pix2world(x, 1)[0]  # In SI units.
    return (values * world.wcs.cunit[0]).to_value(unit) if unit.bases else values
