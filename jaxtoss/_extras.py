"""Libraries that a plain install leaves out."""

import importlib
from typing import Any

_REQUIREMENTS = {"xarray": "xarray", "distributed": '"dask[distributed]"', "rsciio": "rosettasciio"}


def require(module: str, purpose: str) -> Any:
    """The module, or an ImportError that says how to install it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ImportError(
            f"{purpose} needs {error.name or module}; install it with: "
            f"python -m pip install {_REQUIREMENTS[module.partition('.')[0]]}"
        ) from None
