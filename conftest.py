"""How the tests compile and which of them share a process. They mostly wait for XLA.

The environment is set here because it must be set before NumPy and JAX load.
"""

import gc
import os
import tempfile
from importlib.metadata import version

import pytest

_EXAMPLES = "tests/test_manual.py::test_examples_run"
# The tests whose ids start alike run in one worker, which then traces each shape once. Any other
# file is a group of its own. These groups are the slow ones, and are handed out first.
GROUPS = {
    "restore": ("tests/hsi/auto/", "jaxtoss/hsi/auto/", f"{_EXAMPLES}[restoring"),
    "default-flags": ("tests/experiments/test_accelerator_check.py",),
    "background": (
        "tests/video/auto/",
        "jaxtoss/video/auto/",
        "tests/tiling/test_xarray.py::test_the_real_background",
        f"{_EXAMPLES}[video",
    ),
    "command": ("tests/cli/", "tests/tiling/", "tests/test_manual.py"),
    "experiments": ("tests/experiments/",),
    "sweeps": ("tests/sweeping/", "tests/tuning/"),
    "lowering": ("tests/test_lowering.py", "tests/test_platforms.py", "tests/test_strictness.py"),
}

# The workers fill the cores, and BLAS's own threads would only spin against them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# glibc then keeps freed memory for the next array, which spares the workers most page faults.
os.environ.setdefault(
    "GLIBC_TUNABLES",
    f"glibc.malloc.mmap_threshold={2**25}:glibc.malloc.top_pad={2**26}"
    f":glibc.malloc.trim_threshold={2**30}:glibc.malloc.hugetlb=1",
)

# Tracing makes millions of objects that stay alive, and collecting them is in vain.
gc.set_threshold(200_000, 50, 50)

# XLA's older code generator compiles in under half the time, and its programs run as fast. Each
# part of a program takes three memory mappings. XLA aborts on a flag that it does not know.
if version("jaxlib").startswith(("0.9.", "0.10.")):
    os.environ.setdefault(
        "XLA_FLAGS",
        "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=1"
        f" --xla_cpu_parallel_codegen_split_count={min(os.cpu_count() or 1, 4)}",
    )
if "PYTEST_XDIST_WORKER" not in os.environ:  # A worker inherits them.
    os.environ["XLA_FLAGS"] = (
        f"{os.environ.get('XLA_FLAGS', '')} --xla_backend_optimization_level=1"
        " --xla_llvm_disable_expensive_passes=true"
        # These copy every nested loop to look for its trip count: a quarter of the compiling.
        " --xla_disable_hlo_passes=while-loop-invariant-code-motion,simplify-while-loops"
    )

# The workers and subprocesses of one run share what they compile. The folder goes with the run.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="jaxtoss-tests-", ignore_cleanup_errors=True)
    os.environ["JAX_COMPILATION_CACHE_DIR"] = _cache.name
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.05")
if version("jaxlib").startswith("0.9."):  # It logs each load from there to standard error.
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items: list[pytest.Item]) -> None:
    def group(item: pytest.Item) -> str:
        named = (name for name, starts in GROUPS.items() if item.nodeid.startswith(starts))
        return next(named, item.nodeid.partition("::")[0])

    order = {name: place for place, name in enumerate(GROUPS)}
    items.sort(key=lambda item: order.get(group(item), len(order)))
    for item in items:
        item.add_marker(pytest.mark.xdist_group(group(item)))


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item: pytest.Item) -> None:
    """Skip LLVM's optimisations, except on real data and in tests that are marked `optimised`.

    A program then compiles about three times faster, and runs about five times slower. The mark
    `unoptimised` skips them on real data too.
    """
    import jax

    parameters = getattr(getattr(item, "callspec", None), "params", ())
    on_real_data = "data" in getattr(item, "fixturenames", ()) and "data" not in parameters
    slow = on_real_data or item.get_closest_marker("optimised")
    quick = not slow or bool(item.get_closest_marker("unoptimised"))
    jax.config.update("jax_disable_most_optimizations", quick)
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(quick)


def pytest_collection_finish() -> None:
    """What the tests imported stays alive too."""
    gc.freeze()


def pytest_sessionfinish() -> None:
    """pytest ends with several full collections, each of which would take seconds."""
    gc.freeze()
