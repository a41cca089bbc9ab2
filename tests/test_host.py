"""NumPy functions, through `host` and `minimize`."""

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
    assert (result.success, result.constr_violation) == (True, 0)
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
