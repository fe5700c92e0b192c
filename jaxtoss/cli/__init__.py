"""The `jaxtoss` command. Nothing heavy is imported until a command needs it."""

import importlib
import sys
from collections.abc import Sequence

from jaxtoss.cli import console, parser, process


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status: 0, 1 for a failure, 2 for wrong arguments.

    With no `argv` it is the program itself, and so also takes over the process's signals and turns
    on JAX's compilation cache.
    """
    try:
        arguments = parser.parse(sys.argv[1:] if argv is None else argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    arguments.owns_process = argv is None
    if arguments.owns_process:
        process.prepare(getattr(arguments, "method", "auto"))
        if arguments.command in ("restore", "background") and arguments.method == "auto":
            process.reuse_memory()
    try:
        return importlib.import_module(f"jaxtoss.cli.{arguments.command}").run(arguments)
    except KeyboardInterrupt:
        console.say("interrupted")
        return 130
    except Exception as error:
        console.fail(error)
        return 1
