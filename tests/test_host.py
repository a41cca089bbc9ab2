"""NumPy functions, through `host` and `minimize`."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeResult, rosen
from support import cube, keys

import jax_meabc as jm

QUICK = {"algorithm": jm.meabc(), "rng": 0}  # meabc compiles sooner than the default


def test_functions_are_called_for_exactly_nfev_points():
    calls = {"objective": 0, "limit": 0}

    def counted(name, fn):
        def call(x, *args):
            assert isinstance(x, np.ndarray)
            calls[name] += 1
            return fn(x, *args)

        return jm.host(call)

    noisy = counted("objective", lambda x, key: x @ x + 1e-9 * np.random.default_rng(key).random())
    problem = cube(
        noisy, inequalities=counted("limit", lambda x: 1 - x[:2]), target=2.1, noisy=True
    )
    total = 0
    for solve in (jm.run_batch, jax.vmap(jm.run, (0, None))):
        result = solve(keys(3), problem)
        total += int(result.nfev.sum())
        assert result.success.all()
        assert (result.x[:, :2] >= 1).all()
        assert calls == {"objective": total, "limit": total}


def test_the_functions_own_exception_comes_through():
    class SimulatorError(Exception):
        pass

    def failing(x):
        raise SimulatorError("the mesh broke")

    problem = cube(jm.host(failing))
    with pytest.raises(SimulatorError, match="the mesh broke"):
        jm.run(0, problem)
    with pytest.raises(SimulatorError, match="the mesh broke"):
        jm.run_batch(keys(4), problem, workers=2)


@pytest.mark.usefixtures("without_x64")
def test_minimize_a_numpy_function_in_float64_whatever_the_mode():
    calls = []

    def fun(x, label, offset):
        calls.append(label)
        return rosen(x) + offset

    result = jm.minimize(fun, [(-2, 2)] * 3, args=("a", 1.0), seed=1, target=1 + 1e-12)
    assert isinstance(result, OptimizeResult)
    assert (result.success, result.nfev, result.x.dtype) == (True, len(calls), np.float64)
    np.testing.assert_allclose(result.x, 1, atol=1e-5)


def test_minimize_a_jax_function_with_constraints_and_integers():
    calls = []

    def fun(x):
        calls.append(1)
        return jnp.sum((x.at[0].add(0.6) - 3) ** 2)

    disc = NonlinearConstraint(lambda x: jnp.sum(x[1:] ** 2), -np.inf, 2)
    rows = LinearConstraint([[0, 1, -1], [1, 0, 0]], [0, -np.inf], [0, 4])
    result = jm.minimize(
        fun, Bounds([0] * 3, [5] * 3), integrality=[1, 0, 0], constraints=[disc, rows], **QUICK
    )
    np.testing.assert_allclose(result.x, [2, 1, 1], atol=1e-3)
    assert result.success
    assert result.constr_violation == pytest.approx(abs(result.x[1] - result.x[2]), rel=1e-6)
    assert len(calls) < 50  # compiled, not called point by point


def test_minimize_calls_back_in_both_forms():
    values, points = [], []

    def new_style(intermediate_result):
        values.append(intermediate_result.fun)
        if len(values) == 3:
            raise StopIteration

    stopped = jm.minimize(rosen, [(-2, 2)] * 2, callback=new_style, **QUICK)
    assert (stopped.success, stopped.nit, stopped.fun) == (False, 3, values[-1])
    options = {"x0": [0, 0], "max_evals": 500} | QUICK
    watched = jm.minimize(rosen, [(-2, 2)] * 2, callback=lambda x, _: points.append(x), **options)
    plain = jm.minimize(rosen, [(-2, 2)] * 2, **options)
    assert (watched.fun, watched.nfev, len(points)) == (plain.fun, plain.nfev, plain.nit)


def test_minimize_refuses_what_it_does_not_support():
    with pytest.raises(TypeError, match="polish, popsize"):
        jm.minimize(rosen, [(0, 1)] * 2, popsize=5, polish=False)
    with pytest.raises(ValueError, match="keep_feasible"):
        jm.minimize(rosen, [(0, 1)] * 2, constraints=Bounds(0, 1, keep_feasible=True))
    with pytest.raises(ValueError, match=r"x\[1\] needs finite"):
        jm.minimize(rosen, [(0, 1), (0, None)])


@pytest.mark.parametrize("size", [1e-4, 1e-9, 1.0])
def test_equalities_of_any_size_are_met_and_their_residual_is_told(size):
    def residuals(x):
        return size * (x - np.array([1, 2]))

    levels = NonlinearConstraint(lambda x: jnp.asarray(residuals(x)), 0, 0)
    result = jm.minimize(lambda x: jnp.sum(x**2), [(-5, 5)] * 2, constraints=levels, **QUICK)
    np.testing.assert_allclose(result.x, [1, 2], atol=1e-4)
    assert result.constr_violation == abs(residuals(result.x)).max() > 0
    options = {"constraints": levels, "tolerance": size / 2} | QUICK
    loose = jm.minimize(lambda x: jnp.sum(x**2), [(-5, 5)] * 2, **options)
    np.testing.assert_allclose([*loose.x, loose.constr_violation / size], [0.5, 1.5, 0.5], 1e-4)


def test_a_host_call_inside_a_jax_function_stays_on_one_thread():
    inside, most = [], []

    def slow(x):
        inside.append(1)
        time.sleep(1e-4)
        most.append(len(inside))
        inside.pop()
        return x @ x

    wrapped = jax.jit(jm.host(slow))
    result = jm.run_batch(keys(8), cube(lambda x: wrapped(x) + x.sum()), max_evals=100)
    assert most == [1] * int(result.nfev.sum())


def test_a_float_index_on_the_host_is_explained():
    with pytest.raises(IndexError, match=r"astype\(int\)"):
        jm.run(0, cube(jm.host(lambda x: np.ones(9)[x[0]]), granularity=1))
