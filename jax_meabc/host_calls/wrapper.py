"""Wrap a Python function as a `Host`, and serve its calls from a program of the user's own.

When Python drives the run, `context.py` serves the calls instead.
"""

import collections
import concurrent.futures
import contextlib
import warnings
import weakref
from collections.abc import Callable, Iterator
from typing import cast

import numpy as np

from jax_meabc import checks
from jax_meabc.evaluation.host import Host, Packer, Request
from jax_meabc.host_calls.evaluator import HostEvaluator
from jax_meabc.host_calls.workers import MAX_WORKERS, StopSignal, Workers

MAX_RECENT_ERRORS = 64  # bounds the memory of exceptions that nobody collects

# XLA may call on any thread, and hands back only the text of an exception.
_recent_errors: collections.deque[BaseException] = collections.deque(maxlen=MAX_RECENT_ERRORS)
_already_warned: weakref.WeakSet[Host] = weakref.WeakSet()


def host(
    fn: Callable[..., object],
    *,
    vectorized: bool = False,
    workers: int | concurrent.futures.Executor | None = None,
    on_error: str = "raise",
) -> Host:
    """Wrap a NumPy or plain Python function, for use as an objective or a constraint.

    Args:
        fn: The function. It gets a point as NumPy arrays in the structure of the bounds, and then
            the problem's `args`, if any. A noisy objective also gets its key, as words for
            `np.random.default_rng`.
        vectorized: Whether `fn` takes several points at once, on a leading axis, and returns a
            result for each.
        workers: Where to call `fn`. None is the calling thread. A number starts that many
            processes, and −1 one for each core. A `concurrent.futures.Executor` or a Dask client
            is used as it is, and never shut down.
        on_error: What to do when `fn` raises. With `"raise"` the run ends with that exception,
            whose `x` is the point and whose `result` holds the best so far. With `"skip"` the
            point counts as NaN, and there is one warning.

    Returns:
        A function to pass to `Problem`. It can also be called at one point, even under `jit`.
    """
    if not callable(fn):
        raise TypeError(f"host needs a function, not {fn!r}")
    if on_error not in ("raise", "skip"):
        raise ValueError(f'on_error must be "raise" or "skip", not {on_error!r}')
    return Host(fn, bool(vectorized), _check_workers(workers), on_error, _serve)


def _check_workers(workers: object) -> Workers:
    """Return None, an executor, or a positive number of processes."""
    if hasattr(workers, "get_executor"):  # a Dask client, whose own futures are of another kind
        workers = workers.get_executor()
    if workers is None or hasattr(workers, "submit"):
        return cast(Workers, workers)
    if not isinstance(workers, int | np.integer):
        raise TypeError(
            f"workers must be a number of processes or a concurrent.futures.Executor, "
            f"not {workers!r:.60}"
        )
    if workers == -1:
        from loky import cpu_count  # which obeys a container's quota, and Windows's limit

        return cpu_count()
    return checks.size("workers", workers, 1, MAX_WORKERS)


def warn_of_skipped(evaluator: HostEvaluator, how_many: str) -> None:
    """Warn that exceptions became NaN. `how_many` is a phrase such as "3 of 80 points"."""
    name = getattr(evaluator.host.fn, "__name__", "a host function")
    warnings.warn(
        f"{name} raised at {how_many}, which counted as NaN; the first was "
        f"{evaluator.first_skipped!r}",
        RuntimeWarning,
        stacklevel=2,
    )


def _serve(host: Host, packer: Packer, request: Request) -> np.ndarray:
    """Return the table for one callback. Nothing is remembered from one callback to the next."""
    stop = StopSignal()
    evaluator = HostEvaluator(host, packer, stop)
    block = evaluator.new_block(request)
    evaluator.fill(block)
    if stop.error is not None:
        _recent_errors.append(stop.error)
        raise stop.error
    # The end of the user's program cannot be seen from here, so the warning comes at once.
    if evaluator.num_skipped and host not in _already_warned:
        _already_warned.add(host)
        warn_of_skipped(evaluator, f"{evaluator.num_skipped} or more points")
    return block.table


@contextlib.contextmanager
def unwrap_host_errors() -> Iterator[None]:
    """Raise a host function's own exception in place of the runtime error that quotes it."""
    try:
        yield
    except Exception as wrapper:
        for error in reversed(list(_recent_errors)):
            if type(error).__name__ in str(wrapper) and str(error) in str(wrapper):
                with contextlib.suppress(ValueError):  # another thread may have taken it
                    _recent_errors.remove(error)
                raise error from None
        raise
