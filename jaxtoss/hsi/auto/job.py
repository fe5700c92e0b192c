"""What the arguments of `restore` ask for, as two steps that every route takes: fit, then tiles.

On a CPU they run in NumPy, and nothing is compiled. Under a JAX transformation, or on an
accelerator, the same lines are traced.
"""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxtoss._host import blas
from jaxtoss._numerics.arrays import is_traced
from jaxtoss._numerics.namespace import Tensor, namespace
from jaxtoss._numerics.platforms import is_on_cpu
from jaxtoss._numerics.sharding import varying_like
from jaxtoss.hsi.auto.estimation.fit import Fit, Screening
from jaxtoss.hsi.auto.estimation.fitting import fit_weighted
from jaxtoss.hsi.auto.estimation.given import Given
from jaxtoss.hsi.auto.solve.findings import bands_in_words
from jaxtoss.hsi.auto.solve.settings import Settings
from jaxtoss.hsi.auto.solve.tile import restore_tile
from jaxtoss.results import Restoration


class Job(eqx.Module):
    """The checked arguments. It can be pickled if the caller's functions can."""

    given: Given
    held: Fit | None
    settings: Settings

    def fit(self, blocks: Tensor, stated: Tensor | None = None) -> Fit:
        """The fit of a scene, from (count, height, width, bands) blocks that are NaN where missing.

        `stated` are the standard deviations that come with them. A fit that is held comes back
        with only its verdicts on this scene renewed.
        """
        parts = blocks, stated, self.given, self.held, self.settings.screening
        # It is small work with many branches, which suits the host whatever the device.
        return (_compiled if is_traced(*jax.tree.leaves(parts)) else _at_once)(_fit, *parts)

    def restore(self, window: Tensor, fit: Fit, stated: Tensor | None = None) -> Restoration:
        """One tile, which is NaN where missing. The result has no `removed` or `coefficients`."""
        parts = window, stated, fit, self.settings
        if is_on_cpu(window) and not is_traced(*jax.tree.leaves(parts)):
            # Only the call shows whether a caller's prior has closed over a traced value.
            with contextlib.suppress(jax.errors.TracerArrayConversionError):
                return _at_once(restore_tile, *parts)
        return _compiled(restore_tile, *parts)


def unsuited(fit: Fit) -> str | None:
    """A warning, if a fit that `Job.fit` has held plainly does not suit the scene."""
    wrong = np.asarray(fit.overstated | fit.understated)
    if 4 * wrong.sum() <= np.count_nonzero(fit.noise.sigma):
        return None
    some = bands_in_words(np.flatnonzero(wrong))
    return f"the fit does not suit this cube: its noise or its range is far off in {some}; fit anew"


def _fit(
    blocks: Tensor, stated: Tensor | None, given: Given, held: Fit | None, screening: Screening
) -> Fit:
    # A held fit is judged by a whole one: the first rounds overstate the noise's level.
    own = fit_weighted(blocks, stated, given if held is None else Given(), screening)
    if held is None:
        return own
    xp, held = namespace(blocks), dataclasses.replace(held, calibration=own.calibration)
    claimed, shown = (fit.noise.variance(own.units.origin[None])[0] for fit in (held, own))
    # A band whose values the fit's units cannot hold is left as it is, like one with no noise.
    reached = abs(own.units.origin - held.units.origin) < 2 * held.units.span
    excess = xp.where(own.units.span > 0, xp.where(reached, xp.sqrt(claimed / shown), 0), 1)
    return eqx.tree_at(lambda fit: fit.bands.excess, held, excess.astype(held.bands.excess.dtype))


def _at_once(function: Callable[..., Any], *arguments: Any) -> Any:
    # As in JAX, a division whose result is masked later is no cause for a warning.
    with blas.one_thread(for_jax=False), np.errstate(all="ignore"):
        return function(*jax.tree.map(lambda x: np.asarray(x) if eqx.is_array(x) else x, arguments))


@eqx.filter_jit
def _compiled(function: Callable[..., Any], *arguments: Any) -> Any:
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    return function(*eqx.combine(varying_like(jax.tree.map(jnp.asarray, arrays), arrays), rest))
