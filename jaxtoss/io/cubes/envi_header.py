"""The text of an ENVI header, to and from fields and `Metadata`."""

import re
import textwrap
from typing import Any

from jaxtoss.io.cubes import georeference
from jaxtoss.io.cubes.cube import Metadata, wavelengths_in_names
from jaxtoss.io.text import spelled

LAYOUT = (
    "samples", "lines", "bands", "header offset", "file type", "data type", "interleave",
    "byte order", "file compression", "major frame offsets", "minor frame offsets",
)  # fmt: skip
_LISTS = {
    "wavelength": "wavelengths",
    "fwhm": "fwhm",
    "bbl": "good_bands",
    "data gain values": "scales",
    "data offset values": "offsets",
    "band names": "band_names",
}
_NUMBERS = {"data ignore value": "nodata", "reflectance scale factor": "reflectance_scale"}
_TEXTS = {"wavelength units": "wavelength_units", "data units": "units"}
_NEVER_TAGS = {*LAYOUT, *georeference.ENVI_FIELDS}
_KNOWN = {*_NEVER_TAGS, *_LISTS, *_NUMBERS, *_TEXTS}


def parse(text: str) -> dict[str, str]:
    """The fields by lower-case name. A value in braces keeps them.

    >>> parse("ENVI\\n; comment\\nData  Type = 4\\nbbl = {1,\\n0}")
    {'data type': '4', 'bbl': '{1,\\n0}'}
    """
    # Invisible leftovers of a terminal or a web page would turn a known name into a mere tag.
    lines = [line.strip() for line in re.sub(r"\x1b\[[\d;]*m|[\u200b\ufeff]", "", text).split("\n")]
    lines = [line for line in lines if line and not line.startswith(";")]
    if not lines or not lines[0].upper().startswith("ENVI"):
        raise ValueError("this is not an ENVI header: its first line is not ENVI")
    fields: dict[str, str] = {}
    remaining = iter(lines[1:])
    name = ""
    for line in remaining:
        if line.startswith("{") and fields.get(name) == "":
            value = line
        elif "=" in line and not line.startswith("#"):
            key, _, value = line.partition("=")
            name, value = _canonical(key), value.strip()
        else:
            continue
        while value.startswith("{") and value.count("{") > value.count("}"):
            following = next(remaining, None)
            if following is None:
                raise ValueError(f"the header's '{name}' opens a brace that never closes")
            value += "\n" + following
        if value.startswith("{"):
            value = value[: value.rindex("}") + 1]
        elif name in _KNOWN:
            value = value.partition(";")[0].strip()
        if name in LAYOUT and fields.get(name, value).lower() not in ("", value.lower()):
            raise ValueError(f"the header gives '{name}' twice: {fields[name]} and {value}")
        fields[name] = value
    return fields


def _canonical(key: str) -> str:
    name = " ".join(key.lower().split())
    return name.replace("_", " ") if name.replace("_", " ") in _KNOWN else name


def bare(value: str) -> str:
    """A value without its braces or quotes."""
    return value.strip("{}\"' \n\t")


def number(name: str, value: str) -> float:
    """The number in a field."""
    try:
        return float(re.sub(r"(?<=\d),(?=\d+([eE].*)?$)", ".", bare(value).replace("−", "-")))
    except ValueError:
        raise ValueError(f"the header's '{name}' holds {value[:40]!r}, not a number") from None


def to_metadata(fields: dict[str, str], bands: int, notes: list[str]) -> Metadata:
    """The metadata in a header. A list of the wrong length stays among the tags, with a note."""
    fields = fields | {
        name: _with_points(name, fields[name], bands, notes)
        for name in fields
        if name in ("map info", *_LISTS) and name != "band names"
    }
    tags = {name: value for name, value in fields.items() if name not in _NEVER_TAGS}
    found: dict[str, Any] = georeference.from_envi(fields)
    if bare(fields.get("map info", "")) and not (found.get("transform") or found.get("crs")):
        notes.append("the header's 'map info' is not understood, so the cube has no position")
    for name, attribute in (_LISTS | _NUMBERS | _TEXTS).items():
        value = bare(tags.get(name, ""))
        if name in _LISTS and value:
            items = _items(name, value)
            if len(items) != bands:
                mismatch = f"the header's '{name}' has {len(items)} entries for {bands} bands"
                if name == "bbl":
                    raise ValueError(mismatch)
                notes.append(f"{mismatch}, so it is passed on unread")
                continue
            found[attribute] = items
        elif value and not (name in _NUMBERS and value.lower() == "none"):
            found[attribute] = number(name, value) if name in _NUMBERS else value
        tags.pop(name, None)
    if "wavelengths" not in found:
        found = wavelengths_in_names(found.get("band_names")) | found
    interleave = bare(fields.get("interleave", "bsq")).lower()
    return Metadata(**found, tags=tags, interleave=interleave, envi_fields=fields)


