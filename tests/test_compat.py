"""Programs written against earlier releases, above all their own phases and searches."""

import dataclasses
import runpy

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax_meabc.phases.rounds import Dice
from jax_meabc.phases.searches.portfolio import Accounts
from support import DATA, assert_same, cube, rosenbrock, sphere

import jax_meabc as jm
from jax_meabc import phases
from jax_meabc.pytree import node
from jax_meabc.solver.job import Job
from jax_meabc.solver.traced_job import trace_job


def in_portfolio(*members):
    return jm.Algorithm("mine", (phases.Portfolio(members, (1.0,) * len(members)),))


def test_the_released_model_of_a_search_runs_unchanged_and_gives_what_ours_gives(tmp_path):
    released = runpy.run_path(str(DATA / "released" / "success_history.py"))["SuccessHistory"]
    problem = cube(rosenbrock)
    x0 = np.random.default_rng(0).uniform(-2, 2, (25, 3))  # or else ours guides its first sample
    theirs = jm.run(0, problem, in_portfolio(released(), phases.Bees()), x0=x0, max_evals=2000)
    algorithm = in_portfolio(jm.searches.SuccessHistory(), phases.Bees())
    ours = jm.run(0, problem, algorithm, x0=x0, max_evals=2000)
    jm.save(tmp_path / "state", theirs.state)
    assert_same(jm.load(tmp_path / "state", problem, algorithm), ours.state)


def test_a_subclass_may_override_a_released_hint():
    @node
    class Absent(phases.MatrixAdaptation):
        def appetite(self, task):
            return 0 * super().appetite(task)

    @node
    class Early(phases.SuccessHistory):
        def head_start(self, task):
            return 40

    state = jm.init(0, cube(None), in_portfolio(Absent(), phases.Bees(), Early()))
    np.testing.assert_array_equal(state.memory["accounts"].debt, [8, 8 - 40])


def test_a_subclass_of_the_bees_may_override_how_they_forage():
    @node
    class Homing(phases.Bees):
        def forage(self, colony, origins, dice, task):
            return 0 * super().forage(colony, origins, dice, task) + 0.5

    assert jm.run(0, cube(), in_portfolio(Homing()), max_evals=50).fun == 0


def test_an_override_that_nothing_would_call_is_refused():
    @node
    class Unheard(phases.Newton):
        def iteration(self, colony, dice, task):
            raise AssertionError

    with pytest.raises(TypeError, match="overrides iteration, which Newton no longer calls"):
        jm.run(0, cube(), in_portfolio(Unheard()))


def test_a_released_iteration_of_the_descents_can_be_driven_by_hand():
    algorithm = jm.Algorithm("mine", (phases.Employed(), newton := phases.Newton()))
    colony = jm.init(0, cube(), algorithm)
    task = jm.Task.of(cube())
    for seed in range(3):
        state, x = newton.iteration(colony, Dice.of(jax.random.key(seed), task), task)
        outputs = task.measure(x, None)
        colony = colony.noted(task.judge(x, outputs)[0]).remember(Newton=state)
        state = newton.learnt(colony, x, outputs.value[:, None], task, outputs)
        colony = colony.remember(Newton=state)
    assert colony.best.value < 1e-10


def test_the_released_members_of_the_colony_and_the_box():
    task = jm.Task.of(cube())
    colony = jm.init(0, cube())
    assert colony.leader == np.argmin(colony.sources.value)
    assert colony.charge(evaluations=3).nfev == 28
    found, _ = task.evaluate(task.box.at(jnp.full((1, 3), 0.5)), None)
    assert colony.noted(found).best.value == 0
    np.testing.assert_array_equal(task.box.confine(jnp.array([-9.0, 0, 9])), [-2, 0, 3])
    np.testing.assert_allclose(task.box.fold(task.box.unfold(found.x[0])), 0.5)
    np.testing.assert_array_equal(task.residuals(lambda x: x[:2], jnp.arange(3.0)), [0, 1])


@pytest.mark.parametrize("flag", [False, True])
def test_reads_vectors_means_what_it_says(flag):
    @jax.tree_util.register_static
    @dataclasses.dataclass(frozen=True)
    class Search:
        reads_vectors = flag

        def cost(self, sources):
            return 1

        def __call__(self, colony, key, task):
            return colony

    assert Job.of(cube(), jm.Algorithm("mine", (Search(),))).task.detailed == flag


@pytest.mark.parametrize("flag", [False, True])
def test_differentiates_means_what_it_says(flag, monkeypatch):
    calls = []
    objective = jax.custom_jvp(sphere)
    objective.defjvp(lambda x, dx: calls.append(1) or jax.jvp(sphere, x, dx))
    monkeypatch.setattr(phases.Scout, "differentiates", flag, raising=False)
    trace_job(Job.of(cube(objective), jm.meabc()))
    assert bool(calls) == flag


def test_settle_charges_a_turn_by_its_share():
    portfolio = phases.Portfolio((phases.Bees(), phases.Scout()), (2.0, 1.0))
    accounts = Accounts(jnp.array([0.0, 1.0]), jnp.array([0.5, 0.5]), jnp.int32(1))
    debt, credit, holder = portfolio.settle(accounts, jnp.int32(0), jnp.int32(66), jnp.bool_(True))
    np.testing.assert_allclose(credit, [0.6, 0.5])
    np.testing.assert_allclose(debt, [66 / (2 * 3 * 2.2) - 1, 0])
    assert holder == 0


def test_settle_needs_the_task_if_a_search_is_left_out():
    portfolio = phases.Portfolio((phases.Referee(), phases.Bees()), (1.0, 1.0))
    turn = (Accounts(jnp.zeros(1), jnp.zeros(1), jnp.int32(-1)), 0, 8, jnp.bool_(True))
    with pytest.raises(ValueError, match="pass the run's task"):
        portfolio.settle(*turn)
    assert portfolio.settle(*turn, Job.of(cube(), None).task).holder == 0
