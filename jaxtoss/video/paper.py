"""The paper's video model, solved by over-relaxed scaled ADMM on each colour channel apart."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxtoss import admm, differences, prox, toss
from jaxtoss._numerics import subspace
from jaxtoss._numerics.arrays import (
    as_float,
    check_video,
    einsum,
    float_type,
    is_traced,
    matmul,
    white_of,
)
from jaxtoss._numerics.elimination import identity_like, invert_positive
from jaxtoss._numerics.platforms import computed_once, each, is_on_cpu
from jaxtoss.models.refit import turn_towards
from jaxtoss.results import Background

DEFAULTS = admm.Options(max_steps=100, tolerance=5e-4, penalty=0.02)

_SPACE, _ALL = (1, 2), (0, 1, 2)
_RELAXATION = 1.7
_EDGE_PENALTY = 150  # The penalty of the split ∇R over that of the splits ∇A and R.


class Weights(admm.NonNegative):
    """λ₁ to λ₃, for values in [0, 1]. The defaults are the paper's."""

    background_tv: admm.Scalar = 0.001
    sparse: admm.Scalar = 0.001
    foreground_tv: admm.Scalar = 0.1


def solve(
    video: ArrayLike,
    weights: Weights | None = None,
    *,
    basis: ArrayLike | None = None,
    orthogonal: bool = False,
    periodic: bool = False,
    refit: bool = False,
    options: admm.Options | None = None,
    driver: admm.Driver = admm.solve,
) -> Background:
    """Split a video X of (frames, height, width[, channels]) by the paper's model:

        minimise ½‖A ×₁ U + R − X‖² + λ₁ TV(A) + λ₂ ‖R‖₁ + λ₃ TV(R)

    The result has `coefficients` = A, `foreground` = R, and as `background` the mean of A ×₁ U
    over the frames, which is A/√T for the uniform U. All are in the input's units. The channels
    are independent, and the diagnostics are the worst of them. A `driver` of your own is called
    once for each.

    Args:
        video: X, as floats in [0, 1], or as uint8 or uint16 over the type's whole range.
        weights: λ₁ to λ₃; the paper's by default.
        basis: U, (frames,) or (frames, r); uniform by default.
        orthogonal: whether to force R ⟂ U. The background is then only a smoothed mean.
        periodic: whether differences wrap round.
        refit: whether U is an unknown too, which lets it follow the light. Each channel of a
            colour clip then has its own, so `basis` holds them side by side.

    >>> video = jnp.full((9, 6, 6), 0.5).at[4, 2:4, 2:4].set(1.0)
    >>> bool(abs(solve(video).background - 0.5).max() < 0.05)
    True
    """
    clip = check_video(video)
    weights = admm.weights_or_default(weights, Weights)
    options = admm.with_defaults(options, DEFAULTS)
    if options.growth is not None or options.max_penalty is not None:
        raise ValueError("the video model is convex and keeps one penalty; leave out its growth")
    columns = toss.check_basis(np.ones(len(clip)) if basis is None else basis, len(clip))
    turned = clip.shape[2] > clip.shape[1]  # `differences.solve` is cheapest along the middle axis.

    def one(channel: Any) -> Background:
        given, white, unit_basis = _prepare(channel, columns, turned)
        form = (basis is None and not refit, turned, orthogonal, periodic, refit)
        return driver(_VideoProblem(options, given, white, unit_basis, weights, *form))

    if clip.ndim == 3:
        return one(clip)
    if is_traced(*jax.tree.leaves((clip, columns, weights, options))):
        return _merge(each(one, jnp.moveaxis(clip, 3, 0)), refit)
    if driver in (admm.solve, admm.unroll) and not is_on_cpu(clip):
        return _merge(jax.vmap(one, in_axes=3)(clip), refit)
    # From Python each channel's state is freed before the next is copied to the device.
    return _stack([jax.block_until_ready(one(clip[..., c])) for c in range(clip.shape[3])], refit)


def objective(
    video: ArrayLike, result: Background, weights: Weights | None = None, *, periodic: bool = False
) -> Array:
    """The value of the model that `solve` minimises, at its result, on the scale [0, 1].

    >>> video = jnp.full((9, 6, 6), 0.5)
    >>> bool(jax.jit(objective)(video, solve(video)) < 1e-3)
    True
    """
    video = check_video(video)
    weights = admm.weights_or_default(weights, Weights)
    if result.foreground is None or result.coefficients is None:
        raise ValueError("expected a result of video.solve")
    white = white_of(video)
    background_tv = differences.total_variation(result.coefficients, _SPACE, periodic=periodic)
    foreground_tv = differences.spatial_temporal_tv(result.foreground, periodic=periodic)
    penalties = (
        weights.background_tv * background_tv
        + weights.sparse * prox.l1(result.foreground)
        + weights.foreground_tv * foreground_tv
    )
    misfit = (result.frames() + result.foreground - as_float(video)) / white
    return jnp.sum(misfit**2) / 2 + penalties / white


