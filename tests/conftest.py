import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=10, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    """The folder of real cubes, videos and files."""
    folder = os.environ.get("JAXTOSS_DATA")
    if not folder:
        pytest.skip("set JAXTOSS_DATA to run the tests on real data")
    if not Path(folder).is_dir():
        pytest.fail(f"JAXTOSS_DATA names no folder: {folder}")
    return Path(folder).resolve()


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture
def compilations():
    """A list that grows by one whenever JAX lowers a program for compilation."""
    seen = []

    def listener(event, duration, **_):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listener)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listener)
