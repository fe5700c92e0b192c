"""Running tasks on this process's devices: a thread for each, or several on a lone CPU."""

import collections
import contextlib
import functools
import queue
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Protocol, TypeVar

from jaxtoss._host.threads import in_this_thread
from jaxtoss.hsi.auto.grid import Tile
from jaxtoss.tiling import memory
from jaxtoss.tiling.sampling import SampledAreas
from jaxtoss.tiling.scene import Scene, Window

Place = TypeVar("Place", Tile, SampledAreas)
Result = TypeVar("Result")


class Workers(Protocol):
    """Whatever runs a task on many windows of a scene: `Devices`, or a cluster."""

    def map(
        self, task: Callable[[Window, Place], Result], scene: Scene, places: Sequence[Place]
    ) -> Generator[tuple[Place, Result], None, None]:
        """Each place with the task's result for it, in any order and a few at a time."""
        ...


class Devices:
    """All of `jax.local_devices()`, or the one that `jax.default_device` has chosen.

    A lone CPU takes `in_flight` tasks at once, each in one thread. A lone task may take more.
    """

    def __init__(self, in_flight: int = 1) -> None:
        import jax

        chosen = jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]
        devices = jax.local_devices(backend=chosen) if isinstance(chosen, str | None) else [chosen]
        if len(devices) == 1 and devices[0].platform == "cpu":
            devices = devices * in_flight  # Not in place: the list is the one that JAX caches.
        self.count, self._free = len(devices), queue.SimpleQueue()
        for device in devices:
            # Naming the default device would have JAX trace anew what it has traced without.
            self._free.put(None if device == jax.local_devices()[0] else device)

    def run(self, task: Callable[..., Result], *arguments: Any, **keywords: Any) -> Result:
        """Call `task` in this thread, as soon as a device is free."""
        import jax

        device = self._free.get()
        try:
            with (
                jax.default_device(device) if device else contextlib.nullcontext(),
                in_this_thread() if self.count > 1 else contextlib.nullcontext(),
            ):
                return task(*arguments, **keywords)
        finally:
            self._free.put(device)

    def map(
        self, task: Callable[[Window, Place], Result], scene: Scene, places: Sequence[Place]
    ) -> Generator[tuple[Place, Result], None, None]:
        """The results in order. Only the caller's thread touches files, while the others solve."""
        import jax

        if len(places) == 1:
            yield places[0], task(scene.window(places[0].windows), places[0])
            return
        # These settings are a thread's own, and so must be carried to the others.
        x64 = jax.config.read("jax_enable_x64")
        precision = jax.config.jax_default_matmul_precision  # pyright: ignore[reportAttributeAccessIssue]

        def run(window: Window, place: Place) -> Result:
            with jax.enable_x64(x64), jax.default_matmul_precision(precision):
                return self.run(task, window, place)

        waiting: collections.deque[tuple[Place, Future[Result]]] = collections.deque()
        pool = ThreadPoolExecutor(self.count, "tile")
        try:
            for place in places:
                waiting.append((place, pool.submit(run, scene.window(place.windows), place)))
                # One window more than there are threads, so that none of them waits for a file.
                if len(waiting) > self.count:
                    yield waiting[0][0], waiting.popleft()[1].result()
            while waiting:
                yield waiting[0][0], waiting.popleft()[1].result()
        finally:
            pool.shutdown(cancel_futures=True)


@functools.cache
def process_devices(tile: tuple[int, ...]) -> Devices:
    """The devices that Dask's threads in this process share, for tiles of this shape."""
    return Devices(memory.tiles_in_flight(tile, memory.default_budget()))
