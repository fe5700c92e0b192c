"""What the flags tell `restore` instead of letting it estimate."""

import contextlib
import os
import re
from argparse import ArgumentTypeError, Namespace
from typing import Any

import numpy as np

from jaxtoss import io, tiling
from jaxtoss.cli import values
from jaxtoss.io.text import read_numbers

_OVERRIDES = ("sigma", "impulse_density", "saturation", "rank")


def read_overrides(arguments: Namespace) -> tuple[dict[str, Any], dict[str, str]]:
    """What auto is told instead of estimating it, from flags or --set, and the other settings."""
    settings = dict(arguments.set)
    given = {name: value for name in _OVERRIDES if (value := getattr(arguments, name)) is not None}
    if arguments.method != "auto":
        if unused := [name for name in given if name != "rank"]:
            raise ValueError(f"--{unused[0].replace('_', '-')} applies to --method auto only")
        return {}, settings | {name: str(value) for name, value in given.items()}
    parsers = {"saturation": values.saturation, "rank": values.count}
    for name in set(_OVERRIDES) & set(settings):
        try:
            given[name] = parsers.get(name, str)(settings.pop(name))
        except ArgumentTypeError as error:
            raise ValueError(f"{name}: {error}") from None
    return {k: _numbers(k, v) if isinstance(v, str) else v for k, v in given.items()}, settings


def _numbers(name: str, text: str) -> np.ndarray:
    """A number, a list, or the numbers in a text or .npy file."""
    if text.endswith(".npy"):
        return io.read_array(text).astype(np.float32).ravel()
    with contextlib.suppress(ValueError):
        return np.array(re.split(r"[,\s]+", text.strip()), np.float32)
    if not os.path.isfile(text):
        raise ValueError(f"{name} must be a number, a list or a file; there is no file {text!r}")
    return np.array(read_numbers(text, name), np.float32)


def for_fitted_bands(overrides: dict[str, Any], scene: tiling.Scene) -> dict[str, Any]:
    fitted, chosen = scene.survey.fitted, dict(overrides)
    for name, value in overrides.items():
        if isinstance(value, np.ndarray):
            if len(value) not in (1, len(fitted)):
                raise ValueError(f"{name} has {len(value)} values for {len(fitted)} bands")
            chosen[name] = float(value[0]) if len(value) == 1 else value[fitted]
    return chosen
