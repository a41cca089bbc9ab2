"""Saving, continuing, progress and interruption."""

import errno
import json
import os

import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
import pytest
from scipy import optimize
from support import DATA, assert_same, cube, keys, rosenbrock, sphere

import jax_meabc as jm
from jax_meabc.storage import archives
from jax_meabc.storage.names import stored_leaves

PROBLEM = cube(rosenbrock)

# The scheduler no longer compares gains, and MA-ES has one kind of restart.
OBSOLETE = [
    *(f"memory.LevenbergMarquardt.{name}" for name in ("patience", "evidence.is_disputed")),
    *(f"memory.Portfolio.{name}" for name in ("rates", "turn_evals", "best_before.value")),
    *(
        f"memory.strategy.schedule.{name}"
        for name in ("largest", "local", "local_leads", "balance")
    ),
]


@pytest.fixture
def saved(tmp_path):
    jm.save(tmp_path / "state", jm.init(0, PROBLEM))
    return tmp_path / "state"


def test_a_batch_with_args_continues(tmp_path):
    problem = cube(lambda x, scale: scale * rosenbrock(x), args=1.0)
    options = {"args": np.arange(1.0, 6), "max_evals": 4000}
    early = jm.run_batch(keys(5), problem, history=4, **options | {"max_evals": 2000})
    jm.save(tmp_path / "batch", early.state)
    resumed = jm.resume(jm.load(tmp_path / "batch", problem), problem, **options)
    assert_same(resumed, jm.run_batch(keys(5), problem, history=4, **options))
    with pytest.raises(ValueError, match="total"):
        jm.resume(resumed.state, problem, max_evals=100)


@pytest.mark.slow
def test_resume_inside_jit():
    resumed = jax.jit(lambda state: jm.resume(state, PROBLEM, max_evals=900))(jm.init(0, PROBLEM))
    assert_same(resumed, jm.run(0, PROBLEM, max_evals=900), rtol=1e-9)


@pytest.mark.parametrize("name", jm.algorithms.RECIPES)
def test_version_1_still_opens(name):
    state = jm.load(DATA / "checkpoint-1" / f"{name}.npz", PROBLEM, jm.algorithms.get(name))
    assert 300 < state.nfev <= 500
    assert state.best.value == pytest.approx(rosenbrock(state.best.x))


def test_version_1_still_belongs_to_its_call(tmp_path):
    (tmp_path / "job").write_bytes((DATA / "checkpoint-1" / "batch.npz").read_bytes())
    stored = jm.load(tmp_path / "job", PROBLEM)
    assert_same(
        jm.run_batch([0, 1], PROBLEM, max_evals=500, checkpoint=tmp_path / "job").state, stored
    )


def test_version_1_of_meabc_plus_keeps_what_it_had_learnt_and_goes_on(tmp_path):
    problem, algorithm = cube(rosenbrock, inequalities=lambda x: x.sum() - 2), jm.meabc_plus()
    (tmp_path / "job").write_bytes((DATA / "checkpoint-1" / "batch_plus.npz").read_bytes())
    state, stored = (
        stored_leaves(jm.load(tmp_path / "job", problem, algorithm)),
        np.load(tmp_path / "job"),
    )
    learnt = ("memory.strategy.gaussian", "memory.population.members", "memory.population.scales")
    for name in stored:
        if name.startswith(learnt) or not name.startswith(("memory", "header")):
            np.testing.assert_array_equal(state[name], stored[name])
    result = jm.run_batch(
        [0, 1], problem, algorithm, max_evals=3000, history=6, checkpoint=tmp_path / "job"
    )
    np.testing.assert_array_equal(
        result.history[:, :2], np.minimum.accumulate(state["history"], 1)[:, :2]
    )
    best = optimize.minimize(
        optimize.rosen,
        np.zeros(3),
        constraints=optimize.LinearConstraint(np.ones(3), ub=2),
        tol=1e-12,
    )
    np.testing.assert_allclose([*result.fun, *result.nfev], [best.fun] * 2 + [3000] * 2, rtol=1e-6)


