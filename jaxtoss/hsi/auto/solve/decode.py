"""The second sweep: from the estimate x̂ to the restored values, their repairs and the check's sums.

    z = (y − stripes − x̂) / s,    clean = x̂ + s · kept(z)

`kept` is what the residual's prior keeps, and all of an entry that is still beyond 5 and is no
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
    dot,
    known_false,
    namespace,
    pixel_sum,
)
from jaxtoss._numerics.sweeps import sweep
from jaxtoss.hsi.auto.defects.kinds import Repair
from jaxtoss.hsi.auto.defects.lines import Lines, stripes_of
from jaxtoss.hsi.auto.defects.spikes import IMPOSSIBLE, are_impulses
from jaxtoss.hsi.auto.estimation.fit import Fit
from jaxtoss.hsi.auto.law.likelihood import Law
from jaxtoss.hsi.auto.law.noise import Noise
from jaxtoss.hsi.auto.solve import check
from jaxtoss.hsi.auto.solve.destripe import Shared
from jaxtoss.hsi.auto.solve.encode import Encoded
from jaxtoss.hsi.auto.solve.rare import REACH, rare_features
from jaxtoss.hsi.auto.solve.settings import ResidualPrior

# In noise levels. With the 5 of `IMPOSSIBLE`, an entry that is not flagged moves by under 6.
_FLAGGED_STRIPE = 0.5


class Observed(NamedTuple):
    """A tile in the solve's units."""

    values: Tensor
    """Zero where not `usable`."""
    usable: Tensor
    """The entries that were observed, in a band that varies, and on no region or dead line."""
    seen: Tensor
    """Those of them that are not wild."""


class Estimate(NamedTuple):
    """x̂ = mean + images @ spectra, in the solve's units."""

    mean: Tensor
    images: Tensor
    spectra: Tensor


class Decoded(NamedTuple):
    """In the solve's units."""

    clean: Tensor
    repairs: Tensor
    """Impulses and stripes."""
    stripes: Tensor | None
    by_pixel: Tensor
    tally: check.Tally


