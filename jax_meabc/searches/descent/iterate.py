"""A descent's current point, with the first derivatives there."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_meabc.evaluation.derivatives import Derivatives
from jax_meabc.model.box import Box


class LinearizedConstraints(NamedTuple):
    """The inequalities and then the equalities at a point."""

    values: Array
    jac: Array


class Iterate(NamedTuple):
    """A point. Derivatives and steps are in the scaled variables x / `x_scale`."""

    x: Array
    x_scale: Array  # fixed for a whole descent, so that its curvature model stays valid
    value: Array
    grad: Array
    constraints: LinearizedConstraints | None

    @classmethod
    def at(cls, x: Array, x_scale: Array, columns: Array, derivatives: Derivatives) -> "Iterate":
        """Return the iterate with these outputs, in the order of `as_columns`."""
        jac = derivatives.constraint_jac
        constraints = None if jac is None else LinearizedConstraints(columns[1 : 1 + len(jac)], jac)
        return cls(x, x_scale, columns[0], derivatives.grad, constraints)


def mark_free(x: Array, grad: Array, box: Box) -> Array:
    """Return which variables are continuous, and not held at a bound by this gradient."""
    is_held = jnp.where(grad > 0, x <= box.lower, x >= box.upper)
    return box.continuous & ~is_held


def natural_scale(x: Array, box: Box) -> Array:
    """Return the `x_scale` of a descent that begins at `x`."""
    size = box.size_at(x)
    return jnp.where(size > 0, size, 1)


def rescale(derivatives: Derivatives, factors: Array) -> Derivatives:
    """Return the derivatives with respect to variables whose units are `factors` times as large."""
    grad, gauss_newton, constraint_jac = derivatives
    if gauss_newton is not None:
        gauss_newton = factors[:, None] * gauss_newton * factors[None]
    if constraint_jac is not None:
        constraint_jac = constraint_jac * factors[None]
    return Derivatives(grad * factors, gauss_newton, constraint_jac)
