import scipy.linalg  # noqa: F401
import threadpoolctl

from jaxtoss._host import blas


def counts():
    pools = threadpoolctl.threadpool_info()
    return {pool["num_threads"] for pool in pools if "scipy" in pool["filepath"]}


def test_blocks_that_end_in_any_order_give_the_threads_back():
    with threadpoolctl.threadpool_limits(2):
        before, first, second = counts(), blas.one_thread(), blas.one_thread()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert counts() == {1}
        second.__exit__(None, None, None)
        assert counts() == before == {2}
