"""A translated function gives what NumPy gives, or an error that names the obstacle."""

import copy
import functools
import math
from math import sqrt

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from scipy import special, stats
from scipy.special import erfc

import jax_meabc as jm

X = np.linspace(-2, 3, 12)
P = np.array([1.3, 0.4, 0.7])
TABLE = np.cos(X)


def gaussian(x, centre, width):
    return np.exp(-(((x - centre) / width) ** 2)) / (max(1e-15, width) * math.sqrt(math.pi))


def with_helpers(x, p):
    total = np.zeros(len(x))
    for centre in p:
        total += gaussian(np.asarray(x, dtype=float), centre, float(p[2]))
    return total


def with_views(x, p):
    y = p[0] * x
    head = y[:6].reshape(2, 3)
    head.T[1] *= p[1]
    y[::2] += 1
    picked = y[[0, 1]]
    picked[:] = 99
    first, _ = np.split(y, 2)
    first -= p[2]
    return np.concatenate([y, head.ravel(), picked])


def with_aliases(x, p):
    y = x * p[0]
    same = np.asarray(y)
    other = np.array(y)
    same += 1
    other += 5
    a = b = p[1]
    a += 1
    return y + other + a * b


def with_masks(x, p):
    y = np.empty_like(x)
    left = X < 0
    y[left] = p[0] * x[left]
    y[~left] = np.sin(p[1] * x[~left])
    y[y > p[2]] = p[2]
    return y


def with_truncation(x, p):
    y = np.zeros(len(x), int)
    y[:] = 3.1 * p[0] * x
    return y * p[1]


def with_parts_and_copies(x, p):
    z = x * (p[0] + 1j * p[1])
    real = z.real
    other = copy.copy(z)
    z *= 2
    return real + other.imag


def set_scale():
    global SCALE
    SCALE = 4


def with_a_global(x, p):
    set_scale()
    return SCALE * p[0] * x


def recursive(x, p, depth=2):
    return math.exp(p[depth]) * (recursive(x, p, depth - 1) if depth else x)


class Line:
    def evaluate(self, x, p):
        return np.polyval([p[0], 2, p[1]], x)


FUNCTIONS = [
    with_helpers,
    with_views,
    with_aliases,
    with_masks,
    with_truncation,
    with_parts_and_copies,
    with_a_global,
    lambda x, p: np.linalg.eigvalsh(np.tril(np.outer(p, p))) * math.prod([p, p]),
    recursive,
    Line().evaluate,
    functools.partial(lambda xp, x, p: xp.array([p[0], p[1]]) @ xp.vstack([x, xp.exp(x)]), np),
    lambda x, p: erfc(x * p[0]) + scipy.special.expit(x - p[1]) + sqrt(p[2]) + math.log(p[0], 2),
    lambda x, p: np.where(x < p[1], p[0], np.clip(x * p[2], 0, 1)) + abs(x - p[0]) ** 1.5,
    lambda x, p: np.piecewise(x, [x < p[1]], [lambda t: p[0] * t, lambda t: np.sin(t)]),
    lambda x, p: np.interp(x - p[1], X, TABLE) + np.convolve(p[0] * x, [0.2, 0.8], mode="same"),
    lambda x, p: np.fft.irfft(np.fft.rfft(TABLE) * np.exp(-1j * p[0] * np.arange(7))).real,
    lambda x, p: np.linalg.solve(np.eye(3) + np.outer(p, p), x[:3]) * np.linalg.norm(p),
    lambda x, p: np.add.reduce(np.subtract.outer(x, p) ** 2, axis=1).cumsum() / p.mean(),
    lambda x, p: np.sum([a * x**k for k, a in enumerate(p)], axis=0) + np.trapezoid(x * p[0], x),
    lambda x, p: special.logsumexp(p[:, None] * x, axis=0) + special.wofz(x + 1j * p[0]).imag,
    lambda x, p: jnp.exp(p[0] * x) + np.exp(p[1] * x),
]


