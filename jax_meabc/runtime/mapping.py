"""Map a compiled function over many rows, on every core and in bounded memory."""

import concurrent.futures
from collections.abc import Callable

import jax
import numpy as np

from jax_meabc import backend
from jax_meabc.host_calls.workers import usable_cores
from jax_meabc.host_calls.wrapper import unwrap_host_errors
from jax_meabc.pytree import PyTree
from jax_meabc.runtime.plan import is_debugging
from jax_meabc.runtime.program import stored_jit
from jax_meabc.tracing.traced_problem import calls_host

# These are chosen.
MAP_WIDTH = 512  # the rows in one call
MAP_NUMBERS = 2**18  # or fewer, if they hold more numbers than this
ACCELERATOR_FACTOR = 16  # on both, since a launch is cheaper by the row the more rows it has


@stored_jit
def map_at_once(fn: Callable[..., PyTree], shared: PyTree, rows: PyTree) -> PyTree:
    """Return `fn(shared, row)` for each row. `fn` is a PyTree."""
    return jax.vmap(fn, (None, 0))(shared, rows)


def map_in_chunks(fn: Callable[..., PyTree], shared: PyTree, rows: PyTree, size: int) -> PyTree:
    """Return `fn(shared, row)` for each row, in NumPy. `fn` is a PyTree.

    `size` is about the numbers that one call holds. Chunks are padded, so that few sizes compile.
    """
    count = len(jax.tree.leaves(rows)[0])
    on_host = any(map(calls_host, jax.tree.leaves(shared, is_leaf=callable)))
    factor = 1 if backend.default_platform() == "cpu" else ACCELERATOR_FACTOR
    width = min(max(factor * MAP_NUMBERS // max(size, 1), 1), factor * MAP_WIDTH)
    width = 1 if on_host or count == 1 else width
    is_threaded = factor == 1 and not (on_host or is_debugging())
    while True:
        try:
            return _map_at_width(fn, shared, rows, width, is_threaded)
        except jax.errors.JaxRuntimeError as error:
            if width == 1 or not backend.is_out_of_memory(error):
                raise
            width = max(width // 4, 1)


def _map_at_width(
    fn: Callable[..., PyTree], shared: PyTree, rows: PyTree, width: int, is_threaded: bool
) -> PyTree:
    count = len(jax.tree.leaves(rows)[0])

    def map_chunk(first: int) -> PyTree:
        index = np.minimum(np.arange(first, first + width), count - 1)
        with unwrap_host_errors():
            mapped = map_at_once(fn, shared, jax.tree.map(lambda leaf: leaf[index], rows))
            return jax.tree.map(lambda leaf: np.asarray(leaf)[: count - first], mapped)

    chunks = [map_chunk(0)]  # this one compiles
    firsts = range(width, count, width)
    if not (is_threaded and firsts):
        chunks += map(map_chunk, firsts)
    else:
        with concurrent.futures.ThreadPoolExecutor(usable_cores()) as pool:
            chunks += pool.map(backend.with_current_settings(map_chunk), firsts)
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *chunks)
