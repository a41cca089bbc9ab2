"""A mutable array that NumPy's functions accept, although its value may be JAX's.

Whatever has no JAX value among its inputs is computed by NumPy itself, and stays known. So it can
serve as a mask, a shape or the test of an `if`.

An array and its views share a `_Buffer`. A write replaces the buffer's value, which a view reads
anew at each use. Whether an operation gives a view is asked of NumPy, on an array of indices.
"""

import functools
import operator
from collections.abc import Iterator
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from jax_meabc.pytree import AnyArray, PyTree
from jax_meabc.translation.counterparts import Function, TranslationError, counterpart, full_name

# Functions that may return views of their first argument.
REARRANGING = frozenset({
    "array_split", "atleast_1d", "atleast_2d", "atleast_3d", "broadcast_to", "diagonal",
    "expand_dims", "flip", "fliplr", "flipud", "hsplit", "moveaxis", "ravel", "reshape", "split",
    "squeeze", "swapaxes", "transpose", "unstack", "vsplit",
})  # fmt: skip
# Functions that take lists of arrays, which may differ in shape.
TAKING_LISTS = frozenset({
    "block", "column_stack", "concat", "concatenate", "dstack", "hstack", "multi_dot", "piecewise",
    "select", "stack", "vstack",
})  # fmt: skip
# Methods that are the NumPy function of their name.
METHODS = frozenset({
    "all", "any", "argmax", "argmin", "argsort", "astype", "clip", "conj", "conjugate", "copy",
    "cumprod", "cumsum", "diagonal", "dot", "max", "mean", "min", "prod", "ravel", "repeat",
    "round", "squeeze", "std", "sum", "swapaxes", "take", "trace", "var",
})  # fmt: skip


class _Buffer:
    """The memory of an array and its views."""

    def __init__(self, value: AnyArray) -> None:
        self.value = value


