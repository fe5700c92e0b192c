"""The ADMM of a declared model, minimise Σ λⱼ gⱼ(Bⱼx − bⱼ) over x = (A, R, the components).

Each term with a proximal map gets a split zⱼ = Bⱼx − bⱼ, a multiplier yⱼ and a penalty ρⱼ. A step:

    v  = α (Bⱼx − bⱼ) + (1 − α) zⱼ + yⱼ/ρⱼ
    zⱼ = prox(v, λⱼ/ρⱼ),  yⱼ = ρⱼ (v − zⱼ)
    ρⱼ moves to balance the split's two residuals
    x  = argmin Σ ρⱼ/2 ‖Bⱼx − bⱼ − zⱼ + yⱼ/ρⱼ‖² + the quadratic terms
    each basis that is refitted moves down the same sum
"""

import functools
from typing import Any, NamedTuple

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from jaxtoss import admm
from jaxtoss._numerics.platforms import blank, computed_once, in_any_member
from jaxtoss._numerics.sharding import varying_like
from jaxtoss.models import refit, residuals
from jaxtoss.models.estimate import Estimate
from jaxtoss.models.linear_step import LinearStep, mean_gain
from jaxtoss.models.start import data_curvature, inner_bases
from jaxtoss.models.structure import InnerBases, Modes, modes_of
from jaxtoss.models.terms import Data, Denoiser, Term
from jaxtoss.models.unknowns import (
    Frame,
    NamedParts,
    Point,
    add,
    arguments,
    energy,
    positive,
    pull_back,
    spread,
)

# Measuring the residuals is a third of a step, so after the first few steps only some do it.
_FIRST_MEASURED, _MEASURED_EVERY = 6, 4
# The bases rest once their relative decrement is under this share of the tolerance, so that the
# convex remainder can settle. They move again if it rises above the tolerance.
_RESTING_SHARE = 0.1


class Constants(NamedTuple):
    """What is measured once, at the start."""

    gains: Array
    """The mean eigenvalue of each BⱼᵀBⱼ."""
    natural: Array
    """The ρ at which each split has the data's curvature."""
    scale: residuals.Scale


class _State(NamedTuple):
    point: Point
    bases: tuple[Array, ...]
    splits: tuple[tuple[PyTree[Array], PyTree[Array]] | None, ...]
    """(z, v) of each term, or None for one in the linear step."""
    inner_bases: tuple[InnerBases, ...]
    """For each term, the bases of its own split in each member of z."""
    resting: Array
    rho: Array
    """ρ of a term that is split, and the weight of one that is not."""
    last_rho: Array
    """The ρ of the last shrinkage, so that y = ρ (v − z) need not be stored."""
    constants: Constants
    residuals: Array
    """(2, max_steps): primal and dual."""


