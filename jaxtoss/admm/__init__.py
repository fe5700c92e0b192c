"""The one iteration driver that every solver shares.

A method is a `Problem`: a pure `init`, `step` and `finish`. A driver runs it:

- `solve`, a compiled `lax.while_loop`, is the default;
- `unroll` takes the same steps in nested checkpointed scans, and gives `solve` its derivative;
- `run_in_chunks` returns to Python every few steps, for progress and Ctrl-C;
- `run_in_stages` leaves the compiling to the problem, which can then skip what it does not need.

`jaxtoss.models` derives a `Problem` from a declared model.
`start`, `advance` and `finish` expose the loop's state, to pause a solve and resume it.
"""

from jaxtoss.admm.chunks import run_in_chunks
from jaxtoss.admm.loop import Driver, Progress, advance, finish, solve, start, unroll
from jaxtoss.admm.stages import run_in_stages
from jaxtoss.problem import (
    NonNegative,
    Options,
    Problem,
    Scalar,
    Solution,
    Status,
    relative,
    weights_or_default,
    with_defaults,
)

__all__ = [
    "Driver",
    "NonNegative",
    "Options",
    "Problem",
    "Progress",
    "Scalar",
    "Solution",
    "Status",
    "advance",
    "finish",
    "relative",
    "run_in_chunks",
    "run_in_stages",
    "solve",
    "start",
    "unroll",
    "weights_or_default",
    "with_defaults",
]
