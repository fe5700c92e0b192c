import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxtoss.hsi.auto.grid import HALO, spans
from jaxtoss.tiling.sampling import choose_samples


@pytest.mark.parametrize("side", [32, 33, 48, 101, 216])
def test_cores_are_regular_cover_the_axis_once_and_keep_a_halo(side):
    for length in range(1, 1500):
        found, axis = spans(length, side), np.arange(length)
        assert np.array_equal(np.concatenate([axis[s.read][s.inner] for s in found]), axis)
        assert {len(axis[s.read]) for s in found} == {min(side, length)}
        assert len({len(axis[s.core]) for s in found[:-1]}) <= 1
        for span in found:
            assert span.core.stop > span.core.start
            assert span.read.start <= max(0, span.core.start - HALO)
            assert span.read.stop >= min(length, span.core.stop + HALO)


@settings(max_examples=100)
@given(st.tuples(*[st.integers(100, 900)] * 2), st.integers(1, 5), st.floats(0.001, 1))
def test_samples_have_the_tiles_shape_and_find_the_data(size, count, share):
    covered = np.zeros(size, bool)
    covered[:, : int(share * size[1]) + 1] = True
    samples = choose_samples(size, (80, 100), count, lambda a: [covered[w].mean() for w in a])
    assert 1 <= len(samples) <= count
    for sample in samples:
        mosaic = np.hstack([covered[window] for window in sample.windows])
        assert mosaic.shape == (80, 100) and mosaic.mean() >= share / 4
        assert len({(rows.start, columns.start) for rows, columns in sample.windows}) == 3
