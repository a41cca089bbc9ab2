"""The program in which one CPU takes a chunk of runs in turn. A single run uses it too.

The number of runs is an input, so one compilation serves every size of batch. The states travel
packed, a row for each run: a loop over a hundred separate arrays is slow to compile and to call.
"""

import functools
from collections.abc import Hashable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_meabc import backend
from jax_meabc.colony import Colony
from jax_meabc.evaluation.points import take
from jax_meabc.pytree import PyTree, replace
from jax_meabc.runtime.caches import executable_codec, load_or_make
from jax_meabc.runtime.packing import Packing, Vector
from jax_meabc.runtime.plan import Plan
from jax_meabc.runtime.program import Advance, CycleCount, SpeedEstimate, compile_program, programs
from jax_meabc.solver.job import Job
from jax_meabc.solver.loop import advance
from jax_meabc.solver.result import Result
from jax_meabc.solver.summary import summarise
from jax_meabc.tracing.inspection import suits_one_kernel

PackedResults = tuple[list[Vector], Result]  # the states, and the results without them


def sequential_program(
    plan: Plan, job: Job, args: PyTree, states: Colony
) -> tuple[Advance, SpeedEstimate]:
    """Return the function that advances such a chunk, and its speed as last measured.

    `args` has `plan.width` rows, but `states` may have fewer. The results are in NumPy.
    """
    state = jax.tree.map(lambda leaf: leaf[0], states)

    def make(key: Hashable) -> tuple[PyTree, Packing, SpeedEstimate]:
        packing = Packing(state)
        inputs = (job, args, packing.pack_rows(states, plan.width), np.int32(0), np.int32(0))
        compile_anew = functools.partial(
            compile_program,
            functools.partial(_advance_in_turn, packing),
            inputs,
            in_shardings=plan.sharding(by_run=False),
            out_shardings=plan.sharding(by_run=False),
        )
        program = load_or_make(
            key,
            lambda: compile_anew(as_one_kernel=suits_one_kernel(job.problem)),
            executable_codec(inputs, plan.devices),
        )
        return program, packing, SpeedEstimate.on_cpu(program)

    program, packing, speed = programs.get_or_make(("in turn", plan), (job, args, state), make)

    def advance_chunk(args: PyTree, states: Colony, cycles: CycleCount) -> Result:
        count = len(states.nfev)
        outputs = program(job, args, packing.pack_rows(states, plan.width), np.int32(count), cycles)
        packed, results = jax.tree.map(lambda leaf: np.asarray(leaf)[:count], outputs)
        return replace(results, state=packing.unpack(packed))

    return advance_chunk, speed


@backend.platform_mode(accelerator=False)
def _advance_in_turn(
    packing: Packing, job: Job, args: PyTree, packed: list[Vector], count: Array, cycles: Array
) -> PackedResults:
    """Advance the first `count` runs, and overwrite their rows."""

    def read_run(index: Array, packed: list[Vector]) -> tuple[Job, Colony]:
        run_args, vectors = jax.tree.map(lambda rows: take(rows, index), (args, packed))
        return job.with_args(run_args), packing.unpack(vectors)

    def summarise_apart(run_job: Job, colony: Colony) -> Result:
        return replace(summarise(run_job, colony), state=None)

    def advance_run(index: Array, rows: PackedResults) -> PackedResults:
        run_job, colony = read_run(index, rows[0])
        colony = advance(run_job, colony, cycles)
        row = (packing.pack(colony), summarise_apart(run_job, colony))
        return jax.tree.map(
            lambda old, new: lax.dynamic_update_index_in_dim(old, new, index, 0), rows, row
        )

    first = jnp.int32(0)
    result_types = jax.eval_shape(lambda: summarise_apart(*read_run(first, packed)))
    width = len(packed[0])
    results = jax.tree.map(lambda like: jnp.zeros((width, *like.shape), like.dtype), result_types)
    return lax.fori_loop(first, count, advance_run, (packed, results))
