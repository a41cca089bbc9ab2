"""Derivatives of a solution with respect to the problem's parameters θ.

The search itself is never differentiated. In the notation of `kkt`, a minimum x(θ) and its
multipliers λ(θ) satisfy, over the free variables and the active constraints,

    F(x, λ, θ) = (∇ₓL, c) = 0.

A variable on an active bound moves with that bound, and a discrete one does not move. Let db be
that part of dx, and ∂ the change that dθ and db cause while the free variables and λ stay. The
envelope theorem gives the change of the minimum's value,

    df = ∂L,

and the implicit function theorem, applied to F = 0, gives that of the free variables
(Fiacco, 1976):

    ⎡ H  Aᵀ ⎤ ⎡ dx ⎤       ⎡ ∂∇ₓL ⎤
    ⎣ A  0  ⎦ ⎣ dλ ⎦  =  − ⎣ ∂c   ⎦ .

`minimum` tests the hypotheses of both theorems, and a derivative is NaN where they fail. The rules
here are traced only when a derivative is asked for, so other runs pay nothing for them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_meabc.model.problem import Constraints, as_tuple
from jax_meabc.pytree import PyTree, is_tracer, plain_types, replace
from jax_meabc.solver.job import Job
from jax_meabc.solver.result import Result
from jax_meabc.solver.summary import aux_at
from jax_meabc.transforms.closures import closure_convert
from jax_meabc.transforms.kkt import MAX_DENSE_VARIABLES, NonlinearProgram
from jax_meabc.transforms.minimum import verify_minimum

KKT_DERIVATIVE_ORDER = 2  # the KKT matrix holds second derivatives of the user's functions


class ProblemInputs(NamedTuple):
    """θ: everything that may carry a tangent.

    Attributes:
        captured: The traced values that the user's functions close over.
        job: Its leaves include `args` and the bounds.
    """

    captured: list[Array]
    job: Job


class Solution(NamedTuple):
    """The parts of a result that get a derivative rule, or else their tangents.

    Attributes:
        x: The best point, flat and in the search's coordinates.
        fun, history: As in `Result`.
    """

    x: Array
    fun: Array
    history: Array


class Sensitivity(NamedTuple):
    """How a minimum changes with θ.

    Attributes:
        d_value: df, for the minimised objective.
        d_x: dx, for all variables.
        has_d_value, has_d_x: Whether the hypotheses behind each were verified.
    """

    d_value: Array
    d_x: Array
    has_d_value: Array
    has_d_x: Array


ParametricProgram = Callable[[ProblemInputs], NonlinearProgram]


def attach_derivatives(job: Job, result: Result) -> Result:
    """Return `result` with derivative rules for `x` and `fun`. Those of `history` give NaN."""
    assert result.state is not None
    x = result.state.answer.x
    program_at, theta = _parametrize(job, x)

    @jax.custom_jvp
    def identity(theta: ProblemInputs, solution: Solution, violation: Array) -> Solution:
        return solution

    @identity.defjvp
    def identity_jvp(
        primals: tuple[ProblemInputs, Solution, Array],
        tangents: tuple[ProblemInputs, Solution, Array],
    ) -> tuple[Solution, Solution]:
        theta, _, violation = primals
        d_theta = tangents[0]
        _check_differentiable(theta.job)
        solution = identity(*primals)  # through the rule, so that higher derivatives see x move
        return solution, _compute_tangents(program_at, solution, violation, theta, d_theta)

    solution = identity(theta, Solution(x, result.fun, result.history), result.violation)
    if result.front is not None:  # the rule is there only to refuse
        return result
    point = jax.tree.map(  # that of a run that never started stays NaN
        lambda old, new: jnp.where(result.nfev > 0, new, old),
        result.x,
        job.task.box.unflatten(solution.x),
    )
    aux = None if result.aux is None else aux_at(job.task, point)  # again, so that it follows x
    return replace(result, x=point, fun=solution.fun, history=solution.history, aux=aux)


def is_being_differentiated(tree: PyTree) -> bool:
    """Return whether any leaf carries a tangent now. A staged one may still be given one later."""
    was_rule_called = False

    @jax.custom_jvp
    def identity(leaves: list[Array]) -> list[Array]:
        return leaves

    @identity.defjvp
    def identity_jvp(primals: PyTree, tangents: PyTree) -> PyTree:
        nonlocal was_rule_called
        was_rule_called = True
        return primals[0], tangents[0]

    identity(list(filter(is_tracer, jax.tree.leaves(tree))))
    return was_rule_called


def _check_differentiable(job: Job) -> None:
    """Raise if the problem is of a kind whose solution never has a derivative."""
    reasons = {
        "a host function, which JAX cannot differentiate": job.on_host,
        "a noisy objective": job.problem.noisy,
        "several objectives": job.problem.objectives > 1,
    }
    for reason, applies in reasons.items():
        if applies:
            raise TypeError(
                f"the solution of a problem with {reason} has no derivative here; wrap the "
                "problem's inputs in jax.lax.stop_gradient if none is needed"
            )


def _evaluate(job: Job, x: Array) -> tuple[Array, Array, Array]:
    """Return the minimised objective, the equalities and the inequalities at one flat point."""
    task = job.task
    if job.on_host:  # only the captured values matter, because the rule will refuse
        return x[0], x[:0], x[:0]

    def concatenate(functions: Constraints) -> Array:
        empty = x[:0]
        vectors = [task.constraint_values(fn, x) for fn in as_tuple(functions)]
        return jnp.concatenate([empty, *vectors])

    equalities = concatenate(job.problem.equalities)
    inequalities = concatenate(job.problem.inequalities)
    return task.values(x[None], task.fixed_keys(1))[0], equalities, inequalities


def _parametrize(job: Job, x: Array) -> tuple[ParametricProgram, ProblemInputs]:
    """Return the job's nonlinear program as a pure function of θ, and the present θ."""
    # A new function each time, so that JAX cannot answer from its cache of traces.
    evaluate, captured = closure_convert(lambda job, x: _evaluate(job, x), job, x)
    x_type = plain_types(x)  # the rule outlives this trace, so it must hold no tracer

    def program_at(theta: ProblemInputs) -> NonlinearProgram:
        _, equalities, _ = jax.eval_shape(evaluate, *theta, x_type)
        return NonlinearProgram(
            objective=lambda x: evaluate(*theta, x)[0],
            constraints=lambda x: jnp.concatenate(evaluate(*theta, x)[1:]),
            num_equalities=equalities.size,
            box=theta.job.task.box,
        )

    return program_at, ProblemInputs(captured, job)


