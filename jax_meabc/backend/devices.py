"""What a device has, and how arrays and threads reach it."""

import contextlib
import os
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

from jax_meabc.pytree import Leaf, T, is_key

ASSUMED_MEMORY = 2**33  # chosen: of a device that does not tell
CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")

# Each of JAX's public settings that a `with` block can change, for one thread.
_SETTINGS = [
    member
    for member in vars(jax).values()
    if callable(member) and hasattr(member, "get_global") and hasattr(member, "value")
]


def default_platform() -> str:
    """Return the platform on which a function of NumPy arrays would run."""
    default = jax.config.jax_default_device
    return jax.default_backend() if default is None else getattr(default, "platform", default)


def memory_of(device: jax.Device) -> int:
    """Return the bytes that JAX may use on a device: in all, and not only those that are free."""
    if device.platform != "cpu":
        is_local = device.process_index == jax.process_index()
        statistics = (device if is_local else jax.local_devices()[0]).memory_stats()
        return (statistics or {}).get("bytes_limit", ASSUMED_MEMORY)
    limits = []
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limits, default=ASSUMED_MEMORY)


def is_out_of_memory(error: BaseException) -> bool:
    """Return whether XLA has failed for want of memory."""
    return "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()


def describe_accelerators() -> str | None:
    """Return what tells one driver, CUDA or cuDNN from another, or None if JAX does not.

    JAX's own cache uses the same fingerprint of the devices' topology.
    """
    if jax.default_backend() == "cpu":
        return ""
    try:
        from jaxlib.xla_client import get_topology_for_devices

        return str(get_topology_for_devices(jax.local_devices()).fingerprint())
    except Exception:  # it is no public function, and some platforms have no topology
        return None


def as_host_arrays(tree: T) -> T:
    """Return each leaf in NumPy, unless it is a key, with the dtype that JAX would give it."""

    def convert(leaf: Leaf) -> Leaf:
        if isinstance(leaf, np.ndarray):  # on which `jax.typeof` is slow
            return np.asarray(leaf, jax.dtypes.canonicalize_dtype(leaf.dtype))
        return leaf if is_key(leaf) else np.asarray(leaf, jax.typeof(leaf).dtype)

    return jax.tree.map(convert, tree)


def with_current_settings(function: Callable[..., T]) -> Callable[..., T]:
    """Bind a function to this thread's settings of JAX, which other threads do not inherit."""
    values = [(setting, setting.value) for setting in _SETTINGS]

    def call(*inputs: object) -> T:
        with contextlib.ExitStack() as stack:
            for setting, value in values:
                if setting.value != value:
                    stack.enter_context(setting(value))
            return function(*inputs)

    return call


def full_precision() -> contextlib.AbstractContextManager[object]:
    """Return a context in which matrix products keep every bit, unless the user has chosen.

    By default a card rounds the factors of a float32 product to 10 bits, which ruins a fit.
    """
    if jax.config.jax_default_matmul_precision is not None:
        return contextlib.nullcontext()
    return jax.default_matmul_precision("highest")
