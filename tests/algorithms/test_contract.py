"""What every algorithm promises, on inputs that have broken other optimisers.

Compiling dominates, so each algorithm gets a few programs, and the cases differ in their data.
"""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_same, keys

import jax_meabc as jm
from jax_meabc import Status

FITTER = "levenberg_marquardt"  # which takes only residuals, with no constraint, noise or `host`


def recipes(*comparators_marks, extra=()):
    return [
        pytest.param(
            name, marks=[pytest.mark.xdist_group(name), *comparators_marks * ("meabc" not in name)]
        )
        for name in (*jm.algorithms.RECIPES, *extra)
    ]


@pytest.fixture(params=recipes())
def recipe(request):
    return getattr(jm, request.param)


own_program = pytest.mark.parametrize("recipe", recipes(pytest.mark.slow), indirect=True)
and_the_fitter = pytest.mark.parametrize("recipe", recipes(extra=[FITTER]), indirect=True)


def bowl(x, args):
    value = args["scale"] * jnp.sum((x - args["centre"]) ** 2) + args["offset"]
    return jnp.where(x[0] < args["nan_below"], jnp.nan, value)


def bowl_problem(lower=(-5, -5), upper=(5, 5), target=-np.inf, **changes):
    args = {"scale": 1, "centre": 1, "offset": 0, "nan_below": -99} | changes
    args = jax.tree.map(np.float64, args)
    return jm.Problem(bowl, lower, upper, args=args, target=target)


def bowl_residuals(x, args):
    residuals = jnp.append(args["scale"] ** 0.5 * (x - args["centre"]), args["offset"] ** 0.5)
    return jnp.where(x[0] < args["nan_below"], jnp.nan, residuals)


def suited(recipe, problem):
    """The bowl as a sum of squares, for the recipe that needs that."""
    if recipe is not jm.levenberg_marquardt:
        return problem
    return problem.replace(objective=bowl_residuals, least_squares=True)


def solve(recipe, problem, seed=0, **options):
    problem = suited(recipe, problem)
    return jm.run(seed, problem, recipe(), **{"max_evals": 20_000, "history": 10} | options)


@pytest.mark.parametrize(
    ("changes", "x", "fun"),
    [
        ({"nan_below": 0}, 1, 0),
        ({"offset": -10}, 1, -10),
        ({"lower": (-5, 0.3), "upper": (5, 0.3)}, (1, 0.3), 0.49),
    ],
)
@and_the_fitter
def test_finds_the_optimum(recipe, changes, x, fun):
    if recipe is jm.levenberg_marquardt and fun < 0:  # a sum of squares is not negative
        changes, fun = {"offset": -fun}, -fun
    result = solve(recipe, problem := bowl_problem(**changes))
    np.testing.assert_allclose(result.x, np.broadcast_to(x, 2), atol=1e-3)
    np.testing.assert_allclose(result.fun, fun, atol=1e-6)
    np.testing.assert_allclose(result.fun, bowl(result.x, problem.args), rtol=1e-14)
    assert "lower" not in changes or result.x[1] == 0.3


@and_the_fitter
def test_an_optimum_outside_the_box_gives_the_exact_corner(recipe):
    assert solve(recipe, bowl_problem(centre=9)).x.tolist() == [5, 5]


def test_a_constant_objective_ends_by_patience(recipe):
    result = solve(recipe, bowl_problem(scale=0, offset=7), patience=5)
    # In rounds, patience counts cycles of 72 evaluations, of which the first finds the best point.
    cycles = result.nfev // 72 - 1 if recipe is jm.meabc_plus else result.nit
    assert (result.fun, cycles, result.status) == (7, 5, Status.PATIENCE)


@and_the_fitter
def test_an_objective_that_is_always_nan_says_so(recipe):
    result = solve(recipe, bowl_problem(nan_below=99))
    assert (result.success, result.status) == (False, Status.NOT_FINITE)
    assert "NaN" in result.message


@pytest.mark.parametrize("recipe", recipes(pytest.mark.slow, extra=[FITTER]), indirect=True)
def test_one_nan_problem_leaves_the_rest_of_its_batch_alone(recipe):
    problem = suited(recipe, bowl_problem(target=1e-6))
    options = {"max_evals": 20_000, "history": 10}
    args = jax.tree.map(lambda leaf: np.full(64, leaf), problem.args)
    clean = jm.run_batch(keys(64), problem, recipe(), args=args, **options)
    args["nan_below"][5] = 99
    mixed = jm.run_batch(keys(64), problem, recipe(), args=args, **options)
    others = np.delete(np.arange(64), 5)
    assert clean.success.all()
    assert mixed.status[5] == Status.NOT_FINITE
    assert_same(mixed[others], clean[others])
    assert_same(solve(recipe, problem, keys(64)[40]), clean[40])


@and_the_fitter
def test_an_optimal_start_survives_the_scouts(recipe):
    has_scouts = recipe not in (jm.sflsde, jm.meabc_plus, jm.levenberg_marquardt)
    eager = functools.partial(recipe, limit=1) if has_scouts else recipe
    assert solve(eager, bowl_problem(), x0=[1, 1]).x.tolist() == [1, 1]


