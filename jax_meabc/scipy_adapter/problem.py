"""A `Problem` from the objects that `scipy.optimize` users write."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jax_meabc.model.host import Host, host
from jax_meabc.model.problem import Function, Problem
from jax_meabc.pytree import array_module


def _ends(bounds: Any) -> tuple[np.ndarray, np.ndarray]:
    if hasattr(bounds, "lb"):
        return np.atleast_1d(bounds.lb).astype(float), np.atleast_1d(bounds.ub).astype(float)
    pairs = np.array(list(bounds), float)  # None becomes NaN, which Problem reports
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise ValueError(
            "bounds must be a (low, high) pair for each variable, or a scipy.optimize.Bounds, "
            f"not an array of shape {pairs.shape}"
        )
    return pairs[:, 0], pairs[:, 1]


def _is_traceable(fn: Function, like: np.ndarray) -> bool:
    try:
        jax.eval_shape(lambda x: fn(x), like)  # `fn` itself may be unhashable
    except (TypeError, IndexError):  # the base classes of JAX's tracing errors
        return False
    return True


def _runnable(fn: Function, like: np.ndarray) -> Function:
    """`fn` itself if it is a JAX function, else `fn` on the host.

    Being traceable is not enough: `sum(x**2) + random()` is, and would have its noise frozen. So
    the test is a real call, and only a function that then returns a JAX array is compiled.
    """
    if isinstance(fn, Host):
        return fn
    try:
        uses_jax = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(fn(like.copy())))
    except AttributeError:  # such as x.at, which only JAX's arrays have
        if not _is_traceable(fn, like):
            raise
        return fn
    return fn if uses_jax and _is_traceable(fn, like) else host(fn)


def _parts(constraint: Any, like: np.ndarray) -> tuple[Function, Any, Any]:
    """A constraint as low ≤ fn(x) ≤ high."""
    if not (hasattr(constraint, "lb") and hasattr(constraint, "ub")):
        raise TypeError(
            "constraints must be LinearConstraint, NonlinearConstraint or Bounds objects from "
            f"scipy.optimize, not {constraint!r:.60}"
        )
    if np.any(constraint.keep_feasible):
        raise ValueError("keep_feasible is not supported: infeasible points are evaluated too")
    low, high = np.broadcast_arrays(np.ravel(constraint.lb), np.ravel(constraint.ub))
    if np.any(low > high):
        raise ValueError(f"a constraint has lb = {low} above ub = {high}; swap them")
    if hasattr(constraint, "fun"):
        return _runnable(constraint.fun, like), low, high
    if not hasattr(constraint, "A"):
        return lambda x: x, low, high
    matrix = constraint.A.toarray() if hasattr(constraint.A, "toarray") else constraint.A
    matrix = np.asarray(matrix, float)
    if matrix.shape[1] != len(like):
        raise ValueError(
            f"a LinearConstraint has {matrix.shape[1]} columns for {len(like)} variables"
        )
    return lambda x: (matrix * x[None]).sum(axis=1), low, high


def _residuals(fn: Function, low: Any, high: Any, equal: bool) -> Function:
    """The equality or the inequality rows of low ≤ fn(x) ≤ high; the other rows give 0."""
    plain = fn.fn if isinstance(fn, Host) else fn

    def residuals(x: Any) -> Any:
        xp = array_module(x)
        value = xp.ravel(xp.asarray(plain(x), float))
        outside = xp.where(value < low, low - value, xp.where(value <= high, -1, value - high))
        return xp.where((low == high) == equal, xp.maximum(outside, 0), 0)

    return host(residuals) if isinstance(fn, Host) else residuals


def from_scipy(
    fun: Callable[..., Any],
    bounds: Any,
    args: Any,
    integrality: Any,
    constraints: Any,
    target: float | None,
) -> tuple[Problem, int]:
    """The problem, and the number of calls of `fun` that it took to make it."""
    steps = None if integrality is None else np.asarray(integrality, bool).astype(float)
    lower, upper = _ends(bounds)
    steps = steps.reshape(()) if steps is not None and steps.size == 1 else steps
    problem = Problem(fun, lower, upper, granularity=steps, target=target)
    middle = (lower + upper) / 2
    like = middle if steps is None else np.where(steps > 0, np.round(middle), middle)

    args = tuple(args) if isinstance(args, tuple | list) else (args,)
    if isinstance(fun, Host):
        objective: Function = host(lambda x: fun.fn(x, *args), vectorized=fun.vectorized)
    else:
        objective = _runnable((lambda x: fun(x, *args)) if args else fun, like)

    listed = constraints if isinstance(constraints, Sequence) else [constraints]
    parts = [_parts(constraint, like) for constraint in listed if constraint is not None]
    problem = problem.replace(
        objective=objective,
        inequalities=[_residuals(*part, False) for part in parts if np.any(part[1] != part[2])],
        equalities=[_residuals(*part, True) for part in parts if np.any(part[1] == part[2])],
    )
    return problem, int(not isinstance(fun, Host))
