"""`Check`: what the self-check found, as arrays and in words."""

import equinox as eqx
import numpy as np
from jax import Array
from jaxtyping import Bool, Float


class Check(eqx.Module):
    """What `restore` found when it looked at what it had removed. It is data, also under `jit`.

    >>> no = np.zeros(3, bool)
    >>> Check(np.zeros((2, 2), bool), no, no, ~no, no, np.zeros((2, 2))).describe()
    ['the noise level is over twice what the data shows in bands 0-2']
    """

    structure: Bool[Array, "height width"]
    """Where it held the scene's structure."""
    shifted: Bool[Array, " bands"]
    """The bands whose mean it moved."""
    outliers: Bool[Array, " bands"]
    """The bands in which it held implausibly many outliers."""
    overstated: Bool[Array, " bands"]
    """The bands whose noise level is more than twice what the data shows."""
    roughened: Bool[Array, " bands"]
    """The bands whose input does not follow their estimate, and which were left as they were."""
    returned: Float[Array, "height width"]
    """The largest share that any band of a pixel got back, shifts and outliers aside."""
    understated: Bool[Array, " bands"] = eqx.field(default=None)
    """The bands whose noise level is less than half of what the data shows."""
    invented: Bool[Array, " bands"] = eqx.field(default=None)
    """The bands that had stripes taken from them which their neighbouring pixels do not show."""
    faint: Bool[Array, "height width"] = eqx.field(default=None)
    """Where a faint, extended source lost over a twentieth of its flux."""

    def __post_init__(self) -> None:
        shapes = {"understated": self.shifted, "invented": self.shifted, "faint": self.structure}
        for name, like in shapes.items():
            if getattr(self, name) is None:
                setattr(self, name, like & False)

    @property
    def passed(self) -> Bool[Array, ""]:
        """Whether nothing was found."""
        law = self.overstated | self.understated | self.roughened
        in_bands = law | self.shifted | self.outliers | self.invented
        in_pixels = (self.structure | self.faint).reshape(*in_bands.shape[:-1], -1)
        return ~(in_pixels.any(axis=-1) | in_bands.any(axis=-1))

    def describe(self, bands: np.ndarray | None = None) -> list[str]:
        """Each finding in words, outside `jit`. `bands` are the numbers to call the bands by."""
        numbers = np.arange(len(self.shifted)) if bands is None else np.asarray(bands)
        said = []
        if (structure := np.asarray(self.structure)).any():
            said.append(f"what was removed shows the scene in {place_in_words(structure)}")
        for flags, finding in (
            (self.shifted, "the mean moved"),
            (self.outliers, "implausibly many entries were taken for outliers"),
            (self.invented, "stripes were found that the neighbouring pixels do not show,"),
            (self.overstated, "the noise level is over twice what the data shows"),
            (self.understated, "the noise level is under half of what the data shows"),
            (self.roughened, "the result was rougher than the input, or unlike it,"),
        ):
            if np.any(flags):
                said.append(f"{finding} in {bands_in_words(numbers[np.asarray(flags)])}")
        if (faint := np.asarray(self.faint)).any():
            said.append(f"a faint source lost flux in {place_in_words(faint)}; sum the input there")
        return said


def place_in_words(pixels: np.ndarray) -> str:
    """How many of a mask's pixels are set, and the box that holds them."""
    ends = [f"{along.min()}-{along.max()}" for along in np.nonzero(np.atleast_1d(pixels))]
    box = "rows {}, columns {}".format(*ends) if len(ends) == 2 else f"[{', '.join(ends)}]"
    return f"{np.count_nonzero(pixels):,} pixels within {box}"


def bands_in_words(numbers: np.ndarray) -> str:
    """Ascending band numbers as runs, the first few of them."""
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    names = [f"{run[0]}-{run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs]
    return f"band{'s' * (len(numbers) > 1)} {', '.join(names[:6])}{', ...' * (len(names) > 6)}"
