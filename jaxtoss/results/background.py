"""The result of extracting a background."""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxtoss._numerics.arrays import einsum, is_traced
from jaxtoss.admm import Solution

if TYPE_CHECKING:
    from jaxtoss.video.auto.model import BackgroundModel


class Panorama(NamedTuple):
    """All of a scene that the camera saw."""

    image: Float[Array, "rows columns *channels"]
    """In the input's units, and the input's least value where no frame has been."""
    coverage: Float[Array, "rows columns"]
    """About how many frames show each pixel."""
    transform: Float[Array, "3 3"]
    """From the pixels (x, y, 1) of the scene's background to those of `image`."""

    def trimmed(self) -> "Panorama":
        """Without the empty margin below and to the right, as the canvas begins with the frames."""
        rows, columns = (int(seen.max()) + 1 for seen in jax.device_get(self.coverage).nonzero())
        return Panorama(self.image[:rows, :columns], self.coverage[:rows, :columns], self.transform)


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
    """The share of the frames that are over 3% of the width out of place, from 0 to 1."""
    camera_moved: Array | None = None
    """Whether that share is above 0.1."""
    scene: "BackgroundModel | None" = None
    """What `frames`, `panorama` and `jaxtoss.video.auto.follow` need of the fit."""
    transforms: Float[Array, "frames 3 3"] | None = None
    """From each frame's pixels (x, y, 1) to those of its scene's background."""
    scene_index: Int[Array, " frames"] | None = None
    """Each frame's scene, counted from 0; −1 where the mask would have been all foreground."""

    def frames(self, index: int | slice = slice(None)) -> Array:
        """The background of the frames at `index`: basis[index] · coefficients.

        After `jaxtoss.background` it is that of each frame's own scene, as that frame sees it.
        """
        if self.basis is None or self.coefficients is None:
            raise ValueError("this method gives one background for the whole clip")
        if self.basis.ndim > 2:
            return jax.vmap(lambda member: member.frames(index))(self)
        basis = self.basis[index]
        if self.scene is None or self.transforms is None or self.scene_index is None:
            flat = einsum("...r,rp->...p", basis, self.coefficients.reshape(basis.shape[-1], -1))
        else:
            poses, labels = self.transforms[index].reshape(-1, 3, 3), self.scene_index[index]
            flat = self.scene.frames(jnp.atleast_2d(basis), poses, labels.ravel())
        return jnp.asarray(flat.reshape(*basis.shape[:-1], *self.background.shape))

    def background_of(self, scene: int) -> Array:
        """The background of one scene; `background` is that of the longest."""
        return jnp.asarray(self._model(scene).background(scene))

    def panorama(self, scene: int | None = None) -> Panorama:
        """The whole of a scene, by default the longest. Outside `jit` it has no empty margin."""
        model = self._model(scene)
        whole = Panorama(*model.panorama(model.lengths.argmax() if scene is None else scene))
        return whole if is_traced(*whole) else Panorama(*map(jnp.asarray, whole.trimmed()))

    def _model(self, scene: int | None) -> "BackgroundModel":
        if self.scene is None:
            raise ValueError("only a result of jaxtoss.background has scenes")
        if self.status.ndim:
            raise ValueError("this is a batch of results; call the method under jax.vmap")
        lengths = self.scene.lengths
        if scene is not None and not is_traced(scene, lengths):
            count = int((lengths > 0).sum())
            if not 0 <= scene < count:
                raise ValueError(f"expected a scene from 0 to {count - 1}, got {scene}")
        return self.scene
