"""Run calls inside worker processes, and send back what they return or raise.

These functions are sent by value, because to import them would import this package, and with it
JAX, in every worker. So this module imports nothing from the package, and imports JAX only where
the user's function already has.
"""

import contextlib
import ctypes
import os
import pickle
import signal
import sys
import threading
import traceback
import types
from collections.abc import Callable, Iterator
from multiprocessing.connection import Connection

Function = Callable[..., object]

PR_SET_PDEATHSIG = 1  # from Linux's <sys/prctl.h>
X64_VARIABLE = "JAX_ENABLE_X64"  # which JAX reads once, when it is imported
ORIGINAL_ERROR = "jax_meabc_original"  # the attribute of a stand-in that holds the exception
WORKER_MODULE = "_jax_meabc_worker"  # which exists only in the processes of our own pool


def init_worker(parent_sentinel: Connection, started_by_main_thread: bool) -> None:
    """Prepare a process of our own pool."""
    _exit_with_parent(parent_sentinel, started_by_main_thread)
    # To send this function by value with each call would cost half a millisecond each time.
    module = types.ModuleType(WORKER_MODULE)
    vars(module)["call_pickled"] = call_pickled
    sys.modules[WORKER_MODULE] = module


def _exit_with_parent(parent_sentinel: Connection, started_by_main_thread: bool) -> None:
    """Arrange that this process ends with its parent, which holds the pipe's other end."""

    def wait_for_parent() -> None:
        with contextlib.suppress(EOFError, OSError):
            parent_sentinel.recv_bytes()
        os._exit(1)

    threading.Thread(target=wait_for_parent, name="parent watcher", daemon=True).start()
    # That thread cannot run while compiled code holds the GIL. Linux's signal needs no GIL, but it
    # comes when the starting *thread* ends, and only the main one lasts as long as its process.
    if sys.platform == "linux" and started_by_main_thread:
        ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL))


def call(fn: Function, x64: bool | None, *inputs: object) -> object:
    """Call `fn` with JAX's 64-bit mode set to `x64`, or as it is in this process for None."""
    with _picklable_errors():
        return _call_in_mode(fn, x64, inputs)


def call_pickled(pickled: bytes, x64: bool | None) -> object:
    """Do as `call` does with a pickled function and its inputs, in a process of our own pool."""
    with _picklable_errors():
        # This imports the function's modules, whose constants belong in the process's own mode.
        fn, inputs = pickle.loads(pickled)
        if x64 is None:
            return fn(*inputs)
        if "jax" not in sys.modules:
            return _call_before_import(fn, x64, inputs)

        import jax

        if x64 and not jax.config.jax_enable_x64:
            with jax.enable_x64(True):  # again, because 32-bit mode has rounded its JAX arrays
                fn, inputs = pickle.loads(pickled)
        return _call_in_mode(fn, x64, inputs)


def _call_in_mode(fn: Function, x64: bool | None, inputs: tuple[object, ...]) -> object:
    """Call `fn` in the 64-bit mode `x64`, if one is given and JAX is loaded."""
    if x64 is None or "jax" not in sys.modules:
        return fn(*inputs)

    import jax

    with jax.enable_x64(x64):
        return _convert_jax_arrays(fn(*inputs))


def _call_before_import(fn: Function, x64: bool, inputs: tuple[object, ...]) -> object:
    """Call `fn` so that, if it imports JAX, the mode is `x64` until it returns."""
    previous = os.environ[X64_VARIABLE]
    wanted = str(x64)
    os.environ[X64_VARIABLE] = wanted
    try:
        return _convert_jax_arrays(fn(*inputs))
    finally:
        os.environ[X64_VARIABLE] = previous
        if previous != wanted and "jax" in sys.modules:
            sys.modules["jax"].config.update("jax_enable_x64", not x64)


def _convert_jax_arrays(output: object) -> object:
    """Turn JAX's arrays into NumPy's, which a thread in 32-bit mode unpickles without rounding."""
    if "jax" not in sys.modules:
        return output

    import jax

    if not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(output)):
        return output
    return jax.tree.map(
        lambda leaf: jax.device_get(leaf) if isinstance(leaf, jax.Array) else leaf, output
    )


@contextlib.contextmanager
def _picklable_errors() -> Iterator[None]:
    """Raise a stand-in for an exception that would break a pool on its way back."""
    try:
        yield
    except Exception as error:
        if _survives_pickling(error, pickle.dumps):
            raise
        stand_in = _make_stand_in(error)
        try:
            raise stand_in from None
        finally:
            stand_in.__context__ = None  # which Dask would pickle


def _survives_pickling(error: Exception, dumps: Callable[[object], bytes]) -> bool:
    """Return whether unpickling, which calls the constructor with `args`, restores `error`."""
    try:
        copy = pickle.loads(dumps(error))
        return type(copy) is type(error) and str(copy) == str(error)
    except Exception:
        return False


def _try_pickle(value: object) -> bytes | None:
    """Pickle `value`, with classes by name if possible. Return None if it would not load again."""
    import cloudpickle  # late, because only workers need it

    for dumps in (pickle.dumps, cloudpickle.dumps):
        with contextlib.suppress(Exception):
            pickled = dumps(value)
            pickle.loads(pickled)
            return pickled
    return None


def _make_stand_in(error: Exception) -> RuntimeError:
    """Describe `error` in an exception that any pool can send, and attach what can be pickled."""
    import cloudpickle

    stand_in = RuntimeError(traceback.format_exception_only(error)[0].strip())
    stand_in.add_note("In the worker:\n" + "".join(traceback.format_exception(error)).rstrip())
    with contextlib.suppress(Exception):  # the user's `__str__` may itself raise
        if _survives_pickling(error, cloudpickle.dumps):
            vars(stand_in)[ORIGINAL_ERROR] = _try_pickle(error)
        else:
            args = error.args if _try_pickle(error.args) else (str(error),)
            attributes = {name: value for name, value in vars(error).items() if _try_pickle(value)}
            vars(stand_in)[ORIGINAL_ERROR] = _try_pickle((type(error), args, attributes))
    return stand_in
