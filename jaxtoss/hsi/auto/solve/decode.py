"""The second sweep: from the estimate x̂ to the restored values, their repairs and the check's sums.

    z = (y − stripes − x̂) / s,    clean = x̂ + s · kept(z)

`kept` is what the residual's prior keeps, and all of an entry that is beyond 5.5 and is no
impulse. So only a repair moves an entry further than noise can.
"""

from typing import NamedTuple

import numpy as np

from jaxtoss._numerics.branches import if_needed
from jaxtoss._numerics.linalg import window_sum
from jaxtoss._numerics.namespace import (
    Tensor,
    at_least,
    band_products,
    constant,
    dot,
    known_false,
    namespace,
    pixel_sum,
)
from jaxtoss._numerics.sweeps import sweep
from jaxtoss.hsi.auto.defects.kinds import Repair
from jaxtoss.hsi.auto.defects.lines import Lines, stripes_of
from jaxtoss.hsi.auto.defects.spikes import IMPOSSIBLE, judge, own_features
from jaxtoss.hsi.auto.estimation.fit import Fit
from jaxtoss.hsi.auto.law.likelihood import Law
from jaxtoss.hsi.auto.law.noise import Noise
from jaxtoss.hsi.auto.solve import check
from jaxtoss.hsi.auto.solve.destripe import Shared
from jaxtoss.hsi.auto.solve.encode import Encoded
from jaxtoss.hsi.auto.solve.estimate import Estimate
from jaxtoss.hsi.auto.solve.observed import Observed
from jaxtoss.hsi.auto.solve.rare import REACH, rare_features
from jaxtoss.hsi.auto.solve.settings import Settings, calling
from jaxtoss.hsi.auto.solve.split import LEADING

# In noise levels. Noise passes the first once in 26 million entries. With the second, an entry
# that is not flagged moves by under 6.
_KEPT_WHOLE, _FLAGGED_STRIPE = 5.5, 0.5
# Below this density, impulses are rarer than the features of unusual pixels.
_SCARCE = 0.01


class Decoded(NamedTuple):
    """In the solve's units."""

    clean: Tensor
    repairs: Tensor
    """Impulses and stripes."""
    stripes: Tensor | None
    by_pixel: Tensor
    tally: check.Tally


class _Pixels(NamedTuple):
    """All that has the tile's rows."""

    observed: Observed
    working: Tensor
    partial: Tensor
    images: Tensor
    rows: Lines
    shared: Tensor
    own_features: Tensor


