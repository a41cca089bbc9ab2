"""Decide where the runs of a batch go: to which devices, how many at a time, and in what form."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, Sharding
from jax.typing import ArrayLike

from jax_meabc import backend
from jax_meabc.colony import Colony
from jax_meabc.host_calls.workers import usable_cores
from jax_meabc.phases.phase import Branching
from jax_meabc.pytree import PyTree, as_numpy, is_key
from jax_meabc.solver.job import Job
from jax_meabc.tracing.inspection import largest_matrix

RUN_AXIS = "runs"  # the mesh axis over which a chunk is split

# A CPU takes as many sequential runs in a chunk as fill these bytes, within these limits. A
# wide chunk spreads the cost of a call, about a millisecond, but a small batch must copy its
# padding too. The width depends on no batch's size, so that all sizes share one program.
SEQUENTIAL_CHUNK_BYTES = 2**20
MIN_SEQUENTIAL_WIDTH = 16
MAX_SEQUENTIAL_WIDTH = 128

# A rule of thumb: a CPU vectorises up to this many runs, if each thread has enough of them, and
# their functions multiply by a matrix with enough elements.
MAX_VECTORIZED_WIDTH = 32
MIN_VECTORIZED_RUNS = 8
MIN_MATRIX_SIZE = 64

# Limits on the states, args and `aux` that one device takes in a chunk, to bound its memory.
MAX_CPU_CHUNK_BYTES = 2**22
MAX_ACCELERATOR_CHUNK_BYTES = 2**27

# Up to this size a NumPy array is passed to a call as it is, which for a small one costs a
# tenth of `device_put`.
SMALL_ARRAY_BYTES = 2**13


def size_in_bytes(tree: PyTree) -> int:
    """Return the total size of the leaves, counting a broadcast array in full."""
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def is_debugging() -> bool:
    """Return whether a mode is on that neither other threads nor compiled programs would obey."""
    return bool(jax.config.jax_disable_jit or jax.config.jax_debug_nans)


@dataclasses.dataclass(frozen=True)
class Plan:
    """The layout of a chunk. It is part of the key under which a compiled program is cached.

    Attributes:
        devices: The devices that share each chunk.
        width: The number of runs that each device takes.
        vectorized: Whether a device advances its runs at once, and not one after another.
        on_mesh: Whether the problem's data are spread over the caller's mesh. JAX then places
            everything.
        packed: Whether `sequential_program` takes the runs, whose states then need no padding.
            It does where one CPU takes them in turn, with no `host` function and no mesh.
    """

    devices: tuple[jax.Device, ...]
    width: int = 1
    vectorized: bool = False
    on_mesh: bool = False
    packed: bool = False

    @property
    def chunk_size(self) -> int:
        """The number of runs in a chunk, padding included."""
        return self.width * len(self.devices)

    @property
    def on_cpu(self) -> bool:
        """Whether the devices are CPUs."""
        return self.devices[0].platform == "cpu"

    @functools.cached_property
    def mesh(self) -> Mesh:
        """The devices, along `RUN_AXIS`."""
        return Mesh(np.array(self.devices), (RUN_AXIS,))

    @functools.cached_property
    def spans_processes(self) -> bool:
        """Whether the devices belong to several processes of `jax.distributed`."""
        return _span_processes(self.devices)

    def sharding(self, by_run: bool) -> Sharding | None:
        """Return the sharding that splits an array `by_run`, or else that replicates it."""
        if self.on_mesh:
            return None
        if len(self.devices) == 1:
            return backend.on_one_device(self.devices[0])
        return jax.NamedSharding(self.mesh, jax.P(RUN_AXIS) if by_run else jax.P())

    def place(self, tree: PyTree, by_run: bool) -> PyTree:
        """Put values that every process holds whole on the devices."""
        sharding = self.sharding(by_run)
        if sharding is not None and len(self.devices) == 1:
            return jax.tree.map(functools.partial(_put_unless_small, sharding), tree)
        if sharding is None or not self.spans_processes:
            return jax.device_put(tree, sharding)
        return jax.tree.map(functools.partial(_put_across_processes, sharding), tree)

    def place_if_broadcast(self, leaf: np.ndarray | Array) -> Array | None:
        """Place one chunk of a large array whose rows are all one row, as in empty states.

        Every chunk can then share it. Return None for any other array.
        """
        if len(self.devices) > 1 or not isinstance(leaf, np.ndarray) or leaf.strides[0] != 0:
            return None
        rows = np.broadcast_to(leaf[0], (self.chunk_size, *leaf.shape[1:]))
        return self.place(rows, by_run=True) if rows.nbytes > SMALL_ARRAY_BYTES else None

    def fetch(self, tree: PyTree) -> PyTree:
        """Return the whole of a chunk's output, as NumPy arrays in every process."""
        return jax.tree.map(_gather if self.spans_processes else np.asarray, tree)

    def is_set_anywhere(self, flag: bool) -> bool:
        """Return whether the flag is set in any process. All processes must call this together."""
        if not self.spans_processes:
            return flag
        flags = self.place(np.full(self.chunk_size, flag), by_run=True)
        return bool(self.fetch(flags).any())


