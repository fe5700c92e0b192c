"""Running a page of the manual, for its test and for its picture.

Blocks marked `python` or `bash` run, in order and in the current folder. `py` and `sh` do not.
"""

import re
import shlex
from pathlib import Path

from jaxtoss import cli

_BLOCK = re.compile(r"^```(python|bash)\n(.*?)^```", re.DOTALL | re.MULTILINE)


def blocks(page: Path) -> list[tuple[str, str]]:
    """The language and the code of each block that runs."""
    return _BLOCK.findall(page.read_text("utf-8"))


def run(page: Path) -> None:
    """The Python blocks share their names. A `bash` block holds one jaxtoss command a line."""
    namespace = {"__name__": "__main__"}
    for number, (language, code) in enumerate(blocks(page), start=1):
        if language == "python":
            exec(compile(code, f"{page.name}, example {number}", "exec"), namespace)
            continue
        for line in code.splitlines():
            program, *arguments = shlex.split(line, comments=True)
            if program != "jaxtoss" or cli.main(arguments) != 0:
                raise RuntimeError(f"{page.name}, example {number}: {line!r} failed")