@functools.partial(jax.jit, static_argnums=2)
def _prepare(channel: Array, basis: Array, turned: bool) -> tuple[Array, Array, Array]:
    """The channel in its own type, its white, and the orthonormal basis."""
    dtype = float_type(channel)
    white = jnp.asarray(white_of(channel), dtype)
    return channel.mT if turned else channel, white, toss.orthonormalize(basis, dtype)


def _merge(channels: Background, refit: bool) -> Background:
    """One result from the results of the channels, which lie along a first axis."""
    assert channels.foreground is not None
    assert channels.coefficients is not None
    assert channels.basis is not None
    basis, coefficients = channels.basis[0], jnp.moveaxis(channels.coefficients, 0, -1)
    if refit:  # Each channel has coefficients for its own columns only.
        basis = jnp.concatenate(list(channels.basis), axis=1)
        own = jnp.eye(len(channels.basis), dtype=bool)[:, None, None, None, :]
        coefficients = jnp.concatenate(list(jnp.where(own, coefficients[None], 0)))
    return Background(
        status=channels.status.max(),
        steps=channels.steps.max(),
        history=channels.history.max(axis=0),
        background=jnp.moveaxis(channels.background, 0, -1),
        foreground=jnp.moveaxis(channels.foreground, 0, -1),
        basis=basis,
        coefficients=coefficients,
    )


@functools.partial(jax.jit, static_argnums=1)
def _stack(channels: list[Background], refit: bool) -> Background:
    return _merge(jax.tree.map(lambda *parts: jnp.stack(parts), *channels), refit)


class _TimeBasis(NamedTuple):
    """U, and what the linear step needs of it."""

    basis: Array
    projected: Array
    reduced_inverse: Array


class _State(NamedTuple):
    coefficients: Array
    foreground: Array
    # ∇A (two), R and ∇R (three), each as the argument v of its proximal map. The split variable
    # is soft(v) and its multiplier clip(v), so one array serves for both.
    splits: tuple[Array, ...]
    subspace: _TimeBasis