def test_version_2_still_opens_and_belongs_to_its_call(tmp_path):
    """The fixture is of a run whose function raised at its 100th call."""
    calls = []
    problem = cube(jm.host(lambda x: calls.append(1) or optimize.rosen(x)))
    for name in ("meabc", "meabc_plus"):
        (tmp_path / name).write_bytes((DATA / "checkpoint-2" / f"{name}.npz").read_bytes())
        state = jm.load(tmp_path / name, problem, jm.algorithms.get(name))
        assert state.best.value == pytest.approx(optimize.rosen(np.array(state.best.x)))
        result = jm.run(
            0, problem, jm.algorithms.get(name), max_evals=300, checkpoint=tmp_path / name
        )
        assert result.fun < state.best.value
    assert 0 < len(calls) < 520


@pytest.mark.slow
def test_version_2_of_a_large_fit_keeps_its_state_and_its_evaluated_points(tmp_path):
    """It had no descents, and a smaller sketch. Its function raised at the 200th call."""
    seen = []
    problem = cube(jm.host(lambda x: seen.append(x) or x - 1), 101, least_squares=True)
    (tmp_path / "job").write_bytes((DATA / "checkpoint-2" / "large_fit.npz").read_bytes())
    with np.load(tmp_path / "job") as file:
        stored = dict(file)
    state = stored_leaves(jm.load(tmp_path / "job", problem))
    for name in stored.keys() - OBSOLETE:
        if not name.startswith(("memory.accounts", "memory.pending.outputs.res", "header", "jour")):
            np.testing.assert_array_equal(state[name], stored[name])
    result = jm.run(0, problem, max_evals=3000, history=4, checkpoint=tmp_path / "job")
    assert result.fun < 1e-12
    assert len(seen) <= 3000 - stored["nfev"]


@pytest.mark.slow
@pytest.mark.parametrize("version", [2, 3])
def test_a_descent_that_was_under_way_leads_to_the_minimum(version, tmp_path):
    problem = cube(rosenbrock, inequalities=lambda x: x.sum() - 4)
    algorithm = jm.meabc_plus()
    (tmp_path / "job").write_bytes((DATA / f"checkpoint-{version}" / "descent.npz").read_bytes())
    state = jm.load(tmp_path / "job", problem, algorithm)
    assert state.nfev == 44
    assert state.best.value == pytest.approx(rosenbrock(state.best.x))
    assert jm.run(0, problem, algorithm, max_evals=3000, checkpoint=tmp_path / "job").fun < 1e-12


@pytest.mark.slow
def test_a_search_whose_stored_state_no_longer_fits_starts_again_and_all_else_is_kept(tmp_path):
    problem = cube(rosenbrock, inequalities=lambda x: x.sum() - 4)
    algorithm = jm.meabc_plus()
    before = jm.run(0, problem, algorithm, max_evals=1500, history=3).state
    jm.save(tmp_path / "job", before)
    with np.load(tmp_path / "job") as file:
        arrays = dict(file)
    header = json.loads(str(arrays["header"])) | {"version": 2}
    arrays["memory.strategy.gaussian.mean"] = np.zeros(7)
    with open(tmp_path / "job", "wb") as file:
        np.savez(file, **arrays | {"header": np.array(json.dumps(header))})

    state = jm.load(tmp_path / "job", problem, algorithm)
    old, new = stored_leaves(before), stored_leaves(state)
    changed = {name for name in old if not np.array_equal(old[name], new[name], equal_nan=True)}
    assert "memory.strategy.gaussian.mean" in changed
    assert all(name.startswith("memory.") for name in changed)
    assert "memory.population.members.x" in old.keys() - changed
    assert jm.resume(state, problem, algorithm, max_evals=4000).fun < 1e-12


