"""From older formats of checkpoint to the current one.

One rule serves every change of a search's state: a search whose stored state no longer fits starts
again from the colony. All else in the file is kept, or the file is refused.

Formats 1 and 2 are also converted where that keeps what a search had learnt. In format 1,
`meabc_plus` went by cycles, not rounds. In format 2, the descents and the scheduler differed. In
format 3 the searches did not share a wide round, so most of such a run's states differ. Other runs
of that format only gain and lose a few arrays.

The arrays here have their stored names, which `storage/names.py` relates to those of the code.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_meabc.colony import Colony
from jax_meabc.evaluation.host import Packer
from jax_meabc.evaluation.packers import MIN_SKETCH_SIZE, VIOLATION, ObjectivePacker
from jax_meabc.evaluation.task import packers
from jax_meabc.phases.phase import prepare_all
from jax_meabc.pytree import merge_batch_axes, replace, split_batch_axes
from jax_meabc.solver import rounds
from jax_meabc.solver.initialization import init_colony_jit
from jax_meabc.solver.job import Job
from jax_meabc.storage.names import stored_leaves

Arrays = dict[str, np.ndarray]

MEMORY = "memory."
# The entries of the memory that may start again. A front may not, nor a user's own entry.
RESTARTABLE = {
    *("hive", "strategy", "population", "multistart", "descent", "race", "race_samples"),
    *("DiscreteBees", "LevenbergMarquardt", "accounts", "Portfolio"),
}

# For formats 1 to 3. These are the beginnings of names within `MEMORY`.
DROPPED_IN_4 = (
    *("Portfolio.rates", "Portfolio.turn_evals", "Portfolio.best_before."),
    *(f"strategy.schedule.{name}" for name in ("largest", "local", "balance")),
    *("LevenbergMarquardt.patience", "LevenbergMarquardt.evidence.is_disputed"),
)
ADDED_IN_4 = (  # each of these takes its initial value
    *("Portfolio.", "pending.num_given", "pending.outputs."),
    *("strategy.noise.", "race.difference_variance", "ParetoBees.repairs."),
    *("multistart.num_fruitless", "multistart.has_returned", "multistart.source.is_coarse"),
    *(f"LevenbergMarquardt.{name}" for name in ("scan.", "is_", "has_waited", "evidence.found_at")),
)

# For formats 1 and 2, likewise.
DROPPED = ("strategy.scores.", "strategy.seed", "newton.")  # a generation or descent under way
ADDED = (
    *("pending.", "hive.", "answer.", "population.tried", "descent.njev"),
    *(f"strategy.{name}" for name in ("sums.", "z", "steps", "strays", "age", "near_best")),
)
# These are padded with zeros. A search that has joined a portfolio comes last in it.
GROWN = ("accounts.debt", "accounts.credit", "pending.outputs.residuals")


class Repairs(NamedTuple):
    """What `repair` must do to the states that `upgrade_arrays` has laid out."""

    restarts: frozenset[str]  # entries of the memory, by their stored names
    proposes: bool  # whether the pending block is missing
    disowns: bool  # whether it may be that of a state that is gone


def upgrade_arrays(arrays: Arrays, job: Job, version: int) -> tuple[Arrays, Repairs]:
    """Return an older state's arrays with today's names and shapes, and what they still need."""
    memory = _memory_of(arrays)
    if not memory:
        return arrays, Repairs(frozenset(), False, False)
    batch_shape = arrays["nfev"].shape
    starts = np.ones_like(job.starts(None))  # as if all were given, so that no stored source moves
    colony = init_colony_jit(job, np.zeros(2, np.uint32), starts, np.int32(0))
    fresh = {
        name: np.broadcast_to(initial, batch_shape + initial.shape)
        for name, initial in _memory_of(stored_leaves(colony)).items()
    }
    if (name := "multistart.source.is_coarse") in fresh:  # no stored descent began coarsely
        fresh[name] = np.zeros_like(fresh[name])
    if version <= 2:
        memory = _convert(memory, fresh, len(batch_shape))
    entries = set(map(_entry, memory))  # one that is missing starts whole, below
    added = tuple(name for name in ADDED_IN_4 if _entry(name) in entries)
    memory = _add_and_drop(memory, fresh, added, DROPPED_IN_4)

    stored = _shapes_by_entry(memory)
    needed = _shapes_by_entry(fresh)
    restarts = frozenset(e for e in RESTARTABLE & needed.keys() if stored.get(e) != needed[e])
    counts = {name: array for name, array in memory.items() if name.endswith(".njev")}
    memory = {name: array for name, array in memory.items() if _entry(name) not in restarts}
    memory |= {name: array for name, array in fresh.items() if _entry(name) in restarts}
    memory |= counts

    others = {name: array for name, array in arrays.items() if not name.startswith(MEMORY)}
    repairs = Repairs(restarts, proposes=version == 1, disowns=not restarts.isdisjoint(stored))
    return others | {MEMORY + name: array for name, array in memory.items()}, repairs


def _convert(memory: Arrays, fresh: Arrays, num_batch_axes: int) -> Arrays:
    """Return the memory of format 1 or 2 with the names and sizes of `fresh`, as far as it can."""
    one_run = {name: array[(0,) * num_batch_axes] for name, array in fresh.items()}
    if "strategy.seed" in memory and "strategy.z" in fresh:
        _resize_maes(memory, block_size=len(one_run["strategy.z"]))
    is_old_shade = "population.slot" in memory and "population.tried" not in memory
    if is_old_shade and "population.slot" in fresh:
        _resize_shade(memory, one_run)
    if "hive.cursor" in fresh and "hive.cursor" not in memory:
        memory = {name.replace("bees.", "hive.episode."): array for name, array in memory.items()}
    for name in GROWN:
        if name in memory and name in fresh:
            memory[name] = _pad_last_axis(memory[name], fresh[name].shape[-1])
    return _add_and_drop(memory, fresh, ADDED, DROPPED)


def _add_and_drop(
    memory: Arrays, fresh: Arrays, added: tuple[str, ...], dropped: tuple[str, ...]
) -> Arrays:
    """Take the `added` arrays that it lacks from `fresh`, and leave out the `dropped` ones."""
    new = {name: array for name, array in fresh.items() if name.startswith(added)}
    gone = {name for name in memory if name.startswith(dropped) and name not in fresh}
    return new | {name: array for name, array in memory.items() if name not in gone}


def upgrade_journals(journals: Arrays, job: Job) -> Arrays:
    """Widen each `host` function's rows to what the searches now read of them."""
    widened = {
        name: _widen_rows(journals[name], packer, brief)
        for index, ((_, packer), (_, brief)) in enumerate(
            zip(job.packers(), packers(job.problem, detailed=False), strict=True)
        )
        if (name := f"{index}.rows") in journals and journals[name].shape[1] < packer.size
    }
    return journals | widened


