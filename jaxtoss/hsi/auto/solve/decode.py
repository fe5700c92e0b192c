"""The second sweep: from the estimate x̂ to the restored values, their repairs and the check's sums.

    z = (y − stripes − x̂) / s,    clean = x̂ + s · kept(z)

`kept` is what the residual's prior keeps, what may be the scene's grain, and all of an entry that
is beyond 5.5 and is no impulse. So only a repair moves an entry further than noise can.
"""

from typing import NamedTuple

import numpy as np

from jaxtoss._numerics.branches import if_needed
from jaxtoss._numerics.namespace import Tensor, at_least, constant, dot, known_false, namespace
from jaxtoss._numerics.sweeps import sweep
from jaxtoss.hsi.auto.defects import spikes
from jaxtoss.hsi.auto.defects.kinds import Repair
from jaxtoss.hsi.auto.defects.lines import Lines, stripes_of
from jaxtoss.hsi.auto.estimation.fit import Fit
from jaxtoss.hsi.auto.law.likelihood import Law
from jaxtoss.hsi.auto.law.noise import Noise
from jaxtoss.hsi.auto.solve import check, rare
from jaxtoss.hsi.auto.solve.destripe import Shared
from jaxtoss.hsi.auto.solve.encode import Encoded
from jaxtoss.hsi.auto.solve.estimate import LowRankEstimate
from jaxtoss.hsi.auto.solve.observed import Observed
from jaxtoss.hsi.auto.solve.settings import Settings, calling

# In noise levels. Noise passes the first once in 26 million entries. With the second, an entry
# that is not flagged moves by under 6.
_KEPT_WHOLE, _FLAGGED_STRIPE = 5.5, 0.5


class Decoded(NamedTuple):
    """In the solve's units."""

    clean: Tensor
    repairs: Tensor
    """Impulses and stripes."""
    stripes: Tensor | None
    maps: tuple[Tensor, Tensor]
    tally: Tensor
    """These two are the check's sums."""


def decode(
    observed: Observed,
    encoded: Encoded,
    shared: Shared,
    estimate: LowRankEstimate,
    noise: Noise,
    fit: Fit,
    settings: Settings,
) -> Decoded:
    """`noise` is in the solve's units. A caller's own prior gets the whole tile at once."""
    xp, law, dtype = namespace(observed.values), Law.of(noise), observed.values.dtype
    prior = settings.residual_prior and calling(settings.residual_prior, "residual_prior")
    columns, rows = encoded.lines.by_axis(observed.values.shape[1])
    lined, partly, gaps = encoded.lines.offsets.any(), encoded.runs.any(), ~observed.usable.all()
    striped, mean = lined | partly | (shared.power > 0), fit.bands.mean[None, None]
    spiky = law.density.any() | (observed.usable != observed.seen).any()
    # Correlated noise has fewer independent entries in a window, so its sums scatter more.
    widening = at_least(noise.band_correlation_length * noise.pixel_correlation_length.prod(), 1)
    widening, grainy = widening**0.25, estimate.grain.any()

    def all_stripes(signal: Tensor, rows: Lines, partial: Tensor, images: Tensor) -> Tensor:
        whole = if_needed(lined, lambda: stripes_of(columns, rows, signal - mean), partial)
        own = if_needed(lined & partly, lambda: whole + partial, whole)
        return if_needed(shared.power > 0, lambda: own + dot(images, shared.spectra), own)

    def parted(
        z: Tensor, peak: Tensor, hit: Tensor, hits: Tensor, unclipped: Tensor
    ) -> tuple[Tensor, Tensor]:
        """kept(z), and what goes as noise. `hits` is whether any impulse is `hit`."""

        def unless_hit(x: Tensor) -> Tensor:
            return if_needed(hits, lambda: x * (~hit).astype(dtype), x)

        def like_noise(x: Tensor) -> Tensor:
            return unless_hit(xp.clip(x, -_KEPT_WHOLE, _KEPT_WHOLE))

        if prior:
            features = widening * prior(z / widening, noise.impulse_density)
        else:
            features = rare.rare_features(unless_hit(z), law.density, widening)
        kept = if_needed(
            grainy, lambda: features + dot(like_noise(z - features), estimate.grain), features
        )
        kept = if_needed(peak > _KEPT_WHOLE, lambda: xp.where(abs(z) > _KEPT_WHOLE, z, kept), kept)
        return unless_hit(kept), like_noise(unclipped - features)

    def strip(core: slice, at: Observed, rows: Lines, *parts: Tensor) -> tuple:
        working, images, partial, shared_images = parts
        signal = estimate.mean + dot(images, estimate.spectra)
        usable = if_needed(gaps, lambda: at.usable.astype(dtype), constant(1, signal))
        stripes, scene = (
            all_stripes(signal, rows, partial, shared_images),
            law.within_limits(signal),
        )
        expected = if_needed(striped, lambda: law.within_limits(signal + stripes), scene)
        misfit = at.values - expected if known_false(gaps) else (at.values - expected) * usable
        growth, factor = law.tail_growth(signal, misfit), at.relative_variance
        deviation = law.sigma * xp.sqrt(growth if factor is None else growth * factor)
        z = misfit / deviation

        peak, none = xp.maximum(z.max(), -z.min()), constant(False, z, bool)
        some = spiky & (peak > spikes.IMPOSSIBLE)
        against = at.values, at.seen, images, estimate.spectra, law, fit.bands.pair[None, None]
        hit = if_needed(some, lambda: spikes.impulses(z, misfit, *against), none)
        hits = if_needed(some, hit.any, np.False_)
        # Clipping and impulses are no part of the working cube, so the check looks at that.
        unclipped = if_needed(law.limited, lambda: (working - signal) / deviation * usable, z)
        kept, removed = parted(z, peak, hit, hits, unclipped)
        if settings.repair:
            clean = scene + deviation * kept
        else:
            clean = xp.where(hit, at.values, expected + deviation * kept)

        repairs = _repairs(hit, hits, stripes, striped, deviation)
        votes = if_needed(
            striped,
            lambda: check.votes(at.values, expected - scene, deviation, core),
            xp.zeros((2, z.shape[2]), dtype),
        )
        maps, tally = check.sums(removed, deviation, at.usable, hit, fit, core)
        wanted = stripes[core] if settings.with_stripes else None
        return (clean[core], repairs[core], wanted, maps), xp.concatenate([tally, votes])

    parts = encoded.working, estimate.images, encoded.partial, shared.images
    # Rare features are sought once the impulses are out, so the two reaches add up.
    reach = rare.REACH + (0 if known_false(spiky) else spikes.REACH)
    (clean, repairs, stripes, maps), tally = sweep(
        strip, observed, rows, *parts, reach=reach, rows=len(encoded.working) if prior else 0
    )
    return Decoded(clean, repairs, stripes, maps, tally)


def _repairs(
    hit: Tensor, hits: Tensor, stripes: Tensor, striped: Tensor, deviation: Tensor
) -> Tensor:
    """The `Repair` of each entry. `hits` and `striped` are whether there is any of either kind."""
    none = constant(0, hit, np.uint8)
    impulses = if_needed(hits, lambda: hit.astype(np.uint8) * np.uint8(Repair.IMPULSE), none)

    def with_stripes() -> Tensor:
        flagged = (abs(stripes) > _FLAGGED_STRIPE * deviation) & ~hit
        return impulses + flagged.astype(np.uint8) * np.uint8(Repair.STRIPE)

    return if_needed(striped, with_stripes, impulses)
