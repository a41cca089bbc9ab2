"""Take the fits through the search and the estimate: under a trace, or from Python in blocks."""

import concurrent.futures
import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from tqdm.auto import tqdm

from jax_meabc.fitting.data import BLOCK_NUMBERS, Data, Observations
from jax_meabc.fitting.estimate import Estimate, Outcome, estimate
from jax_meabc.fitting.model import Model
from jax_meabc.fitting.objective import Objective
from jax_meabc.host_calls.workers import usable_cores
from jax_meabc.pytree import AnyArray, PyTree, array_module
from jax_meabc.runtime.batch import Interrupted, Options, advance_and_summarise
from jax_meabc.runtime.driver import in_current_x64_mode
from jax_meabc.runtime.plan import is_debugging
from jax_meabc.runtime.program import cached_layout
from jax_meabc.runtime.result_buffer import ResultBuffer
from jax_meabc.solver.initialization import empty_state
from jax_meabc.solver.job import Job
from jax_meabc.solver.result import Result, Status
from jax_meabc.tracing.traced_problem import calls_host
from jax_meabc.uncertainty.passes import estimate_rows

# These are chosen.
SEARCH_WIDTH = 1024  # fits in one call of the search on a CPU: an easy one takes microseconds
PROGRESS_DELAY = 2.0  # seconds of searching before the bar appears by itself


class Call(NamedTuple):
    """A checked call of `curve_fit`.

    Attributes:
        job: The search of one fit, traced. Its `args` are that fit's `Observations`.
        model, objective, data: What is fitted, and to what.
        sorts: Whether the observations need an `order`.
        starts: The first start of every fit, with the batch's axes.
        root: The key's words. All fits share it, so that none depends on its place in the batch.
        budget: The most evaluations for each fit.
    """

    job: Job
    model: Model
    objective: Objective
    data: Data
    sorts: bool
    starts: AnyArray
    root: AnyArray
    budget: AnyArray


def fit_traced(call: Call) -> Estimate:
    """Add all the fits to the caller's program."""
    observations, outcome, _ = _search(call, call.data, call.starts, Options(keep_state=False))
    batch_shape = call.data.batch_shape
    rows = jax.tree.map(
        lambda leaf: leaf.reshape(math.prod(batch_shape), *leaf.shape[len(batch_shape) :]),
        (observations, outcome),
    )
    found = estimate_rows(estimate, call.objective, rows, _jacobian_size(rows))
    return jax.tree.map(lambda leaf: leaf.reshape(batch_shape + leaf.shape[1:]), found)


