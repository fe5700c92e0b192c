"""The methods that the paper compares with, and plain and later ones that it leaves out.

>>> CUBE_METHODS["lrtv"].Weights().rank
8.0

Listing the names imports nothing; a method's module, and JAX, load when it is looked up.
"""

import importlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple


class Method(NamedTuple):
    """`solve(data, weights=None, *, options=None, driver=admm.solve)` and its weights' class."""

    solve: Callable[..., Any]
    Weights: type


class _Registry(Mapping[str, Method]):
    """Each name is a module's; `preferred` attributes of it win over `solve` and `Weights`."""

    def __init__(self, names: tuple[str, ...], preferred: tuple[str, str]) -> None:
        self._names, self._preferred = names, preferred

    def __getitem__(self, name: str) -> Method:
        if name not in self:
            raise KeyError(name)
        module = importlib.import_module(f"{__name__}.{name.replace('-', '_')}")
        solve, weights = self._preferred
        return Method(
            getattr(module, solve, module.solve), getattr(module, weights, module.Weights)
        )

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


_WITH_TV = ("lrtv", "tlr-sstv", "tctv", "ssctv-rpca")
_LATER = ("lrtdtv", "e3dtv", "ctv-rpca", "rctv")

CUBE_METHODS: Mapping[str, Method] = _Registry(
    ("pca", "mnf", "snn", "tnn", *_WITH_TV, *_LATER), ("solve", "Weights")
)
VIDEO_METHODS: Mapping[str, Method] = _Registry(
    ("mean", "median", "labgen-p", "dmd", "q-dmd", "etrpca", "p-trpca", *_WITH_TV),
    ("solve_video", "VideoWeights"),
)
