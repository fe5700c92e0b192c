"""Three declared models for splits.toml, each of which builds on the one before."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtoss import Options, prox
from jaxtoss.models import Component, Data, Gradient, Model, Patches, Penalty, Split

# RCTV's own limit on the steps. A solve may end there.
OPTIONS = Options(max_steps=100, tolerance=1e-3)


def one_split(cube: Array, rank: int = 5, flat: float = 0.03, bound: float = 0.12) -> Model:
    """The paper's model with a refitted subspace, less its residual. It is RCTV's objective."""
    data = Data(cube, prox=partial(prox.prox_huber, bound=bound))
    edges = Penalty(flat, prox.prox_l1, Gradient((0, 1), periodic=True), "coefficients")
    return Model(data, [edges], Split(rank=rank, residual=False, refit=True), options=OPTIONS)


def two_splits(cube: Array, rank: int = 5, flat: float = 0.03, bound: float = 0.12) -> Model:
    """In place of TV, the 3 × 3 patches of the coefficient images are sparse in a second basis."""
    data = Data(cube, prox=partial(prox.prox_huber, bound=bound))
    weights = flat * (np.arange(9) > 0).reshape(9, 1, 1, 1)  # A patch's mean is free.
    inside = Split(rank=9, axis=0, residual=False, refit=True)
    texture = Penalty(weights, prox.prox_l1, Patches(3), "coefficients", split=inside)
    return Model(data, [texture], Split(rank=rank, residual=False, refit=True), options=OPTIONS)


def weighted(cube: Array, rank: int = 5, flat: float = 0.35, bound: float = 1.2) -> Array:
    """`two_splits` in units of each band's noise, with stripes and a log-sum penalty."""
    fine = jnp.abs(jnp.diff(jnp.diff(cube, axis=0), axis=1))
    # For Gaussian noise this median is 1.35 σ. Dead lines would count as quiet.
    sigma = jnp.nanmedian(jnp.where(fine > 0, fine, jnp.nan), (0, 1), keepdims=True) / 1.35
    data = Data(cube / sigma, prox=partial(prox.prox_huber, bound=bound))
    # Later images hold less signal, and are shrunk more.
    weights = flat * (np.arange(9) > 0).reshape(9, 1, 1, 1) * np.sqrt(1 + np.arange(rank))
    inside = Split(rank=9, axis=0, residual=False, refit=True)
    penalties = [
        Penalty(weights, prox.prox_log_sum, Patches(3), "coefficients", split=inside),
        Penalty(0.7 * len(cube) ** 0.5, prox.prox_l1, on="stripes"),
    ]
    split, stripes = Split(rank=rank, residual=False, refit=True), Component("stripes", constant=0)
    model = Model(data, penalties, split, components=[stripes], options=OPTIONS)
    return sigma * model.solve().clean
