"""The work that a compiled program does: its operations, times how often a trace saw each run."""

import collections
import math
import re
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import jax
from jax.profiler import ProfileData

_INSTRUCTION = re.compile(r"^\s*(?:ROOT )?%(\S+) = (\S+|\(.*?\)) ([\w-]+)\((.*)$", re.MULTILINE)
_COMPUTATION = re.compile(r"^%(\S+) \(.*?^\}", re.MULTILINE | re.DOTALL)


class Work(NamedTuple):
    """Totals over one call."""

    moved: float
    """Bytes read and written, whether or not a cache served them."""
    flops: float
    """Of matrix products."""


def work_of(program: Any, *arguments: Any) -> Work:
    """Trace one call of a compiled program."""
    text = program.as_text()
    found = {match[1]: match for match in _INSTRUCTION.finditer(text)}
    bodies = {match[1]: match[0] for match in _COMPUTATION.finditer(text)}
    shapes = {name: match[2] for name, match in found.items()}
    moved = flops = 0.0
    for name, count in _runs(program, *arguments).items():
        if name in found and found[name][3] not in ("while", "conditional", "call"):
            called = re.search(r"calls=%([\w.-]+)", found[name][4])
            body = bodies[called[1]] if called else found[name][0]
            operands = re.findall(r"%([\w.-]+)", found[name][4].partition(")")[0])
            moved += count * _moved(body, _size(shapes[name]), [_size(shapes[x]) for x in operands])
            flops += count * sum(_flops(match, shapes) for match in _INSTRUCTION.finditer(body))
    return Work(moved, flops)


def _runs(program: Any, *arguments: Any) -> collections.Counter[str]:
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            jax.block_until_ready(program(*arguments))
        trace = ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
        lines = (line for plane in trace.planes for line in plane.lines)
        return collections.Counter(event.name for line in lines for event in line.events)


def _moved(body: str, output: int, operands: list[int]) -> int:
    if re.search(r" (dynamic-update-slice|scatter)\(", body):  # These write a part, in place.
        return 2 * sum(size for size in operands if size < output)
    if re.search(r" (dynamic-slice|gather)\(", body):  # These read a part.
        return output + sum(min(size, output) for size in operands)
    return output + sum(operands)


def _flops(instruction: re.Match[str], shapes: dict[str, str]) -> int:
    product = re.match(r"%([\w.-]+).*lhs_contracting_dims=\{([\d,]*)\}", instruction[4])
    if instruction[3] != "dot" or not product:
        return 0
    left, output = (_arrays(shape)[0][1] for shape in (shapes[product[1]], instruction[2]))
    return 2 * math.prod(output) * math.prod(left[axis] for axis in _numbers(product[2]))


def _size(shape: str) -> int:
    return sum(itemsize * math.prod(sizes) for itemsize, sizes in _arrays(shape))


def _arrays(shape: str) -> list[tuple[int, list[int]]]:
    """The item size and the sizes of each array in a shape such as (f32[2,3], pred[])."""
    parts = re.findall(r"[a-z]+(\d*)\[([\d,]*)\]", shape)
    return [(int(bits or 8) // 8, _numbers(sizes)) for bits, sizes in parts]


def _numbers(listed: str) -> list[int]:
    return [int(number) for number in listed.split(",") if number]
