"""What a figure shows, without the rendering that takes most of a report's time."""

import numpy as np


def save(figure, path):
    """In place of `plot.save`: write its words, and the numbers of its images, curves and marks."""
    words, arrays = [figure.get_suptitle()], []
    for panel in figure.axes:
        words += [*map(panel.get_title, ("left", "center")), panel.get_xlabel(), panel.get_ylabel()]
        arrays += [np.ma.filled(image.get_array(), np.nan) for image in panel.images]
        arrays += [line.get_xydata() for line in panel.lines]
        for marks in panel.collections:
            arrays += [marks.get_offsets(), *(shape.vertices for shape in marks.get_paths())]
    with path.open("wb") as file:
        np.savez(file, words=words, numbers=np.concatenate([np.ravel(x) for x in arrays]))


def assert_same(one, other):
    """Two files of `save` agree, but for the last digits, which the order of the tiles moves."""
    with np.load(one) as first, np.load(other) as second:
        np.testing.assert_array_equal(first["words"], second["words"])
        np.testing.assert_allclose(first["numbers"], second["numbers"], 1e-6, 1e-6)
