"""The errors and the quality flags that a file holds beside its cube."""

import re
from collections.abc import Callable

import numpy as np

from jaxtoss.io.arrays.contents import Contents, Variable, simplified, text
from jaxtoss.io.values import holds
from jaxtoss.io.windows import Slices, Stored, load

# The power of the standard deviation that an array of each name holds.
_POWERS = {
    r"ivar|inversevariance|invmse": -2,
    r"invrmse": -1,
    r"stat|var(iance)?s?|mse": 2,
    r"err(ors?)?|uncert(ainty|ainties)?|sigma|std(dev)?(uncertainty)?|standarderror|rmse": 1,
}
_HYPERSPY = "metadata/Signal/Noise_properties/_sig_variance/data"
_FLAGS = ("dq", "qual")
_ANCILLARY = re.compile(
    r"err(or|matrix|$)|uncert|quality|mask(?!ed)|flags?$|footprint|bnds|bounds|(lat|long)itude"
    r"|variance|^var(poisson|rnoise|flat)$|^(qa|lat|lon|wmap|weights?)$"
    rf"|^({'|'.join((*_POWERS, *_FLAGS))})$"
)


def is_ancillary(variable: Variable) -> bool:
    """Whether its name says that it describes another array."""
    return names_ancillary(_name(variable))


def names_ancillary(name: str) -> bool:
    """The same of a name."""
    return bool(_ANCILLARY.search(simplified(name)))


def title(variable: Variable) -> str:
    """What to call it in a message."""
    own = text(variable.attributes.get("EXTNAME", variable.name))
    return "Noise_properties.variance" if own.endswith(_HYPERSPY) else own


def _name(variable: Variable) -> str:
    """FITS extensions that share a name go by their numbers."""
    return simplified(text(variable.attributes.get("EXTNAME", variable.key)))


def _beside(cube: Variable, contents: Contents) -> dict[str, Variable]:
    """The arrays of the cube's shape that can only be about it, by their names less its own."""
    group, own = cube.name.rpartition("/")[0], _name(cube)
    alike = [v for v in contents.variables if v.numeric and v.shape == cube.shape and v is not cube]
    if variance := [v for v in alike if v.name == f"{group}/{_HYPERSPY}"]:
        return {"variance": variance[0]}
    version = cube.attributes.get("EXTVER", "1")
    alike = [v for v in alike if v.name.rpartition("/")[0] == group]
    alike = [v for v in alike if v.attributes.get("EXTVER", "1") == version]
    stems = {re.sub(r"\.?(data|sci|flux)$", "", own), own} - {""}
    named = {
        _name(v)[len(s) :].lstrip("."): v for v in alike for s in stems if _name(v).startswith(s)
    }
    rivals = [v for v in alike if not (is_ancillary(v) or v in named.values())]
    return named if rivals else {_name(v): v for v in alike} | named


def find_errors(cube: Variable, contents: Contents) -> tuple[Variable, Callable] | None:
    """The array of its errors, and what reads that as standard deviations."""
    for name, variable in _beside(cube, contents).items():
        # ESO's and astropy's files say in a card which kind it is.
        stated = (text(variable.attributes.get(card, "")) for card in ("HDUCLAS3", "UTYPE"))
        kinds = [simplified(kind).replace("varianceuncertainty", "var") for kind in stated] + [name]
        powers = [p for k in kinds for pattern, p in _POWERS.items() if re.fullmatch(pattern, k)]
        if powers:
            return variable, lambda array: _Deviations(array, variable, powers[0])  # noqa: B023
    return None


def find_flags(cube: Variable, contents: Contents) -> tuple[Variable, Callable] | None:
    """The array of its quality flags, and what reads that as True at the bad entries."""
    beside = _beside(cube, contents)
    # Only in FITS is it agreed that a mask marks the bad entries.
    names = (*_FLAGS, "mask") if contents.format == "fits" else _FLAGS
    if not (variable := next(filter(None, map(beside.get, names)), None)):
        return None
    # JWST's other bits only inform.
    bits = 1 if text(contents.attributes.get("TELESCOP", "")) == "JWST" else -1
    return variable, lambda array: _Flagged(array, bits)


class _Deviations:
    """Infinite where an entry has no weight, and zero where its error is not known."""

    dtype = np.dtype(np.float32)

    def __init__(self, array: Stored, variable: Variable, power: int) -> None:
        self.array, self.shape, self._power = array, array.shape, power
        self._stated = variable.attributes

    def __getitem__(self, window: Slices) -> np.ndarray:
        stored, stated = load(self.array, window), self._stated
        values = stored * np.float64(stated.get("scale_factor", 1)) + stated.get("add_offset", 0)
        known = values >= 0
        for name in stated.keys() & {"_FillValue", "missing_value", "nodata"}:
            known &= ~holds(stored, float(np.ravel(stated[name])[0]))
        with np.errstate(all="ignore"):
            return np.where(known, values ** (1 / self._power), 0).astype(self.dtype)


class _Flagged:
    dtype = np.dtype(bool)

    def __init__(self, array: Stored, bits: int) -> None:
        self.array, self.shape, self._bits = array, array.shape, bits

    def __getitem__(self, window: Slices) -> np.ndarray:
        return np.nan_to_num(load(self.array, window)).astype(np.int64) & self._bits != 0