def _with_points(name: str, value: str, bands: int, notes: list[str]) -> str:
    """A list whose decimal commas, which show in its length, have become points."""

    def fitting(text: str) -> bool:
        if name != "map info":
            return len(re.findall(r"[^,;\s{}]+", text)) == bands
        # Six numbers follow the projection's name, and then a zone if it has zones.
        numbers = re.match(r"[^,]*((?:,\s*[-+.\d][-+.\deE]*\s*)*)", text)
        zoned = re.match(r"(?i)\W*(UTM|State Plane)", text)
        count = numbers[1].count(",") if numbers else 0
        return count <= 6 + bool(zoned) and not re.search(r"=\s*-?\d+,\d", text)

    pointed = re.sub(r"(?<=\d),(?=\d)", ".", value)
    if name == "map info" and value.count(";") > 5:
        return pointed.replace(";", ",")
    if not fitting(value) and fitting(pointed) and not re.search(r"\d\.\d+\.", pointed):
        notes.append(f"reading the header's '{name}' with decimal commas")
        return pointed
    if name == "map info" and not fitting(value) and "." not in value:
        raise ValueError(f"the header's 'map info' has too many numbers: {value}")
    return value


def _items(name: str, value: str) -> tuple:
    if name == "band names":
        return tuple(" ".join(item.split()) for item in value.removesuffix(",").split(","))
    numbers = [number(name, item) for item in re.split(r"[,;\s]+", value) if item]
    return tuple(item != 0 for item in numbers) if name == "bbl" else tuple(numbers)


def render(layout: dict[str, Any], metadata: Metadata) -> str:
    """The header of a cube. Text is escaped so that it cannot end its field or start another."""
    fields = {name: str(value) for name, value in layout.items()}
    source = metadata.envi_fields
    same_bands = source and number("bands", source["bands"]) == layout["bands"]
    original = to_metadata(source, layout["bands"], []) if same_bands else Metadata()
    for name, attribute in (_TEXTS | _NUMBERS | _LISTS).items():
        value = getattr(metadata, attribute)
        if value is not None and value == getattr(original, attribute):
            fields |= {name: source[name]} if name in source else {}
        elif value is not None:
            fields[name] = _listed(value) if name in _LISTS else _enclosed(_written(value), False)
    fields |= georeference.to_envi(metadata, (layout["lines"], layout["samples"]))
    if set(rgb := ("red", "green", "blue")) <= set(colours := metadata.colours or ()):
        fields["default bands"] = _listed(colours.index(name) + 1 for name in rgb)
    for key, value in metadata.tags.items():
        name = _canonical(re.sub(r"[={};#]", " ", key))
        if name and name not in (*fields, *_NEVER_TAGS):
            braced = value.startswith("{") and value.endswith("}")
            escaped = _enclosed(value[1:-1] if braced else value, braced)
            fields[name] = value if value == source.get(name) else escaped
    return "ENVI\n" + "".join(f"{name} = {value}\n" for name, value in fields.items())


def _listed(values: Any) -> str:
    items = [_written(value).replace(",", ";").lstrip(";") for value in values]
    # GDAL reads no line longer than 10,000 characters.
    lines = [", ".join(items[start : start + 8]) for start in range(0, len(items), 8)]
    return "{\n " + ",\n ".join(lines) + "}"


def _written(value: Any) -> str:
    return _escaped(value) if isinstance(value, str) else spelled(value)


def _escaped(text: str) -> str:
    return " ".join(text.replace("{", "(").replace("}", ")").split())


def _enclosed(text: str, braced: bool) -> str:
    """Only braces continue a value on further lines, and none of those may look like a comment."""
    lines = textwrap.wrap(_escaped(text), 9000, break_on_hyphens=False)
    text = "\n".join(lines).replace("\n;", ";\n")
    return "{" + text + "}" if braced or len(lines) > 1 else text
