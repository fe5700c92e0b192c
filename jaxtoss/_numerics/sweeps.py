"""Passes over a large array that stay in the processor's cache, and skip what needs no work.

XLA fuses the operations of a pass by itself, so for JAX arrays these are plain calls.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxtoss._host.threads import side_by_side
from jaxtoss._numerics.linalg import window_sum
from jaxtoss._numerics.namespace import Tensor, namespace

# A few float32 arrays of this size fit a core's cache, and each call still outlasts Python's part.
_STRIP_ENTRIES = 150_000
# A strip has this many rows for each that it borrows from either side.
_ROWS_A_BORROWED = 8
# In bytes: that of XLA's buffers on a CPU.
_ALIGNMENT = 64


def sweep(
    function: Callable[..., tuple[Any, Any]],
    *arrays: Any,
    reach: int | None = None,
    rows: int = 0,
    entries: int = _STRIP_ENTRIES,
) -> tuple[Any, Any]:
    """`function(*strips)` over all the rows of some pytrees. It returns (maps, sums).

    The maps have a strip's rows and are joined; the sums are added up. With a `reach`, a strip has
    so many more rows on either side, and `function` first gets the slice of those that it answers
    for. A strip has about so many `entries`, and an even number of at least `rows` rows.

    >>> twice, total = sweep(lambda x: (2 * x, x.sum()), np.ones((500_000, 1)))
    >>> twice.shape, float(total)
    ((500000, 1), 500000.0)
    """
    leaves, tree = jax.tree.flatten(arrays)
    height, widest = len(leaves[0]), max(x[0].size for x in leaves)
    with_core, reach = reach is not None, reach or 0
    step = max(entries // widest, _ROWS_A_BORROWED * reach, rows, 1)
    step += step % 2
    if namespace(*leaves) is not np or step >= height:
        return function(*[slice(None)] * with_core, *arrays)
    whole: dict[int, np.ndarray] = {}

    def one(top: int) -> tuple[Any, Any]:
        first, last = max(top - reach, 0), min(top + step, height)
        strips = jax.tree.unflatten(tree, [x[first : last + reach] for x in leaves])
        maps, sums = function(*[slice(top - first, last - first)] * with_core, *strips)
        parts, layout = jax.tree.flatten(maps)
        for place, part in enumerate(parts):
            if place not in whole:
                whole.setdefault(place, _aligned((height, *part.shape[1:]), part.dtype))
            whole[place][top:last] = part
        return layout, sums

    results = side_by_side(one, range(0, height, step))
    layout, total = next(results)
    for _, sums in results:
        total = jax.tree.map(np.add, total, sums)
    return jax.tree.unflatten(layout, [whole[place] for place in range(len(whole))]), total


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """`np.empty`, where JAX can take it over without a copy."""
    size = math.prod(shape) * dtype.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    return memory[-memory.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)


def near(flags: Tensor, reach: int, function: Callable[..., Tensor], *images: Tensor) -> Tensor:
    """`function(*images)`, which is zero except within `reach` columns of the cube of `flags`.

    Its own windows must not reach further than that.

    >>> x = np.float32([[[0], [0], [0], [7]]])
    >>> near(x > 0, 0, lambda part: 2 * part, x).ravel().tolist()
    [0.0, 0.0, 0.0, 14.0]
    """
    if namespace(flags, *images) is not np:
        return function(*images)
    columns = flags.any(axis=0).any(axis=1).astype(np.uint8)
    kept, read = (window_sum(columns, (1,) * (2 * n + 1), (0,)) > 0 for n in (reach, 2 * reach))
    if read.all():
        return function(*images)
    read[0] = True  # Even with no flag, one column gives the result's type.
    part = function(*(x[:, read] for x in images))
    result = np.zeros((len(part), len(read), *part.shape[2:]), part.dtype)
    result[:, kept] = part[:, kept[read]]
    return result
