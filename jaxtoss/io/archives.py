"""The file of a saved fit: an .npz of plain arrays, each named by its path in a pytree."""

import zipfile
from collections.abc import Container, Iterable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxtoss.io.staging import PathLike, atomic


def named_leaves(tree: Any) -> dict[str, np.ndarray]:
    """Its arrays under names such as "noise.sigma"."""
    leaves = jax.tree_util.tree_leaves_with_path(tree)
    return {jax.tree_util.keystr(path).lstrip("."): np.asarray(leaf) for path, leaf in leaves}


def write_archive(path: PathLike, version: int, arrays: dict[str, Any]) -> None:
    """Write it under any suffix, whole or not at all."""
    with atomic(path) as draft, draft.open("wb") as file:
        np.savez(file, version=version, **arrays)


def read_archive(
    path: Path,
    version: int,
    names: Iterable[str],
    optional: Container[str],
    kind: str | None = None,
) -> dict[str, Any]:
    """The arrays of these `names`, if it has this `version` and any `kind` that is asked for."""
    if not zipfile.is_zipfile(path):
        raise ValueError("it is no saved fit, or is truncated: expected an .npz archive")
    with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
        if kind and not ("kind" in archive and archive["kind"].tolist() == kind):
            raise ValueError(f"it is no saved fit of `{kind}`")
        if "version" not in archive:
            raise ValueError("it is no saved fit: it has no version")
        if (found := archive["version"].tolist()) != version:
            raise ValueError(
                f"it has version {found!r}, and this jaxtoss reads fits of version {version}"
            )
        arrays = {}
        for name in names:
            if name in archive:
                arrays[name] = archive[name]
            elif name not in optional:
                raise ValueError(f"it is no saved fit, or is damaged: it has no {name}")
    return arrays
