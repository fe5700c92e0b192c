"""The linear step of the ADMM: M Δ = pull, where M = Σ cⱼ BⱼᵀBⱼ and Bⱼ(A, R) = Lⱼ partⱼ.

Let one orthogonal transform make every LⱼᵀLⱼ diagonal, and let s, d, w and e be the sums of the
cⱼ LⱼᵀLⱼ on the coefficients, the dominant part, the whole and the residual. With k = w + e, and U
transformed too, each fibre then has a system of its own:

    (s + Uᵀ(d + w)U) a + Uᵀw r = pull_a
    w U a + k r + U ν = pull_r
    Uᵀr = 0 if the split is orthogonal, and ν = 0 if not

Eliminating r leaves rank × rank unknowns. A split along several axes has its fibres along one of
them, and needs the sums to be constant along the others.

Components Cₖ meet X only in the first data term, of penalty c. Let pₖ be the sum on Cₖ, and qₖ be
1/pₖ at the frequencies that Cₖ has and zero elsewhere. They are eliminated first, which leaves X
that term's force f:

    f = c′ (X + Σ qₖ pullₖ),  c′ = c / (1 + c Σ qₖ),  Cₖ = qₖ (pullₖ − f)

Where some LⱼᵀLⱼ is not diagonal it is replaced by one that is, and this solve preconditions
conjugate gradients on the true M.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtoss import differences, toss
from jaxtoss._numerics.elimination import identity_like, invert_positive
from jaxtoss._numerics.sharding import varying_like
from jaxtoss.models.conjugate import conjugate_gradients
from jaxtoss.models.operators import Diagonal, Operator
from jaxtoss.models.terms import Term
from jaxtoss.models.unknowns import Frame, Point, add, energy, images, pull_back

# M may be singular, so this share of its mean eigenvalue ties each step to the last iterate.
# That changes no fixed point. A component needs more, since qₖ magnifies the rounding in f.
_DAMPING, _COMPONENT_DAMPING = 1e-6, 1e-4


class Eigenbasis(NamedTuple):
    """Hartley along the `periodic` axes, cosine along the `mirrored`, and one `joint` Hartley."""

    periodic: frozenset[int] = frozenset()
    mirrored: frozenset[int] = frozenset()
    joint: frozenset[int] = frozenset()

    def __call__(self, x: Array, axes: set[int], inverse: bool = False) -> Array:
        for group, periodic in ((self.periodic - self.joint, True), (self.mirrored, False)):
            if chosen := sorted(group & axes):
                x = differences.transform(x, chosen, periodic=periodic, inverse=inverse)
        if self.joint:
            spectrum = jnp.fft.fftn(x, axes=sorted(self.joint), norm="ortho")
            x = spectrum.real - spectrum.imag
        return x

    def widened(self, form: Diagonal) -> "Eigenbasis | None":
        """The transform that also suits `form`, if there is one."""
        axes = frozenset(form.axes)
        if axes & (self.mirrored if form.periodic else self.periodic):
            return None
        if not form.periodic:
            return self._replace(mirrored=self.mirrored | axes)
        joint = self.joint if form.separable or len(axes) == 1 else self.joint | axes
        return self._replace(periodic=self.periodic | axes, joint=joint)


class LinearStep(NamedTuple):
    """M's structure. Only the penalties cⱼ and the bases change from step to step."""

    terms: Sequence[Term]
    transform: Eigenbasis
    spectra: list[Array]
    mode: int
    """Which of the split's axes the fibres lie along."""
    eliminated: bool
    """Whether the components are, or else count as apart from X."""
    exact: bool

    @classmethod
    def of(cls, terms: Sequence[Term], frame: Frame, point: Point, gains: Array) -> "LinearStep":
        """`gains` holds each term's `mean_gain`, which stands in where no diagonal form fits."""
        parts = frame.parts(point)
        forms = [t.operator.diagonal(parts[t.on]) if _has_form(t) else None for t in terms]
        constant = {axis for name in point.components for axis in frame.constant(point, name)}
        varying = constant.union(*(form.axes for form in forms if form))
        modes = range(len(frame.axes))
        mode = min(modes, key=lambda k: (frame.axes[k] not in varying, frame.ranks[k]), default=0)
        flat = set(frame.axes) - set(frame.axes[mode : mode + 1])
        eliminated = terms[0].operator is None and not constant & flat

        transform, spectra, exact = Eigenbasis(), [], eliminated or not point.components
        for term, own, gain in zip(terms, forms, gains, strict=True):
            form = Diagonal(gain.reshape((1,) * parts[term.on].ndim), exact=term.operator is None)
            if own is not None and (eliminated or term.on not in point.components):
                own = _averaged(own, flat, 1 / frame.copies(point, term.on))
                wider = transform.widened(own)
                # U mixes the split's axis, so that must have a transform of its own.
                shared = set(frame.axes) & set(own.axes)
                if wider and not (shared and (term.on == "coefficients" or shared & wider.joint)):
                    form, transform = own, wider
            spectra.append(form.values)
            exact &= form.exact
        if eliminated:  # In either transform, a constant is the first frequency.
            unused = constant - transform.periodic
            transform = transform._replace(mirrored=transform.mirrored | unused)
        return cls(terms, transform, spectra, mode, eliminated, exact)

    def solve(self, rho: Array, frame: Frame, pull: Point) -> Point:
        """Δ for the penalties cⱼ."""
        if self.exact:
            return self._solve_diagonal(rho, frame, pull)
        damping = self._damping(rho)

        def apply(change: Point) -> Point:
            parts = frame.parts(change)
            pairs = zip(rho, images(self.terms, parts), strict=True)
            forces = [jax.tree.map(c.__mul__, image) for c, image in pairs]
            pulled = frame.gather(pull_back(self.terms, forces, parts), change)
            return frame.allowed(jax.tree.map(lambda p, x: p + damping * x, pulled, change))

        # Linearising drops any offset of an operator, and does the set-up once, outside the loop.
        matrix = jax.linearize(apply, pull)[1]
        precondition = jax.linearize(lambda left: self._solve_diagonal(rho, frame, left), pull)[1]
        return conjugate_gradients(matrix, frame.allowed(pull), precondition)

    def _damping(self, rho: Array) -> Array:
        total = add(*(c * values.mean() for c, values in zip(rho, self.spectra, strict=True)))
        return jnp.where(total > 0, _DAMPING * total, 1)

    def _total(self, rho: Array, on: str, first: int = 0) -> Any:
        """Σ cⱼ LⱼᵀLⱼ over the terms on a part, from term `first` on."""
        each = [*zip(self.terms, rho, self.spectra, strict=True)][first:]
        return add(*(c * values for term, c, values in each if term.on == on))

    def _solve_diagonal(self, rho: Array, frame: Frame, pull: Point) -> Point:
        damping, w = self._damping(rho), self._total(rho, "whole")
        every, c = set(range(w.ndim)), rho[0]
        extra = damping * (_COMPONENT_DAMPING / _DAMPING)
        p = {name: add(self._total(rho, name), extra) for name in pull.components}

        def transformed(point: Point, inverse: bool) -> Point:
            def along(axes: set[int], tree: Any) -> Any:
                return jax.tree.map(lambda x: self.transform(x, axes, inverse), tree)

            a, r, components = point
            if self.eliminated:
                components = along(every, components)
            return Point(along(every - set(frame.axes), a), along(every, r), components)

        like, pull, frame = pull, transformed(pull, False), self._transformed(frame)
        if pull.components and self.eliminated:
            q = {k: _first_only(pull.components[k], frame.observed) / p[k] for k in p}
            moved = add(*(q[k] * pull.components[k] for k in p))
            c_reduced = c / (1 + c * add(*q.values()))
            taken = frame.gather({"whole": c_reduced * moved}, pull._replace(components={}))
            on_x = jax.tree.map(jnp.subtract, pull._replace(components={}), taken)
            w = add(c_reduced, self._total(rho, "whole", first=1))
            change = self._solve_fibres(rho, frame, on_x, w)
            f = c_reduced * (frame.parts(change)["whole"] + moved)
            components = {
                k: (x - f[tuple(map(slice, x.shape))]) / p[k] for k, x in pull.components.items()
            }
        else:
            change = self._solve_fibres(rho, frame, pull, w)
            components = {k: x / (c + p[k]) for k, x in pull.components.items()}
        change = transformed(change._replace(components=components), True)
        chex.assert_trees_all_equal_shapes_and_dtypes(change, like)
        return change

    def _transformed(self, frame: Frame) -> Frame:
        if not frame.axes:
            return frame
        axis, basis = frame.axes[self.mode], frame.bases[self.mode]
        shaped = jnp.expand_dims(basis, range(1, axis + 1)).swapaxes(0, axis)
        basis = self.transform._replace(joint=frozenset())(shaped, {axis}).reshape(basis.shape)
        return frame.with_basis(self.mode, basis)

    def _solve_fibres(self, rho: Array, frame: Frame, pull: Point, w: Array) -> Point:
        """a and r, with everything transformed."""
        damping, (pull_a, pull_r, _) = self._damping(rho), pull
        e = add(self._total(rho, "residual"), damping)
        if pull_a is None:
            return Point(None, pull_r / (w + e), {})

        axis, basis = frame.axes[self.mode], frame.bases[self.mode]
        own = add(*(self._total(rho, on) for on in ("dominant", "coefficients")), damping)
        if pull_r is None:
            return Point(_solve(_reduced(basis, axis, own + w), pull_a, axis), None, {})

        k = w + e
        schur = _reduced(basis, axis, own + w * e / k)
        pull_a -= frame.project(w / k * pull_r)
        if frame.orthogonal:
            c, e = _reduced(basis, axis, w / k), _reduced(basis, axis, 1 / k)
            a, nu = _solve_orthogonal(schur, c, e, pull_a, frame.project(pull_r / k), axis)
            pull_r -= frame.expand(nu)
        else:
            a = _solve(schur, pull_a, axis)
        return Point(a, (pull_r - w * frame.expand(a)) / k, {})


