"""The pyramids of a Zarr store: OME's levels are arrays, and GeoZarr's and ndpyramid's groups."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import zarr

from jaxtoss.io.windows import Stored, blocks, chunks_of, load


def ome_images(groups: dict[str, dict]) -> Iterator[tuple[list[str], dict[str, Any], list[str]]]:
    """Each OME image's arrays from the largest down, its group's attributes, and its axes."""
    for group, stated in groups.items():
        own = stated.get("ome", stated)
        for pyramid in _listed(own):
            paths = [_inside(group, level["path"]) for level in pyramid.get("datasets", ())]
            if paths and paths[0] not in groups:
                names = (
                    a["name"] if isinstance(a, dict) else a for a in pyramid.get("axes", "tczyx")
                )
                yield paths, own, ["channel" if name == "c" else name for name in names]


def reduced_levels(groups: dict[str, dict], nodes: dict[str, Any]) -> dict[str, list[str]]:
    """For each array at the full resolution of a pyramid, the arrays that are reduced from it."""
    levels = {paths[0]: paths[1:] for paths, _, _ in ome_images(groups)}
    for group in (name for name in groups if "multiscales" in groups[name]):
        prefix, alike = _inside(group, ""), {}
        for name, node in nodes.items():
            level, _, inner = name.removeprefix(prefix).partition("/")
            is_image = isinstance(node, zarr.Array) and node.ndim > 1
            apart = level == "labels" or "multiscales" in groups.get(prefix + level, {})
            if name.startswith(prefix) and inner and is_image and not apart:
                alike.setdefault((inner, node.ndim), []).append(name)
        for names in alike.values():
            full, *rest = sorted(names, key=lambda name: -math.prod(nodes[name].shape))
            levels.setdefault(full, [n for n in rest if nodes[n].shape != nodes[full].shape])
    return {full: [name for name in rest if name in nodes] for full, rest in levels.items()}


def thin_out(values: Stored, level: Any) -> None:
    """Fill a level with the nearest of the full resolution's values."""
    reduction = max(math.prod(values.shape) // math.prod(level.shape), 1)
    for window in blocks(level.shape, chunks_of(level), (1 << 23) // reduction):
        sizes = zip(window, values.shape, level.shape, strict=True)
        picks = [np.arange(part.start, part.stop) * n // m for part, n, m in sizes]
        # A plane at a time, since one chunk of a small level may span the whole image.
        parts = []
        for first in picks[0]:
            rest = tuple(slice(p[0], p[-1] + 1) for p in picks[1:])
            plane = load(values, (slice(first, first + 1), *rest))[0]
            parts.append(plane[np.ix_(*(p - p[0] for p in picks[1:]))])
        level[window] = np.stack(parts)


def _listed(attributes: dict[str, Any]) -> list[dict[str, Any]]:
    pyramids = attributes.get("multiscales")
    return [p for p in pyramids if isinstance(p, dict)] if isinstance(pyramids, list) else []


def _inside(group: str, path: str) -> str:
    return f"{group}/{path}".lstrip("/")
