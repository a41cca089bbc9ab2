"""A `Problem` from the objects that `scipy.optimize` users write."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jax_meabc.model.host import Host
from jax_meabc.model.problem import Function, Problem
from jax_meabc.runtime.hosting import host
from jax_meabc.scipy_adapter.constraints import TOLERANCE, Limit, limits_of
from jax_meabc.scipy_adapter.functions import runnable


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


def from_scipy(
    fun: Callable[..., Any],
    bounds: Any,
    args: Any,
    integrality: Any,
    constraints: Any,
    target: float | None,
    tolerance: float | None,
) -> tuple[Problem, list[Limit], int]:
    """The problem, its constraints, and the number of calls of `fun` that it took to make it."""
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
        objective = runnable((lambda x: fun(x, *args)) if args else fun, like)

    limits = limits_of(constraints, like)
    samples = lower + np.random.default_rng(0).random((5, len(lower))) * (upper - lower)
    samples = samples if steps is None else np.where(steps > 0, np.round(samples), samples)
    problem = problem.replace(
        objective=objective,
        inequalities=[fn for limit in limits for fn in limit.inequalities()],
        equalities=[fn for limit in limits for fn in limit.equalities(samples, tolerance)],
        tolerance=TOLERANCE if tolerance is None else tolerance,
    )
    return problem, limits, int(not isinstance(fun, Host))
