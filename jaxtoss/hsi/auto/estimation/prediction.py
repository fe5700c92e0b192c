"""Each entry from the other bands of its pixel, so that m is independent of the entry's own noise.

    m_b = y_b − e_b + β_b · (the mean of e_b at the four neighbours)
    e_b = (P (y − mean))_b / P_bb,    P = (F Fᵀ + diag Σ)⁻¹

P leaves Σ's correlations out, so that m follows the signal and not the neighbouring bands' noise.
β is zero unless most of e is scene, as it is with few bands. The entry is then replaced by the
working response of Fisher scoring:

    w = m + score(y | m) / information

w is unbiased whatever was clipped, hit by an impulse or missing. For Gaussian or Poisson noise it
is y itself.
"""

from typing import NamedTuple

import numpy as np

from jaxtoss._numerics.branches import if_needed
from jaxtoss._numerics.linalg import neighbour_mean
from jaxtoss._numerics.namespace import Tensor, at_least, dot, known_false, last_sum, namespace
from jaxtoss.hsi.auto.estimation.coverage import redundancy
from jaxtoss.hsi.auto.estimation.spectrum import MOST_FACTORS, Spectrum
from jaxtoss.hsi.auto.law.likelihood import Law

# The largest eigenvalue of a step towards the prediction; at 2 the rounds would diverge.
_LONGEST_STEP = 1.6
# A band that the others hardly predict may have its noise taken for a direction of its own.
# Its level is raised by this power of P_bb, until that direction sinks below the edge.
_OWN_FACTOR = 0.15
# In noise variances: with few bands, a direction must hold this much more to predict with.
_WEAK = 0.5
# In spreads. Further past a limit no entry says where the signal is, and m would drift.
_PAST_LIMIT = 1.5


class Predictor(NamedTuple):
    """P = I − Q Qᵀ, for bands that are divided by their level. The rest is (1, 1, bands)."""

    root: Tensor
    """Q."""
    own: Tensor
    """P_bb."""
    level: Tensor
    mean: Tensor
    borrowed: Tensor
    """β."""

    @classmethod
    def of(cls, factors: Tensor, level: Tensor, mean: Tensor, borrowed: Tensor) -> "Predictor":
        xp, white = namespace(factors), factors / level[0].T
        # Through QR, since forming F Fᵀ would lose its small eigenvalues.
        stacked = xp.concatenate([white, xp.eye(white.shape[1], dtype=white.dtype)])
        root = xp.linalg.qr(stacked)[0][: len(white)]
        own = at_least(1 - (root**2).sum(axis=1), 1e-4)
        return cls(root, own[None, None], level, mean, borrowed)

    def borrowing(self, variance: Tensor, bands: Tensor) -> "Predictor":
        """With the β of a Wiener filter, where under half of the `variance` of e is noise."""
        xp, noisy = namespace(variance), self.level**2 / (variance * self.own + 1e-30)
        beta = xp.minimum(2 - 4 * noisy, (1 - noisy) / (1 - 0.75 * noisy)) * (1 - redundancy(bands))
        return self._replace(borrowed=xp.where((beta > 0.1) & (noisy < 0.5), beta, 0))

    def errors(self, centred: Tensor) -> Tensor:
        """e, for (..., ..., bands) spectra less their mean."""
        level = self.level[0]
        return (centred - dot(dot(centred, self.root / level.T), self.root.T * level)) / self.own

    def __call__(self, cube: Tensor, live: Tensor, spread: Tensor, law: Law) -> Tensor:
        """m."""
        errors = self.errors(cube - self.mean)
        errors = if_needed(
            self.borrowed.any(),
            lambda: errors - self.borrowed * neighbour_mean(errors, live),
            errors,
        )
        return law.within_limits(cube - errors, _PAST_LIMIT * spread)

    def stable_step(self, moving: Tensor) -> Tensor:
        """The share of the way to m that bands may go at once, if so many are `moving` in a pixel.

        Bands that predict each other overshoot together. This keeps the step's eigenvalues below 2.
        """
        coupling = namespace(self.own).minimum(1 / self.own, moving) * (1 + self.borrowed)
        return _LONGEST_STEP / at_least(coupling, _LONGEST_STEP)

    def respond(
        self, last: Tensor, m: Tensor, score: Tensor, pinned: Tensor, gain: Tensor, weight: Tensor
    ) -> Tensor:
        """w, from the `score` in the units of y − m and a `gain` of one over the information.

        `pinned` is each entry's own information, from 0 to 1, and `weight` that of `Coverage`. An
        entry with none follows m, which follows it; so its step from the `last` w is damped.
        """
        xp, weight = namespace(m), weight[:1, :1] if known_false((weight != 1).any()) else weight
        coupling = (1 + self.borrowed) / self.own
        gain = xp.minimum(weight * gain, 1 + (_LONGEST_STEP - 1) / at_least(coupling - 1, 1e-3))
        target = m + gain * score
        if known_false((coupling.max() > _LONGEST_STEP) | (weight.max() > _LONGEST_STEP)):
            return target
        step = pinned + (1 - pinned) * self.stable_step(last_sum(1 - pinned))
        return last + step * (_LONGEST_STEP / at_least(weight, _LONGEST_STEP)) * (target - last)


def predictor_rank(spectrum: Spectrum) -> Tensor:
    """At most half of the directions are signal: more explain any covariance with no noise."""
    xp = namespace(spectrum.values)
    half = (xp.minimum(spectrum.bands, spectrum.pixels / 2) // 2).astype(np.int32)
    # With few bands, a weak direction is as likely one band whose level is too low.
    strong = (spectrum.values > 1 + _WEAK * (1 - redundancy(spectrum.bands))).sum(dtype=np.int32)
    return xp.minimum(xp.minimum(half, strong), xp.minimum(spectrum.rank, MOST_FACTORS))


def regress(spectrum: Spectrum, mean: Tensor) -> tuple[Predictor, Tensor, Tensor]:
    """A spectrum's predictor, the variance of its e, and the noise variance that e shows."""
    xp, values, level = namespace(mean), spectrum.values, spectrum.whitening.level[None, None]
    count = predictor_rank(spectrum)
    predictor = Predictor.of(spectrum.factors(count), level, mean, 0 * mean)
    shown = predictor.errors(dot(spectrum.vectors.T, spectrum.whitening.backward)[None])[0] ** 2
    signal = np.arange(len(values), dtype=np.int32) < count
    modelled = dot(xp.where(signal, values, spectrum.noise_values)[None], shown)[None]
    spare = at_least(spectrum.pixels - count.astype(values.dtype) - 1, 1)
    found = dot(at_least(values, 0)[None], shown)[None] * spectrum.pixels / spare
    raised = xp.minimum(2 * predictor.own, 1) ** -_OWN_FACTOR
    return predictor, found, level**2 * found / modelled * raised
