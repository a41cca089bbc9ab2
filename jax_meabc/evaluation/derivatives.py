"""First derivatives of a problem's functions by JAX, in whichever mode each function allows."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jax_meabc.backend import matmul_tn
from jax_meabc.evaluation.host import Host
from jax_meabc.evaluation.packers import MAX_GAUSS_NEWTON_DIM
from jax_meabc.evaluation.task import Mode, Outputs, Task
from jax_meabc.model.box import Box
from jax_meabc.model.from_aux import FromAux
from jax_meabc.model.problem import Function, as_tuple
from jax_meabc.pytree import PyTree, replace

# The most numbers in a Jacobian, which is 128 MB in float64. More residuals are sketched.
MAX_JACOBIAN_SIZE = 2**24
MAX_SEPARATE_SCALARS = 16  # chosen: each is traced by itself
PASSES_AT_ONCE = 64  # of forward or reverse mode; each takes the memory of one evaluation


class Derivatives(NamedTuple):
    """First derivatives at one point, with respect to x / `Box.size_at(x)`.

    Attributes:
        grad: The gradient of the minimised value.
        gauss_newton: 2 JᵀJ, for the Jacobian J of the residuals; None unless `has_gauss_newton`.
        constraint_jac: A row for each inequality and then each equality; None without constraints.
    """

    grad: Array
    gauss_newton: Array | None
    constraint_jac: Array | None


class ExactDerivatives(NamedTuple):
    """What `measure_or_differentiate` adds to the outputs."""

    is_present: Array  # whether the first point has them; outside a `SharedRound` it is then alone
    derivatives: Derivatives  # at that point, and else zeros


def has_gauss_newton(task: Task) -> bool:
    """Return whether the task is a fit with few enough variables for a dense matrix."""
    return task.problem.least_squares and task.box.dim <= MAX_GAUSS_NEWTON_DIM


def as_columns(outputs: Outputs, task: Task) -> Array:
    """Return a row for each point: its value, its constraints, and any residuals that are used."""
    residuals = outputs.residuals if has_gauss_newton(task) else None
    parts = (outputs.value[:, None], outputs.inequalities, outputs.equalities, residuals)
    return jnp.concatenate([part for part in parts if part is not None], axis=1)


def constraint_columns(outputs: Outputs) -> Array:
    """Return a row for each point of detailed outputs: its inequalities, then its equalities."""
    assert outputs.inequalities is not None
    assert outputs.equalities is not None
    return jnp.concatenate([outputs.inequalities, outputs.equalities], axis=1)


def count_constraints(outputs: Outputs) -> int:
    """Return the number of constraint values in each row of detailed outputs."""
    return sum(
        part.shape[1] for part in (outputs.inequalities, outputs.equalities) if part is not None
    )


def from_jacobian(jac: Array, num_constraints: int, task: Task) -> Derivatives:
    """Split the Jacobian of `as_columns`, with 0 for discrete variables and non-finite entries."""
    jac = jnp.where(jnp.isfinite(jac) & task.box.continuous[None], jac, 0)
    residual_jac = jac[1 + num_constraints :]
    return Derivatives(
        grad=jac[0],
        gauss_newton=2 * matmul_tn(residual_jac, residual_jac) if has_gauss_newton(task) else None,
        constraint_jac=jac[1 : 1 + num_constraints] if task.constrained else None,
    )


def is_differentiable(task: Task) -> bool:
    """Return whether JAX can differentiate all of the task's functions together."""
    return bool(task._modes) and Mode.NONE not in task._modes


def is_partly_differentiable(task: Task) -> bool:
    """Return whether JAX can differentiate some of the task's functions, but not all."""
    return any(task._modes) and not is_differentiable(task)


def measure_or_differentiate(
    task: Task, x: Array, keys: Array | None, wanted: ArrayLike, live: Array | None = None
) -> tuple[Outputs, ExactDerivatives | None]:
    """Evaluate all the rows of `x`, or if derivatives are `wanted`, only the first with them.

    Every row then has a copy of the first row's outputs, but no residuals.
    """
    if wanted is False or not is_differentiable(task):
        return task.measure(x, keys, live), None
    like = task.outputs_like(len(x))

    def first_row() -> tuple[Outputs, Derivatives]:
        outputs, derivatives = differentiate(task, x[0])
        outputs = jax.tree.map(lambda row: jnp.repeat(row, len(x), axis=0), outputs)
        return replace(outputs, residuals=jax.tree.map(jnp.zeros_like, like.residuals)), derivatives

    def all_rows() -> tuple[Outputs, Derivatives]:
        return task.measure(x, keys, live), zero_derivatives(count_constraints(like), task)

    outputs, derivatives = lax.cond(wanted, first_row, all_rows)
    return outputs, ExactDerivatives(jnp.asarray(wanted), derivatives)