def decode(
    observed: Observed,
    encoded: Encoded,
    shared: Shared,
    estimate: Estimate,
    noise: Noise,
    fit: Fit,
    prior: ResidualPrior | None,
    with_stripes: bool,
    repair: bool,
) -> Decoded:
    """`noise` is in the solve's units. A caller's own `prior` gets the whole tile at once."""
    xp, law, dtype = namespace(observed.values), Law.of(noise), observed.values.dtype
    columns, rows = encoded.lines.by_axis(observed.values.shape[1])
    lined = xp.any(encoded.lines.offsets != 0)
    striped, partly = lined | shared.any, encoded.partial.any()
    gaps = ~observed.usable.all()
    # Correlated noise has fewer independent entries in a window, so its sums scatter more.
    widening = (
        at_least(noise.band_correlation_length * noise.pixel_correlation_length.prod(), 1) ** 0.25
    )
    sigma = xp.sqrt(law.sigma**2 + shared.left)
    mean, pair, spared = (x[None, None] for x in (fit.bands.mean, fit.bands.pair, 1 - noise.trust))

    # In a band with partial stripes, the entries that their runs missed are no scene either.
    broken = if_needed(
        partly, lambda: encoded.partial.any(axis=0).any(axis=0)[None, None], mean > np.inf
    )

    def impulses(z: Tensor, values: Tensor, seen: Tensor) -> Tensor:
        made, reach, least = law.impulses[2] > 0, IMPOSSIBLE * sigma, pair
        if not known_false(law.limited):
            at_limit = (values < law.low + reach) | (values > law.high - reach)
            made = made | ((law.impulses[0] + law.impulses[1] > 0) & at_limit)
        if not known_false(partly):
            missed = broken & (2 * window_sum(z, (1, 0, 1), (2,)) * z < z * z)
            made, least = made | missed, xp.where(missed, np.inf, pair)
        return are_impulses(z, least, noise.impulse_density) & (made | ~seen)

    def strip(
        core: slice,
        observed: Observed,
        working: Tensor,
        partial: Tensor,
        images: Tensor,
        rows: Lines,
        *across: Tensor,
    ) -> tuple:
        values, usable = observed.values, observed.usable.astype(dtype)
        signal = estimate.mean + dot(images, estimate.spectra)
        stripes = if_needed(
            lined,
            lambda: stripes_of(columns, rows, signal - mean),
            xp.broadcast_to(0 * mean[0, 0, 0], values.shape),
        )
        stripes = if_needed(shared.any, lambda: stripes + shared.of(signal, *across), stripes)
        expected = signal if known_false(striped) else signal + stripes
        if not known_false(law.limited):
            # An entry at a limit agrees with any signal beyond it.
            expected = xp.minimum(xp.maximum(expected, law.low), law.high)
        usable = if_needed(partly, lambda: xp.where(partial, 0, usable), usable)
        misfit = values - expected if known_false(gaps | partly) else (values - expected) * usable
        deviation = sigma * xp.sqrt(law.tail_growth(signal, misfit))
        z = misfit / deviation
        kept = (prior or rare_features)(
            z if known_false(widening > 1) else z / widening, noise.impulse_density
        )
        kept = kept if known_false(widening > 1) else kept * widening
        size = abs(z)

        def judged() -> tuple[Tensor, Tensor, Tensor]:
            beyond = size > IMPOSSIBLE
            hit = impulses(z, values, observed.seen) & (abs(z - kept) > IMPOSSIBLE)
            whole, within = (x.astype(dtype) for x in (beyond & ~hit, ~beyond))
            return hit, whole * z + within * kept, within * usable

        hit, kept, plain = if_needed(size.max() > IMPOSSIBLE, judged, (z != z, kept, usable))
        # Clipping and impulses are no part of the working cube, so the check looks at that.
        gaussian = z if known_false(law.limited) else (working - signal) / deviation
        gaussian = (gaussian - kept) * plain
        sums = check.by_pixel(gaussian, usable, fit, core)

        signal, expected, stripes, kept, deviation, gaussian, hit = (
            x if len(x) < len(values) else x[core]
            for x in (signal, expected, stripes, kept, deviation, gaussian, hit)
        )
        kept = kept if known_false(spared.max() > 1e-3) else kept + spared * gaussian
        clean = (expected if known_false(striped) else expected - stripes) + deviation * kept
        repairs = hit.astype(np.uint8) * np.uint8(Repair.IMPULSE)
        if not known_false(striped | partly):
            # What taking slanted stripes away leaves is removed with the noise, and may be large.
            level = deviation * (law.sigma / sigma)
            far = (abs(values[core] - clean) > IMPOSSIBLE * level) & observed.usable[core]
            flagged = ((abs(stripes) > _FLAGGED_STRIPE * level) | far | partial[core]) & ~hit
            repairs = repairs + flagged.astype(np.uint8) * np.uint8(Repair.STRIPE)
        count = if_needed(hit.any(), lambda: pixel_sum(hit.astype(dtype)), 0 * mean)
        tally = check.Tally(
            pixel_sum(usable[core]), band_products(gaussian, deviation)[None, None], count
        )
        if not repair:
            clean = xp.where(hit | partial[core], values[core], clean + stripes)
        if with_stripes and not known_false(partly):
            stripes = xp.where(partial[core], values[core] - clean, stripes)
        return (clean, repairs, stripes if with_stripes else None, sums), tally

    maps, tally = sweep(
        strip,
        observed,
        encoded.working,
        encoded.partial,
        estimate.images,
        rows,
        shared.gain,
        shared.images,
        reach=REACH,
        rows=len(observed.values) if prior else 0,
    )
    return Decoded(*maps, tally)
