import jax
import numpy as np
import pytest

from jaxtoss import Restoration
from jaxtoss.tiling.padding import on_fixed_shape


@pytest.mark.parametrize(
    ("size", "solved"),
    [((70, 90), (100, 100)), ((100, 64), (100, 100)), ((63, 90), (63, 90)), ((70, 101), (70, 101))],
)
def test_a_cube_is_padded_with_missing_pixels_and_cropped_again(size, solved):
    cube, seen = np.random.default_rng(0).random((*size, 3), np.float32), []

    def double(padded, mask, factor):
        seen.append(mask)
        ends = {"status": np.int32(0), "steps": np.int32(1), "history": np.zeros(1)}
        return jax.device_put(
            Restoration(clean=factor * padded, removed=padded, basis=np.eye(3), **ends)
        )

    result = on_fixed_shape(double, 100)(cube, mask=cube > 0.1, factor=2)
    assert seen[0].shape == (*solved, 3) and seen[0].sum() == (cube > 0.1).sum()
    np.testing.assert_array_equal(result.clean, 2 * cube)
    assert result.basis.shape == (3, 3)