def _compute_tangents(
    program_at: ParametricProgram,
    solution: Solution,
    violation: Array,
    theta: ProblemInputs,
    d_theta: ProblemInputs,
) -> Solution:
    """Return the tangents of a solution, with NaN for each that does not exist."""
    with jax.default_matmul_precision("highest"):
        sensitivity = _compute_sensitivity(program_at, solution.x, theta, d_theta)
    # Every parameter feeds the NaN, or one that only a constraint uses would get a silent zero.
    any_change = _sum_tangents(d_theta, solution.x.dtype)
    is_valid = jnp.isfinite(solution.fun) & (violation == 0)
    d_fun = theta.job.task.sign * sensitivity.d_value
    d_fun += _nan_unless(is_valid & sensitivity.has_d_value, any_change)
    d_x = sensitivity.d_x + _nan_unless(is_valid & sensitivity.has_d_x, any_change)
    d_history = jnp.zeros_like(solution.history)
    if solution.history.size:
        d_history += _nan_unless(jnp.bool_(False), any_change)
    return Solution(d_x, d_fun, d_history)


def _compute_sensitivity(
    program_at: ParametricProgram, x: Array, theta: ProblemInputs, d_theta: ProblemInputs
) -> Sensitivity:
    """Apply the two theorems of the module's docstring at the minimum next to `x`."""
    minimum = verify_minimum(program_at(lax.stop_gradient(theta)), lax.stop_gradient(x))
    x = x + (minimum.x - lax.stop_gradient(x))  # the refined value, with the tangent of x
    active = minimum.active
    box, d_box = jax.jvp(lambda theta: program_at(theta).box, (theta,), (d_theta,))
    is_free = active.mark_free(box)
    rows = active.rows
    is_row_active = active.is_row_active

    def active_constraints(x: Array, theta: ProblemInputs) -> Array:
        return jnp.where(is_row_active, program_at(theta).constraints(x)[rows], 0)

    # λ = −(AW²Aᵀ)⁻¹AW²∇f, where W holds the box's widths. The verification has found λ too, but
    # as a constant, and higher derivatives must see it move.
    a = jnp.where(is_free[None], jax.jacrev(active_constraints)(x, theta), 0)
    a_weighted = a * box.width[None] ** 2
    grad = jax.grad(program_at(theta).objective)(x)
    multipliers = _solve_subsystem(
        a_weighted @ a.T, is_row_active, -a_weighted @ jnp.where(is_free, grad, 0)
    )

    def lagrangian(x: Array, theta: ProblemInputs) -> Array:
        return program_at(theta).objective(x) + multipliers @ active_constraints(x, theta)

    def lagrangian_and_kkt_residual(x: Array, theta: ProblemInputs) -> tuple[Array, Array]:
        value, lagrangian_grad = jax.value_and_grad(lagrangian)(x, theta)
        return value, jnp.concatenate([lagrangian_grad, active_constraints(x, theta)])

    # db. A variable that is on both of its bounds follows the one with the positive multiplier.
    follows_upper = active.upper & (~active.lower | (jax.grad(lagrangian)(x, theta) < 0))
    d_bounds = jnp.where(follows_upper, d_box.upper, jnp.where(active.lower, d_box.lower, 0))
    # ∂L and ∂F.
    _, (d_value, d_residual) = jax.jvp(lagrangian_and_kkt_residual, (x, theta), (d_bounds, d_theta))
    if len(x) > MAX_DENSE_VARIABLES:
        return Sensitivity(d_value, d_bounds, minimum.is_regular, has_d_x=jnp.bool_(False))

    zeros = jnp.zeros((len(rows), len(rows)), x.dtype)
    kkt_matrix = jnp.block([[jax.hessian(lagrangian)(x, theta), a.T], [a, zeros]])
    is_unknown = jnp.concatenate([is_free, is_row_active])
    d_x = d_bounds - _solve_subsystem(kkt_matrix, is_unknown, d_residual)[: len(x)]
    return Sensitivity(d_value, d_x, minimum.is_regular, minimum.is_isolated)


