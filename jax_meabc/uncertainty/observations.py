"""Tell an observation that the model always fits from a residual that a weight of 0 leaves out.

A curve through the origin has the residual f(0) − 0 there, which is 0 for all parameters, as is
0 · (f(x) − y). Only the first is a degree of freedom. No value tells them apart, but the jaxpr
does: if a tiny number replaces each difference that is 0, a weight of 0 still annuls it.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn, Var

from jax_meabc.backend.jaxprs import shaped_aval


def is_observed(residuals_at: Callable[[Array], Array], x: Array) -> Array:
    """Return which residuals are not 0 at `x`, or are so only because two terms cancel."""
    traced = jax.make_jaxpr(residuals_at)(x)
    jaxpr = _without_cancellation(traced.jaxpr, [True])
    (residuals,) = jax.core.eval_jaxpr(jaxpr, traced.consts, x)
    return abs(residuals) > 0


@jax.jit
def _avoid_zero(difference: Array) -> Array:
    return jnp.where(difference == 0, jnp.finfo(difference.dtype).tiny ** 0.5, difference)


def _without_cancellation(jaxpr: Jaxpr, is_variable: list[bool]) -> Jaxpr:
    """Apply `_avoid_zero` to each difference that depends on the inputs that are variables."""
    dependent = {atom for atom, flag in zip(jaxpr.invars, is_variable, strict=True) if flag}
    equations: list[JaxprEqn] = []
    for equation in jaxpr.eqns:
        flags = [isinstance(atom, Var) and atom in dependent for atom in equation.invars]
        if not any(flags):
            equations.append(equation)
            continue
        dependent.update(equation.outvars)
        if equation.primitive.name == "jit":
            inner = equation.params["jaxpr"]
            inner = inner.replace(jaxpr=_without_cancellation(inner.jaxpr, flags))
            equations.append(equation.replace(params=equation.params | {"jaxpr": inner}))
        elif equation.primitive is lax.sub_p and _is_inexact(equation):
            difference = Var(equation.outvars[0].aval)
            (call,) = jax.make_jaxpr(_avoid_zero)(difference.aval).eqns
            equations.append(equation.replace(outvars=[difference]))
            equations.append(call.replace(invars=[difference], outvars=equation.outvars))
        else:
            equations.append(equation)
    return jaxpr.replace(eqns=equations)


def _is_inexact(equation: JaxprEqn) -> bool:
    return jnp.issubdtype(shaped_aval(equation.outvars[0]).dtype, jnp.inexact)
