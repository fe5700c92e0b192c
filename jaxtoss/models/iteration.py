"""The ADMM of a declared model, minimise Σ λⱼ gⱼ(Bⱼx − bⱼ) over x = (A, R).

Each term with a proximal map gets a split zⱼ = Bⱼx − bⱼ, a multiplier yⱼ and a penalty ρⱼ. A step:

    v  = α (Bⱼx − bⱼ) + (1 − α) zⱼ + yⱼ/ρⱼ
    zⱼ = prox(v, λⱼ/ρⱼ),  yⱼ = ρⱼ (v − zⱼ)
    ρⱼ moves to balance the split's two residuals
    x  = argmin Σ ρⱼ/2 ‖Bⱼx − bⱼ − zⱼ + yⱼ/ρⱼ‖² + the quadratic terms

The primal residual is ‖Bx − b − z‖ over the size of x and z. The dual one is ‖ρ Δz‖ / ‖y‖.
"""

from typing import Any, NamedTuple

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxtoss import admm
from jaxtoss._numerics import subspace
from jaxtoss._numerics.platforms import blank, computed_once, in_any_member
from jaxtoss.models.linear_step import LinearStep, mean_gain
from jaxtoss.models.terms import Data, Denoiser, Term
from jaxtoss.models.unknowns import Frame, Point, add, energy, pull_back
from jaxtoss.results import Restoration

RELAXATION = 1.7
"""α for convex models. On the video model 1.45 and 1.85 both take more steps."""
# A penalty moves by at most this factor in the first step. The logarithm of that bound falls as
# 1/(1 + k/_ADAPTING_STEPS)², which is summable, so the ADMM of a convex model still converges.
_FIRST_FACTOR, _ADAPTING_STEPS = 8.0, 30
# Measuring the residuals is a third of a step, so after the first few steps only some do it.
_FIRST_MEASURED, _MEASURED_EVERY = 6, 4
# A change of this many float epsilons of an array's size is only rounding.
_ROUNDING = 4


class Estimate(Restoration):
    """The result of a `Model`: X is `clean`, and `removed` is the misfit of the first data term."""

    primal: Float[Array, " max_steps"] | None = None
    """The relative primal residual, as last measured at each step. `history` is the larger one."""
    dual: Float[Array, " max_steps"] | None = None
    penalties: Float[Array, " terms"] | None = None
    """The last ρ of each term, the data terms first; its weight if it is in the linear step."""


class State(NamedTuple):
    point: Point
    basis: Any
    splits: tuple
    """(z, v) of each term, or None for one in the linear step."""
    stiffness: Array
    """ρ of a term that is split, and the weight of one that is not."""
    shrunk_at: Array
    """The ρ of the last shrinkage, so that y = ρ (v − z) need not be stored."""
    gains: Array
    residuals: Array
    """(2, max_steps): primal and dual."""


class _Sizes(NamedTuple):
    """Sums of squares over one split."""

    gap: Array
    move: Array
    split: Array
    multiplier: Array
    """Scaled: y / ρ."""


