"""Where the runs of a batch go: which devices, and how many at a time."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jax_meabc import backend
from jax_meabc.pytree import PyTree, as_numpy, is_key

# Runs in a call, which costs about a millisecond. They depend on no batch's size, so that all sizes
# share one program; but the rows that a small batch leaves blank are copied too.
FEWEST_IN_TURN, MOST_IN_TURN, IN_TURN_BYTES = 16, 128, 2**20
LIGHT_BYTES = 2**13
CPU_CHUNK_BYTES = 2**22
ACCELERATOR_CHUNK_BYTES = 2**27


def size_in_bytes(tree: PyTree) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def is_debugging() -> bool:
    """Whether a mode is on that acts only on the calling thread, and not on a compiled program."""
    return bool(jax.config.jax_disable_jit or jax.config.jax_debug_nans)


def _within_reach(sharding: Any, leaf: Any) -> Any:
    """A call takes a small NumPy array along for a tenth of what `device_put` costs."""
    if isinstance(leaf, np.ndarray | np.generic) and leaf.nbytes <= LIGHT_BYTES:
        return leaf
    is_there = isinstance(leaf, jax.Array) and leaf.sharding == sharding
    return leaf if is_there else jax.device_put(leaf, sharding)


@dataclasses.dataclass(frozen=True)
class Plan:
    """Where a chunk runs, how many runs each device takes, and whether as a true batch.

    With `on_mesh` the problem's data are spread over the caller's mesh, and JAX places everything.
    """

    devices: tuple[Any, ...]
    width: int
    vectorized: bool
    on_mesh: bool = False

    @classmethod
    def of(cls, devices: Sequence[Any], share: int, run_bytes: int, batch: int) -> "Plan":
        """The plan for `share` runs on each device or thread.

        `batch` is 0 for runs in turn, and else the most that a CPU takes as a true batch.
        """
        whole = 1 << (share - 1).bit_length()  # a power of two, so that few sizes compile
        if devices[0].platform != "cpu":
            width = min(whole, ACCELERATOR_CHUNK_BYTES // run_bytes)
        else:
            width = batch or min(max(IN_TURN_BYTES // run_bytes, FEWEST_IN_TURN), MOST_IN_TURN)
            if batch or len(devices) > 1:  # or else the first device would get all the runs
                width = min(width, whole)
            width = min(width, CPU_CHUNK_BYTES // run_bytes)
        return cls(tuple(devices), max(width, 1), batch > 0)

    @property
    def chunk(self) -> int:
        return self.width * len(self.devices)

    @functools.cached_property
    def mesh(self) -> Mesh:
        return Mesh(np.array(self.devices), ("runs",))

    @functools.cached_property
    def spans_processes(self) -> bool:
        return len({device.process_index for device in self.devices}) > 1

    def sharding(self, by_run: bool) -> Any:
        if self.on_mesh:
            return None
        if len(self.devices) == 1:
            return backend.on_one_device(self.devices[0])
        return jax.NamedSharding(self.mesh, jax.P("runs") if by_run else jax.P())

    def place(self, tree: PyTree, by_run: bool) -> PyTree:
        """Put values that every process holds whole on the devices."""
        sharding = self.sharding(by_run)
        if sharding is not None and len(self.devices) == 1:
            return jax.tree.map(functools.partial(_within_reach, sharding), tree)
        if not self.spans_processes:
            return jax.device_put(tree, sharding)

        def place(leaf: Any) -> Array:
            if is_key(leaf):
                return jax.random.wrap_key_data(place(as_numpy(leaf)), dtype=leaf.dtype)
            whole = np.asarray(leaf, jax.typeof(leaf).dtype)
            return jax.make_array_from_callback(whole.shape, sharding, whole.__getitem__)

        return jax.tree.map(place, tree)

    def repeated(self, leaf: Any) -> Array | None:
        """A chunk of a large array that repeats one row, as blank states do, to be placed once."""
        if len(self.devices) > 1 or not isinstance(leaf, np.ndarray) or leaf.strides[0]:
            return None
        rows = np.broadcast_to(leaf[0], (self.chunk, *leaf.shape[1:]))
        return self.place(rows, by_run=True) if rows.nbytes > LIGHT_BYTES else None

    def anywhere(self, flag: bool) -> bool:
        """Whether the flag is set in any process."""
        if not self.spans_processes:
            return flag
        return bool(self.fetch(self.place(np.full(self.chunk, flag), by_run=True)).any())

    def fetch(self, tree: PyTree) -> PyTree:
        """The whole of a chunk's output, as NumPy arrays in every process."""

        def fetch(leaf: Array) -> np.ndarray:
            if not self.spans_processes:
                return np.asarray(leaf)
            if leaf.size == 0:
                return np.zeros(leaf.shape, leaf.dtype)
            return backend.gathered(leaf)

        return jax.tree.map(fetch, tree)