def fit_in_blocks(call: Call, progress: bool | None) -> tuple[Estimate, BaseException | None]:
    """Return the fits in NumPy, and any exception that ended them. Those not finished are NaN."""
    batch_shape = call.data.batch_shape
    num_fits = math.prod(batch_shape)
    num_parameters = len(call.objective.parameters.names)
    block_size = max(BLOCK_NUMBERS // (call.data.y.shape[-1] + num_parameters**2), usable_cores())
    estimates = _blank_estimates(num_fits, num_parameters, call.starts.dtype)

    error: BaseException | None = None
    try:
        with _progress_bar(num_fits, progress) as show:
            for first in range(0, num_fits, block_size):
                fits = range(first, min(first + block_size, num_fits))
                _fit_block(call, fits, estimates, functools.partial(show, first))
    except (KeyboardInterrupt, Exception) as stop:  # which must not cost the finished fits
        error = stop
    return jax.tree.map(
        lambda leaf: leaf.reshape(batch_shape + leaf.shape[1:])[()], estimates
    ), error


def _fit_block(
    call: Call, fits: range, estimates: Estimate, watcher: Callable[[ResultBuffer], None]
) -> None:
    """Write the estimates of these fits. If the search is cut short, write the finished ones."""
    is_single = call.data.batch_shape == ()
    data = call.data
    starts = call.starts
    if not is_single:
        data = data.block(fits)
        starts = starts[np.unravel_index(np.arange(fits.start, fits.stop), call.data.batch_shape)]
    options = Options(keep_state=False, watcher=watcher, max_sequential_width=SEARCH_WIDTH)
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        if fits.start == 0 and not (calls_host(call.objective.curve) or is_debugging()):
            pool.submit(in_current_x64_mode(_compile_estimate), call, len(fits))
        observations, outcome, error = _search(call, data, starts, options)

    rows = jax.tree.map(lambda leaf: leaf[None] if is_single else leaf, (observations, outcome))
    is_finished = np.ravel(outcome.status != Status.RUNNING)
    index = np.array(fits)[is_finished]
    if not is_finished.all():
        rows = jax.tree.map(lambda leaf: leaf[is_finished], rows)
    if len(index):
        try:
            _write_estimates(call.objective, rows, index, estimates)
        except KeyboardInterrupt:  # the searches were the costly part, so finish them off
            _write_estimates(call.objective, rows, index, estimates)
            raise
    if error is not None:
        raise error


def _compile_estimate(call: Call, num_fits: int) -> None:
    """Estimate a stand-in for the first block, so that this compiles beside the search."""
    dtype = call.starts.dtype
    observations, _ = call.data.first_fit().observe(call.objective.loss, call.sorts, dtype)
    outcome = Outcome(np.ones(call.starts.shape[-1], dtype), np.int32(Status.RUNNING), np.int32(0))
    rows = jax.tree.map(lambda leaf: np.stack([leaf] * min(num_fits, 2)), (observations, outcome))
    estimate_rows(estimate, call.objective, rows, _jacobian_size(rows))


def _jacobian_size(rows: tuple[Observations, Outcome]) -> int:
    observations, outcome = rows
    return observations.y.shape[-1] * outcome.x.shape[-1]


def _write_estimates(
    objective: Objective, rows: tuple[Observations, Outcome], index: np.ndarray, into: Estimate
) -> None:
    found = estimate_rows(estimate, objective, rows, _jacobian_size(rows))
    for column, new in zip(into, found, strict=True):
        column[index] = new


def _search(
    call: Call, data: Data, starts: AnyArray, options: Options
) -> tuple[Observations, Outcome, BaseException | None]:
    """Search for the fits to `data`, and return any exception that cut the search short."""
    job = call.job
    observations, is_valid = data.observe(call.objective.loss, call.sorts, starts.dtype)
    xp = array_module(observations, starts, call.root, call.budget)
    has_points = (observations.weights > 0).sum(axis=-1) >= job.problem.dim
    # A run without a budget does not start. Only the first source is given: infinity is drawn.
    budgets = xp.where(has_points & is_valid, call.budget, 0).astype(np.int32)
    sources = xp.stack([starts, xp.full_like(starts, np.inf)], axis=-2)
    roots = xp.broadcast_to(call.root, (*data.batch_shape, 2))
    states = empty_state(cached_layout(job, 0), roots, sources, budgets)

    error: BaseException | None = None
    try:
        result: Result = advance_and_summarise(job, observations, states, options)
    except (Interrupted, Exception) as stop:
        if "result" not in vars(stop):
            raise
        result = vars(stop).pop("result")
        error = stop
    xp = array_module(result, has_points)
    x = xp.stack(list(result.x.values()), axis=-1)
    status = xp.where(has_points, result.status, np.int32(Status.NO_DATA))
    return observations, Outcome(x, status, xp.asarray(result.nfev)), error


def _blank_estimates(num_fits: int, num_parameters: int, dtype: np.dtype) -> Estimate:
    def full(value: PyTree, *shape: int) -> PyTree:
        return np.full((num_fits, *shape), value)

    nan = dtype.type(np.nan)
    return Estimate(
        popt=full(nan, num_parameters),
        pcov=full(nan, num_parameters, num_parameters),
        chi2=full(nan),
        dof=full(np.int32(0)),
        success=full(False),
        status=full(np.int32(Status.RUNNING)),
        at_bound=full(False, num_parameters),
        nfev=full(np.int32(0)),
        root=full(nan, num_parameters, num_parameters),
    )


@contextlib.contextmanager
def _progress_bar(
    num_fits: int, progress: bool | None
) -> Iterator[Callable[[int, ResultBuffer], None]]:
    """Yield the function that shows the progress within the block that begins at a given fit."""
    bars: list[tqdm] = []

    def show(first: int, results: ResultBuffer) -> None:
        if progress is False or (progress is None and num_fits == 1):
            return
        if not bars:  # only now, so that compiling does not count as long work
            delay = 0 if progress else PROGRESS_DELAY
            bars.append(tqdm(total=num_fits, unit=" fits", delay=delay, dynamic_ncols=True))
        finished = first + np.count_nonzero(results.rows.status != Status.RUNNING)
        bars[0].update(finished - bars[0].n)

    try:
        yield show
    finally:
        for bar in bars:
            bar.close()
