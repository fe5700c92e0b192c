"""`restore`'s standard errors hold the truth."""

import numpy as np
import pytest

from jaxtoss import fit, restore
from tests.hsi.auto.scenes import (
    DIM,
    NOISY,
    NORMAL,
    SHAPE,
    TRUTH,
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


@pytest.mark.parametrize(("scene", "kind"), [("reno", "shot"), ("pavia", "white")])
def test_they_hold_nine_tenths_of_scenes_that_no_constant_was_chosen_on(data, scene, kind):
    from experiments import restore_quality as quality

    held, _ = quality.error_bars(kind)(quality.load_cube(data, scene))
    assert 87 < held < 93


@pytest.mark.parametrize(
    "gap",
    [np.s_[:30, :30], np.s_[:], np.s_[..., 10:20]],
    ids=["most of a tile", "a whole tile", "bands that only the fit has seen"],
)
def test_they_hold_the_truth_in_large_gaps(gap):
    noisy = NOISY.copy()
    noisy[gap] = np.nan
    result = restore(noisy, fit=fit(NOISY), uncertainty=True)
    errors, bars = abs(result.clean - TRUTH)[gap], result.uncertainty[gap]
    assert np.mean(errors < 1.645 * bars) > 0.8
    assert errors.mean() < 1.5 * TRUTH.std() and bars.mean() < 2 * TRUTH.std()
