"""Solvers trace under JAX's strictest settings: no implicit promotion, and a checked shard_map."""

import jax
import pytest
from jax.sharding import AbstractMesh, PartitionSpec

from tests.solvers import CALLS


@pytest.mark.parametrize("name", CALLS)
def test_it_traces_in_shard_map_with_strict_promotion(name):
    function, data = CALLS[name]
    sharded = jax.shard_map(
        lambda x: jax.tree.map(lambda y: y[None], function(x[0])),
        mesh=AbstractMesh((2, 2), ("data", "unused")),
        in_specs=PartitionSpec("data"),
        out_specs=PartitionSpec("data"),
    )
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        shapes = jax.eval_shape(sharded, jax.ShapeDtypeStruct((2, *data.shape), data.dtype))
    assert {leaf.shape[0] for leaf in jax.tree.leaves(shapes)} == {2}
