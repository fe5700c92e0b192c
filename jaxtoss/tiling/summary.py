"""What the solves of a cube's tiles found, gathered on the host for the whole cube."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxtoss.tiling.grid import Tile

_CHECK = "check_"
ROUNDING = "rounding_energy"
"""Among a tile's findings: the sum of the squares of each band's rounding errors."""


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
    noise: Any = None
    rank: int | None = None
    removed_rms: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(()))
    check: Any = None
    """The tiles' `Check`, as one for the whole cube."""
    regions: Regions | None = None
    rounding_energy: np.ndarray | None = None
    """For an integer output, the sum of the squares of what rounding changed."""

    @property
    def impulse_density(self) -> np.ndarray:
        """That of `noise`, summed on the host, where nothing needs compiling."""
        return np.asarray(self.noise.impulses).sum(axis=-1)

    def record(self, result: Any) -> None:
        """Take in one solve's diagnostics, and the model of the first."""
        self.status = max(self.status, int(result.status))
        self.steps = max(self.steps, int(result.steps))
        if self.noise is None and result.noise is not None:
            import jax

            self.noise = jax.device_get(result.noise)
        if self.rank is None and result.rank is not None:
            self.rank = int(result.rank)


class Findings(NamedTuple):
    """What one solve found, on the host. `Summary.record` takes it as it does a result."""

    status: int
    steps: int
    arrays: dict[str, np.ndarray]
    """By band, or of the tile's core: the parts of the check and of the constant regions."""
    noise: Any = None
    rank: int | None = None

    @classmethod
    def of(cls, result: Any, tile: Tile | None, with_model: bool) -> "Findings":
        """Those of a `Restoration`; of a sample, which is no `tile`, only how it ended."""
        import jax

        from jaxtoss._numerics.arrays import peek

        arrays = {}
        if tile and (check := getattr(result, "check", None)) is not None:
            for name, part in vars(check).items():
                arrays[_CHECK + name] = np.array(
                    np.asarray(part)[tile.inner if part.ndim == 2 else ()]
                )
        if tile and (constant := getattr(result, "constant", None)) is not None:
            arrays["constant_bands"] = np.zeros(constant.shape[2], bool)
            # Reduced where it lies, since nearly always there is nothing to copy.
            if peek(_any, constant) and (constant := np.asarray(constant)[tile.inner]).any():
                values = np.asarray(result.clean)[tile.inner][constant]
                arrays["constant_range"] = np.array([values.min(), values.max()])
                arrays["constant_bands"] = constant.any(axis=(0, 1))
                arrays["constant_pixels"] = constant.any(axis=2)
        ended = cls(int(result.status), int(result.steps), arrays)
        if not with_model:
            return ended
        noise, rank = jax.device_get((result.noise, result.rank))
        return ended._replace(noise=noise, rank=rank)


def _any(xp: Any, flags: Any) -> Any:
    return xp.any(flags)


def gather(summary: Summary, findings: Findings, tile: Tile, size: tuple[int, ...]) -> None:
    """Take in the findings of one `tile` of an image of `size`, in any order.

    The maps are written only where something was found, so their other pages take no memory.
    """
    summary.record(findings)
    arrays = findings.arrays
    if (squares := arrays.get(ROUNDING)) is not None:
        earlier = summary.rounding_energy
        summary.rounding_energy = squares if earlier is None else earlier + squares
    check = {n.removeprefix(_CHECK): part for n, part in arrays.items() if n.startswith(_CHECK)}
    if check and summary.check is None:
        from jaxtoss.hsi.auto import Check

        blank = {n: np.zeros(size if p.ndim == 2 else p.shape, p.dtype) for n, p in check.items()}
        summary.check = Check(**blank)  # pyright: ignore[reportArgumentType]
    for name, part in check.items():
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
            regions.least, regions.greatest = (
                min(regions.least, least),
                max(regions.greatest, greatest),
            )
