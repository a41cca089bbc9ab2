"""The line searches alone, on functions whose minimum is known."""

import jax.numpy as jnp
import numpy as np
from support import cube

import jax_meabc as jm
from jax_meabc.phases.golden_section import PSI
from jax_meabc.pytree import select
from jax_meabc.searches.pareto.line_search import NUM_PROBES, LineSearches
from jax_meabc.searches.pareto.moves import Inputs
from jax_meabc.searches.pareto.selection import Members

MINIMA = np.array([1.3, -0.4])
WIDTHS = np.array([2.5, 2])  # of the first brackets: half the box, and up to its lower bound


def search(evaluate, start=0.0):
    """Search upwards and downwards. Return the final state, and the last probes."""
    x, sign = jnp.full((2, 3), start), jnp.array([[1.0], [-1.0]])
    is_j = jnp.array([[False, True, False]] * 2)
    bee = Inputs(x, x, x, x, x, is_j, 0 * sign, sign, x, None, jm.Task.of(cube()).box)
    lines = LineSearches.begin(bee, evaluate(x).objectives, jnp.ones(2))
    for _ in range(NUM_PROBES - 1):
        lines = select(lines.probes_left > 1, lines.update(evaluate(lines.probe(x + 1))), lines)
    return lines, lines.probe(x + 1)


def squares(x):
    return (x[:, 1] - MINIMA) ** 2


def test_a_parabola_is_solved_exactly_and_a_new_source_gets_its_minimum():
    _, last = search(lambda x: Members(x, squares(x)[:, None] + np.array([[1, 5]]), jnp.zeros(2)))
    np.testing.assert_allclose(last[:, 1], MINIMA, atol=1e-7)
    assert (last[:, ::2] == 1).all()


def test_infeasible_probes_take_golden_sections_of_the_violation():
    lines, last = search(lambda x: Members(x, x[:, :2], 1 + squares(x)))
    widths = WIDTHS * PSI ** (NUM_PROBES - 2)
    np.testing.assert_allclose(lines.high - lines.low, widths, rtol=0.02)
    assert (abs(last[:, 1] - MINIMA) < widths / 2).all()


def test_from_a_bound_the_search_leads_inwards():
    _, last = search(lambda x: Members(x, (x[:, 1:2] + np.ones((1, 2))) ** 2, jnp.zeros(2)), -2.0)
    np.testing.assert_allclose(last[:, 1], -1, atol=1e-7)


def test_failed_probes_are_not_repeated():
    probes = []

    def fail(x):
        probes.append(x[:, 1])
        return Members(x, jnp.full((2, 2), jnp.inf), jnp.full(2, jnp.inf))

    search(fail)
    assert np.diff(np.sort(probes[1:], axis=0), axis=0).min() > 0.01
