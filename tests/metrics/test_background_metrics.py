import jax
import numpy as np
import pytest
from PIL import Image

from jaxtoss import metrics

NAMES = ("age", "peps", "pceps", "ms_ssim", "psnr", "cqm")
MATLAB = {
    "511": (6.6113, 0.068558, 0.002839, 0.938650, 26.1645, 28.1191),
    "Blurred": (3.5693, 0.007082, 0.000504, 0.984208, 32.9600, 33.4226),
    "AdvertisementBoard": (2.4333, 0.002840, 0.000030, 0.991883, 35.8365, 36.3144),
    "BusStopMorning": (7.9060, 0.052539, 0.004661, 0.965209, 24.8454, 25.5319),
    "CaVignal": (13.2329, 0.115772, 0.092390, 0.787648, 16.2720, 17.4718),
    "HallAndMonitor": (6.2540, 0.040696, 0.020727, 0.881056, 23.4201, 24.7957),
}
FLAT = np.full((20, 20, 3), 100.0)


@pytest.mark.parametrize("name", MATLAB)
@pytest.mark.unoptimised
def test_matches_the_sbmnet_code(data, name):
    pair = [Image.open(data / "metric_pairs" / f"{name}_{kind}.png") for kind in ("gt", "est")]
    scores = jax.jit(metrics.score_background)(
        *(np.asarray(image.convert("RGB")) for image in pair)
    )
    errors = np.abs(np.array([scores[key] for key in NAMES]) - MATLAB[name])
    np.testing.assert_array_less(errors, [1e-3, 2e-5, 2e-5, 1e-5, 1e-4, 1e-4])


def test_a_wrong_corner_scores_as_counted_by_hand():
    estimate = FLAT.copy()
    estimate[:4, :5] += 30
    scores = metrics.score_background(FLAT, estimate)
    decibels = 10 * np.log10(255**2 / (900 * 20 / 400))
    assert scores["age"] == pytest.approx(30 * 20 / 400)
    assert scores["peps"] == pytest.approx(20 / 400)
    assert scores["pceps"] == pytest.approx(12 / 400)
    assert scores["psnr"] == pytest.approx(decibels)
    assert scores["cqm"] == pytest.approx(0.9449 * decibels + 0.0551 * 99)


def test_ms_ssim_of_flat_images_is_their_luminance_term():
    luminance = (2 * 100 * 50 + 6.5025) / (100**2 + 50**2 + 6.5025)
    assert metrics.ms_ssim(FLAT, FLAT / 2) == pytest.approx(luminance**0.1333, rel=1e-5)


def test_estimates_are_rounded_and_clipped():
    assert metrics.psnr(FLAT, FLAT + 0.4) == 99
    assert metrics.age(FLAT, FLAT + 1000) == 155


def test_grey_bytes_do_not_wrap_around():
    assert metrics.age(np.full((4, 4), 3, np.uint8), np.full((4, 4), 250, np.uint8)) == 247


def test_refuses_what_is_not_an_image():
    with pytest.raises(ValueError, match="height, width"):
        metrics.age(np.zeros((4, 4, 5)), np.zeros((4, 4, 5)))
