"""The covariance of one fit whose objective is a JAX function."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_meabc.evaluation.derivatives import linearize_vector
from jax_meabc.evaluation.packers import residual_vector
from jax_meabc.evaluation.task import Task
from jax_meabc.model.problem import Problem
from jax_meabc.pytree import PyTree
from jax_meabc.transforms.covariance_estimate import (
    Estimate,
    Measurements,
    assemble_estimate,
    drop_aux,
    flatten_variables,
)
from jax_meabc.transforms.jacobian import fill_undefined
from jax_meabc.transforms.linearized import compute_marquardt_steps, linearize


def _evaluate_residuals(task: Task, x: Array) -> Array:
    """Return the vector of residuals at a flat point in the user's units."""
    output = drop_aux(task.output(task.box.shaped(x), None), task.problem)
    return residual_vector(jnp, output, task.problem.dtype)


@functools.partial(jax.jit, static_argnames=("absolute_sigma", "constrained", "use_differences"))
def estimate_in_jax(
    problem: Problem,
    point: PyTree,
    fun: Array,
    absolute_sigma: bool,
    constrained: bool,
    use_differences: bool,
) -> Estimate:
    """Estimate the covariance by automatic differentiation.

    With `use_differences`, finite differences replace the entries of J that are not finite.
    """
    task = Task.of(problem)
    variables = flatten_variables(task.box, point)
    residuals, jac = linearize_vector(functools.partial(_evaluate_residuals, task), variables.x)
    jac = jnp.where(variables.is_free[None], jac, 0)

    # The probes are constants, so that the covariance itself has a reverse-mode derivative.
    probe = functools.partial(_evaluate_residuals, lax.stop_gradient(task))
    column_errors = jnp.zeros_like(variables.x)
    if use_differences:
        filled, column_errors = fill_undefined(
            probe, *lax.stop_gradient((jac, variables.x, variables.lower, variables.upper))
        )
        jac = jnp.where(jnp.isfinite(jac), jac, filled)
    model = linearize(residuals, jac, column_errors, variables.is_free)
    trials = lax.stop_gradient(variables.take_steps(compute_marquardt_steps(model)))
    noise = jnp.zeros((), jac.dtype)
    measured = Measurements(residuals, jac, noise, trials, lax.map(probe, trials))
    return assemble_estimate(variables, measured, model, fun, absolute_sigma, constrained)
