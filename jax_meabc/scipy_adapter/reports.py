"""Results in SciPy's form, for the caller and for a callback."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import numpy as np

from jax_meabc.runtime import ResultBuffer
from jax_meabc.scipy_adapter.arguments import get_parameter_names
from jax_meabc.scipy_adapter.constraints import RangeConstraint
from jax_meabc.scipy_adapter.problem import UNDEFINED_VALUE
from jax_meabc.solver.result import Result

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult


class StoppedError(Exception):
    """The callback has asked to stop."""


def _call_callback(callback: Callable[..., object], result: "OptimizeResult") -> bool:
    """Call `callback` in whichever of SciPy's forms it takes, and return whether to stop."""
    names = get_parameter_names(callback)
    try:
        if names == ["intermediate_result"]:
            return bool(callback(intermediate_result=result))
        return bool(callback(result) if len(names) == 1 else callback(result.x, result.convergence))
    except StopIteration:
        return True


def _rank_population(result: Result) -> tuple[np.ndarray, np.ndarray]:
    """Return the sources and their values, best first, as SciPy's population and energies.

    As in SciPy, an infeasible member has infinite energy, and member 0 is the solution.
    """
    assert result.state is not None
    sources = result.state.sources
    energies = np.array(sources.value)
    if sources.violation is not None:
        energies[np.asarray(sources.violation) > 0] = np.inf
    order = np.argsort(energies, kind="stable")
    population = np.array(sources.x)[order]
    energies = energies[order]
    population[0] = result.x
    energies[0] = np.inf if result.violation > 0 else float(result.fun)
    return population, energies


class Reporter:
    """Follows one run: it calls the callback, prints for `disp`, and counts the objective's calls.

    Args:
        constraints: Those whose violations a result lists.
        budget: The run's `max_evals`, of which `convergence` is the fraction spent.
        callback, disp: As for `minimize`.
    """

    def __init__(
        self,
        constraints: list[RangeConstraint],
        budget: int,
        callback: Callable[..., object] | None,
        disp: bool,
    ) -> None:
        self._constraints = constraints
        self._budget = budget
        self._callback = callback
        self._disp = disp
        self._last_reported_cycle = 0
        self._num_host_calls = 0  # stays 0 for a compiled objective

    def convert(self, result: Result) -> "OptimizeResult":
        """Return a result with the fields that `differential_evolution` gives."""
        from scipy.optimize import OptimizeResult  # here, because it is slow to import

        result = jax.device_get(result)
        x = np.array(result.x)
        fun = float(result.fun)
        violations = [constraint.compute_violation(x) for constraint in self._constraints]
        max_violation = float(np.max(np.concatenate([[0.0], *violations])))
        population, energies = _rank_population(result)
        report = OptimizeResult(
            x=x,
            fun=np.inf if fun == UNDEFINED_VALUE else fun,
            nfev=self._num_host_calls or int(result.nfev),
            nit=int(result.nit),
            success=bool(result.success),
            status=int(result.status),
            message=result.message,
            constr_violation=max_violation,
            maxcv=max_violation,
            population=population,
            population_energies=energies,
        )
        if violations:  # as in SciPy
            report.constr = violations
        return report

    def __call__(self, buffer: ResultBuffer) -> None:
        """Report the run if it has made a cycle since the last call. Raise if it is to stop."""
        self._num_host_calls = buffer.paid
        if not (self._callback or self._disp) or buffer.rows.nit[0] == self._last_reported_cycle:
            return
        latest = self.convert(buffer.rows[0])
        latest.convergence = int(buffer.rows.nfev[0]) / self._budget
        self._last_reported_cycle = latest.nit
        if self._disp:
            print(f"minimize step {latest.nit}: f(x)= {latest.fun}")
        if self._callback and _call_callback(self._callback, latest):
            raise StoppedError
