"""Imports point down the layers only, and the solvers are pure but for what the code map lists."""

import ast
import functools
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "jaxtoss"
PURE = [
    {"_numerics"},
    {"toss"},
    {"differences", "singular", "tsvd", "prox"},
    {"problem", "admm", "results"},
    {"metrics", "noise", "models"},
    {"hsi", "video"},
    {"baselines"},
    {"sweeping", "tuning"},
]
HOST = [
    {"io", "_extras"},
    {"tiling", "plot", "_drawing"},
    {"plans"},
    {"cli", "xarray"},
    {"__main__"},
]
LEVEL = {name: level for level, names in enumerate(PURE + HOST) for name in names}
LEVEL["_host"] = -1
# Importing anything else in a pure layer makes the file an exception, which the code map lists.
WITHOUT_EFFECTS = (
    *("chex", "equinox", "jax", "jaxtoss", "jaxtyping", "numpy", "optax", "scipy"),
    *("abc", "collections", "contextlib", "csv", "dataclasses", "enum", "functools", "importlib"),
    *("inspect", "io", "itertools", "math", "numbers", "operator", "re", "typing", "zlib"),
)
# The effects that those modules and the built-ins do offer.
FORBIDDEN = re.compile(
    r"open|print|input|io\.open|jax\.config\.update|jax\.debug\..*|.*(io|pure)_callback"
    r"|j?np\.(load|save|fromfile|memmap|seterr).*|np\.random\.(?!default_rng).*"
)
SOURCES = [path for path in sorted(PACKAGE.rglob("*.py")) if path != PACKAGE / "__init__.py"]


def layer(path):
    return path.relative_to(PACKAGE).parts[0].removesuffix(".py")


PURE_SOURCES = [path for path in SOURCES if 0 <= LEVEL[layer(path)] < len(PURE)]


def is_for_annotations(statement):
    return isinstance(statement, ast.If) and ast.unparse(statement.test) == "TYPE_CHECKING"


@functools.cache
def imports(path):
    """The dotted names that a file imports, wherever in the file, but for annotations alone."""
    body, names = ast.parse(path.read_text("utf-8")).body, []
    run = (top for top in body if not is_for_annotations(top))
    for node in (node for top in run for node in ast.walk(top)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            names += [f"{node.module}.{alias.name}" for alias in node.names]
    return names


def test_imports_point_down():
    for path in SOURCES:
        for name in imports(path):
            top, _, rest = name.partition(".")
            assert top not in ("experiments", "tests"), f"{path} imports {name}"
            if top == "jaxtoss" and rest != "__version__":
                # The package's own top level re-exports from every pure layer.
                level = LEVEL.get(rest.split(".")[0], len(PURE))
                assert level <= LEVEL[layer(path)], f"{path} imports {name}"


def effects(path):
    """The modules through which a file reaches beyond its arguments."""
    for name in imports(path):
        parts = name.split(".")
        if parts[:2] == ["jaxtoss", "_host"]:
            yield ".".join(parts[1:3])
        elif parts[0] not in WITHOUT_EFFECTS:
            yield parts[0]


def test_the_code_map_lists_exactly_the_impure_files():
    page = (PACKAGE.parent / "docs/code-map.md").read_text("utf-8")
    section = page.partition("## What is pure")[2].partition("\n## ")[0]
    rows = re.findall(r"^\| `(\S+\.py)` \| ([^|]+) \|", section, re.MULTILINE)
    listed = {name: set(re.findall(r"`(.+?)`", modules)) for name, modules in rows}
    found = {path.relative_to(PACKAGE).as_posix(): set(effects(path)) for path in PURE_SOURCES}
    assert {name: modules for name, modules in found.items() if modules} == listed


def test_pure_layers_do_no_input_or_output():
    for path in PURE_SOURCES:
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Name | ast.Attribute):
                assert not FORBIDDEN.fullmatch(ast.unparse(node)), f"{path}:{node.lineno}"


def test_experiments_take_only_the_command_itself_from_the_command_line():
    for path in (PACKAGE.parent / "experiments").rglob("*.py"):
        borrowed = {name for name in imports(path) if name.startswith("jaxtoss.cli")}
        assert borrowed <= {"jaxtoss.cli.main"}, path


def test_only_public_jax_and_equinox_names_are_imported():
    for path in SOURCES:
        for name in imports(path):
            assert not name.startswith(("jax._", "jaxlib", "equinox._", "equinox.internal")), path


@pytest.mark.parametrize(
    "program",
    [
        "import jaxtoss, sys; assert 'jax' not in sys.modules",
        "import jax; before = dict(jax.config.values); from jaxtoss import *; import jaxtoss.cli\n"
        "assert all(jax.config.values[name] == value for name, value in before.items())",
    ],
    ids=["is lazy", "changes no setting"],
)
def test_importing_the_package(program):
    subprocess.run([sys.executable, "-c", program], cwd=PACKAGE.parent, check=True, timeout=120)


def test_a_class_name_has_one_meaning():
    """Every method has its `Weights`, and every loop its `State`."""
    nodes = (node for path in SOURCES for node in ast.walk(ast.parse(path.read_text("utf-8"))))
    names = Counter(node.name.lstrip("_") for node in nodes if isinstance(node, ast.ClassDef))
    assert {name for name, count in names.items() if count > 1} == {"Weights", "State"}
