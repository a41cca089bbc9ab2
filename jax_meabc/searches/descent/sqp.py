"""Sequential quadratic programming (SQP; Han 1977, Powell 1978).

A step d minimises the quadratic model of the Lagrangian, subject to the bounds and to the
constraints linearised as c + A d. Trial points are compared by the ℓ₁ merit function

    φ = f + Σ wᵢ (the violation of constraint i),  with weights wᵢ > |λᵢ|.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_meabc.evaluation.points import Points, in_order, ranks, take
from jax_meabc.evaluation.task import Task
from jax_meabc.searches.descent.curvature import Curvature
from jax_meabc.searches.descent.dual_qp import solve_qp_dual
from jax_meabc.searches.descent.iterate import Iterate, mark_free
from jax_meabc.searches.descent.linear_algebra import matvec

# Up to this many variables, the bounds are rows of the quadratic programme. Beyond it, steps are
# only projected, which keeps the memory linear.
MAX_DIM_WITH_BOUND_ROWS = 100
INFINITY = 1e30  # stands for a missing end, and keeps sums free of NaN
# A weight falls by at most this in a step, as in Powell (1978). It must fall, since contradictory
# rows can drive it far too high.
WEIGHT_DECAY = 0.5

# These were tuned.
WEIGHT_FACTOR = 1.5  # on |λ|
MARGIN_EXPONENT = 0.8  # of the machine epsilon


class SqpState(NamedTuple):
    """What SQP keeps between iterations."""

    lower: Array  # the interval at which steps aim, for each constraint
    upper: Array
    multipliers: Array  # λ of the last step: the constraints', and then any bounds'
    penalty_weights: Array  # w

    @classmethod
    def init(cls, num_constraints: int, task: Task) -> "SqpState":
        """Return the state before a descent's first step."""
        num_bounds = task.box.dim if _has_bound_rows(task) else 0
        zeros = jnp.zeros(num_constraints, task.box.dtype)
        return cls(zeros, zeros, jnp.zeros(num_constraints + num_bounds, task.box.dtype), zeros)

    @property
    def constraint_multipliers(self) -> Array:
        """The multipliers without those of the bounds."""
        return self.multipliers[: len(self.lower)]

    def merit(self, values: Array, constraints: Array) -> Array:
        """Return φ at several points, of which each has a row of `constraints`."""
        excess = jnp.maximum(constraints - self.upper[None], self.lower[None] - constraints)
        has_value = excess < jnp.inf
        violations = jnp.where(has_value, jnp.maximum(excess, 0), 0)
        merits = values + matvec(violations, self.penalty_weights)
        return jnp.where(has_value.all(axis=1), merits, jnp.inf)


def sqp_step(
    state: SqpState, point: Iterate, curvature: Curvature, is_equality: np.ndarray, task: Task
) -> tuple[SqpState, Array, Array]:
    """Return the new state, the step d = −H ∇L, and the Lagrangian's gradient ∇L = g + Aᵀλ."""
    assert point.constraints is not None
    box = task.box
    num_constraints = len(is_equality)
    rows = point.constraints.jac
    target_lower, target_upper = _target_intervals(point, rows, is_equality, task)
    constraints = jnp.clip(point.constraints.values, -INFINITY / 10, INFINITY / 10)
    lower = target_lower - constraints
    upper = target_upper - constraints
    # A variable is held at a bound that the Lagrangian pushes it against. The bound's row would not
    # do: where a constraint is very steep in that variable, the two rows are nearly dependent.
    is_free = mark_free(point.x, point.grad + matvec(rows.T, state.constraint_multipliers), box)
    if _has_bound_rows(task):
        knows_multipliers = jnp.any(state.constraint_multipliers != 0)
        is_free = jnp.where(knows_multipliers, is_free, box.continuous) & (box.width > 0)
        rows = jnp.concatenate([rows, jnp.eye(box.dim, dtype=box.dtype)])
        lower = jnp.append(lower, (box.lower - point.x) / point.x_scale)
        upper = jnp.append(upper, (box.upper - point.x) / point.x_scale)

    max_rows = 3 * min(box.dim, MAX_DIM_WITH_BOUND_ROWS) + 16  # well above the n that can be active
    chosen = _nearest_rows(rows, lower, upper, max_rows)
    a = take(rows, chosen)
    products = curvature.solve(jnp.concatenate([point.grad[None], a]), is_free)
    hg, ah = products[0], products[1:]
    found = solve_qp_dual(
        a, ah, point.grad, take(lower, chosen), take(upper, chosen), take(state.multipliers, chosen)
    )
    is_chosen = jnp.arange(len(rows), dtype=jnp.int32)[:, None] == chosen[None]
    multipliers = matvec(is_chosen.astype(box.dtype), found)  # a scatter would split the kernel

    needed_weights = WEIGHT_FACTOR * abs(multipliers[:num_constraints])
    weights = jnp.maximum(needed_weights, WEIGHT_DECAY * state.penalty_weights)
    state = SqpState(target_lower, target_upper, multipliers, weights)
    return state, -(hg + matvec(ah.T, found)), point.grad + matvec(a.T, found)


def rounding_margin(jac: Array, scaled_x: Array) -> Array:
    """Return how far inside each constraint a step must aim, so that rounding leaves it there."""
    eps = float(jnp.finfo(jac.dtype).eps)
    return eps**MARGIN_EXPONENT * matvec(abs(jac), abs(scaled_x) + 1e-3)


def _has_bound_rows(task: Task) -> bool:
    return task.box.dim <= MAX_DIM_WITH_BOUND_ROWS


def _target_intervals(
    point: Iterate, jac: Array, is_equality: np.ndarray, task: Task
) -> tuple[Array, Array]:
    """Return each constraint's feasible interval, less a margin for the rounding of a step."""
    margin = rounding_margin(jac, point.x / point.x_scale)
    half_band = jnp.maximum((1 - 1e-6) * task.problem.tolerance - margin, 0)
    return jnp.where(is_equality, -half_band, -INFINITY), jnp.where(is_equality, half_band, -margin)


def _nearest_rows(rows: Array, lower: Array, upper: Array, count: int) -> Array:
    """Return the indices of the `count` rows that are violated most, or that a step meets first."""
    if len(rows) <= count:
        return jnp.arange(len(rows), dtype=jnp.int32)
    length = abs(rows).sum(axis=1)
    distance = jnp.minimum(upper, -lower) / jnp.where(length > 0, length, 1)
    distance = jnp.where(length > 0, distance, jnp.inf)
    return in_order(ranks(Points(rows, distance, None)), count)