def _has_form(term: Term) -> bool:
    return isinstance(term.operator, Operator)


def _averaged(form: Diagonal, axes: set[int], scale: float) -> Diagonal:
    """`scale` times the nearest form that is constant along these axes."""
    lost = axes & set(form.axes)
    return form._replace(
        values=scale * form.values.mean(tuple(lost), keepdims=True),
        axes=tuple(axis for axis in form.axes if axis not in lost),
        exact=form.exact and not lost,
    )


def _first_only(component: Array, shape: tuple[int, ...]) -> np.ndarray:
    """One at the frequencies that a component has: along a constant axis, only the first."""
    lengths = [full if own < full else 1 for own, full in zip(component.shape, shape, strict=True)]
    return np.eye(1, math.prod(lengths), dtype=component.dtype).reshape(lengths)


def mean_gain(term: Term, part: Array) -> Array:
    """The mean eigenvalue of LᵀL, from one fixed random probe where it is not known."""
    if term.operator is None:
        return jnp.ones((), part.dtype)
    if isinstance(term.operator, Operator):
        return term.operator.diagonal(part).values.mean()
    return energy(term.tangent(_probe(part))) / part.size


def _probe(like: Array) -> Array:
    return varying_like(jax.random.rademacher(jax.random.key(0), like.shape, like.dtype), like)


