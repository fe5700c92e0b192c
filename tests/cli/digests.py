"""What a figure shows, without the rendering that takes most of a report's time."""

import hashlib

import numpy as np


def save(figure, path):
    """In place of `plot.save`: write a digest of each panel's images, curves, marks and words."""
    digest = hashlib.sha256(figure.get_suptitle().encode())
    for panel in figure.axes:
        words = [panel.get_title(), panel.get_title("left"), panel.get_xlabel(), panel.get_ylabel()]
        digest.update(" ".join(words).encode())
        arrays = [np.ma.filled(image.get_array(), np.nan) for image in panel.images]
        arrays += [line.get_xydata() for line in panel.lines]
        for marks in panel.collections:
            arrays += [marks.get_offsets(), *(shape.vertices for shape in marks.get_paths())]
        for array in arrays:
            # The last digits of a sum depend on the order in which the tiles came.
            digest.update(np.float32(array).tobytes())
    path.write_text(digest.hexdigest())
