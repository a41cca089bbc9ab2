"""One local descent: the trial steps from its point, and the update once they are evaluated.

    problem       step                                       step size t
    scalar        −t H g, by BFGS or limited-memory BFGS     returns to 1 after each success
    residuals     −(2 JᵀJ + λ D)⁻¹ g, with λ = λ₀ / t²       follows the gain ratio
    constraints   −t H (g + Aᵀλ), by SQP on either model     returns to 1 after each success

Steps are projected onto the box.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jax_meabc.backend import materialize, matmul_tn
from jax_meabc.evaluation.derivatives import Derivatives
from jax_meabc.evaluation.task import Task
from jax_meabc.pytree import select
from jax_meabc.searches.descent.curvature import (
    Curvature,
    GaussNewton,
    Secant,
    damped_secant,
    init_curvature,
)
from jax_meabc.searches.descent.iterate import Iterate, mark_free, natural_scale, rescale
from jax_meabc.searches.descent.layout import Layout
from jax_meabc.searches.descent.linear_algebra import matvec
from jax_meabc.searches.descent.sqp import SqpState, sqp_step
from jax_meabc.searches.descent.step_rule import GROWTH, TRIAL_FACTORS, Assessment, assess
from jax_meabc.searches.stagnation import ROUNDING_ULPS

MAX_STEP_SIZE = 1e7  # at which λ is lost in rounding

# These were tuned.
FIRST_DAMPING = 0.01  # λ₀
MAX_UPHILL_RATIO = 1e6  # of the values, for a step that the watchdog follows
WATCHDOG_CORRECTION = 0.1  # the factor on the step size after an uphill step
WATCHDOG_FAILURE = 0.2  # and once that pair of steps has failed


class Watchdog(NamedTuple):
    """A return point for one uphill step (Chamberlain, Powell, Lemaréchal and Pedersen 1982).

    In a curved valley a long step ends up the side, and a short one from there finds the floor far
    ahead. So a Levenberg-Marquardt step that fails is followed for one more iteration.
    """

    is_active: Array
    point: Iterate
    curvature: Curvature
    step_size: Array


class QuasiNewtonDescent(NamedTuple):
    """The state of one descent."""

    point: Iterate
    curvature: Curvature
    sqp: SqpState | None  # with constraints
    lagrangian_grad: Array  # ∇L, for which the last trial steps were −t H ∇L
    step_size: Array  # t
    num_steps: Array  # iterations so far
    num_failures: Array  # iterations in a row without a decrease beyond rounding
    watchdog: Watchdog | None  # for Levenberg-Marquardt

    @classmethod
    def init(
        cls, x: Array, columns: Array, derivatives: Derivatives, task: Task
    ) -> "QuasiNewtonDescent":
        """Begin at `x`, which has the outputs `columns` and these derivatives."""
        point = Iterate.at(x, natural_scale(x, task.box), columns, derivatives)
        curvature = init_curvature(derivatives)
        step_size = jnp.ones((), x.dtype)
        constraints = point.constraints
        sqp = None if constraints is None else SqpState.init(len(constraints.values), task)
        watchdog = None
        if isinstance(curvature, GaussNewton) and not task.constrained:
            watchdog = Watchdog(jnp.bool_(False), point, curvature, step_size)
        return cls(
            point=point,
            curvature=curvature,
            sqp=sqp,
            lagrangian_grad=point.grad,
            step_size=step_size,
            num_steps=jnp.int32(0),
            num_failures=jnp.int32(0),
            watchdog=watchdog,
        )

    @property
    def merit(self) -> Array:
        """The merit that a trial must beat: the point's, or that before an uphill step."""
        if self.watchdog is not None:
            return jnp.where(self.watchdog.is_active, self.watchdog.point.value, self.point.value)
        if self.sqp is None or self.point.constraints is None:
            return self.point.value
        return self.sqp.merit(self.point.value[None], self.point.constraints.values[None])[0]

    @property
    def rounding(self) -> Array:
        """The change of the merit that may be rounding error alone."""
        return ROUNDING_ULPS * jnp.finfo(self.step_size.dtype).eps * abs(self.merit)

    def propose(
        self, layout: Layout, solves_each: bool, task: Task
    ) -> tuple["QuasiNewtonDescent", Array]:
        """Return the end of each trial step.

        Levenberg-Marquardt finds a damping of its own for each if it `solves_each`, and otherwise
        scales the main step.
        """
        point = self.point
        curvature = self.curvature
        factors = np.array(TRIAL_FACTORS[: layout.num_trials], task.box.dtype)
        step_sizes = self.step_size * factors
        sqp = self.sqp
        is_free = mark_free(point.x, point.grad, task.box)
        grad = jnp.where(is_free, point.grad, 0)
        if sqp is not None:
            sqp, direction, grad = sqp_step(sqp, point, curvature, layout.is_equality, task)
            steps = step_sizes[:, None] * materialize(direction)[None]
        elif not isinstance(curvature, GaussNewton):
            steps = -step_sizes[:, None] * materialize(curvature.solve(grad[None], is_free))
        elif solves_each:
            solve = jax.vmap(lambda damping: curvature.solve(grad[None], is_free, damping)[0])
            steps = -solve(FIRST_DAMPING / step_sizes**2)
        else:
            damping = FIRST_DAMPING / self.step_size**2
            steps = -factors[:, None] * curvature.solve(grad[None], is_free, damping)
        steps = jnp.where(jnp.isnan(steps), 0, steps)
        trials = task.box.project(point.x[None] + steps * point.x_scale[None])
        return self._replace(sqp=sqp, lagrangian_grad=grad), trials

    def predicted_decrease(self, trials: Array) -> Array:
        """Return the decrease of the merit at each trial, by the first derivatives."""
        point = self.point
        steps = (trials - point.x[None]) / point.x_scale[None]
        decrease = -matvec(steps, point.grad)
        if self.sqp is None or point.constraints is None:
            return decrease
        values, jac = point.constraints
        constraints = jnp.concatenate([values[None], values[None] + matmul_tn(steps.T, jac.T)])
        penalties = self.sqp.merit(jnp.zeros(len(constraints), decrease.dtype), constraints)
        return decrease + penalties[0] - penalties[1:]

    def assess(self, trials: Array, columns: Array, num_tried: Array) -> Assessment:
        """Judge the trial points by their rows of outputs."""
        merits = columns[:, 0]
        if self.sqp is not None:
            merits = self.sqp.merit(merits, columns[:, 1 : 1 + len(self.sqp.lower)])
        is_finite = (merits < jnp.inf) & (self.merit < jnp.inf)
        actual = jnp.where(is_finite, self.merit - jnp.where(is_finite, merits, 0), -jnp.inf)
        predicted = self.predicted_decrease(trials)
        if self.watchdog is not None:  # a prediction from up the side says nothing of the floor
            predicted = jnp.where(self.watchdog.is_active, 0, predicted)
        return assess(actual, predicted, num_tried)

    def update(
        self,
        x: Array,
        columns: Array,
        derivatives: Derivatives,
        has_derivatives: ArrayLike,
        assessment: Assessment,
        task: Task,
    ) -> "QuasiNewtonDescent":
        """Return the descent after an iteration whose main trial was `x`.

        The `derivatives` there are missing only if it was rejected.
        """
        x_scale = self.point.x_scale
        derivatives = rescale(derivatives, x_scale / natural_scale(x, task.box))
        point = Iterate.at(x, x_scale, columns, derivatives)
        curvature = self.curvature.update(self._secant(point), derivatives)
        is_accepted = assessment.is_accepted
        has_decreased = assessment.decrease > self.rounding
        after = self._replace(
            point=select(is_accepted, point, self.point),
            curvature=select(is_accepted, curvature, self.curvature),
            step_size=jnp.where(is_accepted, 1, self.step_size * assessment.factor),
            num_steps=self.num_steps + 1,
            num_failures=jnp.where(has_decreased, 0, self.num_failures + 1),
        )
        is_first_miss = ~is_accepted & has_derivatives & (self.num_failures == 0)
        if self.watchdog is not None:
            uphill = self._replace(point=point, curvature=curvature)
            return self._watch(self.watchdog, after, uphill, is_first_miss, assessment)
        if task.constrained:
            return after
        # A full step that fails has still measured the curvature, so the next can be full too.
        learns = is_first_miss & (self.step_size == 1) & (point.value < jnp.inf)
        relearnt = self._replace(curvature=curvature, num_failures=self.num_failures + 1)
        return select(learns, relearnt, after)

    def _secant(self, new: Iterate) -> Secant:
        """Return the pair (s, y) of the Lagrangian, from the current point to `new`."""
        old = self.point
        s = (new.x - old.x) / old.x_scale
        y = new.grad - old.grad
        if self.sqp is not None:
            assert old.constraints is not None
            assert new.constraints is not None
            change = new.constraints.jac - old.constraints.jac
            y += matvec(change.T, self.sqp.constraint_multipliers)
        # A variable that did not move says nothing about the Hessian of those that did.
        y = jnp.where(s == 0, 0, y)
        # B s = −t ∇L holds for a step that no bound has cut short, and stands in for the others.
        return damped_secant(s, y, bs=-self.step_size * self.lagrangian_grad)

    def _watch(
        self,
        watchdog: Watchdog,
        after: "QuasiNewtonDescent",
        uphill: "QuasiNewtonDescent",
        is_first_miss: Array,
        assessment: Assessment,
    ) -> "QuasiNewtonDescent":
        """Return the Levenberg-Marquardt descent `after` an iteration, or else go `uphill`."""
        has_succeeded = watchdog.is_active & assessment.is_accepted
        has_failed = watchdog.is_active & (assessment.decrease == 0)
        step_size = self.step_size * assessment.damping_factor
        step_size = jnp.where(has_succeeded, GROWTH * watchdog.step_size, step_size)
        step_size = jnp.where(has_failed, WATCHDOG_FAILURE * watchdog.step_size, step_size)
        after = after._replace(
            point=select(has_failed, watchdog.point, after.point),
            curvature=select(has_failed, watchdog.curvature, after.curvature),
            step_size=jnp.minimum(step_size, MAX_STEP_SIZE),
            watchdog=watchdog._replace(is_active=watchdog.is_active & ~has_succeeded & ~has_failed),
        )

        goes_uphill = is_first_miss & ~watchdog.is_active
        goes_uphill &= uphill.point.value < MAX_UPHILL_RATIO * self.point.value
        uphill = uphill._replace(
            step_size=WATCHDOG_CORRECTION * self.step_size,
            watchdog=Watchdog(jnp.bool_(True), self.point, self.curvature, self.step_size),
        )
        return select(goes_uphill, uphill, after)
