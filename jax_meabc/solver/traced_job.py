"""A job that stands for what the user's code does now, so that no cache can give a stale answer."""

import jax

from jax_meabc import draws
from jax_meabc.colony import Colony
from jax_meabc.phases.phase import Phase, parts
from jax_meabc.pytree import plain_types, replace
from jax_meabc.searches.roles import uses_autodiff
from jax_meabc.searches.traits import traits_within
from jax_meabc.solver import rounds
from jax_meabc.solver.initialization import trace_init
from jax_meabc.solver.job import Job
from jax_meabc.tracing.keys import jaxpr_key
from jax_meabc.tracing.snapshot import snapshot
from jax_meabc.tracing.traced_problem import trace_problem

FIXED_PACKAGES = ("jax_meabc.", "optax.")  # their code does not change while a process runs


def trace_job(job: Job) -> Job:
    """Return the job with its functions, and any phases of the user's own, traced afresh."""
    phases = job.algorithm.phases
    own = [index for index, phase in enumerate(phases) if _holds_user_code(phase)]
    # A phase of the user's may differentiate without saying so.
    differentiates = bool(own) or any(traits.differentiates for traits in traits_within(phases))
    differentiates |= uses_autodiff(phases)
    job = replace(job, problem=trace_problem(job.problem, differentiates))
    if not own:
        return job

    def apply_own_phases(job: Job, colony: Colony) -> list[Colony]:
        if (search := job.algorithm.search) is not None:  # the problem may have no objective
            return [rounds.finish_block(colony, search, job.task)]
        keys = draws.cycle_keys(colony.key, colony.nit, len(phases))
        return [job.algorithm.phases[index](colony, keys[index], job.task) for index in own]

    init_jaxpr, shapes = trace_init(job)
    phases_jaxpr = jax.make_jaxpr(apply_own_phases)(plain_types(job), shapes)
    return replace(
        job, own_phases=tuple(jaxpr_key(snapshot(each)) for each in (init_jaxpr, phases_jaxpr))
    )


def _holds_user_code(phase: Phase) -> bool:
    modules = (str(getattr(part, "__module__", "")) for part in parts(phase))
    return any(not module.startswith(FIXED_PACKAGES) for module in modules)
