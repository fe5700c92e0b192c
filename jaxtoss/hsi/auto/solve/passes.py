"""The passes of the spatial prior, which touch only the r coefficient images.

With N the noisy images and T their whitening, each pass is

    A ← T⁻¹ prior(T (A + δ (N − A)), σ)        iterative regularisation

A is held as (copies, height, width, r): error bars need a second solve that has a probe added.
"""

import functools
from collections.abc import Callable

from jaxtoss._numerics.branches import either
from jaxtoss._numerics.namespace import Tensor, at_least, mapped, namespace
from jaxtoss.hsi.auto.solve import uncertainty
from jaxtoss.hsi.auto.solve.patches import PatchPrior, shrink_patches
from jaxtoss.hsi.auto.solve.settings import Prior, calling
from jaxtoss.hsi.auto.solve.split import Images

# δ: each step hands back this share of what has been taken out.
_HANDED_BACK = 0.1
# σ, as a share of the noise that has not been taken out yet. A first pass at the full level would
# erase detail that no later one brings back.
_FIRST_SHARE, _LATER_SHARE = 0.88, 0.42
# A faint scene shows only in large patches, and after many gentle passes. In a clear one, small
# patches that lie near each other match better, and a few firm passes are enough.
_FOR_FAINT = PatchPrior()
_FOR_CLEAR = PatchPrior(size=3, members=48, locality=0.4, edge=0.23, margins=(1.05, 1.55))


def first_copies(images: Images, probed: bool) -> Tensor:
    """N; and if `probed`, N with a probe added too."""
    if not probed:
        return images.noisy[None]
    return namespace(images.noisy).stack(
        [images.noisy, images.noisy + uncertainty.PROBE * uncertainty.probe(images)]
    )


def next_copies(
    prior: Prior | None, last: Tensor, images: Images, index: Tensor
) -> tuple[Tensor, Tensor]:
    """The next A, and how far it moved. None stands for the patch prior that suits the scene."""

    def under(chosen: Prior) -> Callable[[], tuple[Tensor, Tensor]]:
        call = calling(chosen, "prior")
        if isinstance(chosen, PatchPrior) and type(chosen).__call__ is PatchPrior.__call__:
            call = functools.partial(shrink_patches, chosen)
        return functools.partial(_pass, call, last, images, index)

    return (
        either(images.faint, under(_FOR_FAINT), under(_FOR_CLEAR))
        if prior is None
        else under(prior)()
    )


def _pass(prior: Callable, last: Tensor, images: Images, index: Tensor) -> tuple[Tensor, Tensor]:
    xp, live, used = namespace(last), images.live, images.used
    lost = (first_copies(images, len(last) > 1) - last) * live[None]
    entries = at_least(live.sum() * used.sum(), 1)
    taken = (((1 - _HANDED_BACK) * lost[0] / images.deviation) ** 2).sum() / entries
    sigma = xp.where(index == 0, _FIRST_SHARE, _LATER_SHARE * xp.sqrt(at_least(1 - taken, 0.01)))

    def denoise(copy: Tensor) -> Tensor:
        return images.colour(prior(images.whiten(copy), sigma, images.guide, index)) * used

    denoised = mapped(denoise, last + _HANDED_BACK * lost)
    return denoised, xp.sqrt(((denoised[0] - last[0]) ** 2).sum() / entries)
