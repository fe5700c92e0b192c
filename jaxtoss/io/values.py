"""Stored values: finding nodata among them, and fitting results into their type."""

import numpy as np
from numpy.typing import DTypeLike


def holds(block: np.ndarray, value: float | None) -> np.ndarray:
    """Where `block` equals `value`, which may be NaN or a float32 limit printed too short."""
    if value is None:
        return np.zeros(block.shape, bool)
    if np.isnan(value):
        return np.isnan(block)
    if block.dtype == np.float32 and abs(abs(value) / 3.4028235e38 - 1) < 1e-3:
        return block * np.sign(value, dtype=np.float32) > 3.399e38
    if block.dtype.kind in "iu" and abs(value) < 2**53 and float(value).is_integer():
        return block == int(value)  # A float would have the whole block converted.
    with np.errstate(over="ignore"):
        return block == float(value)


def fits(value: float, dtype: np.dtype) -> bool:
    """Whether `value` lies in the range of `dtype`."""
    if dtype.kind == "f":
        return not float(np.finfo(dtype).max) * (1 + 1e-7) < abs(value) < np.inf
    return dtype.kind == "b" or np.iinfo(dtype).min <= value <= np.iinfo(dtype).max


def cast(values: np.ndarray, dtype: DTypeLike, avoid: float | None = None) -> np.ndarray:
    """`values` in `dtype`, rounded and clipped to its range, and moved off the value `avoid`.

    >>> cast(np.array([-3.0, 1.6, 300.0]), np.uint8, avoid=0).tolist()
    [1, 2, 255]
    """
    dtype = np.dtype(dtype)
    if values.dtype == dtype and avoid is None:
        return values
    if dtype.kind == "f":
        limit = np.finfo(dtype).max
        if values.dtype.itemsize > dtype.itemsize or dtype.itemsize == 2:
            values = np.where(np.isinf(values), values, np.clip(values, -limit, limit))
        result = values.astype(dtype)
        if avoid is not None and abs(avoid) < float(limit):
            # The next float after zero is subnormal, and many programs read that as zero.
            beside = np.nextafter(dtype.type(avoid), limit) if avoid else np.finfo(dtype).tiny
            result[result == avoid] = beside
        return result
    result = _to_integers(values, dtype)
    if avoid is not None and (hit := holds(result, avoid)).any():
        low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
        upwards = ((values[hit] >= avoid) | (avoid == low)) & (avoid != high)
        result[hit] = np.where(upwards, int(avoid) + 1, int(avoid) - 1)
    return result


def recast(
    values: np.ndarray, dtype: DTypeLike, nodata: float | None, to: float | None
) -> np.ndarray:
    """`values` in `dtype`, with exactly those that held `nodata` at the value `to`.

    >>> recast(np.float32([-1e34]), np.float64, -1e34, -1e34).tolist()
    [-1e+34]
    """
    dtype = np.dtype(dtype)
    if to is None or not fits(to, dtype) or (values.dtype == dtype and nodata in (to,)):
        return cast(values, dtype)
    result = cast(values, dtype, avoid=to)
    with np.errstate(over="ignore"):
        result[holds(values, nodata)] = to
    return result


def _to_integers(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
    if values.dtype.kind == "b":
        return values.astype(dtype)
    if values.dtype.kind in "iu":
        own = np.iinfo(values.dtype)
        return np.clip(values, max(low, own.min), min(high, own.max)).astype(dtype)
    if np.isnan(values).any():
        raise ValueError(f"NaN cannot be stored as {dtype}; choose a floating-point type")
    rounded = np.rint(values, dtype=np.result_type(values.dtype, dtype, np.float32))
    # The largest 64-bit integers round up as floats, and would wrap.
    ceiling = np.nextafter(float(high), 0) if dtype.itemsize == 8 else high
    return np.clip(rounded, low, ceiling, out=rounded).astype(dtype)
