"""The one conversion of users' numbers: `args`, bounds, `x0`, and the outputs of `host` and `tell`.

A mask is honoured. A unit and the names of dimensions cannot be, so the user is told that they are
dropped, as of a cast to 32 bits that destroys numbers.
"""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike

from jax_meabc.model.metadata import NO_UNIT, Annotated, annotate, is_plain
from jax_meabc.pytree import Leaf, PyTree, array_module, is_traced

X64_CURE = 'turn 64-bit mode on, with jax.config.update("jax_enable_x64", True)'

# The three thresholds of `_rounds_gaps_away` are chosen.
# Rounding is harmful once it moves a value by this fraction of the mean gap between values.
HARMFUL_FRACTION_OF_GAP = 0.1
# Dense samples have tiny gaps that nobody relies on, so a range counts as at most this many gaps.
MAX_GAPS = 1000
# Values that differ by less than this, relatively, are one value with float64's own rounding.
FLOAT64_NOISE = 1e-13


def as_masked(name: str, value: Leaf) -> Leaf:
    """Return an array of any library as one of NumPy's, which is masked if it has missing entries.

    Whatever is no array is left as it is. `name` is what a warning calls the value.
    """
    if is_plain(value):
        return value
    array = annotate(value)
    warn_of_dropped_unit(name, array)
    warn_of_dropped_names(name, array)
    if array.mask is None or not array.mask.any():
        return array.values
    return np.ma.MaskedArray(array.values, array.mask)


def warn_of_dropped_names(name: str, array: Annotated) -> None:
    """Warn that named axes will be taken by position, if there are several."""
    if len(array.axes) > 1 and array.names:
        names = ", ".join(str(axis.name or "unnamed") for axis in array.axes)
        warnings.warn(
            f"the dimension names of {name} are dropped, and its axes are taken in the order "
            f"({names}); if that is right, pass its plain numbers, as in array.values",
            RuntimeWarning,
            stacklevel=2,
        )


def warn_of_dropped_unit(name: str, array: Annotated) -> None:
    """Warn that an array's numbers will be used without its unit, if it has one."""
    if array.unit is not None and str(array.unit) not in NO_UNIT:
        warnings.warn(
            f"the unit of {name}, {array.unit}, is dropped, and its numbers are used as they "
            "stand; convert it to the unit that you mean, and pass its plain numbers",
            RuntimeWarning,
            stacklevel=2,
        )


def as_plain(name: str, value: Leaf, masked: float = np.nan) -> Leaf:
    """Return `as_masked(name, value)` in the machine's byte order, with `masked` where missing."""
    value = as_masked(name, value)
    if isinstance(value, np.ma.MaskedArray):
        value = np.where(value.mask, masked, value.data)
    return in_native_order(value)


def filled(array: Annotated) -> Leaf:
    """Return the numbers of an array that has been taken apart, with NaN where one is missing."""
    if array.mask is None or not array.mask.any():
        return in_native_order(array.values)
    return np.where(array.mask, np.nan, array.values)


def in_native_order(value: Leaf) -> Leaf:
    """Return a NumPy array in the machine's byte order, which alone JAX accepts."""
    is_swapped = isinstance(value, np.ndarray) and not value.dtype.isnative
    return value.astype(value.dtype.newbyteorder("=")) if is_swapped else value


def as_array(name: str, value: PyTree) -> Leaf:
    """Return a number, an array or nested lists of them as one array, converted by `as_plain`."""
    if isinstance(value, list | tuple):
        items = [item if type(item) in (float, int) else as_array(name, item) for item in value]
        return jnp.asarray(items) if is_traced(items) else np.asarray(items)
    value = as_plain(name, value)
    return value if isinstance(value, jax.Array) else np.asarray(value)


def numbers_of(value: PyTree) -> Leaf:
    """Return the bare numbers of a value, only to check them. `as_array` converts it later."""
    bare = jax.tree.map(lambda leaf: annotate(leaf).values, value)
    return array_module(bare).asarray(bare)


def warn_of_lossy_cast(name: str, value: Leaf, dtype: DTypeLike) -> bool:
    """Warn if a cast to `dtype` destroys the known numbers in `value`, and return whether so."""
    if isinstance(value, jax.Array):
        return False
    array = np.asarray(value)
    target = np.dtype(dtype)
    if array.size == 0 or array.dtype.itemsize <= target.itemsize:
        return False
    if target.kind in "iu":
        loss = _describe_integer_loss(array, target)
    elif target.kind == "f":
        loss = _describe_float_loss(array, target)
    else:
        real_dtype = np.zeros(0, target).real.dtype
        loss = _describe_float_loss(array.real, real_dtype)
        loss = loss or _describe_float_loss(array.imag, real_dtype)
    if loss is not None:
        warnings.warn(
            f"{name} will be cast to {target}, which {loss}; {X64_CURE}, or shift or rescale "
            "these numbers first",
            RuntimeWarning,
            stacklevel=3,
        )
    return loss is not None


def warn_of_lossy_values(name: str, values: Leaf, dtype: np.dtype) -> None:
    """Warn if a cast destroys an objective's values at points that are spread over the box.

    A value that overflows is passed over: it is a penalty, and infinity serves as well.
    """
    if not isinstance(values, jax.Array):
        array = np.asarray(values)
        warn_of_lossy_cast(name, array[abs(array) <= np.finfo(dtype).max], dtype)


def _describe_integer_loss(array: np.ndarray, target: np.dtype) -> str | None:
    """Return a phrase for what a cast to this integer dtype destroys, or None if it is safe."""
    limits = np.iinfo(target)
    for extreme in (array.max(), array.min()):
        if not limits.min <= extreme <= limits.max:
            return f"cannot hold {extreme}"
    return None


def _describe_float_loss(array: np.ndarray, target: np.dtype) -> str | None:
    """Return a phrase for what a cast to this float dtype destroys, or None if it is safe."""
    limits = np.finfo(target)
    largest = float(np.max(abs(array), where=np.isfinite(array), initial=0))
    if largest > float(limits.max):
        return f"overflows at {largest:.3g}"
    if 0 < largest < float(limits.tiny):
        return f"underflows at {largest:.3g}"
    # Each row of a batch may have an offset of its own.
    parts = [array, array[0]] if array.ndim > 1 else [array]
    if any(_rounds_gaps_away(part, target) for part in parts):
        return f"rounds away the differences between values near {largest:.3g}"
    return None


def _rounds_gaps_away(array: np.ndarray, target: np.dtype) -> bool:
    """Return whether the numbers are small differences on a large offset, as timestamps are.

    This is a heuristic. It looks at the values within a factor of 2 of the largest, which are
    rounded most, so that a column of times is found beside columns of small readings.
    """
    finite = array[np.isfinite(array)].astype(float)
    if finite.size < 2:
        return False
    largest = abs(finite).max()
    large = finite[abs(finite) >= largest / 2]
    spread = np.ptp(large)
    if spread <= FLOAT64_NOISE * largest:
        return False
    mean_gap = spread / min(large.size - 1, MAX_GAPS)
    rounding = abs(large.astype(target) - large).max()
    return bool(rounding > HARMFUL_FRACTION_OF_GAP * mean_gap)
