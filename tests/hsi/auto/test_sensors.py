"""`restore` on planted cubes with the noise of real sensors."""

import functools

import numpy as np
import pytest
from scipy import ndimage

from jaxtoss import restore
from tests.hsi.auto.scenes import (
    COLUMNS,
    DIM,
    NOISY,
    NORMAL,
    ROWS,
    SHAPE,
    TRUTH,
    error,
    projection_error,
    rms,
    shot,
)


@pytest.mark.parametrize(("unit", "offset"), [(1, 0), (4000, 1000)])
def test_the_gain_and_the_read_noise_are_found(unit, offset):
    noisy, truth = (np.float32(offset + unit * x) for x in (shot(DIM, 200, 4), DIM))
    result = restore(noisy)
    variance = np.asarray(result.noise.variance(truth)) / unit**2
    assert rms(np.log(variance / (DIM / 200 + 0.02**2))) < 0.15
    assert np.median(result.noise.gain) == pytest.approx(unit / 200, rel=0.25)
    assert offset or np.median(result.noise.read_noise) == pytest.approx(0.02, rel=0.25)
    assert error(result, truth=truth) < 0.55 * projection_error(noisy - offset, truth - offset)
    assert result.check.passed


def test_speckle_is_found():
    noisy = np.float32(DIM * np.random.default_rng(8).gamma(25, 1 / 25, SHAPE))
    result = restore(noisy)
    assert np.median(result.noise.speckle) == pytest.approx(0.2, rel=0.12)
    assert error(result, truth=DIM) < 0.5 * projection_error(noisy, DIM) and result.check.passed


SCENES = {
    "dark to bright": DIM,
    "even": TRUTH + 1,
    # Between the spots, a tenth of the estimates would be negative.
    "spots": TRUTH * ((ROWS // 6 + COLUMNS // 6) % 3 == 0)[..., None] + 0.005,
}


@functools.cache
def counted(scene, mean):
    rate = SCENES[scene] * mean / SCENES[scene].mean()
    counts = np.float32(np.random.default_rng(9).poisson(rate))
    return rate, counts, restore(counts)


@pytest.mark.parametrize("mean", [0.2, 1.0, 5.0])
@pytest.mark.parametrize("scene", SCENES)
def test_counts_keep_their_total_and_their_sign(scene, mean):
    rate, counts, result = counted(scene, mean)
    assert result.clean.sum() == pytest.approx(counts.sum(), rel=0.002)
    assert result.clean.min() >= 0
    assert error(result, truth=rate) < 0.6 * projection_error(counts, rate) and result.check.passed


@pytest.mark.parametrize("mean", [0.2, 1.0, 5.0])
@pytest.mark.parametrize("scene", SCENES)
def test_counts_are_not_taken_to_saturate(scene, mean, request):
    if (scene, mean) == ("spots", 5):
        reason = "five pixels share the highest count of one band"
        request.applymarker(pytest.mark.xfail(reason=reason, strict=True))
    assert not counted(scene, mean)[2].noise.saturates.any()


@pytest.mark.parametrize(("mean", "gain"), [(0.3, 1), (1, 3.7)])
def test_a_few_photons_show_their_gain(mean, gain):
    counts = np.random.default_rng(9).poisson(DIM * mean / DIM.mean())
    noise = restore(np.float32(gain * counts)).noise
    np.testing.assert_allclose(noise.gain, gain, rtol=0.15)
    assert noise.speckle.max() < 0.05 and noise.read_noise.max() < 0.05 * gain


def test_counts_that_scatter_more_than_poissons_keep_their_speckle():
    rng = np.random.default_rng(9)
    counts = rng.poisson(3 * DIM / DIM.mean() * rng.gamma(4, 1 / 4, DIM.shape))
    assert np.median(restore(np.float32(counts)).noise.speckle) == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize("kernel", [[1, 2, 1], [1, 1], [1, 1, 1]])
def test_noise_shared_by_bands(kernel):
    kernel = np.array(kernel) / np.linalg.norm(kernel)
    noisy = TRUTH + 0.05 * ndimage.convolve1d(NORMAL, kernel, axis=2, mode="wrap")
    result = restore(noisy)
    expected = np.pad(np.correlate(kernel, kernel, "full")[len(kernel) :], (0, 9 - len(kernel)))
    np.testing.assert_allclose(result.noise.band_correlation, expected, atol=0.06)
    assert result.rank <= 5 and error(result) < 0.5 * projection_error(noisy, TRUTH)


@pytest.mark.parametrize("axes", [(0,), (1,), (0, 1)])
def test_noise_shared_by_pixels(axes):
    noise = NORMAL
    for axis in axes:
        noise = (noise + np.roll(noise, 1, axis)) / np.float32(2**0.5)
    result = restore(TRUTH + 0.05 * noise)
    expected = [[0.5 * (axis in axes), 0, 0, 0] for axis in (0, 1)]
    np.testing.assert_allclose(result.noise.pixel_correlation, expected, atol=0.05)
    assert result.rank <= 5 and error(result) < 0.65 * projection_error(TRUTH + 0.05 * noise, TRUTH)


def test_repeated_pixels_count_once():
    rows, columns = np.arange(48) // 2, np.arange(48) * 3 // 4
    noisy, truth = (x[rows][:, columns] for x in (NOISY, TRUTH))
    result = restore(noisy)
    np.testing.assert_allclose(result.noise.repeats, [0.5, 0.25])
    np.testing.assert_array_equal(result.clean[::2], result.clean[1::2])
    assert result.rank <= 5 and error(result, truth=truth) < 0.55 * projection_error(noisy, truth)


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("fault", ["gains", "dust", "shared offsets", "partial"])
def test_detectors_along_either_axis(fault, axis):
    rng = np.random.default_rng(10)
    sound = TRUTH + np.float32(0.01) * NORMAL
    noisy = sound.copy()
    lines = np.moveaxis(noisy, axis, 0)
    if fault == "gains":
        lines *= rng.normal(1, 0.05, (48, 32))
    elif fault == "dust":
        lines[:, 3::8] *= rng.uniform(0.8, 0.95, (6, 1))
    elif fault == "shared offsets":
        lines[:, 3::8] += rng.uniform(-0.1, 0.1, (6, 1))
    else:
        for column, band, top in rng.integers((48, 32, 24), size=(80, 3)):
            lines[top : top + 20, column, band] += rng.choice([-1, 1]) * rng.uniform(0.03, 0.2)
    result = restore(noisy)
    assert error(result) < 0.8 * projection_error(noisy, TRUTH) and result.check.passed
    found = result.noise.stripes
    if fault == "gains":
        assert found.gain[axis].mean() == pytest.approx(0.05, rel=0.35)
        assert found.offset[1 - axis].max() < 0.002
    elif fault == "dust":
        size = found.shared_gain + found.offset.mean(axis=1) / TRUTH.mean()
        assert size[axis] > 0.01 and size[1 - axis] < 0.002
    elif fault == "partial":
        assert found.partial.mean() == pytest.approx((noisy != sound).mean(), rel=0.35)


@pytest.mark.parametrize("width", [2, 3, 5])
def test_cosmic_rays(plain, width):
    rng = np.random.default_rng(11)
    noisy = NOISY.copy()
    for row, column, band in rng.integers((48, 48, 32 - width), size=(40, 3)):
        noisy[row, column, band : band + width] += rng.uniform(1, 3)
    assert error(restore(noisy)) < 1.15 * error(plain)
