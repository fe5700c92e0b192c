"""What the rounds of the fit work on, and what each of them hands on.

The sample's blocks are stacked into one image, with an empty row after each.
"""

from typing import NamedTuple

import numpy as np

from jaxtoss._numerics.namespace import (
    Tensor,
    at_least,
    namespace,
    pixel_sum,
)
from jaxtoss.hsi.auto.estimation.coverage import Coverage
from jaxtoss.hsi.auto.estimation.spectrum import MOST_FACTORS
from jaxtoss.hsi.auto.law.noise import Noise


class Sample(NamedTuple):
    """What no round changes, in the solve's units."""

    values: Tensor
    seen: Tensor
    coverage: Coverage
    zero: Tensor
    """(bands,): the level of no signal."""
    counts: Tensor
    floor: Tensor
    """The least noise level that float32 resolves."""
    largest: Tensor
    """(bands, 3): how common each kind of impulse can be."""


class Round(NamedTuple):
    """The fit so far. Arrays by band are (1, 1, bands)."""

    noise: Noise
    level: Tensor
    shown: Tensor
    """The level by the data alone, whatever was given."""
    spread: Tensor
    """The standard deviation of y − m at the typical signal, impulses aside."""
    information: Tensor
    mean: Tensor
    factors: Tensor
    rank: Tensor
    borrowed: Tensor
    scene: Tensor
    """How much more scene than noise the finest detail has."""
    pair: Tensor
    lone: Tensor
    """Whether the errors hold a population of lone impulses."""
    slope: Tensor
    """A generous bound on the slope of y on m."""
    objective: Tensor


def first_round(sample: Sample, noise: Noise) -> Round:
    """A law whose level is above the noise's, from the steps between neighbours."""
    values, seen, coverage = sample[:3]
    xp, bands = namespace(values), values.shape[2]
    mean = pixel_sum(values * seen) / at_least(pixel_sum(seen), 1)
    centred = (values - mean) * seen * coverage.boost
    steps = sum((centred - xp.roll(centred, 1, axis)) ** 2 for axis in (0, 1))
    level = xp.maximum(xp.sqrt(coverage.mean(steps) / 2), 100 * sample.floor)
    zero, factors = 0 * level[0, 0, 0], xp.zeros((bands, min(bands, MOST_FACTORS)), values.dtype)
    first = noise.replace(sigma=level[0, 0])
    return Round(
        first,
        level,
        level,
        level,
        1 + 0 * level,
        mean,
        factors,
        np.int32(0),
        0 * level,
        zero,
        zero,
        np.False_,
        1 + 0 * level,
        zero + np.inf,
    )


def unstacked(image: Tensor, blocks: int) -> Tensor:
    """(blocks, height + 1, width, bands)."""
    return image.reshape(blocks, -1, *image.shape[1:])
