"""`restore` on real data."""

import functools

import jax
import numpy as np
import pytest
from scipy.ndimage import label

import jaxtoss
from experiments import recovery
from experiments import restore_quality as quality
from jaxtoss import restore
from jaxtoss.hsi.auto import Repair

TARGETS = ["abu-airport-4", "abu-beach-2", "abu-beach-4", "abu-urban-2", "abu-urban-4", "hydice"]
SCENES = ["jasper", "urban", "cave", "reno", "pavia"]


@pytest.fixture(scope="module")
def target(data):
    """A cube, its labels and its result, by name."""

    @functools.cache
    def load(name):
        cube, labels = recovery.load_target(data / f"targets/{name}.npz")
        return cube, labels, restore(cube)

    return load


@pytest.fixture(scope="module")
def pines(data):
    from tensorly.datasets import load_indian_pines

    cube = np.float32(load_indian_pines()["tensor"])[:100, :80, :100]
    return cube, restore(cube, uncertainty=True)


def test_a_band_that_bit_errors_would_invert_is_left_alone_and_named(pines):
    cube, result = pines
    np.testing.assert_array_equal(result.clean[..., 0], cube[..., 0])
    assert result.check.describe() == [
        "the result was rougher than the input, or unlike it, in band 0"
    ]
    assert result.status == jaxtoss.Status.CONVERGED, "it does not keep the fit from settling"
    assert np.median(result.uncertainty[..., 0]) > 0.7 * result.noise.sigma[0]


def test_half_of_the_dropouts_of_indian_pines_are_repaired_and_flagged(pines):
    def dips(x):
        x = np.asarray(x)[..., 10:36] - np.median(cube[..., 10:36], axis=(0, 1))
        return np.minimum(x[..., :-2], x[..., 2:]) - x[..., 1:-1] > 500

    cube, result = pines
    gone = dips(cube) & ~dips(result.clean)
    assert dips(cube).sum() > 3000 and dips(result.clean).sum() < dips(cube).sum() / 2
    assert np.mean(np.asarray(result.repairs)[..., 11:35][gone] == Repair.IMPULSE) > 0.8


def test_real_photons(data):
    assert quality.photon_gain(data / "photons/eds.npz")[0] > 11.26  # The best tuned peer


def test_a_detector_that_counts_photons_has_a_gain_of_one(data):
    noise = jaxtoss.fit(np.float32(np.load(data / "photons/labs1.npz")["noisy"])).noise
    assert np.median(noise.gain) == pytest.approx(1, abs=0.05)


def test_urban_against_the_peers(data):
    cube = quality.load_cube(data, "urban")
    assert quality.score(quality.paper_case(4))(cube) > 28.38 + 0.4
    assert quality.score(quality.gaussian(0.1))(cube) > 35.57  # NGMeet
    assert quality.score(quality.striped)(cube) > quality.score(quality.bandwise)(cube) - 1
    assert jaxtoss.metrics.mpsnr(cube, quality.restored(cube)) > 45
    assert quality.line_kept(cube) > 80


@pytest.mark.parametrize("name", ["cave", "reno"])
def test_eight_bands_lead_pca_and_seven_lose_little(data, name):
    cube = quality.load_cube(data, name)[:100, :80]
    assert quality.lead_over_pca(8, 0.01)(cube) > 2
    assert quality.cost_of_a_band(8)(cube) < 0.5


@pytest.mark.parametrize(("strength", "names"), [(0.5, SCENES[::2]), (2, SCENES[1::2])])
def test_dust_leads_pca_at_other_strengths(data, strength, names):
    def lead(name):
        cube = quality.load_cube(data, name)[:128, :128]
        noisy = np.asarray(jaxtoss.noise.sensor(jax.random.key(1), cube, "dust", strength).noisy)
        return jaxtoss.metrics.mpsnr(cube, restore(noisy).clean) - quality.best_pca(cube, noisy)

    assert np.mean([lead(name) for name in names]) > 2


def test_cosmic_rays_go_in_a_colourful_scene(data):
    cube = quality.load_cube(data, "cave")[:128, 100:228]
    spiked, sound = (
        jaxtoss.noise.sensor(jax.random.key(1), cube, kind, strength).noisy
        for kind, strength in (("spikes", 1), ("white", 0.4))
    )
    with_rays, without = (jaxtoss.metrics.mpsnr(cube, restore(y).clean) for y in (spiked, sound))
    assert with_rays > without - 1


