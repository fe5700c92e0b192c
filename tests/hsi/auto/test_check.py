"""Each test of the self-check finds the damage that is planted for it, and gives it back."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from jaxtoss import restore
from jaxtoss.hsi.auto import Repair
from jaxtoss.hsi.auto.defects import lines, shared, spikes
from tests.hsi.auto.scenes import NOISY, NORMAL, TRUTH, UNIFORM, rms


def test_stripes_that_are_not_there_are_found_and_given_back(monkeypatch):
    offsets = np.zeros((96, 32), np.float32)
    offsets[2:48:4, 5], offsets[50:96:4, 20] = 0.3, -0.3
    monkeypatch.setattr(lines, "suspect", lambda *_: np.True_)
    monkeypatch.setattr(lines, "refit", lambda *_: lines.Lines(offsets, 0 * offsets))
    monkeypatch.setattr(shared, "SHORTEST", 100)  # It would take the false stripes out again.
    assert rms((restore(NOISY, check=False).clean - TRUTH)[..., [5, 20]]) > 0.1
    result = restore(NOISY)
    assert np.flatnonzero(result.check.invented).tolist() == [5, 20]
    assert "neighbouring pixels do not show, in bands 5, 20" in " ".join(result.check.describe())
    assert rms((result.clean - TRUTH)[..., [5, 20]]) < 0.05
    assert not np.any(result.repairs[..., [5, 20]])


@pytest.mark.parametrize("size", [0.05, 0.3])
def test_true_stripes_pass(size):
    result = restore(NOISY + np.float32(size) * NORMAL[:1] * (np.arange(32) % 3 == 0))
    assert np.any(result.repairs == Repair.STRIPE) and result.check.passed


def test_scene_that_is_taken_for_impulses_is_found_and_given_back(monkeypatch):
    monkeypatch.setattr(spikes, "impulses", lambda z, *_: (abs(z) > 1) & (np.arange(32) == 9))
    cube = NOISY + np.float32(1) * (UNIFORM < 1e-3)
    result = restore(cube)
    assert np.flatnonzero(result.check.outliers).tolist() == [9]
    assert not np.any(result.repairs == Repair.IMPULSE)


def disc(peak, beam):
    """A rotating disc's line, as a radio telescope sees it: the truth and the input."""
    y, x, band = np.ogrid[-40:40, -40:40, :30]
    radius = np.hypot(x, 1.4 * y) + 1e-9
    line = np.exp(-radius / 12 - ((band - 15 - 9 * x / (radius + 4)) / 1.7) ** 2)
    noise = np.random.default_rng(3).standard_normal(line.shape)
    line, noise = (gaussian_filter(x, (beam, beam, 0), mode="wrap") for x in (line, noise))
    truth = peak * line / line.max()
    return truth, np.float32(truth + noise / noise.std())


@pytest.mark.parametrize(("peak", "beam"), [(1.2, 0), (3, 1)])
def test_a_faint_source_that_loses_flux_is_named(peak, beam):
    truth, noisy = disc(peak, beam)
    result, source = restore(noisy), truth > 0.05 * peak
    assert result.clean[source].sum() < 0.9 * noisy[source].sum()
    assert result.check.faint[40, 40] and not result.check.faint[:8, :8].any()
    assert "a faint source lost flux" in result.check.describe()[-1]


@pytest.mark.parametrize(("peak", "beam"), [(0, 0), (0, 1), (30, 0)])
def test_an_empty_sky_and_a_bright_source_pass(peak, beam):
    assert not restore(disc(peak, beam)[1]).check.faint.any()