def _solve_subsystem(matrix: Array, is_used: Array, rhs: Array) -> Array:
    """Solve the rows and columns of a symmetric system that are used. Other unknowns are 0.

    The matrix is first equilibrated, by the square root of each row's largest entry.
    """
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    matrix = jnp.where(is_used[:, None] & is_used[None], matrix, identity)
    scale = lax.stop_gradient(lax.rsqrt(abs(matrix).max(axis=1, initial=0)))
    equilibrated = scale[:, None] * matrix * scale[None]
    return scale * jnp.linalg.solve(equilibrated, scale * jnp.where(is_used, rhs, 0))


def _sum_tangents(tangents: PyTree, dtype: jnp.dtype) -> Array:
    """Return one number that depends linearly on every floating-point tangent."""
    leaves = jax.tree.leaves(tangents)
    first, *others = [leaf for leaf in leaves if jnp.issubdtype(leaf.dtype, jnp.floating)]
    return sum((leaf.sum().astype(dtype) for leaf in others), first.sum().astype(dtype))


def _nan_unless(condition: Array, tangent: Array) -> Array:
    """Return 0 or NaN, as a linear function of `tangent` so that reverse mode can transpose it."""
    return jnp.where(condition, 0, jnp.full_like(tangent, jnp.nan)) * tangent
