"""`meabc_plus` in rounds: exact budgets, pauses anywhere, and `ask` and `tell`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_same, compilations, cube, keys, rosenbrock

import jax_meabc as jm
from jax_meabc import Status

PLUS = jm.meabc_plus()
OUTSIDE = jm.Problem(
    None,
    {"a": -2.0, "b": [0.0, 0.0]},
    {"a": 3.0, "b": [4.0, 4.0]},
    granularity={"a": 0, "b": [1, 0]},
    inequalities=lambda x: x["b"][1] - 2,
)
NARROW = jm.meabc_plus(width=5)


def distance(x):
    """Least at a = 1 and b = (2, 2), for `OUTSIDE`. It fails where a < 0."""
    value = (x["a"] - 1) ** 2 + (x["b"][:, 0] - 2.3) ** 2 + (x["b"][:, 1] - 3) ** 2
    return jnp.where(x["a"] < 0, jnp.nan, value)


def test_any_budget_is_spent_whole_and_any_pause_changes_nothing():
    problem, budgets = cube(rosenbrock), [25, 26, 35, 40, 50, 100, 175, 333, 1001]
    results = [jm.run(3, problem, PLUS, max_evals=budget) for budget in budgets]
    assert [int(result.nfev) for result in results] == budgets
    gains = -np.diff([result.fun for result in results])
    assert (gains >= 0).all()
    assert (gains > 0).sum() >= 3
    state = results[0].state
    for budget, whole in zip(budgets, results, strict=True):
        state = jm.resume(state, problem, PLUS, max_evals=budget).state
        assert_same(state, whole.state)


@pytest.mark.parametrize(("autodiff", "copies"), [(False, 1), (None, 2)])
def test_the_objective_is_in_the_program_once_and_once_more_with_derivatives(autodiff, copies):
    algorithm = jm.meabc_plus(autodiff=autodiff)
    problem = cube(lambda x: jnp.sum(jax.lax.erf(x)))
    program = jax.jit(lambda seed: jm.run(seed, problem, algorithm)).lower(0).as_text()
    assert program.count("chlo.erf ") == copies


def test_ask_and_tell_from_python_with_a_save_between(tmp_path):
    state = jm.init(0, OUTSIDE, NARROW, max_evals=600, x0={"a": 0.25, "b": [1.0, 0.5]})
    assert jm.ask(state, OUTSIDE, NARROW)["a"][0] == 0.25
    assert jm.result_of(state, OUTSIDE, NARROW).status == Status.RUNNING
    while state.nfev < 600:
        x = jm.ask(state, OUTSIDE, NARROW)
        assert (x["a"].shape, x["b"].shape) == ((5,), (5, 2))
        assert ((x["a"] >= -2) & (x["a"] <= 3) & (x["b"][:, 0] % 1 == 0)).all()
        if state.nfev == 105:
            jm.save(tmp_path / "state", state)
            state = jm.load(tmp_path / "state", OUTSIDE, NARROW)
            assert_same(jm.ask(state, OUTSIDE, NARROW), x)
        state = jm.tell(state, distance(x), OUTSIDE, NARROW)
    result = jm.result_of(state, OUTSIDE, NARROW)
    assert (result.success, result.status, result.nfev) == (True, Status.BUDGET, 600)
    np.testing.assert_allclose([result.x["a"], *result.x["b"], result.fun], [1, 2, 2, 1.09], 1e-5)
    with compilations() as compiled:
        jm.tell(state, np.asarray(distance(x)), OUTSIDE, NARROW)
    assert not compiled


@pytest.mark.slow
def test_ask_and_tell_under_scan_and_vmap_give_what_run_gives():
    def bowl(x, centre):
        return jnp.sum((x - centre) ** 2, axis=-1)

    def solve(key, centre):
        def one_round(state, _):
            return jm.tell(state, bowl(jm.ask(state, cube(None)), centre), cube(None)), None

        state, _ = jax.lax.scan(one_round, jm.init(key, cube(None)), length=8)
        return jm.result_of(state, cube(None))

    centres = jnp.array([0.0, 1.0, 2.0])
    told = jax.jit(jax.vmap(solve))(keys(3), centres)
    black_box = jm.meabc_plus(autodiff=False)
    ran = jm.run_batch(keys(3), cube(bowl, args=0.0), black_box, args=centres, max_evals=64)
    assert_same((told.x, told.fun, told.nfev), (ran.x, ran.fun, ran.nfev), 1e-6)


def test_slips_are_explained():
    with pytest.raises(TypeError, match="no rounds"):
        jm.init(0, cube(None), jm.meabc())
    with pytest.raises(TypeError, match="ask and tell"):
        jm.run(0, cube(None))
    state = jm.init(0, OUTSIDE, NARROW)
    with pytest.raises(ValueError, match="each of the 5 points"):
        jm.tell(state, np.ones(4), OUTSIDE, NARROW)
    with pytest.raises(ValueError, match="another width"):
        jm.ask(state, OUTSIDE, jm.meabc_plus(width=32))
    with pytest.raises(ValueError, match="width"):
        jm.meabc_plus(width=0)


@pytest.mark.parametrize("width", [1, 7, 24, 200])
@pytest.mark.slow
def test_a_cycle_stays_near_75_evaluations_where_the_width_allows(width):
    cycle = max(76 // width, 1) * width
    result = jm.run(0, cube(jm.host(lambda x: 1.0), 1), jm.meabc_plus(width=width), patience=3)
    assert (result.status, result.nfev) == (Status.PATIENCE, result.nit * cycle)
    assert result.nit == 4  # the first finds a best point
