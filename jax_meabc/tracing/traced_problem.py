"""A problem whose functions have been traced, so that compiled code can be looked up by it."""

import contextlib
import functools
import itertools
import warnings
from collections.abc import Callable

import jax

from jax_meabc import backend
from jax_meabc.evaluation.host import Host
from jax_meabc.evaluation.outputs import split_aux
from jax_meabc.evaluation.task import NOISE_KEYS
from jax_meabc.model.from_aux import FromAux
from jax_meabc.model.problem import Constraints, Function, Problem, as_tuple
from jax_meabc.pytree import PyTree, node, plain_types, replace, static
from jax_meabc.tracing.traced_function import TracedFunction, is_repeatable, trace_function


@node
class TracedProblem(Problem):
    """A `Problem` whose functions are PyTrees, and no longer static fields.

    Attributes:
        objective: A `TracedFunction`, a `Host`, None, or a `Partial` of an untraced function.
        inequalities: None, or one or several functions like that, each perhaps within a `FromAux`.
        equalities: The same for the equalities.
        on_mesh: Whether the functions need the caller's mesh, for data that is sharded over it.
    """

    objective: PyTree
    inequalities: PyTree
    equalities: PyTree
    on_mesh: bool = static()


def constraints(problem: Problem) -> tuple[Function, ...]:
    """Return every constraint function: the inequalities, and then the equalities."""
    return as_tuple(problem.inequalities) + as_tuple(problem.equalities)


def functions(problem: Problem) -> tuple[Function | None, ...]:
    """Return the objective, which may be None, and then every constraint function."""
    return problem.objective, *constraints(problem)


def calls_host(fn: Function | None) -> bool:
    """Return whether `fn` is a `host` function, or a traced function that calls one."""
    return isinstance(fn, Host) or (isinstance(fn, TracedFunction) and fn.code.calls_host)


def _is_traced_function(fn: object) -> bool:
    """Return whether `fn` is a `TracedFunction`, at which a walk over a problem stops."""
    return isinstance(fn, TracedFunction)


def has_custom_rules(problem: Problem) -> bool:
    """Return whether any traced function calls one that has a derivative rule of its own."""
    leaves = jax.tree.leaves(functions(problem), is_leaf=_is_traced_function)
    return any(_is_traced_function(fn) and fn.code.has_rules for fn in leaves)


def with_order(problem: Problem, order: int) -> Problem:
    """Return the traced problem for a program that takes its derivatives up to `order`."""

    def set_order(leaf: PyTree) -> PyTree:
        if not _is_traced_function(leaf):
            return leaf
        return replace(leaf, code=leaf.code.with_order(order))

    return jax.tree.map(set_order, problem, is_leaf=_is_traced_function)


def _map_constraints(
    transform: Callable[[Function], Function], problem: Problem
) -> dict[str, Constraints]:
    """Apply `transform` to each constraint function in turn, and return the two new fields."""
    return {
        "inequalities": jax.tree.map(transform, problem.inequalities, is_leaf=callable),
        "equalities": jax.tree.map(transform, problem.equalities, is_leaf=callable),
    }


def anonymous(problem: Problem, stand_in: Callable[[int], Host] = lambda _: Host(None)) -> Problem:
    """Return the problem with a placeholder for each `host` function.

    One compiled program then serves all such functions. `stand_in` makes the placeholder from the
    function's position in `Task.packers`.
    """
    positions = itertools.count()

    def substitute(fn: Function) -> Function:
        if isinstance(fn, FromAux):  # it has no position of its own
            return FromAux(Host(None)) if isinstance(fn.fn, Host) else fn
        position = next(positions)
        return stand_in(position) if isinstance(fn, Host) else fn

    objective = substitute(problem.objective)
    return replace(problem, objective=objective, **_map_constraints(substitute, problem))


def as_pytree(fn: Function, inputs: tuple[PyTree, ...], differentiated: bool) -> Function:
    """Return `fn` as a callable PyTree, which is a `TracedFunction` wherever that is possible."""
    if isinstance(fn, Host):
        return fn
    untraced = jax.tree_util.Partial(functools.partial(fn))  # new, so that no cache knows it
    # Whoever debugs wants their own Python to run. In a `shard_map`, a trace holds only for
    # inputs that vary along the same axes.
    if jax.config.jax_disable_jit or backend.is_inside_shard_map():
        return untraced
    traced = trace_function(fn, inputs, differentiated)
    if any(isinstance(array, jax.Ref) for array in traced.arrays):  # no value to pass as an input
        return untraced
    if traced.code.is_new and not is_repeatable(fn, inputs, traced, times=1):
        warnings.warn(
            f"{getattr(fn, '__name__', 'a function')} changes from one call to the next, but "
            "compiling freezes its first random draws; use noisy=True and jax.random, or wrap "
            "it: jax_meabc.host(fn)",
            stacklevel=2,
        )
    return traced


def _trace_functions(
    problem: Problem, differentiated: bool, aux_types: PyTree, on_mesh: bool
) -> TracedProblem:
    """Return the problem with each function traced under the mesh that is now in force."""
    inputs = (problem._point, *plain_types(() if problem.args is None else (problem.args,)))
    objective_inputs = inputs
    if problem.noisy:
        key_type = jax.eval_shape(lambda: jax.random.key(0, impl=NOISE_KEYS))
        objective_inputs = (*inputs, key_type)

    objective = problem.objective
    if objective is not None:
        objective = as_pytree(objective, objective_inputs, differentiated)
    is_jax_objective = objective is not None and not isinstance(objective, Host)
    if problem.has_aux and is_jax_objective:
        output_types = jax.eval_shape(lambda *given: objective(*given), *objective_inputs)
        aux_types = plain_types(split_aux(output_types)[1])

    def trace_constraint(fn: Function) -> Function:
        if not isinstance(fn, FromAux):
            return as_pytree(fn, inputs, differentiated)
        if not is_jax_objective and aux_types is None:  # it runs on the host, beside the objective
            return FromAux(Host(fn.fn))
        return FromAux(as_pytree(fn.fn, (aux_types,), differentiated))

    traced_constraints = _map_constraints(trace_constraint, problem)
    traced = object.__new__(TracedProblem)  # the other fields need no second check
    vars(traced).update(vars(problem), on_mesh=on_mesh, objective=objective, **traced_constraints)
    return traced


def trace_problem(
    problem: Problem, differentiated: bool = False, aux: PyTree = None
) -> TracedProblem:
    """Return the problem with its functions traced as they behave now.

    Args:
        problem: The problem. One that is already traced is returned as it is.
        differentiated: Whether the program will take the functions' first derivatives.
        aux: The shapes and dtypes of an `aux` that the caller computes, as for `tell`.
    """
    if isinstance(problem, TracedProblem):
        return problem
    # Try without the caller's mesh first, so that the runs can have the devices to themselves.
    # Functions that use sharded data then fail, or are found to close over it.
    mesh = jax.sharding.get_abstract_mesh()
    precision = backend.full_precision if problem.least_squares else contextlib.nullcontext
    try:
        with backend.away_from_mesh(), precision():
            traced = _trace_functions(problem, differentiated, aux, on_mesh=False)
        if not backend.is_partitioned(functions(traced)):
            return traced
    except Exception:
        if mesh.empty:
            raise
    with precision():
        return _trace_functions(problem, differentiated, aux, on_mesh=True)
