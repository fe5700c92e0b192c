"""What has come to rest, and so joins the background in the masks.

Each pixel holds the mean of its values since it last changed. Once that has lasted for the given
number of frames it is settled: a second background there, until something else settles.
"""

from typing import NamedTuple

import numpy as np

from jaxtoss._numerics.namespace import Tensor, namespace
from jaxtoss.video.auto import grid


class Resting(NamedTuple):
    """In the pixels of a reduced frame, at an exposure of 1."""

    held: grid.Picture
    age: Tensor
    """For how many frames each pixel has stayed near `held`."""
    settled: grid.Picture
    """NaN where nothing has settled."""

    @classmethod
    def at_first(cls, like: grid.Picture) -> "Resting":
        """Before any frame."""
        xp = namespace(like)
        return cls(xp.zeros_like(like), xp.zeros_like(like[0]), xp.full_like(like, np.nan))

    def after(self, frame: grid.Picture, tolerance: Tensor, frames: Tensor) -> "Resting":
        """One frame on. A change counts where it is beyond the `tolerance` over 3 × 3 pixels."""
        xp = namespace(frame)
        stays = grid.smooth(grid.distance(frame, self.held)) < tolerance
        age = xp.minimum(self.age * stays + 1, frames)
        held = self.held + (frame - self.held) / age
        return Resting(held, age, xp.where(age >= frames, held, self.settled))
