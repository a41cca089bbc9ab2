"""The quick sines and cosines, against NumPy's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jax_meabc as jm
from jax_meabc.backend import sines
from jax_meabc.pytree import replace
from jax_meabc.tracing.traced_function import trace_function

RNG = np.random.default_rng(0)
ANGLES = np.concatenate(
    [
        RNG.uniform(-10, 10, 20_000),
        RNG.uniform(-sines.LARGEST, sines.LARGEST, 20_000),
        RNG.integers(1, sines.LARGEST // 2, 20_000) * (np.pi / 2),  # where most digits cancel
        10.0 ** RNG.uniform(-300, 0, 1000),
    ]
)


def recorded(fn, x):
    return jax.jit(trace_function(fn, (x,)).__call__)


def rastrigin(xp, x):
    return xp.sum(x**2 - 10 * xp.cos(2 * np.pi * x) + 10, axis=-1)


@pytest.mark.parametrize("name", ["sin", "cos"])
def test_accuracy_for_any_angle(name):
    odd = [0.0, -0.0, np.inf, np.nan, 1e300, -3e9, 2.0 * sines.LARGEST]
    x = np.concatenate([odd, ANGLES])
    quick = recorded(getattr(jnp, name), x)
    found = np.asarray(quick(x))
    with np.errstate(invalid="ignore"):
        expected = getattr(np, name)(x)
    assert found[:2].tobytes() == expected[:2].tobytes()
    assert np.isnan(found[2:4]).all()
    np.testing.assert_array_max_ulp(found[4:], expected[4:], 3)
    assert abs(found[4:]).max() <= 1
    x[: len(odd)] = 0
    np.testing.assert_array_equal(quick(x)[len(odd) :], found[len(odd) :])


@pytest.mark.parametrize(
    ("x", "is_replaced"), [(np.ones(8), True), (np.ones(7), False), (np.ones(8, "f4"), False)]
)
def test_only_long_arrays_in_float64_are_replaced(x, is_replaced):
    jitted = jax.jit(lambda x: jnp.cos(x).sum())
    for fn in (jnp.sin, lambda x: 2 * jitted(x)):
        assert ("wave" in str(jax.make_jaxpr(recorded(fn, x))(x))) == is_replaced


def test_derivatives_under_vmap():
    x = ANGLES[:72].reshape(3, 24)
    total = recorded(lambda x: jnp.sum(jnp.sin(x) + 2 * jnp.cos(x)), x[0])
    curvatures = jnp.diagonal(jax.vmap(jax.hessian(total))(x), axis1=1, axis2=2)
    np.testing.assert_allclose(jax.vmap(jax.grad(total))(x), np.cos(x) - 2 * np.sin(x), atol=1e-14)
    np.testing.assert_allclose(curvatures, -np.sin(x) - 2 * np.cos(x), atol=1e-14)


def test_a_state_whose_values_came_from_the_library_is_resumed():
    problem = jm.Problem(lambda x: rastrigin(jnp, x), np.full(24, -5.12), 5.12)
    for budget in (500, 20_000, 30_000, 60_000):
        state = jm.run(0, problem, max_evals=budget).state
        stored = {
            name: replace(points, value=rastrigin(np, np.asarray(points.x)))
            for name, points in (("best", state.best), ("sources", state.sources))
        }
        result = jm.resume(replace(state, **stored), problem, max_evals=budget + 500)
        assert result.nfev > budget
    assert result.fun < 1e-6  # so the last state was mostly rounding