class _VideoProblem(admm.Problem[_State, Background]):
    channel: Array
    white: Array
    basis: Array
    weights: Weights
    uniform: bool = eqx.field(static=True)
    turned: bool = eqx.field(static=True)
    """Whether height and width have changed places."""
    orthogonal: bool = eqx.field(static=True)
    periodic: bool = eqx.field(static=True)
    refit: bool = eqx.field(static=True)

    def init(self) -> _State:
        fitted = self._subspace(self.basis)
        foreground = self._scaled() - toss.mode_product(fitted.projected, self.basis, 0)
        splits = self._split_values(fitted.projected, foreground)
        return _State(fitted.projected, foreground, splits, fitted)

    def step(self, state: _State, index: Array) -> tuple[_State, Array]:
        penalty = self.options.penalty
        edge_penalty = _EDGE_PENALTY * penalty
        bounds = (
            *[self.weights.background_tv / penalty] * 2,
            self.weights.sparse / penalty,
            *[self.weights.foreground_tv / edge_penalty] * 3,
        )

        def pull(first: int, axes: tuple[int, ...]) -> Array:
            """∇ᵀ(split − multiplier), over the splits from `first` on."""
            targets = [target(first + k) for k in range(len(axes))]
            return differences.gradient_adjoint(targets, axes, periodic=self.periodic)

        def target(k: int) -> Array:
            return state.splits[k] - 2 * prox.clip(state.splits[k], bounds[k])

        a_rhs = state.subspace.projected + penalty * pull(0, _SPACE)
        r_rhs = computed_once(
            lambda: self._scaled() + penalty * target(2) + edge_penalty * pull(3, _ALL),
            index,
        )
        coefficients, foreground, nu = self._solve_together(a_rhs, r_rhs, state.subspace)

        fitted, error = state.subspace, 0
        if self.refit:
            misfit = self._scaled() - foreground - toss.mode_product(coefficients, fitted.basis, 0)
            held = (foreground, nu) if self.orthogonal else None
            basis = subspace.refitted(fitted.basis, coefficients, misfit, 0, held)
            error = jnp.sum(toss.mode_product(coefficients, basis - fitted.basis, 0) ** 2)
            if len(coefficients) > 1:
                edges = differences.gradient(coefficients, _SPACE, periodic=self.periodic)
                turn = turn_towards(edges, [target(0), target(1)], index)
                basis = matmul(basis, turn)
                coefficients = toss.mode_product(coefficients, turn.T, 0)
            fitted = self._subspace(basis)

        values = self._split_values(coefficients, foreground)
        splits = tuple(
            v + _RELAXATION * (value - prox.prox_l1(v, bound))
            for v, value, bound in zip(state.splits, values, bounds, strict=True)
        )
        # The root mean square, over the video's entries, of the background's change and of the
        # gap between R and its sparse copy.
        error += jnp.sum((coefficients - state.coefficients) ** 2)
        error += jnp.sum((foreground - prox.prox_l1(splits[2], bounds[2])) ** 2)
        state = _State(coefficients, foreground, splits, fitted)
        return state, admm.relative(error, jnp.asarray(foreground.size, foreground.dtype))

    def finish(self, state: _State, end: admm.Solution) -> Background:
        coefficients, foreground = (
            self.white * (x.mT if self.turned else x)
            for x in (state.coefficients, state.foreground)
        )
        return Background(
            background=einsum("r,rhw->hw", state.subspace.basis.mean(axis=0), coefficients),
            foreground=foreground,
            basis=state.subspace.basis,
            coefficients=coefficients,
            **end.diagnostics,
        )

    def _scaled(self) -> Array:
        return self.channel.astype(self.white.dtype) / self.white

    def _split_values(self, coefficients: Array, foreground: Array) -> tuple[Array, ...]:
        gradient = functools.partial(differences.gradient, periodic=self.periodic)
        return (*gradient(coefficients, _SPACE), foreground, *gradient(foreground, _ALL))

    def _solve_together(self, a_rhs: Array, r_rhs: Array, fitted: _TimeBasis) -> tuple[Array, ...]:
        """A and R from their joint normal equations, and the multiplier of any R ⟂ U.

        Taken in turn they would hardly move. The equations read d a + Uᵀr = a_rhs and
        U a + K r = r_rhs, where d and K are the identity plus differences. Eliminating r leaves a
        system of rank × rank at each spatial frequency.
        """
        transform = functools.partial(differences.transform, axes=_SPACE, periodic=self.periodic)
        penalty, (basis, _, inverse) = self.options.penalty, fitted
        solve_k = functools.partial(
            differences.solve,
            shift=1 + penalty,
            scale=_EDGE_PENALTY * penalty,
            periodic=self.periodic,
        )
        if self.uniform:  # Differences in time vanish on U, so UᵀK⁻¹ needs no solve of the clip.
            seen = solve_k(toss.mode_product(r_rhs, basis.T, 0), _SPACE)
        else:
            seen = toss.mode_product(solve_k(r_rhs, _ALL), basis.T, 0)
        # Under the constraint Uᵀr = 0, its multiplier takes a's place in the second equation.
        pull = jnp.sum(inverse * transform(seen if self.orthogonal else a_rhs - seen)[None], 1)
        a = pull = transform(pull, inverse=True)
        if self.orthogonal:
            a = differences.solve(a_rhs, _SPACE, scale=penalty, periodic=self.periodic)
        return a, solve_k(r_rhs - toss.mode_product(pull, basis, 0), _ALL), pull - a

    def _subspace(self, basis: Array) -> _TimeBasis:
        x = self._scaled()
        return _TimeBasis(basis, toss.mode_product(x, basis.T, 0), self._reduced_inverse(x, basis))

    def _reduced_inverse(self, like: Array, basis: Array) -> Array:
        """The inverse of that small system at each frequency, as (rank, rank, height, width)."""
        spectrum = functools.partial(differences.laplacian_spectrum, like, periodic=self.periodic)
        penalty = self.options.penalty
        d, k = (
            1 + penalty * spectrum(_SPACE),
            1 + penalty + _EDGE_PENALTY * penalty * spectrum(_ALL),
        )
        basis = differences.transform(basis, [0], periodic=self.periodic)
        rank = basis.shape[1]
        products = (basis[:, :, None] * basis[:, None, :]).reshape(-1, rank * rank)
        system = toss.mode_product(1 / k, products.T, 0).reshape(rank, rank, *d.shape[1:])
        return invert_positive(
            system if self.orthogonal else identity_like(system) * d[None] - system
        )
