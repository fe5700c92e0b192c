"""What the flags tell `restore` instead of letting it estimate."""

import contextlib
import os
import re
from argparse import ArgumentTypeError, Namespace
from typing import Any

import numpy as np

from jaxtoss import io
from jaxtoss.cli import values
from jaxtoss.cli.flags.noise import STRIPES
from jaxtoss.io.tables import read_numbers
from jaxtoss.tiling.engine import BY_BAND

_CORRELATIONS = ("band_correlation", "pixel_correlation")
_WORDS = (*BY_BAND, *_CORRELATIONS, "saturation", "rank", "stripes")
_SWITCHES = ("repeats", "regions", "check", "repair")
_FILES = ("uncertainty", "repairs", "components", "fit", "save_fit")


def read_overrides(arguments: Namespace) -> tuple[dict[str, Any], dict[str, str]]:
    """What auto is told instead of estimating it, from flags or --set, and the other settings."""
    settings = dict(arguments.set)
    given = {
        n: value for n in (*_WORDS, *_SWITCHES) if (value := getattr(arguments, n)) is not None
    }
    if arguments.method != "auto":
        unused = [name for name in given if name != "rank"]
        unused += [name for name in _FILES if getattr(arguments, name)]
        if unused:
            flag = "no-" * (unused[0] in _SWITCHES) + unused[0].replace("_", "-")
            raise ValueError(f"--{flag} applies to --method auto only")
        return {}, settings | {name: str(value) for name, value in given.items()}
    if "uncertainty" in settings:
        raise ValueError("uncertainty is no setting; name a file for it with --uncertainty OUT")
    given |= {name: settings.pop(name) for name in _WORDS if name in settings}
    return {n: _parsed(n, v) if isinstance(v, str) else v for n, v in given.items()}, settings


def _parsed(name: str, text: str) -> Any:
    if name in BY_BAND:
        return _numbers(name, text)
    if name in _CORRELATIONS:
        return _lags(name, text)
    if name == "stripes":
        if text.lower() not in STRIPES:
            raise ValueError(f"stripes must be one of {', '.join(STRIPES)}, got {text!r}")
        return STRIPES[text.lower()]
    try:
        return values.saturation(text) if name == "saturation" else values.count(text)
    except ArgumentTypeError as error:
        raise ValueError(f"{name}: {error}") from None


def _lags(name: str, text: str) -> list:
    """Correlations from "0.5,0.1", or those down and across from "0.5,0.1/0.3"."""
    try:
        axes = [
            [float(lag) for lag in re.split(r"[,\s]+", part.strip())] for part in text.split("/")
        ]
    except ValueError:
        raise ValueError(f"{name} must be numbers such as 0.5,0.1, got {text!r}") from None
    longest = max(map(len, axes))
    return axes[0] if len(axes) == 1 else [lags + [0.0] * (longest - len(lags)) for lags in axes]


def _numbers(name: str, text: str) -> np.ndarray:
    """A number, a list, or the numbers in a text or .npy file."""
    if text.endswith(".npy"):
        return io.read_array(text).astype(np.float32).ravel()
    with contextlib.suppress(ValueError):
        return np.array(re.split(r"[,\s]+", text.strip()), np.float32)
    if not os.path.isfile(text):
        raise ValueError(f"{name} must be a number, a list or a file; there is no file {text!r}")
    return np.array(read_numbers(text, name), np.float32)


def for_bands(overrides: dict[str, Any], bands: int) -> dict[str, Any]:
    """The overrides, of which those by band must have one value or one for each."""
    chosen = dict(overrides)
    for name, value in overrides.items():
        if isinstance(value, np.ndarray):
            if len(value) not in (1, bands):
                raise ValueError(f"{name} has {len(value)} values for {bands} bands")
            chosen[name] = float(value[0]) if len(value) == 1 else value
    return chosen
