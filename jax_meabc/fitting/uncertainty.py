"""A fit's covariance and verdict from the search's result, and the band of its curve.

The covariance is s² I⁺, where I is the information matrix of `losses`. s² is the loss over the
degrees of freedom, or 1 if the scale of the noise is known.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_meabc.evaluation.derivatives import linearize_vector
from jax_meabc.fitting import numpy_model
from jax_meabc.fitting.data import Observations
from jax_meabc.fitting.model import Curve
from jax_meabc.fitting.objective import Objective
from jax_meabc.fitting.parameters import Parameters
from jax_meabc.solver.result import Status
from jax_meabc.tracing.traced_problem import calls_host
from jax_meabc.transforms.jacobian import fill_undefined
from jax_meabc.transforms.linearized import decompose_by_gram_schmidt, invert

# Chosen: a fit that its budget cut short succeeds if it is within this Δχ² of a minimum.
MAX_UNFINISHED_CHI2 = 0.01
SELF_STOPPED = (Status.AGREED, Status.PATIENCE, Status.EXACT)


class Estimate(NamedTuple):
    """The numbers of one fit, as `Fit` describes them."""

    popt: Array
    pcov: Array
    chi2: Array
    dof: Array
    success: Array
    status: Array
    at_bound: Array
    nfev: Array


class Outcome(NamedTuple):
    """How the search of one fit ended."""

    x: Array  # the free parameters
    status: Array
    nfev: Array


def estimate(
    objective: Objective, observations: Observations, outcome: Outcome, use_differences: bool
) -> tuple[Estimate, Array]:
    """Return the numbers of one fit, and whether its Jacobian has entries that are not finite.

    With `use_differences`, finite differences replace those entries.
    """
    parameters = objective.parameters
    lower = parameters.lower[parameters.free]
    upper = parameters.upper[parameters.free]
    has_ended = jnp.isin(outcome.status, np.array([*SELF_STOPPED, Status.BUDGET], np.int32))
    has_point = has_ended | (outcome.status == Status.UNBOUNDED)
    x = jnp.where(has_point, outcome.x, jnp.clip(1, lower, upper))

    fitted, jac = linearize_vector(lambda x: objective.fitted(x, observations), x)
    column_errors = jnp.zeros_like(x)
    if calls_host(objective.curve):
        column_errors += numpy_model.derivative_error(x.dtype)
    elif use_differences:
        jac, column_errors = _fill_jacobian(objective, observations, jac, x, lower, upper)
    has_derivatives = jnp.isfinite(jac).all()

    def loss_at(fitted: Array) -> Array:
        return jnp.sum(observations.residuals(fitted, objective.loss) ** 2)

    chi2, loss_gradient = jax.value_and_grad(loss_at)(fitted)
    dof = jnp.sum(observations.weights > 0, dtype=jnp.int32) - len(x)
    variance = 1 if objective.is_absolute else chi2 / jnp.maximum(dof, 1).astype(x.dtype)

    errors = observations.standardise(fitted - observations.y)
    root_weights = jnp.sqrt(objective.loss.information(errors, fitted))
    weighted_jac = root_weights[:, None] * jax.vmap(observations.standardise, 1, 1)(jac)
    model = decompose_by_gram_schmidt(weighted_jac, column_errors)
    unit_stderr, correlations, is_determined = invert(model)

    # A Gauss-Newton step would lower the loss by at most gᵀ I⁺ g / 4, where no bound holds g.
    grad = (loss_gradient[:, None] * jac).sum(axis=0)
    grad = jnp.where(jnp.where(grad > 0, x <= lower, x >= upper), 0, grad) * unit_stderr
    decrease = (grad[:, None] * correlations * grad[None]).sum() / 4
    is_finished = (outcome.status != Status.BUDGET) | (decrease <= MAX_UNFINISHED_CHI2 * variance)

    is_determined &= objective.is_absolute | (dof > 0)
    stderr = unit_stderr * jnp.sqrt(variance)
    pcov = correlations * jnp.outer(stderr, stderr)
    pcov = jnp.where(is_determined[:, None] & is_determined[None], pcov, jnp.inf)
    is_lost = (stderr > 0) & (stderr**2 < jnp.finfo(x.dtype).tiny)  # a variance that underflows
    pcov = jnp.where(is_lost[:, None] | is_lost[None], jnp.nan, pcov)

    success = has_ended & is_finished
    at_bound = (x <= lower) | (x >= upper)
    found = Estimate(
        popt=jnp.where(has_point, jnp.stack(parameters.complete(x)), jnp.nan),
        pcov=jnp.where(success & has_derivatives, _with_fixed(pcov, parameters), jnp.nan),
        chi2=jnp.where(has_point, chi2, jnp.nan),
        dof=dof,
        success=success,
        status=outcome.status,
        at_bound=_with_fixed(at_bound & has_point, parameters),
        nfev=outcome.nfev,
    )
    return found, success & ~has_derivatives


def _fill_jacobian(
    objective: Objective,
    observations: Observations,
    jac: Array,
    x: Array,
    lower: Array,
    upper: Array,
) -> tuple[Array, Array]:
    """Apply `fill_undefined`. Its probes are constants, so that the rest has a derivative."""
    objective, observations, x, lower, upper = lax.stop_gradient(
        (objective, observations, x, lower, upper)
    )
    reach = numpy_model.MAX_REACH * jnp.maximum(abs(x), 1)
    filled, errors = fill_undefined(
        functools.partial(objective.fitted, observations=observations),
        lax.stop_gradient(jac),
        x,
        jnp.maximum(lower, x - reach),
        jnp.minimum(upper, x + reach),
    )
    return jnp.where(jnp.isfinite(jac), jac, filled), errors


def _with_fixed(array: Array, parameters: Parameters) -> Array:
    """Widen each axis from the free parameters to all, with zeros for the fixed ones."""
    is_free = np.array(parameters.is_free)
    index = np.where(is_free, np.cumsum(is_free), 0)
    return jnp.pad(array, (1, 0))[np.ix_(*[index] * array.ndim)] if not is_free.all() else array


def curve_stderr(curve: Curve, free: Array, own: list[Array], pcov: Array) -> tuple[Array, Array]:
    """Return the flattened curve and its standard error √(J C Jᵀ), by the delta method.

    A complex curve has its real parts first, and then its imaginary parts.
    """

    def real_values(free: Array) -> Array:
        values = curve(list(free), own).ravel()
        return jnp.concatenate([values.real, values.imag]) if values.dtype.kind == "c" else values

    values, jac = linearize_vector(real_values, free)
    jac = jnp.where(jnp.diagonal(pcov)[None] == 0, 0, jac)  # a fixed parameter's may be NaN
    is_determined = ~jnp.isinf(jnp.diagonal(pcov))
    finite_pcov = jnp.where(jnp.isinf(pcov), 0, pcov)
    variance = (jnp.matmul(jac, finite_pcov, precision="highest") * jac).sum(axis=1)
    is_unknown = ((jac != 0) & ~is_determined[None]).any(axis=1)
    stderr = jnp.where(is_unknown, jnp.inf, jnp.sqrt(jnp.maximum(variance, 0)))
    return values, stderr
