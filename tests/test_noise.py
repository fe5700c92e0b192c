import jax
import numpy as np
import pytest

from jaxtoss import noise

KEY = jax.random.key(0)
GREY = np.full((60, 40, 20), 0.5, np.float32)


@pytest.mark.parametrize(
    ("case", "variance", "density"), [(1, 0.1, 0), (2, 0.2, 0), (3, 0.01, 0.1), (4, 0.1, 0.1)]
)
def test_cases_have_the_papers_variance_and_density(case, variance, density):
    noisy = np.asarray(noise.corrupt(KEY, GREY, case, order="gaussian-first", clip=False))
    assert np.mean(noisy == 0) == pytest.approx(density / 2, abs=0.004)
    assert np.mean(noisy == 1) == pytest.approx(density / 2, abs=0.004)
    assert noisy[(noisy != 0) & (noisy != 1)].var() == pytest.approx(variance, rel=0.03)


def test_by_default_impulses_get_noise_too_and_all_is_clipped():
    noisy = np.asarray(noise.corrupt(KEY, GREY, 3))
    assert (noisy.min(), noisy.max()) == (0, 1)
    assert np.mean(noisy == 1) == pytest.approx(0.025, abs=0.003)


def test_the_level_may_be_traced():
    levels = np.array([0.01, 0.04])
    noisy = jax.vmap(lambda level: noise.corrupt(KEY, GREY, noise.Case(level), clip=False))(levels)
    np.testing.assert_allclose(np.var(np.asarray(noisy), axis=(1, 2, 3)), levels, rtol=0.03)


def test_bandwise_levels_spread_over_their_range():
    levels = np.std(np.asarray(noise.bandwise_gaussian(KEY, GREY)), axis=(0, 1))
    assert 0.018 < levels.min() < 0.06
    assert 0.16 < levels.max() < 0.21


def test_stripes_shift_a_fifth_of_the_columns_in_three_bands_of_ten():
    offsets = np.asarray(noise.stripes(KEY, GREY)) - GREY
    assert (offsets == offsets[0]).all()
    assert sorted(np.count_nonzero(offsets[0], axis=0)) == [0] * 14 + [8] * 6
    assert 0.2 < np.abs(offsets).max() <= 0.25


def test_dead_lines_are_whole_columns_of_zeros():
    dead = np.asarray(noise.dead_lines(KEY, GREY)) == 0
    assert (dead == dead[0]).all()
    assert sorted(dead[0].sum(axis=0)) == [0] * 16 + [2] * 4


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: noise.corrupt(KEY, GREY, 5), "noise case"),
        (lambda: noise.corrupt(KEY, GREY, 1, order="last"), "order"),
        (lambda: noise.corrupt(KEY, GREY, noise.Case(-1.0)), "variance"),
        (lambda: noise.corrupt(KEY, GREY[0], 1), "bands"),
        (lambda: noise.gaussian(KEY, GREY, np.ones(3)), "sigma"),
        (lambda: noise.impulses(KEY, GREY, 10), "density"),
        (lambda: noise.stripes(KEY, GREY, band_share=30), "band_share"),
    ],
)
def test_refuses_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(
    ("kind", "variance"),
    [
        ("white", 0.05**2),
        ("shot", 0.5 / 100 + 0.02**2),
        ("counts", 0.5 / 2),
        ("speckle", 0.5**2 / 16),
        ("nearest", 0.05**2),
        ("spectral", 0.08**2 * 6 / 16),
        ("gains", 0.025**2 + 0.01**2),
    ],
)
def test_sensors_have_their_variance_at_any_strength(kind, variance):
    for strength in (1.0, 0.5):
        truth, noisy = noise.sensor(KEY, GREY, kind, strength)
        read = 0.02**2 * (1 - strength**2) * strength**2 * (kind == "shot")
        assert np.var(noisy - truth) + read == pytest.approx(variance * strength**2, rel=0.1)


@pytest.mark.parametrize(
    ("kind", "expected"),
    [("bilinear", [1 / 2, 1 / 2, 0]), ("nearest", [0.2, 0.2, 0]), ("spectral", [0, 0, 2 / 3])],
)
def test_resampling_spreads_the_noise_to_neighbours(kind, expected):
    error = np.asarray(noise.sensor(KEY, GREY, kind).noisy) - 0.5
    lags = [1 - np.var(np.diff(error, axis=axis)) / (2 * error.var()) for axis in range(3)]
    np.testing.assert_allclose(lags, expected, atol=0.05)


def test_an_unknown_sensor_is_named():
    with pytest.raises(ValueError, match=r"shot.*got 'film'"):
        noise.sensor(KEY, GREY, "film")


def test_the_unclipped_cases_have_their_levels_and_their_bands():
    clean = np.full((200, 60, 56), 0.5, np.float32)
    drawn = {case: noise.unclipped(jax.random.key(0), clean, case) for case in noise.UNCLIPPED}
    drawn = {case: np.asarray(cube) for case, cube in drawn.items()}
    base = drawn["non-iid"]
    assert drawn["iid"].std() == pytest.approx(0.1, rel=0.01)
    assert 0.039 < base.std(axis=(0, 1)).min() < 0.06 < 0.18 < base.std(axis=(0, 1)).max() < 0.203
    assert base.min() < 0 < 1 < base.max()

    offsets = drawn["stripes"] - base
    stripes = np.count_nonzero(offsets[0], axis=0)
    assert np.ptp(offsets, axis=0).max() < 1e-6 < 0.24 < np.abs(offsets).max() <= 0.25
    assert np.flatnonzero(stripes).tolist() == list(range(40, 47))
    assert 20 <= stripes[40:47].min() < stripes.max() <= 40

    dead = (drawn["dead-lines"] == 0).all(axis=0)
    assert np.flatnonzero(dead.any(axis=0)).tolist() == list(range(22, 32))
    assert 3 <= dead.sum(axis=0)[22:32].min() <= 12 < dead.sum(axis=0).max() <= 24

    hit = drawn["impulses"] != base
    assert set(drawn["impulses"][hit]) == {0, 1}
    assert hit.mean(axis=(0, 1)).min() < 0.02 < 0.18 < hit.mean(axis=(0, 1)).max() < 0.21
    mixed = np.where(dead, 0, drawn["impulses"]) + offsets
    np.testing.assert_allclose(drawn["mixture"], mixed, atol=1e-6)
    with pytest.raises(ValueError, match="one of iid, non-iid"):
        noise.unclipped(jax.random.key(0), clean, 2)


@pytest.mark.parametrize("order", ["impulses-first", "gaussian-first"])
@pytest.mark.parametrize("case", [*noise.CASES, noise.Case(0, 0.3)])
def test_debias_takes_the_mean_of_many_draws_back_to_the_truth(case, order):
    levels = np.linspace(0, 1, 6, dtype=np.float32)
    noisy = noise.corrupt(jax.random.key(0), np.tile(levels, (300, 300, 1)), case, order=order)
    mean = np.asarray(noisy, float).mean(axis=(0, 1))
    assert np.abs(mean - levels).max() > 0.07
    np.testing.assert_allclose(noise.debias(mean, case), levels, atol=0.006)
