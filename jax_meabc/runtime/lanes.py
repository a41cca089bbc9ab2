"""A chunk whose runs advance many at once, as an accelerator does best.

A device holds all the runs of its chunk, and has a fixed number of *lanes*. For each *trip* it
gathers the next runs that have not ended into the lanes, going round the chunk. It advances them
together for `CYCLES_PER_TRIP` cycles, and scatters them back. So a run that ends gives up its lane
at once, and the host sees only results.

When few runs are left, a program with fewer lanes takes over. That depends on counts and never on
the clock, because two programs may round differently.
"""

import functools
import logging
import math
import threading
import time
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_meabc import backend
from jax_meabc.colony import Colony
from jax_meabc.pytree import PyTree, replace, select
from jax_meabc.runtime.plan import RUN_AXIS, Plan
from jax_meabc.runtime.program import Program, Speed, compile_program, find_program
from jax_meabc.solver.initialization import init_if_empty
from jax_meabc.solver.job import Job
from jax_meabc.solver.loop import CYCLES_PER_TRIP, advance_briefly
from jax_meabc.solver.result import Result, Status
from jax_meabc.solver.summary import summarise

# These are chosen.
NARROWING = 4  # the ratio of one width to the next
MIN_ACCELERATOR_LANES = 64  # fewer would be no quicker
# A narrower program must be compiled, which is to be worth its time. So the lanes' idle trips,
# with the next, must reach a fraction of the busy ones. They must also reach `MAX_IDLE_TRIPS`, or
# have filled `IDLE_BYTES` with temporaries: a measure of a costly objective's work.
IDLE_FRACTION = 1 / 32
MAX_IDLE_TRIPS = 2**12
IDLE_BYTES = 2**28

logger = logging.getLogger(__name__)
_compiling = threading.Lock()  # the threads of a batch reach a new width at about the same time


class RunPool(NamedTuple):
    """One device's runs, and their way through its lanes. A number is a vector of length 1."""

    states: Colony
    results: Result  # without states. The status `RUNNING` marks a run that needs a lane
    rows: Array  # for each lane, its run; past the end if it is idle
    cycles_left: Array  # of this trip, which a slice may end within
    busy: Array  # the trips that lanes have made with a run
    idle: Array  # and without one, at this width