class Iteration(admm.Problem[_State, Estimate]):
    """A `Model` with all its defaults filled in, which any driver runs."""

    terms: tuple[Term, ...]
    start: Point
    bases: tuple
    relaxation: admm.Scalar
    modes: Modes = eqx.field(static=True)
    orthogonal: bool = eqx.field(static=True)
    several: bool = eqx.field(static=True)
    """Whether the split was declared with a tuple of axes."""

    def init(self) -> _State:
        frame = self._frame(self.bases)
        parts = frame.parts(self.start)
        pairs = list(zip(self.terms, arguments(self.terms, parts), strict=True))
        splits = tuple((z, z) if term.is_split else None for term, z in pairs)
        inside = tuple(inner_bases(term.inner_split, z) for term, z in pairs)

        gains = [mean_gain(t, parts[t.on]) / frame.copies(self.start, t.on) for t in self.terms]
        each = zip(self.terms, gains, strict=True)
        data = add(*(data_curvature(t, g.dtype) * g for t, g in each if isinstance(t, Data)))
        gains = jnp.stack(gains)
        scale = residuals.Scale(energy(self.start), spread(parts["whole"]))
        constants = Constants(gains, positive(data) / positive(gains), scale)
        rho = constants.natural
        if self.options.penalty is not None:
            rho = jnp.full_like(gains, self.options.penalty_at(0))
        rho, history = self._rho_or_weight(rho), jnp.zeros((2, self.options.max_steps), gains.dtype)
        resting = jnp.array(False)
        return _State(self.start, self.bases, splits, inside, resting, rho, rho, constants, history)

    def step(self, state: _State, index: Array) -> tuple[_State, Array]:
        frame, gains = self._frame(state.bases), state.constants.gains
        parts, pace = frame.parts(state.point), refit.Pace.at(index, state.resting, gains.dtype)
        splits, inside, inner_decrement = self._shrink(state, parts, index, pace)

        due = (index < _FIRST_MEASURED) | ((index + 1) % _MEASURED_EVERY == 0)
        measure = functools.partial(self._measure, state, parts, splits)
        sizes, scale = lax.cond(in_any_member(due), measure, lambda: blank(measure))
        balance = jnp.where(due, residuals.balance(sizes, scale, gains, index), 1)
        rho = self._next_rho(state, balance)

        def forces(parts: NamedParts) -> list[Any]:
            return list(map(_force, arguments(self.terms, parts), splits, rho, state.rho))

        def pull() -> Point:
            return frame.gather(pull_back(self.terms, forces(parts), parts), state.point)

        linear = LinearStep.of(self.terms, frame, state.point, gains)
        change = linear.solve(rho, frame, computed_once(pull, index))
        point, moved = frame.allowed(jax.tree.map(jnp.add, state.point, change)), energy(change)
        quadratic = refit.Quadratic(self.terms, rho, forces)
        bases, point, decrement = self._refitted(quadratic, frame, point, pace, due)

        found, resting = self._judge(state, sizes, scale, moved, decrement + inner_decrement)
        found = jnp.where(due, found, state.residuals[:, index - 1])
        resting = jnp.where(due, resting, state.resting)
        history = state.residuals.at[:, index].set(found)
        new = _State(
            point, bases, splits, inside, resting, rho, state.rho, state.constants, history
        )
        chex.assert_trees_all_equal_shapes_and_dtypes(new, state)
        # NaN must show at once, also in a step that measures nothing.
        return new, found.max() + 0 * moved

    def finish(self, state: _State, end: admm.Solution) -> Estimate:
        parts, first = self._frame(state.bases).parts(state.point), self.terms[0]
        assert isinstance(first, Data)
        ndim = parts["whole"].ndim
        basis: Any = state.bases
        axis: Any = tuple(axis - ndim for axis in self.modes.axes)
        if not self.several:
            basis, axis = (basis[0], axis[0]) if basis else (None, -ndim)
        return Estimate(
            clean=parts["whole"],
            removed=first.removed(parts["whole"]),
            basis=basis,
            coefficients=state.point.coefficients,
            axis=axis,
            primal=state.residuals[0],
            dual=state.residuals[1],
            penalties=state.rho,
            components={name: parts[name] for name in state.point.components},
            inner_bases=tuple(members for members in state.inner_bases if members),
            **end.diagnostics,
        )

    def _frame(self, bases: tuple) -> Frame:
        first = self.terms[0]
        assert isinstance(first, Data)
        return Frame(bases, self.modes.axes, self.orthogonal, first.observed.shape)

    def _rho_or_weight(self, rho: Array) -> Array:
        """ρ for the terms whose penalty is free to choose, and the weight for the others."""

        def one(term: Term, own: Array) -> Array:
            is_free = term.is_split and not isinstance(term, Denoiser)
            return own if is_free else jnp.asarray(term.weight, own.dtype)

        return jnp.stack([*map(one, self.terms, rho)])

    def _shrink(
        self, state: _State, parts: NamedParts, index: Array, pace: refit.Pace
    ) -> tuple[tuple, tuple, Array]:
        """Each term's new (z, v) and inner bases, and the decrement of moving those."""
        alpha = jnp.asarray(self.relaxation, pace.damping.dtype)
        nothing = jnp.zeros_like(pace.damping)

        def one(term: Term, value: Any, split: Any, bases: Any, rho: Array, last: Array) -> tuple:
            if split is None:
                return None, bases, nothing
            kept, rho = last / positive(rho), positive(rho)
            v = jax.tree.map(lambda b, z, v: z + alpha * (b - z) + kept * (v - z), value, *split)
            if term.inner_split is None:
                return (term.shrink(v, rho, index), v), bases, nothing

            def member(x: Array, own: tuple) -> tuple[Array, tuple, Array]:
                modes = modes_of(term.inner_split, x.shape)[0]
                return refit.shrunk_inside(lambda c: term.shrink(c, rho), x, modes, own, pace)

            leaves, tree = jax.tree.flatten(v)
            z, bases, decrements = zip(*map(member, leaves, bases), strict=True)
            return (jax.tree.unflatten(tree, z), v), bases, rho * add(*decrements)

        given = (state.splits, state.inner_bases, state.rho, state.last_rho)
        found = map(one, self.terms, arguments(self.terms, parts), *given)
        splits, inside, decrements = zip(*found, strict=True)
        return splits, inside, add(*decrements)

    def _measure(
        self, state: _State, parts: NamedParts, splits: tuple
    ) -> tuple[residuals.Sizes, residuals.Scale]:
        first = state.constants.scale
        travel = energy(parts["whole"] - self._frame(self.bases).parts(self.start)["whole"])
        sizes = residuals.measure(arguments(self.terms, parts), state.splits, splits)
        size = jnp.maximum(first.size, energy(state.point))
        return sizes, residuals.Scale(size, first.spread + travel)

    def _judge(
        self,
        state: _State,
        sizes: residuals.Sizes,
        scale: residuals.Scale,
        moved: Array,
        decrement: Array,
    ) -> tuple[Array, Array]:
        """The primal and the dual residual of a measured step, and whether the bases may rest."""
        gains, is_split = state.constants.gains, jnp.array([term.is_split for term in self.terms])
        found = residuals.residuals(sizes, scale, gains, state.rho, is_split, moved)
        if self.options.growth is not None:
            excess = jnp.where(is_split, state.rho / state.constants.natural, 0)
            found = found.at[1].max(residuals.unresolved(excess))
        if not (any(self.modes.refit) or any(term.refits for term in self.terms)):
            return found, state.resting
        share = residuals.relative_decrement(decrement, sizes, scale, gains, state.rho)
        allowed = jnp.where(state.resting, 1, _RESTING_SHARE).astype(share.dtype)
        return found.at[1].max(share), share < allowed * self.options.tolerance

    def _next_rho(self, state: _State, balance: Array) -> Array:
        """The schedule of the options if they have a growth, and otherwise residual balancing."""
        rho, options = state.rho, self.options
        if options.growth is not None:
            rho = rho * jnp.asarray(options.growth, rho.dtype)
        else:
            # A product of unknowns settles only where the penalties of its splits stay high.
            moving = ("whole", "dominant") if any(self.modes.refit) else ()
            bilinear = jnp.array([term.on in moving or term.refits for term in self.terms])
            rho = jnp.maximum(rho * balance, jnp.where(bilinear, state.constants.natural, 0))
        if options.max_penalty is not None:
            rho = jnp.minimum(rho, jnp.asarray(options.max_penalty, rho.dtype))
        return self._rho_or_weight(rho)

    def _refitted(
        self, quadratic: refit.Quadratic, frame: Frame, point: Point, pace: refit.Pace, due: Array
    ) -> tuple[tuple, Point, Array]:
        """The bases, the point and the decrement after a move of each free basis in turn."""
        still = (frame.bases, point, jnp.zeros_like(pace.damping))
        if not any(self.modes.refit):
            return still

        def move() -> tuple[tuple, Point, Array]:
            now, there, total = frame, point, still[2]
            for mode in (k for k, is_free in enumerate(self.modes.refit) if is_free):
                now, there, decrement = refit.refitted(quadratic, now, there, mode, pace)
                total += decrement
            return varying_like((now.bases, there, total), point)

        needed = in_any_member(due | ~pace.resting)
        return lax.cond(needed, move, lambda: varying_like(still, point))


def _force(value: Any, split: Any, c: Array, last: Array) -> Any:
    """Minus the gradient of the augmented Lagrangian, in one term's argument."""
    if split is None:
        return jax.tree.map(lambda b: -c * b, value)
    return jax.tree.map(lambda b, z, v: c * (z - b) + last * (z - v), value, *split)
