"""The linear model r + Jδ of a fit: its rank, its covariance, and steps that improve it.

Everything comes from the singular value decomposition J D⁻¹ = U Σ Vᵀ, where D holds the norms of
J's columns. So no result depends on the variables' units.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_meabc.transforms.differences import norm

# The error of a singular value from rounding in J and in the SVD, in units of ε σ₁. Tuned, with
# RANK_MARGIN, on models in which only a sum or a product of two variables is determined.
SVD_ROUNDING = 2.0
# A singular value counts as nonzero if it is this many times its error.
RANK_MARGIN = 4.0
# Marquardt's λ, from the Gauss-Newton step to a short one down the gradient. The σ² average 1.
MARQUARDT_LAMBDAS = (0.0, 1e-6, 1e-4, 1e-2, 1e-1, 1.0, 1e1, 1e2)


class Linearization(NamedTuple):
    """The decomposed Jacobian of a fit.

    Attributes:
        column_norms: The diagonal of D, with 1 for a column of zeros.
        singular_values: The diagonal of Σ.
        singular_errors: How far the error of J can move each of them.
        vt: Vᵀ, whose rows are the right singular vectors.
        ut_residuals: Uᵀr.
        dof: The number of points, less the number of free variables.
    """

    column_norms: Array
    singular_values: Array
    singular_errors: Array
    vt: Array
    ut_residuals: Array
    dof: Array

    @property
    def is_nonzero(self) -> Array:
        """Whether each singular value can be told from 0."""
        return self.singular_values > RANK_MARGIN * self.singular_errors


@jax.jit
def linearize(residuals: Array, jac: Array, errors: Array, is_free: Array | None) -> Linearization:
    """Decompose a Jacobian whose columns have these relative errors, and are 0 unless free.

    An error E of the scaled Jacobian changes its product with a singular vector v by
    ‖Ev‖ ≤ Σⱼ |vⱼ| errorⱼ. So an inexact column casts doubt only on the directions that use it.
    If `is_free` is None, all are free, and J must have a row for each.
    """
    num_points = jnp.sum((residuals != 0) | (jac != 0).any(axis=1))  # the others have weight 0
    norms = norm(jnp, jac.T)
    norms = jnp.where(norms > 0, norms, 1)
    scaled = jac / norms[None]
    num_free: Array | int = len(norms)
    if is_free is not None:  # a row for each of the others keeps it out of the null space
        scaled = jnp.concatenate([scaled, jnp.diag((~is_free).astype(jac.dtype))])
        num_free = is_free.sum()
    u, sigma, vt = jnp.linalg.svd(jnp.where(jnp.isfinite(scaled), scaled, 0), full_matrices=False)
    rounding = SVD_ROUNDING * jnp.finfo(jac.dtype).eps * jnp.maximum(sigma[0], 1)
    return Linearization(
        column_norms=norms,
        singular_values=sigma,
        singular_errors=rounding + (abs(vt) * errors[None]).sum(axis=1),
        vt=vt,
        ut_residuals=jnp.matmul(residuals, u[: len(residuals)], precision="highest"),
        dof=(num_points - num_free).astype(jac.dtype),
    )


@jax.jit
def compute_marquardt_steps(model: Linearization) -> Array:
    """Return δ = −D⁻¹ V (Σ² + λ)⁻¹ Σ Uᵀr (Marquardt, 1963), in a row for each λ."""
    sigma = jnp.where(model.is_nonzero, model.singular_values, 1)[None]
    lambdas = jnp.array(MARQUARDT_LAMBDAS, sigma.dtype)[:, None]
    damped_inverse = sigma / (sigma**2 + lambdas)
    coefficients = damped_inverse * jnp.where(model.is_nonzero, model.ut_residuals, 0)[None]
    return -jnp.matmul(coefficients, model.vt, precision="highest") / model.column_norms[None]


def invert(model: Linearization) -> tuple[Array, Array, Array]:
    """Return (JᵀJ)⁺ as standard errors and correlations, and which variables are determined.

    A variable is determined ("estimable") if its component in every null vector is 0. To first
    order, an error E turns that 0 into at most ‖Ev‖ times the norm of the variable's row of the
    pseudoinverse (Wedin, 1973), so only a larger component counts.
    """
    is_nonzero = model.is_nonzero[:, None]
    # The rows of Σ⁺Vᵀ, and for each null vector v the row vᵀ / ‖Ev‖. So the test below is Wedin's.
    rows = model.vt / jnp.maximum(model.singular_values, model.singular_errors)[:, None]
    factor = jnp.where(is_nonzero, rows, 0)  # R = Σ⁺Vᵀ, so that (JᵀJ)⁺ = D⁻¹ RᵀR D⁻¹
    scaled_stderr = norm(jnp, factor.T)
    is_determined = norm(jnp, jnp.where(is_nonzero, 0, rows).T) < scaled_stderr
    factor = factor / jnp.where(is_determined, scaled_stderr, 1)[None]
    correlations = jnp.matmul(factor.T, factor, precision="highest")
    return scaled_stderr / model.column_norms, correlations, is_determined
