"""Advance one run of a problem with `host` functions, so that no paid evaluation is lost.

An algorithm with rounds is driven from Python, which calls the functions itself. Any other
calls back from its compiled loop.
"""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_meabc import backend
from jax_meabc.colony import Colony
from jax_meabc.model.host import Request
from jax_meabc.phases.rounds import width_for
from jax_meabc.pytree import PyTree, plain_types, replace
from jax_meabc.runtime.desk import Desk
from jax_meabc.runtime.packing import Packing
from jax_meabc.runtime.plan import Plan
from jax_meabc.runtime.program import SLICE_SECONDS, Advance, fastest, kept
from jax_meabc.solver import history, rounds
from jax_meabc.solver.job import Job
from jax_meabc.solver.loop import room, started, summarise
from jax_meabc.solver.result import Result

BEGIN = -1  # in place of the count of points to absorb

_summary = jax.jit(summarise)


def _first(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[0], tree)


def _reported(job: Job, shown: Colony, stored: Colony) -> Result:
    result = replace(jax.device_get(_summary(job, shown)), state=stored)
    return jax.tree.map(lambda leaf: np.asarray(leaf)[None], result)


def _salvaged(job: Job, sound: Colony, spoilt: Colony, unrecorded: int) -> Result:
    """The last sound state, with the best point of one that was also fed NaN for unpaid points."""
    stored = replace(sound, best=spoilt.best)
    shown = stored if sound.nfev else replace(spoilt, nit=sound.nit, stalled=sound.stalled)
    nfev = np.minimum(sound.nfev + unrecorded, sound.budget - 1).astype(np.int32)
    result = _reported(job, replace(shown, nfev=np.minimum(nfev, 1)), stored)  # so, still running
    return replace(result, nfev=nfev[None])


def with_callbacks(advance: Advance, job: Job, desk: Desk, attended: bool) -> Advance:
    """`advance`, made safe against an end in the middle of a slice."""
    counted = next(iter(desk.callers.values()))

    def safely(args: PyTree, states: Colony, cycles: Any) -> Result:
        def call() -> Result:
            return jax.device_get(advance(args, states, cycles))

        before = counted.paid
        result = desk.attend(call) if attended else call()
        if not desk.is_spoilt:
            return result
        own = job.with_args(_first(args))
        return _salvaged(own, *_first((states, result.state)), counted.paid - before)

    return safely


def _round_function(structure: Any, packing: Packing) -> Callable[..., PyTree]:
    """Absorb the first `count` of the waiting points, and say which wait next."""

    @backend.form(accelerator=False)
    def one_round(leaves: list[Any], state: list[Array], sent: Any, count: Array) -> PyTree:
        job, colony = structure.unflatten(leaves), packing.unpack(state)
        task, search = job.task, job.algorithm.search

        def absorbed(colony: Colony) -> Colony:
            x = rounds.waiting(colony.memory["pending"], task)
            outputs = task.measure(x, rounds.noise_keys(colony, task), sent=sent)
            live = rounds.live_rows(colony, task, count)
            return history.recorded(rounds.told(colony, outputs, live, search, task))

        colony = lax.cond(count == BEGIN, lambda blank: started(job, blank), absorbed, colony)
        points = task.box.unflatten(rounds.waiting(colony.memory["pending"], task))
        live = rounds.live_rows(colony, task, room(job, colony))
        request = task.request(points, rounds.noise_keys(colony, task), live)
        return (
            packing.pack(colony),
            points,
            request.noise,
            jnp.append(live.astype(jnp.int32), colony.nit),
        )

    return one_round


def by_rounds(plan: Plan, job: Job, desk: Desk, args: PyTree, states: Colony) -> Advance:
    """The program holds no callback, so JAX's persistent cache can keep it."""
    like, problem = plain_types(_first(states)), job.problem
    packing, width = Packing(like), width_for(job.algorithm.width, problem.dim)
    leaves, structure = jax.tree.flatten(job.with_args(_first(args)))
    nothing = {p: np.zeros((width, c.digest.size), problem.dtype) for p, c in desk.callers.items()}
    inputs = (leaves, packing.pack(_first(states)), nothing, np.int32(BEGIN))
    sharding, tolerance = plan.sharding(by_run=False), np.asarray(problem.tolerance)

    def make() -> Any:
        function = _round_function(structure, packing)
        small = plan.devices[0].platform == "cpu" and not job.jax_functions
        return fastest(function, inputs, small, in_shardings=sharding, out_shardings=sharding)

    one_round = kept(("rounds", plan, structure), (like, inputs), make).lower(*inputs).compile()

    def advance(args: PyTree, states: Colony, cycles: Any) -> Result:
        own, end = job.with_args(_first(args)), time.monotonic() + SLICE_SECONDS
        shared = () if own.problem.args is None else (jax.device_get(own.problem.args),)
        leaves, first = plan.place(jax.tree.leaves(own), by_run=False), states.nit[0]
        state, sent, count = packing.pack(_first(states)), nothing, BEGIN

        def fetched(state: list[Array]) -> Colony:
            return packing.unpack([np.asarray(vector) for vector in state])

        while True:
            state, points, noise, flags = one_round(leaves, state, sent, np.int32(count))
            flags = np.asarray(flags)
            live, is_late = flags[:-1] > 0, count != BEGIN and time.monotonic() > end
            if flags[-1] - first >= cycles or is_late or not live.any():
                return _reported(own, colony := fetched(state), colony)
            points, sent, missing = jax.tree.map(np.asarray, points), {}, False
            for place, caller in desk.callers.items():
                words = None if noise is None or place else np.asarray(noise)
                request = Request(points, shared, words, live, tolerance)
                sent[place], owed = caller.blank(request)
                caller.fill(sent[place], owed, request)
                missing = missing | owed
            count = np.count_nonzero(live)
            if np.any(missing):
                break
        desk.is_spoilt = True
        counts = [np.count_nonzero(live[: np.argmax(missing)]), count]
        sound, spoilt = (fetched(one_round(leaves, state, sent, np.int32(n))[0]) for n in counts)
        return _salvaged(own, sound, spoilt, count - counts[0] - np.count_nonzero(missing))

    return advance
