"""What a user can learn of a run: its algorithm, its distinct answers, and its progress."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import cube, rosenbrock

import jax_meabc as jm
from jax_meabc.pytree import replace

PROBLEM = cube(rosenbrock)


def batch_at(x, fun, violation=0.0, maximize=False):
    """A result whose runs ended at these points."""
    ones = np.ones(len(fun), np.int32)
    status = ones * jm.Status.BUDGET
    history = np.zeros((len(fun), 0))
    return jm.Result(
        x, np.array(fun), ones, ones, ones > 0, status, violation * ones, history, None, maximize
    )


def test_minima_are_counted_best_first_without_the_infeasible():
    problem = jm.Problem(lambda x: x, 0.0, 100.0)
    x = np.array([50.0, 10, 10.5, 50.9, 9.6, 80, 30, 20])
    batch = batch_at(x, [2, 1.1, 1, 2.1, 1.2, 3, 0, np.nan], violation=x == 30)
    found = jm.minima(batch, problem)
    np.testing.assert_array_equal([found.x, found.fun], [[10.5, 50, 80], [1, 2, 3]])
    np.testing.assert_array_equal(found.count, [3, 2, 1])
    assert found.unseen == 1 / 8
    assert str(found).splitlines()[1].split() == ["1", "3", "10.5"]
    assert len(jm.minima(batch, problem, radius=0)) == 6
    assert len(jm.minima(batch, problem, radius=1)) == 1
    upward = jm.minima(replace(batch, maximize=True), problem.replace(maximize=True))
    np.testing.assert_array_equal(upward.fun, [3, 2.1, 1.2])


def test_minima_follow_a_log_scale_and_keep_choices_apart():
    variables = {"kind": jm.Choice(500), "rate": jm.Real(1e-6, 1, log=True)}
    x = {"kind": np.array([0, 0, 0, 0, 1]), "rate": np.array([1e-6, 1e-5, 0.9, 1, 1])}
    found = jm.minima(batch_at(x, np.arange(5.0)), jm.Problem(lambda x: x["rate"], variables))
    np.testing.assert_array_equal(found.count, [1, 1, 2, 1])
    np.testing.assert_array_equal(found.x["kind"], [0, 0, 0, 1])


def test_no_minima():
    found = jm.minima(batch_at(np.zeros((2, 3)), [1.0, 1.0], violation=1.0), PROBLEM)
    assert (len(found), found.x.shape) == (0, (0, 3))
    assert np.isnan(found.unseen)
    assert "no run" in str(found)


def test_bad_input_to_minima():
    batch = batch_at(np.zeros((2, 3)), [1.0, 1.0])
    for arguments, message in [
        ((PROBLEM, batch), "takes a Result and its Problem"),
        ((batch[0], PROBLEM), "use run_batch"),
        ((batch, cube(dim=4)), "pass the problem that made it"),
        ((batch, PROBLEM, -1), "radius"),
        ((batch, PROBLEM, 5), "from 0 to 1"),
        ((batch, PROBLEM, np.nan), "radius"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            jm.minima(*arguments)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(jm.minima)(batch, PROBLEM)


def test_each_run_has_its_own_starts():
    x0 = np.random.default_rng(0).random((4, 2, 3))
    batch = jm.run_batch(range(4), PROBLEM, x0=x0, max_evals=300)
    for seed in range(4):
        np.testing.assert_array_equal(
            batch.x[seed], jm.run(seed, PROBLEM, x0=x0[seed], max_evals=300).x
        )
    assert not np.array_equal(batch.x[1], jm.run(1, PROBLEM, x0=x0[0], max_evals=300).x)


@pytest.mark.slow
def test_traced_starts_of_each_run_in_a_tree():
    problem = jm.Problem(lambda x: 0 * x["a"], {"a": 0.0, "b": np.zeros(2)}, {"a": 9.0, "b": 9.0})
    x0 = {"a": jnp.arange(3.0)[:, None], "b": jnp.arange(6.0).reshape(3, 1, 2)}
    x = jax.jit(lambda x0: jm.run_batch(range(3), problem, x0=x0, max_evals=100).x)(x0)
    np.testing.assert_array_equal(x["b"], x0["b"][:, 0])


@pytest.mark.parametrize(
    ("x0", "message"),
    [
        (np.zeros((29, 1, 3)), r"\(30 runs, starts\)"),
        (np.zeros((30, 1, 2)), r"variable's shape, \(3,\)"),
        (np.zeros((30, 26, 3)), "26 points for 25 sources"),
        (np.zeros((30, 3)), r"x0\[:, None\]"),
        (np.arange(90.0).reshape(30, 1, 3), "outside its bounds"),
    ],
)
def test_bad_starts_of_a_batch(x0, message):
    with pytest.raises(ValueError, match=message):
        jm.run_batch(range(30), PROBLEM, x0=x0)


@pytest.mark.parametrize("runs", [None, 40])
def test_a_callback_follows_the_run_and_ends_it(runs):
    seen = []

    def callback(result):
        seen.append(result)
        if len(seen) == 3:
            raise StopIteration

    options = {"max_evals": 2e9, "callback": callback}
    result = (
        jm.run_batch(range(runs), PROBLEM, **options) if runs else jm.run(0, PROBLEM, **options)
    )
    assert len(seen) == 3
    assert np.shape(seen[0].fun) == np.shape(result.fun)
    assert np.sum(seen[0].nfev) < np.sum(result.nfev)  # so it was given a copy
    assert np.all(result.status == jm.Status.RUNNING)
    best = seen[-1].best()
    assert best.fun == pytest.approx(rosenbrock(best.x))
    assert best.state.nfev == best.nfev


def test_a_callback_that_returns_changes_nothing_and_its_error_keeps_the_result():
    seen = []
    result = jm.run(0, PROBLEM, max_evals=300, callback=lambda so_far: seen.append(so_far) or True)
    assert result.fun == seen[-1].fun == jm.run(0, PROBLEM, max_evals=300).fun
    with pytest.raises(ZeroDivisionError) as caught:
        jm.run(0, PROBLEM, max_evals=300, callback=lambda _: 1 / 0)
    assert np.isfinite(caught.value.result.fun)


def test_bad_callbacks():
    with pytest.raises(TypeError, match="callback must be a function"):
        jm.run(0, PROBLEM, callback=True)
    with pytest.raises(ValueError, match="inside jit"):
        jax.jit(lambda seed: jm.run(seed, PROBLEM, callback=print))(0)


def test_constraints_choose_meabc_plus_and_a_result_names_its_algorithm():
    """Problem 71 of Hock and Schittkowski (1981)."""
    problem = jm.Problem(
        lambda x: x[0] * x[3] * x[:3].sum() + x[2],
        *(np.ones(4), 5.0),
        inequalities=lambda x: 25 - x.prod(),
        equalities=lambda x: x @ x - 40,
    )
    result = jm.run(0, problem, max_evals=2000)
    assert result.fun == pytest.approx(17.014, abs=1e-3)
    assert str(result).endswith("algorithm: meabc_plus")
    assert str(jm.run(0, PROBLEM, max_evals=300)).endswith("algorithm: meabc")
