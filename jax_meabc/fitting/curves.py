"""The curve of one fit, and its confidence band. The two functions of a row are `Estimator`s."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_meabc.fitting.model import Curve
from jax_meabc.pytree import AnyArray, Leaf, array_module
from jax_meabc.uncertainty.jacobian import linearize


class Row(NamedTuple):
    """What the curve of one fit needs."""

    popt: Array  # any valid point, unless it `has_fit`
    has_fit: Array
    own: list[Leaf]
    root: Leaf
    variances: Leaf
    lower: Leaf
    upper: Leaf


def curve_at(curve: Curve, row: Row, is_thorough: bool) -> tuple[Array, Array]:
    """Return the curve, which never needs a second pass."""
    return jnp.where(row.has_fit, curve(list(row.popt), row.own), jnp.nan), jnp.bool_(False)


def curve_and_stderr_at(
    curve: Curve, row: Row, is_thorough: bool
) -> tuple[tuple[Array, Array], Array]:
    """Return the flattened curve and its standard error ‖R Jᵀ‖, by the delta method.

    J C Jᵀ would cancel where parameters are strongly correlated. A complex curve has its real parts
    first, and then its imaginary parts.
    """
    bounds = (row.lower, row.upper)
    values, jac, _ = linearize(_real_values, (curve, row.own), row.popt, bounds, is_thorough)
    stderr = jnp.linalg.norm(jnp.matmul(jac, row.root.T, precision="highest"), axis=1)
    # A parameter whose own error is infinite or NaN passes that on.
    variances = row.variances[None]
    stderr += jnp.where((jac != 0) & ~jnp.isfinite(variances), variances, 0).sum(axis=1)
    lacks_derivatives = jnp.any(jnp.isfinite(values)[:, None] & ~jnp.isfinite(jac))
    return (jnp.where(row.has_fit, values, jnp.nan), stderr), row.has_fit & lacks_derivatives


def _real_values(data: tuple[Curve, list[Array]], popt: Array) -> Array:
    curve, own = data
    values = curve(list(popt), own).ravel()
    return jnp.concatenate([values.real, values.imag]) if values.dtype.kind == "c" else values


def student_quantile(dof: AnyArray, probability: float) -> AnyArray:
    """Return a quantile of Student's t, for degrees of freedom that may be traced or infinite.

    It is nearly linear in 1 / dof, so a short table gives 8 digits.
    """
    from scipy import special  # only now, because it is slow to import

    nodes = np.concatenate([[np.inf], np.geomspace(2**24, 257, 400), np.arange(256.0, 0, -1)])
    return array_module(dof).interp(1 / dof, 1 / nodes, special.stdtrit(nodes, probability))