class Iteration(admm.Problem[State, Estimate]):
    """A `Model` with all its defaults filled in, which any driver runs."""

    terms: tuple[Term, ...]
    start: Point
    basis: Any
    relaxation: admm.Scalar
    axis: int = eqx.field(static=True, default=0)
    orthogonal: bool = eqx.field(static=True, default=False)
    refit: bool = eqx.field(static=True, default=False)

    def init(self) -> State:
        parts = self._frame(self.basis).parts(self.start)
        gains = jnp.stack([mean_gain(term, parts[term.on]) for term in self.terms])
        splits = []
        for term in self.terms:
            z = term.argument(parts[term.on])
            splits.append((z, z) if term.is_split else None)
        rho = self._stiffness(self._first_penalties(gains))
        residuals = jnp.zeros((2, self.options.max_steps), gains.dtype)
        return State(self.start, self.basis, tuple(splits), rho, rho, gains, residuals)

    def step(self, state: State, index: Array) -> tuple[State, Array]:
        frame = self._frame(state.basis)
        parts = frame.parts(state.point)
        splits = self._shrink(state, parts)

        def measure() -> tuple[_Sizes, Array]:
            return self._sizes(state, parts, splits), energy(state.point)

        due = (index < _FIRST_MEASURED) | ((index + 1) % _MEASURED_EVERY == 0)
        sizes, size = lax.cond(in_any_member(due), measure, lambda: blank(measure))
        stiffness = self._next_stiffness(
            state, jnp.where(due, _balance(sizes, size * state.gains, index), 1)
        )

        def pulls(parts: dict) -> dict:
            return self._pulls(parts, splits, stiffness, state.stiffness)

        linear = LinearStep.of(self.terms, frame, state.point, state.gains)
        pull = computed_once(lambda: frame.gather(pulls(parts), state.point), index)
        change = linear.solve(stiffness, frame, pull)
        point, moved = frame.allowed(jax.tree.map(jnp.add, state.point, change)), energy(change)
        if self.refit:
            curvature, before = linear.curvature(stiffness, frame, point), frame
            frame = self._refitted(frame, point, pulls(frame.parts(point)), curvature)
            point = frame.allowed(point)
            moved += energy(frame.expand(point.coefficients) - before.expand(point.coefficients))

        residuals = _residuals(sizes, state.stiffness, state.gains, size, moved)
        residuals = jnp.where(due, residuals, state.residuals[:, index - 1])
        history = state.residuals.at[:, index].set(residuals)
        new = State(point, frame.basis, splits, stiffness, state.stiffness, state.gains, history)
        chex.assert_trees_all_equal_shapes_and_dtypes(new, state)
        # NaN must show at once, also in a step that measures nothing.
        return new, residuals.max() + 0 * moved

    def finish(self, state: State, end: admm.Solution) -> Estimate:
        whole, first = self._frame(state.basis).parts(state.point)["whole"], self.terms[0]
        assert isinstance(first, Data)
        return Estimate(
            clean=whole,
            removed=first.removed(whole),
            basis=state.basis,
            coefficients=state.point.coefficients,
            axis=self.axis - whole.ndim,
            primal=state.residuals[0],
            dual=state.residuals[1],
            penalties=state.stiffness,
            **end.diagnostics,
        )

    def _frame(self, basis: Any) -> Frame:
        return Frame(basis, self.axis, self.orthogonal)

    def _weight(self, term: Term) -> Array:
        return jnp.asarray(term.weight, jax.tree.leaves(self.start)[0].dtype)

    def _first_penalties(self, gains: Array) -> Array:
        """By default every split starts as stiff as the data."""
        if self.options.penalty is not None:
            return jnp.full_like(gains, self.options.penalty_at(0))
        pairs = zip(self.terms, gains, strict=True)
        data = add(*(self._weight(term) * gain for term, gain in pairs if isinstance(term, Data)))
        return _positive(data) / _positive(gains)

    def _stiffness(self, rho: Array) -> Array:
        """ρ for the terms whose penalty is free to choose, and the weight for the others."""
        free = [term.is_split and not isinstance(term, Denoiser) for term in self.terms]
        return jnp.where(jnp.array(free), rho, jnp.stack([*map(self._weight, self.terms)]))

    def _shrink(self, state: State, parts: dict) -> tuple:
        """Each split's new (z, v)."""
        alpha = jnp.asarray(self.relaxation, state.gains.dtype)

        def one(term: Term, split: Any, rho: Array, last: Array) -> Any:
            if split is None:
                return None
            value, kept = term.argument(parts[term.on]), last / _positive(rho)
            v = jax.tree.map(lambda b, z, v: z + alpha * (b - z) + kept * (v - z), value, *split)
            return term.shrink(v, _positive(rho)), v

        return tuple(map(one, self.terms, state.splits, state.stiffness, state.shrunk_at))

    def _sizes(self, state: State, parts: dict, splits: tuple) -> _Sizes:
        """Of each term; zero for one that has no split."""

        def one(term: Term, old: Any, new: Any) -> Array:
            if new is None:
                return jnp.zeros(len(_Sizes._fields), state.gains.dtype)
            (z, v), value = new, term.argument(parts[term.on])
            gap, move, u = (jax.tree.map(jnp.subtract, z, other) for other in (value, old[0], v))
            return jnp.stack([*map(energy, (gap, move, z, u))])

        return _Sizes(*jnp.stack([*map(one, self.terms, state.splits, splits)], axis=1))

    def _next_stiffness(self, state: State, balance: Array) -> Array:
        """The schedule of the options if they have a growth, and otherwise residual balancing."""
        rho, options = state.stiffness, self.options
        if options.growth is not None:
            rho = rho * jnp.asarray(options.growth, rho.dtype)
        else:
            rho = rho * balance
            if self.refit:  # A product of unknowns settles only where its splits stay stiff.
                bilinear = jnp.array([term.on in ("whole", "dominant") for term in self.terms])
                rho = jnp.maximum(rho, jnp.where(bilinear, self._first_penalties(state.gains), 0))
        if options.max_penalty is not None:
            rho = jnp.minimum(rho, jnp.asarray(options.max_penalty, rho.dtype))
        return self._stiffness(rho)

    def _pulls(self, parts: dict, splits: tuple, stiffness: Array, shrunk_at: Array) -> dict:
        """Minus the gradient of the augmented Lagrangian, in each part."""

        def force(term: Term, split: Any, c: Array, last: Array) -> Any:
            value = term.argument(parts[term.on])
            if split is None:
                return jax.tree.map(lambda b: -c * b, value)
            return jax.tree.map(lambda b, z, v: c * (z - b) + last * (z - v), value, *split)

        return pull_back(
            self.terms, list(map(force, self.terms, splits, stiffness, shrunk_at)), parts
        )

    def _refitted(self, frame: Frame, point: Point, pulls: dict, curvature: Array) -> Frame:
        """A descent step in U, with A and R kept."""
        curvature = _positive(curvature)
        held = None
        if self.orthogonal:
            held = point.residual, frame.project(add(pulls["residual"], pulls["whole"])) / curvature
        pull = add(pulls["dominant"], pulls["whole"]) / curvature
        return self._frame(
            subspace.refitted(frame.basis, point.coefficients, pull, self.axis, held)
        )


