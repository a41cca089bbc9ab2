"""Every experimental JAX name, XLA option and fusion trick, each with a fall-back.

None of them changes a result, rounding apart.
"""

import contextlib
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import AbstractMesh, AxisType

from jax_meabc.pytree import PyTree

_EXTRA_OPTIONS = "--xla_backend_extra_options="
_LOOP_THRESHOLD = "xla_cpu_small_while_loop_byte_threshold"
_ONE_KERNEL_OPTIONS = {
    "xla_backend_optimization_level": 1,  # compiles sooner than the default, and runs as fast
    # Otherwise XLA hands long sums to a library, or splits them, and the loop falls apart.
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
}


def enable_fast_cpu_loops() -> None:
    """Let XLA compile each `while` loop on a CPU as one kernel, in this whole process.

    Call it before JAX computes anything: XLA reads its flags once. It matters before JAX 0.12,
    chiefly for `run` inside your own `jit` or `vmap`.
    """
    flags = os.environ.get("XLA_FLAGS", "")
    if _LOOP_THRESHOLD in flags:
        return
    setting = f"{_EXTRA_OPTIONS}{_LOOP_THRESHOLD}=1000000000"
    if _EXTRA_OPTIONS in flags:
        os.environ["XLA_FLAGS"] = flags.replace(_EXTRA_OPTIONS, f"{setting},")
    else:
        os.environ["XLA_FLAGS"] = f"{flags} {setting}".strip()


def as_one_kernel(fn: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`fn`, marked for XLA to compile as a single CPU kernel; unmarked if JAX cannot say so."""
    try:
        from jax.experimental.xla_metadata import set_xla_metadata
    except ImportError:
        return fn

    def marked(*inputs: PyTree) -> PyTree:
        return set_xla_metadata(jax.jit(fn)(*inputs), xla_cpu_small_call="true", inlineable="false")

    return marked


def one_kernel_options() -> dict[str, Any]:
    """The compiler's options for `as_one_kernel`, less those that the user has set."""
    users = os.environ.get("XLA_FLAGS", "")
    return {name: value for name, value in _ONE_KERNEL_OPTIONS.items() if name not in users}


def on_one_device(device: Any) -> Any:
    """The sharding that keeps an array whole on `device`, under either of its names."""
    make = getattr(jax.sharding, "make_single_device_sharding", None)
    return (make or jax.sharding.SingleDeviceSharding)(device)


def gathered(array: jax.Array) -> np.ndarray:
    """The whole of an array that is spread over several processes, in each of them."""
    try:
        from jax.experimental.multihost_utils import process_allgather
    except ImportError:
        whole = jax.NamedSharding(array.sharding.mesh, jax.P())  # type: ignore[attr-defined]
        return np.asarray(jax.jit(lambda a: a, out_shardings=whole)(array).addressable_data(0))
    return process_allgather(array, tiled=True)


def varying_axes(tree: PyTree) -> frozenset[Any]:
    """The `shard_map` axes along which any leaf differs."""
    kinds = (getattr(jax.typeof(leaf), "manual_axis_type", None) for leaf in jax.tree.leaves(tree))
    return frozenset().union(*(kind.varying for kind in kinds if kind is not None))


def is_partitioned(tree: PyTree) -> bool:
    """Whether the type of any leaf says that it is split over a mesh."""
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    return any(any(jax.typeof(array).sharding.spec) for array in arrays)


def is_inside_shard_map() -> bool:
    return AxisType.Manual in jax.sharding.get_abstract_mesh().axis_types


def away_from_mesh() -> contextlib.AbstractContextManager[Any]:
    """Trace as if `jax.set_mesh` had not been called. A `shard_map` around stays in force."""
    if jax.sharding.get_abstract_mesh().empty or is_inside_shard_map():
        return contextlib.nullcontext()
    return jax.sharding.use_abstract_mesh(AbstractMesh((), ()))
