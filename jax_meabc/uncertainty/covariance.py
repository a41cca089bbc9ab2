"""`covariance`: error bars for a least-squares fit, or for a batch of them."""

import math
import operator
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_meabc.backend import as_host_arrays, is_staging
from jax_meabc.model.problem import Problem, checked_args
from jax_meabc.pytree import (
    PyTree,
    is_traced,
    merge_batch_axes,
    plain_types,
    replace,
    split_batch_axes,
)
from jax_meabc.solver.result import Result
from jax_meabc.tracing.traced_problem import calls_host, constraints, trace_problem
from jax_meabc.uncertainty.host_objective import estimate_on_host
from jax_meabc.uncertainty.jax_objective import Fitted, estimate_in_jax
from jax_meabc.uncertainty.passes import estimate_rows


def covariance(
    result: Result, problem: Problem, *, absolute_sigma: bool = False, args: PyTree = None
) -> Array:
    """Return the covariance matrix of a fit's flat variables, as SciPy's `curve_fit` gives it.

    A variable that the data do not determine has an infinite row and column. The matrix is NaN if
    `result` is not a fit to these data, or is found to be over one standard error from a minimum.
    Discrete and fixed variables count as known. Active bounds and constraints do not narrow it.

    Args:
        result: Of one run, or of a batch.
        problem: The least-squares problem that gave `result`.
        absolute_sigma: The residuals are already divided by their true standard deviations.
        args: For a batch, the `args` of each run.

    >>> from jax_meabc import run
    >>> mean = Problem(lambda m: m - jnp.array([1.0, 2.0, 6.0]), -9, 9, least_squares=True)
    >>> print(np.round(covariance(run(0, mean, max_evals=200), mean), 3))  # 7 / 3
    [[2.333]]
    """
    if not problem.least_squares or problem.noisy or problem.objective is None:
        raise ValueError("covariance needs an objective with least_squares=True, and no noise")
    batch_shape = np.shape(result.fun)
    args = checked_args(args)
    constrained = bool(constraints(problem))
    problem = replace(problem, inequalities=None, equalities=None)
    if args is not None and not batch_shape:
        problem = replace(problem, args=args)
        args = None

    inputs = (result.x, result.fun, args)
    arrays = jax.tree.map(jnp.asarray, inputs) if is_traced(inputs) else as_host_arrays(inputs)
    rows = merge_batch_axes(arrays, batch_shape)

    def read_fit(index: int) -> tuple[Problem, PyTree, Array]:
        point, fun, own_args = jax.tree.map(operator.itemgetter(index), rows)
        return problem if args is None else replace(problem, args=own_args), point, fun

    traced = trace_problem(read_fit(0)[0], differentiated=True)
    if not calls_host(traced.objective):
        fitted = Fitted(traced, bool(absolute_sigma), constrained)
        estimate = estimate_rows(estimate_in_jax, fitted, rows, _jacobian_size(traced))
    elif is_traced(problem, rows) or is_staging():
        raise TypeError(
            "the covariance of a host function needs Python; call it outside jit and vmap, on the "
            "whole batch"
        )
    else:
        each = [
            estimate_on_host(*read_fit(index), bool(absolute_sigma), constrained)
            for index in range(math.prod(batch_shape))
        ]
        estimate = jax.tree.map(lambda *leaves: np.stack(leaves), *each)
    if not is_traced(estimate) and np.any(estimate.is_out_of_range):
        warnings.warn(
            f"a variance underflows or overflows {problem.dtype}, and is given as NaN; change the "
            'units of its variable, or use 64-bit mode: jax.config.update("jax_enable_x64", True)',
            stacklevel=2,
        )
    # One is usual, at the origin. More are as likely to be padding that was weighted too early.
    if not (is_traced(estimate) or absolute_sigma) and (most := np.max(estimate.num_constant)) > 1:
        warnings.warn(
            f"{most} residuals are differences of 0 and 0 whatever the variables, and count as "
            "points. If they have a weight of 0, the errors are too small; write w * (f - y), and "
            "not w * f - w * y",
            RuntimeWarning,
            stacklevel=2,
        )
    return jnp.asarray(split_batch_axes(estimate.matrix, batch_shape))


def _jacobian_size(problem: Problem) -> int:
    args = () if problem.args is None else plain_types((problem.args,))
    output = jax.eval_shape(lambda *given: problem.objective(*given), problem._point, *args)
    return problem.dim * sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(output))
