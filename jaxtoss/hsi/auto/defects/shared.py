"""Stripes inside the signal's subspace: dust on a slit, or the part of any stripe that bands share.

No band gives them away to another, so the neighbouring line must. On the coefficient images, the
step δ from column j to column j + 1 is

    δ = (γⱼ₊₁ − γⱼ) · f + the scene's own step

for a pattern f: the pixel's spectrum for a gain that all bands share, ones for a shared offset, and
each image alone for the rest. The scene's steps have heavy tails, so flat places carry the fit.
Least squares along each line give the steps of γ, which `steps` sums up.
"""

from typing import NamedTuple

import numpy as np

from jaxtoss._numerics.branches import if_needed
from jaxtoss._numerics.linalg import window_sum
from jaxtoss._numerics.namespace import Tensor, dot, gram, last_sum, namespace, repeat
from jaxtoss.hsi.auto.defects.lines import PARTS, parts_of
from jaxtoss.hsi.auto.defects.steps import Evidence, integrate, weigh_steps

SHORTEST = 6 * PARTS
"""Each part of a line needs a few pixels."""

# The stripes that are left spoil the weights, so each pass finds more of them.
_PASSES = 4
# No step weighs more than one over this, where the usual step weighs 1.
_FLATTEST = 0.1


class Columns(NamedTuple):
    """What the stripes along one axis are fitted to. For rows, the images are transposed."""

    signal: Tensor
    """The (height, width, r) images, counted from the input's zero."""
    live: Tensor
    scaled: Tensor
    """The factor on the images' own patterns."""
    ones: Tensor
    """(1, 1, r): the images of a flat spectrum."""
    foretold: Tensor
    """The variance of the stripes that single bands have, in units of the noise's."""


def fit_columns(columns: Columns) -> Tensor:
    """γ, as (width, 2 + r): the shared gain, the shared offset, and each image's own offset."""
    xp, (_, width, count) = namespace(columns.signal), columns.signal.shape
    none = xp.zeros((width, count + 2), columns.signal.dtype) * columns.ones[0, :, :1]
    kinds = np.minimum(np.arange(count + 2, dtype=np.int32), 2)[None]

    # If a first look finds no pattern of a kind, neither does a later one.
    present = _evidence(columns, none).present

    def refine(index: Tensor, gamma: Tensor) -> Tensor:
        # The three kinds of pattern overlap, so they take turns.
        due = kinds == index % 3
        return if_needed(
            (due & present).any(),
            lambda: xp.where(due, integrate(_evidence(columns, gamma)), gamma),
            gamma,
        )

    return repeat(3 * _PASSES, refine, none)


def _evidence(columns: Columns, gamma: Tensor) -> Evidence:
    """The steps of γ, measured on what the last `gamma` leaves."""
    signal, live, scaled, ones, foretold = columns
    xp, dtype, last = namespace(signal), signal.dtype, gamma[None]
    left = signal * (1 - last[..., :1]) - last[..., 1:2] * ones - scaled * last[..., 2:]
    delta, middle = xp.diff(left, axis=1), (left[:, 1:] + left[:, :-1]) / 2
    weights, precision = _flatness(delta, live[:, 1:] * live[:, :-1])
    factor, parts = (scaled[:, 1:] + scaled[:, :-1]) / 2, parts_of(live, 0).T

    def by_part(x: Tensor, weight: Tensor = weights) -> Tensor:
        return dot(parts[None] * weight.transpose(1, 2, 0), x.swapaxes(0, 1)).swapaxes(0, 1)

    def by_pattern(gain: Tensor, offset: Tensor, own: Tensor) -> Tensor:
        shared = [last_sum(x * precision) for x in (gain, offset)]
        return xp.concatenate([*shared, own * precision], axis=2)

    products = by_pattern(
        by_part(middle * delta), ones * by_part(delta), by_part(delta, weights * factor)
    )
    squares = (
        by_pattern(by_part(middle**2), ones**2 * by_part(1 + 0 * factor), by_part(factor**2))
        + 1e-30
    )
    # A line of the scene has a spectrum of its own, which a shared pattern leaves unexplained.
    # Chance leaves up to two for each image.
    count = xp.sign(precision).sum()
    shared = (np.arange(gamma.shape[1]) < 2).astype(dtype)[None]
    explained = products.sum(axis=0) ** 2 / squares.sum(axis=0)
    rest = xp.maximum(last_sum(explained[:, 2:]) - explained - 2 * count, 0)
    doubt = shared * rest / (count * squares.sum(axis=0) + 1e-30)
    steps = products / squares + xp.diff(last, axis=1)
    return weigh_steps(steps, squares, doubt, (1 - shared) * foretold)


def _flatness(delta: Tensor, paired: Tensor) -> tuple[Tensor, Tensor]:
    """Each step's weight under Student's law, and each image's precision at a weight of 1."""
    xp, squares, weights, precision = namespace(delta), delta**2, paired, delta[:1, :1]
    for _ in range(2):
        variance = gram(weights, squares) / (weights.sum() + 1e-9)
        precision = xp.sign(variance) / (variance + 1e-3)
        # The strong images say most about where the scene is flat.
        size = dot(squares, xp.sqrt(precision).T) / (xp.sqrt(variance).sum() + 1e-9)
        weights = paired / (_FLATTEST + window_sum(size, (0.25, 0.5, 0.25), (0,)))
    return weights, precision.reshape(1, 1, -1)