@pytest.mark.slow
def test_version_3_with_wide_rounds_keeps_its_points_and_goes_on(tmp_path):
    problem = cube(rosenbrock, 6)
    algorithm = jm.meabc_plus(width=32)
    (tmp_path / "job").write_bytes((DATA / "checkpoint-3" / "wide.npz").read_bytes())
    leaves = stored_leaves(jm.load(tmp_path / "job", problem, algorithm))
    with np.load(tmp_path / "job") as stored:
        assert stored["best.value"] > 0.1
        for name in stored:
            if name == "memory.pending.x" or not name.startswith(("memory.", "header")):
                np.testing.assert_array_equal(leaves[name], stored[name])
    # A caller may have asked for these points before the save.
    asked = leaves["memory.pending.x"]
    state = jm.load(tmp_path / "job", problem, algorithm)
    told = jm.tell(state, -np.arange(32.0), problem, algorithm)
    np.testing.assert_array_equal(told.best.x, asked[-1])
    assert np.isfinite(jm.ask(told, problem, algorithm)).all()
    result = jm.run(0, problem, algorithm, max_evals=20_000, checkpoint=tmp_path / "job")
    assert result.fun < 1e-12
    assert result.nfev == 20_000


def test_version_3_of_a_front_keeps_its_points_and_goes_on():
    problem = cube(lambda x: ((x**2).sum(), ((x - 1) ** 2).sum()), objectives=2)
    algorithm = jm.meabc_pareto(20, width=10)
    state = jm.load(DATA / "checkpoint-3" / "front.npz", problem, algorithm)
    front = jm.result_of(state, problem, algorithm).front
    assert (state.nfev, front.count) == (305, 20)
    np.testing.assert_allclose(front.fun[:, 0], (front.x**2).sum(axis=1))
    assert jm.resume(state, problem, algorithm, max_evals=400).nfev == 400


def valley(x):
    return jnp.concatenate([10 * (x[1:] - x[:-1] ** 2), 1 - x[:-1]])


def mixture(x):
    return (
        jnp.sum((x["n"] - 3) ** 2)
        + jnp.sum(x["kind"] != 1)
        + jnp.sum(abs(x["order"] - np.arange(6)))
    )


def noisy_sphere(x, key):
    return sphere(x) + 0.1 * jax.random.normal(key)


MIXTURE = {
    "n": jm.Integer(0, 20, shape=3),
    "kind": jm.Choice(4, shape=3),
    "order": jm.Permutation(6),
}
# For each: the problem, the algorithm, the search that it is about, and how near 0 it must end.
VERSION_3 = {
    "levenberg_marquardt": (
        cube(valley, least_squares=True),
        jm.levenberg_marquardt(),
        "LevenbergMarquardt",
        1e-12,
    ),
    "discrete_bees": (jm.Problem(mixture, MIXTURE), jm.meabc_plus(), "DiscreteBees", 0),
    "racing": (cube(noisy_sphere, noisy=True), jm.meabc_plus(), "Racing", 0.05),
}


@pytest.mark.parametrize("name", VERSION_3)
def test_version_3_of_a_search_opens_whole(name):
    problem, algorithm, search, _ = VERSION_3[name]
    state = jm.load(DATA / "checkpoint-3" / f"{name}.npz", problem, algorithm)
    assert any(np.any(leaf) for leaf in jax.tree.leaves(state.memory[search]))
    leaves = stored_leaves(state)
    with np.load(DATA / "checkpoint-3" / f"{name}.npz") as stored:
        for path in set(stored) - {"header", *OBSOLETE}:
            np.testing.assert_array_equal(leaves[path], stored[path])


@pytest.mark.slow
@pytest.mark.parametrize("name", VERSION_3)
def test_version_3_of_a_search_belongs_to_its_call_and_goes_on(name, tmp_path):
    problem, algorithm, _, error = VERSION_3[name]
    (tmp_path / "job").write_bytes((DATA / "checkpoint-3" / f"{name}.npz").read_bytes())
    spent = jm.load(tmp_path / "job", problem, algorithm).nfev
    result = jm.run(0, problem, algorithm, max_evals=20_000, checkpoint=tmp_path / "job")
    true_value = sphere(result.x) if problem.noisy else result.fun
    assert result.success
    assert result.nfev > spent
    assert true_value <= error


