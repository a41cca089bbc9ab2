"""Integers that can wrap within the bounds are reported, and ordinary ones are not."""

import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jax_meabc as jm
from jax_meabc.tracing import overflow
from jax_meabc.tracing.intervals import Interval
from jax_meabc.tracing.traced_problem import trace_problem

pytestmark = pytest.mark.usefixtures("without_x64")

BEAM = {"b": jm.Integer(100, 400), "h": jm.Integer(100, 600)}
TABLE = np.random.default_rng(0).integers(0, 10_000, (12, 12))


def stiffness(x):
    return x["b"] * x["h"] ** 3 / 12


def beam(objective):
    area = {"inequalities": lambda x: x["b"] * x["h"] - 60_000}
    return jm.Problem(objective, BEAM, maximize=True, **area)


def check(*arguments, **options):
    overflow.warn_of_overflow(trace_problem(jm.Problem(*arguments, **options)))


def total(k, trips):
    return jax.lax.fori_loop(0, trips, lambda _, total: total + k, 0)


@pytest.mark.parametrize(
    "call",
    [
        lambda: jm.run(0, beam(stiffness), jm.abc(), max_evals=100),
        lambda: jm.init(0, beam(stiffness), jm.abc()),
        lambda: jax.eval_shape(lambda seed: jm.run(seed, beam(stiffness), jm.abc()), 0),
    ],
)
def test_a_beam_whose_stiffness_wraps_is_reported(call):
    with pytest.warns(RuntimeWarning, match=r"stiffness .* a product .*int32.*astype\(float\)"):
        call()


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "objective", [lambda x: x["b"] * x["h"].astype(float) ** 3 / 12, jm.host(stiffness)]
)
def test_with_the_cure_or_in_python_the_beam_is_right(objective):
    result = jm.run(0, beam(objective), max_evals=3000)
    assert (result.x["b"], result.x["h"]) == (100, 600)


@pytest.mark.parametrize(
    ("objective", "variable", "operation"),
    [
        (lambda k: (2**-k - 0.125) ** 2, jm.Integer(0, 8), "a negative power"),
        (lambda k: (10**k).sum(), jm.Integer(0, 10, shape=3), "a power"),
        (lambda k: k * (100_000 - k), jm.Integer(0, 100_000), "a product"),
        (lambda k: k.prod(), jm.Integer(1, 9, shape=10), "a product"),
        (lambda k: k.sum(), jm.Integer(0, 10**7, shape=300), "a sum"),
        (lambda k: k @ TABLE @ k, jm.Integer(0, 99, shape=12), "a matrix product"),
        (lambda k: jnp.zeros(2, int).at[0].add(k)[0] ** 4, jm.Integer(0, 600), "a power"),
        (lambda k: 1 << k, jm.Integer(0, 31), "a shift"),
        (lambda k: k.astype(np.int8), jm.Integer(0, 200), "a cast"),
        (lambda k: jnp.asarray(TABLE[0])[k] ** 3, jm.Choice(12), "a power"),
        (lambda k: total(k, 1000), jm.Integer(0, 3 * 10**6), "a sum"),
        (lambda k: jax.lax.cond(k > 5, jnp.square, abs, k), jm.Integer(0, 10**5), "a power"),
        (lambda x: jnp.round(x).astype(int) ** 4, jm.Real(0, 300), "a power"),
    ],
)
def test_each_operation_is_named(objective, variable, operation):
    with pytest.warns(RuntimeWarning, match=operation):
        check(objective, variable)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("objective", "variable"),
    [
        (lambda k: 10**k + 3 ** (2 * k), jm.Integer(0, 9)),
        (lambda k: (10**k).sum() + (k**k).sum(), jm.Integer(0, 8, shape=3)),
        (lambda k: (-1) ** k, jm.Integer(-5, 5)),
        (lambda x: jnp.clip(x.astype(int), 0, 9), jm.Real(-np.inf, np.inf, scale=1)),
        (lambda k: 2.0**-k + k // 3 + k % 7, jm.Integer(0, 8)),
        (lambda k: k[0] ** 9 + k[1], jm.Integer([0, 0], [9, 10**6])),
        (lambda k: total(k, 1000), jm.Integer(0, 2 * 10**6)),
        (lambda p: jnp.asarray(TABLE)[p, jnp.roll(p, 1)].sum(), jm.Permutation(12)),
        (lambda p: (TABLE // 10 * jnp.asarray(TABLE)[p][:, p]).sum(), jm.Permutation(12)),
        (lambda k: k @ TABLE @ k + jnp.argsort(k)[0], jm.Choice(2, shape=12)),
        (lambda k: jax.random.randint(jax.random.key(k), (), 0, 99), jm.Integer(0, 10**6)),
        (lambda k: k.astype(np.uint32) * np.uint32(0x9E3779B9), jm.Integer(0, 10**6)),
        (lambda x: jnp.interp(x, TABLE[0], TABLE[1]).sum() + jnp.median(x), jm.Real(0, 1, shape=5)),
    ],
)
def test_ordinary_integer_problems_give_no_warning(objective, variable):
    check(objective, variable)


def test_the_args_of_every_run_count():
    problem = jm.Problem(lambda k, price: price * k, jm.Integer(0, 1000), args=1)

    def solve(prices):
        jax.eval_shape(
            lambda keys: jm.run_batch(keys, problem, jm.abc(), args=prices), np.arange(2)
        )

    with warnings.catch_warnings(action="error"):
        solve(np.array([1, 10**6]))
    with pytest.warns(RuntimeWarning, match="a product"):
        solve(np.array([1, 10**7]))


@pytest.mark.parametrize("seed", range(10))
def test_the_intervals_hold_every_value(seed):
    def mixture(k):
        a, b, c = k
        grid = k[:, None] * k[None, ::-1]
        return [
            *(a - b * c, abs(a) ** 2, -(b**3), jnp.maximum(a, c), a // 2, c % 3, 3 ** abs(b)),
            *(k @ k, k.prod(), k.cumsum(), k.cumprod(), grid.T.reshape(-1)[2:7], grid.sum(axis=0)),
            *(jnp.where(a > 0, b, c), jnp.sort(k), jnp.round(k / 1.7), total(a, 40)),
            *jax.lax.scan(lambda carry, x: (carry * x + 1, carry), 1, k),
        ]

    lower = np.random.default_rng(seed).integers(-5, 3, 3)
    points = lower + np.array(list(itertools.product(range(4), repeat=3)))
    with np.errstate(all="ignore"):
        found = overflow._propagate(jax.make_jaxpr(mixture)(lower), [Interval.of(lower, lower + 3)])
    for values, (low, high) in zip(jax.vmap(mixture)(points), found, strict=True):
        assert ((low <= values) & (values <= high)).all()
