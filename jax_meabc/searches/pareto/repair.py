"""Move a bee's infeasible candidate onto the constraints (Chootinan and Chen 2006).

A random move leaves an equality, and seldom hits a corner of the inequalities. So the bee follows
it with Newton steps, one in each block. Each is the shortest d onto the linearised constraints:

    minimise ‖d‖²  subject to  g + A d ≤ 0,  h + A d = 0,  and the bounds.

A bee keeps its Jacobian A from one candidate to the next, and corrects it after each step by
Broyden's update (1965). Only if A predicts a step badly does the bee take finite differences, one
in each block. So linear constraints cost it one Jacobian in all, and every point counts in `nfev`.

Lengths are in widths of the box.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_meabc.backend import bounded_while
from jax_meabc.evaluation.derivatives import MAX_JACOBIAN_SIZE
from jax_meabc.evaluation.points import take
from jax_meabc.evaluation.task import Task, has_noisy_constraints
from jax_meabc.model.box import Box
from jax_meabc.model.kinds import MAY_BE_CONTINUOUS
from jax_meabc.model.problem import Problem
from jax_meabc.pytree import select
from jax_meabc.searches.context import Context
from jax_meabc.searches.descent import differences
from jax_meabc.searches.descent.dual_qp import solve_qp_dual
from jax_meabc.searches.descent.layout import Layout
from jax_meabc.searches.descent.linear_algebra import matvec
from jax_meabc.searches.descent.sqp import INFINITY, rounding_margin

# These are chosen.
MAX_CONSTRAINTS = 256  # a step takes their square in time
MAX_DIM_WITHOUT_EQUALITIES = 100  # beyond it the differences cost more than corners are worth
MAX_STEPS = 8  # for one candidate
MAX_BOUND_PASSES = 4
MAX_MODEL_ERROR = 0.5  # in predicting a step's violation, as a fraction of that before it
OVERSHOOT = 0.01  # of an inequality's violation; Newton's steps alone would stay outside a curve


def may_repair(problem: Problem) -> bool:
    """Return whether the problem has exact constraints, and variables that can follow them."""
    is_small = problem.inequalities is not None and problem.dim <= MAX_DIM_WITHOUT_EQUALITIES
    is_worthwhile = is_small or problem.equalities is not None
    can_move = problem._kinds.has(*MAY_BE_CONTINUOUS)
    return is_worthwhile and can_move and not has_noisy_constraints(problem)


class Repairs(NamedTuple):
    """A repair for each bee, of which those with no `steps_left` are idle."""

    x: Array  # the point from which the next step or difference is taken
    constraints: Array  # there: the inequalities, and then the equalities
    jacobian: Array  # A
    column: Array  # the number of the next difference; past the last one while A is trusted
    is_exact: Array  # whether A is from differences at `x`
    steps_left: Array

    @classmethod
    def idle(cls, context: Context) -> "Repairs | None":
        """Return an idle repair for each bee, or None if the problem is to have none."""
        if not may_repair(context.task.problem):
            return None
        rows = context.block_size
        box = context.box
        m = len(Layout.of(context.task).is_equality)
        if not 0 < m <= min(MAX_CONSTRAINTS, MAX_JACOBIAN_SIZE // (rows * box.dim)):
            return None
        return cls(
            x=jnp.broadcast_to(box.lower, (rows, box.dim)),
            constraints=jnp.zeros((rows, m), box.dtype),
            jacobian=jnp.zeros((rows, m, box.dim), box.dtype),
            column=jnp.zeros(rows, jnp.int32),
            is_exact=jnp.zeros(rows, bool),
            steps_left=jnp.zeros(rows, jnp.int32),
        )

    def probe(self, task: Task) -> Array:
        """Return each repair's next point."""
        layout = Layout.of(task)
        return jax.vmap(lambda repair: _probe(repair, layout, task))(self)

    def update(self, x: Array, constraints: Array, may_begin: Array, task: Task) -> "Repairs":
        """Take in each bee's point. An idle bee that `may_begin` repairs it if it is infeasible."""
        update = functools.partial(_update, layout=Layout.of(task), task=task)
        return jax.vmap(update)(self, x, constraints, may_begin)


