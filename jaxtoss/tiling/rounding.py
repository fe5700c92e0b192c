"""Rounding a restored tile to integers without losing its counts.

Entry by entry, a rate of 0.05 photons a pixel would become zero everywhere. In such bands the
running sum is rounded instead, along a curve that fills one neighbourhood before the next.
"""

import functools

import numpy as np

from jaxtoss._numerics.namespace import compact
from jaxtoss.io.values import cast
from jaxtoss.io.windows import strips

# A slab of this size stays in the processor's cache for all that is done with it.
_SLAB_ENTRIES = 1 << 17
# Plain rounding may move a band's total by this share, which is below any calibration's error.
_TOTAL_SHARE = 1e-3
# Below this mean the values are single events, and their total is kept to the count.
_FEW_COUNTS = 4
# Local totals are judged on runs of this many pixels: enough to tell a bias from chance.
_RUN = 256
# A run is biased if its total moves by this share, and by this many standard errors. Chance does
# that once in 10^9 runs.
_RUN_SHARE, _RUN_ERRORS = 0.01, 6
# Bands start their sums this far apart, or those of one rate would count in the same pixels.
_GOLDEN = (5**0.5 - 1) / 2
# Bands are carried together, since one alone would use a sixteenth of each cache line fetched.
_BANDS_AT_ONCE = 16


def round_keeping_totals(
    values: np.ndarray, dtype: np.dtype, skipped: np.ndarray, nodata: float | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Finite `values` of (height, width, bands) as integers, and each band's squared error.

    Each goes to the integer below or above it, within the type's range and off `nodata`. The
    `skipped` entries, which the caller will overwrite, count towards no total and no error.

    >>> rates, none = np.full((10, 10, 1), 0.05), np.zeros((10, 10, 1), bool)
    >>> int(round_keeping_totals(rates, np.dtype("u2"), none)[0].sum())
    5
    """
    height, width, bands = values.shape
    result, skips = np.empty(values.shape, dtype), compact(skipped).any()
    sums, biased = np.zeros((3, bands)), np.zeros(bands, bool)
    for rows, *_ in strips(values.shape, max(_SLAB_ENTRIES, _RUN * bands), whole=2):
        slab = np.where(skipped[rows], 0, values[rows]) if skips else values[rows]
        drift, energy, total = runs = _run_sums(slab, _to_nearest(slab, result[rows], nodata))
        beyond_chance = drift**2 > _RUN_ERRORS**2 * energy
        biased |= (beyond_chance & (abs(drift) > _RUN_SHARE * abs(total))).any(axis=0)
        sums += runs.sum(axis=1)
    drift, energy, total = sums
    pixels = height * width - (skipped.sum(axis=(0, 1)) if skips else 0)
    allowed = np.where(abs(total) < _FEW_COUNTS * pixels, 0, _TOTAL_SHARE * abs(total))
    needy = np.flatnonzero(biased | (abs(drift) > np.maximum(allowed, 1)))
    for start in range(0, len(needy), _BANDS_AT_ONCE):
        group, order = needy[start : start + _BANDS_AT_ONCE], _hilbert_order(height, width)
        planes = _planes(values, group)
        if skips:
            planes[_planes(skipped, group)] = 0
        rounded = np.empty(planes.shape, dtype)
        for band, exact, whole in zip(group, planes, rounded, strict=True):
            energy[band] = _carry(exact, whole, order, (0.5 + band * _GOLDEN) % 1, nodata)
        result.reshape(-1, bands)[:, group] = rounded.T
    return result, energy


def _to_nearest(values: np.ndarray, out: np.ndarray, nodata: float | None) -> np.ndarray:
    """Round into `out`, and return the error."""
    nearest, limits = np.rint(values), np.iinfo(out.dtype)
    low, high = float(nearest.min()), float(nearest.max())
    on_nodata = nodata is not None and low <= nodata <= high and (nearest == nodata).any()
    if on_nodata or low < limits.min or high > limits.max:
        out[...] = cast(values, out.dtype, avoid=nodata)
        return _error(values, out)
    out[...] = nearest  # The usual case, in half the passes.
    return np.subtract(values, nearest, out=nearest)


def _error(values: np.ndarray, rounded: np.ndarray) -> np.ndarray:
    """What rounding took off. A whole count or more is clipping, which no neighbour makes up."""
    error = values - rounded.astype(np.result_type(values, np.float32))
    if error.max() >= 1 or error.min() <= -1:
        error[abs(error) >= 1] = 0
    return error


def _run_sums(values: np.ndarray, error: np.ndarray) -> np.ndarray:
    """(3, runs, bands): the sums of the error, of its square and of the values."""
    bands = values.shape[2]
    values, error = values.reshape(-1, bands), error.reshape(-1, bands)
    whole, parts = len(values) // _RUN * _RUN, []
    for span, length in ((slice(whole), _RUN), (slice(whole, None), len(values) - whole)):
        if length:
            e, v = (array[span].reshape(-1, length, bands) for array in (error, values))
            parts.append(
                [np.einsum("rpb->rb", e), np.einsum("rpb,rpb->rb", e, e), np.einsum("rpb->rb", v)]
            )
    return np.concatenate(parts, axis=1, dtype=float)


def _planes(cube: np.ndarray, bands: np.ndarray) -> np.ndarray:
    """A copy of these bands, as (bands, pixels)."""
    return np.ascontiguousarray(np.moveaxis(cube[..., bands], 2, 0)).reshape(len(bands), -1)


def _carry(
    values: np.ndarray, rounded: np.ndarray, order: np.ndarray, phase: float, nodata: float | None
) -> float:
    """Round the running sum of one band into `rounded`, and return the squared error."""
    error, limits = _to_nearest(values, rounded, nodata), np.iinfo(rounded.dtype)
    above = error < 0
    free = (above & (rounded > limits.min)) | ((error > 0) & (rounded < limits.max))
    if nodata is not None:
        below = rounded - above  # It wraps only where the entry is not free.
        free &= (below != nodata) & (below + 1 != nodata)
    shares = ((error + above) * free).take(order).astype(float)
    # What an entry with no choice owes, such as -0.1 in an unsigned type, is shared by the others.
    if owed := np.sum(error * ~free, dtype=float):
        room = (shares > 0) - shares if owed > 0 else shares
        shares += room * np.clip(owed / (room.sum() or 1), -1, 1)
    counts = np.floor(np.cumsum(shares) + phase)
    up = np.empty(len(values), bool)
    up[order] = np.diff(counts, prepend=0) > 0
    up, above = up & free, above & free
    rounded[...] = rounded - above + up
    error += above.astype(error.dtype) - up
    return float(np.sum(error * error, dtype=float))


@functools.lru_cache(maxsize=4)  # The cores of a grid have at most four shapes.
def _hilbert_order(height: int, width: int) -> np.ndarray:
    """The pixels along Hilbert's curve. Row by row, an even rate would come out as stripes."""
    y, x = np.indices((height, width), np.int32).reshape(2, -1)
    distance = np.zeros(height * width, np.int64)
    for level in reversed(range((max(height, width) - 1).bit_length())):
        right, down = (x >> level) & 1, (y >> level) & 1
        distance = 4 * distance + ((3 * right) ^ down)
        mirror = -(right & ~down)
        swap = (x ^ y) & (down - 1)
        x, y = x ^ mirror ^ swap, y ^ mirror ^ swap
    return np.argsort(distance)