def _positive(x: Array) -> Array:
    return jnp.where(x > 0, x, 1)


def _noise(size: Array) -> Array:
    """The sum of squares that rounding leaves in an array of this one."""
    limits = jnp.finfo(size.dtype)
    return (_ROUNDING * limits.eps) ** 2 * size + limits.tiny / limits.eps


def _balance(sizes: _Sizes, scale: Array, index: Array) -> Array:
    """The factor √(primal / dual) for each ρ, of that split's own relative residuals."""
    noise = _noise(scale)
    primal = jnp.log(sizes.gap + noise) - jnp.log(sizes.split + sizes.gap + noise)
    dual = jnp.log(sizes.move + noise) - jnp.log(sizes.multiplier + sizes.move + noise)
    bound = jnp.log(_FIRST_FACTOR) / (1 + index.astype(scale.dtype) / _ADAPTING_STEPS) ** 2
    return jnp.exp(bound * jnp.tanh((primal - dual) / 4))


def _residuals(sizes: _Sizes, rho: Array, gains: Array, size: Array, moved: Array) -> Array:
    """Primal and dual. The dual one is at least the relative step of x, which may be inexact."""
    sizes, rho, gains, size, moved = lax.stop_gradient((sizes, rho, _positive(gains), size, moved))
    primal = admm.relative(jnp.sum(sizes.gap / gains), size + jnp.sum(sizes.split / gains))
    move = jnp.maximum(sizes.move - _noise(size * gains), 0)
    dual = admm.relative(
        jnp.sum(rho**2 * gains * move), jnp.sum(rho**2 * gains * (sizes.multiplier + move))
    )
    return jnp.stack([primal, jnp.maximum(dual, admm.relative(moved, size + moved))])
