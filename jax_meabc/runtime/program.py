"""Compile the loop for a chunk of runs, in the form that suits the devices, and cache it."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Hashable

import jax
import numpy as np
from jax import Array
from jax.sharding import Sharding

from jax_meabc import backend
from jax_meabc.colony import Colony
from jax_meabc.pytree import PyTree
from jax_meabc.runtime.caches import PICKLED, LRUCache, executable_codec, load_or_make
from jax_meabc.runtime.plan import RUN_AXIS, Plan, is_debugging
from jax_meabc.solver.initialization import state_shapes
from jax_meabc.solver.job import Job
from jax_meabc.solver.loop import advance, sequential_map
from jax_meabc.solver.result import Result
from jax_meabc.solver.summary import summarise
from jax_meabc.tracing.inspection import suits_one_kernel

# Short enough for Ctrl-C and progress to respond promptly, and long beside a call's millisecond.
SLICE_SECONDS = 0.15
# Each call on a CPU gets fresh pages for its temporaries, at about 1 GB/s. A slice lasts 20 times
# as long as that takes, within a limit that is chosen.
SLICE_SECONDS_PER_BYTE = 20 / 1e9
MAX_SLICE_SECONDS = 3.0

Program = Callable[..., PyTree]  # a jitted or compiled function
CycleCount = np.int32 | Array
# From a chunk's args and states to its result, at most that many cycles later.
Advance = Callable[[PyTree, Colony, CycleCount], Result]


@dataclasses.dataclass
class SpeedEstimate:
    """How fast a program goes, from which the cycles that fill a slice follow.

    Attributes:
        cycles_per_second: The speed of one run, were it alone. At 0, which stands for unknown, a
            slice is one cycle. Infinity sets no limit, and is never revised.
        slice_seconds: How long a slice should be.
    """

    cycles_per_second: float = 0.0
    slice_seconds: float = SLICE_SECONDS

    @classmethod
    def on_cpu(cls, program: Program) -> "SpeedEstimate":
        """Return the estimate for a compiled program that has not yet run."""
        seconds = SLICE_SECONDS_PER_BYTE * backend.temporary_bytes(program)
        return cls(slice_seconds=min(max(seconds, SLICE_SECONDS), MAX_SLICE_SECONDS))

    def cycles_per_slice(self, sequential_runs: int) -> float:
        """Return how many cycles each of these runs can make, if they share one slice."""
        return max(self.cycles_per_second * self.slice_seconds / sequential_runs, 1)

    def update(self, cycles: int, seconds: float, is_full_slice: bool) -> None:
        """Revise the speed. A slice that ended early is mostly overhead, so can only raise it."""
        if self.cycles_per_second == math.inf:
            return
        is_reliable = is_full_slice or seconds > self.slice_seconds
        if is_reliable or cycles / seconds > self.cycles_per_second:
            self.cycles_per_second = cycles / seconds


programs = LRUCache()
_layouts = LRUCache()


def cached_layout(job: Job, marks: int) -> Colony:
    """Return `state_shapes(job, marks)`, without a trace if any process has made that before."""

    def make(key: Hashable) -> Colony:
        return load_or_make(key, lambda: state_shapes(job, marks), PICKLED)

    return _layouts.get_or_make(("layout", marks), job.anonymous, make)


def compile_program(
    function: Program,
    inputs: tuple[PyTree, ...],
    *,
    as_one_kernel: bool,
    in_shardings: Sharding | tuple[Sharding | None, ...] | None,
    out_shardings: Sharding | None,
    shard: Callable[[Program], Program] = lambda function: function,
) -> Program:
    """Compile `shard(function)` for `inputs`, as one CPU kernel if that is asked and XLA can.

    It is compiled now, because the threads that call it do not inherit the caller's settings. Only
    a debugging mode gets a plain `jit`.
    """
    jit = functools.partial(jax.jit, in_shardings=in_shardings, out_shardings=out_shardings)
    if is_debugging():
        return jit(shard(function))
    if as_one_kernel:
        options = backend.one_kernel_options()
        jitted = jit(shard(backend.as_one_kernel(function)), compiler_options=options)
        # XLA refuses some objectives, and may drop an option. Either costs only speed.
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            return jitted.lower(*inputs).compile()
    return jit(shard(function)).lower(*inputs).compile()


def chunk_program(
    plan: Plan, job: Job, args: PyTree, states: Colony, cycles: CycleCount
) -> tuple[Program, SpeedEstimate]:
    """Return the program that advances such a chunk, and its speed as last measured.

    It maps `(job, args, states, cycles)` to a `Result`. With `plan.on_mesh` it is only jitted.
    """
    inputs = (job, args, states, cycles)

    def make(key: Hashable) -> tuple[Program, SpeedEstimate]:
        compile_anew = functools.partial(_make_chunk_program, plan, job, inputs)
        if plan.on_mesh or job.on_host:
            return compile_anew(), SpeedEstimate()
        codec = executable_codec(inputs, plan.devices)
        return load_or_make(key, compile_anew, codec), SpeedEstimate()

    return programs.get_or_make(("chunk", plan), inputs, make)


def _make_chunk_program(plan: Plan, job: Job, inputs: tuple[PyTree, ...]) -> Program:
    """Map one run's loop over the runs of a device, and then over the devices."""
    map_over_runs = jax.vmap if plan.vectorized else sequential_map

    @backend.platform_mode(accelerator=plan.vectorized and not plan.on_cpu)
    def advance_chunk(job: Job, args: PyTree, states: Colony, cycles: Array) -> Result:
        def advance_run(args: PyTree, state: Colony) -> Result:
            run_job = job.with_args(args)
            return summarise(run_job, advance(run_job, state, cycles))

        return map_over_runs(advance_run)(args, states)

    def map_over_devices(function: Program) -> Program:
        if len(plan.devices) == 1:
            return function
        split = jax.P(RUN_AXIS)
        in_specs = (jax.P(), split, split, jax.P())
        return jax.shard_map(
            function, mesh=plan.mesh, in_specs=in_specs, out_specs=split, check_vma=False
        )

    if plan.on_mesh:
        return jax.jit(advance_chunk)
    replicated = plan.sharding(by_run=False)
    by_run = plan.sharding(by_run=True)
    is_sequential_jax = not plan.vectorized and not job.on_host
    return compile_program(
        advance_chunk,
        inputs,
        as_one_kernel=plan.on_cpu and is_sequential_jax and suits_one_kernel(job.problem),
        in_shardings=(replicated, by_run, by_run, replicated),
        out_shardings=by_run,
        shard=map_over_devices,
    )
