import itertools

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxtoss.tiling.grid import FADE, OVERLAP, Joiner, spans


def joined(shape, tile, solve):
    joiner, result = Joiner(), np.zeros((*shape, 1))
    places = itertools.product(spans(shape[0], tile[0]), spans(shape[1], tile[1]))
    for index, (row, column) in enumerate(places):
        result[row.finished, column.finished] += joiner.add(solve(index, row, column), row, column)
    return result


@given(st.tuples(*[st.integers(1, 300)] * 2), st.tuples(*[st.integers(48, 130)] * 2))
def test_every_pixel_is_written_once_and_no_tile_edge_is_used(shape, tile):
    image, margin = np.random.default_rng(0).random((*shape, 1)), (OVERLAP - FADE) // 2

    def spoil_inner_edges(index, row, column):
        part = image[row.read, column.read].copy()
        assert part.shape[:2] == tuple(map(min, shape, tile))
        for view, span in ((part, row), (part.swapaxes(0, 1), column)):
            view[: margin * span.fades_in] = view[len(view) - margin * span.fades_out :] = np.nan
        return part

    np.testing.assert_allclose(joined(shape, tile, spoil_inner_edges), image)


def test_tiles_that_disagree_meet_without_a_step():
    result = joined((100, 100), (64, 64), lambda index, *_: np.full((64, 64, 1), index % 3 / 2))
    assert np.ptp(result) == 1
    assert max(np.abs(np.diff(result, axis=axis)).max() for axis in (0, 1)) <= 1.001 / FADE