class Array(NDArrayOperatorsMixin):
    """An array, or a view of one.

    Args:
        buffer: Its memory.
        read: For a view, the function that takes it out of the buffer's value.
        is_writable: False if a write could not be followed to where it would go in NumPy.
    """

    def __init__(
        self, buffer: _Buffer, read: Function | None = None, is_writable: bool = True
    ) -> None:
        self._buffer = buffer
        self._read = read
        self._is_writable = is_writable

    @property
    def _value(self) -> AnyArray:
        return self._buffer.value if self._read is None else self._read(self._buffer.value)

    @functools.cached_property
    def _positions(self) -> np.ndarray:
        """The flat index in the buffer of each element."""
        shape = self._buffer.value.shape
        positions = np.arange(np.prod(shape, dtype=int)).reshape(shape)
        return positions if self._read is None else self._read(positions)

    shape = property(lambda self: self._value.shape)
    dtype = property(lambda self: np.dtype(self._value.dtype))
    ndim = property(lambda self: self._value.ndim)
    size = property(lambda self: self._value.size)
    T = property(lambda self: np.transpose(self))
    real = property(lambda self: np.real(self))
    imag = property(lambda self: np.imag(self))

    def __len__(self) -> int:
        return len(self._value)

    def __iter__(self) -> Iterator[Any]:
        return (self[i] for i in range(len(self)))

    def __copy__(self) -> Any:
        return self.copy()

    def __repr__(self) -> str:
        return repr(self._value)

    def __getattr__(self, name: str) -> Any:
        if name in METHODS:
            return functools.partial(getattr(np, name), self)
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        return getattr(self._known(f"an array's .{name}"), name)

    def reshape(self, *shape: Any, order: Any = "C") -> Any:
        """As NumPy's."""
        return np.reshape(self, shape[0] if len(shape) == 1 else shape, order=order)

    def transpose(self, *axes: Any) -> Any:
        """As NumPy's."""
        return np.transpose(self, axes[0] if len(axes) == 1 else axes or None)

    def flatten(self, order: Any = "C") -> Any:
        """As NumPy's."""
        return np.ravel(self, order).copy()

    def item(self) -> Any:
        """Return the only element, which stays a JAX scalar if it is one."""
        return self.reshape(()).copy() if is_from_jax(self) else self._value.item()

    def __getitem__(self, index: Any) -> Any:
        index = self._checked_index(index)
        if is_from_jax(index):
            return wrap(jnp.asarray(self._value)[index])
        return self._rearranged(operator.itemgetter(index))

    def __setitem__(self, index: Any, new: Any) -> None:
        new = _as_operand(unwrap(new))
        new = new.astype(self.dtype) if isinstance(new, jax.Array) else np.asarray(new, self.dtype)
        if _is_traced_mask(mask := unwrap(index)) and new.ndim == 0:
            mask = mask.reshape(mask.shape + (1,) * (self.ndim - mask.ndim))
            self._write(jnp.where(mask, new, self._value))
        else:
            self._write(_with_entries(self._value, self._checked_index(index), new))

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method == "at":
            raise TranslationError(f"{full_name(ufunc)}.at")
        return call(ufunc, inputs, options, method)

    def __array_function__(self, fn: Function, types: object, args: tuple, options: dict) -> Any:
        return call(fn, args, options)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(
            self._known("a call of code that needs a true NumPy array"), dtype, copy=copy
        )

    def __bool__(self) -> bool:
        return bool(self._known("an `if`, `and` or `or` on its inputs, for which np.where serves"))

    def __float__(self) -> float:
        return float(self._known("a conversion to a Python float"))

    def __int__(self) -> int:
        return int(self._known("a conversion to a Python int"))

    def __index__(self) -> int:
        return operator.index(self._known("a size or a list's index that depends on its inputs"))

    def _known(self, use: str) -> np.ndarray:
        """Return the value, for a `use` that JAX cannot serve."""
        if is_from_jax(self):
            raise TranslationError(use)
        return unwrap(self)

    def _checked_index(self, index: Any) -> Any:
        """Return the index in plain arrays. NumPy checks a known one, since JAX would clamp it."""
        parts = index if isinstance(index, tuple) else (index,)
        index = tuple(_as_operand(part) for part in unwrap(parts))
        if any(map(_is_traced_mask, index)):
            raise TranslationError("indexing by a mask that depends on its inputs; use np.where")
        if not is_from_jax(index):
            np.broadcast_to(0, self.shape)[index]
        return index

    def _rearranged(self, select: Function) -> Any:
        """Return `select` of the array: a view if NumPy would give one, and else a copy."""
        positions = select(self._positions)
        if isinstance(positions, list | tuple):
            parts = (lambda array, k=k: select(array)[k] for k in range(len(positions)))
            return type(positions)(map(self._rearranged, parts))
        if not np.may_share_memory(positions, self._positions):
            return wrap(select(self._value))
        outer = self._read or (lambda value: value)
        is_writable = self._is_writable and positions.flags.writeable
        return Array(self._buffer, lambda value: select(outer(value)), is_writable)

    def _part(self, fn: Function) -> "Array":
        """Return the real or the imaginary part, which follows later writes but takes none."""
        outer = self._read or (lambda value: value)
        return Array(self._buffer, lambda value: fn(outer(value)), is_writable=False)

    def _write(self, value: AnyArray) -> None:
        """Replace all its elements, in every array that shares them."""
        if not self._is_writable:
            raise TranslationError("a write to an array that may be part of another")
        if self._read is not None:
            whole = self._buffer.value
            value = _with_entries(whole.ravel(), self._positions, value).reshape(whole.shape)
        self._buffer.value = value


def wrap(value: Any, is_writable: bool = True) -> Any:
    """Return a function's output with an `Array` for each array of numbers."""
    if isinstance(value, list | tuple):
        parts = [wrap(part, is_writable) for part in value]
        return type(value)(*parts) if hasattr(value, "_fields") else type(value)(parts)
    is_numpy = type(value) is np.ndarray and value.dtype.kind in "biufc"
    is_jax = isinstance(value, jax.Array) and not jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
    return Array(_Buffer(value), None, is_writable) if is_numpy or is_jax else value


def unwrap(tree: PyTree) -> PyTree:
    """Return the values of any `Array`s. NumPy's are read-only, so that no write goes unseen."""

    def value_of(leaf: Any) -> Any:
        if not isinstance(leaf, Array):
            return leaf
        if isinstance(value := leaf._value, np.ndarray):
            value = value.view()
            value.flags.writeable = False
        return value

    return jax.tree.map(value_of, tree)


def is_from_jax(tree: PyTree) -> bool:
    """Return whether any leaf is a JAX array, or holds one."""
    values = (x._buffer.value if isinstance(x, Array) else x for x in jax.tree.leaves(tree))
    return any(isinstance(value, jax.Array) for value in values)


