"""What cannot work is refused at once, with its cause and its cure."""

import re
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import ROOT, cube

import jax_meabc as jm
from jax_meabc import backend, phases

SMALL_BYTES = 2**20
WIDE = phases.Portfolio((phases.Bees(), phases.Scout()), (1.0, 1.0), width=10_000)


@pytest.mark.parametrize(
    ("dim", "call", "message"),
    [
        (200_000, lambda p: jm.run(0, p, jm.meabc_plus(width=10_000)), "width, at most 2,500"),
        (200_000, lambda p: jm.init(0, p, jm.Algorithm("no rounds", (WIDE,))), "smaller width"),
        (200, lambda p: jm.run_batch(range(10**8), p), "200 variables .* GiB; split the batch$"),
        (10, lambda p: jm.run_batch(range(10**8), p, keep_state=True), "keep_state=False"),
    ],
)
def test_too_much_is_refused_before_it_is_allocated(dim, call, message):
    problem = cube(dim=dim)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            call(problem)
        assert tracemalloc.get_traced_memory()[1] < SMALL_BYTES
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("shape", "count", "message"),
    [
        ((5000,), 2001, "2,001 free parameters, over the limit of 2,000"),
        ((2000, 2000, 50), 40, "4,000,000 fits of 40 parameters .* GiB; split ydata"),
        ((2 * 10**8, 5), 2, "200,000,000 fits, over the limit"),
    ],
)
def test_too_large_a_fit_is_refused_at_once(shape, count, message):
    def model(x, *p):
        raise AssertionError

    y = np.broadcast_to(1.0, shape)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            jm.curve_fit(model, np.arange(shape[-1]), y, np.ones(count))
        assert tracemalloc.get_traced_memory()[1] < SMALL_BYTES
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("falls_back", [False, True])
def test_staging_is_recognised(falls_back, monkeypatch):
    if falls_back:
        monkeypatch.delattr("jax.extend.core.get_opaque_trace_state")
    answers = []

    def ask(x):
        answers.append(backend.is_staging())
        return x

    ask(1.0)
    jax.grad(ask)(1.0)
    jax.vmap(ask)(np.ones(2))
    jax.jit(ask)(1.0)
    jax.jit(jax.vmap(ask))(np.ones(2))
    jax.lax.map(ask, np.ones(2))
    assert answers == [False] * 3 + [True] * 3


def test_the_docs_list_each_file_that_uses_low_level_names():
    text = (ROOT / "docs" / "architecture.md").read_text().split("## Low-level JAX names")[1]
    for path in (ROOT / "jax_meabc").rglob("*.py"):
        name = path.relative_to(ROOT / "jax_meabc").as_posix()
        used = set(re.findall(r"jax\.(core|extend|interpreters|experimental)\b", path.read_text()))
        assert not used or f"`{name}`" in text, name
        assert "experimental" not in used or name.startswith("backend/")


def series():
    return pytest.importorskip("pandas").Series(np.arange(3.0))


@pytest.mark.parametrize(
    ("make", "cure"),
    [
        (series, r"pandas Series .* `args`.* jnp\.asarray\(series\.to_numpy\(\)\)"),
        (lambda: np.ma.array(np.arange(3.0), mask=[0, 1, 0]), r"masked array.*filled\(0\)"),
        (lambda: np.arange(3.0).astype(">f8"), r"big-endian.*astype\(float\)"),
    ],
)
@pytest.mark.parametrize(
    "use", [lambda x, y: x - y, lambda x, y: y @ x, lambda x, y: x * jnp.exp(y)]
)
@pytest.mark.parametrize("call", [jm.run, jm.init])
def test_an_array_that_jax_cannot_take_is_named(make, cure, use, call):
    data = make()
    with pytest.raises(TypeError, match=cure):
        call(0, cube(lambda x: jnp.sum(use(x, data))))


def test_a_python_if_beside_a_series_is_still_named():
    data = series()
    with pytest.raises(TypeError, match="Python `if`"):
        jm.run(0, cube(lambda x: data.sum() if x[0] > 0 else 0.0))
