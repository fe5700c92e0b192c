"""The linear step of the ADMM: M Δ = pull, where M = Σ cⱼ BⱼᵀBⱼ and Bⱼ(A, R) = Lⱼ partⱼ.

Let one orthogonal transform make every LⱼᵀLⱼ diagonal, and let s, d, w and e be the sums of the
cⱼ LⱼᵀLⱼ on the coefficients, the dominant part, the whole and the residual. With k = w + e, and U
transformed too, each fibre then has a system of its own:

    (s + Uᵀ(d + w)U) a + Uᵀw r = pull_a
    w U a + k r + U ν = pull_r
    Uᵀr = 0 if the split is orthogonal, and ν = 0 if not

Eliminating r leaves rank × rank unknowns. Where some LⱼᵀLⱼ is not diagonal it is replaced by one
that is, and this solve preconditions conjugate gradients on the true M.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.sparse.linalg import cg

from jaxtoss import differences, toss
from jaxtoss._numerics.elimination import solve_positive
from jaxtoss._numerics.sharding import varying_like
from jaxtoss.models.operators import Diagonal, Operator
from jaxtoss.models.terms import Part, Term
from jaxtoss.models.unknowns import Frame, Point, add, energy, pull_back

# M may be singular, so this share of the terms' stiffness ties each step to the last iterate.
# That changes no fixed point.
_DAMPING = 1e-6
# Of conjugate gradients. They solve for the change, so their error shrinks as the ADMM settles.
_INNER_TOLERANCE, _MOST_INNER_STEPS = 1e-2, 30


class Transform(NamedTuple):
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

    def widened(self, form: Diagonal) -> "Transform | None":
        """The transform that also suits `form`, if there is one."""
        axes = frozenset(form.axes)
        if axes & (self.mirrored if form.periodic else self.periodic):
            return None
        if not form.periodic:
            return self._replace(mirrored=self.mirrored | axes)
        joint = self.joint if form.separable or len(axes) == 1 else self.joint | axes
        return self._replace(periodic=self.periodic | axes, joint=joint)


class LinearStep(NamedTuple):
    """M's structure. Only the stiffnesses cⱼ and the basis change from step to step."""

    terms: Sequence[Term]
    transform: Transform
    spectra: list[Array]
    exact: bool

    @classmethod
    def of(cls, terms: Sequence[Term], frame: Frame, point: Point, gains: Array) -> "LinearStep":
        """`gains` holds each term's `mean_gain`, which stands in where no diagonal form fits."""
        parts, transform, spectra, exact = frame.parts(point), Transform(), [], True
        for term, gain in zip(terms, gains, strict=True):
            like = parts[term.on]
            form = Diagonal(gain.reshape((1,) * like.ndim), exact=term.operator is None)
            if isinstance(term.operator, Operator):
                own = term.operator.diagonal(like)
                wider = transform.widened(own)
                # U mixes the split's axis, so that must have a transform of its own.
                tangled = frame.axis in own.axes and point.coefficients is not None
                if wider and not (
                    tangled and (term.on == "coefficients" or frame.axis in wider.joint)
                ):
                    form, transform = own, wider
            spectra.append(form.values)
            exact &= form.exact
        return cls(terms, transform, spectra, exact)

    def solve(self, stiffness: Array, frame: Frame, pull: Point) -> Point:
        """Δ for the stiffnesses cⱼ."""
        if self.exact:
            return self._solve_diagonal(stiffness, frame, pull)
        damping = self._damping(stiffness)

        def apply(change: Point) -> Point:
            parts = frame.parts(change)
            forces = [t.linear(c * parts[t.on]) for t, c in zip(self.terms, stiffness, strict=True)]
            pulled = frame.gather(pull_back(self.terms, forces, parts), change)
            return frame.allowed(jax.tree.map(lambda p, x: p + damping * x, pulled, change))

        # Linearising drops any offset of an operator, and does the set-up once, outside the loop.
        matrix = jax.linearize(apply, pull)[1]
        nearly = jax.linearize(lambda left: self._solve_diagonal(stiffness, frame, left), pull)[1]
        limits = {"tol": _INNER_TOLERANCE, "maxiter": _MOST_INNER_STEPS}
        return cg(matrix, frame.allowed(pull), M=nearly, **limits)[0]

    def curvature(self, stiffness: Array, frame: Frame, point: Point) -> Array:
        """About the largest eigenvalue of M on the parts that move when U turns."""
        moving = ("whole", "dominant", "residual") if frame.orthogonal else ("whole", "dominant")
        parts, peaks = frame.parts(point), []
        for term, c, values in zip(self.terms, stiffness, self.spectra, strict=True):
            if term.on in moving:
                opaque = term.operator is not None and values.size == 1
                peaks.append(c * (_peak_gain(term, parts[term.on]) if opaque else values.max()))
        return add(*peaks)

    def _damping(self, stiffness: Array) -> Array:
        total = add(*(c * values.mean() for c, values in zip(stiffness, self.spectra, strict=True)))
        return jnp.where(total > 0, _DAMPING * total, 1)

    def _solve_diagonal(self, stiffness: Array, frame: Frame, pull: Point) -> Point:
        def total(on: Part) -> Any:
            each = zip(self.terms, stiffness, self.spectra, strict=True)
            return add(*(c * values for term, c, values in each if term.on == on))

        damping, w = self._damping(stiffness), total("whole")
        every = set(range(w.ndim))
        others, e = every - {frame.axis}, add(total("residual"), damping)
        if pull.coefficients is None:
            r = self.transform(pull.residual, every) / (w + e)
            return Point(None, self.transform(r, every, inverse=True))

        along = self.transform._replace(joint=frozenset())
        shaped = jnp.expand_dims(frame.basis, range(1, frame.axis + 1)).swapaxes(0, frame.axis)
        frame = frame._replace(basis=along(shaped, {frame.axis}).reshape(frame.basis.shape))
        pull_a, s = self.transform(pull.coefficients, others), add(total("coefficients"), damping)
        if pull.residual is None:
            a = _solve(_reduced(frame, add(total("dominant"), w, s)), pull_a, frame.axis)
            return Point(self.transform(a, others, inverse=True), None)

        k, pull_r = w + e, self.transform(pull.residual, every)
        schur = _reduced(frame, add(total("dominant"), w * e / k, s))
        pull_a -= frame.project(w / k * pull_r)
        if frame.orthogonal:
            coupling, compliance = _reduced(frame, w / k), _reduced(frame, 1 / k)
            a, nu = _solve_held(
                schur, coupling, compliance, pull_a, frame.project(pull_r / k), frame.axis
            )
            pull_r -= frame.expand(nu)
        else:
            a = _solve(schur, pull_a, frame.axis)
        r = (pull_r - w * frame.expand(a)) / k
        change = Point(self.transform(a, others, True), self.transform(r, every, True))
        chex.assert_trees_all_equal_shapes_and_dtypes(change, pull)
        return change


