"""Problems with constraints in format 3, when they had another default and stored fewer outputs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import DATA, cube, sphere

import jax_meabc as jm
from jax_meabc.storage.names import stored_leaves

LIMITED = cube(inequalities=lambda x: 3 - x.sum())  # whose least value is 0.75
NOISY = cube(
    lambda x, key: (sphere(x), 3 - x.sum() + 0.1 * jax.random.normal(key)),
    inequalities=jm.from_aux(lambda aux: aux),
    has_aux=True,
    noisy=True,
)


def front_problem(equality):
    return cube(
        lambda x: (jnp.sum(x**2), jnp.sum((x - np.arange(3)) ** 2)),
        objectives=2,
        equalities=jm.host(equality),
    )


def copy_of(name, folder):
    path = folder / "job"
    path.write_bytes((DATA / "checkpoint-3" / f"{name}.npz").read_bytes())
    return path


def assert_answers_kept(path, state):
    leaves = stored_leaves(state)
    with np.load(path) as stored:
        for name in stored:
            if not name.startswith(
                ("header", "journal", "memory.Portfolio", "memory.strategy.sch")
            ):
                np.testing.assert_array_equal(leaves[name], stored[name])


def test_a_run_of_the_former_default_goes_on_with_meabc(tmp_path):
    path = copy_of("former_default", tmp_path)
    state = jm.load(path, LIMITED)
    assert_answers_kept(path, state)
    assert jm.result_of(state, LIMITED).algorithm == "meabc"
    assert jm.step(state, LIMITED).nit == state.nit + 1
    resumed = jm.resume(state, LIMITED, max_evals=3000)
    repeated = jm.run(0, LIMITED, max_evals=3000, checkpoint=path)
    stated = jm.resume(state, LIMITED, jm.meabc(), max_evals=3000)
    assert resumed.algorithm == repeated.algorithm == "meabc"
    np.testing.assert_allclose([resumed.fun, repeated.fun], stated.fun)
    assert stated.fun < state.best.value


@pytest.mark.slow
def test_a_noisy_constraint_is_uncertain_until_it_is_measured_again(tmp_path):
    path = copy_of("noisy_constraint", tmp_path)
    state = jm.load(path, NOISY, jm.meabc_plus())
    assert_answers_kept(path, state)
    stored = jm.result_of(state, NOISY)
    assert not stored.success
    assert np.isnan(stored.stderr)
    result = jm.run(0, NOISY, jm.meabc_plus(), max_evals=40_000, checkpoint=path)
    assert result.success
    assert 3 <= result.x.sum() < 3.1


@pytest.mark.slow
def test_a_front_keeps_the_evaluations_of_its_host_equality(tmp_path):
    seen = []

    def equality(x):
        seen.append(x)
        return x.sum() - 1

    path = copy_of("equality_front", tmp_path)
    problem = front_problem(equality)
    assert_answers_kept(path, jm.load(path, problem))
    with np.load(path) as stored:
        assert stored["nfev"] == 0
        paid = len(stored["journal.1.rows"])
    assert paid == 60  # of the 100 initial points
    result = jm.run(0, problem, max_evals=5000, checkpoint=path)
    assert len(seen) == 5000 - paid
    assert result.front.count == 100
    assert abs(result.front.x.sum(axis=1) - 1).max() <= 1e-4
