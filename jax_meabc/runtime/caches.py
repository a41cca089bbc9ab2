"""Keep what is slow to trace or compile: in memory, and in a folder for later processes."""

import collections
import contextlib
import pickle
import threading
from collections.abc import Callable, Hashable
from typing import Generic, NamedTuple, cast

import jax
import numpy as np
from jax.typing import ArrayLike

from jax_meabc import backend
from jax_meabc.pytree import PyTree, T
from jax_meabc.runtime.plan import is_debugging
from jax_meabc.storage.program_folder import find_folder, read_program, write_program
from jax_meabc.storage.program_keys import digest_program

CACHE_SIZE = 16  # entries, to bound the memory that compiled programs hold


class Codec(NamedTuple, Generic[T]):
    """How to turn a value into bytes, and back."""

    dump: Callable[[T], bytes]
    load: Callable[[bytes], T]


PICKLED: Codec = Codec(pickle.dumps, pickle.loads)


def _type_key(leaf: ArrayLike) -> Hashable:
    """Return a leaf's shape, dtype, weak type and mesh axes, on which a program depends."""
    if isinstance(leaf, np.ndarray | np.generic):  # on which `jax.typeof` is slow
        return leaf.shape, leaf.dtype, False, ()
    aval = jax.typeof(leaf)
    return aval.shape, aval.dtype, aval.weak_type, tuple(filter(None, aval.sharding.spec))


class LRUCache:
    """A thread-safe cache of the latest few things that were made for inputs of given types."""

    def __init__(self, size: int = CACHE_SIZE) -> None:
        self._size = size
        self._lock = threading.Lock()
        self._entries: collections.OrderedDict[Hashable, tuple[Hashable, object]]
        self._entries = collections.OrderedDict()

    def get_or_make(self, name: Hashable, inputs: PyTree, make: Callable[[Hashable], T]) -> T:
        """Return what `make` gave for this name, these types of input and JAX's settings.

        `make` gets a key of the name and the types, to pass on to `load_or_make`.
        """
        leaves, structure = jax.tree.flatten(inputs)
        own_key = (name, structure, tuple(map(_type_key, leaves)))
        key: Hashable = (own_key, backend.settings())
        with self._lock:
            entry = self._entries.get(key)
        # An entry keeps its first key, not this equal one. That key holds the very callbacks that
        # the program calls, which may yet change.
        key, value = entry or (key, make(own_key))
        with self._lock:
            self._entries[key] = (key, value)
            self._entries.move_to_end(key)
            while len(self._entries) > self._size:
                self._entries.popitem(last=False)
        return cast(T, value)


def load_or_make(key: Hashable, make: Callable[[], T], codec: Codec[T]) -> T:
    """Return what any process has stored under the key, or else make it, and store it if safe."""
    folder = find_folder() if is_plain_call() else None
    digest = None if folder is None else digest_program(key)
    if folder is None or digest is None:
        return make()
    if (content := read_program(folder, digest)) is not None:
        with contextlib.suppress(Exception):  # JAX and pickle may raise anything
            return codec.load(content)
    value = make()
    if digest_program(key) == digest:  # unless the trace has set a function's `is_bypassed`
        with contextlib.suppress(Exception):
            write_program(folder, digest, codec.dump(value))
    return value


def is_plain_call() -> bool:
    """Return whether no mode is on that a digest leaves out, or that an executable would ignore."""
    has_mesh = not jax.sharding.get_abstract_mesh().empty
    return not (has_mesh or is_debugging() or jax.process_count() > 1)
