"""What the solves of a cube's tiles found, gathered on the host for the whole cube."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxtoss._numerics.namespace import compact
from jaxtoss.hsi.auto import Check, Fit, Noise
from jaxtoss.hsi.auto.grid import Tile

REPAIR_KINDS = ("gap filled", "impulse", "dead line", "stripe")
"""What the values from 1 on mean in a cube of repairs."""

# The names of a tile's findings.
_CHECK, RANK = "check_", "rank"
SCREE = "scree"
"""The eigenvalues, and after them the noise's edge."""
SUMMED = "sum_"
"""It starts the names of those that add up over the tiles."""
ROUNDING = f"{SUMMED}rounding"
"""The sum of the squares of each band's rounding errors."""
REPAIRS = f"{SUMMED}repairs"
"""How many entries each of `REPAIR_KINDS` has."""
MOMENTS = f"{SUMMED}moments"
"""Σ x xᵀ over the pixels, where x is the restored spectrum with a 1 before it."""


@dataclasses.dataclass
class Regions:
    """The constant regions that were left as they were."""

    pixels: np.ndarray
    """(height, width): where any band is in one."""
    bands: np.ndarray
    least: float = np.inf
    greatest: float = -np.inf


@dataclasses.dataclass
class Summary:
    """What a restoration did. Per-band arrays cover the fitted bands only."""

    tiles: int
    status: int = 0
    """The worst `Status` of the solves."""
    steps: int = 0
    noise: Noise | None = None
    rank: int | None = None
    removed_rms: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(()))
    check: Check | None = None
    """The tiles' `Check`, as one for the whole cube."""
    regions: Regions | None = None
    rounding_energy: np.ndarray | None = None
    """For an integer output, the sum of the squares of what rounding changed."""
    repairs: dict[str, int] | None = None
    """How many entries were repaired, by kind: "gap filled", "impulse", "dead line", "stripe"."""
    fit: Fit | None = None
    """The `Fit` under which `jaxtoss.restore` solved the tiles. It has all the bands."""
    eigenvalues: np.ndarray | None = None
    noise_edge: float = 0.0
    """These two are as in a `Restoration`."""
    moments: np.ndarray | None = None
    """The `MOMENTS` of the restored spectra, if they were asked for."""

    @property
    def impulse_density(self) -> np.ndarray:
        """That of `noise`, summed on the host, where nothing needs compiling."""
        if self.noise is None:
            raise ValueError("this method estimates no noise")
        return np.asarray(self.noise.impulses).sum(axis=-1)

    def record(self, result: Any) -> None:
        """Take in one solve's diagnostics, and the model of the first."""
        self.status = max(self.status, int(result.status))
        self.steps = max(self.steps, int(result.steps))
        if self.noise is None and result.noise is not None:
            self.noise = jax.device_get(result.noise)
        if self.rank is None and result.rank is not None:
            self.rank = int(result.rank)


class Findings(NamedTuple):
    """What one solve found, on the host. `Summary.record` takes it as it does a result."""

    status: int
    steps: int
    arrays: dict[str, np.ndarray]
    """By band, or of the tile's core: the check's parts, the constant regions and the sums."""
    noise: Noise | None = None
    rank: int | None = None

    @property
    def check(self) -> Check | None:
        """The `Check` of the tile's core, or None."""
        arrays: dict[str, Any] = self.arrays
        parts = {n.removeprefix(_CHECK): p for n, p in arrays.items() if n.startswith(_CHECK)}
        return Check(**parts) if parts else None

    @classmethod
    def of(cls, result: Any, tile: Tile | None, with_model: bool) -> "Findings":
        """Those of a `Restoration`; of a sample, which is no `tile`, only how it ended."""
        arrays = {}
        if tile and (check := getattr(result, "check", None)) is not None:
            for name, part in vars(check).items():
                arrays[_CHECK + name] = np.array(
                    np.asarray(part)[tile.inner if part.ndim == 2 else ()]
                )
        if tile and (constant := getattr(result, "constant", None)) is not None:
            arrays["constant_bands"] = np.zeros(constant.shape[2], bool)
            if compact(constant := np.asarray(constant)[tile.inner]).any():
                values = np.asarray(result.clean)[tile.inner][constant]
                arrays["constant_range"] = np.array([values.min(), values.max()])
                arrays["constant_bands"] = constant.any(axis=(0, 1))
                arrays["constant_pixels"] = constant.any(axis=2)
        ended = cls(int(result.status), int(result.steps), arrays)
        if not with_model:
            return ended
        noise, rank = jax.device_get((result.noise, result.rank))
        return ended._replace(noise=noise, rank=rank)


def check_warnings(check: Check | None, numbers: np.ndarray | None = None) -> list[str]:
    """A line if a `Check` found anything. `numbers` are those to call its bands by."""
    if check is None or not (findings := check.describe(numbers)):
        return []
    # Noise that stayed in, and flux that is lost, have no remedy.
    remedied = check.structure, check.shifted, check.outliers, check.overstated, check.roughened
    backed_off = any(np.any(flags) for flags in (*remedied, check.invented))
    return [f"{'backed off towards the input, since ' * backed_off}{'; '.join(findings)}"]


def gather(summary: Summary, findings: Findings, tile: Tile, size: tuple[int, ...]) -> None:
    """Take in the findings of one `tile` of an image of `size`, in any order.

    The maps are written only where something was found, so their other pages take no memory.
    """
    summary.record(findings)
    arrays = findings.arrays
    if RANK in arrays:
        summary.rank = max(summary.rank or 0, int(arrays[RANK]))
    if SCREE in arrays:
        known = 0 if summary.eigenvalues is None else summary.eigenvalues
        summary.eigenvalues = np.maximum(known, arrays[SCREE][:-1])
        summary.noise_edge = max(summary.noise_edge, float(arrays[SCREE][-1]))
    if (check := findings.check) is not None:
        if summary.check is None:
            summary.check = jax.tree.map(
                lambda part: np.zeros(size if part.ndim == 2 else part.shape, part.dtype), check
            )
        for name, part in vars(check).items():
            if part.any():
                whole = getattr(summary.check, name)[tile.core if part.ndim == 2 else ...]
                np.maximum(whole, part, out=whole)
    if (bands := arrays.get("constant_bands")) is not None:
        regions = summary.regions or Regions(np.zeros(size, bool), np.zeros_like(bands))
        summary.regions = regions
        if bands.any():
            least, greatest = arrays["constant_range"].tolist()
            regions.pixels[tile.core] = arrays["constant_pixels"]
            regions.bands |= bands
            regions.least = min(regions.least, least)
            regions.greatest = max(regions.greatest, greatest)
