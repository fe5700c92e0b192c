"""`restore`'s standard errors hold the truth."""

import numpy as np
import pytest

from jaxtoss import restore
from tests.hsi.auto.scenes import (
    DIM,
    NORMAL,
    SHAPE,
    UNIFORM,
    shot,
)


@pytest.mark.parametrize("kind", ["white", "shot", "gaps"])
def test_error_bars_hold_the_truth(kind):
    noisy = shot(DIM, 100, 2) if kind == "shot" else DIM + np.float32(0.05) * NORMAL
    where = np.ones(SHAPE, bool)
    if kind == "gaps":
        where = UNIFORM < 0.2
        where[10:16, 10:16] = True
        noisy = np.where(where, np.nan, noisy)
    result = restore(1000 * noisy, uncertainty=True)
    errors, bars = (
        np.abs(result.clean / 1000 - DIM)[where],
        np.asarray(result.uncertainty)[where] / 1000,
    )
    assert 0.8 < np.mean(errors < 1.645 * bars) < 0.97
    order = np.argsort(bars)
    assert errors[order[-len(order) // 5 :]].mean() > 1.4 * errors[order[: len(order) // 5]].mean()
    np.testing.assert_allclose(result.clean, restore(1000 * noisy).clean, atol=2)
