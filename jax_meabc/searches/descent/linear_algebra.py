"""The linear algebra of the descents.

Small systems are solved by Gauss-Jordan pivots (the sweep operator; Goodnight 1979). That needs no
library call, so that a run on a CPU stays one kernel.
"""

import jax.numpy as jnp
import jax.scipy.linalg
from jax import Array, lax

from jax_meabc.backend import is_for_accelerator, materialize, matmul_tn
from jax_meabc.evaluation.points import take

MAX_PIVOTED_DIM = 100  # beyond it, the library's Cholesky factorisation repays its call
MAX_UNROLLED_DIM = 12  # chosen. On an accelerator, each trip of a loop costs several launches


def matvec(matrix: Array, vector: Array) -> Array:
    """Return the product of a matrix and a vector, in a form that XLA fuses."""
    return (matrix * vector[None]).sum(axis=1)


def apply_symmetric(matrix: Array, rows: Array) -> Array:
    """Return the product of a symmetric matrix with each of `rows`."""
    return matvec(matrix, rows[0])[None] if len(rows) == 1 else matmul_tn(rows.T, matrix)


def pivot(tableau: Array, index: Array) -> Array:
    """From the matrix of y = A x, return that in which x[index] and y[index] are exchanged."""
    is_pivot = jnp.arange(len(tableau), dtype=jnp.int32) == index
    row = take(tableau, index)
    column = take(tableau.T, index)
    new_row = materialize(jnp.where(is_pivot, 1, -row) / take(row, index))
    others = jnp.where(is_pivot[None], 0, tableau) + column[:, None] * new_row[None]
    return jnp.where(is_pivot[:, None], new_row[None], others)


def solve_positive_definite(matrix: Array, rows: Array) -> Array:
    """Return A⁻¹ b for each row b, where A is symmetric and positive definite."""
    n = len(matrix)
    if n > MAX_PIVOTED_DIM:
        return jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(matrix), rows.T).T
    indices = jnp.arange(n, dtype=jnp.int32)
    inverse, _ = lax.scan(
        lambda tableau, index: (pivot(tableau, index), None),
        matrix,
        indices,
        unroll=is_for_accelerator() and n <= MAX_UNROLLED_DIM,
    )
    return apply_symmetric(inverse, rows)
