import pytest

from jaxtoss import restore
from tests.hsi.auto.scenes import NOISY


@pytest.fixture(scope="module")
def plain():
    return restore(NOISY)
