"""A whole run as one JAX operation, for use inside the caller's own transformations."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from jax_meabc.colony import Colony
from jax_meabc.model.checks import MAX_EVALS
from jax_meabc.model.inspection import evaluation
from jax_meabc.pytree import PyTree, is_traced, replace
from jax_meabc.solver.job import Job
from jax_meabc.solver.loop import advance, one_by_one, summarise
from jax_meabc.solver.result import Result
from jax_meabc.transforms.closures import opened, plainly_typed, varies, varying_like
from jax_meabc.transforms.derivatives import differentiable

FUNCTIONS = ("objective", "inequalities", "equalities")


def is_being_traced(job: Job, *inputs: PyTree) -> bool:
    """Whether the call is part of a JAX transformation, if only through a closure."""
    staged = is_traced(job, inputs) or is_traced(jax.device_put(0))
    return staged or is_traced(evaluation(job.problem).consts)


def _in_turn_when_mapped(solve: Callable[[PyTree], PyTree]) -> Callable[[PyTree], PyTree]:
    """`solve`, except that `vmap` runs it once for each row."""
    wrapped = jax.custom_batching.custom_vmap(solve)

    @wrapped.def_vmap
    def _(size: int, batched: list[PyTree], inputs: PyTree) -> tuple[PyTree, PyTree]:
        def one(row: PyTree) -> PyTree:
            return wrapped(jax.tree.map(lambda m, all_, r: r if m else all_, mapped, inputs, row))

        (mapped,) = batched
        rows = jax.tree.map(lambda m, leaf: leaf if m else None, mapped, inputs)
        outputs = one_by_one(one)(rows)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return wrapped


def _finish(job: Job, state: Colony, blocked: bool) -> Result:
    def finish(job: Job, state: Colony) -> Result:
        return summarise(job, advance(job, state, jnp.int32(MAX_EVALS), blocked=blocked))

    if varies(evaluation(job.problem).consts):
        functions = {name: getattr(job.problem, name) for name in FUNCTIONS}
        job = replace(job, problem=replace(job.problem, **jax.tree.map(plainly_typed, functions)))
    pure, captured = opened(finish, job, state)

    def solve(inputs: PyTree) -> Result:
        return varying_like(inputs, pure(*inputs))

    inputs = lax.stop_gradient((captured, job, state))
    return solve(inputs) if blocked else _in_turn_when_mapped(solve)(inputs)


@jax.jit
def finish(job: Job, state: Colony) -> Result:
    """Run to the end. Under `vmap`, a CPU takes the runs in turn and an accelerator at once."""
    if job.on_host:  # a true batch would call Python for runs that have ended
        result = _finish(job, state, blocked=False)
    else:
        result = lax.platform_dependent(
            cpu=lambda: _finish(job, state, blocked=False),
            default=lambda: _finish(job, state, blocked=True),
        )
    return differentiable(job, result)
