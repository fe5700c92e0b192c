"""Running tasks on the workers of Dask's distributed scheduler, which read their own windows."""

import asyncio
import collections
import contextlib
import itertools
import logging
import os
import pickle
import threading
import uuid
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent import futures
from typing import Any, TypeVar

from jaxtoss import __version__
from jaxtoss._extras import require
from jaxtoss._host.threads import in_this_thread
from jaxtoss.tiling.devices import Place, Result, process_devices
from jaxtoss.tiling.scene import Scene, Window

Opener = Callable[[contextlib.ExitStack], Scene]
"""Opens a scene on a worker, for as long as the stack lasts. It must be picklable."""
Item = TypeVar("Item")

_LOOPBACK = "127.0.0.1"
_LOCAL_SETTINGS = {
    # Dask always opens a port for HTTP; these leave it nothing to serve.
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
    # Its default has malloc return every large array at once, which a solve pays for in faults.
    "distributed.nanny.pre-spawn-environ": {},
}
# Each holds its files open, on the client and on the workers.
_MOST_SCENES = 32


@contextlib.contextmanager
def connect(address: str | None = None, workers: int | None = None) -> Iterator["Cluster"]:
    """Join the scheduler at `address`, or start one on loopback with `workers` processes."""
    distributed = require("distributed", "a cluster")
    import dask.config

    with contextlib.ExitStack() as stack:
        target = address
        if address is None:
            stack.enter_context(dask.config.set(_LOCAL_SETTINGS))
            target = distributed.LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host=_LOOPBACK,
                dashboard_address=None,
                scheduler_kwargs={"dashboard_address": f"{_LOOPBACK}:0"},
                memory_limit=0,  # Dask would pause or kill a worker for memory that it cannot see.
                env={"XLA_PYTHON_CLIENT_PREALLOCATE": "false"},  # They may share a GPU.
                silence_logs=logging.WARNING if os.environ.get("JAXTOSS_DEBUG") else 100,
            )
            stack.enter_context(target)
        try:
            client = distributed.Client(target, set_as_default=False)
        except OSError as error:
            raise OSError(f"no Dask scheduler answers at {address}: {error}") from None
        yield Cluster(stack.enter_context(client))


class Cluster:
    """The workers of a `distributed.Client`."""

    def __init__(self, client: Any) -> None:
        self.client = client
        self._turn, self._own = threading.Lock(), threading.local()

    @property
    def threads(self) -> int:
        """How many tasks the workers take at once, as of now."""
        return sum(self.client.nthreads().values())

    def reading(self, opener: Opener) -> "_ClusterWorkers":
        """The workers, for the scene that `opener` gives them."""
        return _ClusterWorkers(self, opener)

    def each(self, work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """`work` for each item, on as many at once as keep the workers busy.

        The calls take turns, and one gives way only while it waits for the workers. So they need
        not be safe for threads, which the libraries of several file formats are not.
        """

        def in_turn(item: Item) -> Result:
            with self._turn:
                self._own.turn = True
                return work(item)

        started, running = [], set()
        with futures.ThreadPoolExecutor(_MOST_SCENES, "scene") as pool:
            for item in items:
                while len(running) > self.threads:
                    running = futures.wait(running, 5, futures.FIRST_COMPLETED).not_done
                started.append(pool.submit(in_turn, item))
                running.add(started[-1])
        return [future.result() for future in started]

    def next_of(self, finishing: Iterator[Item]) -> Item:
        """Wait for the workers, while another call of `each` has its turn."""
        if not getattr(self._own, "turn", False):
            return next(finishing)
        self._turn.release()
        try:
            return next(finishing)
        finally:
            self._turn.acquire()


class _ClusterWorkers:
    """`Workers` on a cluster. The scheduler gives the tasks of one that dies to the others."""

    def __init__(self, cluster: Cluster, opener: Opener) -> None:
        self._cluster, self._opener = cluster, opener

    def map(
        self, task: Callable[[Window, Place], Result], scene: Scene, places: Sequence[Place]
    ) -> Generator[tuple[Place, Result], None, None]:
        import cloudpickle
        import distributed

        client, name = self._cluster.client, uuid.uuid4().hex
        job = (name, __version__, cloudpickle.dumps((task, self._opener)))
        left, waiting = enumerate(places), {}
        finishing = distributed.as_completed(loop=client.loop)
        try:
            while True:
                # Results wait in the workers' memory, so only a few are asked for ahead.
                room = max(0, 2 * self._cluster.threads + 1 - len(waiting))
                for number, place in itertools.islice(left, room):
                    future = client.submit(_Task(*job, place), key=f"jaxtoss-{name}-{number}")
                    waiting[future] = place
                    finishing.add(future)
                if not waiting:
                    return
                future = self._cluster.next_of(finishing)
                yield waiting.pop(future), future.result()
                future.release()
        except distributed.KilledWorker:
            raise OSError("workers died on one tile again and again; out of memory?") from None
        except futures.CancelledError:
            raise OSError("the scheduler has gone, or has cancelled the work") from None
        finally:
            with contextlib.suppress(Exception):  # The cluster itself may be what has failed.
                client.cancel(list(waiting))
                client.run(_forget_soon, name, on_error="ignore")


# On a worker: the jobs that it has unpacked, and the lock under which it touches their files.
_jobs: collections.OrderedDict[str, tuple[Any, Scene, contextlib.ExitStack]]
_jobs, _files = collections.OrderedDict(), threading.RLock()


class _Task:
    """One place of a job. It is an object, since Dask would look for its own keys in arguments."""

    def __init__(self, name: str, version: str, job: bytes, place: Any) -> None:
        self.name, self.version, self.job, self.place = name, version, job, place

    def __call__(self) -> Any:
        if self.version != __version__:
            raise ValueError(f"a worker has jaxtoss {__version__}, and this is {self.version}")
        with _files:
            if self.name not in _jobs:
                task, opener = pickle.loads(self.job)
                with contextlib.ExitStack() as stack:
                    _jobs[self.name] = task, opener(stack), stack.pop_all()
                if len(_jobs) > _MOST_SCENES:  # A client that was killed has left its own.
                    _forget(next(iter(_jobs)))
            _jobs.move_to_end(self.name)
            task, scene, _ = _jobs[self.name]
            window = scene.window(self.place.windows)
        with in_this_thread():  # The other cores are the other workers'.
            return process_devices(window.block.stored.shape).run(task, window, self.place)


async def _forget_soon(name: str) -> None:
    await asyncio.to_thread(_forget, name)  # The worker's event loop must not wait for a lock.


def _forget(name: str) -> None:
    with _files:
        if name in _jobs:
            _jobs.pop(name)[2].close()