def test_damaged_and_foreign_files(saved):
    whole = saved.read_bytes()
    flipped = whole[:900] + bytes([whole[900] ^ 1]) + whole[901:]
    np.savez(saved.with_name("other"), x=np.ones(3))
    for content in (
        b"",
        whole[: len(whole) // 2],
        flipped,
        b"text",
        saved.with_name("other.npz").read_bytes(),
    ):
        saved.write_bytes(content)
        with pytest.raises(ValueError, match="not a jax-meabc checkpoint"):
            jm.load(saved, PROBLEM)
    archives.write_archive(saved, {"format": "jax-meabc checkpoint", "version": 5}, {})
    with pytest.raises(ValueError, match="upgrade"):
        jm.load(saved, PROBLEM)


@pytest.mark.parametrize(
    ("problem", "algorithm", "message"),
    [
        (cube(dim=4), None, r"shape \(25, 3\)"),
        (jm.Problem(rosenbrock, np.zeros(3, np.float32), 1), None, "dtype float64"),
        (PROBLEM, jm.abc(), "made by meabc"),
        (cube(inequalities=lambda x: x), None, "violation"),
    ],
)
def test_a_checkpoint_of_another_job(saved, problem, algorithm, message):
    with pytest.raises(ValueError, match=message):
        jm.load(saved, problem, algorithm)


def test_a_full_disk_leaves_the_previous_file_whole(saved, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        jm.save(saved, jm.init(1, PROBLEM))
    assert [file.read_bytes() for file in saved.parent.iterdir()] == [before]


def test_another_call_does_not_take_over_a_checkpoint(tmp_path):
    options = {"max_evals": 500, "checkpoint": tmp_path / "job"}
    jm.run_batch(keys(2), PROBLEM, **options)
    for call in [(keys(2, 1), PROBLEM), (keys(2), cube()), (keys(2), PROBLEM, jm.meabc(limit=9))]:
        with pytest.raises(ValueError, match="belongs to a job"):
            jm.run_batch(*call, **options)


@pytest.mark.slow
def test_orbax_round_trip(tmp_path):
    state = jm.init(0, PROBLEM, jm.meabc_plus())
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "orbax", state)
        checkpointer.wait_until_finished()
        assert_same(checkpointer.restore(tmp_path / "orbax", state), state)


def test_progress_shows_one_bar_and_changes_nothing(capsys):
    shown = jm.run_batch(keys(3), PROBLEM, max_evals=2000, progress=True)
    bar = capsys.readouterr().err
    assert bar.count("\n") == 1
    assert f"evals, best {float(shown.fun.min()):.6g}, 3/3 runs" in bar
    assert_same(shown, jm.run_batch(keys(3), PROBLEM, max_evals=2000))


def test_an_interruption_hands_over_the_best_so_far():
    calls = []

    def objective(x):
        calls.append(1)
        if len(calls) == 200:
            raise KeyboardInterrupt
        return np.sum(x**2, axis=1)

    with pytest.raises(jm.Interrupted) as caught:
        jm.run(0, cube(jm.host(objective, vectorized=True)))
    partial = caught.value.result
    assert partial.status == jm.Status.RUNNING
    assert partial.fun == pytest.approx(np.sum(partial.x**2))


@pytest.mark.slow
def test_version_2_on_a_grid_keeps_its_state_and_gains_the_discrete_bees(tmp_path):
    problem = cube(rosenbrock, 6, granularity=0.25)
    algorithm = jm.meabc_plus()
    (tmp_path / "job").write_bytes((DATA / "checkpoint-2" / "grid.npz").read_bytes())
    state = stored_leaves(jm.load(tmp_path / "job", problem, algorithm))
    with np.load(tmp_path / "job") as stored:
        for name in stored.keys() - OBSOLETE:
            if not name.startswith(("memory.accounts", "memory.newton", "header")):
                np.testing.assert_array_equal(state[name], stored[name])
    result = jm.run(0, problem, algorithm, max_evals=5000, checkpoint=tmp_path / "job")
    assert result.fun == optimize.rosen(np.array(result.x)) < state["best.value"]
    assert result.state.memory["DiscreteBees"].objective_model.scale > 0
