import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from experiments.datasets import load_clip
from jaxtoss import Options, Status, admm, video
from jaxtoss.video import paper
from tests import numpy_admm
from tests.checks import assert_gradient_matches_differences, cvxpy_tv

TIGHT = Options(max_steps=20_000, tolerance=1e-9)
SHAPE = (7, 6, 5)


def clip(seed=0):
    """A bright square that crosses a textured background."""
    rng = np.random.default_rng(seed)
    frames = 0.2 + 0.4 * rng.random(SHAPE[1:]) + 0.02 * rng.normal(size=SHAPE)
    for t, frame in enumerate(frames):
        frame[t % 5 : t % 5 + 2, 1:3] = 0.95
    return frames


def optimum(x, weights, u, periodic=False):
    a, r = cp.Variable((u.shape[1], x[0].size)), cp.Variable((len(x), x[0].size))
    cost = cp.sum_squares(u @ a + r - x.reshape(len(x), -1)) / 2
    cost += weights.sparse * cp.sum(cp.abs(r))
    cost += weights.background_tv * cvxpy_tv(a, (u.shape[1], *x.shape[1:]), (1, 2), periodic)
    cost += weights.foreground_tv * cvxpy_tv(r, x.shape, (0, 1, 2), periodic)
    return cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL)


def trend(rank):
    return np.linalg.qr(np.vander(np.arange(7.0), rank, increasing=True))[0]


@pytest.mark.parametrize("rank", [1, 2])
@pytest.mark.parametrize(
    "weights", [video.Weights(), video.Weights(0.02, 0.03, 0.01)], ids=["paper", "other"]
)
def test_objective_reaches_the_cvxpy_optimum(weights, rank, x64):
    x, u = clip(), trend(rank)
    result = video.solve(x, weights, basis=None if rank == 1 else u, options=TIGHT)
    assert_allclose(jax.jit(video.objective)(x, result, weights), optimum(x, weights, u), rtol=1e-6)


def test_a_wide_clip_with_wrapping_differences_reaches_it_too(x64):
    x, weights = clip().mT, video.Weights(0.02, 0.03, 0.01)
    result = video.solve(x, weights, basis=trend(2), periodic=True, options=TIGHT)
    found = jax.jit(lambda result: video.objective(x, result, weights, periodic=True))(result)
    assert_allclose(found, optimum(x, weights, trend(2), periodic=True), rtol=1e-6)


# At the paper's weights R is too small for the multiplier of R ⟂ U to matter.
@pytest.mark.parametrize(
    ("orthogonal", "weights"), [(False, video.Weights()), (True, video.Weights(0.001, 0.05, 0.02))]
)
def test_it_ends_where_the_declared_model_does(orthogonal, weights):
    x = clip() * np.linspace(0.7, 1, 7)[:, None, None]
    form = {"refit": True, "orthogonal": orthogonal}
    model, options = video.model(x, weights, **form), Options(max_steps=2000, tolerance=1e-6)
    tuned, declared = video.solve(x, weights, **form, options=options), model.solve(options=options)
    values = jax.jit(lambda: (video.objective(x, tuned, weights), model.objective(declared)))()
    assert_allclose(*values, rtol=2e-5)
    assert_allclose(tuned.frames(), declared.dominant, atol=5e-3)


def test_a_refitted_subspace_follows_the_light_of_each_channel():
    gains = 1 + 0.2 * np.sin(np.arange(7)[:, None] * [1, 2, 3])
    lit = gains[:, None, None] * (0.2 + 0.4 * np.random.default_rng(0).random((6, 5, 3)))
    result = video.solve(lit, refit=True, options=Options(max_steps=2000, tolerance=1e-6))
    assert_allclose(result.frames(), lit, atol=5e-3)
    assert_allclose(result.background, lit.mean(axis=0), atol=5e-3)


def test_it_takes_the_steps_of_the_numpy_oracle():
    result = video.solve(clip())
    background, foreground = numpy_admm.channel_background(clip(), steps=int(result.steps))
    assert result.status == Status.CONVERGED
    assert_allclose(result.background, background, atol=1e-4)
    assert_allclose(result.foreground, foreground, atol=1e-4)