class Lanes:
    """A `driver.Chunk` of these `runs`. `blank` holds the results of a batch that has not begun."""

    def __init__(
        self, plan: Plan, job: Job, args: PyTree, states: Colony, runs: range, blank: Result
    ) -> None:
        self._plan = plan
        self._job = job
        self._args = plan.place(plan.padded(args, runs), by_run=True)
        self._lane_cycles = 0
        self._next_width: int | None = None
        results = plan.padded(replace(blank, state=None), runs)
        is_padding = np.arange(plan.chunk_size) >= len(runs)
        results = replace(
            results, status=np.where(is_padding, Status.INVALID, results.status).astype(np.int32)
        )
        zeros: PyTree = np.zeros(len(plan.devices), np.int32)
        pool = RunPool(plan.padded_states(states, runs), results, zeros, zeros, zeros, zeros)
        self._pool: RunPool = plan.place(pool, by_run=True)
        self._load_program(plan.lanes)

    def advance(self) -> Result:
        """Make trips for about one slice. If memory runs out, make them with fewer lanes."""
        if self._next_width is not None:  # only now, so that Ctrl-C while it compiles loses nothing
            self._load_program(self._next_width)
        while True:
            start = time.perf_counter()
            cycles = int(min(self._speed.cycles_per_slice(1), np.iinfo(np.int32).max))
            try:
                pool, made, narrows = self._program(*self._inputs(cycles))
                results, made, narrows = self._plan.fetch((pool.results, made, narrows))
                break
            except jax.errors.JaxRuntimeError as error:
                self._narrow_after(error)
        self._pool = pool
        self._speed.update(max(made[0], 1), time.perf_counter() - start, made[0] >= cycles)
        self._lane_cycles += int(made[0]) * self._width * len(self._plan.devices)

        running = (results.status == Status.RUNNING).reshape(len(self._plan.devices), -1)
        if not running.any():
            logger.debug("a chunk has taken %d cycles of a lane", self._lane_cycles)
        elif narrows[0]:
            width = self._width
            while width > self._min_width and 2 * running.sum(axis=1).max() <= width:
                width = max(width // NARROWING, self._min_width)
            self._next_width = width
        return results

    def fetch_states(self) -> Colony:
        """Return the states in NumPy."""
        return self._plan.fetch(self._pool.states)

    @property
    def _min_width(self) -> int:
        return MIN_ACCELERATOR_LANES if self._plan.for_accelerator else 1

    def _inputs(self, cycles: int) -> tuple[PyTree, ...]:
        limits = self._plan.place((np.int32(cycles), np.int32(self._max_idle)), by_run=False)
        return self._job, self._args, self._pool, *limits

    def _load_program(self, width: int, needed_before: float = math.inf) -> None:
        """Begin a new trip with this many lanes, or with as many as fit in the device's memory.

        `needed_before` is the bytes of temporaries of a wider program, which did not fit.
        """
        self._next_width = None
        plan = self._plan
        zeros = np.zeros(len(plan.devices), np.int32)
        fresh = plan.place((np.full(width * len(zeros), -1, np.int32), zeros), by_run=True)
        self._pool = self._pool._replace(rows=fresh[0], cycles_left=fresh[1], idle=fresh[1])
        self._width = width
        self._max_idle = 0
        inputs = self._inputs(0)
        function = functools.partial(_make_trips, plan)
        by_run = (False, True, True, False, False)
        compile_anew = functools.partial(compile_program, plan, function, inputs, by_run)
        try:
            with _compiling:
                found = find_program(("lanes", plan), inputs, compile_anew, plan.devices)
        except jax.errors.JaxRuntimeError as error:
            self._narrow_after(error)
            return
        self._program: Program = found[0]
        self._speed: Speed = found[1]

        needed = max(backend.temporary_bytes(self._program), 1)
        has_shrunk = needed < 0.75 * needed_before  # if not, the lanes share most of those bytes
        if needed > plan.memory and width > 1 and has_shrunk:
            fitting = max(width * plan.memory // needed, 1)
            self._load_program(1 << (fitting.bit_length() - 1), needed)
        elif width > self._min_width:
            bytes_per_lane = max(needed // width, 1)
            self._max_idle = max(min(MAX_IDLE_TRIPS, IDLE_BYTES // bytes_per_lane), 1)
        else:
            self._max_idle = np.iinfo(np.int32).max

    def _narrow_after(self, error: jax.errors.JaxRuntimeError) -> None:
        """Go on with fewer lanes if memory has run out, and else raise the error.

        No input of the program is donated, so a call that fails leaves the pool whole.
        """
        if not backend.is_out_of_memory(error) or self._width == 1 or self._plan.spans_processes:
            raise error
        self._load_program(max(self._width // NARROWING, 1))


def _make_trips(
    plan: Plan, job: Job, args: PyTree, pool: RunPool, cycles: Array, max_idle: Array
) -> tuple[RunPool, Array, Array]:
    """Return the pool after at most `cycles`, the cycles made, and whether to narrow it now."""

    def over_devices(reduce: PyTree, value: Array) -> Array:  # all devices make the same trips
        return reduce(value, RUN_AXIS) if len(plan.devices) > 1 else value

    def count_running(pool: RunPool) -> Array:
        return over_devices(lax.pmax, (pool.results.status == Status.RUNNING).sum())

    def narrows(pool: RunPool) -> Array:
        busy, idle = (over_devices(lax.psum, count[0]) for count in (pool.busy, pool.idle))
        running = count_running(pool)
        idle += len(plan.devices) * (len(pool.rows) - running)
        is_worth_it = (idle >= max_idle) & (idle >= IDLE_FRACTION * busy.astype(jnp.float32))
        return (pool.cycles_left[0] == 0) & (2 * running <= len(pool.rows)) & is_worth_it

    def goes_on(carry: tuple[RunPool, Array]) -> Array:
        pool, made = carry
        return (made < cycles) & (count_running(pool) > 0) & ~narrows(pool)

    def step(carry: tuple[RunPool, Array]) -> tuple[RunPool, Array]:
        pool, made = carry
        pool = select(pool.cycles_left[0] == 0, _assign_lanes(pool), pool)
        count = pool.cycles_left[0]
        if not plan.for_accelerator:  # which makes whole trips
            count = jnp.minimum(count, cycles - made)
        pool = _advance_lanes(job, args, pool, count)
        return pool._replace(cycles_left=pool.cycles_left - count), made + count

    cycles = over_devices(lax.pmin, cycles)  # processes have their own clocks
    with backend.platform_mode(accelerator=plan.for_accelerator):
        pool, made = lax.while_loop(goes_on, step, (pool, jnp.int32(0)))
    return pool, made[None], narrows(pool)[None]


def _assign_lanes(pool: RunPool) -> RunPool:
    """Begin a trip with the next running runs, after the one that was in the last lane."""
    size = len(pool.results.status)
    width = len(pool.rows)
    first = (pool.rows[-1] + 1) % size
    is_running = jnp.roll(pool.results.status == Status.RUNNING, -first)
    (places,) = jnp.nonzero(is_running, size=width, fill_value=size)
    is_busy = places < size
    num_busy = is_busy.sum(dtype=jnp.int32)
    return pool._replace(
        rows=jnp.where(is_busy, (first + places) % size, size).astype(jnp.int32),
        cycles_left=jnp.full_like(pool.cycles_left, CYCLES_PER_TRIP),
        busy=pool.busy + num_busy,
        idle=pool.idle + (width - num_busy),
    )


def _advance_lanes(job: Job, args: PyTree, pool: RunPool, cycles: Array) -> RunPool:
    """Gather the lanes' runs, advance them, and scatter their states and results back."""
    args, states = jax.tree.map(
        lambda leaf: leaf.at[pool.rows].get(mode="clip"), (args, pool.states)
    )
    is_idle = pool.rows >= len(pool.results.status)
    states = replace(states, budget=jnp.where(is_idle, 0, states.budget))

    def initialise(args: PyTree, state: Colony) -> Colony:
        return init_if_empty(job.with_args(args), state)

    def advance(args: PyTree, state: Colony) -> Result:
        run_job = job.with_args(args)
        return summarise(run_job, advance_briefly(run_job, state, cycles))

    has_new_runs = jnp.any((states.nfev == 0) & (states.budget > 0))
    states = lax.cond(has_new_runs, jax.vmap(initialise), lambda _, same: same, args, states)
    results = jax.vmap(advance)(args, states)
    states, results = jax.tree.map(
        lambda old, new: old.at[pool.rows].set(new, mode="drop"),
        (pool.states, pool.results),
        (cast(Colony, results.state), replace(results, state=None)),
    )
    return pool._replace(states=states, results=results)
