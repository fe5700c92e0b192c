"""The result of extracting a background."""

from typing import Any

from jax import Array
from jaxtyping import Bool, Float

from jaxtoss._numerics.arrays import einsum
from jaxtoss.admm import Solution


class Background(Solution):
    """A video's background, in the input's units. Grey videos may have no channel axis."""

    background: Float[Array, "height width *channels"]
    foreground: Float[Array, "frames height width *channels"] | None = None
    """The signed difference that the model adds to each frame's background."""
    basis: Float[Array, "frames rank"] | None = None
    coefficients: Float[Array, "rank height width *channels"] | None = None
    masks: Bool[Array, "frames height width"] | None = None
    """True on the foreground."""
    camera_motion: Array | None = None
    """The share of the background's sightings that are out of place, from 0 to 1."""
    camera_moved: Array | None = None
    """Whether the view drifts too far for one background to exist."""
    scene: Any = None
    """What `jaxtoss.video.auto.follow` needs to carry the fit over to other frames."""

    def frames(self, index: int | slice = slice(None)) -> Array:
        """The background of the frames at `index`: basis[index] · coefficients."""
        if self.basis is None or self.coefficients is None:
            raise ValueError("this method gives one background for the whole clip")
        flat = einsum(
            "...r,rp->...p", self.basis[index], self.coefficients.reshape(self.basis.shape[1], -1)
        )
        return flat.reshape(*flat.shape[:-1], *self.background.shape)
