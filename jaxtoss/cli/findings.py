"""What `restore` found, in a user's terms: for the warnings, the summary line and the report."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxtoss import tiling
from jaxtoss.hsi.auto import Noise
from jaxtoss.hsi.auto.solve.findings import bands_in_words, place_in_words
from jaxtoss.tiling.summary import check_warnings

# Stripes below this share of the noise are not worth a word.
_FAINT = 0.1
# A rounding error of this share of what was removed puts a quarter of the noise's variance back.
_UNDONE = 0.5
# In counts. Less than this is float32's own error on 16-bit values that the solver left alone.
_LEAST_ROUNDING = 0.01


def warnings(summary: tiling.Summary, scene: tiling.Scene, dtype: np.dtype) -> list[str]:
    """The constant regions, the check's findings and the harm of rounding, a line each."""

    said, numbers = [], np.flatnonzero(scene.survey.fitted)
    if summary.regions is not None and summary.regions.pixels.any():
        regions = summary.regions
        value = "" if regions.least < regions.greatest else f" at {regions.least:g}"
        said.append(
            f"{place_in_words(regions.pixels)} are constant{value} in "
            f"{bands_in_words(numbers[regions.bands])}, and were left as they are"
        )
    said += check_warnings(summary.check, numbers)
    return said + _rounding(summary, scene.survey.counts[numbers], dtype)


def companion_names(scene: tiling.Scene) -> dict[str, str]:
    """The file's own "errors" and "flagged" entries, by the names of their arrays."""
    found = {kind: getattr(scene.reader, kind, None) for kind in ("errors", "flagged")}
    return {kind: companion.name for kind, companion in found.items() if companion}


def companions(scene: tiling.Scene, summary: tiling.Summary) -> list[str]:
    """What became of them."""
    names, said = companion_names(scene), []
    if "errors" in names and (factors := _calibration(summary)).size:
        said.append(
            f"the variance from {names['errors']} is used as weights; "
            f"the noise is {np.median(factors):.3g} times what it states"
        )
    elif "errors" in names:
        said.append(
            f"the variance from {names['errors']} is not used: the values are counts, which tell "
            "their own, or it states none"
        )
    if "flagged" in names:
        said.append(f"the entries that {names['flagged']} flags are used as a mask of gaps")
    return said


def _calibration(summary: tiling.Summary) -> np.ndarray:
    """In the bands in which the file's errors were weights."""
    factors = np.asarray(getattr(summary.fit, "calibration", None), float).ravel()
    return factors[factors > 0]


def _rounding(summary: tiling.Summary, counts: np.ndarray, dtype: np.dtype) -> list[str]:
    """A line if rounding undoes the work. `counts` are the fitted bands' observed entries."""
    if summary.rounding_energy is None:
        return []
    error = np.sqrt(summary.rounding_energy / np.maximum(counts, 1))
    undone = (error > np.maximum(_UNDONE * summary.removed_rms, _LEAST_ROUNDING)) & (counts > 0)
    if not undone.any():
        return []
    return [
        f"rounding to {dtype} undoes much of the work in {undone.sum()} of {len(undone)} bands: "
        f"it adds an error of {np.median(error[undone]):.2g} where "
        f"{np.median(summary.removed_rms[undone]):.2g} was removed; --dtype float32 avoids that"
    ]


def repairs_in_words(counts: dict[str, int]) -> str:
    """How many entries each kind of repair changed."""
    said = [f"{kind} {count:,}" for kind, count in counts.items() if count]
    return f"repaired entries ({', '.join(said)})" if said else "no repairs"


def law_in_words(noise: Noise) -> list[str]:
    """The parts of the law that are switched on, each by its median over the bands."""
    varies = np.asarray(noise.sigma) > 0
    said = []
    for name, values in (("gain", noise.gain), ("speckle", noise.speckle)):
        if varies.any() and (typical := np.median(np.asarray(values)[varies])) > 0:
            said.append(f"{name} {typical:.3g}")
    if said:
        said.insert(0, f"read noise {np.median(np.asarray(noise.read_noise)[varies]):.3g}")
    if np.any(noise.band_correlation):
        said.append(f"correlated over {noise.band_correlation_length:.1f} bands")
    if np.any(noise.pixel_correlation):
        said.append("correlated over {:.1f}x{:.1f} pixels".format(*noise.pixel_correlation_length))
    if np.any(noise.repeats):
        said.append("{:.0%} of rows and {:.0%} of columns repeated".format(*noise.repeats))
    stripes = noise.stripes
    striped = (stripes.offset > _FAINT * noise.sigma).any(axis=1) | (stripes.shared_gain > 0)
    return said + [
        f"{axis} stripes" for axis, on in zip(("column", "row"), striped, strict=True) if on
    ]


def law_by_band(noise: Noise) -> dict[str, ArrayLike]:
    """The columns that the law adds to the report's table."""
    stripes = noise.stripes
    return {
        "read_noise": noise.read_noise,
        "gain": noise.gain,
        "speckle": noise.speckle,
        "dark": noise.dark,
        "column_offset": stripes.offset[0],
        "column_gain": stripes.gain[0],
        "row_offset": stripes.offset[1],
        "row_gain": stripes.gain[1],
        "partial_stripes": stripes.partial,
        "trust": noise.trust,
    }


def for_report(summary: tiling.Summary, fitted: np.ndarray) -> dict[str, Any]:
    """The fields of the report's summary that are not by band."""
    fields: dict[str, Any] = {}
    if (noise := summary.noise) is not None:
        fields["law"] = law_in_words(noise)
        for name in ("band_correlation", "pixel_correlation"):
            fields |= {key: getattr(noise, key) for key in (name, f"{name}_length")}
        fields |= {"shared_gain": noise.stripes.shared_gain, "repeats": noise.repeats}
    if summary.regions is not None:
        fields["constant_pixels"] = np.count_nonzero(summary.regions.pixels)
    if (check := summary.check) is not None:
        numbers = np.flatnonzero(fitted)
        fields["check"] = {
            "passed": bool(check.passed),
            "findings": check.describe(numbers),
            "structure_pixels": np.count_nonzero(check.structure),
            "faint_pixels": np.count_nonzero(check.faint),
            **{name: numbers[flags] for name, flags in vars(check).items() if flags.ndim == 1},
        }
    return fields
