"""A data set of GDAL as an array, and the tags that both its reader and its writer know."""

import re
from typing import Any

import numpy as np

from jaxtoss.io.cubes.gdal import gdal
from jaxtoss.io.windows import Slices, bounded

# The tags that may hold each field, by lower-case name. The first is the one written.
BAND_NUMBERS = {
    "wavelengths": ("wavelength", "central_wavelength", "center_wavelength", "wavelength_nm"),
    "fwhm": ("fwhm", "bandwidth"),
    "good_bands": ("bbl", "good_wavelengths"),
}


class Raster:
    """An open rasterio data set as an array of (height, width, bands)."""

    def __init__(self, dataset: Any) -> None:
        types = (name.replace("_int16", "64") for name in dataset.dtypes)
        self.dataset, self.dtype = dataset, np.result_type(*types)
        self.shape = (dataset.height, dataset.width, dataset.count)

    def __getitem__(self, window: Slices) -> np.ndarray:
        with gdal():
            place = self._place(window)
            if len(set(self.dataset.dtypes)) == 1:
                return self.dataset.read(**place).transpose(1, 2, 0)
            bands = [self.dataset.read(band, window=place["window"]) for band in place["indexes"]]
            return np.stack(bands, axis=2, dtype=self.dtype)

    def hidden(self, block: np.ndarray, window: Slices) -> np.ndarray:
        """True where GDAL's mask of each band hides an entry."""
        with gdal():
            return self.dataset.read_masks(**self._place(window)).transpose(1, 2, 0) == 0

    def __setitem__(self, window: Slices, block: np.ndarray) -> None:
        with gdal():
            self.dataset.write(block.transpose(2, 0, 1), **self._place(window))

    def _place(self, window: Slices) -> dict[str, Any]:
        *area, bands = ((part.start, part.stop) for part in bounded(window, self.shape))
        return {"indexes": [band + 1 for band in range(*bands)], "window": tuple(area)}


def still_true(xml: bytes) -> bytes:
    """A VRT or side file without what new values outdate: statistics, and the count of bits."""
    return re.sub(
        rb'(?s)<MDI key="(STATISTICS_|NBITS).*?</MDI>|<Histograms>.*?</Histograms>', b"", xml
    )


def lower(tags: dict[str, str]) -> dict[str, str]:
    """Tags by lower-case name."""
    return {key.lower(): value for key, value in tags.items()}
