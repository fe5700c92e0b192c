"""A user's own function: loaded from a file or a module, with a checksum of its code."""

import ast
import contextlib
import functools
import hashlib
import importlib
import importlib.util
import sys
import sysconfig
import traceback
import types
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from jaxtoss import io

_LIBRARIES = (
    Path(__file__).resolve().parents[1],
    *(Path(sysconfig.get_path(kind)).resolve() for kind in ("stdlib", "purelib", "platlib")),
)


def load(place: str, name: str) -> tuple[Callable[..., Any], str]:
    """The function `name` of a .py file or a module, and the `checksum` of that."""
    is_file = place.lower().endswith(".py")
    path = Path(place).expanduser().resolve()
    if is_file and not path.is_file():
        raise ValueError(f"there is no file {place}")
    # As `python FILE` and `python -m MODULE` would, so that the code finds its neighbours.
    if (folder := str(path.parent if is_file else Path.cwd())) not in sys.path:
        sys.path.insert(0, folder)
    with blamed_on(place):
        module = _run(path) if is_file else importlib.import_module(place)
    try:
        function = functools.reduce(getattr, name.split("."), module)
    except AttributeError:
        own = (k for k, v in vars(module).items() if _is_function_of(module, v) and k[0] != "_")
        offered = ", ".join(own) or "none"
        raise ValueError(f"{place} has no function {name!r}; it has {offered}") from None
    if not callable(function):
        raise ValueError(f"{name} in {place} is a {type(function).__name__}, not a function")
    return function, checksum(module)


def checksum(module: types.ModuleType) -> str:
    """Of the module's code and of the user's own modules that it imports, comments aside."""
    found, digest = [module], hashlib.sha256()
    for one in found:
        file = getattr(one, "__file__", None) or ""
        if file.lower().endswith(".py") and (one is module or not _is_library(file)):
            tree = ast.parse(io.read_text(file))
            digest.update(ast.unparse(tree).encode(errors="backslashreplace"))
            for name in _imports(tree, one.__package__):
                if name in sys.modules and sys.modules[name] not in found:
                    found.append(sys.modules[name])
    return digest.hexdigest()[:16]


@contextlib.contextmanager
def blamed_on(what: str) -> Iterator[None]:
    """Whatever a user's code raises becomes a one-line ValueError, with its place in that code."""
    try:
        yield
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb((error.__cause__ or error).__traceback__)
        own = [f for f in frames if Path(f.filename).is_file() and not _is_library(f.filename)]
        where = f" ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own else ""
        kind = "" if type(error) is ValueError else f"{type(error).__name__}: "
        first = str(error).strip().partition("\n")[0]
        raise ValueError(f"{what}: {kind}{first}{where}") from error


def _run(path: Path) -> types.ModuleType:
    """The file as a module. It is compiled afresh, since a .pyc can miss a quick edit."""
    module = types.ModuleType(f"_jaxtoss_model_{hashlib.sha256(bytes(path)).hexdigest()[:8]}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module  # Dataclasses look their module up there.
    exec(compile(io.read_text(path), str(path), "exec"), vars(module))
    return module


def _imports(tree: ast.AST, package: str | None) -> Iterator[str]:
    """The absolute names of whatever the code imports; not all are modules."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and (package or not node.level):
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (base, *(f"{base}.{alias.name}" for alias in node.names))


def _is_library(file: str) -> bool:
    path = Path(file).resolve()
    return "site-packages" in path.parts or any(map(path.is_relative_to, _LIBRARIES))


def _is_function_of(module: types.ModuleType, value: Any) -> bool:
    own = getattr(value, "__module__", None) == module.__name__
    return own and callable(value) and not isinstance(value, type)
