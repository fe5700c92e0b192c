"""Fitting a solver's weights by gradient ascent, with or without a clean reference: `tune`."""

from jaxtoss.tuning.fit import Tuned, tune

__all__ = ["Tuned", "tune"]
