import pytest

from jaxtoss import restore
from tests.hsi.auto.scenes import NOISY


@pytest.fixture(scope="package")
def plain():
    return restore(NOISY)