def choose_plan(
    job: Job,
    args: PyTree,
    states: Colony,
    *,
    aux_bytes: int,
    mesh: Mesh,
    devices: Sequence[jax.Device] | None,
    workers: int | None,
    vectorize: bool | None,
    max_sequential_width: int,
) -> tuple[Plan, int]:
    """Return the layout of a chunk, and the number of threads that advance chunks.

    Args:
        job, args, states: The batch, with its runs on one leading axis.
        aux_bytes: The size of one run's `aux`.
        mesh: The caller's mesh, which may be empty.
        devices, workers, vectorize: What the caller asked of `run_batch`, or None.
        max_sequential_width: The most runs that a CPU takes in turn in one chunk.
    """
    if job.problem.on_mesh:  # type: ignore[attr-defined]
        return Plan((jax.devices()[0],), on_mesh=True), 1

    runs = len(states.nfev)
    on_host = job.on_host
    devices = tuple(devices or _default_devices(mesh, only_one=on_host or runs == 1))
    on_cpu = devices[0].platform == "cpu"
    on_one_cpu = on_cpu and len(devices) == 1

    if not on_one_cpu or is_debugging():
        workers = 1
    elif workers is None:
        workers = 1 if on_host else usable_cores()  # Python functions need not be thread-safe

    if jax.config.jax_disable_jit or (on_host and not _span_processes(devices)):
        return Plan(devices[:1]), workers

    runs_per_worker = math.ceil(runs / (workers * len(devices)))
    if on_host or vectorize is False:
        vectorized = False
    else:
        vectorized = bool(vectorize) or not on_cpu or _vectorizing_pays(job, args, runs_per_worker)
    run_bytes = size_in_bytes((args, states)) // runs + aux_bytes
    width = _choose_width(devices, runs_per_worker, run_bytes, vectorized, max_sequential_width)
    return Plan(devices, width, vectorized, packed=on_one_cpu and not vectorized), workers


def _default_devices(mesh: Mesh, only_one: bool) -> Sequence[jax.Device]:
    """Return the devices of the caller's mesh, or else JAX's default ones. `only_one` is local."""
    if not mesh.empty:
        return mesh.local_devices[:1] if only_one else list(mesh.devices.flat)
    default = jax.config.jax_default_device
    if default is None or isinstance(default, str):  # the name of a platform
        return jax.local_devices(backend=default)[:1] if only_one else jax.devices(default)
    return [default]


def _vectorizing_pays(job: Job, args: PyTree, runs_per_worker: int) -> bool:
    """Return whether a CPU gains by vectorising: only by one matrix product for many runs.

    This is a rule and not a timing, so that the same call always rounds the same way.
    """
    if runs_per_worker < MIN_VECTORIZED_RUNS:
        return False
    if any(isinstance(phase, Branching) and phase.branches for phase in job.algorithm.phases):
        return False  # `vmap` takes every branch for every run
    return args is None and largest_matrix(job.problem) >= MIN_MATRIX_SIZE


def _choose_width(
    devices: Sequence[jax.Device],
    runs_per_worker: int,
    run_bytes: int,
    vectorized: bool,
    max_sequential_width: int,
) -> int:
    """Return the number of runs that one device takes in a chunk."""
    enough = 1 << (runs_per_worker - 1).bit_length()  # a power of two, so that few sizes compile
    if devices[0].platform != "cpu":
        return max(min(enough, MAX_ACCELERATOR_CHUNK_BYTES // run_bytes), 1)
    if vectorized:
        width = min(MAX_VECTORIZED_WIDTH, enough)
    else:
        width = SEQUENTIAL_CHUNK_BYTES // run_bytes
        width = min(max(width, MIN_SEQUENTIAL_WIDTH), max_sequential_width)
        if len(devices) > 1:  # or else the first device would get all the runs
            width = min(width, enough)
    return max(min(width, MAX_CPU_CHUNK_BYTES // run_bytes), 1)


def _span_processes(devices: Sequence[jax.Device]) -> bool:
    """Return whether the devices belong to more than one process."""
    return len({device.process_index for device in devices}) > 1


def _put_unless_small(sharding: Sharding, leaf: ArrayLike) -> ArrayLike:
    """Put an array on one device, unless it is there already or the call can carry it."""
    if isinstance(leaf, np.ndarray | np.generic) and leaf.nbytes <= SMALL_ARRAY_BYTES:
        return leaf
    is_there = isinstance(leaf, jax.Array) and leaf.sharding == sharding
    return leaf if is_there else jax.device_put(leaf, sharding)


def _put_across_processes(sharding: Sharding, leaf: np.ndarray | Array) -> Array:
    """Make a global array from one that every process holds whole."""
    if is_key(leaf):
        words = _put_across_processes(sharding, as_numpy(leaf))
        return jax.random.wrap_key_data(words, dtype=leaf.dtype)  # type: ignore[arg-type]
    whole = np.asarray(leaf, jax.typeof(leaf).dtype)
    return jax.make_array_from_callback(whole.shape, sharding, whole.__getitem__)


def _gather(leaf: Array) -> np.ndarray:
    """Return the whole of an array that is spread over several processes."""
    return np.zeros(leaf.shape, leaf.dtype) if leaf.size == 0 else backend.gathered(leaf)
