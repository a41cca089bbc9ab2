"""One cycle of any algorithm."""

import jax.numpy as jnp
from jax import Array, lax

from jax_meabc import backend, draws
from jax_meabc.algorithms import Algorithm
from jax_meabc.checks import MAX_EVALS
from jax_meabc.colony import Colony
from jax_meabc.evaluation.points import better
from jax_meabc.evaluation.slack import tighten_slack
from jax_meabc.evaluation.task import Task
from jax_meabc.phases.phase import run_all
from jax_meabc.pytree import replace
from jax_meabc.searches.search import RoundPhase
from jax_meabc.solver import rounds


def cycle(colony: Colony, task: Task, algorithm: Algorithm) -> Colony:
    """Apply each phase once, or run a cycle's rounds, and update the counters."""
    if (search := algorithm.search) is not None:
        return _cycle_of_rounds(colony, task, search)
    phase_keys = draws.cycle_keys(colony.key, colony.nit + 1, len(algorithm.phases))
    after = run_all(algorithm.phases, colony, phase_keys, task)
    has_progressed = better(after.best, colony.best)
    if colony.slack is not None:
        has_progressed |= colony.slack > 0  # the search is not yet aiming at the true feasible set
    stalled = jnp.where(has_progressed, 0, colony.stalled + 1)
    slack = tighten_slack(after.slack, after.sources.violation, task)
    return replace(after, nit=colony.nit + 1, stalled=stalled, slack=slack)


def _cycle_of_rounds(colony: Colony, task: Task, search: RoundPhase) -> Colony:
    def run_round(_: Array, colony: Colony) -> Colony:
        colony = backend.snapshot_scalars(colony, colony.nfev >= 0)
        return rounds.run_round(colony, search, task, jnp.int32(MAX_EVALS))

    colony = backend.writable(colony, colony.nit >= 0)
    return lax.fori_loop(0, rounds.rounds_per_cycle(task), run_round, colony)