def mean_gain(term: Term, part: Array) -> Array:
    """The mean eigenvalue of LᵀL, from one fixed random probe where it is not known."""
    if term.operator is None:
        return jnp.ones((), part.dtype)
    if isinstance(term.operator, Operator):
        return term.operator.diagonal(part).values.mean()
    return energy(_tangent(term, _probe(part))) / part.size


def _peak_gain(term: Term, part: Array) -> Array:
    """‖LᵀL p‖² / ‖L p‖² for a random p: the largest eigenvalue, if all but the zeros are alike."""
    image = _tangent(term, _probe(part))
    back, forth = energy(pull_back([term], [image], {term.on: part})), energy(image)
    return back / jnp.where(forth > 0, forth, 1)


def _probe(like: Array) -> Array:
    return varying_like(jax.random.rademacher(jax.random.key(0), like.shape, like.dtype), like)


def _tangent(term: Term, part: Array) -> Any:
    """L part, less any offset that the operator adds."""
    return jax.jvp(term.linear, (part,), (part,))[1]


def _reduced(frame: Frame, diagonal: Array) -> Array:
    """Uᵀ diag U of each fibre, as (rank, rank, *others); (1, 1, *others) for a multiple of I."""
    length, rank = frame.basis.shape
    if diagonal.shape[frame.axis] == 1:
        return jnp.moveaxis(diagonal, frame.axis, 0)[None]
    products = (frame.basis[:, :, None] * frame.basis[:, None, :]).reshape(length, -1)
    flat = jnp.moveaxis(toss.mode_product(diagonal, products.T, frame.axis), frame.axis, 0)
    return flat.reshape(rank, rank, *flat.shape[1:])


def _solve(matrices: Array, right: Array, axis: int) -> Array:
    """Each `_reduced` matrix's inverse times its fibre of `right`."""
    return _times(_inverse(matrices), right, axis)


def _solve_held(
    schur: Array, coupling: Array, compliance: Array, pull_a: Array, slack: Array, axis: int
) -> tuple[Array, Array]:
    """a and ν with S a − C ν = pull_a and C a + E ν = slack."""
    give = _inverse(compliance)
    through = _product(coupling, give)
    stiff = _product(through, coupling)
    if len(stiff) != len(schur):
        stiff = stiff * jnp.expand_dims(
            jnp.eye(len(schur), dtype=stiff.dtype), range(2, stiff.ndim)
        )
    a = _solve(schur + stiff, pull_a + _times(through, slack, axis), axis)
    return a, _times(give, slack - _times(coupling, a, axis), axis)


def _inverse(matrices: Array) -> Array:
    if len(matrices) == 1:
        return 1 / matrices
    identity = jnp.expand_dims(
        jnp.eye(len(matrices), dtype=matrices.dtype), range(2, matrices.ndim)
    )
    return solve_positive(matrices, jnp.broadcast_to(identity, matrices.shape))


def _product(left: Array, right: Array) -> Array:
    chex.assert_equal_shape_prefix([left, right], 2)
    return jnp.sum(left[:, :, None] * right[None], axis=1)


def _times(matrices: Array, fibres: Array, axis: int) -> Array:
    if len(matrices) == 1:
        return jnp.moveaxis(matrices[0], 0, axis) * fibres
    return jnp.moveaxis(jnp.sum(matrices * jnp.moveaxis(fibres, axis, 0)[None], axis=1), 0, axis)
