"""The multipliers of a convex quadratic programme, by principal pivoting on its dual.

    minimise  gᵀd + ½ dᵀH⁻¹d   subject to   lower ≤ A d ≤ upper

The minimiser is d = −H (g + Aᵀλ). So A d = −A H g − M λ, with M = A H Aᵀ. A multiplier is
positive only if its row is at its upper end, and negative only if it is at its lower end.

M gets a small proximal term δ I, which relaxes each row by δ (λ − λ_previous). So dependent or
contradictory rows do no harm, and the relaxation vanishes as the multipliers converge.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jax_meabc.backend import bounded_while, matmul_tn
from jax_meabc.searches.descent.linear_algebra import matvec, pivot

REGULARIZATION_EXPONENT = 0.6  # δ is this power of the machine epsilon; tuned


class WorkingSet(NamedTuple):
    """The state of the pivoting."""

    tableau: Array  # M, pivoted on the active rows
    side: Array  # for each row: 1 if it is held at its upper end, −1 at its lower end, and else 0
    multipliers: Array
    is_optimal: Array


def solve_qp_dual(
    a: Array, ah: Array, grad: Array, lower: Array, upper: Array, previous: Array
) -> Array:
    """Return λ, given the rows `a` of A, the rows `ah` of A H, and the `previous` multipliers."""
    num_rows, n = a.shape
    m = matmul_tn(ah.T, a.T)
    # Scale the rows so that M has a unit diagonal. One that no step can change is left out.
    is_movable = jnp.diag(m) > 0
    scale = jnp.where(is_movable, lax.rsqrt(jnp.where(is_movable, jnp.diag(m), 1)), 0)
    delta = float(jnp.finfo(grad.dtype).eps) ** REGULARIZATION_EXPONENT
    m = scale[:, None] * m * scale[None] + delta * jnp.eye(num_rows, dtype=grad.dtype)
    # Measure each row's level from where it is with λ = 0. The levels are then −M λ.
    origin = delta * previous / jnp.where(is_movable, scale, 1) - scale * matvec(ah, grad)
    lower = jnp.where(is_movable, lower * scale, 0) - origin
    upper = jnp.where(is_movable, upper * scale, 0) - origin

    def exchange_one_row(state: WorkingSet) -> WorkingSet:
        side = state.side
        is_active = side != 0
        ends = jnp.where(side > 0, upper, jnp.where(side < 0, lower, 0))
        levels, target = _solve_active(m, state.tableau, is_active, ends)

        # Move the multipliers towards their target only until one reaches 0, and release its row.
        # This rules out cycling. If none does, hold the row that is violated most.
        changes_sign = side * target < 0
        fractions = state.multipliers / jnp.where(changes_sign, state.multipliers - target, 1)
        fractions = jnp.where(changes_sign, fractions, 2)
        partway = state.multipliers + jnp.maximum(fractions.min(), 0) * (target - state.multipliers)
        violations = jnp.maximum(levels - upper, lower - levels)
        violations = jnp.where(~is_active & is_movable, violations, 0)
        releases = changes_sign.any()
        index = lax.argmax(jnp.where(releases, -fractions, violations), 0, jnp.int32)

        new_side = jnp.where(is_active, 0, jnp.where(levels > upper, 1, -1)).astype(side.dtype)
        return WorkingSet(
            tableau=pivot(state.tableau, index),
            side=jnp.where(jnp.arange(num_rows, dtype=jnp.int32) == index, new_side, side),
            multipliers=jnp.where(releases, partway, target),
            is_optimal=~releases & ~(violations.max() > 0),
        )

    zeros = jnp.zeros_like(lower)
    max_pivots = 4 * min(n, num_rows) + 12  # generous, since at most n rows are active at the end
    start = WorkingSet(m, zeros, zeros, jnp.bool_(False))
    end = bounded_while(lambda state: ~state.is_optimal, exchange_one_row, start, max_pivots)
    return scale * end.multipliers


def _solve_active(m: Array, tableau: Array, is_active: Array, ends: Array) -> tuple[Array, Array]:
    """Return the levels and the multipliers with which the active rows are at their `ends`.

    The tableau gives the level of each inactive row, and −λ of each active one. Nearly dependent
    rows cost it half its digits, which one step of iterative refinement wins back.
    """
    negated = jnp.where(is_active, matvec(tableau, ends), 0)
    levels = matvec(m, negated)
    correction = matvec(tableau, jnp.where(is_active, ends - levels, 0))
    return levels + correction, jnp.where(is_active, -(negated + correction), 0)
