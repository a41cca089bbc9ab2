"""The covariance of one fit whose objective is a JAX function."""

import functools

import jax.numpy as jnp
from jax import Array, lax

from jax_meabc.evaluation.packers import residual_vector
from jax_meabc.evaluation.task import Task
from jax_meabc.model.problem import Problem
from jax_meabc.pytree import PyTree, node, replace, static
from jax_meabc.uncertainty.decomposition import compute_marquardt_steps, decompose_by_svd
from jax_meabc.uncertainty.estimate import (
    LocalErrors,
    Measurements,
    assemble_estimate,
    drop_aux,
    flatten_variables,
)
from jax_meabc.uncertainty.jacobian import linearize
from jax_meabc.uncertainty.observations import is_observed


def _evaluate_residuals(task: Task, x: Array) -> Array:
    """Return the vector of residuals at a flat point in the user's units."""
    output = drop_aux(task.output(task.box.shaped(x), None), task.problem)
    return residual_vector(jnp, output, task.problem.dtype)


@node
class Fitted:
    """A traced least-squares problem without its constraints, and what `covariance` was told."""

    problem: Problem
    absolute_sigma: bool = static()
    constrained: bool = static()


def estimate_in_jax(
    fitted: Fitted, row: tuple[PyTree, Array, PyTree], is_thorough: bool
) -> tuple[LocalErrors, Array]:
    """Estimate the covariance of one result's `x` and `fun`, and of its own `args` if it has any.

    This is a `passes.Estimator`.
    """
    point, fun, args = row
    task = Task.of(fitted.problem if args is None else replace(fitted.problem, args=args))
    variables = flatten_variables(task.box, point)
    bounds = (variables.lower, variables.upper)
    residuals, jac, errors = linearize(_evaluate_residuals, task, variables.x, bounds, is_thorough)

    probe = functools.partial(_evaluate_residuals, lax.stop_gradient(task))
    counts = is_observed(probe, lax.stop_gradient(variables.x)) | (jac != 0).any(axis=1)
    model = decompose_by_svd(residuals, jac, errors, variables.is_free, counts)
    trials = lax.stop_gradient(variables.take_steps(compute_marquardt_steps(model)))
    noise = jnp.zeros((), jac.dtype)
    measured = Measurements(residuals, jac, noise, trials, lax.map(probe, trials))
    estimate = assemble_estimate(
        variables, measured, model, fun, fitted.absolute_sigma, fitted.constrained
    )
    is_constant = counts & (residuals == 0) & (jac == 0).all(axis=1)
    return estimate._replace(num_constant=is_constant.sum()), estimate.lacks_derivatives
