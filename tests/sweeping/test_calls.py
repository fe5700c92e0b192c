import pytest

from jaxtoss import admm
from jaxtoss.sweeping.calls import Signature


class Weights(admm.NonNegative):
    tv: float = 0.5


def test_weights_that_a_solver_requires_start_from_their_defaults():
    def solver(cube, weights: Weights, rank=1):
        return weights.tv, rank

    assert Signature(solver).arguments({"rank": 2}).given_to(solver, None) == (0.5, 2)


@pytest.mark.parametrize(
    ("solver", "values"),
    [(lambda cube, tv=0.1: cube, {"vt": 1}), (lambda cube, tv: cube, {"tv": 1, "vt": 1})],
)
def test_a_misspelt_name_is_not_passed_in_place_of_a_number(solver, values):
    with pytest.raises(ValueError, match="no 'vt'; it has tv"):
        Signature(solver).arguments(values)
