"""The Tensor Orthogonal Subspace Split (TOSS) in JAX.

`restore` cleans a hyperspectral cube and `background` finds a video's background, both with no
settings. `split` is the split itself; `hsi` and `video` hold the paper's models.
"""

import lazy_loader

# The names are listed in __init__.pyi and load on first use, so that `jaxtoss --help` does not
# wait for JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

__version__ = "0.4.0"
