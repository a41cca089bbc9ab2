"""Functions that run in Python, outside the compiled loop."""

import collections
import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_meabc.model.outputs import INDEX_CURE, check_objective, is_index_error
from jax_meabc.pytree import PyTree, is_traced

HOST_CALL = "jax_meabc_host_call"  # marks a call in a trace, however deep

# XLA may call on any thread, and hands back only the text of an exception.
_failures: collections.deque[BaseException] = collections.deque(maxlen=64)


def _callback(
    fn: Callable[..., Any], shape: tuple[int, ...], dtype: Any, *operands: PyTree
) -> Array:
    """`jax.pure_callback` for NumPy code, with 64-bit numbers sent as pairs of words.

    XLA's threads do not see a `jax.enable_x64` block, and would round them to 32 bits.
    """
    leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, operands))
    types = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    x64 = jax.config.jax_enable_x64

    def call(*sent: Any) -> np.ndarray:
        arrays = [
            np.ravel(a).view(kind).reshape(size)
            for a, (size, kind) in zip(sent, types, strict=True)
        ]
        try:
            with jax.enable_x64(x64):
                rows = fn(*jax.tree.unflatten(structure, arrays))
        except BaseException as error:
            if is_index_error(error):
                error.add_note(INDEX_CURE)
            _failures.append(error)
            raise
        with np.errstate(over="ignore"):
            return np.asarray(rows, dtype)[..., None].view(np.uint32)

    def pack(leaf: Array) -> Array:
        leaf = jnp.stack([leaf.real, leaf.imag], -1) if jnp.iscomplexobj(leaf) else leaf
        return lax.bitcast_convert_type(leaf, jnp.uint32) if leaf.itemsize == 8 else leaf

    def marked(*sent: Array) -> Array:
        words = jax.ShapeDtypeStruct((*shape, dtype.itemsize // 4), np.uint32)
        return jax.pure_callback(call, words, *sent, vmap_method="sequential")

    marked.__name__ = HOST_CALL
    received = jax.jit(marked)(*map(pack, leaves))
    return lax.bitcast_convert_type(received, dtype).reshape(shape)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Host:
    """A Python function and the way to call it from compiled code. Made by `host`."""

    fn: Callable[..., Any]
    vectorized: bool

    # Wrapping one function twice must not compile twice, and `fn` may be unhashable.
    def __eq__(self, other: object) -> bool:
        return isinstance(other, Host) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def _identity(self) -> tuple[int, int, bool]:
        owner = getattr(self.fn, "__self__", None)  # a bound method is new at each look-up
        return id(getattr(self.fn, "__func__", self.fn)), id(owner), self.vectorized

    def __call__(self, x: PyTree, *extra: Any) -> Any:
        """The objective's value at one point, inside or outside a JAX function."""
        points = jax.tree.map(lambda leaf: leaf[None], x)
        if is_traced(x, extra):
            return self.values(points, extra, None)[0]
        return self._outputs(jax.device_get(points), jax.device_get(extra), None)[0]

    def values(self, points: PyTree, shared: tuple[Any, ...], keys: Array | None) -> Array:
        """The objective at each point of a batch."""

        def value(output: Any) -> Any:
            check_objective(output)
            return np.reshape(output, ())

        return self.map(value, (), points, shared, keys)

    def map(
        self,
        digest: Callable[..., Any],
        shape: tuple[int, ...],
        points: PyTree,
        shared: tuple[Any, ...],
        keys: Array | None,
        *settings: Array,
    ) -> Array:
        """`digest(fn(point), *settings)` for each point, in one trip to the host.

        Digesting there means that the size of a constraint's output need not be known.
        """
        model = jax.tree.leaves(points)[0]

        def call(points: PyTree, shared: tuple[Any, ...], words: Any, settings: Any) -> Any:
            return [digest(output, *settings) for output in self._outputs(points, shared, words)]

        words = None if keys is None else jax.random.key_data(keys)
        return _callback(call, (len(model), *shape), model.dtype, points, shared, words, settings)

    def _outputs(self, points: PyTree, shared: tuple[Any, ...], keys: Any) -> list[Any]:
        leaves, structure = jax.tree.flatten(points)
        leaves = [np.array(leaf) for leaf in leaves]  # the function may write to its input
        count = len(leaves[0])

        def call(x: Any, row: int) -> Any:
            noise = () if keys is None else (keys[row],)
            return self.fn(jax.tree.unflatten(structure, x), *shared, *noise)

        if not self.vectorized:
            return [call([leaf[row] for leaf in leaves], row) for row in range(count)]
        outputs = np.asarray(call(leaves, 0))
        if outputs.shape[:1] != (count,):
            raise TypeError(
                f"a vectorized host function got {count} points on the leading axis and must "
                f"return one result for each, but returned shape {outputs.shape}"
            )
        return list(outputs)


def host(fn: Callable[..., Any], *, vectorized: bool = False) -> Host:
    """Wrap a NumPy or plain Python function for use in a `Problem`.

    `fn` gets NumPy arrays: one point, or with `vectorized=True` several on a leading axis.
    A noisy objective gets its key as words for `numpy.random.default_rng`.
    """
    if not callable(fn):
        raise TypeError(f"host needs a function, not {fn!r}")
    return Host(fn, bool(vectorized))


@contextlib.contextmanager
def original_errors() -> Iterator[None]:
    """Raise a host function's own exception in place of the runtime error that wraps it."""
    try:
        yield
    except Exception as wrapper:
        for error in reversed(list(_failures)):
            if type(error).__name__ in str(wrapper) and str(error) in str(wrapper):
                with contextlib.suppress(ValueError):  # another thread may have taken it
                    _failures.remove(error)
                raise error from None
        raise
