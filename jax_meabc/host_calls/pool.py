"""Keep pools of worker processes between runs, and lend each to one run at a time.

Loky starts its workers afresh, never by forking, and can send them a `lambda`. Its shared reusable
pool is not used, because ending a run kills the workers, and other jobs may be on that pool. Loky
is imported late, because most programs need no workers.
"""

import concurrent.futures
import contextlib
import functools
import multiprocessing
import os
import pickle
import threading
import time
from collections.abc import Iterator, Sequence
from multiprocessing.connection import Connection
from typing import TYPE_CHECKING, NamedTuple

import jax

from jax_meabc.host_calls import remote
from jax_meabc.host_calls.portable import ByValue, InstalledCall

if TYPE_CHECKING:
    from loky import ProcessPoolExecutor

IDLE_SECONDS = 300  # a worker waits this long for another run, and then ends
# When a new pool starts, this many idle ones stay: a problem's functions may differ in `workers`.
SPARE_POOLS = 2
CALLS_PER_WORKER = 2  # so that none waits for its next call; loky's queue has room for them all
# Before a pool is killed, it is polled until loky has queued every call.
DISPATCH_POLL_SECONDS = 0.001  # short, because Ctrl-C waits for it
DISPATCH_TIMEOUT_SECONDS = 5  # far longer than loky takes to queue a call
THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)

Future = concurrent.futures.Future[object]


class PoolSettings(NamedTuple):
    """What is fixed when a pool starts.

    Attributes:
        size: The number of processes.
        x64: JAX's mode outside any `enable_x64` block, in which workers import modules.
        on_main_thread: Whether the main thread uses the pool, and so starts its processes.
    """

    size: int
    x64: bool
    on_main_thread: bool

    @classmethod
    def current(cls, size: int) -> "PoolSettings":
        """Return the settings for `size` processes that serve the calling thread."""
        on_main_thread = threading.current_thread() is threading.main_thread()
        return cls(size, bool(jax.enable_x64.get_global()), on_main_thread)


class Pool:
    """Processes that start when they are needed, and end with this one at the latest.

    It takes no more calls than loky can queue at once, and cancels none. Loky's thread crashes if
    it is shut down with any other kind of call, and with loky 3.5 the workers then live on.

    Attributes:
        settings: What was fixed when the pool was made.
        borrowers: The run of each thread that is using the pool. They are all the same run.
    """

    def __init__(self, settings: PoolSettings, calls_per_worker: int = CALLS_PER_WORKER) -> None:
        self.settings = settings
        self.borrowers: list[object] = []
        self._capacity = calls_per_worker * settings.size
        self._executor: ProcessPoolExecutor | None = None
        self._futures: list[Future] = []
        self._lock = threading.Lock()
        # Pools are made under `_pools_lock`, so two threads cannot each make the pipe.
        self._parent_sentinel = _sentinel_pipe()[0]

    def unfinished(self) -> list[Future]:
        """Return the calls that are under way, for any thread."""
        return [future for future in self._futures if not future.done()]

    def try_submit(self, fn: remote.Function, inputs: Sequence[object]) -> Future | None:
        """Queue `fn(*inputs)` in this thread's 64-bit mode, or return None if the pool is full."""
        with self._lock:
            self._futures = self.unfinished()
            if len(self._futures) >= self._capacity:
                return None
            x64 = bool(jax.config.jax_enable_x64)
            # In a 32-bit program, a simulator may still turn on 64-bit mode for itself.
            mode = x64 if x64 or self.settings.x64 else None
            task = (InstalledCall(), _pickle_call(fn, inputs), mode)
            try:
                future = self._ensure_executor().submit(*task)
            except concurrent.futures.BrokenExecutor:
                self._shut_down(kill_workers=True)
                future = self._ensure_executor().submit(*task)
            self._futures.append(future)
            return future

    def kill(self) -> None:
        """End the processes now, and wait until they are gone."""
        with self._lock:
            deadline = time.monotonic() + DISPATCH_TIMEOUT_SECONDS
            while time.monotonic() < deadline and not all(map(Future.running, self.unfinished())):
                time.sleep(DISPATCH_POLL_SECONDS)
            self._shut_down(kill_workers=True)

    def close(self) -> None:
        """Let the processes, which must be idle, end in their own way."""
        with self._lock:
            self._shut_down(kill_workers=False)

    def _ensure_executor(self) -> "ProcessPoolExecutor":
        """Return the executor, which is started first if there is none."""
        if self._executor is None:
            from loky import ProcessPoolExecutor

            self._executor = ProcessPoolExecutor(
                self.settings.size,
                timeout=IDLE_SECONDS,
                initializer=ByValue(remote.init_worker),
                initargs=(self._parent_sentinel, self.settings.on_main_thread),
                env=_worker_environment(self.settings),
            )
        return self._executor

    def _shut_down(self, kill_workers: bool) -> None:
        """End the executor, if there is one. The next call starts another."""
        executor = self._executor
        self._executor = None
        self._futures = []
        if executor is not None:
            executor.shutdown(wait=True, kill_workers=kill_workers)


def _worker_environment(settings: PoolSettings) -> dict[str, str]:
    """Return the variables by which workers share the cores and a card, unless the user has."""
    from loky import cpu_count

    threads = str(max(cpu_count() // settings.size, 1))
    shared = dict.fromkeys(THREAD_VARIABLES, threads)
    shared["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # or each would take most of the card
    unset = {name: value for name, value in shared.items() if name not in os.environ}
    return unset | {remote.X64_VARIABLE: str(settings.x64)}


def _pickle_call(fn: remote.Function, inputs: Sequence[object]) -> bytes:
    """Pickle a call on this thread, so that a failure is seen before it reaches the pool."""
    from loky.backend.reduction import dumps

    try:
        return bytes(dumps((fn, inputs)))
    except Exception as error:
        raise pickle.PicklingError(
            f"the function or its args cannot be sent to worker processes ({error}); make such "
            "objects inside the function, or pass a ThreadPoolExecutor as workers"
        ) from error


def is_pool_failure(error: BaseException) -> bool:
    """Return whether a call failed because its pool went down, perhaps through another call."""
    from loky.process_executor import ShutdownExecutorError

    return isinstance(error, concurrent.futures.BrokenExecutor | ShutdownExecutorError)


_pools: list[Pool] = []  # the most recently borrowed comes last
_pools_lock = threading.Lock()


@contextlib.contextmanager
def borrow(settings: PoolSettings, run: object) -> Iterator[Pool]:
    """Lend a pool that only the threads of `run` share, so that killing it harms no other run."""
    with _pools_lock:
        idle = [pool for pool in _pools if not pool.borrowers]
        shared = [pool for pool in _pools if run in pool.borrowers]
        pool = next((pool for pool in shared + idle if pool.settings == settings), None)
        if pool is None:
            pool = Pool(settings)
            for surplus in idle[:-SPARE_POOLS]:
                _pools.remove(surplus)
                surplus.close()
        else:
            _pools.remove(pool)
        _pools.append(pool)
        pool.borrowers.append(run)
    try:
        yield pool
    finally:
        with _pools_lock:
            pool.borrowers.remove(run)


@functools.cache
def _sentinel_pipe() -> tuple[Connection, Connection]:
    """Return a pipe that is never written to, so that its readers wake when this process ends."""
    return multiprocessing.Pipe(duplex=False)


def _forget_pools() -> None:
    """Keep a forked child from using its parent's workers, and from keeping them alive."""
    global _pools_lock
    _pools_lock = threading.Lock()
    _pools.clear()
    _sentinel_pipe.cache_clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_pools)
