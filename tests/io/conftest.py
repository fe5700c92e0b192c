import numpy as np
import pytest


@pytest.fixture
def cube():
    """Three different lengths, and no two entries alike."""
    return np.arange(5 * 7 * 4, dtype=np.int16).reshape(5, 7, 4)
