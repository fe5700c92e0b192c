"""Text files, however they were saved, and strict JSON."""

import codecs
import json
import re
from pathlib import Path
from typing import Any

from jaxtoss.io.staging import PathLike, atomic

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(path: PathLike) -> str:
    """A file in UTF-8, UTF-16, UTF-32, Windows-1252 or Latin-1, with any line ending as "\\n"."""
    try:
        return decode(Path(path).read_bytes())
    except UnicodeError as error:
        raise ValueError(f"{path} is not readable text: {error}") from None


def decode(raw: bytes) -> str:
    """The text in `raw`, without a byte-order mark.

    >>> decode("µm\\r\\n".encode("utf-16")), decode("µm, ".encode() + "°C".encode("latin-1"))
    ('µm\\n', 'µm, °C')
    """
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if encoding is None and raw[:2].count(0) == 1:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    text = raw.decode(encoding) if encoding else _decode_bytewise(raw)
    return re.sub(r"\r+\n|\r", "\n", text.lstrip("\ufeff").rstrip("\0\x1a"))


def _decode_bytewise(raw: bytes) -> str:
    """UTF-8, with each byte that is not read as Windows-1252, or failing that as Latin-1."""

    def legacy(match: re.Match[str]) -> str:
        byte = match[0].encode(errors="surrogateescape")
        return byte.decode("cp1252", "ignore") or byte.decode("latin-1")

    return re.sub("[\udc80-\udcff]", legacy, raw.decode(errors="surrogateescape"))


def spelled(number: float) -> str:
    """A number in the fewest digits that read back as it.

    >>> spelled(-9999.0), spelled(0.1)
    ('-9999', '0.1')
    """
    return repr(float(number)).removesuffix(".0")


def to_json(fields: dict[str, Any], version: int = 1) -> str:
    """Strict JSON with a version field. NaN becomes null, and infinity 1e999, which reads as such.

    >>> json.loads(to_json({"psnr": float("inf"), "sam": float("nan")}))
    {'version': 1, 'psnr': inf, 'sam': None}
    """
    text = json.dumps({"version": version, **fields}, indent=2, default=_plain)
    strict = {"NaN": "null", "Infinity": "1e999"}
    return re.sub(r'"(?:\\.|[^"\\])*"|NaN|Infinity', lambda m: strict.get(m[0], m[0]), text)


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)


def write_json(path: PathLike, fields: dict[str, Any], version: int = 1) -> None:
    """Write `fields`, which may hold arrays and paths, as strict JSON with a version field."""
    with atomic(path) as draft:
        draft.write_text(to_json(fields, version) + "\n", encoding="utf-8")
