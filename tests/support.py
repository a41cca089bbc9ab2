"""What several test modules share."""

import contextlib
import importlib
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jax_meabc as jm
from jax_meabc.pytree import replace
from jax_meabc.searches.random_bits import draw_bits
from jax_meabc.searches.search import rank_block

ROOT = Path(__file__).parent.parent
DATA = Path(__file__).parent / "data"


def sphere(x):
    return jnp.sum((x - 0.5) ** 2)


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def cube(objective=sphere, dim=3, **options):
    return jm.Problem(objective, -2 * np.ones(dim), 3 * np.ones(dim), **options)


def keys(count, seed=0):
    return jax.random.split(jax.random.key(seed), count)


def assert_same(first, second, rtol=0.0):
    assert jax.tree.structure(first) == jax.tree.structure(second)
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        np.testing.assert_allclose(a, b, rtol=rtol, atol=rtol)


def python(*arguments, **variables):
    """Start Python on the CPU, in a process of its own."""
    path = os.pathsep.join([str(ROOT), str(ROOT / "tests")])
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "PYTHONPATH": path} | variables
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)], env=environment, text=True, **pipes
    )


def output(process):
    """What a process printed, once it has ended well."""
    try:
        out, err = process.communicate(timeout=600)
    finally:
        process.kill()
    assert process.returncode == 0, err
    return out


@contextlib.contextmanager
def compilations():
    """A list that gains an entry for each program compiled meanwhile."""
    seen = []

    def listen(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def search_context(problem=None, width=None):
    """What a search sees at the start of a run."""
    problem = problem or cube()
    return jm.searches.Context(jm.init(0, problem), replace(jm.Task.of(problem), width=width))


def evaluated(context, x):
    """The points `x` as a search is told of them."""
    outputs = context.task.measure(x, None)
    return rank_block(context._colony, context.task, x, outputs, jnp.bool_(False))


def block_bits(context, seed):
    return draw_bits(jax.random.key(seed), context.block_size, context.box.dim)


class Measured:
    """An array of a library that the package has never heard of."""

    def __init__(self, numbers, **attributes):
        self._numbers = np.asarray(numbers)
        self.shape = self._numbers.shape
        vars(self).update(attributes)

    def __array__(self, dtype=None, copy=None):
        return self._numbers


def _lazily(module, make):
    """Most tests need none of these libraries, which are slow to import."""
    return lambda values, mask: make(importlib.import_module(module), values, mask)


MASKERS = {
    "numpy": np.ma.MaskedArray,
    "Masked": _lazily("astropy.utils.masked", lambda m, y, mask: m.Masked(y, mask)),
    "MaskedColumn": _lazily("astropy.table", lambda m, y, mask: m.MaskedColumn(y, mask=mask)),
    "QTable": _lazily(
        "astropy.table",
        lambda m, y, mask: m.QTable([m.MaskedColumn(y, "y", mask, unit="")])["y"],
    ),
    "NDDataArray": _lazily("astropy.nddata", lambda m, y, mask: m.NDDataArray(y, mask=mask)),
    "NDData": _lazily("astropy.nddata", lambda m, y, mask: m.NDData(y, mask=mask)),
    "dask": _lazily("dask.array", lambda m, y, mask: m.ma.masked_array(m.from_array(y), mask)),
    "unknown": lambda values, mask: Measured(values, mask=mask),
}
