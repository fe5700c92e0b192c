"""A declared model: checked, given a start, and handed to a driver."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxtoss import admm
from jaxtoss._host import blas
from jaxtoss._numerics.arrays import check_observed, float_type, full_precision
from jaxtoss._numerics.sharding import varying_axes, varying_like
from jaxtoss.models.closing import closed, replaced
from jaxtoss.models.estimate import Estimate
from jaxtoss.models.iteration import Iteration
from jaxtoss.models.slips import warn_of_slips
from jaxtoss.models.start import begin
from jaxtoss.models.structure import PARTS, Component, Modes, Split, modes_of, refits, shape_of
from jaxtoss.models.terms import Data, Denoiser, Penalty, Term
from jaxtoss.models.unknowns import ADDED, Frame, add, arguments
from jaxtoss.results import Restoration

DEFAULTS = admm.Options(max_steps=500, tolerance=1e-4)
# RCTV mostly settles in about 200 steps, but leaving a saddle point can take 500 more.
_MOST_STEPS_OF_A_REFIT = 1000
# α. On the convex video model 1.45 and 1.85 both take more steps than 1.7.
_CONVEX_RELAXATION, _REFIT_RELAXATION = 1.7, 1.5


class Model(eqx.Module):
    """minimise Σ data terms + Σ penalties, over X = A ×ₙ U + R and any further components.

    Args:
        data: a `Data`, a list of them, or just the array Y for ½‖X − Y‖².
        penalties: a list of `Penalty` and `Denoiser`.
        split: a `Split`; with None, X has no parts.
        components: a list of `Component`, or of their names.
        start: X to start from, or only its shape as a tuple. By default it has the shape of the
            first data, and is that data with its gaps filled, or its back-projection.
        relaxation: α, between 0 and 2. The default is 1.7, which suits convex models, 1.5 with a
            refitted split, and 1 with a `Denoiser` or a refitted split inside a penalty.
        options: the defaults of `solve`: a relative residual of 10⁻⁴, in at most 500 steps, or
            1000 with a refitted split.

    >>> from jaxtoss import prox
    >>> model = Model(np.array([3.0, -0.5]), [Penalty(1.0, prox.prox_l1)])
    >>> round(model.solve().clean[0].item(), 2)
    2.0
    """

    data: tuple[Data, ...]
    penalties: tuple[Term, ...]
    split: Split | None
    components: tuple[Component, ...]
    start: Any
    relaxation: admm.Scalar
    options: admm.Options
    shape: tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self,
        data: Data | Sequence[Data] | ArrayLike,
        penalties: Sequence[Penalty | Denoiser] = (),
        split: Split | None = None,
        *,
        components: Sequence[Component | str] = (),
        start: ArrayLike | tuple[int, ...] | None = None,
        relaxation: admm.Scalar = None,
        options: admm.Options | None = None,
    ) -> None:
        listed: Any = data if isinstance(data, list | tuple) else [data]
        if not (listed and all(isinstance(term, Data) for term in listed)):
            listed = [Data(data)]
        self.data = tuple(listed)
        self.penalties = (penalties,) if isinstance(penalties, Term) else tuple(penalties)
        named = (components,) if isinstance(components, Component | str) else components
        self.components = tuple(c if isinstance(c, Component) else Component(c) for c in named)
        self.split, self.relaxation = split, relaxation
        splits = (split, *(term.split for term in self.penalties if isinstance(term, Penalty)))
        longer = any(isinstance(one, Split) and refits(one) for one in splits)
        defaults = admm.Options(_MOST_STEPS_OF_A_REFIT).over(DEFAULTS) if longer else DEFAULTS
        self.options = admm.with_defaults(options, defaults)
        if start is None or isinstance(start, tuple):
            self.start, self.shape = None, start or self.data[0].observed.shape
        else:
            self.start = check_observed(start, None, "the start")[0]
            self.shape = self.start.shape

    def __check_init__(self) -> None:
        if not isinstance(self.split, Split | None):
            raise ValueError(f"expected a Split or None, got {type(self.split).__name__}")
        if isinstance(self.relaxation, int | float) and not 0 < self.relaxation < 2:
            raise ValueError(f"relaxation must lie between 0 and 2, got {self.relaxation}")
        names = [*PARTS, *(component.name for component in self.components)]
        if len(set(names)) < len(names):
            raise ValueError(f"two components have one name: {', '.join(names[len(PARTS) :])}")
        for term in self.penalties:
            if not isinstance(term, Penalty | Denoiser):
                raise ValueError(f"expected a Penalty or a Denoiser, got {type(term).__name__}")
            if term.on not in names:
                raise ValueError(f"on must be one of {', '.join(names)}; got {term.on!r}")
            if self.split is None and term.on in PARTS[1:]:
                raise ValueError(f"a penalty on the {term.on} needs a Split")
            if self.split is not None and term.on == "residual" and not self.split.residual:
                raise ValueError("there is a penalty on the residual, but the split has none")

    def solve(
        self, *, options: admm.Options | None = None, driver: admm.Driver = admm.solve
    ) -> Estimate:
        """The minimiser. Under `jit`, `vmap` and `grad` it behaves as any `admm.Problem`.

        Each split's penalty adapts, from `options.penalty` if that is given. With
        `options.growth` they all follow that schedule instead; a growth of 1 holds them.
        """
        with blas.one_thread():
            return driver(self.problem(options))

    def problem(self, options: admm.Options | None = None) -> admm.Problem[Any, Estimate]:
        """The derived ADMM, as any driver takes it."""
        options, split = admm.with_defaults(options, self.options), self.split
        modes, bases = modes_of(split, self.shape)
        terms, forms = self._closed_terms(modes, self)
        if varying_axes(terms) - varying_axes(self):  # Something closed over is sharded too.
            terms, forms = self._closed_terms(modes, (self, terms))
        warn_of_slips((*self.data, *self.penalties), forms, split, modes, self.components)

        residual = split is None or split.residual
        data = replaced(terms[0], weight=None, prox=None)
        settings = {"shape": self.shape, "dtype": self._dtype, "modes": modes, "residual": residual}
        start, bases = begin(data, self.start, bases, **settings)
        zeros = {name: np.zeros(shape, self._dtype) for name, shape in self._components.items()}
        start = varying_like(start._replace(components=zeros), self, terms)

        relaxation = self._usual_relaxation if self.relaxation is None else self.relaxation
        orthogonal = split is not None and split.orthogonal and residual
        several = split is not None and isinstance(split.axis, tuple)
        return Iteration(options, terms, start, bases, relaxation, modes, orthogonal, several)

    def objective(self, result: Restoration) -> Array:
        """The value of the model at a result. Its constraints are taken to hold."""
        estimate: Any = result
        parts = {"whole": result.clean, "coefficients": result.coefficients}
        if self.split is not None:
            parts |= {"dominant": result.dominant, "residual": result.residual}
        if self.components:
            parts |= estimate.components | {ADDED: add(*estimate.components.values())}
        terms = (*self.data, *self.penalties)
        inside = iter(estimate.inner_bases if any(t.inner_split for t in terms) else ())

        def cost(term: Term, argument: Any) -> Array:
            if (split := term.inner_split) is not None:
                members = zip(jax.tree.leaves(argument), next(inside), strict=True)
                argument = [
                    Frame(u, modes_of(split, x.shape)[0].axes).project(x) for x, u in members
                ]
            return term.cost(argument)

        with full_precision():
            return add(*map(cost, terms, arguments(terms, parts)))

    @property
    def _usual_relaxation(self) -> float:
        if any(isinstance(term, Denoiser) or term.refits for term in self.penalties):
            return 1.0
        return _REFIT_RELAXATION if refits(self.split) else _CONVEX_RELAXATION

    @property
    def _dtype(self) -> np.dtype:
        return float_type(*(term.observed for term in self.data))

    @property
    def _components(self) -> dict[str, tuple[int, ...]]:
        return {c.name: shape_of(c, self.data[0].observed.shape) for c in self.components}

    def _closed_terms(self, modes: Modes, sources: Any) -> tuple[tuple[Term, ...], tuple]:
        """Each term `closed`, for arrays that are sharded as the `sources` are."""

        def blank(shape: tuple[int, ...], dtype: Any = self._dtype) -> Any:
            return varying_like(np.broadcast_to(np.zeros((), dtype), shape), sources)

        shapes = dict.fromkeys(PARTS, self.shape) | self._components
        shapes["coefficients"] = modes.reduced(self.shape)
        pairs = [closed(term, shapes[term.on], blank) for term in (*self.data, *self.penalties)]
        terms, forms = zip(*pairs, strict=True)
        return terms, forms
