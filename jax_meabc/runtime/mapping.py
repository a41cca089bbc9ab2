"""Map a compiled function over many rows, on every core and in bounded memory."""

import concurrent.futures
from collections.abc import Callable

import jax
import numpy as np

from jax_meabc.host_calls.workers import usable_cores
from jax_meabc.host_calls.wrapper import unwrap_host_errors
from jax_meabc.pytree import PyTree
from jax_meabc.runtime.caches import stored_jit
from jax_meabc.runtime.driver import in_current_x64_mode
from jax_meabc.runtime.plan import is_debugging
from jax_meabc.tracing.traced_problem import calls_host

# These are chosen.
MAP_WIDTH = 512  # the rows in one call
MAP_NUMBERS = 2**18  # or fewer, if they hold more numbers than this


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
    width = 1 if on_host or count == 1 else min(max(MAP_NUMBERS // max(size, 1), 1), MAP_WIDTH)

    def map_chunk(first: int) -> PyTree:
        index = np.minimum(np.arange(first, first + width), count - 1)
        with unwrap_host_errors():
            mapped = map_at_once(fn, shared, jax.tree.map(lambda leaf: leaf[index], rows))
            return jax.tree.map(lambda leaf: np.asarray(leaf)[: count - first], mapped)

    chunks = [map_chunk(0)]  # this one compiles
    firsts = range(width, count, width)
    if on_host or is_debugging() or not firsts:
        chunks += map(map_chunk, firsts)
    else:
        with concurrent.futures.ThreadPoolExecutor(usable_cores()) as pool:
            chunks += pool.map(in_current_x64_mode(map_chunk), firsts)
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *chunks)
