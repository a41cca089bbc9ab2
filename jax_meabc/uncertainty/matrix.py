"""The covariance s² (JᵀJ)⁺, from a decomposition of J and the noise s."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jax_meabc.uncertainty.decomposition import Decomposition, invert

MAX_UNROLLED_SIZE = 32  # chosen: up to this many variables, a library's product is the slower


class Covariance(NamedTuple):
    """The covariance of a fit's variables.

    Attributes:
        matrix: Infinite in the row and column of a variable that the data do not determine, and
            NaN in those of one that `is_out_of_range`.
        root: R with RᵀR = `matrix`, for the other variables.
        is_out_of_range: For each, whether its variance underflows or overflows.
    """

    matrix: Array
    root: Array
    is_out_of_range: Array


def estimate_noise(misfit: Array, dof: Array, is_absolute: bool) -> Array:
    """Return s = ‖r‖ / √dof, or 1 if the residuals r are in units of their known noise."""
    if is_absolute:
        return jnp.ones_like(misfit)
    return misfit / jnp.sqrt(jnp.maximum(dof, 1).astype(misfit.dtype))


def scale_covariance(
    parts: Decomposition, noise: Array, dof: Array, is_absolute: bool, is_exact: ArrayLike
) -> Covariance:
    """Return the covariance. If the fit `is_exact`, scaled errors of 0 are no underflow."""
    finfo = jnp.finfo(noise.dtype)
    stderr, root, is_determined = invert(parts)
    unit_root = root / jnp.where(stderr > 0, stderr, 1)[None]  # whose products cannot underflow
    stderr *= noise
    root *= noise
    if not is_absolute:
        is_determined &= dof > 0
    is_out_of_range = (stderr < np.sqrt(finfo.tiny)) & (is_absolute | ~jnp.asarray(is_exact))
    is_out_of_range |= stderr > np.sqrt(finfo.max)
    is_out_of_range &= is_determined

    if len(root) <= MAX_UNROLLED_SIZE:
        correlations = (unit_root[:, :, None] * unit_root[:, None]).sum(axis=0)
    else:
        correlations = jnp.matmul(unit_root.T, unit_root, precision="highest")
    matrix = fill_variables(correlations * jnp.outer(stderr, stderr), is_out_of_range, jnp.nan)
    return Covariance(fill_variables(matrix, ~is_determined, jnp.inf), root, is_out_of_range)


def fill_variables(matrix: Array, is_chosen: Array, value: float) -> Array:
    """Return the matrix with `value` in the row and the column of each chosen variable."""
    return jnp.where(is_chosen[:, None] | is_chosen[None], value, matrix)
