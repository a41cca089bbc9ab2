"""Functions that run in Python, and the callback by which compiled code reaches them.

Compiled code sends a `Request` and gets back one row for each point, laid out as in `packers.py`.
The Python side of the call is in the package `host_calls`.
"""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_meabc.evaluation.packers import VALUE, ConstraintPacker, ObjectivePacker
from jax_meabc.model.arrays import as_masked
from jax_meabc.pytree import Leaf, PyTree, is_traced

HOST_CALL = "jax_meabc_host_call"  # the name of a `jit` around each callback, to find it in a jaxpr

Packer = ObjectivePacker | ConstraintPacker


class Request(NamedTuple):
    """A block of points for a `host` function to evaluate.

    Attributes:
        points: The points in the user's units and structure, on a leading axis.
        shared: The arguments after x, which are the same for all points.
        noise: For a noisy objective, the words of a random key for each point; else None.
        live: A mask of the points to evaluate. The others are skipped.
        tolerance: How far from 0 an equality may be. Its dtype is that of the rows to return.
    """

    points: PyTree
    shared: tuple[PyTree, ...]
    noise: Leaf
    live: Leaf
    tolerance: Leaf


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Host:
    """A Python function, and how to call it. `host` makes one.

    Attributes:
        fn: The function, or None in a placeholder, which lets one program serve many functions.
        vectorized: Whether `fn` takes several points at once, on a leading axis.
        workers: A number of processes, an executor, or None to call `fn` in this process.
        on_error: "raise" to pass an exception on, or "skip" to count it as NaN.
        serve: Called in Python as `serve(host, packer, request)`, it returns the packed rows.
        error_handler: Given a point and its exception, it returns an output to use, or None.
        address: Tells the `serve` of a placeholder which function is meant.
    """

    fn: Any
    vectorized: bool = False
    workers: Any = None
    on_error: str = "raise"
    serve: Callable[["Host", Packer, Request], np.ndarray] | None = None
    error_handler: Callable[[PyTree, BaseException], PyTree] | None = None
    address: Any = None

    # Wrapping one function twice must not compile twice, and `fn` may be unhashable.
    def __eq__(self, other: object) -> bool:
        return isinstance(other, Host) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def _identity(self) -> Hashable:
        """Return the value by which hosts are compared and hashed."""
        # A bound method is a new object at each look-up, unlike its function and its instance.
        function = getattr(self.fn, "__func__", self.fn)
        instance = getattr(self.fn, "__self__", None)
        workers = self.workers if isinstance(self.workers, int) else (id(self.workers),)
        return (
            id(function),
            id(instance),
            self.vectorized,
            workers,
            self.on_error,
            id(self.error_handler),
            self.address,
        )

    def __call__(self, x: PyTree, *extra: PyTree) -> PyTree:
        """Return the function's output at one point. If traced, that must be one real number."""
        points = jax.tree.map(lambda leaf: leaf[None], x)
        if is_traced(x, extra):
            tolerance = jnp.zeros((), jax.tree.leaves(points)[0].dtype)
            request = Request(points, extra, None, np.ones(1, bool), tolerance)
            return self.evaluate_rows(ObjectivePacker(), request)[0, VALUE]
        argument = widen_integers(jax.tree.map(np.array, points if self.vectorized else x))
        output = self.fn(argument, *jax.device_get(extra))
        if not self.vectorized:
            return output
        return (
            output[0]
            if isinstance(output, list)
            else np.asanyarray(as_masked("what the function returns", output))[0]
        )

    def evaluate_rows(self, packer: Packer, request: Request) -> Array:
        """Return the packed row of each point in the request, from one callback."""

        def serve(concrete_request: Request) -> np.ndarray:
            assert self.serve is not None  # a bare placeholder is traced, but never run
            return self.serve(self, packer, concrete_request)

        return _call_back(serve, request, packer.size)


def widen_integers(points: PyTree) -> PyTree:
    """Return NumPy points with int64 for int32, in which a product soon wraps around."""
    return jax.tree.map(lambda x: x.astype(np.int64) if x.dtype == np.int32 else x, points)


def _call_back(serve: Callable[[Request], np.ndarray], request: Request, row_size: int) -> Array:
    """Return `serve(request)`, a matrix with a row for each point, through `jax.pure_callback`.

    XLA's threads do not see a `jax.enable_x64` block, and would round 64-bit numbers to 32 bits.
    So such numbers travel in both directions as pairs of 32-bit words.
    """
    leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, request))
    leaf_types = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    rows_shape = (len(request.live), row_size)
    rows_dtype = request.tolerance.dtype
    x64 = jax.config.jax_enable_x64

    def run_on_host(*encoded: np.ndarray) -> np.ndarray:
        decoded = [
            np.ravel(array).view(dtype).reshape(shape)
            for array, (shape, dtype) in zip(encoded, leaf_types, strict=True)
        ]
        with jax.enable_x64(x64):
            rows = serve(jax.tree.unflatten(structure, decoded))
        return rows[..., None].view(np.uint32)

    def host_call(*encoded: Array) -> Array:
        words_type = jax.ShapeDtypeStruct((*rows_shape, rows_dtype.itemsize // 4), np.uint32)
        return jax.pure_callback(run_on_host, words_type, *encoded, vmap_method="sequential")

    host_call.__name__ = HOST_CALL
    words = jax.jit(host_call)(*map(_encode_leaf, leaves))
    return lax.bitcast_convert_type(words, rows_dtype).reshape(rows_shape)


def _encode_leaf(leaf: Array) -> Array:
    """Return the same bytes as a real array whose elements have at most 32 bits."""
    if jnp.iscomplexobj(leaf):
        leaf = jnp.stack([leaf.real, leaf.imag], -1)
    return lax.bitcast_convert_type(leaf, jnp.uint32) if leaf.itemsize == 8 else leaf
