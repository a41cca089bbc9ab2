"""A Jacobian by automatic differentiation, with finite differences where that is undefined."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_meabc.evaluation.derivatives import linearize_vector
from jax_meabc.pytree import AnyArray, PyTree
from jax_meabc.uncertainty import differences

Residuals = Callable[[Array], Array]

# The steps of `fill_undefined`. Neighbours then differ by a factor of about 2 in float64, and never
# by more than 5.
NUM_STEPS = 48
MAX_REACH = 10  # chosen: of a probe towards an infinite bound, times max(|x|, 1)


def linearize(
    fn: Callable[[PyTree, Array], Array],
    data: PyTree,
    x: Array,
    bounds: tuple[AnyArray, AnyArray],
    repairs: bool,
) -> tuple[Array, Array, Array]:
    """Return `fn(data, x)`, its Jacobian in x, and the relative error of each column.

    A variable with equal bounds has a column of zeros. With `repairs`, finite differences within
    the bounds replace any entry that is not finite.
    """
    values, jac = linearize_vector(lambda x: fn(data, x), x)
    lower, upper = lax.stop_gradient(bounds)
    jac = jnp.where((upper > lower)[None], jac, 0)
    if not repairs:
        return values, jac, jnp.zeros_like(x)
    # The probes are constants, so that the covariance itself has a reverse-mode derivative.
    data, x = lax.stop_gradient((data, x))
    reach = MAX_REACH * jnp.maximum(abs(x), 1)
    lower = jnp.where(jnp.isinf(lower), x - reach, lower)
    upper = jnp.where(jnp.isinf(upper), x + reach, upper)
    filled, errors = fill_undefined(lambda x: fn(data, x), lax.stop_gradient(jac), x, lower, upper)
    return values, jnp.where(jnp.isfinite(jac), jac, filled), errors


class _FillState(NamedTuple):
    """The loop of `fill_undefined` between two columns.

    Attributes:
        todo: Which columns are still to be filled.
        jac: The Jacobian so far.
        errors: The relative error of each column, which is 0 where it is exact.
    """

    todo: Array
    jac: Array
    errors: Array


def fill_undefined(
    residuals_at: Residuals, jac: Array, x: Array, lower: Array, upper: Array
) -> tuple[Array, Array]:
    """Replace the entries that are not finite by differences, and return each column's error too.

    The chain rule gives 0 · ∞ for (t/τ)^β at t = 0, although the derivative in τ exists. The step
    is chosen as in `differences`, and must also reproduce the column's finite entries. An entry
    for which no step is usable stays NaN.
    """

    def fill_column(j: Array, column: Array) -> tuple[Array, Array]:
        min_step, max_step = differences.compute_step_range(jnp, x[j], lower[j], upper[j])
        min_step = jnp.maximum(min_step, jnp.finfo(x.dtype).eps ** 2 * max_step)  # x may be 0
        steps = jnp.geomspace(min_step, max_step, NUM_STEPS, dtype=x.dtype)
        nodes = differences.place_nodes(jnp, x[j], steps, lower[j], upper[j]).T
        # One loop for x and the nodes, so that a constant residual is rounded alike in all.
        values = lax.map(lambda node: residuals_at(x.at[j].set(node)), jnp.append(nodes, x[j]))
        changes = (values[:-1] - values[-1:]).reshape(NUM_STEPS, 2, len(column))
        # A row of estimates for each step.
        table = jax.vmap(differences.differentiate_parabola)(nodes - x[j], changes)

        is_known = jnp.isfinite(column)
        filled = jnp.where(is_known[None], column[None], table)
        errors = differences.measure_disagreement(
            jnp, table[1:-1], table[:-2], table[2:], filled[1:-1]
        )
        best = 1 + jnp.argmin(errors)
        is_usable = errors.min() < differences.USABLE_ERROR
        is_constant = ~(abs(table) > 0).any(axis=0)
        error = differences.measure_disagreement(
            jnp, filled[best], filled[best - 1], filled[best + 1]
        )
        column = jnp.where(is_known | is_usable | is_constant, filled[best], jnp.nan)
        return column, jnp.where(is_usable, error, 0)

    def fill_next(state: _FillState) -> _FillState:
        todo, jac, errors = state
        j = jnp.argmax(todo)
        column, error = fill_column(j, jac[:, j])
        return _FillState(todo.at[j].set(False), jac.at[:, j].set(column), errors.at[j].set(error))

    # Unlike a `cond`, a loop costs nothing under `vmap` if no fit needs it.
    todo = ~jnp.isfinite(jac).all(axis=0)
    initial = _FillState(todo, jac, jnp.zeros_like(todo, x.dtype))
    final = lax.while_loop(lambda state: state.todo.any(), fill_next, initial)
    return final.jac, final.errors
