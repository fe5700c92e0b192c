from .cubes import Summary as Summary
from .cubes import restore_tiles as restore_tiles
from .memory import default_budget as default_budget
from .memory import tile_shape as tile_shape
from .scene import Scene as Scene
from .videos import fit_sample as fit_sample
from .videos import follow_stream as follow_stream
