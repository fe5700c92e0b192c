"""Settings of the test processes, which must be made before NumPy and JAX load."""

import gc
import os

from jaxtoss.cli import process

# The workers fill the cores, and BLAS's own threads would only spin against them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# Tracing makes millions of objects that stay alive, and collecting them is in vain.
gc.set_threshold(200_000, 50, 50)

# The tests mostly wait for compilations.
process.favour_compile_time()
os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} --xla_backend_optimization_level=1"
