"""`minimize`, for people who come from `scipy.optimize.differential_evolution`."""

from collections.abc import Callable, Collection
from typing import TYPE_CHECKING

import jax
import numpy as np
from numpy.typing import ArrayLike

from jax_meabc import checks
from jax_meabc.algorithms import Algorithm, meabc_plus
from jax_meabc.api import solve
from jax_meabc.model.problem import Function
from jax_meabc.pytree import as_numpy
from jax_meabc.runtime import Options, return_or_raise
from jax_meabc.scipy_adapter import options
from jax_meabc.scipy_adapter.arguments import accept_scipy_calls
from jax_meabc.scipy_adapter.constraints import SciPyConstraint, convert_constraints
from jax_meabc.scipy_adapter.functions import Workers, build_objective
from jax_meabc.scipy_adapter.problem import SciPyBounds, build_problem, build_space
from jax_meabc.scipy_adapter.reports import Reporter, StoppedError
from jax_meabc.solver import keys
from jax_meabc.solver.job import DEFAULT_BUDGET, Job
from jax_meabc.solver.result import Status

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

# The default patience, in cycles. SciPy has no such option.
PATIENCE_PER_VARIABLE = 100
MIN_PATIENCE = 500
# Only rounding, ε^(2/3). With SciPy's 0.01, a constant added to `fun` would change the answer.
DEFAULT_TOL = float(np.finfo(float).eps) ** (2 / 3)


@accept_scipy_calls
def minimize(
    fun: Function,
    bounds: SciPyBounds,
    args: object = (),
    *,
    x0: ArrayLike | None = None,
    rng: options.RandomSource = None,
    seed: options.RandomSource = None,
    integrality: ArrayLike | None = None,
    constraints: SciPyConstraint | Collection[SciPyConstraint] = (),
    callback: Callable[..., object] | None = None,
    maxiter: int | None = None,
    popsize: int | None = None,
    tol: float | None = None,
    atol: float | None = None,
    polish: bool | Callable[..., object] = True,
    disp: bool = False,
    init: options.Init = None,
    workers: Workers = 1,
    vectorized: bool = False,
    updating: str = "deferred",
    algorithm: Algorithm | None = None,
    max_evals: int | None = None,
    target: float | None = None,
    patience: int | None = None,
    tolerance: float | None = None,
    **others: object,
) -> "OptimizeResult":
    """Minimise `fun(x, *args)`, a JAX or a NumPy function, in float64, with `meabc_plus`.

    It ends when independent restarts agree on the best value. That is a heuristic, which
    `max_evals`, `patience` or `target` replaces. docs/scipy.md explains SciPy's options.
    They may come in `differential_evolution`'s order, and `fun` may be called `func`.

    Args:
        bounds: (low, high) pairs, or a `scipy.optimize.Bounds`. With `x0`, one may be None.
        rng, seed: A seed, a NumPy generator or a JAX key. By default a seed is drawn from
            NumPy's global generator, so that `np.random.seed` makes the call repeatable.
        callback: Called after each cycle as `callback(intermediate_result)`, or as
            `callback(x, fraction_of_budget_spent)`. True or `StopIteration` ends the run.
        tol, atol: Restarts agree within atol + tol · |best value|. By default they must agree
            but for rounding, so that a constant added to `fun` has no effect.
        patience: By default 100 cycles for each variable, and at least 500.
        tolerance: How far from its right-hand side an equality may be. By default a millionth of
            its range over the box, and at most 1e-4.
        algorithm, max_evals, target, x0: As for `run` and `Problem`.

    >>> result = minimize(lambda x: (x[0] - 2.4) ** 2, [(0, 5)], integrality=[True], rng=0)
    >>> result.x
    array([2.])
    """
    options.check_unused(others, polish, updating)
    with jax.enable_x64(True):
        space = build_space(bounds, x0, integrality, target)
        key = keys.root(options.resolve_seed(rng, seed))

        # The population and the budget.
        members = options.count_members(space, popsize, init)
        algorithm = algorithm or meabc_plus()
        if popsize is not None or (init is not None and np.ndim(init)):
            algorithm = algorithm.replace(sources=min(members, checks.MAX_SOURCES))
        budget = DEFAULT_BUDGET if max_evals is None else checks.size("max_evals", max_evals, 1)
        if maxiter is not None:
            generations = checks.size("maxiter", maxiter, 0) + 1  # the first population counts too
            maxiter_budget = min(generations * members, checks.MAX_EVALS)
            budget = maxiter_budget if max_evals is None else min(maxiter_budget, budget)
            algorithm = algorithm.replace(sources=min(algorithm.sources, maxiter_budget))
        options.check_population_size(space, init, algorithm.sources)
        generator = np.random.default_rng(as_numpy(key))
        starts = options.draw_starts(space, init, x0, algorithm.sources, generator)

        # The problem, and when to stop.
        range_constraints = convert_constraints(constraints, starts[0], vectorized and workers == 1)
        objective = build_objective(fun, args, starts[0], workers, vectorized)
        problem = build_problem(space, objective, range_constraints, tolerance)
        has_stopping_rule = any(rule is not None for rule in (max_evals, patience, target))
        if patience is None:
            patience = max(MIN_PATIENCE, PATIENCE_PER_VARIABLE * space.dim)
        job = Job.of(problem, algorithm, patience)
        wants_agreement = tol is not None or atol is not None or not has_stopping_rule
        if wants_agreement and algorithm.search is not None:
            relative = checks.real("tol", DEFAULT_TOL if tol is None else tol, 0)
            job = job.until_agreed(relative, checks.real("atol", atol or 0, 0))

        reporter = Reporter(range_constraints, budget, callback, disp)
        run_options = Options(watcher=reporter, cycles=1 if callback or disp else checks.MAX_EVALS)
        found, error = solve(job, key, None, starts, budget, 0, run_options)
        if error is not None and not isinstance(error, StoppedError):
            return_or_raise(found, error)
        result = reporter.convert(found)
        if error is not None:
            result.update(
                success=False, status=int(Status.RUNNING), message="the callback asked to stop"
            )
    if maxiter is not None:  # count generations, and fail at their end, as SciPy does
        result.nit = max((result.nfev - 1) // members, 0)
        if result.status == Status.BUDGET and budget == maxiter_budget:
            result.update(success=False, message="Maximum number of iterations has been exceeded.")
    return result
