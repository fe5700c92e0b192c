"""What a caller chose for the solve of a tile, as against the law."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtoss import admm
from jaxtoss._numerics.namespace import Tensor, namespace
from jaxtoss.hsi.auto.estimation.fit import Screening

Prior = Callable[[Array, Array, Array, Array], Array]
ResidualPrior = Callable[[Array, Array], Array]


class Settings(eqx.Module):
    """A prior that is None is the default one."""

    basis: Tensor | None
    prior: Prior | None
    residual_prior: ResidualPrior | None
    options: admm.Options
    screening: Screening
    driver: admm.Driver = eqx.field(static=True)
    rank: int | None = eqx.field(static=True)
    clear_passes: int = eqx.field(static=True)
    """The most steps for a scene that is not faint."""
    stripes: tuple[bool, bool] = eqx.field(static=True)
    """Whether to look for stripes along columns, and along rows."""
    check: bool = eqx.field(static=True)
    uncertainty: bool = eqx.field(static=True)
    repair: bool = eqx.field(static=True)
    with_stripes: bool = eqx.field(static=True)
    """Whether the stripes are wanted as a cube."""


@eqx.filter_jit
def _traced(function: Callable, *arguments: Tensor) -> Array:
    return jnp.asarray(function(*arguments), arguments[0].dtype)


def calling(function: Callable, name: str) -> Callable[..., Tensor]:
    """A caller's function of JAX arrays, for either library. It keeps its first one's shape."""

    def call(*arguments: Tensor) -> Tensor:
        returned, shape = _traced(function, *map(jnp.asarray, arguments)), arguments[0].shape
        if returned.shape != shape:
            raise ValueError(f"{name} must return the shape {shape}, got {returned.shape}")
        return np.asarray(returned) if namespace(arguments[0]) is np else returned

    return call