def differentiate_if(wanted: ArrayLike, task: Task, x: Array) -> ExactDerivatives | None:
    """Return the derivatives at a point that has been evaluated, if they are `wanted`."""
    if wanted is False or not is_differentiable(task):
        return None
    zeros = zero_derivatives(count_constraints(task.outputs_like(1)), task)
    derivatives = lax.cond(wanted, lambda: differentiate(task, x)[1], lambda: zeros)
    return ExactDerivatives(jnp.asarray(wanted), derivatives)


def zero_derivatives(num_constraints: int, task: Task) -> Derivatives:
    """Return zeros in the shapes of the task's derivatives."""
    dim = task.box.dim
    dtype = task.box.dtype
    return Derivatives(
        grad=jnp.zeros(dim, dtype),
        gauss_newton=jnp.zeros((dim, dim), dtype) if has_gauss_newton(task) else None,
        constraint_jac=jnp.zeros((num_constraints, dim), dtype) if task.constrained else None,
    )


def differentiate(task: Task, x: Array) -> tuple[Outputs, Derivatives]:
    """Evaluate a differentiable task at one point. The outputs have one row, and no residuals."""
    sketch_size = MAX_JACOBIAN_SIZE // task.box.dim
    jac, outputs = jacobian(replace(task, _sketch_size=sketch_size), x)
    derivatives = from_jacobian(jac, count_constraints(outputs), task)
    return replace(outputs, residuals=None), derivatives


def jacobian(task: Task, x: Array) -> tuple[Array, Outputs]:
    """Return the Jacobian of `as_columns` in the units of `Derivatives`, and the outputs at `x`.

    A function without derivatives is not called, and its rows are 0.
    """
    mode = functools.reduce(Mode.__and__, filter(None, task._modes))
    measure = _measure_only(task, [bool(mode) for mode in task._modes])
    size = task.box.size_at(x)

    def columns_at(x: Array) -> tuple[Array, Outputs]:
        outputs = measure(x)
        return as_columns(outputs, task)[0], outputs

    # Forward mode makes a pass for each variable, and reverse mode one for each column.
    has_few_columns = not has_gauss_newton(task)
    if has_few_columns and task.constrained:
        has_few_columns = (
            1 + count_constraints(replace(task, detailed=True).outputs_like(1)) < task.box.dim
        )
    if mode == Mode.FORWARD or (mode == Mode.BOTH and not has_few_columns):
        return _forward_jacobian(columns_at, x, size)
    return _reverse_jacobian(columns_at, x, size)


