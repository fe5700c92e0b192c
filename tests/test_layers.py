"""Imports point down the layers only, and the pure layers touch no file and print nothing."""

import ast
import subprocess
import sys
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
HOST = [{"io"}, {"tiling", "plot"}, {"cli"}, {"__main__"}]
LEVEL = {name: level for level, names in enumerate(PURE + HOST) for name in names}
LEVEL["_memory"] = -1  # It reads the kernel's limits, for the sweeps and the tiles alike.
HOST_LIBRARIES = {
    "av",
    "h5py",
    "logging",
    "matplotlib",
    "PIL",
    "pathlib",
    "rasterio",
    "rich",
    "shutil",
}
SOURCES = [path for path in sorted(PACKAGE.rglob("*.py")) if path != PACKAGE / "__init__.py"]


def layer(path):
    return path.relative_to(PACKAGE).parts[0].removesuffix(".py")


def imports(path):
    """The dotted names that a file imports, wherever in the file."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_down():
    for path in SOURCES:
        for name in imports(path):
            top, _, rest = name.partition(".")
            assert top not in ("experiments", "tests"), f"{path} imports {name}"
            if top == "jaxtoss" and rest != "__version__":
                # The package's own top level re-exports from every pure layer.
                level = LEVEL.get(rest.split(".")[0], len(PURE))
                assert level <= LEVEL[layer(path)], f"{path} imports {name}"


def test_pure_layers_do_no_input_or_output():
    for path in (path for path in SOURCES if 0 <= LEVEL[layer(path)] < len(PURE)):
        assert not HOST_LIBRARIES & {name.split(".")[0] for name in imports(path)}, path
        names = (
            n.id for n in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(n, ast.Name)
        )
        assert not {"open", "print"} & set(names), path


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