@pytest.mark.parametrize("f", FUNCTIONS)
def test_values_and_derivatives_are_numpys(f):
    translated = jm.from_numpy(f)
    both = jax.jit(lambda x, p: (translated(x, p), jax.jacfwd(translated, 1)(x, p)))
    values, jacobian = both(X, P)
    np.testing.assert_allclose(values, f(X, P), rtol=1e-11, atol=1e-13)
    np.testing.assert_allclose(jax.jit(functools.partial(translated, X))(P), values, atol=1e-13)
    differences = [(f(X, P + h) - f(X, P - h)) / 2e-6 for h in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(jacobian.T, differences, rtol=1e-6, atol=1e-7)


WIDE = np.concatenate([-np.geomspace(1e-3, 500, 60), [0, 25], np.geomspace(1e-3, 500, 90)])


@pytest.mark.parametrize(
    ("name", "args"),
    [
        ("voigt_profile", (WIDE[:, None], [1, 0.01, 30, 0, 2], [0.5, 3, 0.01, 2, 0])),
        ("j0", (WIDE,)),
        ("j1", (WIDE,)),
        ("psi", (np.geomspace(0.01, 99),)),
        ("erfcinv", (np.geomspace(1e-30, 1.99),)),
        ("exp10", (X,)),
        ("log_expit", (WIDE,)),
        ("sinc", (WIDE,)),
    ],
)
def test_the_special_functions_that_jax_lacks(name, args):
    f = getattr(special, name)
    found = jax.jit(jm.from_numpy(f))(*map(np.array, args))
    np.testing.assert_allclose(found, f(*args), rtol=1e-9, atol=1e-13)


def guarded(x, p):
    try:
        return x if p[0] > 0 else -x
    except Exception:
        return 1e10


def written_to_a_table(x, p):
    table = TABLE.copy()
    table += p[0]
    return table


def written_to_the_real_part(x, p):
    z = 1j * p
    z.real[0] = 1
    return z


@pytest.mark.parametrize(
    ("f", "message"),
    [
        (lambda x, p: x if p[0] > 0 else -x, "an `if`.*np.where"),
        (lambda x, p: x[x < p[0]], "indexing by a mask"),
        (lambda x, p: special.struve(0, p), "scipy.special.struve, which JAX lacks"),
        (lambda x, p: np.unique(p), "this call of numpy.unique"),
        (lambda x, p: stats.norm.pdf(x, p[0]), "needs a true NumPy array"),
        (lambda x, p: x[: int(p[0])], "a Python int"),
        (lambda x, p: p.sort(), r"an array's \.sort"),
        (guarded, "an `if`"),
        (lambda x, p: np.nan_to_num(p, copy=False), "copy=False"),
        (written_to_a_table, "made elsewhere"),
        (written_to_the_real_part, "may be part of another"),
    ],
)
def test_an_error_names_what_cannot_be_translated(f, message):
    with pytest.raises(TypeError, match=f"from_numpy cannot translate .*{message}"):
        jax.eval_shape(jm.from_numpy(f), X, P)


def test_an_index_out_of_range_raises_as_in_numpy():
    with pytest.raises(IndexError):
        jax.eval_shape(jm.from_numpy(lambda p: p[3]), P)


def test_the_users_arrays_and_names_are_left_alone():
    def shift(x, p):
        x -= p[0]
        return np.sum(x)

    x = X.copy()
    assert jm.from_numpy(shift)(x, jnp.asarray(P)) == pytest.approx(np.sum(X - P[0]))
    np.testing.assert_array_equal(x, X)
    assert shift.__globals__["np"] is np


@pytest.mark.parametrize("f", [3, jm.host(np.sum)])
def test_it_takes_only_a_plain_function(f):
    with pytest.raises(TypeError, match="plain Python function"):
        jm.from_numpy(f)


@pytest.mark.slow
def test_minimize_compiles_it():
    calls = []

    def rastrigin(x):
        calls.append(None)
        return float(np.sum(x**2 - 10 * np.cos(2 * np.pi * x)))

    result = jm.minimize(jm.from_numpy(rastrigin), [(-5, 4)] * 3, rng=0)
    assert result.fun == pytest.approx(-30)
    assert len(calls) < 30 < result.nfev
