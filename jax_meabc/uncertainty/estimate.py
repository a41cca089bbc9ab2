"""The covariance of a problem's fit from its residuals r and Jacobian J, and whether it is valid.

`jax_objective` and `host_objective` measure r and J.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jax_meabc.evaluation.outputs import split_aux
from jax_meabc.model.box import Box, flatten
from jax_meabc.model.problem import Problem
from jax_meabc.pytree import PyTree
from jax_meabc.uncertainty.decomposition import Linearization
from jax_meabc.uncertainty.differences import norm
from jax_meabc.uncertainty.matrix import estimate_noise, fill_variables, scale_covariance

# These two are chosen by judgement. The rounding error of the residuals, in units of ε ‖|J| |x|‖,
# is generous enough for a model of many operations.
RESIDUAL_ROUNDING = 100.0
# The fraction of the residuals' norm, or of the box's width, that counts as nothing.
NEGLIGIBLE = 1e-3


class Variables(NamedTuple):
    """The flat variables, in the user's units.

    Attributes:
        x: The fitted point.
        lower, upper: The bounds of every probe. Both are `x` for a discrete or fixed variable.
        width: Of the region in which the search draws its points.
    """

    x: Array
    lower: Array
    upper: Array
    width: Array

    @property
    def is_free(self) -> Array:
        """Which variables are continuous and not fixed."""
        return self.upper > self.lower

    @jax.jit
    def take_steps(self, steps: Array) -> Array:
        """Return x plus each row of `steps`, projected onto the bounds."""
        steps = jnp.where(jnp.isfinite(steps), steps, 0)
        return jnp.clip(self.x[None] + steps, self.lower[None], self.upper[None])


class Measurements(NamedTuple):
    """What the objective gives at and around the fitted point.

    Attributes:
        residuals, jac: r and J at the point.
        noise: The norm of the residuals' noise, if differences have measured it, or else 0.
        trials: The points that Marquardt's steps reach, in rows.
        trial_residuals: A row for each of them.
    """

    residuals: Array
    jac: Array
    noise: Array
    trials: Array
    trial_residuals: Array


class LocalErrors(NamedTuple):
    """A covariance matrix, and what may be wrong with it.

    Attributes:
        matrix: As `covariance` returns it for one fit.
        is_out_of_range: A variance underflows or overflows.
        lacks_derivatives: The residuals are finite, but the Jacobian is not.
        num_constant: The residuals that are 0 whatever the variables, and yet count as points.
    """

    matrix: Array
    is_out_of_range: Array
    lacks_derivatives: Array
    num_constant: ArrayLike = 0


@jax.jit
def flatten_variables(box: Box, point: PyTree) -> Variables:
    """Return the variables of a fitted point, which has the structure of the bounds."""
    x = flatten(jax.tree.map(lambda leaf: jnp.asarray(leaf, box.dtype), point))
    user_box = box.stated or box
    region_lower, region_upper = box.region or (box.lower, box.upper)
    lower = jnp.where(box.continuous, user_box.lower, x)
    upper = jnp.where(box.continuous, user_box.upper, x)
    return Variables(x, lower, upper, box.decode(region_upper) - box.decode(region_lower))


def drop_aux(output: PyTree, problem: Problem) -> PyTree:
    """Return the residuals alone from what the objective gave."""
    return split_aux(output)[0] if problem.has_aux else output


def _test_convergence(
    variables: Variables, measured: Measurements, dof: Array, rounding: Array, absolute_sigma: bool
) -> tuple[Array, Array]:
    """Return whether the fit is exact, and whether a trial point shows it to be no minimum.

    A trial that lowers χ² by more than 1 puts the minimum over one standard error away. The
    converse does not hold. In an exact fit every error bar is as small as the distance that is
    left, so χ² says nothing. A heuristic recognises such a fit: a negligible step leaves
    negligible residuals.
    """
    r_norm = norm(jnp, measured.residuals)
    trial_norms = norm(jnp, measured.trial_residuals)
    trial_norms = jnp.where(trial_norms < r_norm, trial_norms, r_norm)  # also replaces NaN
    distances = abs(measured.trials - variables.x[None])
    is_near = (distances <= NEGLIGIBLE * variables.width[None]).all(axis=1)
    is_exact = r_norm <= rounding
    is_exact |= (is_near & (trial_norms <= NEGLIGIBLE * r_norm + rounding)).any()

    best_norm = trial_norms.min()
    sigma = best_norm / jnp.sqrt(jnp.maximum(dof, 1))
    sigma = jnp.maximum(sigma, 1) if absolute_sigma else sigma
    # Δχ² = (‖r‖² − ‖r_best‖²) / σ² > 1, under a square root so that nothing underflows.
    norm_rounding = jnp.finfo(r_norm.dtype).eps * r_norm
    reduction = jnp.sqrt(jnp.maximum(r_norm - best_norm - norm_rounding, 0))
    reduction *= jnp.sqrt(r_norm + best_norm)
    return is_exact, ~is_exact & (reduction > sigma)


@functools.partial(jax.jit, static_argnames=("absolute_sigma", "constrained"))
def assemble_estimate(
    variables: Variables,
    measured: Measurements,
    model: Linearization,
    fun: Array,
    absolute_sigma: bool,
    constrained: bool,
) -> LocalErrors:
    """Return s² (JᵀJ)⁺, with 0, infinity and NaN where `covariance` promises them."""
    finfo = jnp.finfo(variables.x.dtype)

    # The result must be a fit to these data, so that ‖r‖² is its `fun`, and must have converged.
    r_norm = norm(jnp, measured.residuals)
    term_size = norm(jnp, (abs(measured.jac) * abs(variables.x)[None]).sum(axis=1))
    rounding = RESIDUAL_ROUNDING * finfo.eps * term_size + measured.noise
    underflow = jnp.sqrt(len(measured.residuals) * finfo.tiny)  # of the squares that make up `fun`
    is_valid = abs(r_norm - jnp.sqrt(fun)) <= NEGLIGIBLE * jnp.sqrt(fun) + rounding + underflow
    has_derivatives = jnp.isfinite(measured.jac).all()
    is_valid &= jnp.isfinite(fun) & has_derivatives
    is_exact, is_far = _test_convergence(variables, measured, model.dof, rounding, absolute_sigma)
    if not constrained:  # with constraints, the trial points may be infeasible
        is_valid &= ~is_far

    noise = estimate_noise(r_norm, model.dof, absolute_sigma)
    found = scale_covariance(model.svd, noise, model.dof, absolute_sigma, is_exact)
    return LocalErrors(
        matrix=jnp.where(is_valid, fill_variables(found.matrix, ~variables.is_free, 0), jnp.nan),
        is_out_of_range=is_valid & (found.is_out_of_range & variables.is_free).any(),
        lacks_derivatives=jnp.isfinite(r_norm) & ~has_derivatives,
    )