def _probe(repair: Repairs, layout: Layout, task: Task) -> Array:
    """Return one bee's next difference, or else its Newton step."""
    box = task.box
    step = jnp.asarray(differences.default_step(box), box.dtype)
    shifted = differences.shifted_coordinates(repair.x, step, box)
    is_shifted = _mark_column(repair.column, layout)
    stepped = repair.x + box.width * _shortest_step(repair, layout.is_equality, box)
    return jnp.where(is_shifted.any(), jnp.where(is_shifted, shifted, repair.x), stepped)


def _mark_column(column: Array, layout: Layout) -> Array:
    """Return a mask of the coordinate that this difference shifts: none after the last."""
    coordinates = jnp.asarray(np.append(layout.differenced, np.int32(-1)))
    return np.arange(layout.dim, dtype=np.int32) == take(coordinates, column)


def _shortest_step(repair: Repairs, is_equality: np.ndarray, box: Box) -> Array:
    """Return d. A variable that it takes past a bound is fixed there, and d is found again."""
    a = repair.jacobian
    width = jnp.where(box.width > 0, box.width, 1)
    least = (box.lower - repair.x) / width
    most = (box.upper - repair.x) / width
    margin = rounding_margin(a, repair.x / width) + OVERSHOOT * jnp.maximum(repair.constraints, 0)
    upper = -repair.constraints - jnp.where(is_equality, 0, margin)
    lower = jnp.where(is_equality, upper, -INFINITY)

    def solve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        d, is_free, _ = carry
        fixed = jnp.where(is_free, 0, d)
        free_a = jnp.where(is_free[None], a, 0)
        level = matvec(a, fixed)
        multipliers = solve_qp_dual(
            free_a, free_a, jnp.zeros_like(d), lower - level, upper - level, jnp.zeros_like(level)
        )
        d = fixed - matvec(free_a.T, multipliers)
        is_outside = (d < least) | (d > most)
        return jnp.clip(d, least, most), is_free & ~is_outside, is_outside.any()

    start = (jnp.zeros_like(repair.x), box.continuous & (box.width > 0), jnp.bool_(True))
    return bounded_while(lambda carry: carry[2], solve, start, MAX_BOUND_PASSES)[0]


def _update(
    repair: Repairs, x: Array, constraints: Array, may_begin: Array, layout: Layout, task: Task
) -> Repairs:
    """Return one bee's repair, once its point `x` has given these `constraints`."""

    def violation(values: Array) -> Array:
        excess = jnp.where(layout.is_equality, abs(values) - task.problem.tolerance, values)
        return jnp.maximum(excess, 0).sum()

    # Broyden's update is A ← A + (Δc − A s) sᵀ / sᵀs. For a difference, it sets that column.
    s = (x - repair.x) / jnp.where(task.box.width > 0, task.box.width, 1)
    predicted = repair.constraints + matvec(repair.jacobian, s)
    correction = (constraints - predicted)[:, None] * (s / (s**2).sum())[None]
    jacobian = repair.jacobian + jnp.where(jnp.isfinite(correction), correction, 0)
    differenced = repair._replace(
        jacobian=jacobian, column=repair.column + 1, is_exact=jnp.bool_(True)
    )

    before = violation(repair.constraints)
    after = violation(constraints)
    has_gained = after < before
    is_predicted = after - violation(predicted) <= MAX_MODEL_ERROR * before
    has_ended = (after == 0) | (~has_gained & (repair.is_exact | is_predicted))
    stepped = Repairs(
        x=jnp.where(has_gained, x, repair.x),
        constraints=jnp.where(has_gained, constraints, repair.constraints),
        jacobian=jacobian,
        column=jnp.where(is_predicted | repair.is_exact, repair.column, 0),
        is_exact=jnp.bool_(False),
        steps_left=jnp.where(has_ended, 0, repair.steps_left - 1),
    )

    begins = may_begin & (after > 0) & jnp.isfinite(constraints).all()
    begun = repair._replace(
        x=x, constraints=constraints, is_exact=jnp.bool_(False), steps_left=jnp.int32(MAX_STEPS)
    )
    active = select(repair.column < len(layout.differenced), differenced, stepped)
    return select(repair.steps_left > 0, active, select(begins, begun, repair))