@pytest.mark.parametrize(
    ("name", "view"),
    [(name, "as it is") for name in TARGETS]
    + [("abu-airport-4", "transposed"), ("abu-beach-2", "half the bands")],
)
def test_labelled_targets_keep_their_spectra(target, name, view):
    cube, labels, result = target(name)
    if view == "transposed":
        cube, labels = cube.swapaxes(0, 1), labels.T
    cube = cube[..., : cube.shape[2] // 2] if view == "half the bands" else cube
    removed = np.asarray((result if view == "as it is" else restore(cube)).removed)
    objects, count = label(labels, np.ones((3, 3)))
    for k in range(1, count + 1):
        assert np.linalg.norm(removed[objects == k]) < 0.05 * np.linalg.norm(cube[objects == k])


@pytest.mark.parametrize(("strength", "names"), [(10, SCENES[::2]), (60, SCENES[1::2])])
def test_things_planted_in_the_scenes_are_kept(data, strength, names):
    found = []
    for name in names:
        cube = recovery.with_noise(quality.load_cube(data, name))[:96, :96]
        found += recovery.recovery(cube, restore(cube), strength, SCENES.index(name))
    mean, under_half = recovery.scores(found)
    assert mean >= 0.9 and under_half <= 2


def test_things_planted_among_real_noise_are_kept(target):
    found = []
    for name in ("abu-beach-4", "hydice"):
        cube, _, result = target(name)
        found += recovery.recovery(cube, result, 20, TARGETS.index(name))
    mean, under_half = recovery.scores(found)
    assert mean >= 0.9 and under_half <= 2


def test_a_runway_is_no_stripe(target):
    result = target("abu-airport-4")[2]
    assert not np.any(result.repairs[10:25] == Repair.STRIPE) and result.check.passed


def test_the_paths_of_a_clean_park_are_no_dust(data):
    cube = quality.load_cube(data, "dc10")
    assert np.abs(restore(cube).removed).max() < 0.002


def test_a_galaxys_emission_line_is_kept_and_a_hot_entry_beside_it_is_not(data):
    from astropy.io import fits

    cube = np.float32(fits.getdata(data / "files/muse_CUBE.fits", 1)[1100:].transpose(1, 2, 0))
    clean = np.asarray(restore(cube).clean)
    np.testing.assert_allclose(clean[4, 11, 312:317], cube[4, 11, 312:317], rtol=0.03)
    assert clean[3, 11, 190] < cube[3, 11, 190] / 2


def test_bands_that_were_interpolated_from_each_other_get_no_spikes(target):
    cube, _, result = target("abu-urban-2")
    assert np.abs(result.removed[..., 16:19] / cube[..., 16:19]).max() < 0.05


def test_strong_raman_peaks_keep_their_height(data):
    def height(x):
        return x[..., 38:41].mean(2) - (x[..., 24:30].mean(2) + x[..., 62:68].mean(2)) / 2

    cube = np.float32(np.load(data / "noisy/raman_streamline.npy"))
    strong = height(cube) > 500
    assert strong.sum() > 100
    assert np.min(height(np.asarray(restore(cube).clean))[strong] / height(cube)[strong]) > 0.85


def test_the_fit_settles_on_dark_water_that_is_clipped(data):
    cube = jaxtoss.io.read_cube(data / "files/pavia.mat").data
    result = restore(cube)
    assert result.status == jaxtoss.Status.CONVERGED and result.check.passed
    removed = np.asarray(result.removed).std(axis=(0, 1)) / result.noise.sigma
    assert 0.7 < np.median(removed) < 1.1


def test_slanted_stripes_go_and_are_flagged_and_targets_leave_no_ghost(target):
    cube, labels, result = target("abu-urban-2")
    # These bands hold little but the stripes, of which the strongest reach the sensor's limit.
    cube, clean, repairs = (
        np.asarray(x)[..., 143:148] for x in (cube, result.clean, result.repairs)
    )
    assert np.std(clean) < 0.3 * np.std(cube) and np.mean(repairs == Repair.STRIPE) > 0.5
    assert np.std(clean[labels]) < 0.3 * np.std(cube)
