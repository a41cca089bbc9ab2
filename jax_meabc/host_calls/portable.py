"""Send calls to other processes, and rebuild their exceptions. The far side is `remote.py`."""

import dataclasses
import functools
import pickle
import pkgutil

import jax

from jax_meabc.host_calls import remote
from jax_meabc.host_calls.remote import Function

Reduction = tuple[Function, tuple[object, ...]]  # what `__reduce__` returns


@dataclasses.dataclass(frozen=True)
class ByValue:
    """A function of `remote.py` that any pickler can send to a process without this package.

    Attributes:
        function: The function, whose code is pickled and not only its name.
    """

    function: Function

    def __call__(self, *inputs: object) -> object:
        return self.function(*inputs)

    def __reduce__(self) -> Reduction:
        return pickle.loads, (_pickle_by_value(self.function),)


@functools.cache
def _pickle_by_value(function: Function) -> bytes:
    """Pickle a function of `remote.py` with its code, and that of the functions it calls."""
    import cloudpickle  # late, because only workers need it

    cloudpickle.register_pickle_by_value(remote)
    return cloudpickle.dumps(function)


class InstalledCall:
    """A reference that unpickles as the `call_pickled` which `remote.init_worker` has installed."""

    def __reduce__(self) -> Reduction:
        return pkgutil.resolve_name, (f"{remote.WORKER_MODULE}:call_pickled",)


class PortableFunction:
    """A function for the user's own pool, which keeps the 64-bit mode of the thread that made it.

    In another process it raises only what can be sent back. Pass that to `restore_error`.
    """

    def __init__(self, fn: Function) -> None:
        self.__name__ = getattr(fn, "__name__", type(fn).__name__)  # Dask names its tasks by it
        self._fn = fn
        self._x64 = bool(jax.config.jax_enable_x64)

    def __call__(self, *inputs: object) -> object:
        with jax.enable_x64(self._x64):
            return self._fn(*inputs)

    def __reduce__(self) -> Reduction:
        # Processes that the user has put in 64-bit mode stay in it.
        return functools.partial, (ByValue(remote.call), self._fn, self._x64 or None)


def restore_error(error: BaseException) -> BaseException:
    """Return the exception for which `error` stands in, or `error` if none can be rebuilt."""
    pickled = vars(error).pop(remote.ORIGINAL_ERROR, None)
    if pickled is None:
        return error
    try:
        original = pickle.loads(pickled)
        if isinstance(original, tuple):
            # The constructor is skipped, because it wants other arguments than `args`.
            error_type, args, attributes = original
            original = error_type.__new__(error_type, *args)
            original.args = args
            vars(original).update(attributes)
        str(original)  # raises if it needs an attribute that could not be pickled
        for note in error.__notes__:
            original.add_note(note)
    except Exception:
        return error
    return original