def decode(
    observed: Observed,
    encoded: Encoded,
    shared: Shared,
    estimate: Estimate,
    noise: Noise,
    fit: Fit,
    settings: Settings,
) -> Decoded:
    """`noise` is in the solve's units. A caller's own prior gets the whole tile at once."""
    xp, law, dtype = namespace(observed.values), Law.of(noise), observed.values.dtype
    prior = settings.residual_prior and calling(settings.residual_prior, "residual_prior")
    columns, rows = encoded.lines.by_axis(observed.values.shape[1])
    lined, partly = xp.any(encoded.lines.offsets != 0), encoded.partial.any()
    striped, gaps = lined | (shared.power > 0), partly | ~observed.usable.all()
    # Correlated noise has fewer independent entries in a window, so its sums scatter more.
    widening = (
        at_least(noise.band_correlation_length * noise.pixel_correlation_length.prod(), 1) ** 0.25
    )
    sigma, mean = xp.sqrt(law.sigma**2 + shared.left), fit.bands.mean[None, None]
    broken = if_needed(partly, lambda: pixel_sum(encoded.partial, np.int32) > 0, mean != mean)

    def strip(core: slice, at: _Pixels) -> tuple:
        values, signal = at.observed.values, estimate.mean + dot(at.images, estimate.spectra)
        stripes = if_needed(
            lined, lambda: stripes_of(columns, at.rows, signal - mean), constant(0, values)
        )
        stripes = if_needed(
            shared.power > 0, lambda: stripes + dot(at.shared, shared.spectra), stripes
        )
        expected = law.within_limits(if_needed(striped, lambda: signal + stripes, signal))
        usable = if_needed(
            partly, lambda: at.observed.usable & ~at.partial, at.observed.usable
        ).astype(dtype)
        misfit = values - expected if known_false(gaps) else (values - expected) * usable
        deviation = sigma * xp.sqrt(law.tail_growth(signal, misfit))
        z = misfit / deviation
        some, none = xp.maximum(z.max(), -z.min()) > IMPOSSIBLE, xp.zeros(z.shape, bool)
        lone, hit = if_needed(
            some, lambda: _impulses(z, at, law, fit.bands.pair, broken), (none, none)
        )
        rest = z if prior or known_false(some) else z * (~lone).astype(dtype)
        kept = widening * (prior or rare_features)(rest / widening, noise.impulse_density)

        # Clipping and impulses are no part of the working cube, so the check looks at that.
        hit = if_needed(some, lambda: hit & (abs(z - kept) > IMPOSSIBLE), hit)
        noise_alone = (
            z if known_false(law.limited) else (at.working - signal) / deviation * usable
        ) - kept
        noise_alone = if_needed(
            some,
            lambda: xp.clip(noise_alone, -IMPOSSIBLE, IMPOSSIBLE) * (~hit).astype(dtype),
            noise_alone,
        )
        kept = if_needed(
            noise.trust.min() < 0.999,
            lambda: kept + (1 - noise.trust)[None, None] * noise_alone,
            kept,
        )
        kept = if_needed(some, lambda: _unless_impossible(kept, z, hit), kept)
        clean = if_needed(striped, lambda: expected - stripes, expected) + deviation * kept

        repairs = hit.astype(np.uint8) * np.uint8(Repair.IMPULSE)
        if not known_false(striped | partly):
            # What taking slanted stripes away leaves is removed with the noise, and may be large.
            level = deviation * (law.sigma / sigma)
            far = (
                abs(values - clean) > (_KEPT_WHOLE + _FLAGGED_STRIPE) * level
            ) & at.observed.usable
            flagged = ((abs(stripes) > _FLAGGED_STRIPE * level) | far | at.partial) & ~hit
            repairs = repairs + flagged.astype(np.uint8) * np.uint8(Repair.STRIPE)
        if not settings.repair:
            clean = xp.where(hit | at.partial, values, clean + stripes)
        stripes = (
            xp.where(at.partial, values - clean, stripes)[core] if settings.with_stripes else None
        )
        removed = band_products(noise_alone[core], xp.broadcast_to(deviation, z.shape)[core])
        count = if_needed(some, lambda: pixel_sum(hit[core].astype(dtype)), 0 * mean)
        sums = check.by_pixel(noise_alone, usable, fit, core)
        tally = check.Tally(pixel_sum(usable[core]), removed[None, None], count)
        return (clean[core], repairs[core], stripes, sums), tally

    own = own_features(estimate.images[..., :LEADING], encoded.coverage)
    pixels = _Pixels(
        observed, encoded.working, encoded.partial, estimate.images, rows, shared.images, own
    )
    (clean, repairs, stripes, sums), tally = sweep(
        strip, pixels, reach=REACH, rows=len(own) if prior else 0
    )
    return Decoded(clean, repairs, stripes, sums, tally)


def _impulses(
    z: Tensor, at: _Pixels, law: Law, pair: Tensor, broken: Tensor
) -> tuple[Tensor, Tensor]:
    """The lone impulses, and all of them: those of a kind that the sensor makes, and wild values.

    In the bands that are `broken` by partial stripes, it also makes what their runs have missed.
    """
    xp, values, density = namespace(z), at.observed.values, law.density
    made, pair = law.impulses[2] > 0, pair[None, None]
    if not known_false(law.limited):
        reach = IMPOSSIBLE * law.sigma
        made = made | ((density > 0) & ((values < law.low + reach) | (values > law.high - reach)))
    if not known_false(broken.any()):
        missed = broken & (2 * window_sum(z, (1, 0, 1), (2,)) * z < z * z)
        made, pair = made | missed, xp.where(missed, np.inf, pair)
    made = (made | ~at.observed.seen) & ((abs(z) > at.own_features) | (density.mean() > _SCARCE))
    lone, hit = judge(z, pair, density)
    return lone & made, hit & made


def _unless_impossible(kept: Tensor, z: Tensor, impulses: Tensor) -> Tensor:
    """`kept`; but beyond what noise can do, all of an entry or, of an impulse, nothing."""
    beyond = abs(z) > _KEPT_WHOLE
    return z * (beyond & ~impulses).astype(z.dtype) + kept * (~beyond & ~impulses).astype(z.dtype)
