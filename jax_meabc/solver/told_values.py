"""The values that a caller gives to `tell`, checked and converted to arrays."""

import jax
import numpy as np
from jax import Array

from jax_meabc.model.arrays import as_array, as_masked, as_plain
from jax_meabc.model.problem import Problem
from jax_meabc.pytree import PyTree, is_traced

_NAME = "the values given to tell"


def as_rows(values: PyTree, problem: Problem, width: int) -> PyTree:
    """Return `values` as arrays with a row for each of `width` points."""
    if problem.has_aux and not (isinstance(values, tuple) and len(values) == 2):
        raise TypeError("with has_aux=True, tell takes the pair (values, aux)")

    def check_rows(leaf: object) -> Array:
        array = as_array(_NAME, _as_one_array(leaf))
        if array.shape[:1] != (width,) or array.dtype == object:
            raise ValueError(
                f"tell needs a result for each of the {width} points from ask, on the leading "
                f"axis, but got {array.dtype} of shape {array.shape}; give NaN for a failed one"
            )
        return array

    output, aux = values if problem.has_aux else (values, None)
    if problem.least_squares:
        output = jax.tree.map(_zero_masked_columns, output, is_leaf=_is_leaf)
    return jax.tree.map(check_rows, (output, aux) if problem.has_aux else output, is_leaf=_is_leaf)


def _is_leaf(node: object) -> bool:
    """A list is an array's rows, and None must reach the check, to be refused."""
    return isinstance(node, list) or node is None


def _as_one_array(rows: PyTree) -> PyTree:
    """Return a list as one masked array, in the unit of its first row."""
    return rows if is_traced(rows) else as_masked(_NAME, rows)


def _zero_masked_columns(residuals: PyTree) -> PyTree:
    """Leave out the residuals that are masked at every point.

    Any other masked one becomes NaN, because a point must not win by having fewer residuals.
    """
    residuals = _as_one_array(residuals)
    if not np.ma.is_masked(residuals) or residuals.mask.all():
        return residuals
    return np.where(residuals.mask.all(axis=0), 0, as_plain(_NAME, residuals))
