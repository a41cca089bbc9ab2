"""The loop for a chunk of runs, as a jitted function in the form that suits the devices."""

import collections
import functools
import threading
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jax_meabc import backend
from jax_meabc.colony import Colony
from jax_meabc.model.inspection import suits_one_kernel
from jax_meabc.pytree import PyTree
from jax_meabc.runtime.plan import Plan
from jax_meabc.solver.job import Job
from jax_meabc.solver.loop import advance, one_by_one, summarise
from jax_meabc.solver.result import Result

KEPT_PROGRAMS = 16

_programs: collections.OrderedDict[Any, Any] = collections.OrderedDict()
_lock = threading.Lock()


def _chunk_function(plan: Plan, one_kernel: bool) -> Callable[..., Result]:
    accelerator = plan.vectorized and plan.devices[0].platform != "cpu"

    @backend.form(accelerator)
    def advance_chunk(job: Job, args: PyTree, states: Colony, cycles: Array) -> Result:
        def one(args: PyTree, state: Colony) -> Result:
            own = job.with_args(args)
            return summarise(own, advance(own, state, cycles))

        return (jax.vmap if plan.vectorized else one_by_one)(one)(args, states)

    chunk = backend.as_one_kernel(advance_chunk) if one_kernel else advance_chunk
    if len(plan.devices) == 1:
        return chunk
    whole, by_run = jax.P(), jax.P("runs")
    specs = (whole, by_run, by_run, whole)
    return jax.shard_map(chunk, mesh=plan.mesh, in_specs=specs, out_specs=by_run, check_vma=False)


def _jitted(plan: Plan, job: Job, *inputs: PyTree) -> Any:
    whole, by_run = plan.sharding(by_run=False), plan.sharding(by_run=True)
    jit = functools.partial(jax.jit)
    if whole is not None:
        jit = functools.partial(
            jax.jit, in_shardings=(whole, by_run, by_run, whole), out_shardings=by_run
        )
    in_turn = plan.devices[0].platform == "cpu" and not plan.vectorized and whole is not None
    if in_turn and not jax.config.jax_disable_jit and suits_one_kernel(job.problem):
        function = jit(_chunk_function(plan, True), compiler_options=backend.one_kernel_options())
        try:
            function.lower(job, *inputs).compile()
        except jax.errors.JaxRuntimeError:  # XLA has the last word
            return jit(_chunk_function(plan, False))
        return function
    return jit(_chunk_function(plan, False))


def program(plan: Plan, job: Job, *inputs: PyTree) -> Any:
    """The jitted loop for such inputs. Only the latest few are kept, to bound memory."""
    leaves, structure = jax.tree.flatten((job, inputs))
    key = (plan, structure, tuple(map(jax.typeof, leaves)), jax.config.jax_disable_jit)
    with _lock:
        found = _programs.pop(key, None)
    found = found or _jitted(plan, job, *inputs)
    with _lock:
        _programs[key] = found
        while len(_programs) > KEPT_PROGRAMS:
            _programs.popitem(last=False)
    return found
