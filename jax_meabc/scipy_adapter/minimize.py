"""`minimize`, for people who come from `scipy.optimize.differential_evolution`."""

import inspect
import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jax_meabc.algorithms import Algorithm, meabc_plus
from jax_meabc.api import resume, run
from jax_meabc.scipy_adapter.constraints import Limit, largest_excess
from jax_meabc.scipy_adapter.problem import from_scipy
from jax_meabc.solver.cycle import DEFAULT_BUDGET
from jax_meabc.solver.result import Result, Status

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

PATIENCE_PER_VARIABLE, LEAST_PATIENCE = 100, 500  # cycles


def _seed(rng: Any, seed: Any) -> Any:
    if rng is not None and seed is not None:
        raise TypeError("pass rng or seed, not both")
    source = seed if rng is None else rng
    if isinstance(source, jax.Array | int | np.integer):
        return source
    if isinstance(source, np.random.RandomState):
        return int(source.randint(2**31))
    return int(np.random.default_rng(source).integers(2**63))


def _as_scipy(result: Result, limits: list[Limit], **changes: Any) -> "OptimizeResult":
    from scipy.optimize import OptimizeResult  # here, because it is slow to import

    fields = {
        "x": np.array(result.x),
        "fun": float(result.fun),
        "nfev": int(result.nfev),
        "nit": int(result.nit),
        "success": bool(result.success),
        "status": int(result.status),
        "message": result.message,
        "constr_violation": largest_excess(limits, np.array(result.x)),
    }
    return OptimizeResult(fields | changes)


def _asks_to_stop(callback: Callable[..., Any], result: "OptimizeResult", spent: float) -> bool:
    """Call `callback` in whichever of SciPy's two forms it takes."""
    try:
        names = list(inspect.signature(callback).parameters)
    except ValueError:  # some built-ins
        names = []
    try:
        if names == ["intermediate_result"]:
            return bool(callback(intermediate_result=result))
        return bool(callback(result) if len(names) == 1 else callback(result.x, spent))
    except StopIteration:
        return True


def minimize(
    fun: Callable[..., Any],
    bounds: Any,
    args: Sequence[Any] = (),
    *,
    x0: Any = None,
    rng: Any = None,
    seed: Any = None,
    integrality: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    algorithm: Algorithm | None = None,
    max_evals: int = DEFAULT_BUDGET,
    target: float | None = None,
    patience: int | None = None,
    tolerance: float | None = None,
    **unsupported: Any,
) -> "OptimizeResult":
    """Minimise `fun(x, *args)`, a JAX or a NumPy function, in float64, with `meabc_plus`.

    Args:
        bounds: (low, high) pairs, or a `scipy.optimize.Bounds`.
        rng, seed: A seed, a NumPy generator or a JAX key. By default each call differs.
        integrality: True for each variable that must be an integer.
        constraints: `LinearConstraint`, `NonlinearConstraint` or `Bounds` objects.
        callback: Called after each cycle as `callback(intermediate_result)`, or as
            `callback(x, share_of_budget_spent)`. True or `StopIteration` ends the run.
        patience: By default 100 cycles for each variable, and at least 500.
        tolerance: How far from its level an equality may be. By default a millionth of its
            range over the box, and at most 1e-4.
        algorithm, max_evals, target, x0: As for `run` and `Problem`.

    >>> result = minimize(lambda x: (x[0] - 2.4) ** 2, [(0, 5)], integrality=[True], rng=0)
    >>> result.x
    array([2.])
    """
    if unsupported:
        raise TypeError(
            f"minimize does not support {', '.join(sorted(unsupported))}; limit the effort with "
            "max_evals, target or patience, and set the search up with algorithm"
        )
    algorithm = meabc_plus() if algorithm is None else algorithm
    with jax.enable_x64(True):
        problem, limits, probes = from_scipy(
            fun, bounds, args, integrality, constraints, target, tolerance
        )
        if patience is None:
            patience = max(LEAST_PATIENCE, PATIENCE_PER_VARIABLE * problem.dim)
        key, budget = _seed(rng, seed), max_evals - probes
        if callback is None:
            result = run(key, problem, algorithm, max_evals=budget, x0=x0, patience=patience)
            return _as_scipy(result, limits, nfev=int(result.nfev) + probes)

        # A budget that leaves room for exactly one more cycle pauses the run after it.
        first = min(budget, algorithm.sources)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "max_evals = ")
            result = run(key, problem, algorithm, max_evals=first, x0=x0, patience=patience)
        latest = _as_scipy(result, limits, nfev=int(result.nfev) + probes)
        while result.status not in (Status.TARGET, Status.PATIENCE, Status.UNBOUNDED):
            if (room := int(result.nfev) + algorithm.cost) > budget or result.state is None:
                break
            result = resume(result.state, problem, algorithm, max_evals=room, patience=patience)
            if result.nit == latest.nit:
                break
            latest = _as_scipy(result, limits, nfev=int(result.nfev) + probes)
            if _asks_to_stop(callback, latest, latest.nfev / max_evals):
                stop = {"success": False, "status": int(Status.RUNNING)}
                latest.update(stop, message="the callback asked to stop")
                break
        return latest