def _reduced(basis: Array, axis: int, diagonal: Array) -> Array:
    """Uᵀ diag U of each fibre, as (rank, rank, *others); (1, 1, *others) for a multiple of I."""
    length, rank = basis.shape
    if diagonal.shape[axis] == 1:
        return jnp.moveaxis(diagonal, axis, 0)[None]
    products = (basis[:, :, None] * basis[:, None, :]).reshape(length, -1)
    flat = jnp.moveaxis(toss.mode_product(diagonal, products.T, axis), axis, 0)
    return flat.reshape(rank, rank, *flat.shape[1:])


def _solve(matrices: Array, right: Array, axis: int) -> Array:
    """Each `_reduced` matrix's inverse times its fibre of `right`."""
    return _times(invert_positive(matrices), right, axis)


def _solve_orthogonal(
    s: Array, c: Array, e: Array, pull_a: Array, pull_nu: Array, axis: int
) -> tuple[Array, Array]:
    """a and ν with S a − C ν = pull_a and C a + E ν = pull_ν."""
    e_inverse = invert_positive(e)
    c_over_e = _product(c, e_inverse)
    added = _product(c_over_e, c)
    if len(added) != len(s):
        added = added * identity_like(s)
    a = _solve(s + added, pull_a + _times(c_over_e, pull_nu, axis), axis)
    return a, _times(e_inverse, pull_nu - _times(c, a, axis), axis)


def _product(left: Array, right: Array) -> Array:
    chex.assert_equal_shape_prefix([left, right], 2)
    return jnp.sum(left[:, :, None] * right[None], axis=1)


def _times(matrices: Array, fibres: Array, axis: int) -> Array:
    if len(matrices) == 1:
        return jnp.moveaxis(matrices[0], 0, axis) * fibres
    return jnp.moveaxis(jnp.sum(matrices * jnp.moveaxis(fibres, axis, 0)[None], axis=1), 0, axis)