def test_colour_is_three_grey_solves_in_the_units_of_the_input():
    frames = np.round(255 * np.stack([clip(seed) for seed in range(3)], axis=-1)).astype(np.uint8)
    grey = np.stack([video.solve(frames[..., c] / 255).background for c in range(3)], axis=-1)
    for result in (video.solve(frames), jax.jit(video.solve)(frames)):
        assert result.foreground.shape == frames.shape
        assert_allclose(result.background, 255 * grey, atol=0.05)
        assert_allclose(result.frames(2), result.background, atol=1e-3)


def test_the_diagnostics_are_those_of_the_worst_channel():
    frames = np.uint8(255 * clip()[..., None] * [0, 1, 0])
    result = video.solve(frames, options=Options(tolerance=0.0))
    assert (result.status, result.steps) == (Status.STEP_LIMIT, paper.DEFAULTS.max_steps)
    assert np.all(result.history)


def test_forcing_orthogonality_leaves_the_mean():
    weights = video.Weights(background_tv=0)
    result = video.solve(clip(), weights, orthogonal=True, driver=admm.run_in_chunks)
    assert_allclose(result.background, clip().mean(axis=0), atol=1e-5)
    assert_allclose(result.foreground.sum(axis=0), 0, atol=1e-4)


def test_one_frame_is_its_own_background():
    assert_allclose(video.solve(clip()[:1]).background, clip()[0], atol=0.01)


def test_new_weights_do_not_recompile(compilations):
    video.solve(clip())
    compilations.clear()
    video.solve(clip(), video.Weights(0.1, 1, 0.3), options=Options(tolerance=0.1))
    assert not compilations


def test_gradients_in_weights_data_and_subspace_match_finite_differences(x64):
    options = Options(max_steps=10, tolerance=0)

    def loss(x, weights, basis):
        return jnp.sum(video.solve(x, weights, basis=basis, options=options).background ** 3)

    assert_gradient_matches_differences(
        loss, (clip(), video.Weights(), np.linspace(1, 2, 7)), rtol=1e-3
    )


@pytest.mark.slow
def test_the_gradient_holds_at_most_120_clips():
    frames = jax.ShapeDtypeStruct((60, 48, 64), np.float32)
    gradient = jax.grad(lambda x, w: video.solve(x, w).background.sum(), argnums=(0, 1))
    use = jax.jit(gradient).lower(frames, video.Weights()).compile().memory_analysis()
    total = use.temp_size_in_bytes + use.argument_size_in_bytes + use.output_size_in_bytes
    assert total <= 120 * 4 * frames.size


@pytest.mark.parametrize(
    ("frames", "arguments", "message"),
    [
        (np.ones((4, 4)), {}, "frames, height, width"),
        (np.ones((0, 4, 4, 3)), {}, "frames, height, width"),
        (np.ones((8, 8, 3, 20)), {}, "move the frames to the front"),
        (np.full((2, 4, 4), np.nan), {}, "NaN"),
        (np.ones((2, 4, 4)), {"basis": np.ones(3)}, r"basis of shape \(2,\)"),
    ],
)
def test_bad_arguments_are_refused(frames, arguments, message):
    with pytest.raises(ValueError, match=message):
        video.solve(frames, **arguments)


@pytest.mark.parametrize("name", ["Board", "Foliage"])
def test_default_tolerance_is_close_to_a_long_run_on_real_clips(data, name):
    frames = load_clip(data, name)[0][:110, 60:108, 80:128, 1]
    # One cap for both, so that they share a program.
    usual, long = (
        video.solve(frames, options=Options(max_steps=400, tolerance=tolerance))
        for tolerance in (paper.DEFAULTS.tolerance, 0.0)
    )
    assert usual.steps <= paper.DEFAULTS.max_steps
    assert np.abs(usual.background - long.background).mean() < 0.5
