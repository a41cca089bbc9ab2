"""Estimate a batch of fits: all of them quickly, and then thoroughly the few that need it.

The thorough estimate repairs the Jacobian, and is slow to compile.
"""

import operator
from collections.abc import Callable

import jax
from jax import Array

from jax_meabc import backend
from jax_meabc.pytree import PyTree, is_traced, node, static
from jax_meabc.runtime.mapping import map_at_once, map_in_chunks

# From what all fits share, one fit's row and whether to be thorough, to its estimate and whether
# that needs the thorough one. It must be at the top level of its module.
Estimator = Callable[[PyTree, PyTree, bool], tuple[PyTree, Array]]


@node
class Pass:
    """One of the two estimates, as a callable PyTree."""

    estimator: Estimator = static()
    is_thorough: bool = static()

    def __call__(self, shared: PyTree, row: PyTree) -> tuple[PyTree, Array]:
        return self.estimator(shared, row, self.is_thorough)


def estimate_rows(estimator: Estimator, shared: PyTree, rows: PyTree, size: int) -> PyTree:
    """Return the estimate of each row: in NumPy, unless this is part of a JAX transformation.

    `size` is about the number of entries in one fit's Jacobian.
    """
    thorough = Pass(estimator, is_thorough=True)
    if is_traced(shared, rows) or backend.is_staging():
        return map_at_once(thorough, shared, rows)[0]
    estimates, needs_more = map_in_chunks(Pass(estimator, is_thorough=False), shared, rows, size)
    if needs_more.any():
        chosen = jax.tree.map(operator.itemgetter(needs_more), rows)
        better, _ = map_in_chunks(thorough, shared, chosen, size)
        for column, new in zip(*map(jax.tree.leaves, (estimates, better)), strict=True):
            column[needs_more] = new
    return estimates
