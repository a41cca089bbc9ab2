"""From older formats of checkpoint to the current one.

In format 1, `meabc_plus` and its searches went by cycles, not rounds. In format 2, the descents and
the scheduler had other states.

The arrays here have their stored names, which `storage/names.py` relates to those of the code.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jax_meabc.colony import Colony
from jax_meabc.evaluation.packers import MIN_SKETCH_SIZE
from jax_meabc.pytree import merge_batch_axes, split_batch_axes
from jax_meabc.solver import rounds
from jax_meabc.solver.initialization import init_colony_jit
from jax_meabc.solver.job import Job
from jax_meabc.storage.names import stored_leaves

Arrays = dict[str, np.ndarray]

MEMORY = "memory."
# These are the beginnings of names within `MEMORY`.
CHANGED = ("accounts.", "descent.", "newton.", "pending.", "population.", "strategy.")
DROPPED = (
    *("strategy.scores.", "strategy.seed"),  # a generation of MA-ES that was under way in format 1
    "newton.",  # a descent that was under way in format 2
)
ADDED = (  # each of these takes its initial value
    *("pending.", "hive.", "race.", "answer.", "population.tried"),
    *(f"strategy.{name}" for name in ("sums.", "z", "steps", "strays", "age", "near_best")),
    *("multistart.", "Portfolio.", "DiscreteBees.", "descent.njev"),
)
# These are padded with zeros. A search that has joined a portfolio comes last in it.
GROWN = ("accounts.debt", "accounts.credit", "pending.outputs.residuals")


def upgrade_arrays(arrays: Arrays, job: Job) -> Arrays:
    """Return an older state's arrays with today's names and shapes.

    One of format 1 then still needs `propose_first_blocks`.
    """
    memory = _memory_of(arrays)
    if not any(name.startswith(CHANGED) for name in memory):
        return arrays
    batch_shape = arrays["nfev"].shape
    colony = init_colony_jit(job, np.zeros(2, np.uint32), job.starts(None), np.int32(0))
    fresh = _memory_of(stored_leaves(colony))

    if "strategy.seed" in memory and "strategy.z" in fresh:
        _resize_maes(memory, block_size=len(fresh["strategy.z"]))
    is_old_shade = "population.slot" in memory and "population.tried" not in memory
    if is_old_shade and "population.slot" in fresh:
        _resize_shade(memory, fresh)
    if "hive.cursor" in fresh and "hive.cursor" not in memory:
        memory = {name.replace("bees.", "hive.episode."): array for name, array in memory.items()}
    for name in GROWN:
        if name in memory and name in fresh:
            memory[name] = _pad_last_axis(memory[name], fresh[name].shape[-1])
    for name, initial in fresh.items():
        if name.startswith(ADDED):
            memory.setdefault(name, np.broadcast_to(initial, batch_shape + initial.shape))

    others = {name: array for name, array in arrays.items() if not name.startswith(MEMORY)}
    dropped = [name for name in memory if name.startswith(DROPPED) and name not in fresh]
    return others | {MEMORY + name: array for name, array in memory.items() if name not in dropped}


def upgrade_journals(journals: Arrays, job: Job) -> Arrays:
    """Widen the residuals in the objective's rows to today's sketch."""
    _, packer = job.packers()[0]
    if (rows := journals.get("0.rows")) is None or rows.shape[1] >= packer.size:
        return journals
    objective, constraints = np.split(rows, [1 + MIN_SKETCH_SIZE], axis=1)
    objective = _pad_last_axis(objective, packer.size - constraints.shape[1])
    return journals | {"0.rows": np.concatenate([objective, constraints], axis=1)}


def propose_first_blocks(states: Colony, job: Job) -> Colony:
    """Give each state from `upgrade_arrays` its pending block."""
    if job.algorithm.search is None:
        return states
    batch = states.nfev.shape
    rows = _propose_for_each(job, merge_batch_axes(states, batch))
    return split_batch_axes(jax.device_get(rows), batch)


@jax.jit
def _propose_for_each(job: Job, states: Colony) -> Colony:
    search = job.algorithm.search
    assert search is not None

    def propose(state: Colony) -> Colony:
        block_size = len(rounds.pending_block(state).x)
        number = jnp.maximum(state.nfev, state.size) // block_size + 1  # past the initial sources
        return rounds.propose_block(state, number, search, job.task)

    return jax.lax.map(propose, states)


def _memory_of(arrays: Arrays) -> Arrays:
    return {k.removeprefix(MEMORY): array for k, array in arrays.items() if k.startswith(MEMORY)}


def _resize_maes(memory: Arrays, block_size: int) -> None:
    """Keep the population sizes, counted in blocks of the new size."""
    old_block_size = memory["strategy.scores.value"].shape[-1]
    for name in ("strategy.schedule.blocks", "strategy.schedule.largest"):
        nearest = (memory[name] * old_block_size + block_size // 2) // block_size
        memory[name] = np.maximum(nearest, 1, dtype=np.int32)
    memory["strategy.block"] = np.zeros_like(memory["strategy.block"])


def _resize_shade(memory: Arrays, fresh: Arrays) -> None:
    """Repeat members to fill whole blocks."""
    slot = memory["population.slot"]
    num_members = len(fresh["population.archive"])
    for name in memory:
        if name.startswith(("population.members.", "population.archive")):
            memory[name] = memory[name].take(np.arange(num_members), axis=slot.ndim, mode="wrap")
    memory["population.slot"] = np.where(slot < 0, fresh["population.slot"], slot)


def _pad_last_axis(array: np.ndarray, size: int) -> np.ndarray:
    return np.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, max(size - array.shape[-1], 0))])
