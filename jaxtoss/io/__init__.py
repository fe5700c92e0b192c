"""Cubes, videos and images in and out of files, with their metadata. NumPy only, on the host.

Cubes are (height, width, bands) and videos (frames, height, width[, channels]), whatever order
the file keeps. Every writer is atomic: its output appears whole or not at all.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
