"""Compile the loop for a chunk of runs, in the form that suits the devices."""

import collections
import contextlib
import dataclasses
import functools
import math
import os
import threading
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.experimental import multihost_utils
from jax.experimental.xla_metadata import set_xla_metadata
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jax_meabc.colony import Colony
from jax_meabc.model.inspection import suits_one_kernel
from jax_meabc.pytree import PyTree
from jax_meabc.solver.job import Job
from jax_meabc.solver.loop import advance, one_by_one, summarise
from jax_meabc.solver.result import Result

CPU_WIDTH = 16  # runs in a call; fixed, so that every batch size shares one program
CPU_BATCH_WIDTH = 32
CPU_CHUNK_BYTES = 2**22
ACCELERATOR_CHUNK_BYTES = 2**27
KEPT_PROGRAMS = 16
ONE_KERNEL_OPTIONS = {
    "xla_backend_optimization_level": 1,  # compiles sooner than the default, and runs as fast
    # Otherwise XLA hands long sums to a library, or splits them, and the loop falls apart.
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
}

_programs: collections.OrderedDict[Any, "Program"] = collections.OrderedDict()
_lock = threading.Lock()


def size_in_bytes(tree: PyTree) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


@dataclasses.dataclass(frozen=True)
class Plan:
    """Where a chunk runs, how many runs each device takes, and whether as a true batch."""

    devices: tuple[Any, ...]
    width: int
    vectorized: bool

    @classmethod
    def of(cls, devices: Sequence[Any], share: int, run_bytes: int, vectorized: bool) -> "Plan":
        """The plan for `share` runs on each device or thread."""
        whole = 1 << (share - 1).bit_length()  # a power of two, so that few sizes compile
        if devices[0].platform != "cpu":
            width = min(whole, ACCELERATOR_CHUNK_BYTES // run_bytes)
        else:
            width = min(whole, CPU_BATCH_WIDTH) if vectorized else CPU_WIDTH
            width = min(width, CPU_CHUNK_BYTES // run_bytes)
        return cls(tuple(devices), max(width, 1), vectorized)

    @property
    def chunk(self) -> int:
        return self.width * len(self.devices)

    @functools.cached_property
    def mesh(self) -> Mesh:
        return Mesh(np.array(self.devices), ("runs",))

    @property
    def spans_processes(self) -> bool:
        return len({device.process_index for device in self.devices}) > 1

    def sharding(self, by_run: bool) -> Any:
        return NamedSharding(self.mesh, PartitionSpec("runs") if by_run else PartitionSpec())

    def place(self, tree: PyTree, by_run: bool) -> PyTree:
        """Put values that every process holds whole on the devices."""
        sharding = self.sharding(by_run)
        if not self.spans_processes:
            return jax.device_put(tree, sharding)

        def place(leaf: Any) -> Array:
            whole = np.asarray(leaf, jax.typeof(leaf).dtype)
            return jax.make_array_from_callback(whole.shape, sharding, whole.__getitem__)

        return jax.tree.map(place, tree)

    def fetch(self, tree: PyTree) -> PyTree:
        """The whole of a chunk's output, as NumPy arrays in every process."""

        def fetch(leaf: Array) -> np.ndarray:
            if not self.spans_processes:
                return np.asarray(leaf)
            if leaf.size == 0:
                return np.zeros(leaf.shape, leaf.dtype)
            return multihost_utils.process_allgather(leaf, tiled=True)

        return jax.tree.map(fetch, tree)


Program = Callable[[Job, PyTree, Colony, Any], Result]


def _chunk_function(plan: Plan, one_kernel: bool) -> Program:
    blocked = plan.vectorized and plan.devices[0].platform != "cpu"

    def advance_all(job: Job, args: PyTree, states: Colony, cycles: Array) -> Result:
        def one(args: PyTree, state: Colony) -> Result:
            own = job.with_args(args)
            return summarise(own, advance(own, state, cycles, blocked=blocked))

        return (jax.vmap if plan.vectorized else one_by_one)(one)(args, states)

    def as_one_kernel(*inputs: PyTree) -> Result:
        call = jax.jit(advance_all)(*inputs)
        return set_xla_metadata(call, xla_cpu_small_call="true", inlineable="false")

    advance_chunk: Program = as_one_kernel if one_kernel else advance_all
    if len(plan.devices) == 1:
        return advance_chunk
    whole, by_run = PartitionSpec(), PartitionSpec("runs")
    specs = (whole, by_run, by_run, whole)
    return jax.shard_map(
        advance_chunk, mesh=plan.mesh, in_specs=specs, out_specs=by_run, check_vma=False
    )


def _compile(plan: Plan, job: Job, *inputs: PyTree) -> Program:
    def lowered(one_kernel: bool) -> Any:
        function = jax.jit(_chunk_function(plan, one_kernel), out_shardings=plan.sharding(True))
        return function.lower(job, *inputs)

    if plan.devices[0].platform == "cpu" and not plan.vectorized and suits_one_kernel(job.problem):
        users = os.environ.get("XLA_FLAGS", "")
        options = {name: value for name, value in ONE_KERNEL_OPTIONS.items() if name not in users}
        with contextlib.suppress(jax.errors.JaxRuntimeError):  # XLA has the last word
            return lowered(one_kernel=True).compile(options)
    return lowered(one_kernel=False).compile()


def program(plan: Plan, job: Job, args: PyTree, states: Colony, cycles: Any) -> Program:
    """The compiled loop for such inputs. Only the latest few are kept, to bound memory."""
    leaves, structure = jax.tree.flatten((job, args, states))
    key = (plan, structure, tuple(map(jax.typeof, leaves)), jax.config.jax_enable_x64)
    with _lock:
        found = _programs.pop(key, None)
    found = found or _compile(plan, job, args, states, cycles)
    with _lock:
        _programs[key] = found
        while len(_programs) > KEPT_PROGRAMS:
            _programs.popitem(last=False)
    return found
