"""Solvers trace under JAX's strictest settings: no implicit promotion, and a checked shard_map."""

import pytest

from tests.solvers import CALLS, cases, sharded, strictly


@pytest.mark.parametrize("name", cases(CALLS))
def test_it_traces_in_shard_map_with_strict_promotion(name):
    function, stack = sharded(name)
    with strictly():
        function.trace(stack)
