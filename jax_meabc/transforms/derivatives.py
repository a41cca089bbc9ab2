"""Derivatives of a solution, from the conditions that hold at a minimum.

The search itself is never differentiated. The rules here are traced only when a derivative is
asked for, so other runs pay nothing for them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_factor, cho_solve

from jax_meabc.model.box import Box, flatten
from jax_meabc.model.problem import as_tuple
from jax_meabc.pytree import PyTree, replace
from jax_meabc.solver.job import Job
from jax_meabc.solver.result import Result
from jax_meabc.transforms.closures import opened

MAX_HESSIAN = 4096  # variables; the derivative of x factors a dense Hessian
NEAR = 0.01  # how far from a stationary point x may be, in widths of the box


class Model(NamedTuple):
    """The problem as functions of x and of `inputs`: everything that may carry a derivative."""

    value: Callable[[Array, PyTree], Array]
    excess: Callable[[Array, PyTree], Array]  # of the most nearly broken inequality
    box: Callable[[PyTree], Box]


def _refuse_unsupported(job: Job) -> None:
    reasons = {
        "a host function, which JAX cannot differentiate": job.on_host,
        "equality constraints": job.problem.equalities is not None,
        "a noisy objective": job.problem.noisy,
    }
    for reason, applies in reasons.items():
        if applies:
            raise TypeError(
                f"the solution of a problem with {reason} has no derivative here; wrap the "
                "problem's inputs in jax.lax.stop_gradient if none is needed"
            )


def _is_smooth_minimum(model: Model, x: Array, inputs: PyTree, free: Array) -> Array:
    """Whether a Newton step down the slope is short, flattens it, and meets no constraint.

    That fails at a kink, against an active constraint, and in a run far from converged.
    """
    width = jnp.where(free, model.box(inputs).width, 0)

    def slope_at(shift: Array) -> Array:
        return jax.grad(lambda shift: model.value(x + shift * width, inputs))(shift)

    slope, bend = jax.linearize(slope_at, jnp.zeros_like(x))
    steepest = abs(slope).max()
    down = -slope / jnp.where(steepest > 0, steepest, 1)
    length = jnp.where(steepest == 0, 0, -(slope @ down) / (down @ bend(down)))
    rounding = 100 * jnp.finfo(x.dtype).eps * (abs(x) + width)
    settled = jnp.all(abs(length * down) * width <= rounding)
    flattens = abs(slope_at(length * down) @ down) <= 0.9 * abs(slope @ down)
    clear = model.excess(x + 2 * length * down * width, inputs) < 0
    return (length >= 0) & (length <= NEAR) & (settled | flattens) & clear


def _tangents(model: Model, x: Array, inputs: PyTree, d_inputs: PyTree) -> tuple[Array, ...]:
    """The changes of the minimum (envelope theorem) and of x (implicit function theorem)."""
    box, d_box = jax.jvp(model.box, (inputs,), (d_inputs,))
    slope = jax.grad(model.value)(x, inputs)
    on_lower = box.continuous & (x <= box.lower) & ((slope > 0) | (box.width == 0))
    on_upper = box.continuous & (x >= box.upper) & (slope < 0)
    free = box.continuous & ~on_lower & ~on_upper
    d_held = jnp.where(on_upper, d_box.upper, jnp.where(on_lower, d_box.lower, 0))
    _, (d_value, d_slope) = jax.jvp(
        jax.value_and_grad(model.value), (x, inputs), (d_held, d_inputs)
    )
    if len(x) > MAX_HESSIAN:
        d_x = jnp.nan * d_slope
    else:
        hessian = jax.hessian(model.value)(x, inputs)
        hessian = jnp.where(free[:, None] & free[None], hessian, jnp.eye(len(x), dtype=x.dtype))
        d_x = d_held - cho_solve(cho_factor(hessian), jnp.where(free, d_slope, 0))
    return d_value, d_x, _is_smooth_minimum(model, x, inputs, free)


def _model(job: Job, x: Array) -> tuple[Model, PyTree]:
    def measure(job: Job, x: Array) -> tuple[Array, Array]:
        task, problem = job.task, job.problem
        if job.on_host:  # only the captured values matter: the rule will refuse
            return x[0], x[0]
        keys = jax.random.split(jax.random.key(0), 1) if problem.noisy else None
        constraints = as_tuple(problem.inequalities) + as_tuple(problem.equalities)
        residuals = [task.residuals(constraint, x) for constraint in constraints]
        return task.values(x[None], keys)[0], jnp.concatenate([-jnp.ones_like(x), *residuals]).max()

    pure, captured = opened(measure, job, x)
    model = Model(
        value=lambda x, inputs: pure(*inputs, x)[0],
        excess=lambda x, inputs: pure(*inputs, x)[1],
        box=lambda inputs: inputs[1].task.box,
    )
    return model, (captured, job)


def differentiable(job: Job, result: Result) -> Result:
    """`result`, with the derivatives of `x` and `fun` attached. Those of `history` are NaN."""
    x = flatten(result.x)
    model, inputs = _model(job, x)

    @jax.custom_jvp
    def attach(inputs: PyTree, solution: tuple[Array, ...], violation: Array) -> Any:
        return solution

    @attach.defjvp
    def _(primals: Any, tangents: Any) -> Any:
        inputs, (x, fun, history), violation = primals
        _refuse_unsupported(inputs[1])
        x, fun, history = attach(*primals)  # so that higher derivatives see x move
        d_value, d_x, smooth = _tangents(model, x, inputs, tangents[0])
        # Every input feeds the NaN, or one that only a constraint uses would get a silent zero.
        moving = [t for t in jax.tree.leaves(tangents[0]) if jnp.issubdtype(t.dtype, jnp.floating)]
        any_change = sum(t.sum().astype(x.dtype) for t in moving)
        sound = smooth & jnp.isfinite(fun) & (violation == 0)
        doubt = jnp.where(sound, 0, jnp.full_like(fun, jnp.nan)) * any_change
        d_history = jnp.full_like(history, jnp.nan) * any_change
        return (x, fun, history), (d_x + doubt, inputs[1].task.sign * d_value + doubt, d_history)

    x, fun, history = attach(inputs, (x, result.fun, result.history), result.violation)
    return replace(result, x=job.task.box.unflatten(x), fun=fun, history=history)