def _widen_rows(rows: np.ndarray, packer: Packer, brief: Packer) -> np.ndarray:
    """Pad rows that hold no vectors, as `brief` packs them, or else a smaller sketch."""
    if rows.shape[1] != brief.size:
        objective, constraints = np.split(rows, [1 + MIN_SKETCH_SIZE], axis=1)
        objective = _pad_last_axis(objective, packer.size - constraints.shape[1])
        return np.concatenate([objective, constraints], axis=1)
    segments = np.split(rows, np.cumsum(brief.segment_sizes)[:-1], axis=1)
    for i in range(isinstance(packer, ObjectivePacker), len(segments)):
        # The constraint values were not stored. The first is given the whole violation.
        segments[i] = np.column_stack([segments[i], segments[i][:, VIOLATION]])
    return np.concatenate(list(map(_pad_last_axis, segments, packer.segment_sizes)), axis=1)


def repair(states: Colony, job: Job, repairs: Repairs) -> Colony:
    """Start the searches again from each colony, and give it a pending block, as far as needed."""
    if not (repairs.restarts or (repairs.proposes and job.algorithm.search is not None)):
        return states
    batch = states.nfev.shape
    rows = _repair_each(job, merge_batch_axes(states, batch), repairs)
    return split_batch_axes(jax.device_get(rows), batch)


@functools.partial(jax.jit, static_argnames="repairs")
def _repair_each(job: Job, states: Colony, repairs: Repairs) -> Colony:
    search = job.algorithm.search

    def repair_one(state: Colony) -> Colony:
        prepared = prepare_all(job.algorithm.phases, replace(state, memory={}), job.task)
        for name, entry in prepared.memory.items():
            if not repairs.restarts.isdisjoint(map(_entry, stored_leaves({name: entry}))):
                if hasattr(entry, "njev"):  # a count outlives its search's state
                    entry = entry._replace(njev=state.memory[name].njev)
                state = state.remember(**{name: entry})
        if search is None:
            return state
        if not repairs.proposes:
            return rounds.disown_block(state, job.task) if repairs.disowns else state
        pending = rounds.pending_block(state)
        number = jnp.maximum(state.nfev, state.size) // len(pending.x)  # past the initial sources
        return rounds.propose_block(
            state, jnp.maximum(number, pending.number) + 1, search, job.task
        )

    return jax.lax.map(repair_one, states)


def _entry(name: str) -> str:
    return name.partition(".")[0]


def _shapes_by_entry(memory: Arrays) -> dict[str, dict[str, tuple[int, ...]]]:
    shapes: dict[str, dict[str, tuple[int, ...]]] = {}
    for name, array in memory.items():
        shapes.setdefault(_entry(name), {})[name] = array.shape
    return shapes


def _memory_of(arrays: Arrays) -> Arrays:
    return {k.removeprefix(MEMORY): array for k, array in arrays.items() if k.startswith(MEMORY)}


def _resize_maes(memory: Arrays, block_size: int) -> None:
    """Keep the size of the population, counted in blocks of the new size."""
    old_block_size = memory["strategy.scores.value"].shape[-1]
    population = memory["strategy.schedule.blocks"] * old_block_size
    nearest = (population + block_size // 2) // block_size
    memory["strategy.schedule.blocks"] = np.maximum(nearest, 1, dtype=np.int32)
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
