"""Finish a batch of states, inside a JAX transformation or from Python."""

import contextlib
import dataclasses
import math
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jax_meabc.colony import Colony
from jax_meabc.model.inspection import largest_matrix
from jax_meabc.pytree import PyTree, is_key, replace
from jax_meabc.runtime.checkpoint import Checkpoints
from jax_meabc.runtime.driver import Driver, Watcher, usable_cores
from jax_meabc.runtime.ledger import Ledger
from jax_meabc.runtime.plan import Plan, size_in_bytes
from jax_meabc.runtime.progress import progress_bar
from jax_meabc.solver.job import Job
from jax_meabc.solver.result import Result
from jax_meabc.transforms import traced

KEPT_STATE_BYTES = 2**26  # a larger batch keeps its states only when asked
LEAST_BATCH, LEAST_MATRIX = 8, 64  # runs, and numbers


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a run or a batch. `result` holds everything found so far."""

    def __init__(self, result: Result) -> None:
        super().__init__()
        self.result = result


@dataclasses.dataclass(frozen=True)
class Options:
    """How to run a batch. None of these changes what a run finds, rounding apart."""

    progress: bool = False
    keep_state: bool | None = None
    checkpoints: Checkpoints | None = None
    devices: Sequence[Any] | None = None
    workers: int | None = None
    vectorize: bool | None = None
    resumed: bool = False
    mesh: Any = None


def finish_traced(job: Job, args: PyTree, states: Colony, options: Options) -> Result:
    """The run, or a `vmap` of it, as part of the caller's program."""
    if options.progress:
        warnings.warn("progress=True shows no bar inside jit, vmap or grad", stacklevel=4)

    def one(args: PyTree, state: Colony) -> Result:
        return traced.finish(job.with_args(args), state, options.resumed)

    for _ in states.nfev.shape:
        one = jax.vmap(one)
    result = one(args, states)
    return replace(result, state=None) if options.keep_state is False else result


def _plan(job: Job, args: PyTree, states: Colony, options: Options) -> tuple[Plan, int]:
    """The layout of a chunk, and the number of threads that run chunks."""
    runs, default = len(states.nfev), jax.config.jax_default_device
    run_bytes = size_in_bytes((args, states)) // runs
    if job.problem.on_mesh:  # type: ignore[attr-defined]
        return Plan((jax.devices()[0],), 1, False, on_mesh=True), 1
    if options.mesh is not None and not options.mesh.empty:
        everywhere, local = list(options.mesh.devices.flat), options.mesh.local_devices
    elif default is None or isinstance(default, str):
        everywhere, local = jax.devices(default), jax.local_devices(backend=default)
    else:
        everywhere = local = [default]
    devices = options.devices or (local[:1] if job.on_host or runs == 1 else everywhere)
    on_cpu = devices[0].platform == "cpu"
    # Python functions need not be thread-safe, so they get threads only when asked.
    workers = options.workers or (1 if job.on_host else usable_cores())
    debugging = jax.config.jax_disable_jit or jax.config.jax_debug_nans  # these act on one thread
    workers = workers if on_cpu and len(devices) == 1 and not debugging else 1
    if jax.config.jax_disable_jit:
        return Plan((devices[0],), 1, False), 1
    share = math.ceil(runs / (workers * len(devices)))
    vectorized = options.vectorize
    if vectorized is None:
        vectorized = not on_cpu or (share >= LEAST_BATCH and _gains_from_batching(job, args))
    return Plan.of(devices, share, run_bytes, vectorized and not job.on_host), workers


def _gains_from_batching(job: Job, args: PyTree) -> bool:
    """On a CPU, a true batch pays only by making one matrix product of many runs' points.

    This is a rule, not a race, so that the same call always rounds the same way.
    """
    branches = any(getattr(phase, "branches", False) for phase in job.algorithm.phases)
    return args is None and not branches and largest_matrix(job.problem) >= LEAST_MATRIX


def finish_eagerly(job: Job, args: PyTree, states: Colony, options: Options) -> Result:
    """Drive the compiled loop from Python, which can show progress, save, and be interrupted."""
    options = dataclasses.replace(options, mesh=jax.sharding.get_mesh())
    with contextlib.nullcontext() if job.problem.on_mesh else jax.set_mesh(None):  # type: ignore[attr-defined]
        result = _drive(job, args, states, options)
    return jax.device_put(result)


def _drive(job: Job, args: PyTree, states: Colony, options: Options) -> Result:
    batch, checkpoints = states.nfev.shape, options.checkpoints

    def flat(leaf: Any) -> Any:
        leaf = leaf if is_key(leaf) else np.asarray(leaf, jax.typeof(leaf).dtype)
        return leaf.reshape(int(np.prod(batch)), *leaf.shape[len(batch) :])

    def shaped(rows: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), rows)

    def outcome() -> Result:
        if checkpoints:
            checkpoints.write(ledger.states())
        return shaped(ledger.rows if keep else replace(ledger.rows, state=None))

    args, states = jax.tree.map(flat, (args, states))
    small = batch == () or size_in_bytes(states) <= KEPT_STATE_BYTES
    keep = small if options.keep_state is None else options.keep_state
    ledger = Ledger(job.problem, states, keep or checkpoints is not None)
    plan, workers = _plan(job, args, states, options)
    watchers: list[Watcher] = []
    if checkpoints:
        checkpoints.write(states)  # a path that cannot be written fails now, not after hours
        watchers.append(checkpoints)
    try:
        with contextlib.ExitStack() as stack:
            if options.progress:
                watchers.append(stack.enter_context(progress_bar(ledger, states.budget.max())))
            Driver(plan, job, args, states, ledger).run(workers, watchers)
    except KeyboardInterrupt:
        raise Interrupted(jax.device_put(outcome())) from None
    return outcome()
