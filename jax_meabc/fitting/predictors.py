"""`xdata`, which may be an array, a tree of arrays, or anything else that the model takes."""

import dataclasses
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from jax_meabc.model.arrays import as_array
from jax_meabc.pytree import AnyArray, Leaf, PyTree, array_module, is_traced, node, replace, static


@dataclasses.dataclass(frozen=True)
class Skeleton:
    """All of `xdata` but its arrays.

    Attributes:
        structure: Its tree structure.
        others: For each leaf, None if it is an array, and else the leaf itself.
    """

    structure: PyTreeDef
    others: tuple[Any, ...]

    def fill(self, arrays: Sequence[AnyArray]) -> PyTree:
        """Return what the model is given as x. As in SciPy, a tuple of like ones is stacked."""
        remaining = iter(arrays)
        leaves = [next(remaining) if other is None else other for other in self.others]
        x = self.structure.unflatten(leaves)
        is_stackable = type(x) is tuple and len(x) > 0 and all(hasattr(item, "shape") for item in x)
        is_stackable = is_stackable and len(x) == len(arrays)
        if is_stackable and len({(array.shape, array.dtype) for array in arrays}) == 1:
            return array_module(x).stack(x)
        return x


@node
class Predictors:
    """The arrays of `xdata`.

    Attributes:
        skeleton: What else it holds.
        is_own: For each array, whether each fit has its own. Such an array has the batch's axes.
        arrays: The arrays.
    """

    skeleton: Skeleton = static()
    is_own: tuple[bool, ...] = static()
    arrays: list[AnyArray]

    @classmethod
    def of(cls, xdata: PyTree, is_own: Callable[[int, tuple[int, ...]], bool]) -> "Predictors":
        """Split `xdata`. `is_own` tells by its number and shape if an array has a row a fit."""
        has_named_columns = all(isinstance(name, str) for name in getattr(xdata, "columns", [0]))
        if has_named_columns and not is_own(0, xdata.shape):  # a table, which the model may index
            xdata = dict(xdata)
        leaves, structure = jax.tree.flatten(xdata, is_leaf=_is_array_literal)
        converted = [as_array(leaf) if _is_array(leaf) else None for leaf in leaves]
        arrays = [array for array in converted if array is not None]
        for array in arrays:
            if array.dtype.kind not in "biufc":
                raise TypeError(
                    f"xdata must hold numbers, not {array.dtype}; turn dates into numbers, as by "
                    '(t - t[0]) / np.timedelta64(1, "s")'
                )
        others = tuple(None if _is_array(leaf) else leaf for leaf in leaves)
        flags = tuple(is_own(number, array.shape) for number, array in enumerate(arrays))
        return cls(Skeleton(structure, others), flags, arrays)

    @property
    def own(self) -> list[AnyArray]:
        """The arrays of which each fit has its own."""
        return [array for array, is_own in zip(self.arrays, self.is_own, strict=True) if is_own]

    def with_own(self, own: Sequence[AnyArray]) -> "Predictors":
        """Return the predictors with other arrays in place of `own`."""
        remaining = iter(own)
        pairs = zip(self.arrays, self.is_own, strict=True)
        return replace(
            self, arrays=[next(remaining) if is_own else array for array, is_own in pairs]
        )

    def for_each_fit(self, batch_shape: tuple[int, ...]) -> "Predictors":
        """Return the predictors with the batch's axes on every array, so that `Fit` can index them.

        A traced array counts as each fit's own from now on, since `vmap` may make it so.
        """
        arrays = [
            array if is_own else array_module(array).broadcast_to(array, batch_shape + array.shape)
            for array, is_own in zip(self.arrays, self.is_own, strict=True)
        ]
        flags = tuple(is_own or is_traced(a) for a, is_own in zip(arrays, self.is_own, strict=True))
        return Predictors(self.skeleton, flags, arrays)

    def shared_once(self, batch_shape: tuple[int, ...]) -> "Predictors":
        """Undo `for_each_fit`."""
        first: Any = (*[0] * len(batch_shape), ...)
        pairs = zip(self.arrays, self.is_own, strict=True)
        return replace(self, arrays=[a if is_own else a[first] for a, is_own in pairs])


def as_floats(array: AnyArray, dtype: np.dtype) -> AnyArray:
    """Return an array in the fit's precision, real or complex. Booleans stay as they are."""
    if array.dtype.kind == "c":
        dtype = np.promote_types(dtype, np.complex64)
    return array_module(array).asarray(array, bool if array.dtype == bool else dtype)


def _is_array_literal(value: PyTree) -> bool:
    """Return whether this is a list of numbers or of equal rows, or a tuple of plain numbers."""
    if type(value) is list:
        try:
            return as_array(value).dtype.kind in "biufc"
        except (ValueError, TypeError):  # it is ragged
            return False
    return type(value) is tuple and all(isinstance(item, numbers.Number) for item in value)


def _is_array(leaf: Leaf) -> bool:
    return isinstance(leaf, list | tuple | range | numbers.Number) or hasattr(leaf, "shape")
