"""A problem whose functions are recordings, so that compiled code can be looked up by it."""

import functools
import warnings
from typing import Any

import jax

from jax_meabc import backend
from jax_meabc.model.host import Host
from jax_meabc.model.problem import FUNCTIONS, Function, Problem
from jax_meabc.model.recording import Recording, is_repeatable, record
from jax_meabc.model.task import NOISE_KEYS
from jax_meabc.pytree import PyTree, node, plain_types, static


@node
class RecordedProblem(Problem):
    """As `Problem`, but its functions are PyTrees.

    Attributes:
        on_mesh: Whether they need the caller's mesh, for data that is spread over it.
    """

    objective: Any
    inequalities: Any
    equalities: Any
    on_mesh: bool = static()


def functions(problem: Problem) -> list[Any]:
    """The objective and every constraint function."""
    return jax.tree.leaves([getattr(problem, name) for name in FUNCTIONS], is_leaf=callable)


def calls_host(fn: Any) -> bool:
    """Whether `fn` is a `host` function or, if it is recorded, calls one."""
    return isinstance(fn, Host) or (isinstance(fn, Recording) and fn.code.calls_host)


def _inputs(problem: Problem, name: str) -> tuple[PyTree, ...]:
    inputs = [problem.lower] if problem.args is None else [problem.lower, problem.args]
    inputs = plain_types(inputs)
    if problem.noisy and name == "objective":
        inputs.append(jax.eval_shape(lambda: jax.random.key(0, impl=NOISE_KEYS)))
    return tuple(inputs)


def _as_tree(fn: Function, inputs: tuple[PyTree, ...], differentiated: bool) -> Any:
    if isinstance(fn, Host):
        return fn
    as_it_is = jax.tree_util.Partial(functools.partial(fn))  # new, so that no cache knows it
    if jax.config.jax_disable_jit:  # whoever debugs wants their own Python to run
        return as_it_is
    recording = record(fn, inputs, differentiated)
    if backend.varying_axes(recording):
        return as_it_is
    if recording.code.is_new and not is_repeatable(fn, inputs, recording, 1):
        warnings.warn(
            f"{getattr(fn, '__name__', 'a function')} changes from one call to the next, but "
            "compiling freezes its first random draws; use noisy=True and jax.random, or wrap "
            "it: jax_meabc.host(fn)",
            stacklevel=2,
        )
    return recording


def _recorded(problem: Problem, differentiated: bool, on_mesh: bool) -> RecordedProblem:
    def trees(name: str) -> Any:
        inputs, slopes = _inputs(problem, name), differentiated and name == "objective"
        as_tree = functools.partial(_as_tree, inputs=inputs, differentiated=slopes)
        return jax.tree.map(as_tree, getattr(problem, name), is_leaf=callable)

    copy = object.__new__(RecordedProblem)
    vars(copy).update(vars(problem), on_mesh=on_mesh, **{name: trees(name) for name in FUNCTIONS})
    return copy


def recorded(problem: Problem, differentiated: bool = False) -> RecordedProblem:
    """The problem as its functions behave now. With `differentiated`, their slopes count too."""
    if isinstance(problem, RecordedProblem):
        return problem
    mesh = jax.sharding.get_abstract_mesh()
    try:
        with backend.away_from_mesh():  # so that the runs can have the devices to themselves
            free = _recorded(problem, differentiated, on_mesh=False)
        if not backend.is_partitioned(functions(free)):
            return free
    except Exception:
        if mesh.empty:
            raise
    return _recorded(problem, differentiated, on_mesh=True)
