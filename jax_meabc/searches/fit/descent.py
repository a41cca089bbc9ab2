"""One Levenberg-Marquardt descent (Levenberg 1944; Marquardt 1963), a point at a time.

For the sum of squares f = rᵀr with the gradient g = 2 Jᵀr, a step solves

    (2 JᵀJ + λ D) s = −g

over the variables that no bound holds, and is then projected onto the box. D is the scaling of
`GaussNewton`, plus `SCALING_FLOOR` f. Derivatives and steps are in widths of the box. As with the
`Watchdog` of `meabc_plus`'s descents, one failed step may be followed uphill.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_meabc.backend import gram, materialize
from jax_meabc.evaluation.derivatives import linearize_residuals
from jax_meabc.evaluation.task import Task
from jax_meabc.model.box import Box
from jax_meabc.pytree import select
from jax_meabc.searches.descent.curvature import GaussNewton
from jax_meabc.searches.descent.descent import MAX_UPHILL_RATIO
from jax_meabc.searches.descent.iterate import mark_free

# What the trial point is: the first, a step, a step after a failure, or one from an uphill point.
START, STEP, RETRY, CORRECTION = np.arange(4, dtype=np.int32)

# These were tuned.
FIRST_DAMPING = 0.3
DAMPING_DECREASE = 4  # after a success
DAMPING_INCREASE = 8  # after a failure
CORRECTION_DAMPING = 100  # times λ, for the step from an uphill point
SCALING_FLOOR = 0.06  # of f, so that a variable with almost no effect does not leap
MAX_UNBOUNDED_FLOOR = 1e6  # of its own scaling

CONVERGED_FRACTION = 1e-12  # chosen: of f. With little damping, that is 10⁻⁶ √dof standard errors


class Point(NamedTuple):
    """A point, with the linear model of its residuals."""

    x: Array
    value: Array  # infinite if it is not a number
    grad: Array
    curvature: GaussNewton
    lag_product: Array  # √m Σ rᵢ rᵢ₊₁, for m residuals

    @classmethod
    def at(cls, x: Array, task: Task) -> "Point":
        """Evaluate the residuals and their Jacobian. An entry that is not finite counts as 0."""
        residuals, jac_t = linearize_residuals(task, x)
        columns = jnp.where(jnp.isfinite(jac_t), jac_t, 0) * task.box.width[:, None]
        products = gram(jnp.concatenate([columns, residuals[None]]))
        value = products[-1, -1]
        gauss_newton = 2 * products[:-1, :-1]
        lag_product = (residuals[1:] * residuals[:-1]).sum()
        return cls(
            x=x,
            value=jnp.where(value < jnp.inf, value, jnp.inf),
            grad=2 * products[:-1, -1],
            curvature=GaussNewton(gauss_newton, jnp.diagonal(gauss_newton)),
            lag_product=lag_product * len(residuals) ** 0.5,
        )

    def rounding(self, box: Box) -> Array:
        """Return the sum of squares that rounding x alone would give: Σⱼ (ε xⱼ ‖Jⱼ‖)²."""
        size = abs(self.x) if box.log is None else abs(self.x) + box.log  # exp rounds too
        relative = jnp.finfo(box.dtype).eps * size / jnp.where(box.width > 0, box.width, 1)
        return (relative**2 * jnp.diagonal(self.curvature.gauss_newton)).sum() / 2


class Descent(NamedTuple):
    """The state of a descent."""

    point: Point  # its best
    trial: Array  # the point to evaluate next
    stage: Array  # of the trial
    damping: Array  # λ

    @classmethod
    def init(cls, x: Array) -> "Descent":
        """Return a descent that is to begin at `x`."""
        zeros = jnp.zeros_like(x)
        curvature = GaussNewton(jnp.outer(zeros, zeros), zeros)
        point = Point(x, jnp.full_like(x[0], jnp.inf), zeros, curvature, zeros[0])
        return cls(point, x, jnp.int32(START), zeros[0])

    def advance(self, new: Point, may_go_uphill: Array, box: Box) -> tuple["Descent", Array]:
        """Take in the trial's `new` point. Also return −gᵀs, the next step's linear decrease."""
        is_start = self.stage == START
        is_accepted = is_start | (new.value < self.point.value)
        goes_uphill = may_go_uphill & ~is_accepted & (self.stage == STEP)
        goes_uphill &= new.value < MAX_UPHILL_RATIO * self.point.value
        followed = self.point.curvature.followed_by(new.curvature)
        new = new._replace(curvature=select(is_start, new.curvature, followed))

        factor = jnp.where(is_accepted, 1 / DAMPING_DECREASE, DAMPING_INCREASE)
        damping = jnp.where(goes_uphill, self.damping, self.damping * factor)
        damping = jnp.where(is_start, FIRST_DAMPING, jnp.maximum(damping, jnp.finfo(box.dtype).eps))
        origin = select(is_accepted | goes_uphill, new, self.point)
        step = _solve_step(origin, damping * jnp.where(goes_uphill, CORRECTION_DAMPING, 1), box)
        after = Descent(
            point=select(is_accepted, new, self.point),
            trial=box.project(origin.x + step * box.width),
            stage=jnp.where(is_accepted, STEP, jnp.where(goes_uphill, CORRECTION, RETRY)),
            damping=damping,
        )
        return after, -(origin.grad * step).sum()

    def has_converged(self, decrease: Array, box: Box) -> Array:
        """Return whether a step that promises this `decrease` is not worth taking."""
        fraction = max(CONVERGED_FRACTION, float(jnp.finfo(box.dtype).eps))
        return ~(decrease > fraction * self.point.value + self.point.rounding(box))


def _solve_step(point: Point, damping: Array, box: Box) -> Array:
    """Return the step s, or 0 where it overflows."""
    gauss_newton, scaling = point.curvature
    floor = SCALING_FLOOR * point.value
    if box.region is not None:  # an unbounded variable may rightly have to go many widths
        is_unbounded = box.upper - box.lower > box.width
        floor = jnp.where(is_unbounded, jnp.minimum(floor, MAX_UNBOUNDED_FLOOR * scaling), floor)
    model = GaussNewton(gauss_newton, scaling + floor)
    step = -model.solve(point.grad[None], mark_free(point.x, point.grad, box), damping)[0]
    return materialize(jnp.where(jnp.isfinite(step), step, 0))
