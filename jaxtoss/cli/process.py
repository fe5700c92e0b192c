"""Settings for the whole process, which only the program itself may make."""

import atexit
import contextlib
import ctypes
import gc
import io
import os
import signal
import socket
import sys
import threading
import warnings

from jaxtoss.cli import cache


def prepare(method: str) -> None:
    """Call before NumPy and JAX are imported."""
    if method in ("auto", "paper"):
        # Their matrices are small, so BLAS's threads would only spin against XLA's.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    _stop_on_signals()
    cache.turn_on()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    if not os.environ.get("JAXTOSS_DEBUG"):
        os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
        os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
        warnings.simplefilter("ignore")
    cache.heal()
    # Importing and tracing make millions of objects that stay alive; collecting them is in vain.
    gc.set_threshold(200_000, 50, 50)
    atexit.register(gc.freeze)


def reuse_memory() -> None:
    """Have glibc keep freed arrays for the next tile: fresh pages cost as much as the solve."""
    trim_threshold, most_mappings, most_arenas = -1, -4, -8
    with contextlib.suppress(AttributeError, OSError, TypeError):
        for option, value in ((trim_threshold, 2**31 - 1), (most_mappings, 0), (most_arenas, 1)):
            ctypes.CDLL(None).mallopt(option, value)


def _stop_on_signals() -> None:
    """End the process from a thread of its own, with no unfinished output left.

    Python would raise KeyboardInterrupt only once XLA returns from compiling or solving, and a
    garbage-collection callback can swallow it.
    """
    if threading.current_thread() is not threading.main_thread():
        return
    stops = [signal.SIGINT, signal.SIGTERM]
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        stops.append(signal.SIGHUP)
    receiver, sender = socket.socketpair()
    sender.setblocking(False)
    signal.set_wakeup_fd(sender.detach())
    for stop in stops:
        signal.signal(stop, lambda number, frame: None)

    def wait() -> None:
        from jaxtoss.io.staging import abandon_all

        while (number := receiver.recv(1)[0]) not in stops:
            continue
        abandon_all()
        with contextlib.suppress(OSError):
            show_cursor = b"\x1b[?25h\n" if sys.stderr.isatty() else b""
            os.write(2, show_cursor + b"jaxtoss: interrupted\n")
        os._exit(128 + number)

    threading.Thread(target=wait, daemon=True).start()