def call(fn: Function, args: tuple, options: dict[str, Any], method: str = "__call__") -> Any:
    """Call a function of NumPy, SciPy or `math`, or its JAX counterpart if an input needs that."""
    name = fn.__name__
    first = args[0] if args else None
    if "out" in options:
        return _call_into(fn, args, options, method)
    if name == "nan_to_num" and False in (*args[1:2], options.get("copy")):
        raise TranslationError("numpy.nan_to_num with copy=False")
    if isinstance(first, Array):
        if name in ("real", "imag"):
            return first._part(fn)
        if name in ("asarray", "asanyarray", "array") and _needs_no_copy(name, *args, **options):
            return first
        is_alone = len(args) == 1 or not name.startswith("atleast")
        if name in REARRANGING and is_alone and not is_from_jax((args[1:], options)):
            return first._rearranged(lambda array: call_plainly(fn, (array, *args[1:]), options))
    output = call_plainly(fn, args, options, method)
    # A view that is not followed above must not be written to.
    inputs = [x for x in jax.tree.leaves(unwrap(args)) if isinstance(x, np.ndarray)]
    is_view = isinstance(output, np.ndarray) and any(np.may_share_memory(output, x) for x in inputs)
    may_be_view = is_view or name in ("broadcast_arrays", *REARRANGING)
    may_be_view |= name == "einsum" and len(args) == 2
    return wrap(output, is_writable=not may_be_view)


def call_plainly(
    fn: Function, args: tuple, options: dict[str, Any], method: str = "__call__"
) -> Any:
    """Return the output of `call` in NumPy's or JAX's own arrays."""
    args, options = unwrap((args, options))
    args = jax.tree.map(_accepting_plain_arrays, args)
    if not is_from_jax((args, options)):
        return getattr(fn, method)(*args, **options)
    translated = counterpart(fn)
    if fn.__name__ not in TAKING_LISTS:
        args = tuple(map(_as_operand, args))
        options = {key: _as_operand(value) for key, value in options.items()}
    try:
        return getattr(translated, method)(*args, **options)
    except TranslationError:
        raise
    except (TypeError, AttributeError, NotImplementedError) as error:
        _refuse(fn, error)


def _refuse(fn: Function, error: Exception) -> NoReturn:
    reason = str(error).partition("\n")[0]
    raise TranslationError(f"this call of {full_name(fn)} ({reason})") from error


def _call_into(fn: Function, args: tuple, options: dict[str, Any], method: str) -> Any:
    """Make a call that has `out`, as `y += a` does."""
    options = dict(options)
    (out,) = out if isinstance(out := options.pop("out"), tuple) else (out,)
    output = call(fn, args, options, method)
    if out is None or np.ndim(unwrap(out)) == 0:  # a scalar is immutable, so `+=` only rebinds it
        return output
    if not isinstance(out, Array):
        raise TranslationError("a change in place of a NumPy array that was made elsewhere")
    if "where" in options or not np.can_cast(output.dtype, out.dtype, "same_kind"):
        raise TranslationError(f"this use of `out` in {full_name(fn)}")
    out[...] = output
    return out


def _needs_no_copy(name: str, array: Array, dtype: Any = None, **options: Any) -> bool:
    copies = options.pop("copy", name == "array")
    return not (copies or options) and (dtype is None or np.dtype(dtype) == array.dtype)


def _accepting_plain_arrays(argument: Any) -> Any:
    """Let a function that is passed, as to `np.piecewise`, work on `Array`s."""
    if not callable(argument) or isinstance(argument, type):
        return argument
    return lambda *args: unwrap(argument(*wrap(args)))


def _as_operand(argument: Any) -> Any:
    """Return a list of numbers as an array, since JAX takes no lists. A shape stays a tuple."""
    if not isinstance(argument, list | tuple):
        return argument
    if is_from_jax(argument):
        return jnp.asarray(argument)
    is_shape = isinstance(argument, tuple) and all(isinstance(n, int) for n in argument)
    return argument if is_shape else np.asarray(argument)


def _is_traced_mask(index: Any) -> bool:
    return isinstance(index, jax.Array) and index.dtype == bool


def _with_entries(array: AnyArray, index: Any, new: AnyArray) -> AnyArray:
    """Return a copy of the array after `array[index] = new`."""
    if not is_from_jax((array, index, new)):
        array = array.copy()
        array[index] = new
        return array
    if isinstance(index, tuple) and all(part is ... for part in index):  # which needs no scatter
        return jnp.broadcast_to(new, array.shape)
    array = jnp.asarray(array)
    return array.at[index].set(jnp.asarray(new, array.dtype))
