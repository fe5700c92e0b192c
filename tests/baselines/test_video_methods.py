import numpy as np
import pydmd
import pytest
from scipy import ndimage

from jaxtoss import Status
from jaxtoss.baselines import VIDEO_METHODS, dmd, labgen_p, lrtv, q_dmd, tnn

RNG = np.random.default_rng(0)
SCENE = (60 + 4 * np.arange(12)[:, None, None] + 3 * np.arange(14)[:, None] + [0, 20, 50]).astype(
    np.uint8
)
CLIP = np.repeat(SCENE[None], 12, axis=0)
for time, frame in enumerate(CLIP):
    frame[5 * time % 10 :, time:][:2, :2] = 255
GRAINY = CLIP + RNG.normal(0, 2, CLIP.shape)


def test_mean_and_median_are_numpys():
    for name in ("mean", "median"):
        found = VIDEO_METHODS[name].solve(CLIP).background
        np.testing.assert_allclose(found, getattr(np, name)(CLIP, axis=0), rtol=1e-6)


@pytest.mark.parametrize("name", sorted(set(VIDEO_METHODS) - {"mean", "dmd", "q-dmd"}))
def test_recovers_a_planted_background(name):
    result = VIDEO_METHODS[name].solve(CLIP)
    assert result.status != Status.NON_FINITE
    mean_error = np.abs(CLIP.mean(axis=0) - SCENE).mean()
    assert np.abs(result.background - SCENE).mean() < mean_error / 2


def test_grey_floats_give_what_bytes_give():
    in_bytes = lrtv.solve_video(CLIP)
    in_floats = lrtv.solve_video(CLIP[..., 1] / 255, reduction=-1)
    last_frame = CLIP[-1, ..., 1] - in_bytes.foreground[-1, ..., 1]
    np.testing.assert_allclose(255 * in_floats.background, last_frame, atol=0.005)


def test_p_trpca_with_convex_exponents_is_tnn_on_pixels_by_colours():
    method = VIDEO_METHODS["p-trpca"]
    result = method.solve(CLIP, method.Weights(sparse_exponent=1.0))
    expected = tnn.solve(CLIP.reshape(12, -1, 3).transpose(1, 2, 0)).clean
    np.testing.assert_allclose(
        (CLIP - result.foreground).reshape(12, -1, 3), expected.transpose(2, 0, 1), atol=0.2
    )


def pydmd_still_part(before, after, rank, count):
    fit = pydmd.DMD(svd_rank=rank or -1, exact=True).fit(before, after)
    slowest = np.argsort(np.abs(np.log(fit.eigs.astype(complex))))
    chosen = slowest[: 2 if count == 2 or fit.eigs[slowest[0]].imag else 1]
    return fit.modes[:, chosen] @ fit.amplitudes[chosen]


@pytest.mark.parametrize("rank", [0, 4])
@pytest.mark.parametrize(("precision", "tolerance"), [(np.float32, 0.02), (np.float64, 1e-8)])
def test_dmd_agrees_with_pydmd(x64, rank, precision, tolerance):
    found = dmd.solve(GRAINY.astype(precision), dmd.Weights(rank)).background
    for channel in range(3):
        columns = GRAINY[..., channel].reshape(12, -1).T
        expected = pydmd_still_part(columns[:, :-1], columns[:, 1:], rank, 1).real
        np.testing.assert_allclose(found[..., channel].ravel(), expected, atol=tolerance)


@pytest.mark.parametrize("rank", [0, 4])
def test_q_dmd_agrees_with_pydmd_on_the_full_complex_form(rank):
    def complex_form(frames):
        red, green, blue = frames.reshape(len(frames), -1, 3).T
        return np.block([[1j * red, green + 1j * blue], [-green + 1j * blue, -1j * red]])

    still = pydmd_still_part(complex_form(GRAINY[:-1]), complex_form(GRAINY[1:]), 2 * rank, 2)
    top, bottom = still.reshape(2, 12, 14)
    found = q_dmd.solve(GRAINY, q_dmd.Weights(rank)).background
    np.testing.assert_allclose(found, np.dstack([top.imag, -bottom.real, bottom.imag]), atol=0.005)


@pytest.mark.parametrize("method", [dmd, q_dmd])
@pytest.mark.parametrize("brightness", [0, 1])
def test_dmd_of_repeated_frames_is_the_frame(method, brightness):
    still = np.broadcast_to(brightness * SCENE.astype(float), CLIP.shape)
    result = method.solve(still)
    assert result.status == Status.CONVERGED
    np.testing.assert_allclose(result.background, still[0], atol=0.01)


@pytest.mark.parametrize("frames", [1, 4, 50])
def test_labgen_agrees_with_sorting(frames):
    change = np.abs(np.diff(GRAINY @ [0.299, 0.587, 0.114], axis=0))
    motion = ndimage.uniform_filter(change, (1, 5, 5), mode="constant")
    stillest = np.argsort(motion, axis=0)[:frames, ..., None]
    expected = np.median(np.take_along_axis(GRAINY[1:], stillest, axis=0), axis=0)
    found = labgen_p.solve(GRAINY, labgen_p.Weights(frames=frames)).background
    np.testing.assert_allclose(found, expected, atol=1e-3)


def test_labgen_takes_the_earliest_of_equally_still_frames():
    steps = np.broadcast_to(np.arange(12.0)[:, None, None, None] // 4, CLIP.shape)
    np.testing.assert_array_equal(labgen_p.solve(steps, labgen_p.Weights(frames=3)).background, 0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dmd.solve(CLIP[:1]), "at least 2 frames"),
        (lambda: q_dmd.solve(CLIP[..., 0]), "colour"),
        (lambda: lrtv.solve_video(CLIP, reduction=12), "reduction"),
        (lambda: labgen_p.solve(CLIP[0, 0]), "frames, height, width"),
    ],
)
def test_refuses_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
