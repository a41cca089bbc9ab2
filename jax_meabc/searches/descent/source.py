"""Where a descent's derivatives come from: JAX, finite differences, or some from each.

A descent begins with JAX's derivatives if every function has them. They may be zero, NaN or
misleading. So a descent that ends with the run's best point is checked: it starts once more from
there, with differences. Every other descent is checked too, until a check has gained nothing.

Without JAX's derivatives, the run's first differences are coarse, as in implicit filtering (Kelley
2011). Their points are far enough apart to be a search of their own, and roughness does not spoil
them. They become fine once two probes show f smooth. Otherwise they are calibrated once the
descent's steps are as short as theirs.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_meabc.backend import materialize
from jax_meabc.evaluation.derivatives import (
    Derivatives,
    from_jacobian,
    is_partly_differentiable,
    jacobian,
)
from jax_meabc.evaluation.task import Task
from jax_meabc.model.box import Box
from jax_meabc.searches.descent import differences
from jax_meabc.searches.descent.layout import Layout

# A check has gained if it beats both of these. They are chosen.
SIGNIFICANT_FRACTION = 1e-3  # of the change of value that JAX's derivatives gave
SIGNIFICANT_ULPS = 1e3


class DerivativeSource(NamedTuple):
    """The source of the current descent's derivatives."""

    uses_autodiff: Array
    distrusts_autodiff: Array  # whether the last check gained, or there has been none
    first_value: Array  # of this descent; infinite until it is known
    checked_value: Array  # at which its check began; infinite if none has
    step: Array  # of the differences, relative to `Box.size_at`
    is_coarse: Array  # whether the descent's gradient is from the run's first, coarse differences
    mu: Array  # the mean curvature of a variable, as last calibrated; else 0
    may_calibrate: Array  # false from a calibration until a step succeeds as predicted

    @classmethod
    def init(cls, box: Box) -> "DerivativeSource":
        """Return the state before the first descent."""
        infinity = jnp.full((), jnp.inf, box.dtype)
        return cls(
            uses_autodiff=jnp.bool_(False),
            distrusts_autodiff=jnp.bool_(True),
            first_value=infinity,
            checked_value=infinity,
            step=jnp.full((), differences.default_step(box), box.dtype),
            is_coarse=jnp.bool_(True),
            mu=jnp.zeros((), box.dtype),
            may_calibrate=jnp.bool_(True),
        )

    def for_new_descent(self, has_autodiff: bool, box: Box) -> "DerivativeSource":
        """Return the source of the next descent. A step that noise has widened stays wide."""
        fresh = DerivativeSource.init(box)
        is_coarse = self.is_coarse & (not has_autodiff)
        is_widened = self.step > fresh.step
        step = jnp.where(is_widened, self.step, fresh.step)
        return fresh._replace(
            uses_autodiff=jnp.bool_(has_autodiff),
            distrusts_autodiff=self.distrusts_autodiff,
            step=jnp.where(is_coarse, differences.MAX_STEP, step),
            is_coarse=is_coarse,
            mu=jnp.where(is_widened, self.mu, 0),
        )

    def probe_step(self, box: Box) -> Array:
        """Return the step at which a descent's first block tests for noise."""
        return jnp.where(self.is_coarse, differences.default_step(box), self.step)

    def after_descent(
        self, has_ended: Array, value: Array, leads: Array
    ) -> tuple["DerivativeSource", Array]:
        """Return the source, and whether a descent that `has_ended` at `value` is to be checked."""
        has_ended &= value < jnp.inf
        needs_check = has_ended & self.uses_autodiff & (leads | self.distrusts_autodiff)
        was_check = has_ended & (self.checked_value < jnp.inf)
        first, checked, last = (
            jnp.where(was_check, each, 0) for each in (self.first_value, self.checked_value, value)
        )
        significant = SIGNIFICANT_FRACTION * abs(first - checked)
        significant += SIGNIFICANT_ULPS * jnp.finfo(value.dtype).eps * abs(last)
        has_gained = checked - last > significant
        source = self._replace(
            uses_autodiff=self.uses_autodiff & ~needs_check,
            distrusts_autodiff=jnp.where(was_check, has_gained, self.distrusts_autodiff),
            checked_value=jnp.where(needs_check, value, self.checked_value),
        )
        return source, needs_check


def derivatives_from_table(
    x: Array, table: Array, source: DerivativeSource, layout: Layout, task: Task
) -> Derivatives:
    """Return the derivatives at `x`, from the outputs of an iteration's differences.

    If only some functions have JAX's derivatives, each row of those replaces its differences,
    unless it is all zeros or not finite.
    """
    shifted = differences.shifted_coordinates(x, source.step, task.box)
    jac, steps = differences.difference_jacobian(
        x, shifted, table[0], layout.at_shifted(table), task.box
    )
    is_exact = jnp.zeros(len(jac), bool)
    if is_partly_differentiable(task):
        exact, _ = jacobian(task, x)
        is_exact = jnp.isfinite(exact).all(axis=1) & (exact != 0).any(axis=1)
        jac = jnp.where(is_exact[:, None], exact, jac)
    derivatives = from_jacobian(materialize(jac), len(layout.is_equality), task)
    # A forward difference includes h / 2 times the curvature.
    gauss_newton = derivatives.gauss_newton
    curvature = source.mu if gauss_newton is None else jnp.diagonal(gauss_newton)
    bias = jnp.where(is_exact[0], 0, steps * curvature / 2)
    return derivatives._replace(grad=derivatives.grad - bias)
