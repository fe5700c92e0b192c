"""What the solves of a cube's tiles found, gathered on the host for the whole cube."""

import dataclasses
from typing import Any

import numpy as np

from jaxtoss.tiling.grid import Span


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


def record_findings(summary: Summary, result: Any, tile: tuple[Span, Span], size: tuple) -> None:
    """Take in the check and the regions of the `tile` (row, column) of an image of `size`."""
    inner, used = tuple(span.inner for span in tile), tuple(span.used for span in tile)
    if (check := getattr(result, "check", None)) is not None:
        parts = {name: np.asarray(part) for name, part in vars(check).items()}
        if summary.check is None:
            blank = {
                n: np.zeros(size if p.ndim == 2 else p.shape, p.dtype) for n, p in parts.items()
            }
            summary.check = type(check)(**blank)
        for name, part in parts.items():
            whole = getattr(summary.check, name)
            whole, part = (whole[used], part[inner]) if part.ndim == 2 else (whole, part)
            np.maximum(whole, part, out=whole)
    if (constant := getattr(result, "constant", None)) is not None:
        constant = np.asarray(constant)[inner]
        regions = summary.regions or Regions(
            np.zeros(size, bool), np.zeros(constant.shape[2], bool)
        )
        summary.regions = regions
        if constant.any():
            values = np.asarray(result.clean)[inner][constant]
            regions.pixels[used] |= constant.any(axis=2)
            regions.bands |= constant.any(axis=(0, 1))
            regions.least = min(regions.least, float(values.min()))
            regions.greatest = max(regions.greatest, float(values.max()))
