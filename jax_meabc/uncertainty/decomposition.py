"""The linear model r + Jδ of a fit: its rank, its covariance, and steps that improve it.

Everything comes from the singular value decomposition J D⁻¹ = U Σ Vᵀ, or one like it, where D holds
the norms of J's columns. So no result depends on the variables' units.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_meabc.uncertainty.differences import norm

# The error of a singular value from rounding in J and in the SVD, in units of ε σ₁. Tuned, with
# RANK_MARGIN, on models in which only a sum or a product of two variables is determined.
SVD_ROUNDING = 2.0
# A singular value counts as nonzero if it is this many times its error.
RANK_MARGIN = 4.0
# Marquardt's λ, from the Gauss-Newton step to a short one down the gradient. The σ² average 1.
MARQUARDT_LAMBDAS = (0.0, 1e-6, 1e-4, 1e-2, 1e-1, 1.0, 1e1, 1e2)


class Decomposition(NamedTuple):
    """J D⁻¹ V = U Σ, where V has unit columns and U orthonormal ones.

    In the singular value decomposition V is orthogonal too, but `invert` does not need that.

    Attributes:
        column_norms: The diagonal of D, with 1 for a column of zeros.
        singular_values: The diagonal of Σ.
        singular_errors: How far the error of J can move each of them.
        vt: Vᵀ.
    """

    column_norms: Array
    singular_values: Array
    singular_errors: Array
    vt: Array

    @property
    def is_nonzero(self) -> Array:
        """Whether each singular value can be told from 0."""
        return self.singular_values > RANK_MARGIN * self.singular_errors

    @property
    def inverse_root(self) -> Array:
        """R = Σ⁺Vᵀ, so that (JᵀJ)⁺ = D⁻¹ RᵀR D⁻¹."""
        sigma = jnp.maximum(self.singular_values, self.singular_errors)
        return jnp.where(self.is_nonzero[:, None], self.vt / sigma[:, None], 0)


class Linearization(NamedTuple):
    """The linear model of a fit.

    Attributes:
        svd: Of its Jacobian.
        ut_residuals: Uᵀr.
        dof: The number of observations, less the number of free variables.
    """

    svd: Decomposition
    ut_residuals: Array
    dof: Array


def _column_norms(jac: Array) -> Array:
    norms = norm(jnp, jac.T)
    return jnp.where(norms > 0, norms, 1)


@jax.jit
def decompose_by_svd(
    residuals: Array, jac: Array, errors: Array, is_free: Array, is_observed: Array
) -> Linearization:
    """Decompose a Jacobian whose columns have these relative errors, and are 0 unless free.

    An error E of the scaled Jacobian changes its product with a singular vector v by
    ‖Ev‖ ≤ Σⱼ |vⱼ| errorⱼ. So an inexact column casts doubt only on the directions that use it.
    """
    norms = _column_norms(jac)
    # A row for each variable that is not free keeps it out of the null space.
    scaled = jnp.concatenate([jac / norms[None], jnp.diag((~is_free).astype(jac.dtype))])
    u, sigma, vt = jnp.linalg.svd(jnp.where(jnp.isfinite(scaled), scaled, 0), full_matrices=False)
    rounding = SVD_ROUNDING * jnp.finfo(jac.dtype).eps * jnp.maximum(sigma[0], 1)
    return Linearization(
        svd=Decomposition(norms, sigma, rounding + (abs(vt) * errors[None]).sum(axis=1), vt),
        ut_residuals=jnp.matmul(residuals, u[: len(residuals)], precision="highest"),
        dof=(is_observed.sum() - is_free.sum()).astype(jac.dtype),
    )


def decompose_by_gram_schmidt(jac: Array, errors: Array) -> Decomposition:
    """Decompose a Jacobian with a triangular V, by modified Gram-Schmidt.

    The columns of J D⁻¹ V are orthogonal, so V Σ⁻² Vᵀ still inverts the scaled JᵀJ. Σ holds their
    lengths, the least of which is within √n of the least singular value. A column that is lost in
    the error of J gives a null vector, to which `invert` applies its test as a heuristic.

    It needs no library call, which makes it much the quicker for a batch of small fits.
    """
    norms = _column_norms(jac)
    indices = jnp.arange(len(norms))
    # The SVD's rounding is relative to σ₁, which is at most √n.
    rounding = SVD_ROUNDING * jnp.finfo(jac.dtype).eps * len(norms) ** 0.5

    def eliminate(
        state: tuple[Array, Array], k: Array
    ) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
        """Take column k out of the later ones. Each is J D⁻¹ times its row of `combinations`."""
        columns, combinations = state
        products = (columns * columns[k][None]).sum(axis=1)
        length = jnp.sqrt((combinations[k] ** 2).sum())
        v = combinations[k] / length
        sigma = jnp.sqrt(jnp.maximum(products[k], jnp.finfo(jac.dtype).tiny)) / length
        error = rounding + (abs(v) * errors).sum()
        is_nonzero = sigma > RANK_MARGIN * error
        factors = jnp.where(is_nonzero & (indices > k), products, 0)
        factors = (factors / jnp.where(is_nonzero, products[k], 1))[:, None]
        state = (
            columns - factors * columns[k][None],
            combinations - factors * combinations[k][None],
        )
        return state, (sigma, error, v)

    start = (jac.T / norms[:, None], jnp.eye(len(norms), dtype=jac.dtype))
    return Decomposition(norms, *lax.scan(eliminate, start, indices)[1])


@jax.jit
def compute_marquardt_steps(model: Linearization) -> Array:
    """Return δ = −D⁻¹ V (Σ² + λ)⁻¹ Σ Uᵀr (Marquardt, 1963), in a row for each λ."""
    svd = model.svd
    sigma = jnp.where(svd.is_nonzero, svd.singular_values, 1)[None]
    lambdas = jnp.array(MARQUARDT_LAMBDAS, sigma.dtype)[:, None]
    damped_inverse = sigma / (sigma**2 + lambdas)
    coefficients = damped_inverse * jnp.where(svd.is_nonzero, model.ut_residuals, 0)[None]
    return -jnp.matmul(coefficients, svd.vt, precision="highest") / svd.column_norms[None]


def invert(model: Decomposition) -> tuple[Array, Array, Array]:
    """Return (JᵀJ)⁺ as standard errors and as R with RᵀR = (JᵀJ)⁺, and what is determined.

    A variable is determined ("estimable") if its component in every null vector is 0. To first
    order, an error E turns that 0 into at most ‖Ev‖ times the norm of the variable's row of the
    pseudoinverse (Wedin, 1973), so only a larger component counts.
    """
    is_nonzero = model.is_nonzero[:, None]
    # For each null vector v, the row vᵀ / ‖Ev‖. So the test below is Wedin's.
    rows = model.vt / jnp.maximum(model.singular_values, model.singular_errors)[:, None]
    factor = model.inverse_root
    scaled_stderr = norm(jnp, factor.T)
    is_determined = norm(jnp, jnp.where(is_nonzero, 0, rows).T) < scaled_stderr
    norms = model.column_norms
    return scaled_stderr / norms, factor / norms[None], is_determined