def linearize_vector(fn: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """Return a long vector and its Jacobian, in linear memory, and in n passes if possible."""
    basis = jnp.eye(len(x), dtype=x.dtype)
    try:
        return jax.vmap(lambda tangent: jax.jvp(fn, (x,), (tangent,)), out_axes=(None, 1))(basis)
    except TypeError:  # a custom_vjp, as in most ODE solvers, has only the reverse mode
        values, pullback = jax.vjp(fn, x)
    try:
        pushforward = jax.linear_transpose(pullback, values)  # u ↦ Jᵀu becomes v ↦ Jv
        return values, jax.vmap(lambda v: pushforward((v,))[0], out_axes=1)(basis)
    except Exception:  # JAX has no one error for a rule that it cannot transpose, such as a loop
        rows = jnp.arange(len(values))
    return values, lax.map(
        lambda i: pullback((rows == i).astype(values.dtype))[0], rows, batch_size=PASSES_AT_ONCE
    )


def linearize_residuals(task: Task, x: Array) -> tuple[Array, Array]:
    """Return a fit's residuals at a flat point, and a row of derivatives for each coordinate."""
    box = task.box
    point, decode_derivatives = jax.jvp(box.decode, (x,), (jnp.ones_like(x),))
    values, rows = linearize_in(task._residual_vector, box, point, range(box.dim), task.is_small())
    return values, rows * decode_derivatives[:, None]


def linearize_in(
    fn: Callable[[PyTree], Array], box: Box, point: Array, indices: Sequence[int], is_small: bool
) -> tuple[Array, Array]:
    """Return a vector function of the user's variables, and its derivatives in some, as rows.

    `point` is flat, and in the user's units. A small function of a few scalars is differentiated in
    one scalar at a time. JAX then skips the terms that do not depend on it, and an infinite slope
    in another cannot spoil its row.
    """
    if not indices:
        values = fn(box.shaped(point))
        return values, values[None][:0]
    if len(indices) > MAX_SEPARATE_SCALARS or any(box.shapes) or not is_small:

        def of_chosen(chosen: Array) -> Array:
            return fn(box.shaped(with_entries(point, indices, chosen)))

        values, jac = linearize_vector(of_chosen, point[np.array(indices)])
        return values, jac.T
    scalars = jnp.unstack(point)

    def along(j: int, value: Array) -> Array:
        leaves = [*scalars[:j], value[0], *scalars[j + 1 :]]
        return fn(box.kinds.cast(box.structure.unflatten(leaves)))

    rows = []
    for j in indices:
        values, jac = linearize_vector(functools.partial(along, j), point[j : j + 1])
        rows.append(jac[:, 0])
    return values, jnp.stack(rows)


def with_entries(points: Array, indices: Sequence[int], entries: Array) -> Array:
    """Return `points` with `entries` at these ascending indices of the last axis, by no scatter."""
    dim = points.shape[-1]
    if len(indices) == dim:
        return entries
    source = np.arange(dim)
    source[list(indices)] = dim + np.arange(len(indices))
    return jnp.concatenate([points, entries], axis=-1)[..., source]


def find_modes(task: Task, skips_objective: bool = False) -> tuple[Mode, ...]:
    """Return the modes of each function of `Task.packers`, by trying to trace them.

    Functions that would leave no mode common to all count as having none.
    """
    functions = [fn for fn, _ in task.packers()]
    modes = []
    common = Mode.BOTH
    for position, fn in enumerate(functions):
        mode = Mode.NONE
        if not (fn is None or isinstance(fn, Host) or (position == 0 and skips_objective)):
            measure = _measure_only(task, [other == position for other in range(len(functions))])
            mode = _try_modes(lambda x, measure=measure: as_columns(measure(x), task)[0], task)
        if not mode & common:
            mode = Mode.NONE
        common &= mode or Mode.BOTH
        modes.append(mode)
    return tuple(modes)


def _try_modes(fn: Callable[..., Array], task: Task) -> Mode:
    """Return the modes in which `fn` can be traced. Some rules fail only under `vmap`."""

    def forward(x: Array) -> Array:
        return jax.vmap(lambda tangent: jax.jvp(fn, (x,), (tangent,))[1])(x[None])

    def reverse(x: Array) -> Array:
        columns, pullback = jax.vjp(fn, x)
        return jax.vmap(pullback)(columns[None])

    modes = Mode.NONE
    for mode, attempt in ((Mode.FORWARD, forward), (Mode.REVERSE, reverse)):
        try:
            jax.eval_shape(attempt, task.box.lower)
        except Exception:  # JAX has no one error for a missing rule, and a user's may raise any
            continue
        modes |= mode
    return modes


def _measure_only(task: Task, is_called: list[bool]) -> Callable[[Array], Outputs]:
    """Return `Task.measure` for one point, with zeros for the functions that are not called."""
    problem = task.problem
    positions = iter(range(len(is_called)))

    def substitute(fn: Function) -> Function:
        if isinstance(fn, FromAux) or is_called[next(positions)] or isinstance(fn, Host):
            return fn
        return Host(None) if fn is None else _zeros_like_output(fn)

    def substitute_each(functions: PyTree) -> tuple[Function, ...] | None:
        return None if functions is None else tuple(map(substitute, as_tuple(functions)))

    problem = replace(
        problem,
        objective=substitute(problem.objective),
        inequalities=substitute_each(problem.inequalities),
        equalities=substitute_each(problem.equalities),
    )
    task = replace(task, problem=problem, detailed=True)
    host_rows = {
        position: jnp.zeros((1, packer.size), task.box.dtype)
        for position, (fn, packer) in enumerate(task.packers())
        if isinstance(fn, Host)
    }
    return lambda x: task.measure(x[None], None, sent=host_rows)


def _zeros_like_output(fn: Function) -> Function:
    def zeros(*inputs: PyTree) -> PyTree:
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: fn(*lax.stop_gradient(inputs))))

    return zeros


def _forward_jacobian(
    fn: Callable[[Array], tuple[Array, Outputs]], x: Array, size: Array
) -> tuple[Array, Outputs]:
    def column(tangent: Array) -> tuple[Array, Outputs]:
        return jax.jvp(fn, (x,), (tangent,), has_aux=True)[1:]

    if len(x) <= PASSES_AT_ONCE:
        return jax.vmap(column, out_axes=(1, None))(jnp.diag(size))
    indices = jnp.arange(len(x), dtype=jnp.int32)
    columns = lax.map(
        lambda i: column(jnp.where(indices == i, size, 0))[0], indices, batch_size=PASSES_AT_ONCE
    )
    return columns.T, fn(x)[1]


def _reverse_jacobian(
    fn: Callable[[Array], tuple[Array, Outputs]], x: Array, size: Array
) -> tuple[Array, Outputs]:
    columns, pullback, outputs = jax.vjp(fn, x, has_aux=True)
    indices = jnp.arange(len(columns), dtype=jnp.int32)

    def row(i: Array) -> Array:
        return pullback((indices == i).astype(columns.dtype))[0] * size

    if len(columns) == 1:
        return row(indices[0])[None], outputs
    return lax.map(row, indices, batch_size=min(PASSES_AT_ONCE, len(columns))), outputs
