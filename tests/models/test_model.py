"""A declared model under JAX's transformations, with learned parts, and on bad input."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec
from numpy.testing import assert_allclose

from jaxtoss import Options, Status, admm, prox
from jaxtoss._numerics.programs import Program
from jaxtoss.models import (
    Blur,
    Component,
    Data,
    Denoiser,
    Gradient,
    Model,
    Patches,
    Penalty,
    Poisson,
    Split,
)
from jaxtoss.prox import prox_l1
from tests.checks import assert_gradient_matches_differences

RNG = np.random.default_rng(0)
Y = np.float32(RNG.random((6, 5)) + (np.arange(6) > 2)[:, None])


def flatten(y, weight=0.1, **settings):
    """Its lambdas are new at every call, and one closes over an array."""
    gains = np.linspace(1, 2, 5, dtype=np.float32)
    edges = Penalty(weight, lambda v, tau: prox_l1(v, tau), Gradient(0), value=prox.l1)
    return Model(Data(y, lambda x: x * gains), [edges]).solve(**settings)


def test_new_numbers_and_new_lambdas_do_not_recompile(compilations):
    first = flatten(Y).clean
    compilations.clear()
    second = flatten(Y[::-1], 30, options=Options(tolerance=1e-5)).clean
    assert not compilations
    assert np.ptp(np.asarray(second), axis=0).max() < 1e-3 < np.ptp(np.asarray(first), axis=0).min()


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_units_do_not_matter(unit):
    plain, scaled = flatten(Y), flatten(unit * Y, unit * 0.1)
    assert (scaled.status, scaled.steps) == (Status.CONVERGED, plain.steps)
    assert_allclose(scaled.clean, unit * plain.clean, rtol=2e-5)


@pytest.mark.parametrize(("y", "weight"), [(Y, 0.0), (0 * Y, 0.1), (Y[:1].repeat(6, 0), 0.1)])
def test_it_converges_where_a_split_or_its_multiplier_vanishes(y, weight):
    result = flatten(y, weight)
    assert result.status == Status.CONVERGED
    assert_allclose(result.removed, 0, atol=1e-4)


def test_the_penalty_adapts_from_a_bad_start_and_is_held_by_a_growth_of_one():
    best = flatten(Y).clean
    for penalty in (1e-4, 1e4):
        adapted = flatten(Y, options=Options(penalty=penalty))
        assert adapted.status == Status.CONVERGED
        assert_allclose(adapted.clean, best, atol=2e-3)
        assert_allclose(adapted.history, np.maximum(adapted.primal, adapted.dual))
        held = flatten(Y, options=Options(penalty=penalty, growth=1, max_penalty=1e9))
        assert held.status == Status.STEP_LIMIT, "a stalled solve must not pass for a converged one"
        assert_allclose(held.penalties, [1, penalty])
        assert (held.primal[-1] > held.dual[-1]) == (penalty < 1)


def test_a_solve_that_a_growing_penalty_froze_has_not_converged():
    frozen = flatten(Y, options=Options(penalty=1.0, growth=3, max_penalty=1e9))
    assert np.abs(frozen.clean - flatten(Y).clean).max() > 0.01
    assert frozen.status == Status.STEP_LIMIT


def test_each_member_of_a_vmap_in_a_shard_map_has_its_own_result():
    def solve(gains):
        edges = Penalty(0.1, prox_l1, Gradient(0))
        result = Model(Data(Y, lambda x: x * gains), [edges]).solve()
        return result.clean, result.status

    gains = np.float32([np.linspace(1, 2, 5), np.full(5, np.nan)])
    mesh, spec = Mesh(jax.devices()[:1], "d"), PartitionSpec("d")
    clean, status = jax.jit(
        jax.shard_map(jax.vmap(solve), mesh=mesh, in_specs=spec, out_specs=spec)
    )(gains)
    assert status.tolist() == [Status.CONVERGED, Status.NON_FINITE]
    assert_allclose(clean[0], flatten(Y).clean, atol=1e-5)


@pytest.mark.slow
def test_gradients_in_weight_data_subspace_and_operator_match_finite_differences(x64):
    @jax.jit
    def loss(y, weight, basis, gain):
        penalties = [
            Penalty(weight, prox_l1, Gradient(1), "coefficients"),
            Penalty(0.2, lambda v, tau: prox_l1(v, gain * tau), on="residual"),
        ]
        data = Data(y, prox=partial(prox.prox_huber, bound=0.3))
        split = Split((None, basis), axis=(0, 2), refit=(False, True))
        return jnp.sum(Model(data, penalties, split, options=Options(6, 0.0)).solve().clean ** 3)

    arguments = (np.float64(Y).reshape(2, 3, 5), 0.1, np.vander(np.linspace(1, 2, 5), 2), 0.9)
    assert_gradient_matches_differences(loss, arguments, rtol=1e-4)


def test_the_gradient_through_an_iterative_step_is_that_of_the_steps_taken(x64):
    """The matrix is so ill-conditioned that the inner solve stops far from its solution."""
    h = np.random.default_rng(0).normal(size=(12, 12)) * np.geomspace(1, 0.01, 12)

    @jax.jit
    def loss(h, weight):
        model = Model(Data(np.arange(12.0), lambda x: h @ x), [Penalty(weight, None)])
        return model.solve(options=Options(2, 0.0)).clean.sum()

    exact = np.linalg.solve(h.T @ h + 1e-4 * np.eye(12), h.T @ np.arange(12)).sum()
    assert abs(loss(h, 1e-4) / exact - 1) > 0.01
    assert_gradient_matches_differences(loss, (h, 1e-4), rtol=0.01, h=1e-3)


@pytest.mark.parametrize("kind", ["jvp", "vjp", "in a loop"])
def test_functions_that_differ_only_in_their_derivative_are_two_programs(kind):
    def rounded(slope):
        if kind == "vjp":
            function = jax.custom_vjp(lambda v: jnp.round(v))
            function.defvjp(lambda v: (jnp.round(v), None), lambda _, g: (slope * g,))
            return function
        function = jax.custom_jvp(lambda v: jnp.round(v))
        function.defjvp(lambda v, dv: (function(*v), slope * dv[0]))
        return function if kind == "jvp" else lambda v: jax.lax.map(function, v)

    for slopes in ((0.5, 2.0), (np.full(5, 0.5, np.float32), np.full(5, 2, np.float32))):
        first, other, same = (Program.trace(rounded(slopes[k]), Y)[0] for k in (0, 1, 0))
        assert first == same != other


def test_a_users_own_products_lower_at_full_precision():
    def solve(y, response):
        prior = Denoiser(1.0, lambda v: jax.vmap(lambda row: jnp.convolve(row, y[0], "same"))(v))
        return Model(Data(y, lambda x: x @ response), [prior]).solve().clean

    text = jax.export.export(jax.jit(solve), platforms=["tpu"])(Y, Y[:5]).mlir_module()
    for operation in ("stablehlo.dot_general", "stablehlo.convolution"):
        lines = [line for line in text.splitlines() if operation in line]
        assert lines
        assert all("HIGHEST" in line for line in lines)


def test_an_indexed_denoiser_gets_the_number_of_the_step():
    """With ρ = 1 and Y = 0, x and the multiplier u follow from z by hand."""
    prior = Denoiser(1.0, lambda v, step: jnp.full_like(v, step + 1), indexed=True)
    x = u = 0.0
    for z in (1, 2, 3, 4):
        u += x - z
        x = (z - u) / 2
    assert_allclose(Model(0 * Y, [prior]).solve(options=Options(4, 0.0)).clean, x, rtol=1e-5)


def test_a_network_stands_in_for_a_prox_and_trains():
    """With D(v) = W v, the fixed point has x − y + ρ (W⁻¹ − I) x = 0."""
    y, rho = Y[0], 2.0
    layer = eqx.nn.Linear(5, 5, use_bias=False, key=jax.random.key(0))
    layer = eqx.tree_at(lambda n: n.weight, layer, 0.5 * jnp.eye(5) + 0.1 * layer.weight)

    def declared(network):
        return Model(y, [Denoiser(rho, network)]).solve(options=Options(40, 0.0)).clean.sum()

    def direct(network):
        stiffness = jnp.eye(5) + rho * (jnp.linalg.inv(network.weight) - jnp.eye(5))
        return jnp.linalg.solve(stiffness, y).sum()

    found, expected = (jax.jit(jax.value_and_grad(f))(layer) for f in (declared, direct))
    assert_allclose(found[0], expected[0], rtol=1e-5)
    assert_allclose(found[1].weight, expected[1].weight, rtol=1e-3)


def test_a_refitted_subspace_completes_a_planted_tensor():
    planted = np.einsum("ar,brc->bac", RNG.normal(size=(12, 2)), RNG.normal(size=(8, 2, 7)))
    hidden = np.ma.array(planted, mask=RNG.random(planted.shape) < 0.3)
    split = Split(rank=2, axis=1, residual=False, refit=True)
    result = Model(hidden, split=split).solve(driver=admm.run_in_chunks)
    assert_allclose(result.clean, planted, atol=2e-3)
    assert_allclose(result.dominant, result.clean, atol=1e-5)


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: Model(Y * np.nan), "NaN"),
        (lambda: Model(Data(Y, mask=np.ones(4, bool))), "mask of shape"),
        (lambda: Model(Data(Y[::2], lambda x: x[::2])), "shape of X as start="),
        (lambda: Model(Data(Y, lambda x: x * x)), "not linear"),
        (lambda: Model(Y, [Penalty(1, prox_l1, jnp.abs)]), "not linear"),
        (lambda: Model(Y, [Penalty(1, prox_l1, jnp.fft.fft)]), "must hold real numbers"),
        (lambda: Model(Y, [Penalty(-1, prox_l1)]), "weight must be finite and not negative"),
        (lambda: Model(Y, [Penalty(prox_l1, 1)]), "weight must be one number"),
        (lambda: Model(Y, [Penalty(1, prox_l1, on="rest")]), "on must be one of"),
        (lambda: Model(Y, [Penalty(1, prox_l1, "residual")]), "operator must be a function"),
        (lambda: Model(Y, [Penalty(1, prox_l1, on="residual")]), "needs a Split"),
        (lambda: Model(Y, [Penalty(1, None, on="residual")], Split(residual=False)), "has none"),
        (lambda: Model(Y, [Penalty(1, prox.l1)]), "prox.v, tau. and a Denoiser"),
        (lambda: Model(Y, [Denoiser(1, jnp.sum)]), r"turns shape \(6, 5\) into \(\)"),
        (lambda: Model(Y, [prox_l1]), "expected a Penalty"),
        (lambda: Model(Y, [Penalty(1, prox_l1, Gradient(2))]), "axis 2 does not exist"),
        (lambda: Model(Data(Y, Blur(np.ones((2, 3))))), "odd side"),
        (lambda: Model(Y, split=Split(np.ones(4))), r"basis of shape \(5,\)"),
        (lambda: Model(Y, split=Split(rank=9)), "rank from 1 to 5"),
        (lambda: Model(Y, relaxation=2), "between 0 and 2"),
        (lambda: Model(Y, [Penalty(np.ones(6), prox_l1)]), "do not broadcast"),
        (lambda: Model(Y, [Penalty(np.ones(5), prox.prox_nuclear)]), "must be one number"),
        (lambda: Model(Y, [Penalty(1, prox_l1, split=Split())]), "residual=False"),
        (lambda: Model(Y, [Penalty(1, prox_l1, Patches(0))]), "whole number from 1"),
        (lambda: Model(Y, split=Split(rank=(1, 2, 3), axis=(0, 1))), "one rank for each axis"),
        (lambda: Model(Y, split=Split(axis=(1, -1))), "one axis twice"),
        (lambda: Model(Y, components=["spots", "spots"]), "one name"),
        (lambda: Model(Y, components=[Component("residual")]), "name of its own"),
        (lambda: Model(Poisson(-Y)), "must not be negative"),
    ],
)
def test_bad_declarations_are_named(declare, message):
    with pytest.raises(ValueError, match=message):
        declare().solve()


CUBE = Y.reshape(3, 2, 5)


@pytest.mark.parametrize(
    ("penalty", "settings", "message"),
    [
        (Penalty(1, prox.prox_nuclear), {}, "as a stack"),
        (Penalty(1, partial(prox.prox_nuclear, gram=True), Gradient(0)), {}, "as a stack"),
        (Penalty(1, prox.prox_l21, Gradient((0, 1))), {}, "stacked=True"),
        (Penalty(1, prox.prox_tnn, Gradient((0, 1), stacked=True)), {}, "unstacked"),
        (Penalty(1, prox_l1, on="dominant"), {"split": Split()}, "residual has no penalty"),
        (Penalty(1, prox_l1), {"components": ["spots"]}, "'spots' has no penalty"),
        (
            Penalty(1, prox_l1, Gradient(0), "coefficients"),
            {"split": Split(rank=2, axis=(0, 2), residual=False)},
            "different basis vectors",
        ),
    ],
)
def test_a_likely_slip_warns(penalty, settings, message):
    with pytest.warns(UserWarning, match=message):
        jax.eval_shape(lambda: Model(CUBE, [penalty], **settings).problem().start)


@pytest.mark.filterwarnings("error")
def test_a_slip_that_is_spelled_out_does_not_warn():
    stack, groups = partial(prox.prox_nuclear, axis=None), partial(prox.prox_l21, axis=0)
    Model(CUBE, [Penalty(1, stack), Penalty(1, groups, Gradient(1))]).problem()