def test_every_recipe_is_listed():
    exported = [
        name
        for name in jm.__all__
        if getattr(getattr(jm, name), "__module__", "").startswith("jax_meabc.algorithms.")
    ]
    for name in set(exported) - {"Algorithm"}:
        assert jm.algorithms.get(name).name == name
    assert FITTER in exported


def test_a_budget_below_the_colony_is_refused(recipe):
    with pytest.raises(ValueError, match="max_evals = 24 cannot pay"):
        solve(recipe, bowl_problem(), max_evals=24)


@and_the_fitter
def test_a_saved_run_continues_as_if_never_stopped(recipe, tmp_path):
    problem = suited(recipe, bowl_problem())
    pause = 5 if recipe is jm.levenberg_marquardt else 700  # which would soon have ended
    jm.save(tmp_path / "run", solve(recipe, problem, max_evals=pause).state)
    resumed = jm.resume(
        jm.load(tmp_path / "run", problem, recipe()), problem, recipe(), max_evals=2000
    )
    whole = solve(recipe, problem, max_evals=2000)
    assert_same(resumed.state.sources, whole.state.sources)
    assert (resumed.fun, resumed.nfev, resumed.history[-1]) == (whole.fun, whole.nfev, whole.fun)


SEEN = []


def watched(x, args):
    SEEN.append(x)
    return np.sum(np.abs(x - args["centre"]) + np.cos(args["ripple"] * x), axis=1)


@pytest.mark.parametrize("seed", range(6))
@own_program
@pytest.mark.filterwarnings("ignore:max_evals .* no room")
def test_properties_on_random_boxes_and_grids(recipe, seed):
    rng, dtype = np.random.default_rng(seed), np.float64 if recipe.__name__ < "m" else np.float32
    lower = rng.normal(0, 10.0 ** rng.integers(-1, 3), 4).astype(dtype)
    upper, steps = lower + rng.uniform(1.1, 30, 4).astype(dtype), rng.choice([0, 0, 1, 0.25], 4)
    args = {"centre": rng.uniform(lower - 5, upper + 5), "ripple": np.float64(rng.uniform(0, 9))}
    problem = jm.Problem(
        jm.host(watched, vectorized=True), lower, upper, args=args, granularity=steps
    )
    budget = max([26, 77, 1003][seed % 3], recipe().sources)
    SEEN.clear()
    result = jm.run_batch(keys(2, seed), problem, recipe(), max_evals=budget, history=7)
    seen = np.concatenate(SEEN)
    assert seen.dtype == dtype
    assert len(seen) == (len(np.unique(seen, axis=0)) if steps.all() else result.nfev.sum())
    assert ((budget - recipe().cost < result.nfev) & (result.nfev <= budget)).all()
    assert ((lower <= seen) & (seen <= upper)).all()
    assert (seen[:, steps > 0] % steps[steps > 0] == 0).all()
    assert (np.diff(result.history) <= 0).all()
    np.testing.assert_array_equal(result.fun, watched(np.array(result.x), args).astype(dtype))
    assert result.fun.min() == watched(seen, args).astype(dtype).min()


def reward(x, args, key):
    noise = 1e-6 * jax.random.uniform(key, dtype=args.dtype)
    return noise - (x["n"] - 2.4) ** 2 - jnp.sum(x["pair"])


@pytest.mark.slow
def test_every_feature_at_once_under_vmap(recipe):
    """Maximise −(n − 2.4)² − a − b for an integer n, with ab ≥ `args` and a = b."""

    def solve_one(key, product):
        problem = jm.Problem(
            reward,
            {"n": np.float32(0), "pair": np.float32([0.1, 0.1])},
            {"n": np.float32(9), "pair": np.float32([4, 4])},
            args=product,
            inequalities=lambda x, product: product - x["pair"][0] * x["pair"][1],
            equalities=lambda x, _: x["pair"][0] - x["pair"][1],
            granularity={"n": 1, "pair": 0},
            maximize=True,
            noisy=True,
            tolerance=1e-2,
        )
        return jm.run(key, problem, recipe(), max_evals=40_000)

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        result = jax.vmap(solve_one)(keys(3), np.float32([1, 4, 99]))
    assert result.fun.dtype == result.x["pair"].dtype == np.float32
    assert result.status.tolist() == [Status.BUDGET, Status.BUDGET, Status.INFEASIBLE]
    assert result.success.tolist() == [True, True, False]
    np.testing.assert_allclose(result.fun[:2], [-2.16, -4.16], atol=0.05)
    assert result.x["n"][:2].tolist() == [2, 2]
    np.testing.assert_allclose([*result.x["pair"][2], result.violation[2]], [4, 4, 83], rtol=1e-6)


@own_program
def test_one_tiny_float32_dimension_maximised(recipe):
    def hill(x, args):
        return args[0] * (args[1] - (x - 1) ** 2)

    with jax.enable_x64(False):
        problem = jm.Problem(hill, -5, 5, args=(1.0, 3.0), maximize=True, target=2.999)
        result = jm.run(0, problem, recipe())
        assert (result.status, result.x.shape) == (Status.TARGET, ())
        assert 2.999 - 1e-6 <= result.fun <= 3
        for scale, seed in itertools.product([1.0, 1e-12], range(2)):
            scaled = problem.replace(args=(scale, 0.0), target=1.0)
            assert jm.run(seed, scaled, recipe(), max_evals=20_000).x == pytest.approx(1, abs=1e-4)
